"""The factors of any samples at fixed loadings, where a view is not Gaussian: Laplace's method.

At the mode, each view's log-likelihood is replaced by its quadratic expansion. From there on the
view is a `Projection`, just as a Gaussian one is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.state import times
from mvfa.core.likelihoods import Likelihood
from mvfa.core.linalg import packed_outer, unpack
from mvfa.core.scoring.posterior import Projection

NEWTON_STEPS = 60
SETTLED = 1e-3
"""A Newton step that gains less log-density than this is a sample's last: it squares the error."""


@dataclass(frozen=True)
class ViewRows:
    """Some samples of one view, with eta = offset + intercept + loadings u + a depth's error."""

    likelihood: Likelihood
    values: Array
    """0 in the gaps."""
    observed: Array | None
    """None if there are no gaps."""
    offset: Array
    intercept: Array
    loadings: Array
    parameter: Array
    depth_variance: float
    own: Array
    """Its factors."""

    @property
    def count(self) -> Array:
        """The observed entries of each feature."""
        measured = np.isfinite(self.values)  # A non-detect has a probability, and no density.
        return np.sum(measured if self.observed is None else measured * self.observed, 0, float)

    def gaussian_projection(self) -> Projection:
        """Of a view with unit normal noise, and no offsets or intercepts."""
        if self.observed is None:
            gram = self.loadings.T @ self.loadings
        else:
            gram = unpack(self.observed @ packed_outer(self.loadings), len(self.own))
        squares = float(np.vdot(self.values, self.values))
        scores = self.values @ self.loadings
        return Projection(scores, gram, squares, self.row_count > 0, self.row_count.sum())

    @property
    def row_count(self) -> Array:
        """The observed entries of each sample."""
        if self.observed is None:
            return np.full(len(self.values), self.values.shape[1])
        return self.observed.sum(axis=1, dtype=float)


class _Expansion:
    """One view's log-likelihood about some factors, the error of its depth last among them."""

    def __init__(self, view: ViewRows, position: int) -> None:
        self.view = view
        self.axes = view.own
        loadings = view.loadings
        if view.depth_variance:
            self.axes = np.append(view.own, position)
            loadings = np.column_stack([loadings, np.ones(len(loadings))])
        self.loadings = loadings.astype(view.values.dtype)
        self.outer = packed_outer(self.loadings)

    def at(self, point: Array, rows: Array) -> tuple[Array, Array, float]:
        """The gradient and the curvature of some rows, and their total log-likelihood."""
        view = self.view
        dtype = view.values.dtype
        predictor = point[:, self.axes].astype(dtype) @ self.loadings.T
        predictor += view.intercept.astype(dtype)
        predictor += view.offset[rows, None].astype(dtype)
        observed = None if view.observed is None else view.observed[rows]
        parameter = view.parameter.astype(dtype)
        found = view.likelihood.expand(view.values[rows], observed, predictor, None, parameter)
        curvature = unpack((found.weight @ self.outer).astype(float), len(self.axes))
        return found.slope @ self.loadings, curvature, float(found.log_likelihood.sum())

    def reach(self, move: Array) -> Array:
        """How far a move of the factors takes each sample's predictors."""
        return np.abs(times(self.loadings, move[:, self.axes].T).T).max(axis=1)


def projections_at_mode(
    views: Sequence[ViewRows],
    gaussian: Sequence[tuple[Array, Projection]],
    means: Array,
    variance: Array,
) -> tuple[list[Projection], Array]:
    """Each view as a projection with unit noise, and ``(sample, view)`` errors of log depth.

    The ``gaussian`` views come as their factors and their projections, which also move the mode.
    """
    n, n_factors = means.shape
    if not views:
        return [], np.empty((n, 0))
    parts = [_Expansion(view, n_factors + k) for k, view in enumerate(views)]
    centre = np.pad(means, [(0, 0), (0, len(views))])
    precision = 1 / np.append(variance, [view.depth_variance or 1.0 for view in views])
    point = centre.copy()
    active = np.arange(n)
    last = np.zeros_like(centre)
    longest = np.full(n, tuning.MAX_REACH)
    for _ in range(NEWTON_STEPS):
        gradient = (centre - point)[active] * precision
        hessian = np.tile(np.diag(precision), (len(active), 1, 1))
        for own, projection in gaussian:
            gram = projection.gram[active] if projection.gram.ndim == 3 else projection.gram
            expected = (gram @ point[active][:, own, None])[..., 0]
            gradient[:, own] += projection.scores[active] - expected
            hessian[:, own[:, None], own] += gram
        for part in parts:
            slope, curvature, _ = part.at(point[active], active)
            gradient[:, part.axes] += slope
            hessian[:, part.axes[:, None], part.axes] += curvature
        move = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        gain = np.einsum("if,if->i", move, gradient) / 2
        reach = np.max([part.reach(move) for part in parts], axis=0)
        # The density is concave, so a slope against the last move means that it overshot.
        longest[active] *= np.where(np.sum(gradient * last[active], axis=1) < -gain, 0.5, 1.2)
        move *= np.minimum(1, longest[active] / np.maximum(reach, 1e-300))[:, None]
        point[active] += move
        last[active] = move
        active = active[gain > SETTLED]
        if not len(active):
            break
    return [_projection(part, point) for part in parts], point[:, n_factors:]


def _projection(part: _Expansion, point: Array) -> Projection:
    """l(u) = s'u - u'G u / 2 - squares / 2, with the error of the depth integrated out."""
    view = part.view
    mode = point[:, part.axes]
    slope, gram, total = part.at(point, np.arange(len(point)))
    scores = slope + np.einsum("ifg,ig->if", gram, mode)
    normaliser = view.likelihood.normaliser(view.values, view.parameter)
    total += np.sum(normaliser, where=True if view.observed is None else view.observed > 0)
    squares = np.vdot(mode, scores + slope) - 2 * total
    if view.depth_variance:
        # The Schur complement of the depth's own precision, the pivot.
        pivot = gram[:, -1, -1] + 1 / view.depth_variance
        column = gram[:, :-1, -1]
        squares += np.sum(np.log(pivot * view.depth_variance) - scores[:, -1] ** 2 / pivot)
        scores = scores[:, :-1] - column * (scores[:, -1] / pivot)[:, None]
        gram = gram[:, :-1, :-1] - column[:, :, None] * (column / pivot[:, None])[:, None]
    # With no entries to count, `Evidence` adds no normal constant of its own.
    return Projection(scores, gram, float(squares), view.row_count > 0, 0.0)
