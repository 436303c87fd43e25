"""Memory and BLAS threads."""

from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than there is."""


def available_memory() -> int:
    """Free bytes on this machine, or the container's limit if that is less."""
    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            available = min(available, int(Path(path).read_text()))
    return available


def check_memory(needed: float, request: str, remedy: str) -> None:
    if needed > 2**26 and needed > (available := available_memory()):
        raise TooLargeError(
            f"{request} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. {remedy}"
        )


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_thread_count() -> int:
    return max((library["num_threads"] for library in _controller().info()), default=1)


def blas_threads(limit: int | None) -> AbstractContextManager[Any]:
    """Set the number of BLAS threads for a while; None leaves it alone."""
    return _controller().limit(limits=limit)
