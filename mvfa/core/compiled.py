"""Loops that numba turns into machine code."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any


def compiled(loop: Callable[..., None]) -> Callable[..., None]:
    """At the first call, so that a fit which needs no such loop never imports numba."""

    @cache
    def machine_code() -> Callable[..., None]:
        import numba

        # "contract" allows fused multiply-adds, and no other liberty with rounding or NaN.
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        try:
            return numba.njit(loop, cache=True, **options)
        except RuntimeError:  # No folder is writable, so each process compiles for itself.
            return numba.njit(loop, **options)

    return wraps(loop)(lambda *arrays: machine_code()(*arrays))
