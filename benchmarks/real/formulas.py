"""Formulas: maps and time courses on real data, and their bands, shares, tests and search."""

import contextlib
import io
import multiprocessing
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

from benchmarks.real import cpu, n_shared, reference
from benchmarks.real.sharing import quietly
from benchmarks.report import Row, Skipped
from benchmarks.speed.large import in_fresh_process, peak_gigabytes

COUNTS = {"rna": "counts"}
BY_ARM = "~ s(week, by=arm) + (1 | subject)"
MGCV = """
library(mgcv)
studies <- read.csv(commandArgs(TRUE)[1])
for (d in split(studies, studies$study)) {
  d$subject <- factor(d$subject)
  model <- u ~ s(week) + s(week, by = treated) + s(subject, bs = "re")
  cat(summary(gam(model, data = d, method = "REML"))$s.table[2, "p-value"], "\\n")
}
"""
"""A smooth by a 0/1 number is not centred, so its test is that of any difference of the arms."""


def _data(name: str) -> xr.Dataset:
    return xr.load_dataset(reference().DATA / f"{name}.nc")


def _region_index(scores: np.ndarray, ds: xr.Dataset) -> str:
    """The median adjusted Rand index of three runs of k-means, over the cells with a region."""
    regions = ds["region"].values
    known = pd.notna(regions) & ~np.isin(regions, ["", "Excluded"])
    runs = (KMeans(len(set(regions[known])), n_init=3, random_state=seed) for seed in range(3))
    indices = [adjusted_rand_score(regions[known], run.fit_predict(scores[known])) for run in runs]
    return f"{np.median(indices):.3f}"


def _log_normalised(ds: xr.Dataset) -> np.ndarray:
    totals = ds["rna"].values.sum(axis=1, keepdims=True)
    logs = np.log1p(ds["rna"].values / np.maximum(totals, 1) * np.median(totals))
    return logs - logs.mean(axis=0)


def _fitted_regions(ds: xr.Dataset, covariates: Any, **options: Any) -> Row:
    seconds, fit = cpu(partial(ds.sifa.fit, covariates, likelihood=COUNTS, **options))
    return {"Index": _region_index(fit.factor_means.values, ds), "Seconds": f"{seconds:.1f}"}


def regions() -> Iterator[Row]:
    """The layers of the cortex, by k-means on the part of the factors that follows the place."""
    ds = _data("osmfish_spatial")
    left, sizes, _ = np.linalg.svd(_log_normalised(ds), full_matrices=False)
    components = (left * sizes)[:, :15]
    yield {"Method": "PCA", "Index": _region_index(components, ds)}
    places = np.column_stack([ds["x"], ds["y"]])
    graphs = (kneighbors_graph(places, count, include_self=True) for count in (7, 15, 50, 100))
    best = max(_region_index(graph @ components, ds) for graph in graphs)
    yield {"Method": "PCA, averaged over the best number of neighbours", "Index": best}
    kernel = _fitted_regions(ds, ["x", "y"], covariate_model="kernel")
    yield {"Method": '`covariate_model="kernel"`', **kernel}
    yield {"Method": "`~ s(x, y)`", **_fitted_regions(ds, "~ s(x, y)")}


def _mefisto(ds: xr.Dataset) -> tuple[float, np.ndarray]:
    """With ten factors and its defaults, on log-normalised counts."""
    from mofapy2.run.entry_point import entry_point

    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        model.set_data_matrix([[_log_normalised(ds)]], likelihoods=["gaussian"])
        model.set_covariates([np.column_stack([ds["x"], ds["y"]])], covariates_names=["x", "y"])
        model.set_model_options(factors=10)
        model.set_train_options(seed=0, quiet=True)
        model.set_smooth_options()
        model.build()
        model.run()
    return time.process_time() - start, model.model.nodes["Z"].getExpectation()


def mefisto(budget: float = 900.0) -> Iterator[Row]:
    """Ever more random cells, until MEFISTO has used ``budget`` seconds in all."""
    whole = _data("osmfish_spatial")
    order = np.random.default_rng(0).permutation(whole.sizes["sample"])
    for n_cells in (200, 400, 600, 800, 1200, 2400):
        ds = whole.isel(sample=np.sort(order[:n_cells]))
        ours = _fitted_regions(ds, "~ s(x, y)")
        row = {"Cells": n_cells, "mvfa index": ours["Index"], "mvfa seconds": ours["Seconds"]}
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                seconds, factors = pool.apply_async(_mefisto, [ds]).get(max(budget, 0))
            except multiprocessing.TimeoutError:
                yield row | {"MEFISTO seconds": f"stopped after {budget:.0f}"}
                return
        budget -= seconds
        index = _region_index(factors, ds)
        yield row | {"MEFISTO index": index, "MEFISTO seconds": f"{seconds:.0f}"}


def _infants() -> xr.Dataset:
    """Centred log ratios of the genera in a tenth of the visits, and logarithms of metabolites."""
    ds = _data("microbiome_infants")
    counts = ds["genera"].values
    logs = np.log(counts + 0.5)
    ds["genera"] = ds["genera"].dims, logs - logs.mean(axis=1, keepdims=True)
    ds["metabolites"] = np.log(ds["metabolites"].where(ds["metabolites"] > 0))
    return ds.isel({ds["genera"].dims[1]: (counts > 0).mean(axis=0) > 0.1})


def visits() -> Iterator[Row]:
    """R-squared of each fifth of the infants' visits, predicted from their covariates alone."""
    ds = _infants()
    folds = np.random.default_rng(0).permutation(ds.sizes["sample"]) % 5
    calls = {
        "A line": (["age_months"], "linear"),
        '`covariate_model="spline"`': (["age_months"], "spline"),
        "`~ s(age_months)`": ("~ s(age_months)", "linear"),
        "`~ s(age_months) + (1 \\| subject)`": ("~ s(age_months) + (1 | subject)", "linear"),
    }
    for title, (covariates, model) in calls.items():
        errors = []
        totals = []
        for fold in range(5):
            seen = ds.isel(sample=folds != fold)
            unseen = ds.isel(sample=folds == fold)
            fit = quietly(seen.sifa.fit, covariates, estimation="bayes", covariate_model=model)
            errors.append(((quietly(fit.predict, unseen) - unseen) ** 2).sum())
            totals.append(((seen.mean("sample") - unseen) ** 2).sum())
        r_squared = 1 - sum(errors) / sum(totals)
        yield {"Model": title} | {str(name): f"{x.item():.3f}" for name, x in r_squared.items()}


def _views(factors: list[np.ndarray], generator: np.random.Generator, **coords: Any) -> xr.Dataset:
    """Views of 40 and 30 features with unequal noise, from each one's ``(sample, factor)``."""
    ds = xr.Dataset(coords={name: ("sample", values) for name, values in coords.items()})
    for name, scores, width in zip("ab", factors, (40, 30), strict=True):
        noise = generator.standard_normal((len(scores), width)) * generator.uniform(0.5, 1.5, width)
        loadings = generator.standard_normal((scores.shape[1], width))
        ds[name] = ("sample", f"{name}_id"), scores @ loadings + noise
    return ds


def _arm_curve(week: np.ndarray, treated: np.ndarray, difference: float) -> np.ndarray:
    return np.sin(0.6 * week) + difference * (treated - 0.5) * np.sin(np.pi * week / 10) ** 2


def _trial(seed: int, difference: float, slopes: float = 0.0) -> xr.Dataset:
    """30 subjects with 5 irregular visits. The shared factor ``u`` is the sum of three parts.

    ``slopes`` is the deviation of each subject's own trend, which the formula does not have.
    """
    generator = np.random.default_rng(seed)
    subject = np.repeat(np.arange(30), 5)
    week = generator.uniform(0, 10, len(subject))
    treated = subject % 2
    curve = _arm_curve(week, treated, difference)
    own = generator.normal(0, 0.6, 30)[subject]
    trend = generator.normal(0, slopes, 30)[subject] * (week - 5) / 5
    u = curve + own + trend + generator.normal(0, 0.6, len(subject))
    factors = [np.column_stack([u, generator.standard_normal(len(u))]) for _ in range(2)]
    arm = np.array(["control", "treated"])[treated]
    truth = {"u": u, "curve": curve, "own": own, "treated": treated}
    return _views(factors, generator, week=week, arm=arm, subject=subject, **truth)


def curves(n_studies: int = 100) -> Iterator[Row]:
    """The bands and the shares of the shared factor, against the truth in each study."""
    for difference in (0.0, 1.2):
        covered = []
        errors = []
        for seed in range(n_studies):
            ds = _trial(seed, difference)
            fit = quietly(ds.sifa.fit, BY_ARM)
            name = abs(xr.corr(fit.factors, ds["u"], "sample")).idxmax().item()
            scale = np.polyfit(ds["u"], fit.factors.sel(factor=name), 1)[0]
            effect = fit.partial_effect("week").sel(factor=name)
            truth = _arm_curve(effect["week"].values[:, None], np.arange(2), difference)
            truth = scale * (truth - ds["curve"].values.mean())
            covered.append(np.mean((effect["lower"] <= truth) & (truth <= effect["upper"])))
            shares = fit.covariate_effects("factor")["adjusted_share"].sel(factor=name).values
            true = np.array([ds["curve"].var(), ds["own"].var()])
            errors.append([shares[:2].sum(), shares[2]] - true / (true.sum() + 0.6**2))
        row = {"Arms differ by": difference, "Bands cover": f"{np.mean(covered):.1%}"}
        for title, points in zip(("Time", "Subject"), 100 * np.transpose(errors), strict=True):
            row[f"{title}: bias"] = f"{points.mean():+.1f}"
            row[f"{title}: mean error"] = f"{np.abs(points).mean():.1f}"
        yield row


def _mgcv_p_values(studies: list[xr.Dataset]) -> np.ndarray:
    if shutil.which("Rscript") is None:
        raise Skipped("R with mgcv is not installed")
    columns = "u", "week", "treated", "subject"
    tables = [pd.DataFrame({name: ds[name].values for name in columns}) for ds in studies]
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "oracle.R"
        script.write_text(MGCV)
        table = Path(folder) / "studies.csv"
        pd.concat(tables, keys=range(len(tables)), names=["study", "row"]).to_csv(table)
        printed = subprocess.run(["Rscript", script, table], capture_output=True, check=True)
    return np.array(printed.stdout.split(), float)


def arms(n_studies: int = 100) -> Iterator[Row]:
    """How often the arms' difference is called at 5%, beside mgcv on the true factor."""
    for title, difference, slopes in (
        ("No difference", 0.0, 0.0),
        ("No difference; subjects have trends of their own", 0.0, 0.8),
        ("A difference", 1.0, 0.0),
    ):
        studies = [_trial(seed, difference, slopes) for seed in range(n_studies)]
        tests = [quietly(ds.sifa.test_covariates, BY_ARM, n_permutations=199) for ds in studies]
        p_values = xr.concat([test.p_value for test in tests], "study", join="outer")
        ours = p_values.sel(block="joint", term="s(week, by=arm)")
        idle = p_values.sel(block=["a", "b"])
        yield {
            "Truth": title,
            "mvfa": f"{(ours <= 0.05).mean().item():.1%}",
            "mgcv": f"{np.mean(_mgcv_p_values(studies) <= 0.05):.1%}",
            "Any term on a block that it does not drive": f"{(idle <= 0.05).mean().item():.1%}",
        }


def _smooth_study(seed: int, n_axes: int, random_part: float, shared: bool) -> xr.Dataset:
    """Each view has two factors that are smooth in time or in space, and may share the first."""
    generator = np.random.default_rng(seed)
    places = generator.random((200 * n_axes, n_axes))
    covariance = np.exp(-0.5 * (cdist(places, places) / (0.1 * n_axes**0.5)) ** 2)
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(places)))
    fields = root @ generator.standard_normal((len(places), 4))
    fields = fields / fields.std(axis=0) + generator.normal(0, random_part, fields.shape)
    factors = [fields[:, :2], fields[:, [0 if shared else 2, 3]]]
    return _views(factors, generator, **dict(zip("xy", places.T, strict=False)))


def _n_sharing(study: Callable[[int], xr.Dataset], covariates: Any, **options: Any) -> str:
    studies = map(study, range(20))
    found = [n_shared(quietly(ds.sifa.fit, covariates, **options).ranks, ds) for ds in studies]
    return f"{np.count_nonzero(found)} of 20"


def smooth_sharing() -> Iterator[Row]:
    """The studies in which the search calls any factor shared."""
    for title, names in (("Time", ["x"]), ("Space", ["x", "y"])):
        formula = f"~ s({', '.join(names)})"
        for random_part in (0.5, 0.0):
            study = partial(_smooth_study, n_axes=len(names), random_part=random_part)
            apart = partial(study, shared=False)
            yield {
                "Smooth in": title,
                "Random part": random_part,
                "Independent, as a list": _n_sharing(apart, names, estimation="bayes"),
                "Independent, with `s()`": _n_sharing(apart, formula),
                "Shared, with `s()`": _n_sharing(partial(study, shared=True), formula),
            }


def _two_panels(seed: int, turned: bool) -> xr.Dataset:
    """1,500 cells, with the genes dealt to two views. The second may be turned by half a circle."""
    generator = np.random.default_rng(seed)
    ds = _data("osmfish_spatial")
    places = np.column_stack([ds["x"], ds["y"]])
    first, rest = np.split(generator.permutation(len(places)), [1500])
    second = first
    if turned:  # Each cell gets the genes of another cell, at the opposite place.
        opposite = 2 * places.mean(axis=0) - places[first]
        nearest = NearestNeighbors(n_neighbors=1).fit(places[rest]).kneighbors(opposite)[1]
        second = rest[nearest[:, 0]]
    genes = np.array_split(generator.permutation(ds["rna"].shape[1]), 2)
    logs = np.log1p(ds["rna"].values)
    parts = zip("ab", (first, second), genes, strict=True)
    views = {name: (("sample", f"{name}_id"), logs[np.ix_(at, own)]) for name, at, own in parts}
    return xr.Dataset(views, {"x": ("sample", places[first, 0]), "y": ("sample", places[first, 1])})


def turned_tissue(n_studies: int = 5) -> Iterator[Row]:
    """Real maps that share nothing, since one half of the genes comes from other cells."""
    for turned in (True, False):
        studies = [_two_panels(seed, turned) for seed in range(n_studies)]
        row = {"Second view": "turned" if turned else "as measured"}
        for title, covariates in {"As a list": ["x", "y"], "`~ s(x, y)`": "~ s(x, y)"}.items():
            fits = (quietly(ds.sifa.fit, covariates, estimation="bayes") for ds in studies)
            row[title] = ", ".join(str(fit.ranks["joint"]) for fit in fits)
        yield row


def _large_fit(n: int, covariates: Any) -> tuple[float, float]:
    generator = np.random.default_rng(0)
    x, y = generator.random((2, n))
    subject = np.arange(n) // 5
    driven = np.sin(np.outer(x, [5, 9, 14])) * np.cos(np.outer(y, [11, 7, 4]))
    if "subject" in covariates:
        driven = generator.standard_normal((n // 5, 3))[subject]
    u = driven + generator.normal(0, 0.5, driven.shape)
    ds = _views([u[:, :2], u[:, ::2]], generator, x=x, y=y, subject=subject.astype(str))
    seconds, _ = cpu(lambda: ds.sifa.fit(covariates).summary())
    return seconds, peak_gigabytes()


def formula_scale() -> Iterator[Row]:
    """A fit and its summary, each in a process of its own. A subject has five samples."""
    for formula in ("~ s(x, y)", "~ (1 | subject)", "~ s(x) + (1 | subject)", ["subject"]):
        title = f"`{formula}`".replace("|", "\\|")
        for n in (12_500, 25_000, 50_000) if isinstance(formula, str) else (50_000,):
            seconds, peak = in_fresh_process(_large_fit, n, formula)
            yield {
                "Covariates": title,
                "Samples": n,
                "Seconds": f"{seconds:.1f}",
                "GB": f"{peak:.2f}",
            }
