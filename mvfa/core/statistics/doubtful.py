"""Tests for samples that are noisy or extreme.

Each gives the logarithm of a p-value for every sample of a view, and 0 where it has no doubt.
"""

import numpy as np
from scipy import special, stats

from mvfa._typing import Array
from mvfa.core.bayes import tuning

NORMAL_MAD = 0.6745
"""The median absolute deviation of a standard normal."""
LEAST_SAMPLES = 8
"""Fewer cannot show what is usual."""


def noisy(noise: Array, n_features: float) -> Array:
    """From multipliers whose median is 1. Their logarithms spread as the bulk of them does, and at
    least as a chi-squared's on so many features would."""
    logs = np.log(noise)
    spread = max(np.median(np.abs(logs)) / NORMAL_MAD, np.sqrt(2 / n_features), 1e-9)
    return np.where(noise > tuning.NOISY, special.log_ndtr(-logs / spread), 0.0)


def extreme(scores: Array) -> Array:
    """Grubbs's test on each column of ``(sample, factor)`` scores.

    A sample that has two others at least half as far out belongs to a subgroup, and passes.
    """
    n, n_factors = scores.shape
    if n < LEAST_SAMPLES or not n_factors:
        return np.zeros(n)
    z = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
    ordered = np.sort(z, axis=0)
    third = np.where(z > 0, ordered[-3], -ordered[2])
    size = np.where(np.abs(z) > 2 * third, np.abs(z), 0.0).max(axis=1)
    student = size * np.sqrt((n - 2) / np.maximum(n - 1 - size**2, 1e-9))
    return np.minimum(stats.t.logsf(student, n - 2) + np.log(2 * n_factors), 0)
