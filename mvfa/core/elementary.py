"""exp and log for compiled loops, in float32 or float64, good to a few units in the last place.

A call of the C library keeps a loop from using vector instructions, and makes it several times
slower. These are plain arithmetic: a power of two, which is read from or written to the bits of
the number, and a short series for the rest. They do not look for NaN, or for infinity.
"""

import math
from typing import Any

import numpy as np

from mvfa.core.compiled import helper

_LOG_2 = math.log(2)
_LOG_2_HEAD = 355 / 512
"""It has so few bits that its product with a whole number is exact (Cody & Waite 1980)."""
_LOG_2_TAIL = -2.1219444005469058e-4
_EXP_SERIES_64 = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_EXP_SERIES_32 = _EXP_SERIES_64[-8:]
_LOG_SERIES_64 = tuple(2 / n for n in range(19, 0, -2))
_LOG_SERIES_32 = _LOG_SERIES_64[-5:]
_ROOT_HALF_BITS_32 = int(np.float32(0.5**0.5).view(np.int32))
_ROOT_HALF_BITS_64 = int(np.float64(0.5**0.5).view(np.int64))


@helper
def exp(x: Any) -> Any:
    """For |x| < 87. With x = k log 2 + r, it is 2^k times Taylor's series of exp(r)."""
    number = type(x)
    k = np.floor(x * number(1 / _LOG_2) + number(0.5))
    r = x - k * number(_LOG_2_HEAD) - k * number(_LOG_2_TAIL)
    if isinstance(x, np.float32):
        power = np.int32((np.int32(k) + 127) << 23).view(np.float32)
        return power * _polynomial(_EXP_SERIES_32, r)
    return np.int64((np.int64(k) + 1023) << 52).view(np.float64) * _polynomial(_EXP_SERIES_64, r)


@helper
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """By Horner's rule, so the highest power comes first."""
    number = type(x)
    total = number(coefficients[0])
    for n in range(1, len(coefficients)):
        total = total * x + number(coefficients[n])
    return total


@helper
def log(x: Any) -> Any:
    """For x > 0 that is not subnormal. With x = 2^k m and m near 1, it is k log 2 + log m."""
    if isinstance(x, np.float32):
        bits = np.float32(x).view(np.int32)
        k = np.int32(np.int32(bits - _ROOT_HALF_BITS_32) >> 23)
        m = np.int32(bits - (k << 23)).view(np.float32)
        return np.float32(k) * np.float32(_LOG_2) + _log_near_one(_LOG_SERIES_32, m)
    long_bits = np.float64(x).view(np.int64)
    long_k = (long_bits - _ROOT_HALF_BITS_64) >> 52
    long_m = np.int64(long_bits - (long_k << 52)).view(np.float64)
    return long_k * _LOG_2 + _log_near_one(_LOG_SERIES_64, long_m)


@helper
def _log_near_one(series: tuple[float, ...], m: Any) -> Any:
    """log m = 2 (s + s^3 / 3 + s^5 / 5 + ...), for s = (m - 1) / (m + 1)."""
    one = type(m)(1)
    s = (m - one) / (m + one)
    return s * _polynomial(series, s * s)


@helper
def log1p(x: Any) -> Any:
    """For x >= 0. The second term puts back what the rounding of 1 + x has lost."""
    one = type(x)(1)
    rounded = one + x
    return log(rounded) + (x - (rounded - one)) / rounded
