"""Runs passes over the views on the active dask scheduler, and counts them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mvfa._messages import listing
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.engines.passes.checkpoint import Checkpoint
from mvfa.engines.passes.faults import KernelError, ReadError, SchedulerError
from mvfa.engines.passes.job import Job, Partials, add_up, run_here
from mvfa.engines.passes.resources import blas_thread_count, blas_threads, release_memory
from mvfa.engines.passes.tiling import TILE_BYTES, Source

if TYPE_CHECKING:
    from mvfa.engines.passes.scheduler import Scheduler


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
        else:
            checkpoint.replayed |= {source.name for job in jobs for source in job.sources}
        return results

    def verify(self, sources: Sequence[Source]) -> None:
        """Read the views that came wholly from the checkpoint, to prove them unchanged."""
        if self.checkpoint is not None:
            unseen = [source for source in sources if source.name not in self.checkpoint.verified]
            self._checked(self.checkpoint, [_reading(source) for source in unseen])

    @contextmanager
    def doubting_errors(self, sources: Sequence[Source]) -> Iterator[None]:
        """Let a refusal stand only if the stored passes that led to it are of these very data."""
        try:
            yield
        except (ValueError, ArithmeticError):
            if self.checkpoint is not None:
                self.verify([s for s in sources if s.name in self.checkpoint.replayed])
            raise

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
            self._tidy(sources)
            try:
                outputs, reads = self._on_dask(list(lazy.values()))
            except KernelError as failure:
                raise failure.error from failure.error.__cause__
            except (SchedulerError, MemoryError):
                raise
            except Exception as error:
                names = [source.name for source in self._unreadable(sources)]
                raise ReadError(
                    f"Reading view {listing(names)} failed with {type(error).__name__}: {error}"
                ) from error
            results |= dict(zip(lazy, outputs, strict=True))
            self._reads += reads
            self._tidy(sources)
        return [results[i] for i in range(len(jobs))]

    def _tidy(self, sources: list[Source]) -> None:
        if any(source.array.nbytes > TILE_BYTES for source in sources):
            release_memory()

    def _on_dask(self, jobs: list[Job]) -> tuple[list[Partials], Counter[str]]:
        """The outputs of each job, and the most times that a chunk of each view was read."""
        from mvfa.engines.passes.scheduler import Scheduler

        scheduler = Scheduler()
        with scheduler.naming_its_faults():
            return self._in_rounds(jobs, scheduler)

    def _in_rounds(
        self, jobs: list[Job], scheduler: "Scheduler"
    ) -> tuple[list[Partials], Counter[str]]:
        from mvfa.engines.passes.blockwise import outputs, waves

        tilings = [job.tiling() for job in jobs]
        size = scheduler.wave_size if any(tiling.rereads > 1 for tiling in tilings) else 1
        # Jobs that read once share a graph. Each wave of the others fills the workers by itself.
        once = [(i, tiling) for i, tiling in enumerate(tilings) if tiling.rereads == 1]
        rounds, reads = [once] if once else [], Counter[str]()
        for i, tiling in enumerate(tilings):
            own = waves(tiling, size)
            if tiling.rereads > 1:
                rounds += [[(i, wave)] for wave in own]
            # The tiles of one chunk are neighbours, so they lie in this many waves at most.
            times = min(len(own), 1 + math.ceil((tiling.rereads - 1) / size))
            reads.update({source.name: times for source in jobs[i].sources if source.lazy})

        totals: list[Partials] = [{} for _ in jobs]
        for done, together in enumerate(rounds):
            arrays = [(i, array) for i, tiling in together for array in outputs(jobs[i], tiling)]
            n_tiles = sum(len(tiling.rows) * len(tiling.columns) for _, tiling in together)
            show = partial(self._show, done, len(rounds))
            # Worker processes of dask.distributed hold BLAS to one thread by themselves.
            with blas_threads(max(self._threads // min(n_tiles, scheduler.n_workers), 1)):
                found = scheduler.blocks([array for _, array in arrays], show)
            for (i, _), blocks in zip(arrays, found, strict=True):
                totals[i] = add_up([totals[i], *blocks])
        self.progress.note("pass", f"pass {self.n_passes + 1}")
        return totals, reads

    def _show(self, rounds_done: int, n_rounds: int, share: float) -> None:
        share = (rounds_done + share) / n_rounds
        self.progress.note("pass", f"pass {self.n_passes + 1} ({share:.0%})")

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
