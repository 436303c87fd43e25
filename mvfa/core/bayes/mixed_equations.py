"""Henderson's equations P b = X'u, with P = X'X + diag(1 / ratio), for many factors at once.

The widest term is taken on axes where its own block of X'X is diagonal, as that of a random
effect's indicators is already. Then P = [[D, B], [B', C]], and only the Schur complement
S = C - B' D^-1 B of the other columns is inverted. To centre the indicators would fill them in, so
an intercept without a penalty stands last among those others, which comes to the same.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from mvfa._typing import Array

MOST_POOLED_ENTRIES = 2**23
"""Of the stack of B'B, one for each size that levels have: 64 MB."""


@dataclass(frozen=True)
class Gram:
    """The weighted X'X of dense columns and indicators, in the blocks of P."""

    term: Array
    wide: Array
    """``(column,)``: marks the widest term."""
    axes: Array | None
    """None for indicators."""
    values: Array
    """The diagonal of that term's block."""
    between: Array
    """B."""
    rest: Array
    """C, without the penalties."""
    totals: Array
    """``(column,)``: X'1."""

    @classmethod
    def of(
        cls, matrix: Array, indicators: scipy.sparse.csr_array, term: Array, weights: Array
    ) -> "Gram":
        n_dense = matrix.shape[1]
        root = np.sqrt(weights)[:, None]
        dense = matrix if np.all(weights == 1) else matrix * root
        sparse = scipy.sparse.hstack([indicators, np.ones((len(root), 1))]).multiply(root).tocsc()
        mixed = scipy.sparse.csr_array(sparse.T @ dense)
        blocks = [[scipy.sparse.csr_array(dense.T @ dense), mixed.T], [mixed, sparse.T @ sparse]]
        whole = scipy.sparse.block_array(blocks, format="csr")

        wide = term == np.bincount(term).argmax()
        inside = np.flatnonzero(wide)
        outside = np.flatnonzero(np.append(~wide, True))
        between = whole[inside][:, outside].toarray()
        axes = None
        values = whole.diagonal()[inside]
        if inside[0] < n_dense:
            values, axes = np.linalg.eigh(whole[inside][:, inside].toarray())
            between = axes.T @ between
        rest = whole[outside][:, outside].toarray()
        totals = whole[[len(term)]].toarray()[0, :-1]
        return cls(term, wide, axes, np.maximum(values, 0.0), between, rest, totals)

    @property
    def total_weight(self) -> float:
        return float(self.rest[-1, -1])

    @cached_property
    def _by_size(self) -> tuple[Array, Array] | None:
        """One level of each size, and B'B over all the levels of that size; if sizes are few."""
        sizes, example = np.unique(self.values, return_index=True)
        if 2 * len(sizes) > len(self.values) or len(sizes) * self.rest.size > MOST_POOLED_ENTRIES:
            return None
        alike = (self.between[self.values == size] for size in sizes)
        return example, np.array([rows.T @ rows for rows in alike])

    def pooled(self, multipliers: Array) -> Array:
        """B' diag(m) B for each row m, which must be a function of the ``values``."""
        if self._by_size is None:
            return np.array([self.between.T * row @ self.between for row in multipliers])
        example, products = self._by_size
        return np.tensordot(multipliers[:, example], products, 1)

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Rows over all columns, as their wide part on its axes and their other part."""
        wide = rows[:, self.wide]
        rest = np.pad(rows[:, ~self.wide], [(0, 0), (0, 1)])
        return wide if self.axes is None else wide @ self.axes, rest


class MixedEquations:
    """P at ``(factor, term)`` ratios. The posterior covariance of b is sigma^2 P^-1."""

    def __init__(self, gram: Gram, ratios: Array) -> None:
        self.gram = gram
        self.ratios = ratios
        self.wide_term = gram.term[gram.wide][0]
        self.member = 1.0 * (np.arange(ratios.shape[1])[:, None] == gram.term[~gram.wide])
        """``(term, other column)``, without the intercept."""
        self.diagonal = gram.values + 1 / ratios[:, [self.wide_term]]
        self.eliminated = gram.pooled(1 / self.diagonal)
        """B' D^-1 B."""
        penalty = np.pad(1 / ratios @ self.member, [(0, 0), (0, 1)])
        self.schur = gram.rest - self.eliminated + penalty[:, :, None] * np.eye(len(gram.rest))
        self.inverse = np.linalg.inv(self.schur)

    def solve(self, cross: Array) -> Array:
        """``(factor, column)``: P^-1 X'u, from the products with the centred columns."""
        gram = self.gram
        wide, rest = gram.split(cross)
        reduced = rest - wide / self.diagonal @ gram.between
        of_rest = np.einsum("fab,fb->fa", self.inverse, reduced)
        of_wide = (wide - of_rest @ gram.between.T) / self.diagonal
        solution = np.empty(cross.shape)
        solution[:, gram.wide] = of_wide if gram.axes is None else of_wide @ gram.axes.T
        solution[:, ~gram.wide] = of_rest[:, :-1]
        return solution

    @property
    def log_determinant(self) -> Array:
        """``(factor,)``: log|I + X'X diag(ratio)| for the centred X. The intercept adds log n."""
        of_precision = np.log(self.diagonal).sum(axis=1) + np.linalg.slogdet(self.schur)[1]
        of_prior = np.log(self.ratios) @ np.bincount(self.gram.term)
        return of_precision + of_prior - np.log(self.gram.total_weight)

    def _wide_trace(self, multipliers: Array) -> Array:
        """tr(diag(m) P^-1) over the wide term, whose block is D^-1 + D^-1 B S^-1 B' D^-1."""
        through_rest = self.gram.pooled(multipliers / self.diagonal**2) * self.inverse
        return np.sum(multipliers / self.diagonal, axis=1) + through_rest.sum(axis=(1, 2))

    @property
    def dof(self) -> Array:
        """``(factor, term)``: a term's columns, less tr(P^-1) / ratio over them."""
        traces = np.diagonal(self.inverse, axis1=1, axis2=2)[:, :-1] @ self.member.T
        traces[:, self.wide_term] = self._wide_trace(np.ones(len(self.gram.values)))
        return np.bincount(self.gram.term) - traces / self.ratios

    def term_traces(self) -> Array:
        """``(factor, term, term)``: the sums of X'X * P^-1 over each pair of terms, X centred.

        Times sigma^2, that is what the spread of b adds to the products of their contributions.
        """
        gram = self.gram
        traces = self.member @ (gram.rest * self.inverse)[:, :-1, :-1] @ self.member.T
        # The block of P^-1 between the wide term and the others is -D^-1 B S^-1.
        with_wide = -np.sum(self.eliminated * self.inverse, axis=1)[:, :-1] @ self.member.T
        traces[:, self.wide_term, :] += with_wide
        traces[:, :, self.wide_term] += with_wide
        traces[:, self.wide_term, self.wide_term] = self._wide_trace(gram.values)
        # Centring takes t t' / n from X'X, where t = X'1.
        totals = gram.totals * (np.arange(len(self.member))[:, None] == gram.term)
        for term, own in enumerate(totals):
            solved = self.solve(np.tile(own, (len(self.ratios), 1)))
            traces[:, term] -= solved @ totals.T / gram.total_weight
        return traces

    def variances(self, dense: Array, levels: scipy.sparse.csr_array) -> Array:
        """``(contrast, factor)``: c' P^-1 c, for rows c over the dense columns and the indicators.

        A row that picks a level gets the intercept too, which makes it a deviation from the mean.
        """
        gram = self.gram
        in_dense, in_levels = np.split(gram.wide, [dense.shape[1]])
        other_levels = levels[:, np.flatnonzero(~in_levels)].toarray()
        rest = np.column_stack([dense[:, ~in_dense], other_levels, levels.sum(axis=1) > 0])
        wide = levels[:, np.flatnonzero(in_levels)]
        if gram.axes is not None:
            wide = dense[:, in_dense] @ gram.axes
        squares = wide * wide
        found = []
        for diagonal, inverse in zip(self.diagonal, self.inverse, strict=True):
            # c' P^-1 c = w' D^-1 w + r' S^-1 r, where r is the rest of c less B' D^-1 w.
            reduced = rest - wide @ (gram.between / diagonal[:, None])
            found.append(squares @ (1 / diagonal) + np.sum(reduced @ inverse * reduced, axis=1))
        return np.transpose(found)
