"""The parameters of the model."""

from dataclasses import dataclass

from mvfa._typing import Array


@dataclass(frozen=True)
class Parameters:
    """y_k = offsets[k] + loadings[k] u + N(0, noise[k]), where u ~ N(means, covariance)."""

    loadings: tuple[Array, ...]
    offsets: tuple[Array, ...]
    noise: Array
    covariance: Array
    means: Array
    """f(X), ``(row, factor)``."""
