"""The parameters of the paper's model, in the coordinates of some `Data`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array


@dataclass(frozen=True)
class Parameters:
    """y_k = offsets[k] + loadings[k] u + N(0, noise[k]), where u ~ N(means, covariance)."""

    loadings: tuple[Array, ...]
    """For each view, ``(coordinate, factor of the view)``."""
    offsets: tuple[Array, ...]
    """For each view, ``(coordinate,)``."""
    noise: Array
    """``(view,)``: the noise variances."""
    covariance: Array
    """``(factor, factor)``: Sigma, which is 0 between blocks."""
    means: Array
    """``(row, factor)``: f(X)."""

    def weights(self, k: int) -> Array:
        """B = (loadings, offset): the coefficients of view ``k`` on a = (its factors, 1)."""
        return np.column_stack([self.loadings[k], self.offsets[k]])

    def with_weights(self, weights: Mapping[int, Array]) -> "Parameters":
        """A copy with other `weights` for some views."""
        loadings = list(self.loadings)
        offsets = list(self.offsets)
        for k, matrix in weights.items():
            loadings[k] = matrix[:, :-1]
            offsets[k] = matrix[:, -1]
        return replace(self, loadings=tuple(loadings), offsets=tuple(offsets))
