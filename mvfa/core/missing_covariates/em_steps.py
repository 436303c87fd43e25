"""Steps of EM for the gaps in a fit's covariates, at fixed loadings and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale, symmetric_power
from mvfa.core.missing_covariates.distribution import stratified_choice
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.regression.basis import BasisFunction
from mvfa.core.scoring.posterior import Evidence, Posterior

MAX_STEPS = 30
"""The draws start EM within their own chance of the maximum, so it has not far to go."""
SETTLED = 1e-4
"""The change in log-likelihood, for each sample with a gap, at which the steps end."""
DRAWING_BANDWIDTH = 0.05
"""Narrower than for inference. A curve that is fitted to blurred draws takes the blur for noise."""


@dataclass(frozen=True)
class RegressionSums:
    """Expected sums over samples of z z', z u' and u^2, with z = (1, standardised x)."""

    gram: Array
    cross: Array
    squares: Array

    @classmethod
    def of(cls, basis: Array, factors: Array, deviations: Array) -> "RegressionSums":
        """From known covariates, and the posterior means and deviations of the factors."""
        z = np.column_stack([np.ones(len(basis)), basis])
        return cls(z.T @ z, z.T @ factors, np.sum(factors**2 + deviations**2, axis=0))

    @property
    def n_samples(self) -> float:
        return self.gram[0, 0]

    def __add__(self, other: "RegressionSums") -> "RegressionSums":
        return RegressionSums(
            self.gram + other.gram, self.cross + other.cross, self.squares + other.squares
        )


Regression = Callable[[Array, Array, Array, int], tuple[Array, Array]]
"""From centred X'X, X'U, diag(U'U) and n to the slopes and the residual variances."""


@dataclass(frozen=True)
class _Maximum:
    """What an M-step gives: f, and the variance of each factor about it."""

    slopes: Array
    intercept: Array
    variance: Array

    @classmethod
    def of(cls, sums: RegressionSums, regression: Regression) -> "_Maximum":
        n = sums.n_samples
        x_mean = sums.gram[0, 1:] / n
        u_mean = sums.cross[0] / n
        slopes, variance = regression(
            sums.gram[1:, 1:] - n * np.outer(x_mean, x_mean),
            sums.cross[1:] - n * np.outer(x_mean, u_mean),
            sums.squares - n * u_mean**2,
            round(n),
        )
        return cls(slopes, u_mean - x_mean @ slopes, variance)


def _expected(
    unknown: Unknown,
    function: BasisFunction,
    evidence: Evidence,
    variance: Array,
    others: RegressionSums,
) -> tuple[RegressionSums, float]:
    """``others`` plus the E-step over both x and u; and the log-likelihood but for a constant.

    x are the covariates of the ``unknown`` samples, which have gaps, and u = f(x) + e their
    factors, where f is the ``function`` and e has the ``variance``. ``others`` are the sums over
    the samples without gaps. Given the views' ``evidence``, (x, u) is a mixture of normals.

    An expected product is that of the posterior means, plus the covariance between the components
    of the mixture, plus the covariance within them.
    """
    gram = others.gram.copy()
    cross = others.cross.copy()
    squares = others.squares.copy()
    design = unknown.design.copy()
    factors = np.empty(evidence.scores.shape)
    deviations = np.empty(evidence.scores.shape)  # Within a component.
    log_likelihood = 0.0
    for rows, weighed in replace(unknown, function=function).weighed(evidence, np.diag(variance)):
        mixture = weighed.mixture
        columns = mixture.columns
        x = weighed.covariates
        u = weighed.factors
        x_mean = weighed.average(x)
        u_mean = weighed.average(u)
        design[np.ix_(rows, columns)] = x_mean
        factors[rows] = u_mean
        deviations[rows] = weighed.posterior.factors_std
        log_likelihood += weighed.log_likelihood

        root_weights = np.sqrt(weighed.weights)[..., None]
        x_between = ((x - x_mean[:, None]) * root_weights).reshape(-1, len(columns))
        u_between = ((u - u_mean[:, None]) * root_weights).reshape(len(x_between), -1)
        # The views take Cov[a, u] Omega Cov[u, b] off the prior covariance of any a and b. Omega is
        # their information about u, summed over the samples, and Cov[x, u] is Cov[x, f].
        gain = mixture.covariance_xf @ weighed.posterior.total_information
        xx_within = len(rows) * mixture.covariance_xx - gain @ mixture.covariance_xf.T
        xu_within = len(rows) * mixture.covariance_xf - gain @ weighed.posterior.covariance

        scale = function.basis.scale[columns, None]
        in_z = columns + 1  # z starts with the intercept.
        gram[np.ix_(in_z, in_z)] += (x_between.T @ x_between + xx_within) / scale / scale.T
        cross[in_z] += (x_between.T @ u_between + xu_within) / scale
        squares += np.sum(u_between**2, axis=0)
    of_means = RegressionSums.of(function.basis(design), factors, deviations)
    return RegressionSums(gram, cross, squares) + of_means, log_likelihood


def refit(
    unknown: Unknown,
    evidence: Evidence,
    variance: Array,
    others: RegressionSums,
    regression: Regression,
) -> tuple[BasisFunction, Array]:
    """A linear f and its variance with the gaps integrated out, from those with draws in them.

    ``unknown`` holds the samples that have gaps, with the draws, and ``others`` the rest. Each
    step is taken relative to what the same M-step makes of the draws, so that it changes only
    what they caused, and keeps whatever else the estimator has done.
    """
    function = unknown.function
    assert isinstance(function, BasisFunction)
    drawn = Posterior.given(evidence, function(unknown.design), np.diag(variance))
    basis = function.basis(unknown.design)
    of_draws = others + RegressionSums.of(basis, drawn.factors, drawn.factors_std)
    before = _Maximum.of(of_draws, regression)
    rounding = 1e-10 * of_draws.squares / of_draws.n_samples

    new_function = function
    new_variance = variance.copy()
    previous = -np.inf
    for _ in range(MAX_STEPS):
        sums, log_likelihood = _expected(unknown, new_function, evidence, new_variance, others)
        if abs(log_likelihood - previous) < SETTLED * len(unknown.design):
            break
        previous = log_likelihood
        after = _Maximum.of(sums, regression)
        new_function = replace(
            function,
            weights=function.weights + after.slopes - before.slopes,
            intercept=function.intercept + after.intercept - before.intercept,
        )
        # A variance of 0 stays so under EM, and its rounding error must not be made a ratio.
        alive = np.minimum(before.variance, after.variance) > rounding
        ratio = np.divide(after.variance, before.variance, out=np.ones_like(variance), where=alive)
        new_variance = variance * ratio
    return new_function, new_variance


def redraw(
    unknown: Unknown, evidence: Evidence, variance: Array, generator: np.random.Generator
) -> Array:
    """The design with each gap drawn from its posterior."""
    design = unknown.design.copy()
    unknown = replace(unknown, least_bandwidth=DRAWING_BANDWIDTH)
    for rows, weighed in unknown.weighed(evidence, np.diag(variance)):
        mixture = weighed.mixture
        chosen = stratified_choice(weighed.weights, generator)
        means = weighed.covariates[np.arange(len(rows)), chosen]
        # Within a component, Cov[x | y] = Cov[x] - Cov[x, f] Omega Cov[f, x], at the mean Omega.
        information = weighed.posterior.total_information / len(rows)
        learnt = mixture.covariance_xf @ information @ mixture.covariance_xf.T
        covariance = mixture.covariance_xx - learnt
        # The root is taken in standard units, and gives a discrete column no noise.
        scale = np.sqrt(np.diagonal(mixture.covariance_xx))
        unit = diagonal_scale(mixture.covariance_xx)
        root = symmetric_power(covariance / np.outer(unit, unit), 0.5) * scale
        noise = generator.standard_normal(means.shape) @ root
        design[np.ix_(rows, mixture.columns)] = means + noise
    return design
