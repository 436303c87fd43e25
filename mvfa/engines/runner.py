"""Runs passes over the views on the active dask scheduler, and counts them."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from mvfa._messages import listing
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.engines.checkpoint import Checkpoint
from mvfa.engines.graph import Job, Partials, delayed_waves, merge, run_here
from mvfa.engines.resources import blas_thread_count, blas_threads
from mvfa.engines.survey import InfiniteValueError
from mvfa.engines.tiling import Source


class ReadError(OSError):
    """A chunk of a view could not be computed."""


class Runner:
    """Computes the jobs of one pass together, unless a checkpoint already holds them."""

    def __init__(self, progress: Progress | None = None, checkpoint: Checkpoint | None = None):
        self.progress = progress or Progress(False, "")
        self.checkpoint = checkpoint
        self._reads: Counter[str] = Counter()
        self._threads = blas_thread_count()

    @property
    def n_passes(self) -> int:
        """The most times that any chunk has been read."""
        return max(self._reads.values(), default=0)

    def run(self, jobs: Sequence[Job]) -> list[dict[str, Array]]:
        checkpoint = self.checkpoint
        if checkpoint is None or not jobs:
            return [job.finish(out) for job, out in zip(jobs, self._compute(jobs), strict=True)]
        key = checkpoint.key(jobs)
        results = checkpoint.load(key, len(jobs))
        if results is None:
            partials = self._checked(checkpoint, jobs)
            results = [job.finish(out) for job, out in zip(jobs, partials, strict=True)]
            checkpoint.save(key, results)
        return results

    def verify(self, sources: Sequence[Source]) -> None:
        """Read the views that came wholly from the checkpoint, to prove them unchanged."""
        if self.checkpoint is not None:
            unseen = [source for source in sources if source.name not in self.checkpoint.verified]
            self._checked(self.checkpoint, [_reading(source) for source in unseen])

    def _checked(self, checkpoint: Checkpoint, jobs: Sequence[Job]) -> list[Partials]:
        partials = self._compute([replace(job, kernel=checkpoint.wrap(job)) for job in jobs])
        checkpoint.compare(partials)
        return partials

    def _compute(self, jobs: Sequence[Job]) -> list[Partials]:
        with blas_threads(self._threads):
            results = {i: run_here(job) for i, job in enumerate(jobs) if not job.lazy}
        lazy = {i: job for i, job in enumerate(jobs) if job.lazy}
        if lazy:
            self.progress.note("pass", f"pass {self.n_passes + 1}")
            sources = [source for job in lazy.values() for source in job.sources if source.lazy]
            try:
                results |= dict(zip(lazy, self._on_dask(list(lazy.values())), strict=True))
            except (InfiniteValueError, MemoryError):
                raise
            except Exception as error:
                names = [source.name for source in self._unreadable(sources)]
                raise ReadError(
                    f"Reading view {listing(names)} failed with {type(error).__name__}: {error}"
                ) from error
            for job in lazy.values():
                rereads = job.tiling().rereads
                self._reads.update({source.name: rereads for source in job.sources if source.lazy})
        return [results[i] for i in range(len(jobs))]

    def _on_dask(self, jobs: list[Job]) -> list[Partials]:
        plans = [delayed_waves(job) for job in jobs]
        together = [waves[0] for waves, _ in plans]
        first = self._dask_compute(together, sum(size for _, size in plans))
        return [
            reduce(merge, (self._dask_compute([wave], size)[0] for wave in waves[1:]), head)
            for head, (waves, size) in zip(first, plans, strict=True)
        ]

    def _dask_compute(self, values: list[Any], n_tiles: int) -> tuple[Partials, ...]:
        import dask
        from dask.callbacks import Callback

        def show(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            share = len(state["finished"]) / len(state["dependencies"])
            self.progress.note("pass", f"pass {self.n_passes + 1} ({share:.0%})")

        # Worker processes of dask.distributed hold BLAS to one thread by themselves.
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        workers = 1 if serial else min(n_tiles, dask.config.get("num_workers", None) or n_tiles)
        with blas_threads(max(self._threads // workers, 1)), warnings.catch_warnings():
            # Operands travel in the graph, once: unlike scattered data they outlive a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            with Callback(posttask=show):
                outputs = dask.compute(*values)
        self.progress.note("pass", f"pass {self.n_passes + 1}")
        return outputs

    def _unreadable(self, sources: list[Source]) -> list[Source]:
        """The first view that fails by itself, or all of them if the fault does not recur."""
        for source in sources if len(sources) > 1 else []:
            try:
                self._on_dask([_reading(source)])
            except Exception:
                return [source]
        return sources


def _nothing(anything: object) -> dict[Any, Any]:
    return {}


def _reading(source: Source) -> Job:
    return Job((source,), _nothing, _nothing)
