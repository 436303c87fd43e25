"""The default call on data with unequal noise that is larger than the memory it may use."""

import os
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback

import mvfa
from benchmarks.report import Row, timed
from benchmarks.speed.large import SHAPES, floor, in_fresh_process, peak_gigabytes

RANKS = {"joint": 2, "view1": 3, "view2": 3}


def _block(scores: np.ndarray, loadings: np.ndarray, missing: float) -> np.ndarray:
    """The last column of ``loadings`` is the noise's deviation."""
    generator = np.random.default_rng(np.abs([scores[0, 0], loadings[0, -1]]).view(np.uint32))
    values = generator.standard_normal((len(scores), len(loadings)), np.float32) * loadings[:, -1]
    values += scores @ loadings[:, :-1].T
    if missing:
        values[generator.random(values.shape, np.float32) < missing] = np.nan
    return values


def write(path: Path, n: int, p: int, chunks: dict[str, int], missing: float) -> None:
    """A third of the loadings are nonzero, and the noise's deviation is lognormal(0, 0.7)."""
    generator = np.random.default_rng(0)
    x = generator.standard_normal((n, 2))
    factors = 0.5 * x @ generator.standard_normal((2, 8)) + generator.standard_normal((n, 8))
    ds = xr.Dataset(coords={"x": (("sample", "x_id"), x)})
    for name, own in {"view1": [0, 1, 2, 3, 4], "view2": [0, 1, 5, 6, 7]}.items():
        loadings = generator.normal(0, 0.5, (p, 5)) * (generator.random((p, 5)) < 1 / 3)
        loadings = np.column_stack([loadings, generator.lognormal(0, 0.7, p)]).astype(np.float32)
        rows = da.from_array(factors[:, own].astype(np.float32), (chunks.get("sample", -1), -1))
        columns = da.from_array(loadings, (chunks.get(f"{name}_id", -1), -1))
        values = da.blockwise(
            _block, "ij", rows, "ik", columns, "jl", missing=missing, concatenate=True, dtype="f4"
        )
        ds[name] = ("sample", f"{name}_id"), values
    ds.to_netcdf(path)


@contextmanager
def unequal_noise(n: int, p: int, chunks: dict[str, int], missing: float = 0.0) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(write, Path(folder) / "views.nc", n, p, chunks, missing)
        os.sync()  # Or the first fit would compete with the writing.
        yield Path(folder) / "views.nc"


def fit_file(path: Path, chunks: dict[str, int], ranks: Any = "auto", **options: Any) -> Row:
    """The reads of each chunk are counted outside the library."""
    ds, lock, reads = xr.open_dataset(path, chunks=chunks), threading.Lock(), Counter[Any]()

    def count(block: np.ndarray, view: str, block_id: Any = None) -> np.ndarray:
        with lock:
            reads[view, block_id] += 1
        return block

    for name, view in ds.data_vars.items():
        view.data = view.data.map_blocks(count, name, meta=view.data._meta, name=f"count-{name}")
    mvfa.datasets.load_nutrimouse().sifa.fit()  # Imports.
    stamps: list[float] = []

    def stamp(*graph: object) -> None:
        stamps.append(time.perf_counter())

    with Callback(start=stamp, finish=stamp):
        seconds, fit = timed(lambda: ds.sifa.fit("x", ranks=ranks, progress=False, **options))
    return {
        "Estimator": fit.options["estimation"],
        "Exact blocks": "yes" if fit.ranks == RANKS else fit.ranks,
        "Reads": max(reads.values()),
        "Peak (GB)": f"{peak_gigabytes():.2f}",
        "Fit (s)": round(seconds, 1),
        "Of it in passes (s)": f"{sum(stamps[1::2]) - sum(stamps[::2]):.1f}",
    }


def _case(shape: str) -> list[Row]:
    n, p, chunks = SHAPES[shape]
    with unequal_noise(n, p, chunks) as path:
        row = {"Case": f"n = {n:,}, p = 2 x {p:,}", **in_fresh_process(fit_file, path, chunks)}
        if shape != "both":
            least = in_fresh_process(floor, path, chunks)
            row |= {"Floor (s)": f"{least:.1f}", "Fit / floor": f"{row['Fit (s)'] / least:.2f}"}
    return [row]


def tall() -> list[Row]:
    return _case("tall")


def both() -> list[Row]:
    return _case("both")


def gaps() -> Iterator[Row]:
    """5% of the entries are missing. With the ranks given, the estimator is the paper's."""
    for shape, choices in {"wide": [RANKS], "tall": ["auto", RANKS]}.items():
        n, p, chunks = SHAPES[shape]
        with unequal_noise(n, p, chunks, 0.05) as path:
            for ranks in choices:
                row = in_fresh_process(fit_file, path, chunks, ranks)
                yield {"Case": f"n = {n:,}, p = 2 x {p:,}", **row}


def tall_rounds(fraction: int = 40) -> list[Row]:
    """Maximum likelihood on a fraction of the tall views of `gaps`, which is far quicker.

    Gains in log-likelihood grow with the samples, so the tolerance is cut by the same fraction.
    """
    n, p, chunks = SHAPES["tall"]
    n //= fraction
    with unequal_noise(n, p, chunks, 0.05) as path:
        row = in_fresh_process(partial(fit_file, tol=1e-6 / fraction), path, chunks, RANKS)
    return [{"Case": f"n = {n:,}, p = 2 x {p:,}", **row}]


def routes(n: int = 600, p: int = 30_000) -> Iterator[Row]:
    """A Gaussian view with gaps and one of counts, each too large for the pilot."""
    from distributed import Client, LocalCluster

    generator = np.random.default_rng(0)
    with unequal_noise(n, p, {}, 0.05) as path:
        ds = xr.load_dataset(path)
    rates = np.exp(0.5 * ds["view2"].fillna(0).values.clip(-6, 6) - 1)
    ds["view2"].values = generator.poisson(rates).astype(np.float32)

    def fitted(ds: xr.Dataset) -> Any:
        return ds.sifa.fit("x", likelihood={"view2": "counts"}, progress=False)

    def row(route: str, samples: int, features: int) -> Row:
        fit = fitted(ds.chunk(sample=samples, view1_id=features, view2_id=features))
        least = abs(xr.corr(fit.factors, held.factors, "sample")).min().item()
        return {
            "Route": route,
            "Same blocks": "yes" if fit.ranks == held.ranks else fit.ranks,
            "Least correlation of a factor": f"{least:.6f}",
            "Reads": fit.n_passes,
        }

    held = fitted(ds)
    yield row("Threads, chunks of features", -1, 7000)
    yield row("Threads, chunks of 7 samples", 7, -1)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        yield row("Two worker processes, a grid of chunks", 250, 11_000)
