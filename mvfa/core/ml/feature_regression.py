"""With scattered gaps, each feature has a regression of its own on a = (factors, 1).

Its normal equations are G_j w_j = c_j, where G_j sums E[aa'], and c_j sums y E[a], over the
samples that observe it. A feature seen only a few times fits them exactly, with wild loadings.
Such a feature alone gets a prior, and is not fitted by maximum likelihood.
"""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import TINY

SAMPLES_PER_COEFFICIENT = 3
"""With fewer, least squares predicts with an excess error of half the noise variance or more."""
_RIDGE = 1e-13
"""Just above rounding error. It only settles directions that a feature never sees."""
_LEAST_SIGNAL = 1e-6
"""Of a view's variance. Where the factors explain nothing, this keeps the prior finite."""


def solve_features(by_feature: Array, cross: Array, second: Array) -> Array:
    """Each G_j^-1 c_j, from ``(feature, a, a)`` matrices G_j and ``(feature, a)`` rows c_j.

    ``second`` sums E[aa'] over all the samples of the view, and only gives the units.
    """
    ridge = np.diag(_RIDGE * np.diagonal(second) + TINY)
    return np.linalg.solve(by_feature + ridge, cross[..., None])[..., 0]


def least_count(n: int, rank: int) -> int:
    """A feature seen fewer times is rare, unless that is in half of the view's ``n`` samples."""
    return min(SAMPLES_PER_COEFFICIENT * (rank + 1), n // 2) if rank else 0


@dataclass(frozen=True)
class RarePrior:
    """Zellner's g-prior on the loadings of the features seen fewer than ``least`` times."""

    least: int
    precision: Array
    """In units of the noise, so that it adds to G_j. The feature's mean stays free."""

    @classmethod
    def of(cls, second: Array, noise: float, variance: float) -> "RarePrior":
        """The prior under which the factors explain what they do in the view's average entry.

        With r factors of covariance C, w ~ N(0, signal / r C^-1) has E[w'Cw] = signal.
        """
        n = second[-1, -1]
        rank = len(second) - 1
        covariance = (second - np.outer(second[-1], second[-1]) / n) / n
        signal = max(variance - noise, _LEAST_SIGNAL * variance)
        return cls(least_count(round(n), rank), rank * noise / signal * covariance)

    def rare(self, by_feature: Array) -> Array:
        """G_j ends in the number of observations, which is whole but for rounding."""
        return np.round(by_feature[:, -1, -1]) < self.least

    def penalties(self, by_feature: Array) -> Array:
        """What to add to each G_j."""
        return np.where(self.rare(by_feature)[:, None, None], self.precision, 0.0)
