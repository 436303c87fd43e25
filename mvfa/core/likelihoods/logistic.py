"""What counts and binary entries share: l(x) = successes log p + failures log(1 - p)."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods.protocol import Expansion, column_sums

LARGEST_LOGIT = 40.0
"""Beyond this, products of probabilities would soon leave the range of float32."""


def _probabilities(logit: Array) -> tuple[Array, Array]:
    """p = 1 / (1 + exp(-x)) and 1 - p, each accurate when it is small. Overwrites ``logit``."""
    odds = np.exp(np.clip(logit, -LARGEST_LOGIT, LARGEST_LOGIT, out=logit), out=logit)
    complement = odds + 1
    np.reciprocal(complement, out=complement)
    odds *= complement
    return odds, complement


def _tilt(logit: Array, half: Array) -> tuple[Array, Array]:
    """a and 1 - a, near the best for the bound, which solves a = p(x + (1 - 2a) s / 2).

    In z = logit(a) that is z = x - tanh(z / 2) s / 2; tanh is taken as a clipped straight line.
    """
    z = half + 2
    np.divide(logit, z, out=z)
    np.clip(z, -1, 1, out=z)
    z *= half
    return _probabilities(np.subtract(logit, z, out=z))


def _dot(one: Array, other: Array) -> Array:
    return np.einsum("ij,ij->j", one, other).astype(float)


def expand_logistic(
    successes: Array, failures: Array, logit: Array, variance: Array | None
) -> Expansion:
    """The bound of Saul & Jordan (1998) for x ~ N(m, s), which holds for any a:

    E log(1 + exp(x)) <= a^2 s / 2 + log(1 + exp(m + (1 - 2a) s / 2)).

    With p at that shifted logit, q = 1 - p and N = successes + failures, the slope is
    successes - N p, and the weight N p q. The statistics are the failures' part of l, and
    failures times p.
    """
    failures = np.broadcast_to(failures, logit.shape)
    of_successes = of_failures = np.zeros(logit.shape[1])
    if variance is not None:
        variance *= 0.5
        a, b = _tilt(logit, variance)
        a *= a
        a *= variance
        b *= b
        b *= variance
        of_successes, of_failures = -_dot(successes, b), -_dot(failures, a)
        logit += b  # (1 - a)^2 - a^2 = 1 - 2a
        logit -= a
    # log p = x + log q, which saves a logarithm.
    of_successes = of_successes + _dot(successes, logit.clip(-np.inf, LARGEST_LOGIT, logit))
    p, q = _probabilities(logit)
    scratch = np.log(q, out=variance)
    of_successes, of_failures = (
        of_successes + _dot(successes, scratch),
        of_failures + _dot(failures, scratch),
    )
    lost = np.multiply(failures, p, out=scratch)
    statistics = np.column_stack([of_failures, column_sums(lost)])
    slope = successes * q
    p *= slope
    slope -= lost
    lost *= q
    p += lost
    return Expansion(of_successes + of_failures, slope, p, statistics)
