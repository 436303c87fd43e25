"""Statistical studies: the paper's tables, and the calibration of what mvfa adds to it."""

import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.system import cpu_count
from threadpoolctl import threadpool_limits

RANKS = (2, 3, 3)
_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def local(name: str) -> Path | None:
    """A copy of one of the paper's data files beside the checkout; None means download it."""
    return _DATA / name if (_DATA / name).exists() else None


def repeat(run: Callable[[Any], Any], seeds: Iterable[Any]) -> list[Any]:
    """One run for each seed, on all the cores that this process may use."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(cpu_count(), context, threadpool_limits, (1,)) as pool:
        return list(pool.map(run, seeds))


def stacked(result: Any) -> xr.DataArray:
    """The loadings of all views, one above the other, with zeros where a factor is absent."""
    factors = result.factors["factor"].values
    parts = [v.reindex(factor=factors, fill_value=0.0).values for v in result.loadings.values()]
    return xr.DataArray(np.vstack(parts), result.factors["factor"].coords, ("feature", "factor"))


def signal_error(fitted: xr.Dataset, truth: xr.Dataset) -> float:
    """The Frobenius error of the low-rank structure, feature means aside."""
    difference = np.hstack([fitted[name].values - truth[name].values for name in truth])
    return float(np.linalg.norm(difference - difference.mean(axis=0)))
