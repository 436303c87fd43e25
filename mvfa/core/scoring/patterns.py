"""Patterns of missing data. Rows that observe the same entries share a posterior covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import times_rows

# `Patterns.apply` has several ways to one result. Each limit is where the next becomes quicker.
_FEW_PATTERNS = 4
"""Up to this many, multiply every row by every matrix, and keep the right products."""
_LOOPED_PATTERNS = 8
"""Up to this many, loop over the patterns, however few rows they have."""
_LOOPED_ROWS = 50
"""With this many rows in the average pattern, a loop repays its overhead."""
_BLAS_SIZE = 16
"""From this size of matrix, a stacked matrix product overtakes `numpy.einsum`."""


@dataclass(frozen=True)
class Patterns:
    """The rows of some data, sorted into patterns."""

    index: Array
    """``(row,)``: the pattern of each row."""
    first: Array
    """``(pattern,)``: one row that has the pattern."""
    count: Array
    """``(pattern,)``: the number of samples that have it."""

    @classmethod
    def of_views(cls, present: Sequence[Array], count: Array) -> "Patterns":
        """The patterns of absent views.

        ``present`` marks the rows of each view, and ``count`` gives the samples in each row.
        """
        index = np.zeros(len(count), dtype=int)
        for in_view in present:
            if not in_view.all():  # Append one bit to each row's pattern, and renumber.
                index = np.unique(2 * index + in_view, return_inverse=True)[1]
        first = np.unique(index, return_index=True)[1] if index.any() else index[:1]
        return cls(index, first, np.bincount(index, count))

    @classmethod
    def singletons(cls, count: Array) -> "Patterns":
        """A pattern for each row, as scattered gaps need."""
        index = np.arange(len(count))
        return cls(index, index, count)

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each pattern."""
        return [np.flatnonzero(self.index == pattern) for pattern in range(len(self.count))]

    @cached_property
    def _flat_index(self) -> Array:
        """Where each row meets its pattern in a flattened ``(row, pattern)`` array."""
        return np.arange(len(self.index)) * len(self.count) + self.index

    def apply(self, matrices: Array, rows: Array) -> Array:
        """Multiply each row, as a column vector, by its pattern's matrix.

        ``matrices`` is ``(pattern, a, b)``, ``rows`` is ``(row, b)``, and the result ``(row, a)``.
        """
        n_patterns, height, width = matrices.shape
        if n_patterns == 1:
            return rows @ matrices[0].T
        if n_patterns <= _FEW_PATTERNS:
            products = rows @ matrices.reshape(n_patterns * height, width).T
            return products.reshape(len(rows) * n_patterns, height).take(self._flat_index, axis=0)
        if n_patterns <= max(_LOOPED_PATTERNS, len(rows) // _LOOPED_ROWS):
            result = np.empty((len(rows), height))
            for matrix, members in zip(matrices, self.members, strict=True):
                result[members] = rows.take(members, axis=0) @ matrix.T
            return result
        singletons = self.first is self.index
        by_row = matrices if singletons else matrices[self.index]
        if width >= _BLAS_SIZE:
            return times_rows(by_row, rows)
        return np.einsum("nij,nj->ni", by_row, rows)

    def total(self, matrices: Array, weights: Array | float = 1.0) -> Array:
        """The sum over all samples of ``(pattern, a, b)`` matrices, times a weight a pattern."""
        summed = (self.count * weights) @ matrices.reshape(len(matrices), -1)
        return summed.reshape(matrices.shape[1:])
