"""The size factors of a view of counts, from each sample's own entries."""

from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

MOST_TOTALS = 30
"""One count that exceeds so many samples' whole totals says nothing of its sample's depth."""
LEAST_OUTLIER = 1000
"""Where totals are tiny, a count of some dozens is no outlier."""
EXACT_IN_FLOAT32 = 2**24
"""A survey adds up a float32 view in that type."""


def outlier_limit(total: float) -> float:
    return max(MOST_TOTALS * total, LEAST_OUTLIER)


def typical_abundance(survey: Survey, tally: Array) -> Array:
    """``(feature,)``: the mean count, without the outliers. ``tally`` is `Margins.tally`."""
    feature, value, frequency = tally.T
    feature = feature.astype(int)
    n_features = len(survey.count)
    n_seen = np.maximum(survey.count, 1)
    largest = np.zeros(n_features)
    np.maximum.at(largest, feature, value)
    # The total is taken without each feature's largest count, which may be an outlier itself.
    usual_total = np.sum(survey.mean - largest / n_seen)
    outliers = np.where(value > outlier_limit(usual_total), frequency, 0)
    n_outliers = np.bincount(feature, outliers, n_features)
    outlier_sum = np.bincount(feature, outliers * value, n_features)
    mean = (survey.mean * n_seen - outlier_sum) / np.maximum(n_seen - n_outliers, 1)
    # A feature that has nothing but outliers stays in use, with a small abundance.
    return np.where(mean > 1e-9 * survey.mean, mean, survey.mean / n_seen)


def _sample_totals(piece: Piece, *, abundance: Array, limit: float) -> Partials:
    """Of each sample, over the features in use. Counts above ``limit`` only show it is present."""
    block = piece.blocks[0]
    used = abundance > 0
    counted = block <= limit  # A gap compares as false.
    return {
        ("total", piece.row): np.where(counted, block, 0) @ used.astype(float),
        ("expected", piece.row): counted @ abundance,
        ("present", piece.row): (~np.isnan(block) & used).any(axis=1),
    }


def estimated_size_factors(source: Source, abundance: Array, runner: Runner) -> tuple[Array, Array]:
    """Each sample's total over what its observed features have on average; and who has any."""
    kernel = partial(_sample_totals, limit=outlier_limit(abundance.sum()))
    job = Job((source,), kernel, concatenated, by_column={"abundance": abundance})
    (found,) = runner.run([job])
    return _ratios(found["total"], found["expected"]), found["present"] > 0


def surveyed_size_factors(
    source: Source, survey: Survey, abundance: Array, runner: Runner
) -> Array:
    """The same. Without scattered gaps or outliers, the survey has the totals already."""
    expected = abundance.sum()
    exact = survey.row_sums.max() < EXACT_IN_FLOAT32
    if survey.scattered or not exact or np.nanmax(survey.greatest) > outlier_limit(expected):
        return estimated_size_factors(source, abundance, runner)[0]
    return _ratios(survey.row_sums, expected * survey.present)


def _ratios(total: Array, expected: Array) -> Array:
    """Half a count keeps the size factor of an empty sample above 0."""
    total = np.maximum(total, 0) + 0.5
    return np.divide(total, expected, out=np.ones(len(total)), where=expected > 0)
