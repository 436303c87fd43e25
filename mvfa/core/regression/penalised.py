"""Ridge penalties on groups of features beside a free linear part, tuned by REML."""

from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.regression.basis import Centred
from mvfa.core.regression.linear import least_squares

_PENALTIES = np.logspace(-9, 5, 113)
"""Times a group's largest eigenvalue: from no smoothing to a straight line, eight a decade."""
_MAX_STEPS, _DOF_TOLERANCE = 40, 0.01
"""The fixed point creeps where a penalty tends to infinity, but by then the fit is settled."""


class Partialled:
    """The features in ``groups`` and the targets, with the ``linear`` columns regressed out."""

    def __init__(self, problem: Centred, linear: Array, groups: Sequence[Array]) -> None:
        self.size, self.linear = problem.basis.shape[1], linear
        self.curved = np.concatenate([np.empty(0, int), *groups])
        self.owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        both = np.hstack([problem.basis[:, self.curved], problem.targets])
        self.slopes, self.rank = least_squares(problem.basis[:, linear], both)
        rest = both - problem.basis[:, linear] @ self.slopes
        features, targets = np.split(rest, [len(self.curved)], axis=1)
        self.gram, self.cross = features.T @ features, features.T @ targets
        self.squares = np.maximum(np.sum(targets**2, axis=0), 1e-14)
        self.n_free = max(problem.n - 1 - self.rank, 1)

    def completed(self, curved: Array, dof: Array) -> tuple[Array, Array]:
        """All coefficients and degrees of freedom, given those of the penalised features."""
        coefficients = np.zeros((self.size, curved.shape[1]))
        for_features, for_targets = np.split(self.slopes, [len(self.curved)], axis=1)
        coefficients[self.curved] = curved
        coefficients[self.linear] = for_targets - for_features @ curved
        return coefficients, self.rank + dof

    def best_group(self) -> tuple[Array, Array]:
        """For each target, the one group and penalty of highest restricted likelihood, or none.

        With the eigenvalues d of the group's Gram matrix, the rotated cross-products c and the
        penalty l, -2 REML = n log(y'y - sum c^2 / (d + l)) + sum log(1 + d / l) + a constant, and
        the degrees of freedom are sum d / (d + l).
        """
        curved, dof = np.zeros_like(self.cross), np.zeros(len(self.squares))
        best = self.n_free * np.log(self.squares)
        for group in np.unique(self.owner):
            own = np.flatnonzero(self.owner == group)
            values, vectors = np.linalg.eigh(self.gram[np.ix_(own, own)])
            values, cross = np.maximum(values, 0.0), vectors.T @ self.cross[own]
            penalties = _PENALTIES[:, None] * max(values[-1], 1e-9)
            residual = np.maximum(self.squares - 1 / (values + penalties) @ cross**2, 1e-14)
            score = self.n_free * np.log(residual) + np.log1p(values / penalties).sum(1)[:, None]
            for j in np.flatnonzero(score.min(axis=0) < best):
                total = values + penalties[score[:, j].argmin()]
                best[j], dof[j], curved[:, j] = score[:, j].min(), np.sum(values / total), 0.0
                curved[own, j] = vectors @ (cross[:, j] / total)
        return self.completed(curved, dof)

    def all_groups(self) -> tuple[Array, Array]:
        """A penalty for each group and target, by the fixed point of Wood & Fasiolo (2017).

        A group's penalty becomes noise x (its degrees of freedom) / |its coefficients|^2, where
        the degrees of freedom are its part of the trace of (G + penalties)^-1 G.
        """
        n_groups = self.owner.max(initial=-1) + 1
        if n_groups < 2:
            return self.best_group()
        curved, dof = np.zeros_like(self.cross), np.zeros(len(self.squares))
        size = np.maximum(np.bincount(self.owner, np.diagonal(self.gram)), 1e-9)
        for j, cross in enumerate(self.cross.T):
            penalty, used = size / 10, np.full(n_groups, np.inf)
            for _ in range(_MAX_STEPS):
                inverse = np.linalg.inv(self.gram + np.diag(penalty[self.owner]))
                curved[:, j], before = inverse @ cross, used
                used = np.bincount(self.owner, np.sum(inverse * self.gram, axis=1))
                if np.abs(used - before).max() < _DOF_TOLERANCE:
                    break
                noise = max(self.squares[j] - curved[:, j] @ cross, 1e-14) / self.n_free
                roughness = np.maximum(np.bincount(self.owner, curved[:, j] ** 2), 1e-150)
                penalty = np.clip(noise * used / roughness, *np.outer(_PENALTIES[[0, -1]], size))
            dof[j] = used.sum()
        return self.completed(curved, dof)
