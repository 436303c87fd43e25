"""Ridge penalties on groups of features beside a free linear part, tuned by REML."""

from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.regression.basis import SMALLEST_SQUARES, Centred
from mvfa.core.regression.linear import least_squares

_PENALTIES = np.logspace(-9, 5, 113)
"""Times a group's largest eigenvalue: from no smoothing to a straight line, eight a decade."""
_MAX_STEPS = 40
"""The fixed point creeps where a penalty tends to infinity, but by then the fit is settled."""
_DOF_TOLERANCE = 0.01
"""A hundredth of a degree of freedom makes no visible change to a curve."""
_LEAST_SIZE = 1e-9
"""Stands for the size of a group that the linear part spans, so that its penalty is not 0."""


class Partialled:
    """The features in ``groups`` and the targets, with the ``linear`` columns regressed out.

    ``linear`` and each of the ``groups`` list columns of the problem's basis. Both methods return
    what a `mvfa.core.regression.basis.Solver` does.
    """

    def __init__(self, problem: Centred, linear: Array, groups: Sequence[Array]) -> None:
        self.n_columns = problem.basis.shape[1]
        self.linear = linear
        self.penalised = np.concatenate([np.empty(0, int), *groups])
        self.group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        """The group of each penalised feature."""
        both = np.hstack([problem.basis[:, self.penalised], problem.targets])
        slopes, self.linear_rank = least_squares(problem.basis[:, linear], both)
        residuals = both - problem.basis[:, linear] @ slopes
        self.feature_slopes, self.target_slopes = np.split(slopes, [len(self.penalised)], axis=1)
        features, targets = np.split(residuals, [len(self.penalised)], axis=1)
        self.gram = features.T @ features
        self.cross = features.T @ targets
        self.squares = np.maximum(np.sum(targets**2, axis=0), SMALLEST_SQUARES)
        self.n_free = max(problem.n - 1 - self.linear_rank, 1)

    def _completed(self, penalised: Array, dof: Array) -> tuple[Array, Array]:
        """All coefficients and degrees of freedom, given those of the penalised features."""
        coefficients = np.zeros((self.n_columns, penalised.shape[1]))
        coefficients[self.penalised] = penalised
        coefficients[self.linear] = self.target_slopes - self.feature_slopes @ penalised
        return coefficients, self.linear_rank + dof

    def best_group(self) -> tuple[Array, Array]:
        """For each target, the one group and penalty of highest restricted likelihood, or none.

        With the eigenvalues d of the group's Gram matrix, the rotated cross-products c and the
        penalty l, -2 REML = n log(y'y - sum c^2 / (d + l)) + sum log(1 + d / l) + a constant, and
        the degrees of freedom are sum d / (d + l).
        """
        coefficients = np.zeros_like(self.cross)
        dof = np.zeros(len(self.squares))
        best_score = self.n_free * np.log(self.squares)  # That of no group at all.
        for group in np.unique(self.group_of):
            features = np.flatnonzero(self.group_of == group)
            values, vectors = np.linalg.eigh(self.gram[np.ix_(features, features)])
            values = np.maximum(values, 0.0)
            cross = vectors.T @ self.cross[features]
            penalties = _PENALTIES[:, None] * max(values[-1], _LEAST_SIZE)
            # These are (penalty, target).
            explained = (1 / (values + penalties)) @ cross**2
            residual = np.maximum(self.squares - explained, SMALLEST_SQUARES)
            log_determinant = np.log1p(values / penalties).sum(axis=1, keepdims=True)
            score = self.n_free * np.log(residual) + log_determinant
            for j in np.flatnonzero(score.min(axis=0) < best_score):
                best_score[j] = score[:, j].min()
                penalty = penalties[score[:, j].argmin()]
                dof[j] = np.sum(values / (values + penalty))
                coefficients[:, j] = 0.0
                coefficients[features, j] = vectors @ (cross[:, j] / (values + penalty))
        return self._completed(coefficients, dof)

    def all_groups(self) -> tuple[Array, Array]:
        """A penalty for each group and target, by the fixed point of Wood & Fasiolo (2017)."""
        n_groups = self.group_of.max(initial=-1) + 1
        if n_groups < 2:
            return self.best_group()
        coefficients = np.zeros_like(self.cross)
        dof = np.zeros(len(self.squares))
        for j, cross in enumerate(self.cross.T):
            coefficients[:, j], dof[j] = self._fixed_point(cross, self.squares[j])
        return self._completed(coefficients, dof)

    def _fixed_point(self, cross: Array, squares: float) -> tuple[Array, float]:
        """One target's penalised coefficients, and their degrees of freedom.

        A group's penalty becomes noise x (its degrees of freedom) / |its coefficients|^2, where
        the degrees of freedom are its part of the trace of (G + penalties)^-1 G.
        """
        size = np.maximum(np.bincount(self.group_of, np.diagonal(self.gram)), _LEAST_SIZE)
        penalty = size / 10  # A smooth start, which is not yet a straight line.
        dof = np.full(len(size), np.inf)
        for _ in range(_MAX_STEPS):
            inverse = np.linalg.inv(self.gram + np.diag(penalty[self.group_of]))
            coefficients = inverse @ cross
            previous_dof = dof
            dof = np.bincount(self.group_of, np.sum(inverse * self.gram, axis=1))
            if np.abs(dof - previous_dof).max() < _DOF_TOLERANCE:
                break
            noise = max(squares - coefficients @ cross, SMALLEST_SQUARES) / self.n_free
            roughness = np.maximum(np.bincount(self.group_of, coefficients**2), 1e-150)
            penalty = np.clip(noise * dof / roughness, _PENALTIES[0] * size, _PENALTIES[-1] * size)
        return coefficients, dof.sum()
