"""The variance of factors that covariates drive, less what they would fit by chance.

For least-squares coefficients b with covariance C, and columns with covariance S,
E[b'Sb] = beta'S beta + tr(SC). Everything here follows from that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale, orthonormal_basis, unit_columns
from mvfa.core.statistics.grouping import group_sums

COLLINEAR = 1e-11
"""A direction of the standardised design with less than this share of the top variance is none."""
MOST_MIXING = 0.3
"""An effect is halved where its error from mixing alone is this share of the residual variance."""
BISECTIONS = 30
"""Enough for nine digits."""
_TINY = 1e-300
"""Stands in for a divisor of 0, where the dividend is 0 too."""


def split(covariance: Array) -> Array:
    """Divide 1'G1 among the terms, for a stack of covariances G of their contributions.

    A term gets (G^1/2 1)^2. These are the variances of the uncorrelated contributions nearest to
    the real ones that have the same sum. A G from which chance has been taken may have a negative
    part, which is divided by its row sums.
    """
    values, vectors = np.linalg.eigh(covariance)
    # With G = V diag(d) V', any function of G takes 1 to V (f(d) * V'1).
    rotated_ones = vectors.sum(axis=-2)
    root_values = np.sqrt(np.maximum(values, 0))
    positive = np.einsum("...ta,...a->...t", vectors, root_values * rotated_ones)
    negative = np.einsum("...ta,...a->...t", vectors, np.minimum(values, 0) * rotated_ones)
    # A term that contributes nothing gets exactly 0, and not rounding error.
    return np.where(covariance.any(axis=-1), positive**2 + negative, 0.0)


def own_noise_share(
    freedom: Array, energy: Array, dof: Array, reliability: Array, n: Array | int
) -> Array:
    """c such that z - c u is a sample's score z on loadings that were fitted without it.

    Loadings with p degrees of ``freedom`` follow each sample's noise in proportion to its factor
    u. That is the Onsager term of approximate message passing: c is the least root of

        c (energy - dof / (1 - c) - (n - dof) k / (1 - c k)) = p,

    where ``energy`` is E[u'u] over the variance of a score's error, ``dof`` is that of f, and k is
    the ``reliability`` of a score. Without covariates this gives the spiked model's known overlap
    (Benaych-Georges & Nadakuditi 2012). A factor that noise alone can explain has no root, and
    gets the c at which the left side peaks. All arrays are ``(factor,)``.
    """
    low = np.zeros_like(energy)
    high = np.ones_like(energy)
    for _ in range(BISECTIONS):
        c = (low + high) / 2
        of_function = dof / (1 - c)
        of_residuals = (n - dof) * reliability / (1 - c * reliability)
        left_side = c * (energy - of_function - of_residuals)
        # Whether the derivative of the left side is positive.
        rising = energy > of_function / (1 - c) + of_residuals / (1 - c * reliability)
        below_root = rising & (left_side < freedom)
        low = np.where(below_root, c, low)
        high = np.where(below_root, high, c)
    return low


def unspread(eigenvalues: Array, dof: float) -> Array:
    """The true variances along the eigenvectors of a sample covariance, with the same sum.

    This is Stein's shrinker, smoothed as by Ledoit & Wolf (2022), with their bandwidth h. With
    c = size / dof, the eigenvalue l_i is divided by |1 - c + c m_i|^2, where m_i is the mean over j
    of 1 / (1 - l_j / l_i - ih).
    """
    size = len(eigenvalues)
    if size < 2 or size >= dof or eigenvalues.min() <= 0:
        return eigenvalues
    ratio = size / dof
    bandwidth = min(ratio**2, 1) ** 0.35 / size**0.35
    gaps = 1 - eigenvalues / eigenvalues[:, None]
    squared_moduli = gaps**2 + bandwidth**2
    real = np.mean(gaps / squared_moduli, axis=1)
    imaginary = np.mean(bandwidth / squared_moduli, axis=1)
    shrunk = eigenvalues / ((1 - ratio + ratio * real) ** 2 + (ratio * imaginary) ** 2)
    return shrunk * eigenvalues.sum() / shrunk.sum()


@dataclass(frozen=True)
class RelativeErrors:
    """``(factor, factor)`` covariances of the relative sampling errors of three variances."""

    driven: Array
    """Of the variance of the covariates' contributions."""
    within: Array
    """Of the residual variance within groups."""
    between: Array
    """Of the residual variance between groups."""

    def roots(self) -> Array:
        """``(3, factor, factor)``: a square root of each, in the order of the fields."""
        return _roots(np.array([self.driven, self.within, self.between]))


@dataclass(frozen=True)
class Regression:
    """Of one block's scores on the covariates, with a random effect of any groups."""

    gram: Array
    """``(column, column)``: S, the covariance of the columns."""
    member: Array
    """``(term, column)``: 1 where a column belongs to a term."""
    coefficients: Array
    """``(column, factor)``."""
    errors: Array
    """``(2, column, column)``: C for a unit of each of the ``components``."""
    components: Array
    """``(2, factor)``: the residual variance within groups, and between them."""
    dof: float
    """Of the residuals."""
    relative_errors: RelativeErrors

    @classmethod
    def fit(
        cls,
        columns: Array,
        member: Array,
        scores: Array,
        weights: Array,
        groups: Array | None = None,
        adjusted_for: Array | None = None,
    ) -> "Regression":
        """Weighted least squares of ``(sample, factor)`` scores on ``(sample, column)`` columns.

        ``weights`` are positive, with a mean of 1. ``adjusted_for`` are factors from whose
        residuals the scores were made uncorrelated, which makes the coefficients as uncertain as
        in an analysis of covariance.
        """
        n = len(weights)
        x = _centred_and_weighted(columns, weights)
        y = _centred_and_weighted(scores, weights)
        gram = x.T @ x
        whitening = _whitening(gram)
        inverse = whitening @ whitening.T
        coefficients = inverse @ (x.T @ y)
        fitted = x @ coefficients
        residuals = y - fitted
        dof = n - 1.0 - whitening.shape[1]

        errors = np.array([inverse, np.zeros_like(inverse)])
        components = np.array([np.sum(residuals**2, axis=0) / dof, np.zeros(y.shape[1])])
        between_dof = np.inf
        if groups is not None:
            # The weighted indicators Z of the groups have sqrt(w) where a sample is a member.
            root_weights = np.sqrt(weights)
            by_group = group_sums(groups, root_weights)
            sizes = by_group @ root_weights
            column_totals = by_group @ x
            basis_totals = np.column_stack([sizes / np.sqrt(n), column_totals @ whitening])
            components, between_dof = _variance_components(
                residuals, by_group @ residuals, sizes, basis_totals, dof
            )
            # A unit of variance between groups adds (X'X)^-1 X'Z Z'X (X'X)^-1 to C.
            errors[1] = (column_totals @ inverse).T @ (column_totals @ inverse)

        if adjusted_for is not None and 0 < adjusted_for.shape[1] < dof - 1:
            others = orthonormal_basis(_centred_and_weighted(adjusted_for, weights))
            removed, added = _mixing(whitening, whitening.T @ (x.T @ others), n)
            shrinker = np.eye(len(gram)) - removed @ gram
            coefficients = shrinker @ coefficients
            errors = shrinker @ errors @ shrinker.T + added
            fitted = x @ coefficients
            components = components * dof / (dof - others.shape[1])
            dof -= others.shape[1]

        # A variance with d degrees of freedom has the relative variance 2 / d, if it is of normal
        # values. A few residuals often have lighter tails than their source, so that is the least.
        identity = np.eye(y.shape[1])
        within = _relative_error(residuals, groups) * n / dof
        within += identity * np.maximum(2 / dof - within, 0)
        relative_errors = RelativeErrors(
            driven=_relative_error(fitted, groups),
            within=within,
            between=identity * 2 / between_dof,
        )
        return cls(gram / n, member, coefficients, errors, components, dof, relative_errors)

    def driven_by(self, covariance: Array) -> Array:
        """``(factor,)``: the variance that columns with this covariance drive, less chance."""
        fitted = np.sum(covariance @ self.coefficients * self.coefficients, axis=0)  # b'Sb
        chance = np.tensordot(self.errors, covariance) @ self.components  # tr(SC)
        return fitted - chance

    def _by_term(self, matrix: Array) -> Array:
        """``(term, term)``: the parts of tr(S ``matrix``) that each pair of terms holds."""
        return self.member @ (self.gram * matrix) @ self.member.T

    @cached_property
    def _chance(self) -> Array:
        """``(2, term, term)``: tr(SC) for a unit of each component."""
        return np.array([self._by_term(error) for error in self.errors])

    def _fitted_covariance(self, coefficients: Array) -> Array:
        """``(factor, term, term)``: that of the terms' contributions, with chance left in."""
        return np.array([self._by_term(np.outer(b, b)) for b in coefficients.T])

    def _unbiased_covariance(self, coefficients: Array, components: Array) -> Array:
        return self._fitted_covariance(coefficients) - np.tensordot(components.T, self._chance, 1)

    @property
    def covariance(self) -> Array:
        """``(factor, term, term)``: an unbiased estimate of that of the terms' contributions."""
        return self._unbiased_covariance(self.coefficients, self.components)

    def _shrunk_coefficients(self) -> Array:
        """The coefficients, scaled so that each term contributes its unbiased variance."""
        fitted = np.einsum("ftt->tf", self._fitted_covariance(self.coefficients))
        unbiased = np.einsum("ftt->tf", self.covariance)
        # Factors share a term's shrinkage in part, or clipping at 0 would inflate the block's.
        clipped = np.maximum(unbiased, 0)
        of_block = np.maximum(unbiased.sum(axis=1), 0)
        correction = of_block / np.maximum(clipped.sum(axis=1), _TINY)
        target = clipped * correction[:, None]
        return self.coefficients * (self.member.T @ np.sqrt(target / np.maximum(fitted, _TINY)))

    def draws(self, count: int, generator: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """The `covariance` and the components, in a parametric bootstrap.

        The coefficients overstate the effects, so the draws are about ones that are shrunk to the
        unbiased size. Each draw is then moved by what that shrinking could not reach.
        """
        true_components = np.maximum(self.components, 0)
        true_coefficients = self._shrunk_coefficients()
        shift = self.covariance - self._fitted_covariance(true_coefficients)
        error_roots = _roots(self.errors)
        relative_roots = self.relative_errors.roots()
        for _ in range(count):
            unit_noise = error_roots @ generator.standard_normal((2, *true_coefficients.shape))
            noise = np.sum(unit_noise * np.sqrt(true_components)[:, None], axis=0)
            driven_ratio, *component_ratios = _variance_ratios(relative_roots, generator)
            components = true_components * component_ratios
            coefficients = true_coefficients * np.sqrt(driven_ratio) + noise
            covariance = self._unbiased_covariance(coefficients, components)
            yield covariance + shift, components + self.components - true_components


def _centred_and_weighted(values: Array, weights: Array) -> Array:
    """Rows on which plain least squares is the weighted one with an intercept."""
    return np.sqrt(weights)[:, None] * (values - weights @ values / len(weights))


def _whitening(gram: Array) -> Array:
    """``(column, rank)``: W with W' ``gram`` W = I, so that WW' is a generalised inverse."""
    scale = diagonal_scale(gram)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > COLLINEAR * values.max(initial=0.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def _relative_error(values: Array, groups: Array | None) -> Array:
    """``(factor, factor)``: of each column's sum of squares, from what each group adds to it."""
    shares = unit_columns(values) ** 2
    deviations = shares - shares.mean(axis=0)
    if groups is not None:
        deviations = group_sums(groups, np.ones(len(groups))) @ deviations
    return deviations.T @ deviations


def _roots(covariances: Array) -> Array:
    """R with RR' equal to each of a stack of covariances."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None]


def _variance_ratios(roots: Array, generator: np.random.Generator) -> Array:
    """``(stack, factor)``: estimated over true variances, with the covariances that have ``roots``.

    For z ~ N(0, v), (1 + z / 3 - v / 9)^3 is close to a chi-squared variable with the mean 1 and
    the variance v (Wilson & Hilferty 1931).
    """
    normal = np.einsum("kfg,kg->kf", roots, generator.standard_normal(roots.shape[:2]))
    variance = np.sum(roots**2, axis=2)
    return np.maximum(1 + normal / 3 - variance / 9, 0) ** 3


def _mixing(whitening: Array, overlap: Array, n: int) -> tuple[Array, Array]:
    """What to take off the coefficients, and what to add to C, for scores adjusted for others.

    ``overlap`` has the products of orthonormal bases of the design and of the others. Along a
    direction in which the design explains rho of them, chance adds rho / (1 - rho) / n of the
    residual variance. As rho nears 1 that swamps any effect, which is then left to the others.
    """
    whitened_axes, correlation, _ = np.linalg.svd(overlap, full_matrices=False)
    axes = whitening @ whitened_axes
    odds = correlation**2 / np.maximum(1 - correlation**2, 1e-14)
    kept = 1 / (1 + (odds / n / MOST_MIXING) ** 2)
    removed = (axes * (1 - kept)) @ axes.T
    added = (axes * (kept**2 * odds)) @ axes.T
    return removed, added


def _variance_components(
    residuals: Array, totals: Array, sizes: Array, basis: Array, dof: float
) -> tuple[Array, float]:
    """By the method of moments, from |r|^2 and |Z'r|^2; and the groups' degrees of freedom.

    ``totals`` is Z'r, ``sizes`` the diagonal of Z'Z, and ``basis`` Z'Q for an orthonormal basis Q
    of the design. With A = Z'(I - QQ')Z, the two have the means (dof, tr A) and (tr A, tr A^2)
    times the variances within and between groups.
    """
    leverage = np.sum(basis**2, axis=1)
    trace = np.sum(sizes - leverage)
    trace_of_square = sizes @ (sizes - 2 * leverage) + np.sum((basis.T @ basis) ** 2)
    residual_squares = np.sum(residuals**2, axis=0)
    total_squares = np.sum(totals**2, axis=0)
    design_holds_groups = trace < 1e-6 * sizes.sum()
    # No freedom is left within the groups if each is one sample.
    if design_holds_groups or dof - trace**2 / trace_of_square < 1:
        return np.array([residual_squares / dof, np.zeros_like(residual_squares)]), np.inf
    expectations = [[dof, trace], [trace, trace_of_square]]
    components = np.linalg.solve(expectations, np.array([residual_squares, total_squares]))
    return components, trace**2 / trace_of_square
