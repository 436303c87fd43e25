"""Patterns of missing data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array


@dataclass(frozen=True)
class Patterns:
    """Rows that observe the same entries, and so share a posterior covariance."""

    index: Array
    """The pattern of each row."""
    first: Array
    """One row of each pattern."""
    count: Array
    """The number of samples in each pattern."""

    @classmethod
    def of_views(cls, present: Sequence[Array], count: Array) -> "Patterns":
        index = np.zeros(len(count), dtype=int)
        for rows in present:
            if not rows.all():  # Append one bit to each row's pattern, and renumber.
                index = np.unique(2 * index + rows, return_inverse=True)[1]
        first = np.unique(index, return_index=True)[1] if index.any() else index[:1]
        return cls(index, first, np.bincount(index, count))

    @classmethod
    def singletons(cls, count: Array) -> "Patterns":
        index = np.arange(len(count))
        return cls(index, index, count)

    @cached_property
    def members(self) -> list[Array]:
        return [np.flatnonzero(self.index == pattern) for pattern in range(len(self.count))]

    @cached_property
    def _places(self) -> Array:
        return np.arange(len(self.index)) * len(self.count) + self.index

    def apply(self, matrices: Array, rows: Array) -> Array:
        """Multiply each row, as a column vector, by its pattern's matrix."""
        if len(matrices) == 1:
            return rows @ matrices[0].T
        if len(matrices) <= 4:  # Every product, and then the right one, is quickest.
            products = rows @ np.concatenate([*matrices]).T
            return products.reshape(len(rows) * len(matrices), matrices.shape[1]).take(
                self._places, 0
            )
        if len(matrices) > max(8, len(rows) // 50):  # Patterns too small to repay a loop.
            own = matrices if self.first is self.index else matrices[self.index]
            if rows.shape[1] >= 16:  # BLAS overtakes einsum.
                return (own @ rows[..., None])[..., 0]
            return np.einsum("nij,nj->ni", own, rows)
        result = np.empty((len(rows), matrices.shape[1]))
        for matrix, members in zip(matrices, self.members, strict=True):
            result[members] = rows.take(members, axis=0) @ matrix.T
        return result

    def total(self, matrices: Array, weights: Array | float = 1.0) -> Array:
        """The sum of the patterns' matrices over all samples."""
        summed = (self.count * weights) @ matrices.reshape(len(matrices), -1)
        return summed.reshape(matrices.shape[1:])
