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
    CovariateDistribution,
    evenly,
    patterns,
)
from mvfa.core.statistics.driven_variance import Regression

LEAST_RESIDUAL = 1e-3
"""Of the residual variance, that is taken for the response's own when the gaps may explain all."""


@dataclass(frozen=True)
class Filled:
    """A design whose gaps hold their means given the known covariates."""

    matrix: Array
    gaps: list[tuple[Array, Array, Array]]
    """For each pattern of gaps: its rows, its columns, and their K."""

    @classmethod
    def of(cls, design: Array, unknown: Array | None, variables: Sequence[Array]) -> "Filled":
        if unknown is None:
            return cls(design, [])
        distribution = CovariateDistribution(design, unknown, variables)
        design, gaps = distribution.expected(design, unknown), []
        for pattern, rows in patterns(unknown):
            conditional, columns = distribution.conditional(pattern), np.flatnonzero(pattern)
            some = evenly(conditional.slabs(rows)[0], MOST_DONORS)
            candidates, weights = conditional.candidates(design[some])
            between = (candidates - design[some, None])[..., columns] * np.sqrt(weights)[..., None]
            covariance = np.tensordot(between, between, ((0, 1), (0, 1))) / len(some)
            at, residuals = columns.searchsorted(conditional.continuous), conditional.residuals
            covariance[np.ix_(at, at)] += residuals.T @ residuals / len(residuals)
            gaps.append((rows, columns, covariance))
        return cls(design, gaps)

    def only(self, kept: Array) -> "Filled":
        """The columns that are marked."""
        position = np.cumsum(kept) - 1
        gaps = [(rows, position[x[kept[x]]], K[kept[x]][:, kept[x]]) for rows, x, K in self.gaps]
        return Filled(self.matrix[:, kept], gaps)

    def _unseen(self, rows: Array, weights: Array) -> Array:
        """The weighted average of K over some rows."""
        shares, total = np.zeros(len(self.matrix)), np.zeros((self.matrix.shape[1],) * 2)
        shares[rows] = weights / weights.sum()
        for own, columns, covariance in self.gaps:
            total[np.ix_(columns, columns)] += shares[own].sum() * covariance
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
        unseen, left = self._unseen(rows, weights), first.components.sum(axis=0)
        own_variance = np.maximum(left - first.driven_by(unseen), LEAST_RESIDUAL * left + 1e-300)
        inflation = np.ones(len(self.matrix))
        for own, columns, covariance in self.gaps:
            slopes = first.coefficients[columns]
            inflation[own] += np.mean(np.sum(covariance @ slopes * slopes, axis=0) / own_variance)
        weights = weights / inflation[rows]
        second = replace(regress(weights / weights.mean()), gram=first.gram + unseen)
        return second, second.driven_by(self._unseen(rows, weights))
