"""The forms in which EM sees a view: whole rows, or with scattered gaps, held or projected."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import masked_grams


@dataclass(frozen=True)
class DenseView:
    """A view whose rows are whole or absent, as Z = YQ for an orthonormal Q."""

    values: Array
    """``(row, coordinate)``; 0 in absent rows."""
    present: Array
    """``(row,)``: whether the row has the view."""
    n_features: int
    """Of Y."""
    outside: float = 0.0
    """The sum of squares that Q does not span."""

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @cached_property
    def squares(self) -> float:
        return float(np.einsum("ij,ij->i", self.values, self.values).sum()) + self.outside

    def n_entries(self, count: Array) -> float:
        """The observed entries of Y, if each row stands for ``count`` samples."""
        return float(count[self.present].sum()) * self.n_features

    def grams(self, weights: Array) -> Array:
        """W'W, which all the rows share."""
        return weights.T @ weights

    def take(self, rows: Array) -> "DenseView":
        return DenseView(self.values[rows], self.present[rows], self.n_features)

    def divided(self, scale: float | Array) -> "DenseView":
        """``scale`` is one number, or one for each coordinate if Q spans the whole view."""
        outside = self.outside / float(scale) ** 2 if self.outside else 0.0
        return DenseView(self.values / scale, self.present, self.n_features, outside)


@dataclass(frozen=True, kw_only=True)
class ProjectedView(DenseView):
    """A view with scattered gaps, as Z = YQ with 0 in the gaps.

    With M_i the mask of sample i, its likelihood needs Q'M_iQ too. That is known exactly for the
    first coordinates, and so is the likelihood of loadings that lie in them. For the other
    coordinates it is taken as the sample's observed share times the identity.
    """

    exact_gram: Array
    """``(sample, coordinate, coordinate)``: Q'M_iQ for the first coordinates."""
    observed: Array
    """The number of observed entries in each row."""

    @property
    def n_exact(self) -> int:
        return self.exact_gram.shape[1]

    @cached_property
    def share(self) -> Array:
        """``(sample,)``: the share of the features that it observes."""
        return self.observed / self.n_features

    def n_entries(self, count: Array) -> float:
        return float(self.observed.sum())

    def grams(self, weights: Array) -> Array:
        """W'Q'M_iQW for each sample."""
        exact = weights[: self.n_exact]
        rest = weights[self.n_exact :]
        return exact.T @ self.exact_gram @ exact + self.share[:, None, None] * (rest.T @ rest)

    def exact_part(self) -> "ProjectedView":
        """The view in those coordinates alone for which Q'M_iQ is known."""
        rest = self.values[:, self.n_exact :]
        outside = self.outside + float(np.vdot(rest, rest))
        return replace(self, values=self.values[:, : self.n_exact].copy(), outside=outside)


@dataclass(frozen=True)
class MaskedView:
    """A view with scattered gaps. Its rows are samples and its coordinates are features."""

    values: Array
    """``(sample, feature)``; 0 in the gaps."""
    mask: Array
    """0 in the gaps, and 1 elsewhere."""
    observed: Array
    """The number of observed entries in each row."""
    count: Array
    """The number of observed entries in each column."""
    squares: float

    @classmethod
    def holding(cls, values: Array, mask: Array) -> "MaskedView":
        return cls(
            values=values,
            mask=mask.astype(float),
            observed=mask.sum(axis=1),
            count=mask.sum(axis=0),
            squares=float(np.sum(values**2)),
        )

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

    def grams(self, weights: Array) -> Array:
        """W'M_iW for each sample, where M_i is its mask."""
        return masked_grams(self.mask, weights)

    def take(self, rows: Array) -> "MaskedView":
        return self.holding(self.values[rows], self.mask[rows])

    def divided(self, scale: float | Array) -> "MaskedView":
        return self.holding(self.values / scale, self.mask)

    def completed(self, fitted: Array, noise: float) -> DenseView:
        """Fitted values in the gaps; the noise that they lack counts as outside the span."""
        gaps = (self.mask == 0) & self.present[:, None]
        values = np.where(gaps, fitted, self.values)
        return DenseView(values, self.present, self.n_features, noise * gaps.sum())


View = DenseView | MaskedView
