"""Tests of one term beside smooth or random terms, by flipping the signs of whitened residuals.

Such samples are not exchangeable, but their residuals are once the other terms' fitted prior has
whitened them. Flipping those of a whole group together (Hemerik, Goeman & Finos 2020) keeps
whatever likeness within the group the model has missed.

Along the principal axes of the tested columns, with the squared lengths m, the standardised
residuals have the coordinates w. If the term's coefficients have the variance ratio r, its log
likelihood ratio is sum(w^2 r m / (1 + r m) - log(1 + r m)) / 2 (Crainiceanu & Ruppert 2004).
The statistic is the logarithm of that ratio's average over a wide range of r, so that a broad
effect and a wiggly one both count.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from mvfa._typing import Array
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.bayes.whitening import Whitening
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.statistics.grouping import group_sums
from mvfa.core.statistics.permutation import Outcome

STRENGTHS = np.logspace(-2, 6, 17)
"""Of r times the largest m: from what only thousands of levels can show, to a term that is free."""
BATCH_ENTRIES = 2**21
"""Of the signs that are held at once."""
NEGLIGIBLE_LEVERAGE = 0.005
"""Fixed columns for each unit. With fewer, a flip loses too little variance to them to correct."""
TIE = 1e-9
"""A flip of all signs gives the observed statistic again, and must count as reaching it."""


@dataclass(frozen=True)
class Flips:
    """The same random signs for every factor, so that a block's test allows for their likeness."""

    units: Array
    """``(sample,)``: those with the same number, from 0 up, are flipped together."""
    count: int
    seed: tuple[int, ...]

    def batches(self, width: int) -> Iterator[Array]:
        """``(flip, unit)`` signs, after a first row that changes nothing."""
        generator = np.random.default_rng(self.seed)
        n_units = self.units.max() + 1
        yield np.ones((1, n_units))
        size = max(BATCH_ENTRIES // width, 1)
        for start in range(0, self.count, size):
            draws = generator.random((min(size, self.count - start), n_units))
            yield np.where(draws < 0.5, -1.0, 1.0)


@dataclass(frozen=True)
class _Null:
    """One factor under the model without the term."""

    whitening: Whitening
    fixed: Array
    """An orthonormal basis of the whitened intercept and parametric columns."""
    residuals: Array
    """Whitened, with a variance of 1."""

    @classmethod
    def of(cls, design: MixedDesign, ratios: Array, scores: Array) -> "_Null | None":
        """None if the parametric columns leave nothing."""
        root = np.sqrt(design.weights)[:, None]
        whitening = design.whitening(ratios * design.flexible)
        fixed = orthonormal_basis(whitening(np.hstack([root, root * design.parametric])))
        whitened = whitening(root * scores[:, None])[:, 0]
        residuals = whitened - fixed @ (fixed.T @ whitened)
        freedom = len(scores) - fixed.shape[1]
        if freedom < 2 or residuals @ residuals <= 1e-20 * (whitened @ whitened):
            return None
        return cls(whitening, fixed, residuals * np.sqrt(freedom / (residuals @ residuals)))


def _log_bayes_factors(coordinates: Array, lengths: Array) -> Array:
    """``(flip,)``, from the ``(flip, axis)`` w and the ``(axis,)`` m."""
    signal = np.outer(lengths / lengths.max(), STRENGTHS)
    log_ratios = (coordinates**2 @ (signal / (1 + signal)) - np.log1p(signal).sum(axis=0)) / 2
    return logsumexp(log_ratios, axis=1) - np.log(len(STRENGTHS))


def _of_columns(null: _Null, columns: Array, parametric: bool, flips: Flips) -> Array | None:
    """The statistic under each flip, for weighted columns; None if they add nothing."""
    whitened = null.whitening(columns)
    size = np.sum(whitened**2)
    whitened -= null.fixed @ (null.fixed.T @ whitened)
    lengths, turn = np.linalg.eigh(whitened.T @ whitened)
    kept = lengths > 1e-12 * size
    if not kept.any():
        return None
    axes = whitened @ (turn[:, kept] / np.sqrt(lengths[kept]))
    # The axes of a parametric term count alike, however it is coded.
    lengths = np.ones(kept.sum()) if parametric else lengths[kept]
    by_unit = group_sums(flips.units, null.residuals) @ axes
    overlaps = []
    if null.fixed.shape[1] > NEGLIGIBLE_LEVERAGE * len(by_unit):
        overlaps = [group_sums(flips.units, column) @ axes for column in null.fixed.T]
    statistics = []
    for signs in flips.batches(max(by_unit.shape)):
        # Residuals have no variance along the fixed columns Q. So with the signs S, a coordinate
        # along the axis a has the variance 1 - |Q'S a|^2 (De Santis et al. 2025).
        variance = 1 - sum((signs @ overlap) ** 2 for overlap in overlaps)
        coordinates = signs @ by_unit / np.sqrt(np.maximum(variance, 1e-12))
        statistics.append(_log_bayes_factors(coordinates, lengths))
    return np.concatenate(statistics)


def _of_levels(null: _Null, members: scipy.sparse.csr_array, flips: Flips) -> Array | None:
    """The same for weighted ``(level, sample)`` indicators, which stand for their own axes.

    They are not quite that once whitened. It costs a little power, and keeps them sparse.
    """
    sizes = (members * members).sum(axis=1)
    members = members[np.flatnonzero(sizes)]
    sizes = sizes[sizes > 0]
    if len(sizes) < 2:
        return None
    freedom = len(null.residuals) - null.fixed.shape[1]
    statistics = []
    for signs in flips.batches(len(null.residuals)):
        flipped = (signs[:, flips.units] * null.residuals).T
        flipped -= null.fixed @ (null.fixed.T @ flipped)
        flipped *= np.sqrt(freedom / np.maximum(np.sum(flipped**2, axis=0), 1e-300))
        totals = members @ null.whitening.transposed(flipped)
        statistics.append(_log_bayes_factors(totals.T / np.sqrt(sizes), sizes))
    return np.concatenate(statistics)


def flip_test(
    scores: Array, whole: MixedDesign, term: int, others: MixedDesign, flips: Flips
) -> Outcome:
    """Of one ``term`` of the ``whole`` design, beside the ``others``, on the same samples.

    A block's statistic is the sum of its factors'.
    """
    root = np.sqrt(whole.weights)[:, None]
    in_dense, in_levels = np.split(whole.term == term, [whole.matrix.shape[1]])
    columns = root * whole.matrix[:, in_dense]
    members = whole.indicators[:, np.flatnonzero(in_levels)].multiply(root).T.tocsr()
    by_factor = []
    for ratios, values in zip(others.fit(scores).ratios, scores.T, strict=True):
        null = _Null.of(others, ratios, values)
        statistics = None
        if null is not None and in_levels.any():
            statistics = _of_levels(null, members, flips)
        elif null is not None:
            statistics = _of_columns(null, columns, not whole.flexible[term], flips)
        by_factor.append(np.full(flips.count + 1, np.nan) if statistics is None else statistics)
    table = np.array(by_factor)
    tested = np.isfinite(table[:, 0])
    table = np.vstack([table[tested].sum(axis=0), table])
    observed = table[:, 0]
    reached = table >= (observed - TIE * (1 + np.abs(observed)))[:, None]
    known = np.where(np.append(tested.any(), tested), 1.0, np.nan)
    p_values = known * reached.mean(axis=1)
    return Outcome(known[0] * observed[0], p_values[0], observed[1:], p_values[1:])
