"""What a cluster needs: a graph that is quick to build, and workers that hold little."""

import time
from contextlib import suppress

import dask
import dask.array as da
import numpy as np
import xarray as xr

import mvfa  # noqa: F401
from benchmarks.report import Row, timed
from benchmarks.speed.large import in_fresh_process, peak_gigabytes


class _FirstReadError(BaseException):
    """Not an `Exception`, so that the fit does not look for the view at fault."""


def _stop(block: np.ndarray) -> np.ndarray:
    raise _FirstReadError


def seconds_to_first_read(grid: tuple[int, int], chunk: tuple[int, int]) -> float:
    """CPU time from the call of `fit` until the scheduler asks for a chunk."""
    shape = grid[0] * chunk[0], grid[1] * chunk[1]
    view = da.zeros(shape, chunks=chunk, dtype="float32")
    view = view.map_blocks(_stop, meta=np.empty((0, 0), "float32"))
    ds = xr.Dataset({"view": (("sample", "feature"), view)})
    start = time.process_time()
    with dask.config.set(scheduler="synchronous"), suppress(_FirstReadError):
        ds.sifa.fit(ranks={"joint": 2}, progress=False)
    return time.process_time() - start


def graph() -> list[Row]:
    cases = {
        "0.4 MB, merged into tiles": ((1000, 100), [(1, 1000), (1, 16_000)]),
        "64 MB, one a tile": ((4000, 4000), [(25, 40), (100, 160)]),
    }
    rows = []
    for case, (chunk, grids) in cases.items():
        for grid in grids:
            seconds, count = in_fresh_process(seconds_to_first_read, grid, chunk), np.prod(grid)
            rows.append(
                {
                    "Chunk": case,
                    "Chunks": f"{count:,}",
                    "Before the first read (s)": f"{seconds:.1f}",
                    "For each chunk (ms)": f"{1000 * seconds / count:.2f}",
                }
            )
    return rows


def fit_on_small_workers(n: int = 80, p: int = 4_000_000, rank: int = 24) -> Row:
    from distributed import Client, LocalCluster

    limit, generator = 0.6e9, da.random.default_rng(0)
    factors = np.random.default_rng(0).standard_normal((n, rank), "float32")
    loadings = generator.standard_normal((rank, p), chunks=(-1, 100_000), dtype="float32")
    noise = generator.standard_normal((n, p), chunks=(-1, 100_000), dtype="float32")
    view = loadings.map_blocks(factors.dot, chunks=noise.chunks, dtype="float32") + noise
    ds = xr.Dataset({"view": (("sample", "feature"), view)})
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", memory_limit=limit, **options) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.nthreads())
        seconds, fit = timed(lambda: ds.sifa.fit(ranks={"joint": rank}, progress=False))
        return {
            "Loadings (GB)": f"{fit.loadings['view'].nbytes / 1e9:.2f}",
            "Limit of a worker (GB)": f"{limit / 1e9:.2f}",
            "Peak of a worker (GB)": f"{max(client.run(peak_gigabytes).values()):.2f}",
            "Workers lost": len(before - set(client.nthreads())),
            "Noise variance (true 1)": f"{fit.noise_variance.item() * n / (n - rank - 1):.3f}",
            "Fit (s)": f"{seconds:.0f}",
        }


def workers() -> list[Row]:
    return [fit_on_small_workers()]
