"""The variance of factors that covariates drive, less what they would fit by chance.

For least-squares coefficients b with covariance C, and columns with covariance S,
E[b'Sb] = beta'S beta + tr(SC). Everything here follows from that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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


def split(covariance: Array) -> Array:
    """Divide 1'G1 among the terms, for a stack of covariances G of their contributions.

    A term gets (G^1/2 1)^2. These are the variances of the uncorrelated contributions nearest to
    the real ones that have the same sum. A G from which chance has been taken may have a negative
    part, which is divided by its row sums.
    """
    values, vectors = np.linalg.eigh(covariance)
    ones = vectors.sum(axis=-2)
    positive = np.einsum("...ta,...a->...t", vectors, np.sqrt(np.maximum(values, 0)) * ones)
    negative = np.einsum("...ta,...a->...t", vectors, np.minimum(values, 0) * ones)
    return (positive**2 + negative) * covariance.any(axis=-1)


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
    gets the c at which the left side peaks.
    """
    low, high = np.zeros_like(energy), np.ones_like(energy)
    for _ in range(BISECTIONS):
        c = (low + high) / 2
        first, second = dof / (1 - c), (n - dof) * reliability / (1 - c * reliability)
        rising = energy > first / (1 - c) + second / (1 - c * reliability)
        below = rising & (c * (energy - first - second) < freedom)
        low, high = np.where(below, c, low), np.where(below, high, c)
    return low


def unspread(eigenvalues: Array, dof: float) -> Array:
    """The true variances along the eigenvectors of a sample covariance, with the same sum.

    This is Stein's shrinker, smoothed as by Ledoit & Wolf (2022), with their bandwidth.
    """
    r = len(eigenvalues)
    if r < 2 or r >= dof or eigenvalues.min() <= 0:
        return eigenvalues
    ratio = r / dof
    width = min(ratio**2, 1) ** 0.35 / r**0.35
    gaps = 1 - eigenvalues / eigenvalues[:, None]
    real, imaginary = (np.mean(x / (gaps**2 + width**2), axis=1) for x in (gaps, width))
    shrunk = eigenvalues / ((1 - ratio + ratio * real) ** 2 + (ratio * imaginary) ** 2)
    return shrunk * eigenvalues.sum() / shrunk.sum()


@dataclass(frozen=True)
class Regression:
    """Of one block's scores on the covariates, with a random effect of any groups."""

    gram: Array
    """S, the covariance of the columns."""
    member: Array
    """``(term, column)``."""
    coefficients: Array
    """``(column, factor)``."""
    errors: Array
    """``(2, column, column)``: C for a unit of each of the ``components``."""
    components: Array
    """``(2, factor)``: the residual variance within groups, and between them."""
    dof: float
    """Of the residuals."""
    relative_error: Array
    """``(3, factor, factor)``: the covariance over the factors of the relative sampling errors of
    the contributions' variance, and of each of the components."""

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
        """Weighted least squares. ``weights`` are positive, with a mean of 1.

        ``adjusted_for`` are factors from whose residuals the scores were made uncorrelated, which
        makes the coefficients as uncertain as in an analysis of covariance.
        """
        n, root = len(weights), np.sqrt(weights)[:, None]
        x, y = (root * (a - weights @ a / n) for a in (columns, scores))
        gram = x.T @ x
        scale = diagonal_scale(gram)
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        kept = values > COLLINEAR * values.max(initial=0.0)
        whitening = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        inverse = whitening @ whitening.T
        coefficients = inverse @ (x.T @ y)
        fitted, dof = x @ coefficients, n - 1.0 - kept.sum()
        residuals, errors = y - fitted, np.array([inverse, 0 * inverse])
        components = np.array([np.sum(residuals**2, axis=0) / dof, np.zeros(y.shape[1])])
        sums = group_sums(np.arange(n) if groups is None else groups, np.ones(n))
        between_dof = np.inf
        if groups is not None:
            weighted = group_sums(groups, root[:, 0])
            sizes, totals = weighted @ root[:, 0], weighted @ x
            basis = np.column_stack([sizes / np.sqrt(n), totals @ whitening])
            components, between_dof = _variance_components(
                residuals, weighted @ residuals, sizes, basis, dof
            )
            errors[1] = (totals @ inverse).T @ (totals @ inverse)
        if adjusted_for is not None and 0 < adjusted_for.shape[1] < dof - 1:
            others = root * (adjusted_for - weights @ adjusted_for / n)
            others = orthonormal_basis(others)
            shrinker, added = _mixing(whitening, whitening.T @ (x.T @ others), n)
            shrinker = np.eye(len(gram)) - shrinker @ gram
            coefficients, errors = shrinker @ coefficients, shrinker @ errors @ shrinker.T + added
            fitted, r = x @ coefficients, others.shape[1]
            components, dof = components * dof / (dof - r), dof - r

        def relative_error(parts: Array) -> Array:
            """Of each factor's sum of squares, from how much each group adds to it."""
            shares = unit_columns(parts) ** 2
            deviations = sums @ (shares - shares.mean(axis=0))
            return deviations.T @ deviations

        # A few residuals often have lighter tails than their source; normal ones are the least.
        within, identity = relative_error(residuals) * n / dof, np.eye(y.shape[1])
        within += identity * np.maximum(2 / dof - within, 0)
        spread = np.array([relative_error(fitted), within, identity * 2 / between_dof])
        return cls(gram / n, member, coefficients, errors, components, dof, spread)

    def driven_by(self, covariance: Array) -> Array:
        """``(factor,)``: the variance that columns with this covariance drive, less chance."""
        fitted = np.sum(covariance @ self.coefficients * self.coefficients, axis=0)
        return fitted - np.tensordot(self.errors, covariance) @ self.components

    def _by_term(self, matrix: Array) -> Array:
        return self.member @ (self.gram * matrix) @ self.member.T

    @cached_property
    def _chance(self) -> Array:
        return np.array([self._by_term(error) for error in self.errors])

    def _covariance(self, coefficients: Array, components: Array) -> Array:
        fitted = np.array([self._by_term(np.outer(b, b)) for b in coefficients.T])
        return fitted - np.tensordot(components.T, self._chance, 1)

    @property
    def covariance(self) -> Array:
        """``(factor, term, term)``: an unbiased estimate of that of the terms' contributions."""
        return self._covariance(self.coefficients, self.components)

    def draws(self, count: int, generator: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """The `covariance` and the components, in a parametric bootstrap.

        The coefficients overstate the effects, so the draws are about ones that are shrunk to the
        unbiased size. Each draw is then moved by what that shrinking could not reach.
        """
        truth = replace(self, components=np.maximum(self.components, 0))
        raw, unbiased = self._covariance(self.coefficients, 0 * self.components), self.covariance
        sizes = [np.einsum("ftt->tf", x) for x in (unbiased, raw)]
        # Factors share a term's shrinkage in part, or clipping at 0 would inflate the block's.
        kept = np.maximum(sizes[0], 0)
        kept *= (np.maximum(sizes[0].sum(axis=1), 0) / np.maximum(kept.sum(axis=1), 1e-300))[
            :, None
        ]
        centre = self.coefficients * (self.member.T @ np.sqrt(kept / np.maximum(sizes[1], 1e-300)))
        shift = unbiased - self._covariance(centre, 0 * self.components)
        roots, relative = _roots(self.errors), _roots(self.relative_error)
        for _ in range(count):
            noise = roots @ generator.standard_normal((2, *centre.shape))
            noise = np.sum(noise * np.sqrt(truth.components)[:, None], axis=0)
            # The cube of a normal variable is close to a chi-squared one (Wilson & Hilferty 1931).
            normal = np.einsum(
                "kfg,kg->kf", relative, generator.standard_normal(relative.shape[:2])
            )
            ratios = np.maximum(1 + normal / 3 - np.sum(relative**2, axis=2) / 9, 0) ** 3
            of_gram, components = ratios[0], truth.components * ratios[1:]
            drawn = self._covariance(centre * np.sqrt(of_gram) + noise, components)
            yield drawn + shift, components + self.components - truth.components


def _roots(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None]


def _mixing(whitening: Array, overlap: Array, n: int) -> tuple[Array, Array]:
    """What to take off the coefficients, and what to add to C, for scores adjusted for others.

    ``overlap`` has the products of orthonormal bases of the design and of the others. Along a
    direction in which the design explains rho of them, chance adds rho / (1 - rho) / n of the
    residual variance. As rho nears 1 that swamps any effect, which is then left to the others.
    """
    axes, correlation, _ = np.linalg.svd(overlap, full_matrices=False)
    axes, odds = whitening @ axes, correlation**2 / np.maximum(1 - correlation**2, 1e-14)
    kept = 1 / (1 + (odds / n / MOST_MIXING) ** 2)
    return axes * (1 - kept) @ axes.T, axes * (kept**2 * odds) @ axes.T


def _variance_components(
    residuals: Array, totals: Array, sizes: Array, basis: Array, dof: float
) -> tuple[Array, float]:
    """By the method of moments, from |r|^2 and |Z'r|^2; and the groups' degrees of freedom.

    ``totals`` is Z'r, ``sizes`` the diagonal of Z'Z, and ``basis`` Z'Q for an orthonormal basis Q
    of the design. With A = Z'(I - QQ')Z, the two have the means (dof, tr A) and (tr A, tr A^2)
    times the variances within and between groups.
    """
    leverage = np.sum(basis**2, axis=1)
    first = np.sum(sizes - leverage)
    second = sizes @ (sizes - 2 * leverage) + np.sum((basis.T @ basis) ** 2)
    squares = np.array([np.sum(residuals**2, axis=0), np.sum(totals**2, axis=0)])
    # The design may hold the groups already, or each group be one sample.
    if first < 1e-6 * sizes.sum() or dof - first**2 / second < 1:
        return np.array([squares[0] / dof, 0 * squares[0]]), np.inf
    return np.linalg.solve([[dof, first], [first, second]], squares), first**2 / second
