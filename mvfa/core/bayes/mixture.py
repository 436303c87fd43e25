"""The sparse prior of the loadings: a mixture of centred normals on a grid (Stephens 2017).

Given all else, the data say of a loading v what one observation x ~ N(v, 1 / h) would. They are
summed up by the precision h and the score h x.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mvfa._typing import Array
from mvfa.core.bayes import tuning

BATCH = 2**13
"""Loadings; each has some thirty numbers."""
LEAST_WEIGHT = 1e-9
"""A weight of exactly 0 could never grow again."""


def variance_grid(n_samples: int, largest: float) -> Array:
    """0, and steps of 4 from what ``n_samples`` cannot tell from 0 up to ``largest``."""
    smallest = 1 / (4 * max(n_samples, 64))
    steps = int(np.ceil(np.log(largest / smallest) / np.log(4)))
    return np.concatenate([[0.0], largest * 4.0 ** np.arange(-steps, 1)])


@dataclass(frozen=True)
class Shrunk:
    """The posterior of some factors' loadings in one view, ``(factor, feature)``."""

    mean: Array
    variance: Array
    divergence: Array
    """KL(posterior, prior) of each loading."""
    log_bayes_factor: Array
    """Of each loading, against its being zero."""


class NormalMeans:
    """Some factors' loadings, whose precisions are known and whose scores come one by one.

    Under the prior variance g, with rho = 1 / (1 + g h), the posterior is N((1 - rho) x,
    (1 - rho) / h), and the likelihood is sqrt(rho) exp(-z^2 rho / 2) with z^2 = h x^2. That is
    kept relative to the exponential of the widest component, so it cannot underflow for all.
    The arrays over ``(factor, grid, feature)`` have the type of ``grid``.
    """

    def __init__(self, precision: Array, grid: Array, weights: Array) -> None:
        self.precision, self.grid, self.weights = precision, grid, weights.astype(grid.dtype)
        self.rho = grid[:, None] * precision.astype(grid.dtype)[:, None]
        self.rho += 1
        np.reciprocal(self.rho, out=self.rho)
        self.likelihood = np.sqrt(self.rho)
        self._exponent = self.rho[:, -1:] - self.rho
        self._exponent *= 0.5
        self.score, self.z_squared = np.empty((2, *precision.shape))

    def observe(self, score: Array, at: int | slice = slice(None)) -> None:
        """Take the scores of one factor, or of all; once for each."""
        self.score[at] = score
        self.z_squared[at] = z_squared = score * score / self.precision[at]
        exponent = self._exponent[at]
        exponent *= z_squared.astype(exponent.dtype, copy=False)[..., None, :]
        np.maximum(exponent, -50, out=exponent)  # Subnormal numbers are slow.
        self.likelihood[at] *= np.exp(exponent, out=exponent)

    def mean(self, f: int) -> Array:
        """The posterior mean of one factor that has been observed."""
        likelihood, weights = self.likelihood[f], self.weights[f]
        shrunk = weights @ (likelihood * self.rho[f]) / (weights @ likelihood)
        return (1 - shrunk) * self.score[f] / self.precision[f]

    def _average(self, values: Array) -> Array:
        return (self.weights[:, None] @ values)[:, 0]

    def posterior(self) -> Shrunk:
        total, weighted = self._average(self.likelihood), self.likelihood * self.rho
        first = self._average(weighted) / total
        weighted *= self.rho
        second, z_squared = self._average(weighted) / total, self.z_squared
        kept = np.maximum(1 - first.astype(float), 0.0)
        spread = kept + z_squared * np.maximum(second - first * first, 0)  # h Var[v]
        log_marginal = np.log(total) - z_squared * self.rho[:, -1] / 2
        # KL = E[log-likelihood] - log marginal, with E[log-likelihood] = -h E[(x - v)^2] / 2.
        divergence = -(z_squared * first * first + spread) / 2 - log_marginal
        evidence = log_marginal + z_squared / 2
        return Shrunk(
            kept * self.score / self.precision, spread / self.precision, divergence, evidence
        )

    def refitted_weights(self) -> Array:
        """A few EM steps towards the weights of highest marginal likelihood."""
        weights, likelihood = self.weights[:, None], self.likelihood
        for _ in range(tuning.WEIGHT_REFITS):
            share = (1 / (weights @ likelihood)) @ likelihood.transpose(0, 2, 1)
            weights = weights * share / likelihood.shape[2] + LEAST_WEIGHT
        return weights[:, 0]

    def false_sign_rate(self) -> Array:
        """The posterior probability that a loading is zero, or not of the sign of its mean."""
        wrong = ndtr(-np.sqrt(self.z_squared[:, None] * (1 - self.rho)))
        wrong[:, self.grid == 0] = 1.0
        return self._average(self.likelihood * wrong) / self._average(self.likelihood)


def batches(factors: Array, n_features: int) -> list[Array]:
    """As many factors at a time as keep the arrays of a `NormalMeans` in the cache."""
    return np.array_split(factors, range(0, len(factors), max(BATCH // n_features, 1))[1:]) * bool(
        len(factors)
    )
