"""What a held part of a Gaussian view shows of its gross entries and its noisy samples."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.likelihoods.noise_prior import fit_prior, moderated, spread_exceeds
from mvfa.core.screening.limits import Limits, bulk, few, in_subgroups, reach, upper_reach
from mvfa.core.screening.rough_fit import RoughFit, rough_fit
from mvfa.core.statistics import doubtful

LEAST_SAMPLES = 6
"""Fewer cannot show what is usual."""
SINGLE_ENTRIES = 2**21
"""A larger part is judged in float32, which halves the largest arrays of a fit."""
FARTHEST = 1e12
"""Deviations whose squares can still be added up in that type."""


@dataclass(frozen=True)
class Screen:
    limits: Limits
    noise: Array
    """``(sample,)``: the multiplier of the noise variance, relative to the median sample's."""
    freedom: float
    """Of the multipliers' inverse-gamma prior. If it is infinite, they are all 1."""


def screen(values: Array, n_entries: float) -> Screen:
    """``values`` has NaN in its gaps, and is part of a view with so many entries.

    An entry is gross if it lies far outside its feature's bulk, unless something accounts for it:
    its feature or its sample has many such, a subgroup shares it, or the sample's other features
    predict it.
    """
    seen = ~np.isnan(values)
    count = seen.sum(axis=0)
    centre, deviation = bulk(values)
    varies = (deviation > 0) & (count >= LEAST_SAMPLES)
    deviations = values - centre
    deviations /= np.where(varies, deviation, 1.0)
    deviations[~(seen & varies)] = 0
    if values.size > SINGLE_ENTRIES:
        deviations = np.clip(deviations, -FARTHEST, FARTHEST, out=deviations).astype(np.float32)
    farthest = reach(count, n_entries)
    upper = upper_reach(farthest, centre, deviation, np.fmin.reduce(values, axis=0))
    beyond = (deviations < -farthest) | (deviations > upper)
    far = np.abs(deviations) > farthest
    of_subgroups = in_subgroups(deviations, far)
    odd_as_a_whole = ~few(beyond.sum(axis=1), seen.sum(axis=1), tuning.GROSS_SHARE_OF_SAMPLE)
    beyond[odd_as_a_whole] = False
    far[odd_as_a_whole] = False
    judged = varies & few(beyond.sum(axis=0), count, tuning.GROSS_SHARE_OF_FEATURE)

    # A few extremes, whatever their cause, do not say how noisy their sample is.
    ordinary = seen & varies & ~far & ~of_subgroups
    rows = ordinary.any(axis=1)
    columns = ordinary.any(axis=0)
    noise = np.ones(len(values))
    freedom = np.inf
    explained = beyond & of_subgroups
    if columns.any():
        part = ... if rows.all() and columns.all() else np.ix_(rows, columns)
        fit = rough_fit(np.where(ordinary, deviations, np.nan)[part])
        predicted = fit.expected * np.sign(deviations[part]) > tuning.UNUSUAL_DEVIATIONS
        explained[part] |= beyond[part] & predicted
        noise[rows], freedom = _multipliers(fit)

    # Where extremes are biology, new samples may have greater ones.
    lowest = 2 * deviations.min(axis=0, where=explained, initial=0)
    highest = 2 * deviations.max(axis=0, where=explained, initial=0)
    low = centre + deviation * np.minimum(lowest, -farthest)
    high = centre + deviation * np.maximum(highest, upper)
    limits = Limits(np.where(judged, low, -np.inf), np.where(judged, high, np.inf))
    return Screen(limits, noise, freedom)


def _multipliers(fit: RoughFit) -> tuple[Array, float]:
    """Shrunk under their fitted prior, and its degrees of freedom.

    The prior collapses unless a sample has failed, or the samples clearly differ. Slight weights
    would gain nothing, and change the results of clean data.
    """
    dof = np.maximum(fit.dof, 1e-3)
    squares = np.maximum(fit.noise, tuning.QUIETEST_SAMPLE) * dof
    prior = fit_prior(squares, dof)
    noise = moderated(squares, dof, prior)
    noise = np.maximum(noise / np.median(noise), tuning.QUIETEST_SAMPLE)
    if failed(noise).any() or spread_exceeds(squares, dof, tuning.CLEARLY_UNEQUAL):
        return noise, prior[0]
    return np.ones(len(dof)), np.inf


def failed(noise: Array) -> Array:
    """``(sample,)``: whether it is very noisy, and beyond the spread of the others."""
    by_chance = np.exp(doubtful.noisy(noise, np.inf)) * len(noise)
    return (noise > tuning.VERY_NOISY) & (by_chance < tuning.GROSS_FALSE_ALARMS)
