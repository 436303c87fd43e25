"""The forms in which EM sees a view: whole rows, or with scattered gaps, held or projected."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from mvfa._typing import Array


@dataclass(frozen=True)
class DenseView:
    """A view whose rows are whole or absent, as Z = YQ for an orthonormal Q."""

    values: Array
    """``(row, coordinate)``; 0 in absent rows."""
    present: Array
    n_features: int
    outside: float = 0.0
    """The sum of squares that Q does not span."""

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @cached_property
    def squares(self) -> float:
        return float(np.einsum("ij,ij->i", self.values, self.values).sum()) + self.outside

    def n_entries(self, count: Array) -> float:
        return float(count[self.present].sum()) * self.n_features

    def take(self, rows: Array) -> "DenseView":
        return DenseView(self.values[rows], self.present[rows], self.n_features)

    def divided(self, scale: float | Array) -> "DenseView":
        outside = self.outside and self.outside / float(scale) ** 2
        return DenseView(self.values / scale, self.present, self.n_features, outside)


@dataclass(frozen=True, kw_only=True)
class ProjectedView(DenseView):
    """A view with scattered gaps, as Z = YQ with 0 in the gaps.

    With M_i the mask of sample i, its likelihood needs Q'M_iQ too. That is known exactly for the
    first coordinates, and so is the likelihood of loadings that lie in them. For the other
    coordinates it is taken as the sample's observed share times the identity.
    """

    exact_gram: Array
    """``(sample, coordinate, coordinate)``."""
    observed: Array
    """The number of observed entries in each row."""

    @property
    def n_exact(self) -> int:
        return self.exact_gram.shape[1]

    @cached_property
    def share(self) -> Array:
        return self.observed / self.n_features

    def n_entries(self, count: Array) -> float:
        return float(self.observed.sum())

    def grams(self, weights: Array) -> Array:
        """W'Q'M_iQW for each sample."""
        exact, rest = weights[: self.n_exact], weights[self.n_exact :]
        return exact.T @ self.exact_gram @ exact + self.share[:, None, None] * (rest.T @ rest)

    def exact_part(self) -> "ProjectedView":
        rest = self.values[:, self.n_exact :]
        outside = self.outside + float(np.vdot(rest, rest))
        return replace(self, values=self.values[:, : self.n_exact].copy(), outside=outside)


class Entries(Protocol):
    """Products with Y, which is 0 in the gaps, and with its mask M, which is 1 elsewhere."""

    def right(self, for_values: Array, for_mask: Array) -> tuple[Array, Array]:
        """Y @ ``for_values`` and M @ ``for_mask``."""

    def left(self, for_values: Array, for_mask: Array) -> tuple[Array, Array]:
        """Y' @ ``for_values`` and M' @ ``for_mask``."""


@dataclass(frozen=True)
class HeldEntries:
    """`Entries` in memory."""

    values: Array
    mask: Array

    def right(self, for_values: Array, for_mask: Array) -> tuple[Array, Array]:
        return self.values @ for_values, self.mask @ for_mask

    def left(self, for_values: Array, for_mask: Array) -> tuple[Array, Array]:
        return self.values.T @ for_values, self.mask.T @ for_mask


@dataclass(frozen=True)
class MaskedView:
    """A view with scattered gaps. Its rows are samples and its coordinates are features."""

    entries: Entries
    observed: Array
    """The number of observed entries in each row."""
    count: Array
    """The number of observed entries in each column."""
    squares: float

    @classmethod
    def holding(cls, values: Array, mask: Array) -> "MaskedView":
        entries = HeldEntries(values, mask.astype(float))
        return cls(entries, mask.sum(axis=1), mask.sum(axis=0), float(np.sum(values**2)))

    @property
    def n_features(self) -> int:
        return len(self.count)

    @property
    def width(self) -> int:
        return self.n_features

    @property
    def present(self) -> Array:
        return self.observed > 0

    def n_entries(self, count: Array) -> float:
        return float(self.observed.sum())

    def take(self, rows: Array) -> "MaskedView":
        assert isinstance(self.entries, HeldEntries)
        return self.holding(self.entries.values[rows], self.entries.mask[rows])

    def divided(self, scale: float | Array) -> "MaskedView":
        assert isinstance(self.entries, HeldEntries)
        return self.holding(self.entries.values / scale, self.entries.mask)

    def completed(self, fitted: Array, noise: float) -> DenseView:
        """Fitted values in the gaps; the noise that they lack counts as outside the span."""
        assert isinstance(self.entries, HeldEntries)
        gaps = (self.entries.mask == 0) & self.present[:, None]
        values = np.where(gaps, fitted, self.entries.values)
        return DenseView(values, self.present, self.n_features, noise * gaps.sum())


View = DenseView | MaskedView
