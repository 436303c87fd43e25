"""Fits of netCDF files of several gigabytes, each measured in a fresh process."""

import multiprocessing
import resource
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import mvfa
from benchmarks.report import Row, timed

RANKS = (2, 3, 3)
WIDE_CHUNKS = {"view1_id": 16_000, "view2_id": 16_000}
SHAPES = {
    "wide": (1000, 1_000_000, WIDE_CHUNKS),
    "tall": (2_000_000, 500, {"sample": 32_000}),
    "both": (20_000, 25_000, {"sample": 600}),
}
"""Samples, features in each of two views, and chunks."""


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def write(path: Path, n: int, p: int, missing: float) -> None:
    chunks = {"sample": 16_000_000 // p} if n > p / 2 else WIDE_CHUNKS
    ds = mvfa.datasets.simulate(3, n_samples=n, n_features=(p, p), chunks=chunks, dtype="float32")
    for seed, view in enumerate(ds.data_vars.values() if missing else ()):
        draws = da.random.default_rng(seed).random(view.shape, "float32", chunks=view.chunks)
        view.data = da.where(draws < missing, np.float32("nan"), view.data)
    ds.to_netcdf(path)


@contextmanager
def setting_3(n: int, p: int, missing: float = 0.0) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(write, Path(folder) / "views.nc", n, p, missing)
        yield Path(folder) / "views.nc"


def fit_file(path: Path, chunks: dict[str, int], strategy: str = "auto") -> dict[str, float]:
    """Fit, counting the reads of each chunk outside the library."""
    ds, lock = xr.open_dataset(path, chunks=chunks), threading.Lock()
    reads: dict[Any, int] = {}

    def count(block: np.ndarray, view: str, block_id: Any = None) -> np.ndarray:
        with lock:
            reads[view, block_id] = reads.get((view, block_id), 0) + 1
        return block

    for name, view in ds.data_vars.items():
        view.data = view.data.map_blocks(count, name, meta=view.data._meta, name=f"count-{name}")
    mvfa.datasets.simulate(3, n_samples=20, n_features=(9, 9)).sifa.fit(ranks=RANKS)  # Imports.
    seconds, fit = timed(lambda: ds.sifa.fit("x", ranks=RANKS, strategy=strategy, progress=False))
    arrays = [fit.factors, fit.factors_std, fit.factor_means]
    arrays += [*fit.loadings.values(), *fit.means.values(), *fit.scales.values()]
    return {
        "seconds": seconds,
        "peak": peak_gigabytes(),
        "reads": max(reads.values()),
        "result": sum(array.nbytes for array in arrays) / 1e9,
        "log_likelihood": fit.log_likelihood,
    }


def floor(path: Path, chunks: dict[str, int]) -> float:
    """Two bare reads, plus the Gram products of float64 blocks that are already in memory."""
    views = [view.data for view in xr.open_dataset(path, chunks=chunks).data_vars.values()]
    firsts = [view.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)) for view in views]
    reading = sum(timed(lambda: dask.compute(*firsts))[0] for _ in range(2))
    n, p = views[0].shape
    short, long = (n, 2 * p) if n < p else (2 * p, n)
    block = np.random.default_rng(0).standard_normal((short, 10_000))
    products = [dask.delayed(lambda: (block @ block.T)[0, 0])() for _ in range(long // 10_000)]
    with threadpool_limits(1):
        return reading + timed(lambda: dask.compute(*products))[0]


def sketch(path: Path, chunks: dict[str, int]) -> float:
    """dask's randomised SVD of the joined, centred views: 8 components, 2 power iterations."""
    views = [view.data for view in xr.open_dataset(path, chunks=chunks).data_vars.values()]

    def decompose() -> Any:
        joined = da.concatenate(views, axis=1)
        centred = joined - joined.mean(axis=0).compute()
        return dask.compute(*da.linalg.svd_compressed(centred, 8, n_power_iter=2, compute=True))

    return timed(decompose)[0]


def _against_floor(path: Path, chunks: dict[str, int], case: str) -> Row:
    least = in_fresh_process(floor, path, chunks)
    run = in_fresh_process(fit_file, path, chunks)
    return {
        "Case": case,
        "Reads": run["reads"],
        "Peak (GB)": f"{run['peak']:.2f}",
        "Result (GB)": f"{run['result']:.2f}",
        "Fit (s)": f"{run['seconds']:.1f}",
        "Floor (s)": f"{least:.1f}",
        "Fit / floor": f"{run['seconds'] / least:.2f}",
        "`svd_compressed` (s)": f"{in_fresh_process(sketch, path, chunks):.1f}",
    }


def wide() -> list[Row]:
    rows = []
    for p in (100_000, 1_000_000):
        with setting_3(1000, p) as path:
            rows.append(_against_floor(path, WIDE_CHUNKS, f"n = 1,000, p = 2 x {p:,}"))
    return rows


def tall() -> list[Row]:
    with setting_3(1_000_000, 500) as path:
        return [_against_floor(path, {"sample": 32_000}, "n = 1,000,000, p = 2 x 500")]


def _plain(path: Path, case: str, chunks: dict[str, int], strategy: str) -> Row:
    run = in_fresh_process(fit_file, path, chunks, strategy)
    return {
        "Case": case,
        "Strategy": strategy,
        "Reads": run["reads"],
        "Peak (GB)": f"{run['peak']:.2f}",
        "Fit (s)": f"{run['seconds']:.1f}",
        "Log-likelihood": f"{run['log_likelihood']:,.3f}",
    }


def both() -> list[Row]:
    with setting_3(20_000, 25_000) as path:
        rows = [_plain(path, "n = 20,000, p = 2 x 25,000", {"sample": 600}, "auto")]
    with setting_3(4000, 5000) as path:
        case = "n = 4,000, p = 2 x 5,000"
        return rows + [_plain(path, case, {"sample": 600}, way) for way in ("stream", "compress")]


def large_gaps() -> Iterator[Row]:
    """Maximum likelihood with 5% gaps. In the wide case some factors are lost in the noise."""
    for n, p, chunks in SHAPES.values():
        with setting_3(n, p, missing=0.05) as path:
            yield _plain(path, f"n = {n:,}, p = 2 x {p:,}", chunks, "auto")


def chunking() -> list[Row]:
    layouts = {
        "by feature": WIDE_CHUNKS,
        "one sample a chunk": {"sample": 1},
        "10,000 tiles": {"sample": 100, "view1_id": 500, "view2_id": 500},
    }
    with setting_3(1000, 250_000) as path:
        return [_plain(path, case, chunks, "auto") for case, chunks in layouts.items()]
