"""Warnings of a view that does not look Gaussian, each with its remedy."""

import numpy as np
from scipy import stats

from mvfa._messages import warn
from mvfa._typing import Array
from mvfa.core.screening.rough_fit import rough_fit
from mvfa.engines.jobs.survey import Survey

INSPECTED_SHAPE = 256, 256
"""The samples and features whose values are looked at: plenty to show what a whole view is like."""
POISSON_SHARE = 0.7
"""Counts vary at least as much as their mean. Ratings and rounded measurements vary far less."""
LARGEST_EXACT_SUM = 1e11
"""Beyond this, rounding hides whether a feature's values add up to a whole number."""
SAME_TOTAL = 1e-3
"""The spread of totals, over their mean, that percentages with one or two decimals can leave."""
LARGEST_LOGARITHM = 64.0
"""No measurement's logarithm is larger, to any usual base."""
LONG_UPPER_TAIL = 1.7
"""A feature's range above its mean, over that below it. Lognormal values with a coefficient of
variation of 0.3 have about this, and normal ones 1."""
BY_CHANCE = 1e-4
"""The level of the tests for gaps among low values."""
LOW_GAPS = -0.25
"""A correlation, or a shift in standard deviations, beyond which gaps bias a fit noticeably."""


def thinned(values: Array) -> Array:
    """Evenly spaced rows and columns that vary, at most `INSPECTED_SHAPE`."""
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    values = values[rows[:: 1 + (len(rows) - 1) // INSPECTED_SHAPE[0] or 1]]
    if not len(values):
        return values[:, :0]
    columns = np.flatnonzero(np.fmax.reduce(values) > np.fmin.reduce(values))
    values = values[:, columns[:: 1 + (len(columns) - 1) // INSPECTED_SHAPE[1] or 1]]
    return values[~np.isnan(values).all(axis=1)].astype(float)


def check_gaussian(name: str, survey: Survey, part: Array, units: object) -> None:
    """``part`` holds some of its values. A view whose ``units`` are percent is known to add up."""
    keep = f"If you mean to fit it as it is, pass likelihood={{{name!r}: 'gaussian'}}."
    if (kind := _discrete_kind(survey)) is not None:
        looks = "holds only 0 and 1" if kind == "binary" else "looks like raw counts"
        warn(
            f"View {name!r} {looks}, but is fitted as Gaussian. Pass likelihood={{{name!r}: "
            f"{kind!r}}}; or {{{name!r}: 'gaussian'}} if that is what you mean."
        )
    elif (total := _constant_total(survey)) is not None and str(units) not in ("%", "percent"):
        warn(
            f"The rows of view {name!r} add up to a constant, {total:.6g}, so one feature's rise "
            "is the others' fall. For such a composition, fit the raw counts as 'counts', or take "
            f"centred log-ratios (CLR). {keep}"
        )
    elif _looks_unlogged(survey):
        warn(
            f"View {name!r} is skewed like intensities that have not been logged, so its largest "
            f"values would make factors of their own. Take np.log2 of it first. {keep}"
        )
    if survey.scattered and (_low_features_lack_more(survey) or _gaps_are_predicted_low(part)):
        warn(
            f"The gaps of view {name!r} lie among its low values, as below a detection limit, but "
            "are taken as missing at random, and would be imputed too high. Pass "
            f"likelihood={{{name!r}: 'censored'}}. {keep}"
        )


def _discrete_kind(survey: Survey) -> str | None:
    """Whether it looks like counts or 0/1, which shows in its features' sums alone."""
    count = survey.count[survey.used]
    mean = survey.mean[survey.used]
    squares = survey.squares[survey.used]
    sums = count * mean
    sums_of_squares = squares + count * mean**2
    if mean.min() <= 0 or sums.max() > LARGEST_EXACT_SUM:
        return None
    if not _all_whole(sums) or not _all_whole(sums_of_squares):
        return None
    if np.array_equal(np.rint(sums), np.rint(sums_of_squares)):  # Only for 0 and 1 is y^2 = y.
        return "binary"
    return "counts" if np.median(squares / count / mean) > POISSON_SHARE else None


def _all_whole(sums: Array) -> bool:
    """Whether they are whole numbers, but for the rounding of a long sum."""
    return bool(np.all(np.abs(sums - np.rint(sums)) < 1e-6 + 1e-14 * sums))


def _constant_total(survey: Survey) -> float | None:
    """What each sample's amounts add up to, if that is the same for all.

    A feature that hardly varies adds to the mean alone, so the totals must also vary far less
    than independent features would make them.
    """
    totals = survey.row_sums[survey.present]
    if survey.least[survey.used].min() < 0 or len(totals) < 3:
        return None
    if_independent = np.sqrt(np.sum(survey.squares / np.maximum(survey.count, 1)))
    constant = totals.std() < min(SAME_TOTAL * totals.mean(), if_independent / 10)
    return float(totals.mean()) if constant else None


def _looks_unlogged(survey: Survey) -> bool:
    least = survey.least[survey.used]
    greatest = survey.greatest[survey.used]
    mean = survey.mean[survey.used]
    if least.min() < 0 or np.quantile(greatest, 0.9) < LARGEST_LOGARITHM:
        return False
    return bool(np.median(greatest - mean > LONG_UPPER_TAIL * (mean - least)) > 0.5)


def _low_features_lack_more(survey: Survey) -> bool:
    """As under one detection limit for the whole view."""
    lacking = -survey.count[survey.used]
    mean = survey.mean[survey.used]
    if len(mean) < 3 or not np.ptp(lacking) or not np.ptp(mean):
        return False
    test = stats.spearmanr(mean, lacking, alternative="less")
    return bool(test.statistic < LOW_GAPS and test.pvalue < BY_CHANCE)


def _gaps_are_predicted_low(part: Array) -> bool:
    """As under a limit for each feature. Gaps at random are predicted like the other entries.

    The samples' gaps are judged together, since those of one sample are predicted alike.
    """
    values = thinned(part)
    gaps = np.isnan(values)
    if np.sum(gaps.any(axis=1)) < 3:
        return False
    standardised = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    by_sample = np.sum(rough_fit(standardised).expected, axis=1, where=gaps)
    shift = by_sample.sum() / gaps.sum()
    z = by_sample.sum() / max(np.linalg.norm(by_sample - shift * gaps.sum(axis=1)), 1e-300)
    return bool(shift < LOW_GAPS and z < stats.t.ppf(BY_CHANCE, len(values) - 1))
