"""Computes the blocks of dask arrays on the active scheduler, be it local or a cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from mvfa.engines.passes.faults import SchedulerError
from mvfa.engines.passes.resources import available_memory
from mvfa.engines.passes.tiling import STRIPE_BYTES

_FETCH = 8
"""Outputs fetched from a cluster at once. A worker must bring them all back from its disk."""
_LEAST_WAVE = 2
"""Two tiles in a wave halve the reads, even where only one is computed at a time."""


class Scheduler:
    """The scheduler that ``dask.compute`` would use now."""

    def __init__(self) -> None:
        self._get: Any = get_scheduler(cls=da.Array)
        # On a cluster, that function is a method of the client.
        owner = getattr(self._get, "__self__", None)
        self._client: Any = owner if hasattr(owner, "nthreads") else None

    @contextmanager
    def naming_its_faults(self) -> Iterator[None]:
        """Raise a failure of the scheduler itself, and not of a task, as a `SchedulerError`."""
        try:
            yield
        except Exception as error:
            if not self._is_to_blame(error):
                raise
            raise SchedulerError(
                "The dask scheduler could not finish a pass. It may have been restarted or closed, "
                "or its workers killed for their memory. Run the call again; with checkpoint=, a "
                f"fit skips the passes that it has finished. {type(error).__name__}: {error}"
            ) from error

    def _is_to_blame(self, error: Exception) -> bool:
        if self._client is None:
            return isinstance(error, BrokenExecutor)
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        lost = isinstance(error, CancelledError | KilledWorker | CommClosedError)
        return lost or self._client.status != "running"

    @property
    def n_workers(self) -> int:
        """How many tasks run at once."""
        if self._client is not None:
            return max(sum(self._client.nthreads().values()), 1)
        if self._get is dask.get:
            return 1
        return dask.config.get("num_workers", None) or CPU_COUNT

    @property
    def wave_size(self) -> int:
        """Tiles that cut across chunks, to compute together: one a worker, if memory allows.

        Each takes up to `STRIPE_BYTES` while it is put together, and they may fill half of what
        is free here. A cluster's workers look after their own memory.
        """
        if self._client is not None:
            return max(self.n_workers, _LEAST_WAVE)
        affordable = available_memory() // (2 * STRIPE_BYTES)
        return max(min(self.n_workers, affordable), _LEAST_WAVE)

    def blocks(self, arrays: Sequence[da.Array], show: Callable[[float], None]) -> list[list[Any]]:
        """The blocks of each array, not joined. ``show`` is told the share that is done."""
        keys_by_array = [list(flatten(array.__dask_keys__())) for array in arrays]
        wanted = [key for keys in keys_by_array for key in keys]
        graph = da.optimize(HighLevelGraph.merge(*(array.dask for array in arrays)), wanted)
        compute = self._locally if self._client is None else self._on_cluster
        found = compute(graph, wanted, show)
        return [[found[key] for key in keys] for keys in keys_by_array]

    def _locally(
        self, graph: Any, keys: list[Any], show: Callable[[float], None]
    ) -> dict[Any, Any]:
        def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            done = len(state["finished"])
            left = len(state["ready"]) + len(state["waiting"]) + len(state["running"])
            show(done / (done + left))

        # Passed by hand: callbacks entered as a context are shared by all threads. dask takes each
        # as the functions (start, start_state, pretask, posttask, finish).
        callbacks = [*Callback.active, (None, None, None, after_task, None)]
        outputs = self._get(graph, keys, callbacks=callbacks)
        return dict(zip(keys, outputs, strict=True))

    def _on_cluster(
        self, graph: Any, keys: list[Any], show: Callable[[float], None]
    ) -> dict[Any, Any]:
        """Fetch each output as soon as it is ready, so that its worker can let go of it."""
        from distributed import as_completed

        with warnings.catch_warnings():
            # Operands travel in the graph, once: unlike scattered data they outlive a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.get(graph, keys, sync=False)
        found: dict[Any, Any] = {}
        try:
            for ready in as_completed(futures, loop=self._client.loop).batches():
                for first in range(0, len(ready), _FETCH):
                    some = ready[first : first + _FETCH]
                    for future, output in zip(some, self._client.gather(some), strict=True):
                        found[future.key] = output
                        future.release()
                    show(len(found) / len(keys))
        finally:
            for future in futures:
                future.release()
        return found
