"""Runs passes over the views on the active dask scheduler, and counts them."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mvfa._messages import listing
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.engines.passes.checkpoint import Checkpoint
from mvfa.engines.passes.dense import is_sparse
from mvfa.engines.passes.faults import KernelError, ReadError, SchedulerError, as_arithmetic
from mvfa.engines.passes.job import Job, Partials, add_up, run_here
from mvfa.engines.passes.resources import blas_thread_count, blas_threads, release_memory
from mvfa.engines.passes.tiling import TILE_BYTES, Source, Tiling

if TYPE_CHECKING:
    from mvfa.engines.passes.scheduler import Scheduler

_Round = list[tuple[int, Tiling]]
"""The tiles that share one dask graph, each set with the position of its job in the pass."""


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
        """What each job's ``finish`` makes of its outputs."""
        jobs = [job.with_edits() for job in jobs]
        checkpoint = self.checkpoint
        if checkpoint is None or not jobs:
            return _finished(jobs, self._compute(jobs))
        key = checkpoint.key(jobs)
        results = checkpoint.load(key, len(jobs))
        if results is None:
            results = _finished(jobs, self._checked(checkpoint, jobs))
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
        """Compute the jobs, and refuse views whose values are not those of the checkpoint."""
        partials = self._compute([replace(job, kernel=checkpoint.wrap(job)) for job in jobs])
        checkpoint.compare(partials)
        return partials

    def _compute(self, jobs: Sequence[Job]) -> list[Partials]:
        """Jobs on views in memory run in this process, and the others together on dask."""
        results = {i: self._in_memory(job) for i, job in enumerate(jobs) if not job.lazy}
        lazy = {i: job for i, job in enumerate(jobs) if job.lazy}
        if lazy:
            outputs = self._counted_pass(list(lazy.values()))
            results.update(zip(lazy, outputs, strict=True))
        return [results[i] for i in range(len(jobs))]

    def _in_memory(self, job: Job) -> Partials:
        """Sparse views are mostly elementwise work, so there the tiles take BLAS's threads."""
        n_threads = self._threads if is_sparse(job.sources[0].array) else 1
        with blas_threads(self._threads // n_threads):
            return run_here(job, n_threads)

    def _counted_pass(self, jobs: list[Job]) -> list[Partials]:
        """Run jobs on dask, count their reads, and give any failure its true cause."""
        self.progress.note("pass", f"pass {self.n_passes + 1}")
        sources = [source for job in jobs for source in job.sources if source.lazy]
        _tidy(sources)
        try:
            outputs, reads = self._on_dask(jobs)
        except KernelError as failure:
            raise failure.error from failure.error.__cause__
        except (SchedulerError, MemoryError):
            raise
        except Exception as error:
            names = [source.name for source in self._unreadable(sources)]
            raise ReadError(
                f"Reading view {listing(names)} failed with {type(error).__name__}: {error}"
            ) from error
        self._reads += reads
        _tidy(sources)
        return outputs

    def _on_dask(self, jobs: list[Job]) -> tuple[list[Partials], Counter[str]]:
        """The outputs of each job, and the most times that a chunk of each view was read."""
        # dask is slow to import, and a job in memory does without it.
        from mvfa.engines.passes.scheduler import Scheduler

        scheduler = Scheduler()
        totals: list[Partials] = [{} for _ in jobs]
        with scheduler.naming_its_faults():
            rounds, reads = _plan_rounds(jobs, scheduler)
            for n_done, tiles in enumerate(rounds):
                show = partial(self._show, n_done, len(rounds))
                for i, blocks in self._run_round(jobs, tiles, scheduler, show):
                    totals[i] = as_arithmetic(add_up, [totals[i], *blocks])
        self.progress.note("pass", f"pass {self.n_passes + 1}")
        return totals, reads

    def _run_round(
        self, jobs: list[Job], tiles: _Round, scheduler: "Scheduler", show: Callable[[float], None]
    ) -> Iterator[tuple[int, list[Partials]]]:
        """Compute one graph. It gives lists of partials, each with the position of its job."""
        from mvfa.engines.passes.blockwise import outputs

        owners = []
        arrays = []
        n_tiles = 0
        for i, tiling in tiles:
            n_tiles += len(tiling.rows) * len(tiling.columns)
            for array in outputs(jobs[i], tiling):
                owners.append(i)
                arrays.append(array)
        # Worker processes of dask.distributed hold BLAS to one thread by themselves.
        n_at_once = min(n_tiles, scheduler.n_workers)
        with blas_threads(max(self._threads // n_at_once, 1)):
            blocks = scheduler.blocks(arrays, show)
        return zip(owners, blocks, strict=True)

    def _show(self, rounds_done: int, n_rounds: int, share_of_round: float) -> None:
        share = (rounds_done + share_of_round) / n_rounds
        self.progress.note("pass", f"pass {self.n_passes + 1} ({share:.0%})")

    def _unreadable(self, sources: list[Source]) -> list[Source]:
        """The first view that fails by itself, or all of them if the fault does not recur."""
        if len(sources) == 1:
            return sources
        for source in sources:
            try:
                self._on_dask([_reading(source)])
            except Exception:
                return [source]
        return sources


def _plan_rounds(jobs: list[Job], scheduler: "Scheduler") -> tuple[list[_Round], Counter[str]]:
    """The graphs of a pass, and the most times that they read a chunk of each view.

    Jobs that read each chunk once share a graph. Each wave of the others fills the workers by
    itself.
    """
    from mvfa.engines.passes.blockwise import waves

    tilings = [job.tiling() for job in jobs]
    wave_size = scheduler.wave_size if any(tiling.rereads > 1 for tiling in tilings) else 1
    read_once = [(i, tiling) for i, tiling in enumerate(tilings) if tiling.rereads == 1]
    rounds = [read_once] if read_once else []
    reads: Counter[str] = Counter()
    for i, tiling in enumerate(tilings):
        job_waves = waves(tiling, wave_size)
        if tiling.rereads > 1:
            rounds += [[(i, wave)] for wave in job_waves]
        # The tiles of one chunk are neighbours, so they lie in this many waves at most.
        times = min(len(job_waves), 1 + math.ceil((tiling.rereads - 1) / wave_size))
        reads.update({source.name: times for source in jobs[i].sources if source.lazy})
    return rounds, reads


def _finished(jobs: Sequence[Job], partials: Sequence[Partials]) -> list[dict[str, Array]]:
    return [job.finish(outputs) for job, outputs in zip(jobs, partials, strict=True)]


def _tidy(sources: list[Source]) -> None:
    """Give freed memory back around a pass, if the views are large enough for that to matter."""
    if any(source.array.nbytes > TILE_BYTES for source in sources):
        release_memory()


def _nothing(anything: object) -> dict[Any, Any]:
    return {}


def _reading(source: Source) -> Job:
    """A job that reads a view, and computes nothing."""
    return Job((source,), _nothing, _nothing)
