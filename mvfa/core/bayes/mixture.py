"""The sparse prior of the loadings: a mixture of centred normals on a grid (Stephens 2017).

Given all else, the data say of a loading v what one observation x ~ N(v, 1 / h) would. They are
summed up by the precision h and the score h x.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mvfa._typing import Array

LEAST_WEIGHT = 1e-9
"""A weight of exactly 0 could never grow again."""


def variance_grid(n_samples: int, largest: float) -> Array:
    """0, and steps of 4 from what ``n_samples`` cannot tell from 0 up to ``largest``."""
    smallest = 1 / (4 * max(n_samples, 64))
    steps = int(np.ceil(np.log(largest / smallest) / np.log(4)))
    return np.concatenate([[0.0], largest * 4.0 ** np.arange(-steps, 1)])


@dataclass(frozen=True)
class NormalMeans:
    """The posterior of one factor's loadings in one view."""

    mean: Array
    variance: Array
    divergence: Array
    """KL(posterior, prior) of each loading."""
    log_bayes_factor: float
    """Of all the loadings together, against their being zero."""
    weights: Array


def _components(score: Array, precision: Array, grid: Array) -> tuple[Array, Array, Array]:
    """z^2 = h x^2; and for each prior variance g, rho = 1 / (1 + g h) and the likelihood.

    The likelihood is sqrt(rho) exp(-z^2 rho / 2), here divided by the exponential of the widest
    component, so that it cannot underflow for all of them.
    """
    z_squared = score * score / precision
    rho = np.multiply.outer(grid, precision.astype(grid.dtype))
    rho += 1
    np.reciprocal(rho, out=rho)
    likelihood = rho[-1] - rho
    likelihood *= (z_squared / 2).astype(grid.dtype)
    np.maximum(likelihood, -50, out=likelihood)  # Subnormal numbers are slow.
    np.exp(likelihood, out=likelihood)
    likelihood *= np.sqrt(rho)
    return z_squared, rho, likelihood


def normal_means(
    score: Array, precision: Array, grid: Array, weights: Array, refits: int = 0
) -> NormalMeans:
    """Take ``refits`` EM steps in the weights, then find the posterior, in the type of ``grid``.

    Within a component v ~ N((1 - rho) x, (1 - rho) / h).
    """
    z_squared, rho, likelihood = _components(score, precision, grid)
    weights = weights.astype(grid.dtype)
    for _ in range(refits):
        weights *= likelihood @ (1 / (weights @ likelihood))
        weights = weights / len(score) + LEAST_WEIGHT
    total = weights @ likelihood
    likelihood *= rho
    first = weights @ likelihood / total
    likelihood *= rho
    second = weights @ likelihood / total
    kept = np.maximum(1 - first.astype(float), 0.0)
    spread = kept + z_squared * np.maximum(second - first * first, 0)  # h Var[v]
    log_marginal = np.log(total) - z_squared * rho[-1] / 2
    # KL = E[log-likelihood] - log marginal, with E[log-likelihood] = -h E[(x - v)^2] / 2.
    divergence = -(z_squared * first * first + spread) / 2 - log_marginal
    evidence = float(log_marginal.sum() + z_squared.sum() / 2)
    return NormalMeans(kept * score / precision, spread / precision, divergence, evidence, weights)


def false_sign_rate(score: Array, precision: Array, grid: Array, weights: Array) -> Array:
    """The posterior probability that a loading is zero, or not of the sign of its mean."""
    z_squared, rho, likelihood = _components(score, precision, grid.astype(float))
    wrong = ndtr(-np.sqrt(z_squared * (1 - rho)))
    wrong[grid == 0] = 1.0
    return weights @ (likelihood * wrong) / (weights @ likelihood)
