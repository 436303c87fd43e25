"""Memory and BLAS threads."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_ALWAYS_GRANTED = 2**26
"""Requests below 64 MB are not worth the files that must be read to check them."""


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than there is."""


@dataclass(frozen=True)
class _CgroupFiles:
    """Where one version of control groups keeps its figures on memory."""

    folder: str
    """Below `_CGROUPS`."""
    limit: str
    usage: str
    stat_prefix: str
    """Of the entries in ``memory.stat`` that count a group together with its descendants."""


_VERSION_1 = _CgroupFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = _CgroupFiles("", "memory.max", "memory.current", "")


def available_memory() -> int:
    """The bytes that this process may still take: the least that any limit leaves."""
    free = int(psutil.virtual_memory().available)
    return max(min([free, *_left_by_ulimit(), *_left_by_cgroups()]), 0)


def _left_by_ulimit() -> Iterator[int]:
    """``ulimit -v`` caps the address space, and ``ulimit -d`` its writable part."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            soft_limit, _ = process.rlimit(kind)
            if soft_limit != psutil.RLIM_INFINITY:
                yield soft_limit - taken


def _left_by_cgroups() -> Iterator[int]:
    """The limit of this process's control group binds it, and so does that of every ancestor.

    Slurm sets the limit on the job, some levels above the task. A container sees its own at the
    top. A line of the membership file is ``number:controllers:path``, and version 2 names none.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            files = _VERSION_2
        elif "memory" in controllers.split(","):
            files = _VERSION_1
        else:
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = _CGROUPS / files.folder / level
            with suppress(OSError, ValueError):  # No such level here, or the limit is "max".
                limit = int((folder / files.limit).read_text())
                yield limit - _in_use(folder, files)


def _in_use(folder: Path, files: _CgroupFiles) -> int:
    """A group's usage less its cached files, which the kernel drops before it kills anything."""
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
        stat = dict(line.split() for line in lines)
        active = int(stat[f"{files.stat_prefix}active_file"])
        inactive = int(stat[f"{files.stat_prefix}inactive_file"])
        usage = int((folder / files.usage).read_text())
    except (OSError, ValueError, KeyError):
        return 0
    return max(usage - active - inactive, 0)


def check_memory(needed: float, request: str, remedy: str) -> None:
    """Refuse a ``request``, the subject of the message, if it needs more bytes than are free."""
    if needed <= _ALWAYS_GRANTED:
        return
    available = available_memory()
    if needed > available:
        raise TooLargeError(
            f"{request} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. {remedy}"
        )


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_thread_count() -> int:
    return max((library["num_threads"] for library in _controller().info()), default=1)


class _BlasLimits:
    """BLAS has one setting for the whole process, and fits in threads end in any order.

    So the newest request that is still open holds, and the last to close restores the setting
    that the first one found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[object, int] = {}
        self._first: Any = None

    @contextmanager
    def __call__(self, limit: int | None) -> Iterator[None]:
        """Set the number of BLAS threads for a while; None leaves it alone."""
        if limit is None:
            yield
            return
        token = object()
        with self._lock:
            limiter = _controller().limit(limits=limit)
            if not self._open:
                self._first = limiter
            self._open[token] = limit
        try:
            yield
        finally:
            with self._lock:
                del self._open[token]
                if self._open:
                    newest = next(reversed(self._open.values()))
                    _controller().limit(limits=newest)
                else:
                    self._first.restore_original_limits()


blas_threads = _BlasLimits()


def release_memory() -> None:
    """Have glibc give freed memory back. It keeps what threads and mid-sized arrays have used."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
