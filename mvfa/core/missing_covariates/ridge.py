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
    # With X = U diag(d) V' and the penalty l, the hat matrix is H = U diag(k) U' + 11' / n, where
    # k = d^2 / (d^2 + l). A row that is left out has the residual e_i / (1 - H_ii).
    left, values, right = np.linalg.svd(predictors, full_matrices=False)
    cross = left.T @ targets
    left_squared = left**2
    intercept = np.full((n, 1), n**-0.5)
    if groups is None:
        of_mean = targets / (1 - 1 / n)
        n_units = n
    else:
        of_mean = _left_out_in_folds(intercept, targets, groups)
        n_units = len(set(groups))
    least_error = np.sum(of_mean**2) * np.exp(-LEAST_DEVIANCE / n_units)
    for penalty in PENALTIES * values[0] ** 2:
        kept = values**2 / (values**2 + penalty)
        residuals = targets - (left * kept) @ cross
        if groups is None:
            residuals /= np.maximum(1 - left_squared @ kept - 1 / n, _LEAST_FREEDOM)[:, None]
        else:
            hat_root = np.hstack([left * np.sqrt(kept), intercept])
            residuals = _left_out_in_folds(hat_root, residuals, groups)
        error = np.sum(residuals**2)
        if error < least_error:
            least_error = error
            coefficients = (right.T * (values / (values**2 + penalty))) @ cross
            best = Ridge(coefficients, targets - residuals)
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
