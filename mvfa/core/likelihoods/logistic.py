"""What counts and binary entries share: l(x) = successes log p + failures log(1 - p).

Nearly all the time of a fit is spent here. The arithmetic is compiled, since NumPy would take
thirty passes over a block for it. Exponentials and logarithms stay with NumPy, which has vector
instructions for them; so the work is cut into the stretches between those.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.compiled import compiled
from mvfa.core.likelihoods.likelihood import Expansion

LARGEST_LOGIT = 40.0
"""Beyond this, products of probabilities would soon leave the range of float32."""


@compiled
def _tilt(logit: Array, variance: Array, out: Array) -> None:
    """z = logit(a) for an a near the best, which solves a = p(x + (1 - 2a) s / 2).

    That is z = x - tanh(z / 2) s / 2; tanh is taken as a clipped straight line.
    """
    number = logit.dtype.type  # A plain constant would turn float32 into float64.
    one = number(1)
    two = number(2)
    limit = number(LARGEST_LOGIT)
    for i in range(logit.shape[0]):
        for j in range(logit.shape[1]):
            x = logit[i, j]
            half = variance[i, j] / two
            z = x - half * min(max(x / (half + two), -one), one)
            out[i, j] = min(max(z, -limit), limit)


@compiled
def _shift(
    successes: Array, failures: Array, logit: Array, variance: Array, odds: Array, sums: Array
) -> None:
    """Move the logit by (1 - 2a) s / 2, where a has the given ``odds``; sum all of l but log q."""
    number = logit.dtype.type
    one = number(1)
    two = number(2)
    limit = number(LARGEST_LOGIT)
    of_successes = sums[0]
    of_failures = sums[1]
    for i in range(logit.shape[0]):
        failed = failures[i % len(failures)]
        for j in range(logit.shape[1]):
            b = one / (one + odds[i, j])
            half = variance[i, j] / two
            a = odds[i, j] * b
            up = b * b * half  # (1 - a)^2 - a^2 = 1 - 2a
            down = a * a * half
            x = min(logit[i, j] + up - down, limit)
            of_successes[j] += successes[i, j] * (x - up)  # log p = x + log q
            of_failures[j] -= failed[j] * down
            logit[i, j] = max(x, -limit)


@compiled
def _differentiate(
    successes: Array, failures: Array, odds: Array, slope: Array, complement: Array, lost: Array
) -> None:
    """Fill in the slope and q, turn the odds into the weight, and sum failures times p."""
    one = odds.dtype.type(1)
    for i in range(odds.shape[0]):
        failed = failures[i % len(failures)]
        for j in range(odds.shape[1]):
            q = one / (one + odds[i, j])
            p = odds[i, j] * q
            up = successes[i, j] * q
            down = failed[j] * p
            slope[i, j] = up - down
            odds[i, j] = up * p + down * q
            complement[i, j] = q
            lost[j] += down


@compiled
def _add_log_complement(successes: Array, failures: Array, log_q: Array, sums: Array) -> None:
    of_successes = sums[0]
    of_failures = sums[1]
    for i in range(log_q.shape[0]):
        failed = failures[i % len(failures)]
        for j in range(log_q.shape[1]):
            of_successes[j] += successes[i, j] * log_q[i, j]
            of_failures[j] += failed[j] * log_q[i, j]


@compiled
def _weigh(successes: Array, failures: Array, odds: Array) -> None:
    one = odds.dtype.type(1)
    for i in range(odds.shape[0]):
        failed = failures[i % len(failures)]
        for j in range(odds.shape[1]):
            q = one / (one + odds[i, j])
            odds[i, j] = (successes[i, j] + failed[j]) * (odds[i, j] * q) * q


def _alike(successes: Array, failures: Array, logit: Array, variance: Array | None) -> list[Array]:
    """The loops are compiled once for each type, and are fast only along contiguous rows."""
    arrays = successes, failures, logit, np.zeros_like(logit) if variance is None else variance
    return [np.ascontiguousarray(np.atleast_2d(x), logit.dtype) for x in arrays]


def weigh_logistic(
    successes: Array, failures: Array, logit: Array, variance: Array | None
) -> Array:
    """N a (1 - a), which is the weight of `expand_logistic` where a is the best."""
    successes, failures, logit, variance = _alike(successes, failures, logit, variance)
    weight = np.empty_like(logit)
    _tilt(logit, variance, weight)
    _weigh(successes, failures, np.exp(weight, out=weight))
    return weight


def expand_logistic(
    successes: Array, failures: Array, logit: Array, variance: Array | None
) -> Expansion:
    """The bound of Saul & Jordan (1998) for x ~ N(m, s), which holds for any a:

    E log(1 + exp(x)) <= a^2 s / 2 + log(1 + exp(m + (1 - 2a) s / 2)).

    With p at that shifted logit, q = 1 - p and N = successes + failures, the slope is
    successes - N p, and the weight N p q. The statistics are the failures' part of l, and
    failures times p. ``failures`` may be one row for all.
    """
    dtype = logit.dtype
    exact = variance is None
    successes, failures, logit, variance = _alike(successes, failures, logit, variance)
    scratch = np.empty_like(logit)
    sums = np.zeros((3, logit.shape[1]), dtype)
    if exact:  # Any a will do.
        scratch.fill(0)
    else:
        _tilt(logit, variance, scratch)
        np.exp(scratch, out=scratch)
    _shift(successes, failures, logit, variance, scratch, sums)
    slope = variance
    weight = np.exp(logit, out=logit)
    _differentiate(successes, failures, weight, slope, scratch, sums[2])
    _add_log_complement(successes, failures, np.log(scratch, out=scratch), sums)
    sums = sums.astype(float)
    return Expansion(sums[0] + sums[1], slope, weight, sums[1:].T)
