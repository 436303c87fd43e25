"""How much of a wide fit the client does alone, on worker processes, beside the last release."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr

from benchmarks.report import Row
from benchmarks.speed.baseline import LAST, THIS, in_version, versions, warm_up
from benchmarks.speed.default_large import RANKS, unequal_noise
from benchmarks.speed.large import SHAPES, in_fresh_process, peak_gigabytes


def _covered(intervals: list[tuple[float, float]]) -> float:
    """The length of their union."""
    starts, stops = np.array(sorted(intervals)).T
    reached = np.maximum.accumulate(np.append(starts[0], stops))
    return float(np.maximum(stops - np.maximum(starts, reached[:-1]), 0).sum())


def _result_bytes(fit: Any) -> int:
    """Of the arrays that a user can ask it for."""
    by_view = fit.loadings, fit.false_sign_rate, fit.means, fit.scales, fit.feature_noise
    arrays = [fit.factors, fit.factors_std, *(x for views in by_view for x in views.values())]
    return sum(array.nbytes for array in arrays)


def _as_client(address: str, path: Path) -> dict[str, Any]:
    from distributed import Client, get_task_stream

    warm_up()
    with Client(address) as client:
        client.run(warm_up)
        ds = xr.open_dataset(path, chunks=SHAPES["wide"][2])
        before = psutil.Process().memory_info().rss / 1e9
        with get_task_stream() as stream:
            start = time.perf_counter()
            fit = ds.sifa.fit("x", progress=False)
            seconds = time.perf_counter() - start
            held = peak_gigabytes() - before
        spans = [(x["start"], x["stop"]) for task in stream.data for x in task["startstops"]]
    return {
        "exact": fit.ranks == RANKS,
        "reads": fit.n_passes,
        "seconds": seconds,
        "alone": seconds - _covered(spans),
        "held": held,
        "result": _result_bytes(fit) / 1e9,
    }


def on_workers(path: Path, n_workers: int) -> dict[str, Any]:
    """The client has a process of its own, apart from the scheduler's."""
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=n_workers, **options) as cluster:
        return in_fresh_process(_as_client, cluster.scheduler_address, path)


def client() -> Iterator[Row]:
    n, p, chunks = SHAPES["wide"]
    # The last release runs on one worker, since with two it can lose a tile.
    cases = {
        (p, 0.0): [(LAST, 1), (THIS, 1), (THIS, 2)],
        (p, 0.05): [(THIS, 2)],
        (p // 4, 0.0): [(THIS, 2)],
    }
    with versions() as folders:
        for (width, missing), runs in cases.items():
            with unequal_noise(n, width, chunks, missing) as path:
                for version, n_workers in runs:
                    run = in_version(folders[version], on_workers, path, n_workers)
                    yield {
                        "Features": f"2 x {width:,}",
                        "Gaps": f"{missing:.0%}",
                        "Version": version,
                        "Workers": n_workers,
                        "Exact blocks": "yes" if run["exact"] else "no",
                        "Reads": run["reads"],
                        "Fit (s)": f"{run['seconds']:.0f}",
                        "Client alone (s)": f"{run['alone']:.1f}",
                        "Share of the time": f"{run['alone'] / run['seconds']:.0%}",
                        "Client holds (GB)": f"{run['held']:.2f}",
                        "Over the result": f"{run['held'] / run['result']:.1f}",
                    }
