"""The simulations of the paper and its supplement.

The paper fixed one unpublished draw of the parameters, so here every run draws its own.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import mvfa
from benchmarks.report import Row
from benchmarks.studies import RANKS, repeat, signal_error, stacked
from mvfa.metrics import grassmann_distance, principal_angles

METHODS = ("SIFA-A", "SIFA-B", "JIVE", "cov-JIVE", "SupSVD", "PCA")
CRITERIA = ("d(V0)", "d(V1)", "d(V2)", "Angle", "Error")
PAPER = {
    1: [
        (0.61, 0.60, 0.69, 0.68),
        (0.82, 0.81, 0.91, 0.89),
        (1.32, 1.33, 1.31, 1.30),
        (64.73, 65.33, 65.16, 64.35, 87.02, 86.76),
        (193.28, 193.26, 240.49, 287.86, 239.21, 279.95),
    ],
    2: [
        (0.37, 1.01, 0.76, 1.40),
        (0.27, 1.06, 0.28, 1.41),
        (0.52, 0.67, 0.62, 1.80),
        (27.67, 44.46, 33.34, 88.30, 39.40, 46.97),
        (169.21, 207.74, 207.22, 296.14, 200.77, 235.44),
    ],
    3: [
        (0.38, 0.30, 0.61, 0.65),
        (0.25, 0.24, 0.25, 1.16),
        (0.35, 0.34, 0.36, 1.77),
        (15.03, 14.97, 15.86, 85.93, 26.21, 27.71),
        (171.99, 171.51, 204.64, 290.82, 200.77, 230.80),
    ],
}


def draw(setting: int, seed: int, **options: Any) -> tuple[xr.Dataset, Any]:
    return mvfa.datasets.simulate(setting, random_state=seed, return_truth=True, **options)


def run_method(method: str, ds: xr.Dataset, ranks: tuple[int, ...], **options: Any) -> Any:
    if method in ("SIFA-A", "SIFA-B"):
        conditions = "general" if method == "SIFA-A" else "orthogonal"
        return ds.sifa.fit("x", ranks=ranks, conditions=conditions, progress=False, **options)
    if method.endswith("JIVE"):
        return mvfa.baselines.cov_jive(ds, "x" if method == "cov-JIVE" else None, ranks=ranks)
    if method == "SupSVD":
        return mvfa.baselines.supsvd(ds, "x", rank=sum(ranks))
    return mvfa.baselines.pca(ds, rank=sum(ranks))


def criteria(result: Any, truth: Any) -> list[float]:
    """The paper's five criteria. A method with one block has no distances by block."""
    found, true = stacked(result), stacked(truth)
    distances = [np.nan] * 3
    if len(set(found["block"].values)) > 1:
        pairs = ([v.values[:, v["block"].values == b] for v in (found, true)] for b in truth.ranks)
        distances = [grassmann_distance(*pair) for pair in pairs]
    options = {"shrink": False} if isinstance(result, mvfa.SIFAResult) else {}
    angle = np.degrees(principal_angles(found.values, true.values).max())
    return [*distances, angle, signal_error(result.reconstruct(**options), truth.signal)]


def _compare(setting: int, ranks: tuple[int, ...], seed: int) -> list[list[float]]:
    ds, truth = draw(setting, seed)
    return [criteria(run_method(method, ds, ranks), truth) for method in METHODS]


def _cell(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.2f}" if value < 10 else f"{value:.1f}"


def _cells(values: Any) -> dict[str, str]:
    return dict(zip(CRITERIA, map(_cell, values), strict=True))


def table_1() -> list[Row]:
    rows = []
    for setting, paper in PAPER.items():
        means = np.mean(repeat(partial(_compare, setting, RANKS), range(100)), axis=0)
        for criterion, ours, theirs in zip(CRITERIA, means.T, paper, strict=True):
            cells = zip(METHODS, ours, theirs, strict=False)
            row = {method: f"{_cell(our)} ({_cell(their)})" for method, our, their in cells}
            rows.append({"Setting": setting, "Criterion": criterion} | row)
    return rows


def wrong_ranks() -> list[Row]:
    rows = []
    for ranks in ((3, 4, 4), (1, 2, 2)):
        means = np.mean(repeat(partial(_compare, 2, ranks), range(20)), axis=0)
        pairs = zip(METHODS, means, strict=True)
        rows += [{"Ranks": ranks, "Method": method} | _cells(mean) for method, mean in pairs]
    return rows


def _with_t_noise(df: float | None, seed: int) -> list[float]:
    ds, truth = draw(3, seed, noise_std=(1, 1), noise_df=df)
    return criteria(run_method("SIFA-B", ds, RANKS), truth)


def t_noise() -> list[Row]:
    rows = []
    for df in (3, 5, 10, 20, None):
        runs = np.array(repeat(partial(_with_t_noise, df), range(30)))
        spread = {"Error, sd": f"{runs[:, -1].std():.1f}"}
        rows.append({"Noise": f"t({df})" if df else "normal"} | _cells(runs.mean(axis=0)) | spread)
    return rows


def _rescaled(factor: float, seed: int) -> list[tuple[float, float]]:
    """The largest angle, and the least correlation with a true factor, with view 1 rescaled."""
    ds, truth = draw(3, seed, ranks=(1, 1, 1))
    ds["view1"] = ds["view1"] * factor
    outcomes = []
    for method in METHODS[:3]:
        with np.testing.suppress_warnings() as hidden:
            hidden.filter(UserWarning, "The scale of view")
            result = run_method(method, ds, (1, 1, 1))
        back = replace(
            truth, loadings=result.loadings | {"view1": result.loadings["view1"] / factor}
        )
        angle = np.degrees(principal_angles(stacked(back).values, stacked(truth).values).max())
        outcomes.append((angle, float(abs(xr.corr(result.factors, truth.factors, "sample")).min())))
    return outcomes


def rescaling() -> list[Row]:
    rows = []
    for factor in (0.01, 0.1, 1, 10, 100):
        means = np.mean(repeat(partial(_rescaled, factor), range(10)), axis=0)
        pairs = zip(METHODS, means, strict=False)
        rows.append({"Scale": factor} | {m: f"{a:.1f}°, {r:.3f}" for m, (a, r) in pairs})
    return rows


MODELS = ("linear", "spline", "kernel", "sparse_additive")


def _with_curves(setting: int, seed: int) -> list[list[float]]:
    ds, truth = draw(setting, seed)
    held_out = draw(setting, 1000 + seed, parameter_state=seed)[0]
    method = "SIFA-A" if setting == 4 else "SIFA-B"
    fits = [run_method(method, ds, RANKS, covariate_model=model) for model in MODELS]
    return [[*criteria(fit, truth), fit.score(held_out) - fits[0].score(held_out)] for fit in fits]


def curves() -> list[Row]:
    rows = []
    for setting in (4, 5):
        means = np.mean(repeat(partial(_with_curves, setting), range(20)), axis=0)
        for model, mean in zip(MODELS, means, strict=True):
            cells = {name: f"{value:.3f}" for name, value in zip(CRITERIA[:3], mean, strict=False)}
            cells |= {"Error": f"{mean[4]:.2f}", "Held-out gain": f"{mean[5]:+.1f}"}
            rows.append({"Setting": setting, "Model": model} | cells)
    return rows
