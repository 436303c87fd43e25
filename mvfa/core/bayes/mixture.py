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
        self.precision = precision
        self.grid = grid
        self.weights = weights.astype(grid.dtype)
        self.rho = grid[:, None] * precision.astype(grid.dtype)[:, None]
        self.rho += 1
        np.reciprocal(self.rho, out=self.rho)
        self.likelihood = np.sqrt(self.rho)
        self._exponent = self.rho[:, -1:] - self.rho
        self._exponent *= 0.5
        self.score = np.empty(precision.shape)
        self.z_squared = np.empty(precision.shape)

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
        likelihood = self.likelihood[f]
        weights = self.weights[f]
        shrunk = weights @ (likelihood * self.rho[f]) / (weights @ likelihood)
        return (1 - shrunk) * self.score[f] / self.precision[f]

    def _average(self, values: Array) -> Array:
        """``(factor, feature)``: over the grid, under the prior's weights."""
        return (self.weights[:, None] @ values)[:, 0]

    def posterior(self) -> Shrunk:
        """Its moments follow from those of rho over the posterior's components."""
        z_squared = self.z_squared
        total = self._average(self.likelihood)
        weighted = self.likelihood * self.rho
        mean_rho = self._average(weighted) / total
        weighted *= self.rho
        variance_rho = np.maximum(self._average(weighted) / total - mean_rho * mean_rho, 0)
        kept = np.maximum(1 - mean_rho.astype(float), 0.0)
        spread = kept + z_squared * variance_rho  # h Var[v]
        log_marginal = np.log(total) - z_squared * self.rho[:, -1] / 2
        # KL = E[log-likelihood] - log marginal, with E[log-likelihood] = -h E[(x - v)^2] / 2.
        expected = -(z_squared * mean_rho * mean_rho + spread) / 2
        return Shrunk(
            mean=kept * self.score / self.precision,
            variance=spread / self.precision,
            divergence=expected - log_marginal,
            log_bayes_factor=log_marginal + z_squared / 2,
        )

    def refitted_weights(self) -> Array:
        """A few EM steps towards the weights of highest marginal likelihood."""
        weights = self.weights[:, None]
        likelihood = self.likelihood
        for _ in range(tuning.WEIGHT_REFITS):
            # A weight becomes the mean, over the features, of its component's posterior chance.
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
    size = max(BATCH // n_features, 1)
    return [factors[start : start + size] for start in range(0, len(factors), size)]
