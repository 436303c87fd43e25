"""The factors of any samples at fixed loadings, where a view is not Gaussian: Laplace's method.

At the mode, each view's log-likelihood is replaced by its quadratic expansion. From there on the
view is a `Projection`, just as a Gaussian one is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.blocks import add_square
from mvfa.core.likelihoods import Likelihood
from mvfa.core.linalg import masked_grams, packed_outer, times_rows, unpack
from mvfa.core.scoring.evidence import Projection

NEWTON_STEPS = 60
SETTLED = 1e-3
"""A Newton step that gains less log-density than this is a sample's last: it squares the error."""
BAND_ENTRIES = 2**18
"""Expanded at once, so that their few temporaries stay in the cache."""
LEAST_BAND_HEIGHT = 128
"""With fewer rows, a matrix product would spend its time on reading the loadings."""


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
            gram = masked_grams(self.observed, self.loadings)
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
    """One view's log-likelihood in its factors, with the error of its depth last among them."""

    def __init__(self, view: ViewRows, axes: Array, depth_axis: int) -> None:
        """``axes`` are the positions of its factors in a point."""
        self.view = view
        self.axes = axes
        loadings = view.loadings
        if view.depth_variance:
            self.axes = np.append(axes, depth_axis)
            loadings = np.column_stack([loadings, np.ones(len(loadings))])
        self.dtype = view.values.dtype
        self.loadings = loadings.astype(self.dtype)
        self.outer = packed_outer(self.loadings)
        # The predictor is [u, 1, offset] times these.
        ones = np.ones(len(loadings))
        self.columns = np.vstack([loadings.T, view.intercept, ones], dtype=self.dtype)

    def at(self, point: Array, rows: Array) -> tuple[Array, Array, float]:
        """The gradient and the curvature of some rows, and their total log-likelihood."""
        view = self.view
        left = np.column_stack([point[:, self.axes], np.ones(len(rows)), view.offset[rows]])
        left = left.astype(self.dtype)
        parameter = view.parameter.astype(self.dtype)
        gradient = np.empty((len(rows), len(self.axes)))
        packed = np.empty((len(rows), self.outer.shape[1]))
        total = 0.0
        height = max(BAND_ENTRIES // len(parameter), LEAST_BAND_HEIGHT)
        for start in range(0, len(rows), height):
            band = slice(start, start + height)
            some = band if len(rows) == len(view.values) else rows[band]
            observed = None if view.observed is None else view.observed[some]
            predictor = left[band] @ self.columns
            found = view.likelihood.expand(view.values[some], observed, predictor, None, parameter)
            gradient[band] = found.slope @ self.loadings
            total += found.log_likelihood.sum()
            packed[band] = found.weight @ self.outer
        return gradient, unpack(packed, len(self.axes)), float(total)

    def reach(self, move: Array, harmless: Array) -> Array:
        """How far a move takes each sample's predictors; or a bound, if that is ``harmless``."""
        move = move[:, self.axes].astype(self.dtype)
        reach = np.abs(move) @ np.abs(self.loadings).max(axis=0)
        doubtful = reach > harmless
        changes = move[doubtful] @ self.loadings.T
        reach[doubtful] = np.abs(changes, out=changes).max(axis=1)
        return reach


@dataclass(frozen=True)
class _Normal:
    """Each sample's log-density s'd - d'P d / 2, in d = u - origin."""

    origin: Array
    slope: Array
    precision: Array
    """One matrix for each sample, or one for all."""


def _prior_given(
    gaussian: Sequence[tuple[Array, Projection]], means: Array, variance: Array, kept: Array
) -> _Normal:
    """The distribution of the ``kept`` factors given the Gaussian views, about the ``means``.

    The other factors are integrated out, by the Schur complement of their precision.
    """
    n_matrices = len(means) if any(view.gram.ndim == 3 for _, view in gaussian) else 1
    precision = np.tile(np.diag(1 / variance), (n_matrices, 1, 1))
    slope = np.zeros(means.shape)
    for own, view in gaussian:
        slope[:, own] += view.scores - times_rows(view.gram, means[:, own])
        add_square(precision, own, view.gram)
    rest = np.setdiff1d(np.arange(len(variance)), kept)
    of_rest = precision.take(rest, axis=1)
    # How the other factors follow the kept ones: P_rr^-1 P_rk.
    between = of_rest.take(kept, axis=2)
    following = np.linalg.solve(of_rest.take(rest, axis=2), between)
    return _Normal(
        origin=means[:, kept],
        slope=slope[:, kept] - times_rows(following.mT, slope[:, rest]),
        precision=precision.take(kept, axis=1).take(kept, axis=2) - between.mT @ following,
    )


def _mode(prior: _Normal, parts: Sequence[_Expansion]) -> Array:
    """``(sample, factor)``, by Newton's method."""
    n, size = prior.origin.shape
    precision = np.broadcast_to(prior.precision, (n, size, size))
    point = prior.origin.copy()
    active = np.arange(n)
    last = np.zeros_like(point)
    longest = np.full(n, tuning.MAX_REACH)
    for _ in range(NEWTON_STEPS):
        hessian = precision[active]
        gradient = prior.slope[active] - times_rows(hessian, (point - prior.origin)[active])
        for part in parts:
            slope, curvature, _ = part.at(point[active], active)
            gradient[:, part.axes] += slope
            add_square(hessian, part.axes, curvature)
        move = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        gain = np.einsum("if,if->i", move, gradient) / 2
        # The density is concave, so a slope against the last move means that it overshot.
        longest[active] *= np.where(np.sum(gradient * last[active], axis=1) < -gain, 0.5, 1.2)
        reach = np.max([part.reach(move, longest[active]) for part in parts], axis=0)
        move *= np.minimum(1, longest[active] / np.maximum(reach, 1e-300))[:, None]
        point[active] += move
        last[active] = move
        active = active[gain > SETTLED]
        if not len(active):
            break
    return point


def projections_at_mode(
    views: Sequence[ViewRows],
    gaussian: Sequence[tuple[Array, Projection]],
    means: Array,
    variance: Array,
) -> tuple[list[Projection], Array]:
    """Each view as a projection with unit noise, and ``(sample, view)`` errors of log depth.

    The ``gaussian`` views come as their factors and their projections, which also move the mode.
    """
    if not views:
        return [], np.empty((len(means), 0))
    # Each view's depth is one more factor, after the others.
    depths = len(variance) + np.arange(len(views))
    means = np.pad(means, [(0, 0), (0, len(views))])
    variance = np.append(variance, [view.depth_variance or 1.0 for view in views])
    kept = np.unique(np.concatenate([depths, *(view.own for view in views)]))
    parts = [
        _Expansion(view, np.searchsorted(kept, view.own), int(np.searchsorted(kept, depth)))
        for view, depth in zip(views, depths, strict=True)
    ]
    point = _mode(_prior_given(gaussian, means, variance, kept), parts)
    return [_projection(part, point) for part in parts], point[:, -len(views) :]


def _projection(part: _Expansion, point: Array) -> Projection:
    """l(u) = s'u - u'G u / 2 - squares / 2, with the error of the depth integrated out."""
    view = part.view
    centre = point[:, part.axes]
    slope, gram, total = part.at(point, np.arange(len(point)))
    scores = slope + times_rows(gram, centre)
    normaliser = view.likelihood.normaliser(view.values, view.parameter)
    total += np.sum(normaliser, where=True if view.observed is None else view.observed > 0)
    squares = np.vdot(centre, scores + slope) - 2 * total
    if view.depth_variance:
        # The Schur complement of the depth's own precision, the pivot.
        pivot = gram[:, -1, -1] + 1 / view.depth_variance
        column = gram[:, :-1, -1]
        squares += np.sum(np.log(pivot * view.depth_variance) - scores[:, -1] ** 2 / pivot)
        scores = scores[:, :-1] - column * (scores[:, -1] / pivot)[:, None]
        gram = gram[:, :-1, :-1] - column[:, :, None] * (column / pivot[:, None])[:, None]
    # With no entries to count, `Evidence` adds no normal constant of its own.
    return Projection(scores, gram, float(squares), view.row_count > 0, 0.0)
