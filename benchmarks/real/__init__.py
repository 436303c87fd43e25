"""The default call on real data and on data like it, beside its peers. Nobody is told the ranks.

Times are CPU seconds on one thread. The data, the splits and the scores come from the folder
``shared`` beside the checkout, and the cases that need it are skipped where it is absent.
"""

import contextlib
import importlib
import io
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import xarray as xr

import mvfa  # noqa: F401  (It registers ds.sifa.)
from benchmarks.report import Skipped

SHARED = Path(__file__).resolve().parents[3] / "shared"
T = TypeVar("T")


def reference(module: str = "held_out") -> ModuleType:
    if not (SHARED / f"{module}.py").exists():
        raise Skipped("the reference data folder ../shared is absent")
    sys.path.append(str(SHARED))
    return importlib.import_module(module)


def load(name: str) -> tuple[xr.Dataset, list[str]]:
    """A data set and its covariates. A gap in ``age`` gets the mean, as it does for the peers."""
    ds, covariates = reference().load(name)
    if "age" in covariates:
        ds["age"] = ds["age"].fillna(ds["age"].mean())
    return ds, covariates


def matrices(ds: xr.Dataset) -> list[np.ndarray]:
    return [view.values for view in ds.data_vars.values()]


def as_dataset(views: Sequence[np.ndarray], x: np.ndarray) -> xr.Dataset:
    variables = {name: (("sample", f"{name}_id"), y) for name, y in zip("abc", views, strict=False)}
    return xr.Dataset(variables, {"x": (("sample", "x_id"), x)})


def hiding(ds: xr.Dataset, task: str, seed: int = 0) -> tuple[xr.Dataset, list[np.ndarray]]:
    """The data with a tenth of the entries hidden, or one view of a third of the samples."""
    masks = reference().hide(matrices(ds), task, seed)
    pairs = zip(ds.data_vars.items(), masks, strict=True)
    return ds.assign({name: view.where(~mask) for (name, view), mask in pairs}), masks


def cpu(work: Callable[[], T]) -> tuple[float, T]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start, result = time.process_time(), work()
    return time.process_time() - start, result


def mofa(
    ds: xr.Dataset, n_factors: int | None = None, kinds: Any = None, **training: Any
) -> list[np.ndarray]:
    """mofapy2's fitted views, with its defaults; by default from min(50, n / 2) factors.

    It takes no covariates. Views that are not Gaussian come on their link scale.
    """
    from mofapy2.run.entry_point import entry_point

    views = [y.astype(float) for y in matrices(ds)]
    kinds = kinds or ["gaussian"] * len(views)
    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        model.set_data_matrix([[y.copy()] for y in views], likelihoods=kinds)
        model.set_model_options(factors=n_factors or min(50, len(views[0]) // 2))
        model.set_train_options(seed=0, quiet=True, **training)
        model.build()
        model.run()
    factors, weights = (model.model.nodes[name].getExpectation() for name in "ZW")
    means = [
        np.nan_to_num(np.nanmean(y, axis=0)) * (k == "gaussian")
        for y, k in zip(views, kinds, strict=True)
    ]
    return [factors @ w.T + mean for w, mean in zip(weights, means, strict=True)]


def shuffled_apart(ds: xr.Dataset, seed: int) -> xr.Dataset:
    """Each view but the first in a random order of its own, so that they share nothing."""
    generator, views = np.random.default_rng(seed), list(ds.data_vars.items())[1:]
    return ds.assign({name: x.copy(data=generator.permutation(x.values)) for name, x in views})


def n_shared(ranks: dict[str, int], ds: xr.Dataset) -> int:
    return sum(rank for block, rank in ranks.items() if block not in ds.data_vars)
