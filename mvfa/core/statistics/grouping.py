"""Samples in groups, such as the visits of subjects: what varies between them, and within."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from mvfa._typing import Array


def group_sums(groups: Array, weights: Array) -> scipy.sparse.csr_array:
    """``(group, sample)``: the matrix whose product with any values adds them up by group.

    It is Z' diag(weights), where Z has the indicator of each group as a column.
    """
    return scipy.sparse.csr_array((weights, (groups, np.arange(len(groups)))))


@dataclass(frozen=True)
class Grouping:
    """Its methods take ``(sample, column)`` arrays."""

    index: Array
    """The group of each sample, numbered from 0 without gaps."""
    sizes: Array
    """``(group,)``: the number of samples in each."""

    @classmethod
    def of(cls, labels: Array | None, rows: Array | slice = slice(None)) -> "Grouping | None":
        """That of some rows; None if no two of them belong together."""
        if labels is None:
            return None
        _, index, sizes = np.unique(labels[rows], return_inverse=True, return_counts=True)
        return cls(index, sizes) if len(sizes) < len(index) else None

    @property
    def n_groups(self) -> int:
        return len(self.sizes)

    @property
    def freedom_within(self) -> int:
        """The degrees of freedom of the `deviations`."""
        return len(self.index) - self.n_groups

    @cached_property
    def _members(self) -> scipy.sparse.csr_array:
        """In single precision, so that the sums have the type of their values."""
        return group_sums(self.index, np.ones(len(self.index), np.float32))

    def sums(self, values: Array) -> Array:
        return self._members @ values

    def means(self, values: Array) -> Array:
        return self.sums(values) / self.sizes[:, None].astype(values.dtype)

    def deviations(self, values: Array) -> Array:
        """Each sample's values less its group's means."""
        return values - self.means(values)[self.index]

    def variance_of_means(self, centred: Array) -> Array:
        """``(group, column)``: between + within / size, by the method of moments."""
        within = np.sum(self.deviations(centred) ** 2, axis=0) / self.freedom_within
        sampling = within / self.sizes[:, None]
        between = np.maximum(np.mean(self.means(centred) ** 2 - sampling, axis=0), 0)
        return np.maximum(between + sampling, 1e-30)

    def design_effect(self, products: Array) -> Array:
        """``(column,)``: the variance of a sum, over what independent samples would give it."""
        products = products - products.mean(axis=0)
        independent = np.maximum(np.sum(products**2, axis=0), 1e-300)
        return np.maximum(np.sum(self.sums(products) ** 2, axis=0) / independent, 1)
