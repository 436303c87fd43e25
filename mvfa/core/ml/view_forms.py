"""The forms in which EM sees a view: whole rows, or with scattered gaps, held or projected."""

from dataclasses import dataclass, replace
from functools import cached_property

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


@dataclass(frozen=True)
class MaskedView:
    """A view with scattered gaps. Its rows are samples and its coordinates are features."""

    values: Array
    """0 in the gaps."""
    mask: Array
    """0 in the gaps, and 1 elsewhere."""
    observed: Array
    """The number of observed entries in each row."""
    count: Array
    """The number of observed entries in each column."""
    squares: float

    @classmethod
    def holding(cls, values: Array, mask: Array) -> "MaskedView":
        totals = mask.sum(axis=1), mask.sum(axis=0), float(np.sum(values**2))
        return cls(values, mask.astype(float), *totals)

    @property
    def n_features(self) -> int:
        return len(self.count)

    @property
    def width(self) -> int:
        return self.n_features

    @property
    def present(self) -> Array:
        return self.observed > 0

    @property
    def gaps(self) -> Array:
        """Marks the missing entries of the samples that have the view."""
        return (self.mask == 0) & self.present[:, None]

    def n_entries(self, count: Array) -> float:
        return float(self.observed.sum())

    def take(self, rows: Array) -> "MaskedView":
        return self.holding(self.values[rows], self.mask[rows])

    def divided(self, scale: float | Array) -> "MaskedView":
        return self.holding(self.values / scale, self.mask)

    def completed(self, fitted: Array, noise: float) -> DenseView:
        """Fitted values in the gaps; the noise that they lack counts as outside the span."""
        gaps = self.gaps
        values = np.where(gaps, fitted, self.values)
        return DenseView(values, self.present, self.n_features, noise * gaps.sum())


View = DenseView | MaskedView
