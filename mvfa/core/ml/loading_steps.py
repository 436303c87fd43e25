"""The M-step: loadings, feature means and noise variances, with parameter expansion."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import polar, solve, with_norms
from mvfa.core.ml.data import Data
from mvfa.core.ml.identify import whitened
from mvfa.core.ml.moments import ViewMoments, view_moments
from mvfa.core.ml.parameters import Parameters
from mvfa.core.scoring.posterior import Posterior

NOISE_FLOOR = 1e-12
"""Below this share of a view's sum of squares, its residual is rounding error."""
_COMPLETIONS = 4
"""Of the gaps, in an orthogonal M-step. Each cuts the error by the share of the gaps."""


class NoNoiseError(ValueError):
    """The factors reproduce a view exactly, so the likelihood has no maximum."""

    def __init__(self, view: int) -> None:
        super().__init__(view)
        self.view = view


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
    factors = current.means + posterior.residuals
    new_weights = []
    noise = np.empty(layout.n_views)
    slopes = []
    noise_slopes = np.empty(layout.n_views)
    for k, view in enumerate(data.views):
        moments = view_moments(data, layout, k, factors, posterior)
        weights = current.weights(k)
        # The expected residual sum of squares R is quadratic in the weights; see `ViewMoments`.
        # The log-likelihood has the slopes -R'/(2 noise), and (R/noise - entries)/2 in log(noise).
        slope = moments.cross - moments.times(weights)
        residual = view.squares - np.vdot(weights, moments.cross + slope)
        noise_slopes[k] = (residual / current.noise[k] - data.n_entries[k]) / 2
        if orthogonal:
            norms = layout.norms[layout.of_view[k]]
            slope[:, :-1] = tangent(slope[:, :-1], current.loadings[k], norms)
            weights = _orthogonal_weights(moments, weights, norms)
        else:
            weights = moments.least_squares(weights)
        slopes.append(slope / current.noise[k])

        residual = view.squares - np.vdot(weights, 2 * moments.cross - moments.times(weights))
        if not residual > NOISE_FLOOR * view.squares:
            raise NoNoiseError(k)
        noise[k] = residual / data.n_entries[k]
        new_weights.append(weights)

    # The expected covariance of U - f(X) is Sigma + Sigma G Sigma.
    sigma = posterior.covariance
    sigma_slope = posterior.covariance_gradient / data.n_samples  # G
    expected = sigma + sigma @ sigma_slope @ sigma
    proposal = Parameters(
        loadings=tuple(weights[:, :-1] for weights in new_weights),
        offsets=tuple(weights[:, -1] for weights in new_weights),
        noise=noise,
        covariance=expected,
        means=current.means,
    )
    if orthogonal:
        proposal = replace(proposal, covariance=expected * layout.within)
    else:
        proposal = whitened(proposal, layout, first=_decorrelation(layout, sigma, sigma_slope))
    gradient = Gradient(
        loadings=tuple(slope[:, :-1] for slope in slopes),
        offsets=tuple(slope[:, -1] for slope in slopes),
        log_noise=noise_slopes,
    )
    return proposal, gradient


def _orthogonal_weights(moments: ViewMoments, weights: Array, norms: Array) -> Array:
    """The best weights whose loadings are orthogonal, with the given norms."""
    if type(moments) is ViewMoments:
        return _procrustes(moments.cross, moments.second, norms)
    for _ in range(_COMPLETIONS):
        # Complete the gaps by their fitted values, which add B E[aa'] each.
        completed = moments.cross + weights @ moments.second - moments.times(weights)
        weights = _procrustes(completed, moments.second, norms)
    return weights


def _procrustes(cross: Array, second: Array, norms: Array) -> Array:
    """V = polar(C D) D, for the centred cross-products C and D = diag(norms); and its offset."""
    n = second[-1, -1]
    factor_mean = second[-1, :-1] / n
    view_sum = cross[:, -1]
    centred = cross[:, :-1] - np.outer(view_sum, factor_mean)
    loadings = polar(centred * norms) * norms
    offset = view_sum / n - loadings @ factor_mean
    return np.column_stack([loadings, offset])


def orthogonalised(weights: Array, layout: Layout, k: int) -> Array:
    """Nearby weights of view ``k`` that meet the orthogonal conditions, with the same offset."""
    loadings = with_norms(weights[:, :-1], layout.norms[layout.of_view[k]])
    return np.column_stack([loadings, weights[:, -1]])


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
