"""The sparse prior of the loadings: a mixture of centred normals on a grid (Stephens 2017).

Given all else, the data say of a loading v what one observation x ~ N(v, 1 / h) would. They are
summed up by the precision h and the score h x.

Under the prior variance g, with rho = 1 / (1 + g h), the posterior is N((1 - rho) x,
(1 - rho) / h), and the likelihood is sqrt(rho) exp(-z^2 rho / 2) with z^2 = h x^2. That is kept
relative to the exponential of the widest component, so it cannot underflow for all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mvfa._typing import Array
from mvfa.core.compiled import compiled, helper
from mvfa.core.elementary import exp, log, log1p

BATCH = 2**13
"""Features, whose arrays over the grid then stay in the cache."""
LEAST_WEIGHT = 1e-9
"""A weight of exactly 0 could never grow again."""
LEAST_EXPONENT = -50.0
"""Subnormal numbers are slow."""


def variance_grid(n_samples: int, largest: float) -> Array:
    """0, and steps of 4 from what ``n_samples`` cannot tell from 0 up to ``largest``."""
    smallest = 1 / (4 * max(n_samples, 64))
    steps = int(np.ceil(np.log(largest / smallest) / np.log(4)))
    return np.concatenate([[0.0], largest * 4.0 ** np.arange(-steps, 1)])


@dataclass(frozen=True)
class Mixture:
    """The priors of some factors' loadings in one view."""

    grid: Array
    """The variances. Their type is that of all the arithmetic."""
    weights: Array
    """``(factor, grid)``."""
    fixed: Array
    """``(factor,)``: marks those that have no prior, and whose loadings stay as they are."""


@dataclass(frozen=True)
class Shrunk:
    """The posterior of some loadings. Each is as one observation would leave it."""

    precision: Array
    """``(factor, feature)``, as are the next four: h."""
    mean: Array
    variance: Array
    slope: Array
    """The score, less h times the mean."""
    scaled_moves: Array
    """sqrt(h) times the change of the mean."""
    divergence: Array
    """``(feature,)``: KL(posterior, prior)."""
    log_bayes_factors: Array
    """``(factor,)``: what the bound would lose without the loadings; see `shrink`."""
    next_weights: Array
    """``(factor, grid)``: nearer to those of the highest marginal likelihood."""


def shrink(
    prior: Mixture,
    start: Array,
    gradient: Array,
    precision: Array,
    correlation: Array | None = None,
    most_gain: Array | None = None,
    n_refits: int = 0,
) -> Shrunk:
    """One round of coordinate ascent through the factors, for all features at once.

    About the ``(factor, feature)`` loadings ``start``, the log-likelihood has the ``gradient`` and
    the curvature D C D, with D^2 = ``precision`` and C the ``correlation``, by default I.

    If a noise variance would grow to take a loading's place, a log Bayes factor g counts as
    N log(1 + g / N), with N from ``most_gain``. The weights take ``n_refits`` steps of EM.
    """
    dtype = prior.grid.dtype
    n_factors, n_features = start.shape

    def alike(array: Array) -> Array:
        return np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE"])

    found = Shrunk(
        precision=alike(precision),
        mean=np.array(start, dtype, order="C"),
        variance=np.zeros(start.shape, dtype),
        slope=np.array(gradient, dtype, order="C"),
        scaled_moves=np.zeros(start.shape, dtype),
        divergence=np.zeros(n_features),
        log_bayes_factors=np.full(n_factors, np.inf),
        next_weights=np.array(prior.weights, float, order="C"),
    )
    _ascend(
        *vars(found).values(),
        np.flatnonzero(~prior.fixed),
        alike(prior.grid),
        alike(np.empty((0, 0)) if correlation is None else correlation),
        alike(np.empty(0) if most_gain is None else most_gain),
        n_refits,
    )
    return found


@compiled
def _ascend(
    precision: Array,
    mean: Array,
    variance: Array,
    slope: Array,
    scaled_moves: Array,
    divergence: Array,
    log_bayes_factors: Array,
    weights: Array,
    free: Array,
    grid: Array,
    correlation: Array,
    most_gain: Array,
    n_refits: int,
) -> None:
    """Fills in a `Shrunk`, whose ``mean`` comes as the start, and ``slope`` as the gradient."""
    number = grid.dtype.type
    n_features = mean.shape[1]
    likelihood = np.empty((len(grid), n_features), grid.dtype)
    sums = np.empty((3, n_features), grid.dtype)
    z_squared = np.empty(n_features, grid.dtype)
    widest = np.empty(n_features, grid.dtype)
    gains = np.empty(n_features, grid.dtype)
    coupling = np.zeros(n_features, grid.dtype)
    for f in free:
        h = precision[f]
        score = slope[f]
        if f and len(correlation):
            np.dot(correlation[f, :f], scaled_moves[:f], coupling)
        for j in range(n_features):
            # The gradient has changed by -D C D (the moves so far).
            score[j] += h[j] * mean[f, j] - np.sqrt(h[j]) * coupling[j]
            z_squared[j] = score[j] * (score[j] / h[j])
            widest[j] = z_squared[j] / (number(1) + grid[-1] * h[j])
        _components(grid, weights[f], h, z_squared, widest, likelihood, sums)

        for j in range(n_features):
            # The posterior's moments follow from those of rho over its components.
            mean_rho = sums[1, j] / sums[0, j]
            variance_rho = max(sums[2, j] / sums[0, j] - mean_rho * mean_rho, number(0))
            kept = max(number(1) - mean_rho, number(0))
            spread = kept + z_squared[j] * variance_rho  # h Var[v]
            new_mean = kept * score[j] / h[j]
            scaled_moves[f, j] = np.sqrt(h[j]) * (new_mean - mean[f, j])
            mean[f, j] = new_mean
            variance[f, j] = spread / h[j]
            score[j] *= mean_rho
            # Twice E[log-likelihood] is -h E[(x - v)^2].
            gains[j] = -(z_squared[j] * mean_rho * mean_rho + spread)
        for j in range(n_features):
            log_marginal = log(sums[0, j]) - widest[j] * number(0.5)
            divergence[j] += gains[j] * number(0.5) - log_marginal
            gains[j] = log_marginal + z_squared[j] * number(0.5)
        for j in range(len(most_gain)):
            ratio = max(gains[j], number(0)) / most_gain[j]
            gains[j] = min(gains[j], most_gain[j] * log1p(ratio))
        log_bayes_factors[f] = 0
        for j in range(n_features):
            log_bayes_factors[f] += gains[j]
        for _ in range(n_refits):
            _refit(weights[f], likelihood, gains)


@helper
def _components(
    grid: Array,
    weights: Array,
    precision: Array,
    z_squared: Array,
    widest: Array,
    likelihood: Array,
    sums: Array,
) -> None:
    """Fill in the ``(grid, feature)`` likelihood, and its weighted sums times 1, rho and rho^2.

    ``widest`` is z^2 rho of the last component.
    """
    number = grid.dtype.type
    sums.fill(0)
    for g in range(len(grid)):
        weight = number(weights[g])
        variance = grid[g]
        for j in range(len(precision)):
            rho = number(1) / (number(1) + variance * precision[j])
            exponent = (widest[j] - z_squared[j] * rho) * number(0.5)
            value = np.sqrt(rho) * exp(max(exponent, number(LEAST_EXPONENT)))
            likelihood[g, j] = value
            sums[0, j] += weight * value
            sums[1, j] += weight * value * rho
            sums[2, j] += weight * value * rho * rho


@helper
def _refit(weights: Array, likelihood: Array, scratch: Array) -> None:
    """A weight becomes the mean, over the features, of its component's posterior chance."""
    np.dot(weights.astype(likelihood.dtype), likelihood, scratch)
    for j in range(len(scratch)):
        scratch[j] = scratch.dtype.type(1) / scratch[j]
    shares = np.dot(likelihood, scratch)
    for g in range(len(weights)):
        weights[g] = weights[g] * shares[g] / len(scratch) + LEAST_WEIGHT


def false_sign_rates(prior: Mixture, precision: Array, score: Array) -> Array:
    """``(factor, feature)``: the chance that a loading is zero, or not of the sign of its mean."""
    grid = prior.grid[:, None]
    rates = np.zeros(score.shape, np.float32)
    for f in np.flatnonzero(~prior.fixed):
        weights = prior.weights[f].astype(grid.dtype)
        for start in range(0, score.shape[1], BATCH):
            at = f, slice(start, start + BATCH)
            z_squared = score[at] ** 2 / precision[at]
            rho = 1 / (1 + grid * precision[at])
            exponent = np.maximum(z_squared * (rho[-1] - rho) / 2, LEAST_EXPONENT)
            likelihood = np.sqrt(rho) * np.exp(exponent)
            wrong = np.ones_like(rho)  # The first component is 0.
            wrong[1:] = ndtr(-np.sqrt(z_squared * (1 - rho[1:])))
            rates[at] = weights @ (likelihood * wrong) / (weights @ likelihood)
    return rates
