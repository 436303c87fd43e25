"""Tests of whether scores follow a variable, beside others that are held fixed.

``scores`` is ``(sample, factor)`` and standardised. ``fixed`` is ``(sample, column)``, without the
intercept. ``groups`` numbers the samples that belong together, or is None.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.statistics.grouping import group_sums

EXPLAINED_AWAY = 1e-7
"""Of a column's length. If the fixed columns leave less of it, they determine it."""


class Association(NamedTuple):
    """``(factor,)``; NaN where there can be no test."""

    effect: Array
    r_squared: Array
    p_value: Array

    @classmethod
    def untestable(cls, n_factors: int) -> "Association":
        return cls(*np.full((3, n_factors), np.nan))


def held_fixed(fixed: Array) -> Array:
    """An orthonormal basis of the intercept and those columns."""
    return orthonormal_basis(np.column_stack([np.ones(len(fixed)), fixed - fixed.mean(axis=0)]))


def residuals(columns: Array, basis: Array) -> Array:
    """With exactly 0 for a column that the basis determines."""
    centred = columns - columns.mean(axis=0)
    left = centred - basis @ (basis.T @ centred)
    return left * (np.linalg.norm(left, axis=0) > EXPLAINED_AWAY * np.linalg.norm(centred, axis=0))


def _r_squared(scores: Array, tested: Array) -> Array:
    """Of residual scores on an orthonormal basis."""
    squares = np.sum(scores**2, axis=0)
    return np.minimum(np.sum((tested.T @ scores) ** 2, axis=0) / np.maximum(squares, 1e-300), 1)


def _between_groups(scores: Array, tested: Array, groups: Array) -> Array:
    """The p-values of Hotelling's test that the groups' sums of x y have the mean 0.

    That is the score test with a sandwich variance (Boos 1992). Wald's test with that variance
    rejects far too often where a level lies in a few groups.
    """
    sums = group_sums(np.unique(groups, return_inverse=True)[1], np.ones(len(groups)))
    n_groups = sums.shape[0]
    p_values = np.full(scores.shape[1], np.nan)
    for f, score in enumerate(scores.T):
        basis = orthonormal_basis(sums @ (tested * score[:, None]))
        width = basis.shape[1]
        if 0 < width < n_groups:
            share = min(np.sum(basis.sum(axis=0) ** 2) / n_groups, 1.0)  # T^2 / (T^2 + G - 1)
            p_values[f] = stats.beta.sf(share, width / 2, (n_groups - width) / 2)
    return p_values


def linear(scores: Array, variable: Array, fixed: Array, groups: Array | None) -> Association:
    """The slope on one column, its partial R^2, and the t test."""
    basis = held_fixed(fixed)
    x = residuals(variable[:, None], basis)
    dof = len(x) - basis.shape[1] - 1
    if not x.any() or dof < 1:
        return Association.untestable(scores.shape[1])
    y = residuals(scores, basis)
    slope = x[:, 0] @ y / np.sum(x**2)
    tested = x / np.linalg.norm(x)
    r_squared = _r_squared(y, tested)
    if groups is not None:
        return Association(slope, r_squared, _between_groups(y, tested, groups))
    return Association(slope, r_squared, stats.beta.sf(r_squared, 1 / 2, dof / 2))


def by_levels(scores: Array, indicators: Array, fixed: Array, groups: Array | None) -> Association:
    """The correlation ratio, its square, and Kruskal and Wallis's test.

    Their statistic, with its correction for ties, is the R^2 of the ranks times n - 1. Fixed
    columns take their degrees of freedom from that.
    """
    basis = held_fixed(fixed)
    tested = orthonormal_basis(residuals(indicators, basis))
    dof = len(scores) - basis.shape[1]
    if not 0 < tested.shape[1] < dof:
        return Association.untestable(scores.shape[1])
    r_squared = _r_squared(residuals(scores, basis), tested)
    ranks = residuals(stats.rankdata(scores, axis=0), basis)
    if groups is None:
        p_values = stats.chi2.sf(dof * _r_squared(ranks, tested), tested.shape[1])
    else:
        p_values = _between_groups(ranks, tested, groups)
    return Association(np.sqrt(r_squared), r_squared, p_values)
