"""The prior of a factor: u = X b + N(0, sigma^2), with b ~ N(0, sigma^2 ratio) term by term."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.state import Factors


@dataclass(frozen=True)
class RidgeDesign:
    """Centred covariates of order 1, and the number of the term that each column belongs to."""

    matrix: Array
    term: Array

    @classmethod
    def empty(cls, n_samples: int) -> "RidgeDesign":
        return cls(np.empty((n_samples, 0)), np.empty(0, int))

    @cached_property
    def member(self) -> Array:
        """``(term, column)``."""
        return (np.unique(self.term)[:, None] == self.term).astype(float)

    @cached_property
    def _arrow(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """X'X with the widest term on its principal axes, where its own block is diagonal.

        A term of hundreds of levels then costs no large inverse. Returns that term's columns,
        its axes and eigenvalues, the other columns, and their products with it and themselves.
        """
        widest = self.member[self.member.sum(axis=1).argmax()] > 0
        gram = self.matrix.T @ self.matrix
        values, axes = np.linalg.eigh(gram[np.ix_(widest, widest)])
        cross, rest = axes.T @ gram[np.ix_(widest, ~widest)], gram[np.ix_(~widest, ~widest)]
        return widest, axes, np.maximum(values, 0.0), ~widest, cross, rest

    def ridge(self, cross: Array, ratios: Array) -> tuple[Array, Array, Array]:
        """With P = X'X + diag(1 / ratio) for each factor: P^-1 X'u, log|I + X'X diag(ratio)|, and
        the degrees of freedom of each term. ``cross`` is u'X, and ``ratios`` ``(factor, term)``.
        """
        wide, axes, values, rest, between, within = self._arrow
        penalty = 1 / (ratios @ self.member)
        diagonal = values + penalty[:, wide]
        # Eliminate the diagonal block, which leaves its Schur complement.
        eliminated = between / diagonal[:, :, None]
        schur = within - between.T @ eliminated + penalty[:, rest, None] * np.eye(len(within))
        inverse = np.linalg.inv(schur)
        first = cross[:, wide] @ axes / diagonal
        second = np.einsum("fab,fb->fa", inverse, cross[:, rest] - first @ between)
        coefficients, variance = np.empty((2, *cross.shape))
        coefficients[:, wide] = (first - np.einsum("fab,fb->fa", eliminated, second)) @ axes.T
        coefficients[:, rest] = second
        variance[:, wide] = 1 / diagonal + np.sum(eliminated @ inverse * eliminated, axis=2)
        variance[:, rest] = np.diagonal(inverse, axis1=1, axis2=2)
        log_determinant = np.log(diagonal).sum(axis=1) + np.linalg.slogdet(schur)[1]
        dof = (1 - variance * penalty) @ self.member.T
        return coefficients, log_determinant - np.log(penalty).sum(axis=1), dof


@dataclass(frozen=True)
class FactorPrior:
    """The fitted prior of each factor, with q(b) at its optimum."""

    variance: Array
    coefficients: Array
    """``(factor, column)``."""
    ratios: Array
    """``(factor, term)``."""
    dof: Array
    """``(factor, term)``."""
    cost: Array
    """``(factor,)``: KL of q(b), and what its spread adds to E[(u - Xb)^2] / 2 sigma^2."""

    def means(self, design: RidgeDesign) -> Array:
        return design.matrix @ self.coefficients.T


def fit_prior(
    design: RidgeDesign, factors: Factors, depth: Array, ratios: Array | None = None
) -> FactorPrior:
    """Raise the evidence of each factor, starting from ``ratios``; depth gets no covariates.

    With b integrated out the evidence is -n log(sigma^2) / 2 - log|I + X'X diag(ratio)| / 2,
    where n sigma^2 = E[u'u] - u'X P^-1 X'u.
    """
    n, n_factors = factors.mean.shape
    squares = factors.squares
    if not design.term.size or not n_factors:
        empty = np.zeros((n_factors, len(design.member)))
        coefficients = np.zeros((n_factors, design.term.size))
        return FactorPrior(squares / n, coefficients, empty, empty, np.zeros(n_factors))
    cross = factors.mean.T @ design.matrix * ~depth[:, None]
    return prior_from_sums(design, cross, squares, n, depth, ratios)


def prior_from_sums(
    design: RidgeDesign,
    cross: Array,
    squares: Array,
    n: int,
    depth: Array,
    ratios: Array | None = None,
) -> FactorPrior:
    """`fit_prior` from E[u'X] and E[u'u]. Of the design's matrix only X'X matters."""

    def given(ratios: Array) -> tuple[list[Array], Array]:
        ratios = np.clip(ratios * ~depth[:, None], *np.divide(tuning.RATIO_RANGE, n))
        coefficients, log_determinant, dof = design.ridge(cross, ratios)
        variance = np.maximum(squares - np.sum(coefficients * cross, axis=1), 1e-12 * squares) / n
        size = np.sum(coefficients**2 @ design.member.T / ratios, axis=1)
        cost = (log_determinant + size / variance) / 2
        return [variance, coefficients, ratios, dof, cost], n * np.log(variance) + log_determinant

    fresh = ratios is None
    best, loss = given(
        np.full((len(squares), len(design.member)), 10 / n) if ratios is None else ratios
    )
    for _ in range(6 if fresh else 1):
        # MacKay's fixed point: ratio = |b|^2 / (sigma^2 dof). It is kept where it is better.
        variance, coefficients, _, dof, _ = best
        sizes = coefficients**2 @ design.member.T / variance[:, None]
        trial, trial_loss = given(sizes / np.maximum(dof, 1e-12))
        better = trial_loss < loss
        best = [np.where(better, new.T, old.T).T for new, old in zip(trial, best, strict=True)]
        loss = np.minimum(loss, trial_loss)
    return FactorPrior(*best)
