"""Write the frozen archives of the current format version: python io/freeze.py [--replace].

Run it once for a new version. The tests hold every later version of mvfa to the archives, and to
the numbers stored beside them, so ``--replace`` is only for a version that is not released yet.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.linear_model import Ridge

import mvfa
from mvfa.io import FORMAT_VERSION

N_SAMPLES = 40
RANKS = {"joint": 1, ("view1", "view3"): 1, "view2": 1}
TERMS = ["x", "block", "day"]
GAUSSIAN = ["view1", "view2", "view3"]
N_KEPT = 5
"""The samples whose numbers are stored. The first four lack a view, and the fifth has all."""


def study() -> xr.Dataset:
    """Views of every likelihood, with gaps, odd labels, one noisy sample and one gross entry."""
    ds = mvfa.datasets.simulate(4, n_samples=N_SAMPLES, n_features=(8, 7, 6), ranks=RANKS)
    ds["view1"][:4] = ds["view2"][5, 2] = ds["view3"][:, 0] = np.nan
    position = np.arange(N_SAMPLES)
    generator = np.random.default_rng(0)
    signal = ds["view2"].fillna(0).values @ generator.standard_normal((7, 12))
    signal /= signal.std(axis=0)
    depth = generator.lognormal(1.5, 0.3, N_SAMPLES)
    counts = generator.poisson(depth[:, None] * np.exp(signal))
    calls = signal + generator.logistic(size=signal.shape) / 2 > 0
    levels = generator.normal(signal, 0.5)
    levels[generator.normal(levels, 0.3) < -0.8] = np.nan
    dirty = generator.normal(np.tile(signal, 3), 0.5)
    dirty[1] += generator.normal(0, 2.5, dirty.shape[1])
    dirty[2, 3] = 1000.0
    views = {"counts": counts, "calls": calls.astype(int), "levels": levels, "dirty": dirty}
    by_sample = {
        "sample": [f"Probe {i} \u00fc" for i in position],
        "block": ["east", "west"] * (N_SAMPLES // 2),
        "day": pd.Timestamp("2024") + pd.to_timedelta(position * 7 % 11, "D"),
        "depth": depth,
        "dose": np.where(position % 7, signal[:, 0], np.nan),
        "donor": position // 2,
        "week": generator.normal(signal[:, 1], 0.5),
        "height": generator.normal(signal[:, 2], 0.5),
    }
    ds = ds.assign({name: (("sample", f"{name}_id"), x) for name, x in views.items()})
    return ds.assign_coords({name: ("sample", x) for name, x in by_sample.items()})


def _only(ds: xr.Dataset, views: list[str]) -> xr.Dataset:
    """Unlike ``ds[views]``, this keeps the covariates that have a dimension of their own."""
    return ds.drop_vars([name for name in ds.data_vars if name not in views])


def by_maximum_likelihood(ds: xr.Dataset) -> dict[str, Any]:
    sifa = _only(ds, GAUSSIAN).sifa
    models = ["linear", "lasso", "spline", "kernel", "sparse_additive"]
    results = {name: sifa.fit(TERMS, ranks=RANKS, covariate_model=name) for name in models}
    return results | {
        "regressor": sifa.fit(TERMS, ranks=RANKS, covariate_model=Ridge()),
        "unsupervised": sifa.fit(conditions="orthogonal", scale="feature"),
        "rank_zero": sifa.fit(TERMS, ranks={}),
        "groups_unknown": sifa.fit(["block", "dose"], groups="donor", ranks=RANKS),
        "formula": sifa.fit("~ block * week", ranks=RANKS),
        "renamed": results["linear"].flip("view2_1").rename({"joint_1": "growth"}),
        "ranks_auto": sifa.select_ranks(TERMS, partial=True),
        "ranks_variance": sifa.select_ranks(method="variance"),
        "ranks_lcv": sifa.select_ranks("x", method="lcv", candidates=[RANKS, {}], n_folds=3),
        "covariate_test": sifa.test_covariates(TERMS, ranks=RANKS, n_permutations=99),
        "bootstrap": sifa.bootstrap(TERMS, ranks=RANKS, n_resamples=10),
    }


def by_bayes(ds: xr.Dataset) -> dict[str, Any]:
    sifa = ds.sifa
    bayes: dict[str, Any] = {"views": GAUSSIAN, "estimation": "bayes"}
    fixed = bayes | {"ranks": RANKS}
    linked: dict[str, Any] = {
        "views": [*GAUSSIAN, "counts", "calls"],
        "likelihood": {"counts": "counts", "calls": "binary"},
    }
    mixed = "~ x + s(week, by=block, k=8) + (1 | donor)"
    censored = sifa.fit("x", views=["view2", "levels"], likelihood={"levels": "censored"})
    surface = sifa.fit("~ block * day + s(week, height, k=12)", **fixed)
    results = {
        "linear": sifa.fit(TERMS, **fixed),
        "spline": sifa.fit(TERMS, covariate_model="spline", **fixed),
        "counts_binary": sifa.fit(TERMS, **linked),
        "size_factors": sifa.fit("x", size_factors={"counts": "depth"}, **linked),
        "groups_unknown": sifa.fit(["block", "dose"], groups="donor", **bayes),
        "censored": censored,
        "dirty": sifa.fit("x", views=["view2", "dirty"], estimation="bayes"),
        "not_robust": sifa.fit(TERMS, robust=False, **fixed),
        "mixed": sifa.fit(mixed, **fixed),
        "surface_renamed": surface.rename({"joint_1": "growth"}).flip(["growth", "view2_1"]),
        "ranks": sifa.select_ranks(TERMS, partial=True, **linked),
        "test": sifa.test_covariates(TERMS, n_permutations=99, **fixed),
        "mixed_test": sifa.test_covariates(mixed, n_permutations=99, **fixed),
        "bootstrap": sifa.bootstrap(TERMS, n_resamples=10, **fixed),
    }
    return {f"bayes_{name}": result for name, result in results.items()}


def _of_new_samples(fit: mvfa.SIFAResult, ds: xr.Dataset) -> dict[str, Callable[[], Any]]:
    """The samples are out of step with their covariates, so that no stored factor answers."""
    views = list(fit.loadings)
    new = _only(ds, views).isel(sample=slice(N_KEPT)).roll(sample=1)
    far = new.assign({name: 30 * new[name] for name in views if name != "calls"})
    return {
        "transform": lambda: fit.transform(new),
        "score": lambda: fit.score(new),
        "predict": lambda: fit.predict(new),
        "impute": lambda: fit.impute(new),
        "impute a view": lambda: fit.impute(new.drop_vars(views[-1]))[views[-1]],
        "transform extremes": lambda: fit.transform(far),
        "impute from extremes": lambda: fit.impute(far.drop_vars("counts", errors="ignore")),
    }


def _questions(result: Any, ds: xr.Dataset) -> dict[str, Callable[[], Any]]:
    if isinstance(result, mvfa.RankSelection):
        return {"ranks": lambda: list(result.ranks.values()), "scores": lambda: result.scores}
    if isinstance(result, mvfa.CovariateTest):
        return {"p_value": lambda: result.p_value, "statistic": lambda: result.statistic}
    if isinstance(result, mvfa.Bootstrap):
        return {"coefficients": lambda: result.coefficients, "stability": lambda: result.stability}
    first = {"sample": slice(N_KEPT)}
    questions: dict[str, Callable[[], Any]] = {
        "factors": lambda: result.factors[first],
        "reconstruct": lambda: result.reconstruct().isel(first),
        "variance_explained": result.variance_explained,
    }
    if "regressor" not in result.options["covariate_model"]:
        questions["covariate_effects"] = result.covariate_effects
        questions |= _of_new_samples(result, ds)
    if "counts" in result.loadings:  # So far out, the expected counts meet any cap.
        far = 10 * result.factors[first]
        questions["extreme counts"] = lambda: result.inverse_transform(far)["counts"]
    if result.options.get("robust"):
        questions["sample_noise"] = lambda: result.sample_noise[first]
        questions["gross_entries"] = lambda: result.gross_entries[["value", "expected"]]
    if result.options.get("formula"):
        questions["partial_effect"] = lambda: result.partial_effect("week", n_points=4)
    return questions


def computed(result: Any, ds: xr.Dataset) -> dict[str, list[float | None]]:
    """What a result answers, as flat lists with None for NaN. The tests ask the same again."""
    answers = {}
    for name, ask in _questions(result, ds).items():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            answer = ask()
        parts = answer.values() if isinstance(answer, xr.Dataset) else [answer]
        flat = np.concatenate([np.asarray(part, dtype=float).ravel() for part in parts])
        answers[name] = [None if np.isnan(x) else float(f"{x:.12g}") for x in flat]
    return answers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="replace this version's files")
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    if not parser.parse_args().replace and folder.exists():
        parser.error(f"{folder} exists, and the archives of a released version never change")
    ds = study()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = by_maximum_likelihood(ds) | by_bayes(ds)
    expected = {name: computed(result, ds) for name, result in results.items()}
    folder.mkdir(exist_ok=True)
    for name, result in results.items():
        result.to_netcdf(folder / f"{name}.nc", overwrite=True)
    ds.to_netcdf(folder / "input.nc")
    (folder / "expected.json").write_text(json.dumps(expected, allow_nan=False) + "\n")


if __name__ == "__main__":
    main()
