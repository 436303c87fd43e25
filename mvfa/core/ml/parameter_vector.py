"""The parameters as one vector, in which a quasi-Newton method can take its steps."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import cholesky, symmetric_power, with_norms
from mvfa.core.ml.loading_steps import Gradient
from mvfa.core.ml.parameters import Parameters


class ParameterVector:
    """Converts between `Parameters` and a vector that does not depend on the views' units.

    In order, the vector holds each view's loadings, each view's offsets, log(noise), the blocks
    of Sigma, and the coefficients of f(X) on the orthonormal columns of ``span``.
    """

    def __init__(self, like: Parameters, layout: Layout, span: Array, orthogonal: bool) -> None:
        self._layout = layout
        self._span = span
        self._orthogonal = orthogonal
        self._offset_units = np.sqrt(like.noise)
        # The orthogonal conditions fix the length of the loadings, which then have no units.
        self._loading_units = np.ones(layout.n_views) if orthogonal else self._offset_units

        self._length = 0
        self._loadings = [self._next_part(matrix.size) for matrix in like.loadings]
        self._offsets = [self._next_part(len(offset)) for offset in like.offsets]
        self._log_noise = self._next_part(layout.n_views)
        self._covariance = self._next_part(int(layout.within.sum()))
        self._coefficients = self._next_part(span.shape[1] * layout.n_factors)

    def _next_part(self, size: int) -> slice:
        self._length += size
        return slice(self._length - size, self._length)

    def position(self, at: Parameters) -> Array:
        views = range(self._layout.n_views)
        loadings = [at.loadings[k] / self._loading_units[k] for k in views]
        offsets = [at.offsets[k] / self._offset_units[k] for k in views]
        covariance = at.covariance[self._layout.within]
        coefficients = self._span.T @ at.means
        parts = [*loadings, *offsets, np.log(at.noise), covariance, coefficients]
        return np.concatenate(parts, axis=None)

    def gradient(self, slopes: Gradient) -> Array:
        """The slope in the parts of a position up to log(noise)."""
        views = range(self._layout.n_views)
        loadings = [slopes.loadings[k] * self._loading_units[k] for k in views]
        offsets = [slopes.offsets[k] * self._offset_units[k] for k in views]
        return np.concatenate([*loadings, *offsets, slopes.log_noise], axis=None)

    def parameters(self, position: Array) -> Parameters:
        """The valid parameters nearest to a vector."""
        layout = self._layout
        loadings = []
        offsets = []
        for k, view_factors in enumerate(layout.of_view):
            offset = position[self._offsets[k]] * self._offset_units[k]
            matrix = position[self._loadings[k]] * self._loading_units[k]
            matrix = matrix.reshape(len(offset), len(view_factors))
            if self._orthogonal:
                matrix = with_norms(matrix, layout.norms[view_factors])
            loadings.append(matrix)
            offsets.append(offset)

        covariance = np.zeros(layout.within.shape)
        covariance[layout.within] = position[self._covariance]
        covariance = (covariance + covariance.T) / 2
        for block in layout.slices:
            if cholesky(covariance[block, block]) is None:  # Clip its negative eigenvalues.
                covariance[block, block] = symmetric_power(covariance[block, block], 1.0)

        noise = np.exp(position[self._log_noise])
        coefficients = position[self._coefficients].reshape(self._span.shape[1], layout.n_factors)
        means = self._span @ coefficients
        return Parameters(tuple(loadings), tuple(offsets), noise, covariance, means)

    def relative_size(self, step: Array, position: Array) -> float:
        """The largest relative change that a step makes to a view's loadings or noise."""
        changes = list(np.abs(step[self._log_noise]))
        for part in self._loadings:
            move = step[part]
            loadings = position[part]
            if len(loadings):
                changes.append(np.sqrt(move @ move / (loadings @ loadings)))
        return max(changes)
