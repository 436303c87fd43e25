"""A ridge regression whose penalty best predicts the rows that are left out in turn."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array

PENALTIES = np.logspace(-6, 1, 15)
"""Over the predictors' largest eigenvalue: from almost none to little left."""
N_FOLDS = 10
"""Of samples or groups that are left out in turn; a fit then sees nine tenths of them."""
LEAST_DEVIANCE = 4.0
"""What a regression must gain on samples left out, so that chance rarely passes for a link."""
LEAST_ROWS = 5
"""With fewer, the rows that are left out say too little to choose a penalty by."""
_LEAST_FREEDOM = 1e-8
"""Keeps 1 - H from 0 for a row that the regression fits exactly."""


class RidgePath:
    """The ridge regressions of centred ``(row, target)`` targets on centred predictors.

    With X = U diag(d) V' and the penalty l, the hat matrix is H = U diag(k) U' + 11' / n, where
    k = d^2 / (d^2 + l). So one decomposition serves every penalty.
    """

    def __init__(self, predictors: Array, targets: Array) -> None:
        self._targets = targets
        self._left, self._values, self._right = np.linalg.svd(predictors, full_matrices=False)
        self._cross = self._left.T @ targets
        self._left_squared = self._left**2
        self.eigenvalues = self._values**2
        """Of X'X, from the largest down."""

    def coefficients(self, penalty: float) -> Array:
        """``(predictor, target)``."""
        return (self._right.T * (self._values / (self.eigenvalues + penalty))) @ self._cross

    def left_out_residuals(self, penalty: float, groups: Array | None = None) -> Array:
        """Each row's residual under a fit without it, or without the fold of its group."""
        n = len(self._targets)
        kept = self.eigenvalues / (self.eigenvalues + penalty)
        residuals = self._targets - (self._left * kept) @ self._cross
        if groups is None:  # e_i / (1 - H_ii)
            freedom = 1 - self._left_squared @ kept - 1 / n
            return residuals / np.maximum(freedom, _LEAST_FREEDOM)[:, None]
        hat_root = np.column_stack([self._left * np.sqrt(kept), np.full(n, n**-0.5)])
        return _left_out_in_folds(hat_root, residuals, groups)


@dataclass(frozen=True)
class Ridge:
    coefficients: Array
    """``(predictor, target)``."""
    left_out: Array
    """``(row, target)``: each row's prediction by a fit that has not seen it."""


def ridge(predictors: Array, targets: Array, groups: Array | None = None) -> Ridge:
    """For centred columns. All of the result is 0 if no penalty gains anything on the mean.

    ``groups`` are left out whole, in folds, and each counts as one sample.
    """
    n = len(targets)
    best = Ridge(np.zeros((predictors.shape[1], targets.shape[1])), np.zeros_like(targets))
    if n < LEAST_ROWS or not predictors.any():
        return best
    path = RidgePath(predictors, targets)
    of_mean = path.left_out_residuals(np.inf, groups)
    n_units = n if groups is None else len(set(groups))
    least_error = np.sum(of_mean**2) * np.exp(-LEAST_DEVIANCE / n_units)
    for penalty in PENALTIES * path.eigenvalues[0]:
        residuals = path.left_out_residuals(penalty, groups)
        error = np.sum(residuals**2)
        if error < least_error:
            least_error = error
            best = Ridge(path.coefficients(penalty), targets - residuals)
    return best


def _left_out_in_folds(hat_root: Array, residuals: Array, groups: Array) -> Array:
    """A fold's residuals (I - H_ff)^-1 e. For H = RR' that is e + R_f (I - R_f'R_f)^-1 R_f'e."""
    result = residuals.copy()
    folds = groups % N_FOLDS
    for fold in np.unique(folds):
        rows = folds == fold
        root = hat_root[rows]
        inner = (1 + _LEAST_FREEDOM) * np.eye(root.shape[1]) - root.T @ root
        result[rows] += root @ np.linalg.solve(inner, root.T @ residuals[rows])
    return result
