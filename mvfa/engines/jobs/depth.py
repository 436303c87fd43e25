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


def outlier_limit(total: float) -> float:
    return max(MOST_TOTALS * total, LEAST_OUTLIER)


def typical_abundance(survey: Survey, tally: Array) -> Array:
    """Each feature's mean count, without the outliers. ``tally`` is `Margins.tally`."""
    feature, (value, frequency) = tally[:, 0].astype(int), tally[:, 1:].T
    count, largest = np.maximum(survey.count, 1), np.zeros(len(survey.count))
    np.maximum.at(largest, feature, value)
    # The total is taken without each feature's largest count, which may be an outlier itself.
    dropped = frequency * (value > outlier_limit(np.sum(survey.mean - largest / count)))
    lost, excess = (np.bincount(feature, x, len(count)) for x in (dropped, dropped * value))
    rest = (survey.mean * count - excess) / np.maximum(count - lost, 1)
    return np.where(rest > 1e-9 * survey.mean, rest, survey.mean / count)


def _totals(piece: Piece, *, abundance: Array, limit: float) -> Partials:
    block = piece.blocks[0]
    counted = block <= limit  # A gap compares as false.
    totals = np.where(counted, block, 0) @ (abundance > 0).astype(float)
    seen = (counted | (block > limit)) @ (abundance > 0)
    return {("totals", piece.row): np.column_stack([totals, counted @ abundance, seen])}


def estimated_size_factors(source: Source, abundance: Array, runner: Runner) -> tuple[Array, Array]:
    """Each sample's total over what its observed features have on average; and who has any.

    Half a count keeps the size factor of an empty sample above 0.
    """
    kernel = partial(_totals, limit=outlier_limit(abundance.sum()))
    (found,) = runner.run(
        [Job((source,), kernel, concatenated, by_column={"abundance": abundance})]
    )
    total, expected, seen = found["totals"].T
    sizes = (np.maximum(total, 0) + 0.5) / np.where(expected > 0, expected, 1)
    return np.where(expected > 0, sizes, 1.0), seen > 0
