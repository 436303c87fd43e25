"""Screens a whole Gaussian view for gross entries and noisy samples, from a part that is held."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.screening.limits import Limits, reach, upper_reach
from mvfa.core.screening.screen import failed, screen
from mvfa.engines.bayes.pilot_draw import distinct_rows
from mvfa.engines.jobs.dirty import GrossEntries
from mvfa.engines.jobs.parts import Part
from mvfa.engines.jobs.survey import Survey


@dataclass(frozen=True)
class Screening:
    """What is known of a whole view."""

    limits: Limits
    noise: Array
    """``(sample,)``: the multiplier of the noise variance; 1 for a sample that was not held."""
    freedom: float
    """Of the multipliers' prior; see `Screen`."""
    gross: GrossEntries

    @property
    def weight(self) -> Array | None:
        """``(sample,)``, or None if all have the same."""
        return 1 / self.noise if np.isfinite(self.freedom) else None

    @property
    def very_noisy(self) -> Array:
        """The positions of the samples that an estimator must not ignore, the worst first."""
        return np.argsort(-self.noise)[: np.sum(failed(self.noise))]

    @property
    def dirty(self) -> bool:
        return len(self.gross.rows) > 0 or len(self.very_noisy) > 0


def moment_limits(survey: Survey) -> Limits:
    """From the survey alone. Gross entries widen these, so they show only the first few of them."""
    count = np.maximum(survey.count, 3)
    deviation = np.sqrt(survey.squares / (count - 1))
    farthest = reach(count, survey.count.sum())
    upper = upper_reach(farthest, survey.mean, deviation, survey.least)
    low = survey.mean - farthest * deviation
    high = survey.mean + upper * deviation
    return Limits(np.where(survey.used, low, -np.inf), np.where(survey.used, high, np.inf))


def suspicion(survey: Survey) -> Array:
    """``(feature,)``: how far its most extreme value lies from the others, over what chance gives.

    A value z deviations out is t = z sqrt((n - 2) / (n - 1 - z^2)) out without itself (Grubbs).
    """
    n = np.maximum(survey.count, 3)
    deviation = np.sqrt(np.where(survey.used, survey.squares, np.inf) / n)
    z = np.fmax(survey.greatest - survey.mean, survey.mean - survey.least) / deviation
    t = z * np.sqrt((n - 2) / np.maximum(n - 1 - z**2, 1e-12))
    return np.nan_to_num(t) / reach(n, survey.count.sum())


def with_suspects(columns: Array, survey: Survey, most: int) -> Array:
    """The marks ``columns``, and if any other feature seems to have a gross entry, up to ``most``
    that may. Several such entries in one feature mask each other, so half the evidence will do."""
    outside = np.where(columns, 0.0, suspicion(survey))
    more = columns.copy()
    if outside.max() > 1:
        more[np.argsort(-outside, kind="stable")[: min(np.sum(outside > 0.6), most)]] = True
    return more


def screened(survey: Survey, part: Part) -> Screening:
    """The view's gross entries are yet to be listed."""
    block, rows, columns = part
    distinct = distinct_rows([block])  # Copies predict each other, and would all seem quiet.
    found = screen(block if distinct.all() else block[distinct], survey.count.sum())
    limits = moment_limits(survey)
    limits.low[columns] = np.where(survey.used[columns], found.limits.low, -np.inf)
    limits.high[columns] = np.where(survey.used[columns], found.limits.high, np.inf)
    noise = np.ones(len(rows))
    noise[np.flatnonzero(rows)[distinct]] = found.noise
    return Screening(limits, noise, found.freedom, GrossEntries.none())


def exceeded(survey: Survey, limits: Limits) -> Array:
    """``(feature,)``: whether it has a value beyond its limits."""
    return limits.beyond(survey.least) | limits.beyond(survey.greatest)
