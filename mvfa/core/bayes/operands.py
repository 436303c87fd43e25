"""The thin matrices that a step multiplies a view by, and the sums that it gets back.

The mean and the variance of the linear predictor are both products of two thin matrices, one for
the samples and one for the features. So all that a step needs is a few matrix products, O(npr).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mvfa._typing import Array

Side: TypeAlias = Literal["features", "samples"]
"""What a sum has a row for. It runs over the other side."""


@dataclass(frozen=True)
class Operands:
    """One side of the products: each array has a row for each sample, or for each feature."""

    mean: Array
    """E[eta] = offset + rows.mean @ columns.mean.T."""
    spread: Array
    """Var[eta] = rows.spread @ columns.spread.T; see `SpreadParts`."""
    move: Array | None = None
    """A change of eta whose curvature is wanted, rows.move @ columns.move.T."""
    offset: Array | None = None
    """Of the samples, if they have size factors."""
    parameter: Array | None = None
    """Of the features: that of their likelihood."""
    used: Array | None = None
    """Of the features, if some stand in a tile that are not fitted. Their other arrays are 0."""

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def map(self, function: Callable[[Array], Array]) -> "Operands":
        return Operands(**{name: function(array) for name, array in self.arrays.items()})

    def take(self, rows: Array | slice) -> "Operands":
        return self.map(lambda array: array[rows])

    def in_type(self, dtype: np.dtype) -> "Operands":
        return self.map(lambda array: array.astype(dtype, copy=False))


class SpreadParts(NamedTuple):
    """The columns of a ``spread``, or of the weights times one. They are multiplied as one matrix.

    With q(u) = N(m, A diag(scales) A'), and each loading's centre c,

        Var[eta] = scales' (A'v)^2 + E[u^2]' Var[v] - 2 m' (Var[v] c) + 1 (Var[v]' c^2).
    """

    axes: Array
    """The samples' scales, and the features' (A'v)^2."""
    squares: Array
    """E[u^2], and Var[v]."""
    linear: Array
    """m, and -2 Var[v] c."""
    constant: Array
    """One column: 1, and Var[v]' c^2."""

    @classmethod
    def of(cls, joined: Array, n_factors: int) -> "SpreadParts":
        squares = joined.shape[1] - 2 * n_factors - 1
        linear = squares + n_factors
        return cls(
            joined[:, :squares], joined[:, squares:linear], joined[:, linear:-1], joined[:, -1:]
        )


@dataclass(frozen=True)
class Derivatives:
    """Sums of the log-likelihood's derivatives in eta, with a row for each of one side."""

    slope: Array
    """The slopes times the other side's ``mean``."""
    weight: Array
    """The weights times the other side's ``spread``."""
    log_likelihood: Array
    """By feature. For the samples' side it has one entry, the total."""
    statistics: Array
    """By feature, those of `Expansion`. The samples' side has no columns."""


@dataclass(frozen=True)
class Curvature:
    """Along a move d of eta, for each of one side."""

    curvature: Array
    """The sum of w d^2."""
    reach: Array
    """The largest d^2."""
