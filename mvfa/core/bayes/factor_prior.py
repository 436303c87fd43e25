"""The prior of a factor: u = X b + N(0, sigma^2), with b ~ N(0, sigma^2 ratio) term by term."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.state import Factors


@dataclass(frozen=True)
class Ridge:
    """A ridge regression of each factor, with P = X'X + diag(1 / ratio)."""

    coefficients: Array
    """``(factor, column)``: P^-1 X'u."""
    log_determinant: Array
    """``(factor,)``: log|I + X'X diag(ratio)|."""
    dof: Array
    """``(factor, term)``: the degrees of freedom."""


@dataclass(frozen=True)
class _ArrowGram:
    """X'X with the widest term on its principal axes, where its own block is diagonal.

    A term of hundreds of levels then costs no large inverse.
    """

    wide: Array
    """``(column,)``: marks that term."""
    axes: Array
    values: Array
    """Its diagonal."""
    between: Array
    """Its products with the other columns."""
    rest: Array
    """Theirs with themselves."""


@dataclass(frozen=True)
class RidgeDesign:
    """Centred covariates of order 1, and the number of the term that each column belongs to.

    `MixedDesign` adds smooth and random terms. Of those, ``matrix`` lacks the indicators, so
    products with the design go through `times` and `cross`.
    """

    matrix: Array
    term: Array

    @classmethod
    def empty(cls, n_samples: int) -> "RidgeDesign":
        return cls(np.empty((n_samples, 0)), np.empty(0, int))

    def of_rows(self, rows: Array) -> "RidgeDesign":
        matrix = self.matrix[rows]
        return RidgeDesign(matrix - matrix.mean(axis=0), self.term)

    def of_resample(self, rows: Array, unit: Array) -> "RidgeDesign":
        """``rows`` hold whole ones of each sample's ``unit``, and some of those more than once."""
        return self.of_rows(rows)

    def only(self, kept: Array) -> "RidgeDesign":
        """With 0 in all columns but the marked ones, which make up whole terms."""
        return RidgeDesign(self.matrix * kept, self.term)

    @property
    def parametric(self) -> Array:
        """The columns that may account for an agreement of views."""
        return self.matrix

    @property
    def broad(self) -> Array:
        """The columns along which a factor that is too weak to stand out is looked for."""
        return self.matrix

    def times(self, coefficients: Array) -> Array:
        """``(sample, factor)``: X b, for ``(factor, column)`` coefficients."""
        return self.matrix @ coefficients.T

    def cross(self, values: Array) -> Array:
        """``(factor, column)``: u'X, for ``(sample, factor)`` values."""
        return values.T @ self.matrix

    def ratio_range(self, n: int) -> tuple[Array | float, Array | float]:
        """The least and the most, for all terms or for each."""
        least, most = tuning.RATIO_RANGE
        return least / n, most / n

    def other_starts(self) -> Iterator[tuple[int, float]]:
        """A term and a ratio to try for it, where the evidence may have several maxima."""
        yield from ()

    @cached_property
    def member(self) -> Array:
        """``(term, column)``."""
        return (np.unique(self.term)[:, None] == self.term).astype(float)

    @cached_property
    def _gram(self) -> _ArrowGram:
        wide = self.member[self.member.sum(axis=1).argmax()] > 0
        gram = self.matrix.T @ self.matrix
        values, axes = np.linalg.eigh(gram[np.ix_(wide, wide)])
        between = axes.T @ gram[np.ix_(wide, ~wide)]
        return _ArrowGram(wide, axes, np.maximum(values, 0.0), between, gram[np.ix_(~wide, ~wide)])

    def ridge(self, cross: Array, ratios: Array) -> Ridge:
        """For each factor, from ``(factor, column)`` u'X and ``(factor, term)`` ratios."""
        gram = self._gram
        wide = gram.wide
        rest = ~gram.wide
        penalty = 1 / (ratios @ self.member)
        # P = [[diagonal, B], [B', C]]. Eliminating the diagonal leaves C - B' diagonal^-1 B.
        diagonal = gram.values + penalty[:, wide]
        eliminated = gram.between / diagonal[:, :, None]
        schur = gram.rest - gram.between.T @ eliminated
        schur += penalty[:, rest, None] * np.eye(len(gram.rest))
        inverse = np.linalg.inv(schur)

        by_itself = cross[:, wide] @ gram.axes / diagonal
        of_rest = np.einsum("fab,fb->fa", inverse, cross[:, rest] - by_itself @ gram.between)
        of_wide = by_itself - np.einsum("fab,fb->fa", eliminated, of_rest)
        coefficients = np.empty(cross.shape)
        coefficients[:, wide] = of_wide @ gram.axes.T
        coefficients[:, rest] = of_rest

        variance = np.empty(cross.shape)  # The diagonal of P^-1, the wide term's on its axes.
        variance[:, wide] = 1 / diagonal + np.sum(eliminated @ inverse * eliminated, axis=2)
        variance[:, rest] = np.diagonal(inverse, axis1=1, axis2=2)
        log_determinant = np.log(diagonal).sum(axis=1) + np.linalg.slogdet(schur)[1]
        dof = (1 - variance * penalty) @ self.member.T
        return Ridge(coefficients, log_determinant - np.log(penalty).sum(axis=1), dof)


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
        return design.times(self.coefficients)

    def where(self, marks: Array, other: "FactorPrior") -> "FactorPrior":
        """This prior for the marked factors, and the other for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return FactorPrior(*(np.where(marks, one.T, two.T).T for one, two in pairs))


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
    cross = design.cross(factors.mean) * ~depth[:, None]
    return prior_from_sums(design, cross, squares, n, depth, ratios)


def prior_from_sums(
    design: RidgeDesign,
    cross: Array,
    squares: Array,
    n: int,
    depth: Array,
    ratios: Array | None = None,
    n_steps: int = tuning.FIRST_RATIO_STEPS,
) -> FactorPrior:
    """`fit_prior` from E[u'X] and E[u'u]. Of the design's matrix only X'X matters.

    It takes ``n_steps`` from a fresh start, and one from given ``ratios``.
    """

    def given(ratios: Array) -> tuple[FactorPrior, Array]:
        """The best prior at these ratios, and minus twice its evidence."""
        ratios = np.clip(ratios * ~depth[:, None], *design.ratio_range(n))
        ridge = design.ridge(cross, ratios)
        left = squares - np.sum(ridge.coefficients * cross, axis=1)
        variance = np.maximum(left, 1e-12 * squares) / n
        size = np.sum(ridge.coefficients**2 @ design.member.T / ratios, axis=1)
        cost = (ridge.log_determinant + size / variance) / 2
        prior = FactorPrior(variance, ridge.coefficients, ratios, ridge.dof, cost)
        return prior, n * np.log(variance) + ridge.log_determinant

    def better(best: FactorPrior, loss: Array, ratios: Array) -> tuple[FactorPrior, Array]:
        trial, trial_loss = given(ratios)
        return trial.where(trial_loss < loss, best), np.minimum(loss, trial_loss)

    first = np.full((len(squares), len(design.member)), tuning.FIRST_RATIO / n)
    best, loss = given(first if ratios is None else ratios)
    for term, ratio in design.other_starts() if ratios is None else ():
        start = best.ratios.copy()
        start[:, term] = ratio
        best, loss = better(best, loss, start)
    for _ in range(n_steps if ratios is None else 1):
        # MacKay's fixed point: ratio = |b|^2 / (sigma^2 dof). It is kept where it is better.
        sizes = best.coefficients**2 @ design.member.T / best.variance[:, None]
        best, loss = better(best, loss, sizes / np.maximum(best.dof, 1e-12))
    return best
