"""Regression on covariates that have gaps, with means in them that owe nothing to the response.

With E[x | known covariates] in each gap the coefficients b stay right, which is regression
calibration. But the columns lack the covariance K of what is unknown, and the residuals hold b'Kb.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import (
    MOST_DONORS,
    Conditional,
    CovariateDistribution,
    evenly,
    patterns,
)
from mvfa.core.statistics.driven_variance import Regression

LEAST_RESIDUAL = 1e-3
"""Of the residual variance, that is taken for the response's own when the gaps may explain all."""


@dataclass(frozen=True)
class _Gaps:
    """The samples that lack the same columns of the design."""

    rows: Array
    columns: Array
    covariance: Array
    """``(column, column)``: K."""

    @classmethod
    def of(cls, conditional: Conditional, filled: Array, rows: Array, columns: Array) -> "_Gaps":
        """K is the covariance between the candidates, averaged over some rows, plus that within."""
        some = evenly(conditional.slabs(rows)[0], MOST_DONORS)
        candidates, weights = conditional.candidates(filled[some])
        deviations = (candidates - filled[some, None])[..., columns] * np.sqrt(weights)[..., None]
        covariance = np.tensordot(deviations, deviations, ((0, 1), (0, 1))) / len(some)
        continuous = columns.searchsorted(conditional.continuous)
        residuals = conditional.residuals
        covariance[np.ix_(continuous, continuous)] += residuals.T @ residuals / len(residuals)
        return cls(rows, columns, covariance)

    def only(self, kept: Array) -> "_Gaps":
        """In a design that has just the columns that are marked."""
        new_position = np.cumsum(kept) - 1
        stays = kept[self.columns]
        return _Gaps(self.rows, new_position[self.columns[stays]], self.covariance[stays][:, stays])


@dataclass(frozen=True)
class Filled:
    """A design whose gaps hold their means given the known covariates."""

    matrix: Array
    gaps: list[_Gaps]

    @classmethod
    def of(cls, design: Array, unknown: Array | None, variables: Sequence[Array]) -> "Filled":
        if unknown is None:
            return cls(design, [])
        distribution = CovariateDistribution(design, unknown, variables)
        filled = distribution.expected(design, unknown)
        gaps = [
            _Gaps.of(distribution.conditional(pattern), filled, rows, np.flatnonzero(pattern))
            for pattern, rows in patterns(unknown)
        ]
        return cls(filled, gaps)

    def only(self, kept: Array) -> "Filled":
        """The columns that are marked."""
        return Filled(self.matrix[:, kept], [gaps.only(kept) for gaps in self.gaps])

    def _unseen(self, rows: Array, weights: Array) -> Array:
        """``(column, column)``: the weighted average of K over some rows."""
        n_samples, n_columns = self.matrix.shape
        shares = np.zeros(n_samples)
        shares[rows] = weights / weights.sum()
        total = np.zeros((n_columns, n_columns))
        for gaps in self.gaps:
            total[np.ix_(gaps.columns, gaps.columns)] += shares[gaps.rows].sum() * gaps.covariance
        return total

    def calibrated(
        self, regress: Callable[[Array], Regression], rows: Array, weights: Array
    ) -> tuple[Regression, Array]:
        """The regression of some rows with K in its columns' covariance; and each response's b'Kb.

        ``regress`` takes weights. Rows whose gaps add much to their residuals get less of them.
        """
        first = regress(weights)
        if not self.gaps:
            return first, np.zeros(first.components.shape[1])
        unseen = self._unseen(rows, weights)
        residual_variance = first.components.sum(axis=0)
        without_gaps = np.maximum(
            residual_variance - first.driven_by(unseen), LEAST_RESIDUAL * residual_variance + 1e-300
        )
        # A row's residual variance is 1 + b'Kb / (that without gaps) times the usual one.
        inflation = np.ones(len(self.matrix))
        for gaps in self.gaps:
            slopes = first.coefficients[gaps.columns]
            added = np.sum(gaps.covariance @ slopes * slopes, axis=0)
            inflation[gaps.rows] += np.mean(added / without_gaps)
        weights = weights / inflation[rows]
        second = replace(regress(weights / weights.mean()), gram=first.gram + unseen)
        return second, second.driven_by(self._unseen(rows, weights))
