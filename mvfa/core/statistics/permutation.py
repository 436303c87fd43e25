"""Permutation tests of one term's effect on a block's scores, given other columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis, symmetric_power
from mvfa.core.statistics.grouping import group_sums

LEAST_RELIABILITY = 0.2
"""A shared factor is never taken for more noise than this allows, which bounds the correction."""
MOSTLY_NOISE = 0.4
"""Of a shared score's residual variance, for its noise. The loadings' own error adds about this
much to the variance of the statistic."""
DOMINANT = 4.0
"""Times a shared score's residual variance. A term that drives more all but is that factor."""
TIE = 1e-10
"""A permutation that only relabels equal samples must count as reaching the statistic."""


@dataclass(frozen=True)
class Outcome:
    """Of one term on one block. What cannot be tested is NaN."""

    statistic: float
    """Pillai's trace."""
    p_value: float
    factor_statistic: Array
    """``(factor,)``: the partial R-squared."""
    factor_p_value: Array

    @classmethod
    def uniform(cls, n_factors: int, statistic: float, p_value: float) -> "Outcome":
        """The same figures for the block and for each of its factors."""
        return cls(statistic, p_value, np.full(n_factors, statistic), np.full(n_factors, p_value))


def _residuals(columns: Array, basis: Array) -> Array:
    """What an orthonormal ``basis`` leaves of each column; 0 if that is only rounding error."""
    residuals = columns - basis @ (basis.T @ columns)
    anything_left = np.sum(residuals**2, axis=0) > 1e-14 * np.sum(columns**2, axis=0)
    return np.where(anything_left, residuals, 0.0)


def calibrated(
    scores: Array, shared: Array, error: Array, term: Array, others: Array, weights: Array
) -> tuple[Array, Array]:
    """A block's scores, and regressors that hold the wider blocks' true factors fixed.

    The ``shared`` scores are noisy, so a term that drives them would seem to add to them. This is
    regression calibration: with R their residuals on all terms, C = cov(R), and ``error`` the
    covariance of their errors with those of [shared, scores], each loses its expected error,
    R C^-1 error. All but ``error`` have a row for each sample.
    """
    n_samples, n_shared = shared.shape
    root_weights = np.sqrt(weights / weights.mean())[:, None]
    of_others = orthonormal_basis(root_weights * np.column_stack([np.ones(n_samples), others]))
    of_term = orthonormal_basis(_residuals(root_weights * term, of_others))
    basis = np.hstack([of_others, of_term])
    residuals = _residuals(root_weights * shared, basis)

    # Axes A with A'CA = I, along which the errors are uncorrelated too. Then C^-1 = AA'.
    unit = np.sqrt(np.diagonal(error))
    dof = max(n_samples - basis.shape[1], 1)
    covariance = (residuals / unit).T @ (residuals / unit) / dof
    whitening = symmetric_power(covariance, -0.5, 1e-10) / unit[:, None]
    noise_share, rotation = np.linalg.eigh(whitening.T @ error[:, :n_shared] @ whitening)
    axes = whitening @ rotation

    # Along each axis, the correction takes away noise_share * strength of the residual.
    most_noise = 1 - LEAST_RELIABILITY
    strength = most_noise / np.maximum(noise_share, most_noise)
    # Where the term all but is a shared factor, only noise could tell its two effects apart. Then
    # all of the residual goes, and with it that direction of the term.
    driven = np.sum((of_term.T @ (root_weights * shared) @ axes) ** 2, axis=0) / n_samples
    confounded = (noise_share > MOSTLY_NOISE) & (driven > DOMINANT)
    strength[confounded] = 1 / noise_share[confounded]

    along_axes = (residuals / root_weights) @ axes
    expected_error = (along_axes * strength) @ (axes.T @ error)
    of_shared, of_scores = np.split(expected_error, [n_shared], axis=1)
    return scores - of_scores, shared - of_shared


def _shuffles(strata: Array, count: int, generator: np.random.Generator) -> Iterator[Array]:
    """Orders of the rows that keep each in its stratum. Each overwrites the one before."""
    by_stratum = np.argsort(strata, kind="stable")
    order = np.empty(len(strata), int)
    for _ in range(count):
        # A random amount below 1 reorders the rows of a stratum, and never reaches the next one.
        order[by_stratum] = np.argsort(strata + generator.random(len(strata)) / 2)
        yield order


@dataclass(frozen=True)
class PartialRegression:
    """Weighted scores and a term, from both of which the ``others`` have been regressed out."""

    others: Array
    """``(sample, axis)``: an orthonormal basis of the intercept and the other columns."""
    term: Array
    """``(sample, axis)``: an orthonormal basis of what they leave of the term."""
    residuals: Array
    """``(sample, axis)``: an orthonormal basis of what they leave of the scores."""
    factors: Array
    """``(axis, factor)``: each factor's residual in terms of ``residuals``, with length 1."""
    root_weights: Array
    """``(sample, 1)``."""

    @classmethod
    def of(
        cls, scores: Array, term: Array, others: Array, weights: Array, within: Array | None = None
    ) -> "PartialRegression":
        """Each group of ``within`` has an intercept of its own."""
        root_weights = np.sqrt(weights)[:, None]
        groups = np.zeros(len(weights), int) if within is None else within
        by_group = group_sums(groups, weights)
        group_weights = by_group @ np.ones((len(weights), 1))

        def centred(columns: Array) -> Array:
            """Weighted too. A column that is constant within the groups becomes exactly 0."""
            deviations = columns - (by_group @ columns / group_weights)[groups]
            varies = np.sum(deviations**2, axis=0) > 1e-20 * np.sum(columns**2, axis=0)
            return np.where(varies, root_weights * deviations, 0.0)

        of_others = orthonormal_basis(centred(others))
        residuals = _residuals(centred(scores), of_others)
        of_residuals = orthonormal_basis(residuals)
        lengths = np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
        intercept = root_weights / np.linalg.norm(root_weights)
        return cls(
            others=np.hstack([intercept, of_others]),
            term=orthonormal_basis(_residuals(centred(term), of_others)),
            residuals=of_residuals,
            factors=of_residuals.T @ residuals / lengths,
            root_weights=root_weights,
        )

    def _statistics(self, with_term: Array, with_others: Array | None = None) -> Array:
        """Pillai's trace, then each factor's partial R-squared.

        The arguments are the products T and O of the term and of the others with the residuals.
        O is 0 unless the residuals have been permuted. The trace is tr T (I - O'O)^-1 T', and a
        factor f has |Tf|^2 / (1 - |Of|^2). A little is added to each 1, so that neither is 0 / 0.
        """
        n_axes = with_term.shape[1]
        if with_others is None:
            with_others = np.zeros((1, n_axes))
        unexplained = (1 + TIE / 100) * np.eye(n_axes) - with_others.T @ with_others
        pillai = np.vdot(np.linalg.solve(unexplained, with_term.T), with_term.T)
        by_term = np.sum((with_term @ self.factors) ** 2, axis=0)
        by_others = np.sum((with_others @ self.factors) ** 2, axis=0)
        return np.append(pillai, by_term / (1 + TIE - by_others))

    def permuting_samples(
        self, strata: Array, count: int, generator: np.random.Generator
    ) -> Iterator[Array]:
        """Freedman & Lane (1983): permute the residuals within strata, and regress again."""
        for order in _shuffles(strata, count, generator):
            shuffled = self.residuals[order]
            yield self._statistics(self.term.T @ shuffled, self.others.T @ shuffled)

    def permuting_groups(
        self,
        groups: Array,
        values: Array,
        strata: Array,
        count: int,
        generator: np.random.Generator,
    ) -> Iterator[Array]:
        """Permute the term's ``(group, column)`` values among whole groups, of any sizes."""
        by_group = group_sums(groups, self.root_weights[:, 0])
        sizes = by_group @ self.root_weights
        others = by_group @ self.others
        residuals = by_group @ self.residuals
        for order in _shuffles(strata, count, generator):
            term = values[order]
            # What the others Q leave of the term X has the Gram matrix X'X - X'QQ'X.
            gram = term.T @ (sizes * term)
            overlap = others.T @ term
            eigenvalues, axes = np.linalg.eigh(gram - overlap.T @ overlap)
            kept = eigenvalues > 1e-12 * np.trace(gram)
            whitening = axes[:, kept] / np.sqrt(eigenvalues[kept])
            yield self._statistics(whitening.T @ (term.T @ residuals))

    def test(self, permuted: Iterator[Array]) -> Outcome:
        """Hold the observed statistics against permuted ones, among which they count too."""
        if not self.term.shape[1] or not self.residuals.shape[1]:
            return Outcome.uniform(self.factors.shape[1], np.nan, np.nan)
        observed = self._statistics(self.term.T @ self.residuals)
        reached = np.array([observed, *permuted]) >= observed * (1 - 10 * TIE)
        p_values = reached.mean(axis=0)
        return Outcome(observed[0], p_values[0], observed[1:], p_values[1:])


def between_groups(term: Array, fixed: Array) -> Array:
    """What the ``fixed`` columns leave of a term, with a row for each group (Smith's method)."""
    basis = orthonormal_basis(np.column_stack([np.ones(len(term)), fixed]))
    return orthonormal_basis(_residuals(term, basis))
