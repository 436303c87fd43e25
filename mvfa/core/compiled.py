"""Loops that numba turns into machine code."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

# "contract" allows fused multiply-adds, and no other liberty with rounding or NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def compiled(loop: Callable[..., None]) -> Callable[..., None]:
    """At the first call, so that a fit which needs no such loop never imports numba.

    The code is kept on disk if that works, and else each process compiles for itself.
    """
    on_disk = True

    @cache
    def machine_code(cached: bool) -> Any:
        import numba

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
