"""Which samples and features the pilot has."""

from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.dependence import LEAST_FEATURES_OF_A_COPY, repeated_rows

COMPARED_FEATURES = 2048
"""Of each view, to tell copies by. Even sparse counts have some dozens of values among them."""


def pilot_shape(shapes: Sequence[tuple[int, int]]) -> tuple[int, list[int]]:
    """How many samples the pilot has, and how many features of each view."""
    budget = 2 * tuning.PILOT_ENTRIES // max(len(shapes), 2)
    usual_height, usual_width = tuning.PILOT_SHAPE
    n = shapes[0][0]
    widest = min(max(p for _, p in shapes), usual_width)
    if n * widest > 2 * budget:  # Narrow views leave room for up to four times the usual height.
        n = min(n, max(budget // widest, usual_height), 4 * usual_height)
    return n, [p if n * p <= 2 * budget else max(budget // n, 1) for _, p in shapes]


def drawn(among: Array, count: int, seed: int) -> Array:
    """Marks ``count`` of the marked ones, at random: no periodic order can fall in with that."""
    marks = np.zeros(len(among), bool)
    marks[np.random.default_rng(seed).permutation(np.flatnonzero(among))[:count]] = True
    return marks


def with_rare_views(rows: Array, present: Sequence[Array], seed: int) -> Array:
    """The marks ``rows``, and a quarter as many again from each view of which they have few."""
    more = rows.copy()
    for has_view in present:
        if has_view[rows].sum() < min(has_view.sum(), tuning.LEAST_PILOT_SAMPLES):
            more |= drawn(has_view, rows.sum() // 4, seed)
    return more


def distinct_rows(blocks: Sequence[Array]) -> Array:
    """Marks the samples that are no copy of an earlier one. Copies agree in all their noise."""
    standardised = []
    n_values = np.zeros(len(blocks[0]), int)
    for block in blocks:
        part = block[:, :: 1 + block.shape[1] // COMPARED_FEATURES].astype(float)
        n_values += np.sum(np.abs(part) > 0, axis=1)
        gaps = np.isnan(part)
        part -= np.nansum(part, axis=0) / np.maximum(np.sum(~gaps, axis=0), 1)
        part[gaps] = 0
        part /= np.maximum(np.abs(part).max(axis=0), 1e-300)
        standardised.append(part)
    return ~repeated_rows(standardised) | (n_values < LEAST_FEATURES_OF_A_COPY)
