"""How often rank selection is right, and whether intervals keep their level."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.report import Row
from benchmarks.studies import RANKS, repeat
from mvfa.datasets import simulate

UNEQUAL = {"n_features": (400, 100, 30), "noise_std": (2, 3, 0.5), "ranks": (2, 3, 1, 2)}
PAIR = {"joint": 2, ("view1", "view2"): 1, "view1": 2, "view2": 2, "view3": 2}
RANK_CASES: dict[str, tuple[int, int, dict[str, Any]]] = {
    "Setting 1": (1, 50, {}),
    "Setting 2": (2, 50, {}),
    "Setting 3": (3, 50, {}),
    "Three unequal views": (2, 50, UNEQUAL),
    "A pair shares a factor": (2, 25, {"n_features": (200, 200, 200), "ranks": PAIR}),
}


def _choose(setting: int, options: dict[str, Any], seed: int) -> tuple[bool, tuple[int, ...]]:
    ds, truth = simulate(setting, random_state=seed, return_truth=True, **options)
    if options.get("ranks") == PAIR:
        found = ds.sifa.select_ranks("x", partial=True, progress=False)
    else:
        found = ds.sifa.fit("x", progress=False)
    return found.ranks == truth.ranks, tuple(found.ranks.values())


def ranks() -> list[Row]:
    rows = []
    for case, (setting, runs, options) in RANK_CASES.items():
        outcomes = repeat(partial(_choose, setting, options), range(runs))
        wrong = Counter(found for right, found in outcomes if not right)
        rows.append(
            {
                "Data": case,
                "Exact": f"{runs - wrong.total()} of {runs}",
                "Otherwise": ", ".join(f"{ranks} x {n}" for ranks, n in wrong.most_common(3)),
            }
        )
    return rows


def _with_idle(ds: xr.Dataset, width: int, seed: int) -> xr.Dataset:
    idle = np.random.default_rng([seed, 2]).standard_normal((ds.sizes["sample"], width))
    return ds.assign_coords(idle=(("sample", "idle_id"), idle))


def _lasso(conditions: str, seed: int) -> tuple[bool, float]:
    ds = _with_idle(simulate(3, n_samples=200, n_covariates=5, random_state=seed), 295, seed)
    options = {"covariate_model": "lasso", "conditions": conditions, "progress": False}
    kept = ds.sifa.fit(["x", "idle"], ranks=RANKS, **options).coefficients.values != 0
    return kept[:5].any(axis=1).all(), 1 - kept[5:].mean()


def lasso() -> list[Row]:
    rows = []
    for conditions in ("general", "orthogonal"):
        kept, zeros = zip(*repeat(partial(_lasso, conditions), range(10)), strict=True)
        row = {
            "All five kept": f"{sum(kept)} of 10",
            "Other coefficients zero, worst run": f"{min(zeros):.1%}",
        }
        rows.append({"Conditions": conditions} | row)
    return rows


def _covered(conditions: str, seed: int) -> np.ndarray:
    """By factor, the share of loadings and of coefficients whose interval holds the truth."""
    ds, truth = simulate(3, random_state=seed, return_truth=True)
    found = ds.sifa.bootstrap(
        "x", ranks=RANKS, conditions=conditions, n_resamples=50, progress=False
    )

    def together(by_view: dict[str, Any]) -> Any:
        parts = [
            v.rename({f"{name}_id": "feature"}).drop_vars(["feature", "block"])
            for name, v in by_view.items()
        ]
        return xr.concat(
            [part.reindex(factor=truth.factors["factor"].values) for part in parts], "feature"
        )

    loadings, true = together(found.loadings), together(truth.loadings)
    signs = np.sign((loadings["estimate"] * true).sum("feature"))

    def share(interval: xr.Dataset, value: xr.DataArray, dim: str) -> np.ndarray:
        inside = (interval["lower"] <= signs * value) & (signs * value <= interval["upper"])
        return inside.where(value.notnull()).mean(dim).values

    by_loading = share(loadings, true, "feature")
    return np.array(
        [by_loading, share(found.coefficients, truth.coefficients, "covariate"), found.stability]
    )


def coverage() -> list[Row]:
    factors = simulate(3, return_truth=True)[1].factors["factor"].values
    rows = []
    for conditions in ("general", "orthogonal"):
        means = np.mean(repeat(partial(_covered, conditions), range(30)), axis=0)
        for name, values in zip(("Loadings", "Coefficients", "Stability"), means, strict=True):
            cells = {
                f: f"{x:.2f}" if name == "Stability" else f"{x:.1%}"
                for f, x in zip(factors, values, strict=True)
            }
            rows.append({"Conditions": conditions, "Quantity": name} | cells)
    return rows
