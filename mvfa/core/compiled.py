"""Loops that numba turns into machine code."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, TypeVar

# "contract" allows fused multiply-adds, and no other liberty with rounding or NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_unregistered: list[Callable[..., Any]] = []
_lock = threading.Lock()

Helper = TypeVar("Helper", bound=Callable[..., Any])


def helper(function: Helper) -> Helper:
    """Lets compiled loops call a function.

    numba keeps a loop's code until the loop's own file changes. After editing a helper in another
    file, delete the ``__pycache__`` folders.
    """
    _unregistered.append(function)
    return function


def compiled(loop: Callable[..., None]) -> Callable[..., None]:
    """At the first call, so that maximum likelihood, which has no such loop, never imports numba.

    The code is kept on disk if that works, and else each process compiles for itself.
    """
    on_disk = True

    @cache
    def machine_code(cached: bool) -> Any:
        import numba.extending

        with _lock:
            while _unregistered:
                numba.extending.register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
        return numba.njit(loop, cache=cached, **_OPTIONS)

    @wraps(loop)
    def run(*arrays: Any) -> None:
        nonlocal on_disk
        if on_disk:
            try:
                return machine_code(True)(*arrays)
            # No folder is writable, the disk is full, or a damaged file fails in any way to load.
            # All that happens before the loop starts, and a fault of the loop's own comes again.
            except Exception as error:
                on_disk = False
                if not isinstance(error, OSError):
                    with suppress(Exception):  # This empties the index, for the next process.
                        machine_code(True).recompile()
        return machine_code(False)(*arrays)

    return run
