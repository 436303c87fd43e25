"""The M-step: loadings, feature means and noise variances, with parameter expansion."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import polar, solve
from mvfa.core.ml.data import Data
from mvfa.core.ml.identify import whitened
from mvfa.core.ml.moments import Moments, view_moments
from mvfa.core.ml.parameters import Parameters
from mvfa.core.scoring.posterior import Posterior

NOISE_FLOOR = 1e-12
"""Below this share of a view's sum of squares, its residual is rounding error."""


class NoNoiseError(ValueError):
    """The factors reproduce a view exactly, so the likelihood has no maximum."""

    def __init__(self, view: int) -> None:
        super().__init__(view)
        self.view = view


def _orthogonal_weights(moments: Moments, weights: Array, norms: Array) -> Array:
    """The Procrustes solution; scattered gaps are completed by their expectations."""
    second, gaps = moments.second, type(moments) is not Moments
    centre = second[-1, :-1] / second[-1, -1]
    for _ in range(4 if gaps else 1):  # Each completion cuts the error by the share of gaps.
        cross = moments.cross
        if gaps:
            cross = cross + weights @ second - moments.times(weights)
        loadings = polar((cross[:, :-1] - np.outer(cross[:, -1], centre)) * norms) * norms
        weights = np.column_stack([loadings, cross[:, -1] / second[-1, -1] - loadings @ centre])
    return weights


@dataclass(frozen=True)
class Gradient:
    """The derivative of the log-likelihood, which the M-step's moments give for free."""

    loadings: tuple[Array, ...]
    offsets: tuple[Array, ...]
    log_noise: Array


def maximise(
    data: Data, layout: Layout, current: Parameters, posterior: Posterior, orthogonal: bool
) -> tuple[Parameters, Gradient]:
    """The maximiser of the expected complete log-likelihood, and the gradient at ``current``."""
    updated, slopes = [], []
    noise, noise_slope = np.empty((2, layout.n_views))
    factors = current.means + posterior.residuals
    for k, (view, own) in enumerate(zip(data.views, layout.of_view, strict=True)):
        moments = view_moments(data, layout, k, factors, posterior)
        weights = np.column_stack([current.loadings[k], current.offsets[k]])
        # The expected residual sum of squares R is quadratic in the weights; see `Moments`.
        # The log-likelihood has the slopes -R'/(2 noise), and (R/noise - entries)/2 in log(noise).
        slope = moments.cross - moments.times(weights)
        residual = view.squares - np.vdot(weights, moments.cross + slope)
        noise_slope[k] = (residual / current.noise[k] - data.n_entries[k]) / 2
        if orthogonal:
            slope[:, :-1] = tangent(slope[:, :-1], current.loadings[k], layout.norms[own])
            weights = _orthogonal_weights(moments, weights, layout.norms[own])
        else:
            weights = moments.least_squares(weights)
        residual = view.squares - np.vdot(weights, 2 * moments.cross - moments.times(weights))
        if not residual > NOISE_FLOOR * view.squares:
            raise NoNoiseError(k)
        noise[k] = residual / data.n_entries[k]
        updated.append(weights)
        slopes.append(slope / current.noise[k])

    # The expected covariance of U - f(X) is Sigma + Sigma G Sigma.
    sigma, gradient = posterior.covariance, posterior.covariance_gradient / data.n_samples
    expected = sigma + sigma @ gradient @ sigma
    proposal = Parameters(*_unstack(updated), noise, expected, current.means)
    if orthogonal:
        proposal = replace(proposal, covariance=expected * layout.within)
    else:
        proposal = whitened(proposal, layout, first=_decorrelation(layout, sigma, gradient))
    return proposal, Gradient(*_unstack(slopes), noise_slope)


def _unstack(weights: list[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return tuple(both[:, :-1] for both in weights), tuple(both[:, -1] for both in weights)


def tangent(slope: Array, loadings: Array, norms: Array) -> Array:
    """The part of a gradient that keeps the loadings orthogonal with the given norms."""
    # The projection G - F sym(F'G) onto the tangent space of the orthonormal frames at F.
    frame = loadings / norms
    inside = frame.T @ (slope * norms)
    return slope - frame @ (inside + inside.T) / (2 * norms)


def _decorrelation(layout: Layout, sigma: Array, gradient: Array) -> Array:
    """I - A, where A regresses each block's residuals on those of the blocks above it.

    The expected residual covariance is Sigma + Sigma G Sigma. Its common factor Sigma cancels
    from the normal equations, which therefore hold when a variance is zero.
    """
    matrix = np.eye(layout.n_factors)
    for block, above in zip(layout.slices, layout.above, strict=True):
        if len(above):
            product = gradient[above] @ sigma
            normal = np.eye(len(above)) + product[:, above]
            matrix[above, block] = -solve(normal, product[:, block])
    return matrix
