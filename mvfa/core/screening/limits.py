"""The range that each feature's values keep to, and the extremes that a subgroup accounts for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.bayes import tuning

WINSORISED_DEVIATION = 0.824
"""The standard deviation of normal values whose outer tenths have been pulled in."""
WINSORISED_EFFICIENCY = 0.65
"""Such a deviation is as precise as a plain one from this share of the values."""


@dataclass(frozen=True)
class Limits:
    """``(feature,)``: a value beyond these is gross. A feature that is not judged has none."""

    low: Array
    high: Array

    def beyond(self, values: Array) -> Array:
        return (values < self.low) | (values > self.high)

    def take(self, features: Array) -> "Limits":
        return Limits(self.low[features], self.high[features])


def bulk(values: Array) -> tuple[Array, Array]:
    """Each feature's mean and standard deviation, with its outer tenths pulled in.

    The median absolute deviation would see only the larger of two groups, and call the other gross.
    """
    seen = ~np.isnan(values)
    count = seen.sum(axis=0)
    ordered = np.sort(values, axis=0)  # Gaps come last.
    n_outer = np.minimum(np.ceil(count / 10), np.maximum(count - 2, 0) // 2).astype(int)
    low = np.take_along_axis(ordered, n_outer[None], axis=0)
    high = np.take_along_axis(ordered, np.maximum(count - 1 - n_outer, 0)[None], axis=0)
    pulled_in = np.clip(values, low, high, dtype=float)
    centre = pulled_in.sum(axis=0, where=seen) / np.maximum(count, 1)
    pulled_in -= centre
    pulled_in *= pulled_in
    variance = pulled_in.sum(axis=0, where=seen) / np.maximum(count - 1, 1)
    varies = high[0] > low[0]
    return centre, np.where(varies, np.sqrt(variance) / WINSORISED_DEVIATION, 0.0)


def reach(count: Array, n_entries: float) -> Array:
    """The deviations that no entry of a normal view exceeds, by features of ``count`` values."""
    sizes, index = np.unique(count, return_inverse=True)
    dof = np.maximum(WINSORISED_EFFICIENCY * (sizes - 1), 1)
    student = -special.stdtrit(dof, tuning.GROSS_FALSE_ALARMS / (2 * n_entries))
    return np.maximum(student, tuning.GROSS_DEVIATIONS)[index]


def upper_reach(farthest: Array, centre: Array, deviation: Array, least: Array) -> Array:
    """`reach` on the upper side. Amounts that come near 0 but never pass it must be skewed.

    They get the same quantile of the gamma distribution with their mean and deviation, whose cube
    root is nearly normal (Wilson & Hilferty 1931).
    """
    amounts = (least >= 0) & (centre > 0) & (deviation > 1e-6 * centre)
    variation = np.where(amounts, deviation, 1.0) / np.where(amounts, centre, 1.0)
    gamma = ((1 - variation**2 / 9 + farthest * variation / 3) ** 3 - 1) / variation
    return np.where(amounts, np.maximum(gamma, farthest), farthest)


def few(n_beyond: Array, count: Array, share: float) -> Array:
    """Whether so many values beyond the limits, of ``count``, can be accidents."""
    return n_beyond <= np.maximum(share * count, tuning.FEW_ACCIDENTS)


def in_subgroups(deviations: Array, candidates: Array) -> Array:
    """The ``candidates`` that two other samples share, which are like theirs in other ways too.

    ``deviations`` are standardised, with 0 in the gaps. Two samples are alike if they are unusual
    in the same further features, on the same side, more often than Poisson's law allows.
    """
    above = deviations > tuning.UNUSUAL_DEVIATIONS
    below = deviations < -tuning.UNUSUAL_DEVIATIONS
    n_features = deviations.shape[1]
    unusual = np.hstack([above, below])
    n_further = np.column_stack([above.sum(axis=1), below.sum(axis=1)]) - 0.5
    shared = np.zeros(unusual.shape, bool)
    judged = np.hstack([candidates & above, candidates & below])
    for column in np.flatnonzero(judged.any(axis=0) & (unusual.sum(axis=0) > 2)):
        mates = np.flatnonzero(unusual[:, column])
        asking = np.flatnonzero(judged[:, column])
        patterns = unusual[mates][:, unusual[asking].any(axis=0)].astype(np.float32)
        in_common = patterns[judged[mates, column]] @ patterns.T - 1
        by_chance = n_further[asking].clip(0) @ n_further[mates].clip(0).T / n_features
        chance = special.gammainc(np.maximum(in_common, 1), by_chance)  # P(X >= in_common)
        chance[(in_common < 1) | (asking[:, None] == mates)] = 1
        # Bonferroni's bound for the most alike of all pairs of its mates.
        of_a_pair = np.sort(chance, axis=1)[:, 1] ** 2
        shared[asking, column] = math.comb(len(mates) - 1, 2) * of_a_pair < tuning.ALIKE_BY_CHANCE
    return shared[:, :n_features] | shared[:, n_features:]
