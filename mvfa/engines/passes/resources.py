"""Memory and BLAS threads."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _left_by_cgroups() -> Iterator[int]:
    """The limit of this process's control group binds it, and so does that of every ancestor.

    Slurm sets the limit on the job, some levels above the task. A container sees its own at the
    top. A line of the membership file is ``number:controllers:path``, and version 2 names none.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers:
            root, files, prefix = _CGROUPS, ("memory.max", "memory.current"), ""
        elif "memory" in controllers.split(","):
            root, prefix = _CGROUPS / "memory", "total_"
            files = "memory.limit_in_bytes", "memory.usage_in_bytes"
        else:
            continue
        own = Path(path.lstrip("/"))
        for folder in (root / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError):  # No such level here, or the limit is "max".
                yield int((folder / files[0]).read_text()) - _in_use(folder / files[1], prefix)


def _in_use(usage: Path, prefix: str) -> int:
    """A group's usage less its cached files, which the kernel drops before it kills anything."""
    try:
        words = usage.with_name("memory.stat").read_text().split()
        stat = dict(zip(words[::2], words[1::2], strict=True))
        cached = sum(int(stat[f"{prefix}{state}_file"]) for state in ("active", "inactive"))
        return max(int(usage.read_text()) - cached, 0)
    except (OSError, ValueError, KeyError):
        return 0


def check_memory(needed: float, request: str, remedy: str) -> None:
    if needed > _ALWAYS_GRANTED and needed > (available := available_memory()):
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
                    _controller().limit(limits=next(reversed(self._open.values())))
                else:
                    self._first.restore_original_limits()


blas_threads = _BlasLimits()


def release_memory() -> None:
    """Have glibc give freed memory back. It keeps what threads and mid-sized arrays have used."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
