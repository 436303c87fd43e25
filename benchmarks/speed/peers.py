"""In memory, beside MOFA, AJIVE, nearest-neighbour imputation and the textbook EM."""

import contextlib
import io
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from sklearn.impute import KNNImputer

import mvfa
from benchmarks.report import Row, timed
from benchmarks.studies import RANKS, local

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))
from oracle import joined, textbook_em
from toy import with_gaps


def run_mofa(ds: xr.Dataset, n_factors: int) -> np.ndarray:
    """MOFA's fitted views, joined, with its default options."""
    from mofapy2.run.entry_point import entry_point

    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        views = [[view.values.copy()] for view in ds.data_vars.values()]
        model.set_data_matrix(views, likelihoods=["gaussian"] * len(views))
        model.set_model_options(factors=n_factors)
        model.set_train_options(seed=0, quiet=True)
        model.build()
        model.run()
    factors, weights = (model.model.nodes[name].getExpectation() for name in "ZW")
    return factors @ np.vstack(weights).T + np.nanmean(joined(ds, ds), axis=0)


def signal_error(fitted: np.ndarray, truth: xr.Dataset) -> float:
    """The Frobenius error of the low-rank structure, feature means aside."""
    difference = fitted - joined(truth, truth)
    return float(np.linalg.norm(difference - difference.mean(axis=0)))


def mofa() -> list[Row]:
    rows = []
    for p, repeats in ((200, 5), (20_000, 1)):
        ds, truth = mvfa.datasets.simulate(3, n_features=(p, p), return_truth=True)
        ours, fit = timed(partial(ds.sifa.fit, "x", ranks=RANKS), repeats)
        theirs, fitted = timed(partial(run_mofa, ds, 8), repeats)
        rows.append(
            {
                "Features a view": f"{p:,}",
                "mvfa (s)": f"{ours:.2f}",
                "mofapy2 (s)": f"{theirs:.2f}",
                "Ratio": f"{theirs / ours:.1f}",
                "mvfa error": f"{signal_error(joined(fit.reconstruct(), ds), truth.signal):.1f}",
                "mofapy2 error": f"{signal_error(fitted, truth.signal):.1f}",
            }
        )
    return rows


def _imputation(full: xr.Dataset, **options: Any) -> list[float]:
    """Errors of mvfa, MOFA and KNN on the hidden entries."""
    ds = with_gaps(full, scattered=0.2)
    hidden, truth = np.isnan(joined(ds, ds)), joined(full, full)
    filled = ds.sifa.fit(**options).impute(ds)
    fitted = run_mofa(ds, sum(options["ranks"]))
    guesses = joined(filled, ds), fitted, KNNImputer().fit_transform(joined(ds, ds))
    return [np.sqrt(np.mean((guess - truth)[hidden] ** 2)) for guess in guesses]


def _absent_views(full: xr.Dataset, truth: Any) -> list[list[float]]:
    """Time and loading distances on all data, with absent views, and on the complete cases."""
    partly, outcomes = with_gaps(full, absent=0.3), []
    for ds in (full, partly, partly.dropna("sample")):
        seconds, fit = timed(partial(ds.sifa.fit, "x", ranks=RANKS), 3)
        pairs = ((fit.loadings[name], true) for name, true in truth.loadings.items())
        outcomes.append([seconds, *(mvfa.metrics.grassmann_distance(*pair) for pair in pairs)])
    return outcomes


def gaps() -> dict[str, list[Row]]:
    draws = [mvfa.datasets.simulate(3, random_state=seed, return_truth=True) for seed in range(10)]
    means = np.mean([_absent_views(*draw) for draw in draws], axis=0)
    absent = [
        {"Data": case, "Fit (s)": f"{seconds:.3f}", "Loading distances": f"{one:.3f}, {two:.3f}"}
        for case, (seconds, one, two) in zip(
            ("Complete", "30% lack a view", "Its complete cases"), means, strict=True
        )
    ]
    runs = [_imputation(ds, covariates="x", ranks=RANKS) for ds, _ in draws]
    outcomes = {"Setting 3": np.mean(runs, axis=0)}
    gtex, terms = mvfa.datasets.fetch_gtex(local("GTEx_data.mat")), ["genotype", "sex", "platform"]
    outcomes["GTEx, (3, 4, 2, 4)"] = np.array(
        _imputation(gtex, covariates=terms, ranks=(3, 4, 2, 4))
    )
    hidden = [
        {"Data": case}
        | {
            f"{name} RMSE": f"{x:.4f}"
            for name, x in zip(("mvfa", "mofapy2", "KNN"), errors, strict=True)
        }
        for case, errors in outcomes.items()
    ]
    return {"Samples that lack a view": absent, "20% of entries hidden": hidden}


def textbook(limit: float = 30.0) -> list[Row]:
    """The time for the textbook EM to come within 0.05 of our likelihood, up to a limit."""
    rows = []
    for n in (100, 200, 500, 1000, 2000):
        ds = mvfa.datasets.simulate(3, n_samples=n, n_features=(n, n), n_covariates=n // 10)
        views = [view.values for view in ds.data_vars.values()]
        for conditions in ("general", "orthogonal"):
            ours, fit = timed(partial(ds.sifa.fit, "x", ranks=RANKS, conditions=conditions), 3)
            start, steps = time.perf_counter(), 0
            for value in textbook_em(views, ds["x"].values, RANKS, conditions == "orthogonal"):
                steps, theirs = steps + 1, time.perf_counter() - start
                if value > fit.log_likelihood - 0.05 or theirs > limit:
                    break
            short = fit.log_likelihood - value
            rows.append(
                {
                    "n = p = 10q": n,
                    "Conditions": conditions,
                    "mvfa (s)": f"{ours:.2f}",
                    "E-steps": fit.n_iter,
                    "Textbook (s)": f"{theirs:.2f}"
                    + (f", {short:.2f} short" if short > 0.05 else ""),
                    "Its E-steps": f"{steps:,}",
                    "Ratio": f"{'> ' if short > 0.05 else ''}{theirs / ours:.1f}",
                }
            )
    return rows


def ajive() -> list[Row]:
    try:
        from mvlearn.decomposition import AJIVE
    except ImportError as error:
        return [{"Skipped": f"{error}; see docs/benchmarks.md for how to install mvlearn"}]
    rows = []
    for p in (200, 2000):
        ds, truth = mvfa.datasets.simulate(3, n_features=(p, p), return_truth=True)
        views = [view.values for view in ds.data_vars.values()]
        model = AJIVE(init_signal_ranks=[5, 5], joint_rank=2, individual_ranks=[3, 3])
        theirs, joint = timed(partial(model.fit_transform, views), 3)
        fitted = np.hstack(joint) + np.hstack(model.individual_mats_)
        ours, fit = timed(partial(ds.sifa.fit, "x", ranks=RANKS), 3)
        rows.append(
            {
                "Features a view": f"{p:,}",
                "mvfa (s)": f"{ours:.2f}",
                "AJIVE (s)": f"{theirs:.2f}",
                "mvfa error": f"{signal_error(joined(fit.reconstruct(), ds), truth.signal):.1f}",
                "AJIVE error": f"{signal_error(fitted, truth.signal):.1f}",
            }
        )
    return rows
