"""The design of a formula with smooth or random terms, whose indicators stay sparse.

It makes the prior of a factor a linear mixed model: u = X b + N(0, sigma^2 / weight), with
b ~ N(0, sigma^2 ratio) term by term.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_prior import FactorPrior, Ridge, RidgeDesign, prior_from_sums
from mvfa.core.bayes.mixed_equations import Gram, MixedEquations
from mvfa.core.bayes.whitening import WeightedColumns, Whitening
from mvfa.core.regression.basis import Basis
from mvfa.core.regression.terms import Terms


@dataclass(frozen=True)
class MixedDesign(RidgeDesign):
    """``matrix`` has the parametric and the smooth columns. ``term`` goes on to the indicators."""

    n_parametric: int
    """The leading columns that are parametric."""
    codes: Array
    """``(sample, random term)``: the levels from 1 up, and 0 for none."""
    n_levels: tuple[int, ...]
    weights: Array
    """``(sample,)``: relative precisions. All means are weighted by them."""

    @classmethod
    def of(cls, terms: Terms, design: Array) -> "MixedDesign":
        """The parametric columns are standardised. The smooth ones carry their prior, and stay."""
        matrix = terms.dense_columns(design)
        parametric = matrix[:, : terms.n_parametric]
        parametric /= Basis.standardising(parametric).scale
        matrix -= matrix.mean(axis=0)
        # A category of one level has no column, and so no number.
        term = np.unique(terms.owner, return_inverse=True)[1]
        n_levels = tuple(random.width for random in terms.random)
        codes = terms.codes(design)
        return cls(matrix, term, terms.n_parametric, codes, n_levels, np.ones(len(design)))

    @property
    def n_terms(self) -> int:
        return int(self.term.max()) + 1

    @property
    def flexible(self) -> Array:
        """``(term,)``: marks the smooth and the random terms."""
        return ~np.isin(np.arange(self.n_terms), self.term[: self.n_parametric])

    @property
    def random_terms(self) -> Array:
        """The number of each random term."""
        return np.arange(self.n_terms - len(self.n_levels), self.n_terms)

    @property
    def parametric(self) -> Array:
        return self.matrix[:, : self.n_parametric]

    @property
    def broad(self) -> Array:
        of_dense = self.term[: self.matrix.shape[1]]
        place_in_term = np.arange(len(of_dense)) - np.searchsorted(of_dense, of_dense)
        return self.matrix[:, ~self.flexible[of_dense] | (place_in_term < tuning.BROAD_SHAPES)]

    @cached_property
    def indicators(self) -> scipy.sparse.csr_array:
        """``(sample, level)``, over all random terms, and not centred."""
        return indicators_of(self.codes, self.n_levels)

    def centred(self, values: Array) -> Array:
        return values - self.weights @ values / self.weights.sum()

    def times(self, coefficients: Array) -> Array:
        dense, of_levels = np.split(coefficients.T, [self.matrix.shape[1]])
        return self.matrix @ dense + self.centred(self.indicators @ of_levels)

    def cross(self, values: Array) -> Array:
        weighted = self.weights[:, None] * self.centred(values)
        return np.hstack([weighted.T @ self.matrix, (self.indicators.T @ weighted).T])

    def of_rows(self, rows: Array, weights: Array | None = None) -> "MixedDesign":
        everyone = np.arange(len(self.matrix))
        if weights is None and np.array_equal(everyone[rows], everyone):
            return self  # With its products, which cost more than all else.
        matrix = self.matrix[rows]
        weights = self.weights[rows] if weights is None else weights
        matrix -= weights @ matrix / weights.sum()
        return replace(self, matrix=matrix, codes=self.codes[rows], weights=weights)

    def of_resample(self, rows: Array, unit: Array) -> "MixedDesign":
        """A subject that is drawn twice stands for two subjects, so each copy gets a level."""
        drawn = self.of_rows(rows)
        order = np.argsort(rows, kind="stable")
        copy = np.empty(len(rows), int)
        copy[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        codes = drawn.codes.copy()
        n_levels = list(self.n_levels)
        for r in np.flatnonzero(self.nested_in(unit)):
            known = codes[:, r] > 0
            pairs = codes[known, r] + (n_levels[r] + 1) * copy[known]
            codes[known, r] = 1 + np.unique(pairs, return_inverse=True)[1]
            n_levels[r] = max(int(codes[:, r].max()), 1)
        of_dense = self.term[: self.matrix.shape[1]]
        term = np.concatenate([of_dense, np.repeat(self.random_terms, n_levels)])
        return replace(drawn, term=term, codes=codes, n_levels=tuple(n_levels))

    def nested_in(self, groups: Array) -> Array:
        """``(random term,)``: whether none of its levels reaches into two groups."""
        return np.array([_determines(x[x > 0], groups[x > 0]) for x in self.codes.T], bool)

    def naming(self, groups: Array) -> Array:
        """``(random term,)``: whether its levels are the groups."""
        whole = np.array([_determines(groups, codes) for codes in self.codes.T], bool)
        return whole & self.nested_in(groups)

    def allowing_for(self, groups: Array | None) -> "MixedDesign":
        """With a random term for groups that are numbered from 0, unless it has one already."""
        if groups is None or self.codes.any() or groups.max() + 1 == len(groups):
            return self
        n_groups = int(groups.max()) + 1
        return replace(
            self,
            term=np.append(self.term, np.full(n_groups, self.n_terms)),
            codes=np.column_stack([self.codes, groups + 1]),
            n_levels=(*self.n_levels, n_groups),
        )

    def with_parametric_term(self, columns: Array) -> "MixedDesign":
        """With one more parametric term, which comes first."""
        standardised = self.centred(columns) / Basis.standardising(columns).scale
        return replace(
            self,
            matrix=np.hstack([standardised, self.matrix]),
            term=np.append(np.zeros(columns.shape[1], int), self.term + 1),
            n_parametric=self.n_parametric + columns.shape[1],
        )

    def only(self, kept: Array) -> "MixedDesign":
        kept_terms = np.isin(self.random_terms, self.term[kept])
        matrix = self.matrix * kept[: self.matrix.shape[1]]
        return replace(self, matrix=matrix, codes=self.codes * kept_terms)

    def ratio_range(self, n: int) -> tuple[Array | float, Array | float]:
        least, most = super().ratio_range(n)
        return least, np.where(self.flexible, max(tuning.MOST_FLEXIBLE_RATIO, most), most)

    def other_starts(self) -> Iterator[tuple[int, float]]:
        for term in np.flatnonzero(self.flexible):
            for ratio in tuning.FLEXIBLE_STARTS:
                yield int(term), ratio

    @cached_property
    def gram(self) -> Gram:
        return Gram.of(self.matrix, self.indicators, self.term, self.weights)

    @cached_property
    def weighted(self) -> WeightedColumns:
        return WeightedColumns.of(self.matrix, self.indicators, self.term, self.weights)

    def whitening(self, ratios: Array) -> Whitening:
        return Whitening(self.weighted, ratios)

    def equations(self, ratios: Array) -> MixedEquations:
        return MixedEquations(self.gram, ratios)

    def ridge(self, cross: Array, ratios: Array) -> Ridge:
        equations = self.equations(ratios)
        return Ridge(equations.solve(cross), equations.log_determinant, equations.dof)

    def fit(self, values: Array) -> FactorPrior:
        """The mixed model of each of ``(sample, factor)`` values, by restricted likelihood."""
        squares = np.maximum(self.weights @ self.centred(values) ** 2, 1e-300)
        no_depth = np.zeros(len(squares), bool)
        freedom = max(len(values) - 1, 1)  # The mean has taken one.
        sums = self.cross(values), squares, freedom
        return prior_from_sums(self, *sums, no_depth, n_steps=tuning.SETTLED_RATIO_STEPS)


def indicators_of(codes: Array, n_levels: tuple[int, ...]) -> scipy.sparse.csr_array:
    """``(row, level)``. ``codes`` may stop short of the last random terms."""
    rows, random = np.nonzero(codes)
    starts = np.cumsum([0, *n_levels])
    columns = starts[random] + codes[rows, random] - 1
    shape = len(codes), int(starts[-1])
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _determines(first: Array, second: Array) -> bool:
    """Whether samples with the same ``first`` number always have the same ``second``."""
    _, example, index = np.unique(first, return_index=True, return_inverse=True)
    return bool(np.all(second == second[example[index]]))
