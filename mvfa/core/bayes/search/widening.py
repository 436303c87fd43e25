"""Whether a factor of other views also shows in what a view's own factors leave of it.

A shared factor may be too weak, or touch too few features, to stand out in one of its views.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_step import State
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.bayes.search.smooth_scores import SmoothScores
from mvfa.core.linalg import orthonormal_basis, unit_columns
from mvfa.core.statistics.grouping import Grouping


def _in_many_features(scores: Array, residuals: Array, n_features: float, noise: float) -> Array:
    """The factors that make up a combination along which the residuals are too large.

    Noise of unit variance in p features has no singular value much above sqrt(p) + sqrt(m) on m
    directions. Each factor is tried by itself first, which has more power if it is the one.
    """
    loadings = unit_columns(scores).T @ residuals
    sizes = np.linalg.norm(loadings, axis=1) / noise
    found = sizes > np.sqrt(n_features) + 1 + tuning.WIDENING_MARGIN
    basis = orthonormal_basis(scores)
    if found.any() or basis.shape[1] < 2:
        return found
    loadings = basis.T @ residuals
    values, vectors = np.linalg.eigh(loadings @ loadings.T)
    edge = np.sqrt(n_features) + np.sqrt(basis.shape[1]) + tuning.WIDENING_MARGIN
    if np.sqrt(values[-1]) / noise > edge:
        nearest = np.abs(vectors[:, -1] @ basis.T @ unit_columns(scores)).argmax()
        found[nearest] = True
    return found


def _normal_scores(scores: Array, present: Array) -> Array:
    """Ranked and made normal, so that Student's t holds for features of any distribution."""
    normal = np.zeros_like(scores)
    ranks = scores[present].argsort(axis=0).argsort(axis=0)
    normal[present] = special.ndtri((ranks + 0.5) / present.sum())
    return normal


def _in_one_feature(scores: Array, residuals: Array, dof: int) -> Array:
    """For each factor, Bonferroni's p-value of the feature that it correlates with most."""
    r = np.abs(unit_columns(scores).T @ residuals).max(axis=1).clip(0, 1 - 1e-12)
    return 2 * special.stdtr(dof, -r * np.sqrt(dof / (1 - r**2))) * residuals.shape[1]


def _levelled(residuals: Array, grouping: Grouping, known: Array) -> Array:
    """Shrink each feature's group means until they vary no more than its deviations imply.

    A factor that is stable within groups then agrees with the residuals by chance no better than
    it would with independent ones. The ``known`` columns have used up dimensions of both kinds.
    """
    spent_between = grouping.sizes @ np.sum(grouping.means(known) ** 2, axis=1)
    spent_within = known.shape[1] - spent_between
    means = grouping.means(residuals)
    deviations = grouping.deviations(residuals)
    within = np.sum(deviations**2, axis=0) / max(grouping.freedom_within - spent_within, 1)
    between = grouping.sizes @ means**2 / max(grouping.n_groups - spent_between, 1e-3)
    # A mean of m samples has the variance (within + m excess) / m.
    excess = np.maximum(between - within, 0) / grouping.sizes.mean()
    kept = within / np.maximum(within + grouping.sizes[:, None] * excess, 1e-300)
    return deviations + (np.sqrt(kept) * means)[grouping.index]


def _effective_features(residuals: Array, dof: int) -> float:
    """Correlated features count as fewer: as many as give a random direction's sum of squares
    its variance, 2 (sum of l^2 / dof - mean^2) / (dof + 2) for the eigenvalues l."""
    n, p = residuals.shape
    gram = residuals @ residuals.T if n < p else residuals.T @ residuals
    mean = np.trace(gram) / dof
    variance = 2 * max(np.vdot(gram, gram) / dof - mean**2, 1e-12) / (dof + 2)
    return float(min(2 * mean**2 / variance, p))


def _shown(
    single: SingleView,
    state: State,
    candidates: Array,
    k: int,
    groups: Array | None,
    false_alarms: float,
) -> Array:
    """``(factor,)``: which factors of other views show in the residuals of view k.

    ``candidates`` are their scores, whitened if need be. Those then agree by chance with smooth
    residuals no better than with any others.
    """
    structure = state.structure
    mean = state.factors.mean
    rows = single.view.present
    shown = np.zeros(len(structure.depth), bool)
    others = ~structure.support[k] & ~structure.depth
    residualiser = single.residualiser(mean[:, structure.own[k]], single.design.parametric)
    if not others.any() or residualiser.freedom < tuning.LEAST_RESIDUAL_FREEDOM:
        return shown
    residuals = single.residuals(state, k, residualiser)[rows]
    known = residualiser.known[rows]
    if (grouping := Grouping.of(groups, rows)) is not None:
        residuals = unit_columns(_levelled(residuals, grouping, known))
        residuals = unit_columns(residuals - known @ (known.T @ residuals))
    normal = residualiser(_normal_scores(candidates[:, others], rows))[rows]
    shown[others] = _in_one_feature(normal, residuals, residualiser.freedom - 1) < false_alarms

    # A sample that is noisy in every view must not pass for agreement.
    lengths = np.einsum("ij,ij->i", residuals, residuals)
    residuals /= np.sqrt(np.maximum(lengths / lengths.mean(), 1))[:, None]
    n_features = _effective_features(residuals, residualiser.freedom)
    if grouping is not None:
        means = grouping.means(residuals) * np.sqrt(grouping.sizes)[:, None]
        n_features = min(n_features, _effective_features(means, max(grouping.n_groups - 1, 1)))
    noise = np.sqrt(np.vdot(residuals, residuals) / residualiser.freedom / n_features)
    for own in structure.blocks.values():
        tried = own[others[own]]
        if len(tried):
            scores = residualiser(candidates[:, tried])[rows]
            shown[tried] |= _in_many_features(scores, residuals, n_features, noise)
    return shown


def widened_support(views: Sequence[SingleView], state: State, groups: Array | None) -> Array:
    """The support, with each factor added to the views in which it shows."""
    support = state.structure.support
    n_tests = np.sum(~support[:, ~state.structure.depth])
    false_alarms = tuning.WIDENING_FALSE_ALARMS / max(n_tests, 1)
    smooth = SmoothScores.of(views[0].design, groups) if n_tests else None
    scores = state.factors.mean if smooth is None else smooth.of_state(state, views)
    shown = [_shown(view, state, scores, k, groups, false_alarms) for k, view in enumerate(views)]
    return support | shown
