"""Undo the likeness that smooth and random terms give to samples, so that they are exchangeable.

Under a factor's prior, the samples times the roots of their weights have the covariance
sigma^2 V, with V = I + X diag(ratio) X'. A matrix W with W V W' = I makes them independent.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from mvfa._typing import Array


@dataclass(frozen=True)
class WeightedColumns:
    """A design times the roots of its weights, with the products that all factors need."""

    members: scipy.sparse.csr_array
    """``(level, sample)``: Z', the indicators of the widest random term."""
    random_term: int
    columns: Array
    """X, those of all other terms."""
    term: Array
    sizes: Array
    """The diagonal of Z'Z."""
    totals: Array
    """Z'X."""
    gram: Array
    """X'X."""

    @classmethod
    def of(
        cls, matrix: Array, indicators: scipy.sparse.csr_array, term: Array, weights: Array
    ) -> "WeightedColumns":
        root = np.sqrt(weights)[:, None]
        of_levels = term[matrix.shape[1] :]
        widest = int(np.bincount(of_levels, minlength=1).argmax())
        members = indicators[:, np.flatnonzero(of_levels == widest)].multiply(root).T.tocsr()
        others = np.flatnonzero(of_levels != widest)
        columns = np.hstack([matrix, indicators[:, others].toarray()]) if len(others) else matrix
        columns = columns if np.all(weights == 1) else columns * root
        term = np.append(term[: matrix.shape[1]], of_levels[others])
        sizes = members @ root[:, 0]
        return cls(members, widest, columns, term, sizes, members @ columns, columns.T @ columns)


class Whitening:
    """W = W_2 W_1, where W_1 sees to the widest random term, and W_2 to all the other terms.

    Each is a symmetric inverse root, so a whitened value still belongs mostly to its own sample.
    """

    def __init__(self, design: WeightedColumns, ratios: Array) -> None:
        """``ratios`` is ``(term,)``, with 0 for a term that is to be left as it is."""
        self._design = design
        ratio = ratios[design.random_term]
        self._of_levels = ratio * _removed(ratio * design.sizes)
        # A = W_1 X diag(ratio)^1/2 has A'A from X'W_1^2 X = X'X - X'Z diag(r / (1 + r Z'Z)) Z'X.
        shrunk = design.totals.T * (ratio / (1 + ratio * design.sizes)) @ design.totals
        roots = np.sqrt(ratios[design.term])
        variances, axes = np.linalg.eigh((design.gram - shrunk) * np.outer(roots, roots))
        axes *= roots[:, None]
        self._inner = axes * _removed(np.maximum(variances, 0)) @ axes.T

    def _by_levels(self, values: Array) -> Array:
        members = self._design.members
        return values - members.T @ (self._of_levels[:, None] * (members @ values))

    def _by_columns(self, values: Array) -> Array:
        columns = self._design.columns
        coefficients = self._inner @ (columns.T @ self._by_levels(values))
        return values - self._by_levels(columns @ coefficients)

    def __call__(self, values: Array) -> Array:
        """W times ``(sample, column)`` values, which have their weights already."""
        return self._by_columns(self._by_levels(values))

    def transposed(self, values: Array) -> Array:
        return self._by_levels(self._by_columns(values))


def _removed(variances: Array) -> Array:
    """g(m) = (1 - (1 + m)^-1/2) / m, for which (I + AA')^-1/2 = I - A g(A'A) A'."""
    root = np.sqrt(1 + variances)
    return 1 / (root * (1 + root))
