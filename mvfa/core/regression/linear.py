"""Least squares and the lasso."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from mvfa._typing import Array
from mvfa.core.regression.basis import SMALLEST_SQUARES, Basis, BasisLearner, Centred, ModelOptions
from mvfa.core.regression.covariate_model import Columns


def least_squares(basis: Array, targets: Array) -> tuple[Array, int]:
    """The solution of least norm in standard units, and the rank of the basis."""
    norms = np.linalg.norm(basis, axis=0)
    used = norms > 0
    coefficients = np.zeros((basis.shape[1], targets.shape[1]))
    # Pooled rows come from a Gram matrix, and so keep only half of their digits.
    found, _, rank, _ = np.linalg.lstsq(basis[:, used] / norms[used], targets, rcond=1e-7)
    coefficients[used] = found / norms[used, None]
    return coefficients, int(rank)


def search_penalty(available: int, chosen: Array) -> Array:
    """What the extended BIC (Chen & Chen 2008) adds for picking ``chosen`` of ``available``.

    That is twice the logarithm of the number of such choices.
    """
    return 2 * (gammaln(available + 1) - gammaln(chosen + 1) - gammaln(available - chosen + 1))


@dataclass(frozen=True)
class Linear(ModelOptions):
    """Ordinary least squares."""

    name = "linear"

    def prepare(self, design: Array, columns: Columns, seed: int) -> BasisLearner:
        return BasisLearner(Basis.standardising(design), self._solve, linear=True)

    def _solve(self, problem: Centred) -> tuple[Array, Array]:
        coefficients, rank = least_squares(problem.basis, problem.targets)
        return coefficients, np.full(problem.targets.shape[1], rank)


@dataclass(frozen=True, kw_only=True)
class Lasso(ModelOptions):
    """Linear covariate functions with exact zeros; covariates may outnumber samples.

    Parameters
    ----------
    alpha
        The penalty, for standardised covariates and factors: a covariate enters when its
        correlation with the residual reaches ``alpha``. By default the extended BIC chooses it
        for each factor.
    """

    name = "lasso"
    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None and not 0 < self.alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1, not {self.alpha!r}.")

    def prepare(self, design: Array, columns: Columns, seed: int) -> BasisLearner:
        return BasisLearner(Basis.standardising(design), self._solve, linear=True)

    def _solve(self, problem: Centred) -> tuple[Array, Array]:
        norms = np.linalg.norm(problem.basis, axis=0)
        used = norms > 0
        coefficients = np.zeros((len(norms), problem.targets.shape[1]))
        if used.any():
            x = problem.basis[:, used] / norms[used]
            gram = x.T @ x
            for j, cross in enumerate(problem.targets.T @ x):
                coefficients[used, j] = self._one_target(gram, cross, problem.n) / norms[used]
        return coefficients, np.count_nonzero(coefficients, axis=0)

    def _one_target(self, gram: Array, cross: Array, n: int) -> Array:
        """The coefficients for G = X'X and c = X'y, where y and each column have norm 1."""
        n_columns = len(cross)
        if self.alpha:
            return _lasso_path(gram, cross, n_columns, self.alpha)[:, -1]
        # A path that nears n covariates fits anything, and any BIC would follow it there.
        most = n_columns if n_columns <= n // 2 else max(n // 3, 1)
        path = _lasso_path(gram, cross, most, 0)
        sizes = np.count_nonzero(path, axis=0)
        # |y - Xb|^2 = 1 - 2 c'b + b'Gb.
        squares = 1 - 2 * cross @ path + np.sum(path * (gram @ path), axis=0)
        bic = n * np.log(np.maximum(squares, SMALLEST_SQUARES)) + sizes * np.log(n)
        # The weight of the extension is 0, which leaves the plain BIC, up to sqrt(n) covariates.
        weight = max(1 - np.log(n) / (2 * np.log(max(n_columns, 2))), 0.0)
        extended_bic = bic + weight * search_penalty(n_columns, sizes)
        return path[:, np.where(sizes <= most, extended_bic, np.inf).argmin()]


def _lasso_path(gram: Array, cross: Array, most: int, least_penalty: float) -> Array:
    """``(column, step)``: the coefficients as the penalty falls, until ``most`` have entered."""
    from sklearn.linear_model import lars_path_gram

    # A covariate may leave the path and enter again, so it needs more steps than covariates.
    n_steps = 2 * most + 10 if most < len(cross) else 10 * most
    with warnings.catch_warnings():
        # It reports the collinear columns that it drops. Threads may leave this filter behind.
        warnings.filterwarnings("ignore", module=r"sklearn\.linear_model\._least_angle")
        _, _, path = lars_path_gram(
            cross, gram, n_samples=1, method="lasso", max_iter=n_steps, alpha_min=least_penalty
        )
    # A coefficient that has left the path keeps some rounding error.
    return np.where(np.abs(path) > 1e-12, path, 0.0)
