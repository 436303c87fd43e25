"""What counts and binary entries share: l(x) = successes log p + failures log(1 - p).

Much of the time of a fit is spent here. The arithmetic is compiled, since NumPy would take thirty
passes over a block for it. In all the loops x = predictor - origin, where the ``origin`` has one
number for each column, and ``failures`` may be one row for all.
"""

from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.compiled import compiled, helper
from mvfa.core.elementary import exp, log1p
from mvfa.core.likelihoods.likelihood import Expansion

LARGEST_LOGIT = 40.0
"""Beyond this, products of probabilities would soon leave the range of float32."""


@helper
def _odds(logit: Any) -> Any:
    limit = type(logit)(LARGEST_LOGIT)  # A plain constant would turn float32 into float64.
    return exp(min(max(logit, -limit), limit))


@helper
def _tilted_odds(x: Any, half_variance: Any) -> Any:
    """Those of an a near the best, which solves a = p(x + (1 - 2a) s / 2).

    For z = logit(a), that is z = x - tanh(z / 2) s / 2; tanh is taken as a clipped straight line.
    """
    one = type(x)(1)
    return _odds(x - half_variance * min(max(x / (half_variance + one + one), -one), one))


@compiled
def _shift(
    successes: Array, failures: Array, origin: Array, predictor: Array, variance: Array, sums: Array
) -> None:
    """Move the predictor by (1 - 2a) s / 2, and sum what the variance s costs beside that."""
    number = predictor.dtype.type
    of_successes = sums[0]
    of_failures = sums[1]
    for i in range(predictor.shape[0]):
        failed = failures[i % len(failures)]
        for j in range(predictor.shape[1]):
            half = variance[i, j] * number(0.5)
            odds = _tilted_odds(predictor[i, j] - origin[j], half)
            b = number(1) / (number(1) + odds)
            a = odds * b
            up = b * b * half  # (1 - a)^2 - a^2 = 1 - 2a
            down = a * a * half
            of_successes[j] -= successes[i, j] * up
            of_failures[j] -= failed[j] * down
            predictor[i, j] += up - down


@compiled
def _expand(
    successes: Array, failures: Array, origin: Array, predictor: Array, slope: Array, sums: Array
) -> None:
    """Fill in the slope, and turn the predictor into the weight.

    The ``sums`` gain successes log p, failures log q, and failures times p.
    """
    number = predictor.dtype.type
    of_successes = sums[0]
    of_failures = sums[1]
    lost = sums[2]
    for i in range(predictor.shape[0]):
        failed = failures[i % len(failures)]
        for j in range(predictor.shape[1]):
            x = min(predictor[i, j] - origin[j], number(LARGEST_LOGIT))
            odds = _odds(x)
            q = number(1) / (number(1) + odds)
            p = odds * q
            log_q = -log1p(odds)
            up = successes[i, j] * q
            down = failed[j] * p
            of_successes[j] += successes[i, j] * (x + log_q)
            of_failures[j] += failed[j] * log_q
            lost[j] += down
            slope[i, j] = up - down
            predictor[i, j] = up * p + down * q


def expand_logistic(
    successes: Array, failures: Array, origin: Array, predictor: Array, variance: Array | None
) -> Expansion:
    """The bound of Saul & Jordan (1998) for x ~ N(m, s), which holds for any a:

    E log(1 + exp(x)) <= a^2 s / 2 + log(1 + exp(m + (1 - 2a) s / 2)).

    With p at that shifted logit, q = 1 - p and N = successes + failures, the slope is
    successes - N p, and the weight N p q. The statistics are the failures' part of l, and
    failures times p.
    """
    # The loops are compiled once for each type, and are fast only along contiguous rows.
    arrays = successes, np.atleast_2d(failures), origin, predictor
    *data, weight = (np.ascontiguousarray(array, predictor.dtype) for array in arrays)
    sums = np.zeros((3, weight.shape[1]), weight.dtype)
    if variance is None:
        slope = np.empty_like(weight)
    else:
        slope = np.ascontiguousarray(variance, weight.dtype)
        _shift(*data, weight, slope, sums)
    _expand(*data, weight, slope, sums)
    sums = sums.astype(float)
    return Expansion(sums[0] + sums[1], slope, weight, sums[1:].T)
