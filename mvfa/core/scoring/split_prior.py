"""The inverse of a factor covariance Sigma, in a form that survives variances of zero."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import cholesky, eigh, triangular_inverse

_LEAST_SIGNAL = 1e-4
"""A variance over its measurement error, below which its inverse would cost over four digits."""


@dataclass(frozen=True)
class SplitPrior:
    """Sigma^-1 = P + V D V', with P of moderate size, and D diagonal and perhaps infinite."""

    precision: Array
    """P."""
    directions: Array
    """V: one column for each direction whose variance is zero or nearly so."""
    ratios: Array
    """The diagonal of D^-1."""
    log_determinant: float
    """log |Sigma| + log |D|, which is finite."""

    @classmethod
    def of(cls, covariance: Array, measurement: Array) -> "SplitPrior | None":
        """``measurement`` is a typical sample's precision, Delta; None if that is singular."""
        if (root := cholesky(measurement)) is None:
            return None
        signal, log_units = root.T @ covariance @ root, 2 * np.log(root.diagonal()).sum()
        regular = cholesky(signal - _LEAST_SIGNAL * np.eye(len(root))) is not None
        if regular and (factor := cholesky(signal)) is not None:
            half = triangular_inverse(factor) @ root.T
            log_determinant = 2 * np.log(factor.diagonal()).sum() - log_units
            return cls(half.T @ half, root[:, :0], np.empty(0), log_determinant)
        # In P the small eigenvalues v count as 1, and D makes up the difference, 1 / v - 1.
        values, vectors = eigh(signal)
        axes, small = root @ vectors, values < _LEAST_SIGNAL
        kept, tiny = np.where(small, 1.0, values), np.maximum(values[small], 0.0)
        log_determinant = np.log(kept).sum() + np.log1p(-tiny).sum() - log_units
        return cls(axes / kept @ axes.T, axes[:, small], tiny / (1 - tiny), log_determinant)
