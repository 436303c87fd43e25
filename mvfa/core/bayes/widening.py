"""Whether a factor of other views also shows in what a view's own factors leave of it.

A shared factor may be too weak, or touch too few features, to stand out in one of its views.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.bayes.agreement import Residualiser
from mvfa.core.bayes.factor_step import State
from mvfa.core.bayes.starts import Alone
from mvfa.core.linalg import orthonormal_basis, unit_columns

MARGIN = 4.0
"""How far a singular value of noise must exceed its edge, in the noise's standard deviations.
Normal noise would need 2.5 for one false alarm in 10,000; real residuals have longer tails."""
FALSE_ALARMS = 2e-3
"""The chance, for a whole fit, that some single feature passes its test by luck."""


def _in_many_features(scores: Array, residuals: Array, n_features: float, noise: float) -> Array:
    """The factors that make up a combination along which the residuals are too large.

    Noise of unit variance in p features has no singular value much above sqrt(p) + sqrt(m) on m
    directions. Each factor is tried by itself first, which has more power if it is the one.
    """
    loadings = unit_columns(scores).T @ residuals
    sizes = np.linalg.norm(loadings, axis=1) / noise
    found = sizes > np.sqrt(n_features) + 1 + MARGIN
    basis = orthonormal_basis(scores)
    if found.any() or basis.shape[1] < 2:
        return found
    loadings = basis.T @ residuals
    values, vectors = np.linalg.eigh(loadings @ loadings.T)
    if np.sqrt(values[-1]) / noise <= np.sqrt(n_features) + np.sqrt(basis.shape[1]) + MARGIN:
        return found
    return np.arange(len(sizes)) == np.abs(vectors[:, -1] @ basis.T @ unit_columns(scores)).argmax()


def _in_one_feature(scores: Array, residuals: Array, residualiser: Residualiser) -> Array:
    """For each factor, Bonferroni's p-value of the feature that it correlates with most.

    The factors are ranked and made normal, so Student's t holds for features of any distribution.
    """
    present, dof = residualiser.present, residualiser.freedom - 1
    normal = np.zeros_like(scores)
    normal[present] = special.ndtri((scores[present].argsort(0).argsort(0) + 0.5) / present.sum())
    r = np.abs(unit_columns(residualiser(normal)).T @ residuals).max(axis=1).clip(0, 1 - 1e-12)
    return 2 * special.stdtr(dof, -r * np.sqrt(dof / (1 - r**2))) * residuals.shape[1]


def widened_support(views: Sequence[Alone], state: State) -> Array:
    """The support, with each factor added to the views in which it shows."""
    structure, mean = state.structure, state.factors.mean
    support = structure.support.copy()
    n_tests = np.sum(~support[:, ~structure.depth])
    for k, alone in enumerate(views):
        others = np.flatnonzero(~structure.support[k] & ~structure.depth)
        residualiser = alone.residualiser(mean[:, structure.own[k]], alone.design.matrix)
        if not len(others) or (dof := residualiser.freedom) < 5:
            continue
        residuals = alone.residuals(state, k, residualiser)
        p_values = _in_one_feature(mean[:, others], residuals, residualiser)
        support[k, others] = p_values * n_tests < FALSE_ALARMS

        # A sample that is noisy in every view must not pass for agreement.
        lengths = np.einsum("ij,ij->i", residuals, residuals)
        residuals /= np.sqrt(np.maximum(lengths / lengths[alone.view.present].mean(), 1))[:, None]
        # Correlated features count as fewer: as many as give a random direction's sum of squares
        # its variance, 2 (sum of l^2 / dof - mean^2) / (dof + 2) for the eigenvalues l.
        gram = (
            residuals @ residuals.T
            if len(mean) < alone.view.n_features
            else residuals.T @ residuals
        )
        level = np.trace(gram) / dof
        variance = 2 * max(np.vdot(gram, gram) / dof - level**2, 1e-12) / (dof + 2)
        n_features = min(2 * level**2 / variance, alone.view.n_features)
        for block, own in structure.blocks.items():
            if k not in block and len(own := own[~structure.depth[own]]):
                scores, noise = residualiser(mean[:, own]), np.sqrt(level / n_features)
                support[k, own] |= _in_many_features(scores, residuals, n_features, noise)
    return support
