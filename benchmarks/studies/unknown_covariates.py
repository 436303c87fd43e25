"""Covariates that are unknown: predicted in new samples, and missing in a fit."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mvfa
from benchmarks.report import Row, Skipped
from benchmarks.studies import RANKS, local

HIDDEN = 0.2
REPEATS = 10


def _logistic(train: xr.Dataset, test: xr.Dataset, term: str) -> np.ndarray:
    """Ridge logistic regression on the features of ``test``, tuned by 5-fold log loss."""
    known, new = (
        np.hstack([ds[name].transpose("sample", ...) for name in test.data_vars])
        for ds in (train, test)
    )
    steps = make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression(max_iter=1000))
    grid = {"logisticregression__C": np.logspace(-3, 2, 11)}
    search = GridSearchCV(steps, grid, scoring="neg_log_loss", cv=5)
    return search.fit(known, train[term].values).predict_proba(new)


def _both(fit: Any, train: xr.Dataset, test: xr.Dataset, term: str) -> dict[str, np.ndarray]:
    """By method, each test sample's probability of the truth, and whether that was the largest."""
    levels = np.unique(train[term].values)
    chances = {
        "mvfa": fit.predict_covariate(test.drop_vars(term), term).sel(level=levels).values,
        "Logistic": _logistic(train, test, term),
    }
    truth = np.searchsorted(levels, test[term].values)
    return {
        name: np.column_stack([p[np.arange(len(p)), truth], p.argmax(axis=1) == truth])
        for name, p in chances.items()
    }


def _scores(parts: list[dict[str, np.ndarray]]) -> dict[str, str]:
    row = {}
    for name in parts[0]:
        chance, right = np.vstack([part[name] for part in parts]).T
        row[f"{name}, right"] = f"{right.sum():.0f} of {len(right)}"
        row[f"{name}, log loss"] = f"{-np.log(chance).mean():.3f}"
    return row


def _subtypes() -> Row:
    """The 70 test tumours, which lack protein, by the default fit of the 150 others."""
    paths = [local(f"breast_tcga_{part}.nc") for part in ("train", "test")]
    if None in paths:
        raise Skipped("the reference data folder ../shared is absent")
    train, test = map(xr.load_dataset, paths)
    scores = _scores([_both(train.sifa.fit("subtype"), train, test, "subtype")])
    return {"Data": "Breast, test", "Term": "subtype", "From": ", ".join(test.data_vars)} | scores


def _tasks() -> Iterator[tuple[str, xr.Dataset, str, list[list[str]]]]:
    """A data set, its term, and the sets of views to predict it from."""
    yield "Nutrimouse", mvfa.datasets.load_nutrimouse(), "diet", [["gene"]]
    if path := local("breast_tcga_train.nc"):
        yield "Breast, training", xr.load_dataset(path), "subtype", [["mirna", "mrna"], ["protein"]]
    if path := local("scmt.nc"):
        ds = xr.load_dataset(path)
        ds = ds.thin({dim: 5 for dim in ds.dims if dim != "sample"})
        yield "scM&T", ds, "culture", [["rna"]]
    if path := local("cll.nc"):
        ds = xr.load_dataset(path).drop_vars("Mutations")  # IGHV is one of them.
        ds = ds.thin(mRNA_feature=12, Methylation_feature=12).isel(sample=ds["IGHV"].notnull())
        ds.coords["IGHV"] = "sample", np.where(ds["IGHV"] > 0, "mutated", "unmutated")
        yield "CLL", ds, "IGHV", [["Drugs"], ["Drugs", "Methylation", "mRNA"]]


def predictions() -> list[Row]:
    """A test set, and then four-fold cross-validation of the default fit on other real data."""
    rows = [_subtypes()]
    for name, ds, term, choices in _tasks():
        folds = StratifiedKFold(4, shuffle=True, random_state=0).split(ds[term], ds[term])
        splits = [(ds.isel(sample=train), ds.isel(sample=test)) for train, test in folds]
        fits = [(train.sifa.fit(term), train, test) for train, test in splits]
        for views in choices:
            parts = [_both(fit, train, test[views], term) for fit, train, test in fits]
            rows.append({"Data": name, "Term": term, "From": ", ".join(views)} | _scores(parts))
    return rows


def _factor_error(fit: Any, truth: xr.DataArray, samples: np.ndarray) -> float:
    """The share of each true factor that the fitted ones of its block miss, on average."""
    missed = []
    for block in np.unique(truth["block"]):
        true, found = (
            x.sel(sample=samples).values[:, x["block"].values == block]
            for x in (truth, fit.factors)
        )
        true, found = true - true.mean(axis=0), found - found.mean(axis=0)
        residuals = true - found @ np.linalg.lstsq(found, true)[0]
        missed.extend(residuals.var(axis=0) / true.var(axis=0))
    return float(np.mean(missed))


def _hidden_once(setting: int, options: dict[str, Any], seed: int) -> dict[str, float]:
    sizes = {"n_samples": 200, "n_features": (100, 100), "n_covariates": 1}
    ds, truth = mvfa.datasets.simulate(setting, **sizes, random_state=seed, return_truth=True)
    gaps = np.random.default_rng(seed).permutation(200) < HIDDEN * 200
    holed = ds.assign_coords(x=ds["x"].where(xr.DataArray(~gaps, dims="sample")))
    options = options | {"ranks": RANKS}
    fits = {
        "nothing hidden": ds.sifa.fit("x", **options),
        "integrated out": holed.sifa.fit("x", **options),
        "covariate dropped": ds.sifa.fit(None, **options),
    }
    dropped, everyone = ds.isel(sample=~gaps).sifa.fit("x", **options), ds["sample"].values
    errors = {f"All: {n}": _factor_error(fit, truth.factors, everyone) for n, fit in fits.items()}
    # A fit without those samples can only be judged on the others.
    for name, fit in {"integrated out": fits["integrated out"], "samples dropped": dropped}.items():
        errors[f"Known: {name}"] = _factor_error(fit, truth.factors, everyone[~gaps])
    return errors


def hidden_covariate() -> list[Row]:
    """The factors' error in percent, with the one covariate hidden in a fifth of the samples."""
    rows: list[Row] = []
    for setting, model in [(2, "linear"), (4, "spline")]:
        for estimation in ("ml", "bayes"):
            options = {"estimation": estimation, "covariate_model": model}
            with warnings.catch_warnings(action="ignore"):
                runs = [_hidden_once(setting, options, seed) for seed in range(REPEATS)]
            means = {name: f"{100 * np.mean([run[name] for run in runs]):.1f}" for name in runs[0]}
            rows.append({"Setting": f"{setting}, {model}", "Estimator": estimation} | means)
    return rows
