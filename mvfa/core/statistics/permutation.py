"""Permutation tests of one term's effect on a block's scores, given other columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis, symmetric_power
from mvfa.core.statistics.grouping import group_sums

LEAST_RELIABILITY = 0.2
"""A shared factor is never taken for more noise than this allows, which bounds the correction."""
MOSTLY_NOISE, DOMINANT = 0.4, 4.0
"""Of a shared score's residual variance: its noise, and the variance that the term drives. The
loadings' own error adds about the first to the variance of the statistic."""
TIE = 1e-10
"""A permutation that only relabels equal samples must count as reaching the statistic."""


def _rest(columns: Array, basis: Array) -> Array:
    """What an orthonormal ``basis`` leaves of each column; 0 if that is only rounding error."""
    rest = columns - basis @ (basis.T @ columns)
    return rest * (np.sum(rest**2, axis=0) > 1e-14 * np.sum(columns**2, axis=0))


def calibrated(
    scores: Array, shared: Array, error: Array, term: Array, others: Array, weights: Array
) -> tuple[Array, Array]:
    """A block's scores, and regressors that hold the wider blocks' true factors fixed.

    The ``shared`` scores are noisy, so a term that drives them would seem to add to them. This is
    regression calibration: with R their residuals on all terms, C = cov(R), and ``error`` the
    covariance of their errors with those of [shared, scores], each loses its expected error,
    R C^-1 error.
    """
    root = np.sqrt(weights / weights.mean())[:, None]
    basis = orthonormal_basis(root * np.column_stack([np.ones(len(root)), others]))
    added = orthonormal_basis(_rest(root * term, basis))
    basis = np.hstack([basis, added])
    residuals, r = _rest(root * shared, basis), shared.shape[1]
    unit = np.sqrt(np.diagonal(error))
    covariance = (residuals / unit).T @ (residuals / unit) / max(len(root) - basis.shape[1], 1)
    whitening = symmetric_power(covariance, -0.5, 1e-10) / unit[:, None]
    noise, axes = np.linalg.eigh(whitening.T @ error[:, :r] @ whitening)
    axes = whitening @ axes
    kept = (1 - LEAST_RELIABILITY) / np.maximum(noise, 1 - LEAST_RELIABILITY)
    # Where the term all but is a shared factor, only noise could tell its two effects apart. Then
    # all of the residual goes, and with it that direction of the term.
    driven = np.sum((added.T @ (root * shared) @ axes) ** 2, axis=0) / len(root)
    kept = np.where(
        (noise > MOSTLY_NOISE) & (driven > DOMINANT), 1 / noise.clip(MOSTLY_NOISE), kept
    )
    errors = residuals / root @ axes * kept @ (axes.T @ error)
    return scores - errors[:, r:], shared - errors[:, :r]


def _shuffles(strata: Array, count: int, generator: np.random.Generator) -> Iterator[Array]:
    """Orders of the rows that keep each in its stratum."""
    places, order = np.argsort(strata, kind="stable"), np.empty(len(strata), int)
    for _ in range(count):
        order[places] = np.argsort(strata + generator.random(len(strata)) / 2)
        yield order


@dataclass(frozen=True)
class Partial:
    """Weighted scores and a term, from both of which the ``others`` have been regressed out."""

    others: Array
    term: Array
    residuals: Array
    """These three have orthonormal columns."""
    factors: Array
    """Each factor's residual in terms of ``residuals``, with length 1."""
    root: Array

    @classmethod
    def of(
        cls, scores: Array, term: Array, others: Array, weights: Array, within: Array | None = None
    ) -> "Partial":
        """Each group of ``within`` has an intercept of its own."""
        root = np.sqrt(weights)[:, None]
        groups = np.zeros(len(weights), int) if within is None else within
        sums = group_sums(groups, weights)

        def centred(x: Array) -> Array:
            rest = x - (sums @ x / (sums @ np.ones((len(x), 1))))[groups]
            return root * rest * (np.sum(rest**2, axis=0) > 1e-20 * np.sum(x**2, axis=0))

        basis = orthonormal_basis(centred(others))
        rest = _rest(centred(scores), basis)
        residuals = orthonormal_basis(rest)
        factors = residuals.T @ rest / np.maximum(np.linalg.norm(rest, axis=0), 1e-300)
        term = orthonormal_basis(_rest(centred(term), basis))
        intercept = root / np.linalg.norm(root)
        return cls(np.hstack([intercept, basis]), term, residuals, factors, root)

    def statistics(self, gained: Array, lost: Array) -> Array:
        """Pillai's trace, then each factor's partial R-squared.

        ``gained`` and ``lost`` are the residuals' products with the term and with the others.
        """
        left = (1 + TIE / 100) * np.eye(lost.shape[1]) - lost.T @ lost
        pillai = np.vdot(np.linalg.solve(left, gained.T), gained.T)
        single = np.sum((gained @ self.factors) ** 2, axis=0)
        return np.append(pillai, single / (1 + TIE - np.sum((lost @ self.factors) ** 2, axis=0)))

    def of_samples(self, strata: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Freedman & Lane (1983): permute the residuals within strata, and regress again."""
        for order in _shuffles(strata, count, rng):
            shuffled = self.residuals[order]
            yield self.statistics(self.term.T @ shuffled, self.others.T @ shuffled)

    def of_groups(
        self, groups: Array, values: Array, strata: Array, count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Permute the term's ``values`` among whole groups, which may differ in size."""
        sums = group_sums(groups, self.root[:, 0])
        sizes, others, residuals = sums @ self.root, sums @ self.others, sums @ self.residuals
        for order in _shuffles(strata, count, rng):
            term = values[order]
            overlap = others.T @ term
            gram = term.T @ (sizes * term)
            eigenvalues, axes = np.linalg.eigh(gram - overlap.T @ overlap)
            kept = eigenvalues > 1e-12 * np.trace(gram)
            gained = (axes[:, kept] / np.sqrt(eigenvalues[kept])).T @ (term.T @ residuals)
            yield self.statistics(gained, 0 * gained[:1])

    def test(self, permuted: Iterator[Array]) -> Array:
        """The `statistics` and their p-values; NaN where the others leave nothing to test."""
        if not self.term.shape[1] or not self.residuals.shape[1]:
            return np.full((2, 1 + self.factors.shape[1]), np.nan)
        gained = self.term.T @ self.residuals
        observed = self.statistics(gained, 0 * gained[:1])
        reached = np.array([observed, *permuted]) >= observed * (1 - 10 * TIE)
        return np.array([observed, reached.mean(axis=0)])


def between_groups(term: Array, fixed: Array) -> Array:
    """What the ``fixed`` columns leave of a term, with a row for each group (Smith's method)."""
    basis = orthonormal_basis(np.column_stack([np.ones(len(term)), fixed]))
    return orthonormal_basis(_rest(term, basis))
