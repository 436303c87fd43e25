"""Steps of EM for the gaps in a fit's covariates, at fixed loadings and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import symmetric_power
from mvfa.core.missing_covariates.distribution import stratified_choice
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.regression.basis import BasisFunction
from mvfa.core.scoring.posterior import Evidence, Posterior

MAX_STEPS = 30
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
        z = np.column_stack([np.ones(len(basis)), basis])
        return cls(z.T @ z, z.T @ factors, np.sum(factors**2 + deviations**2, axis=0))

    def __add__(self, other: "RegressionSums") -> "RegressionSums":
        return RegressionSums(
            self.gram + other.gram, self.cross + other.cross, self.squares + other.squares
        )


Regression = Callable[[Array, Array, Array, int], tuple[Array, Array]]
"""From centred X'X, X'U, diag(U'U) and n to the slopes and the residual variances."""


def _maximum(moments: RegressionSums, regression: Regression) -> tuple[Array, Array, Array]:
    n = moments.gram[0, 0]
    centre, level = moments.gram[0, 1:] / n, moments.cross[0] / n
    slopes, variance = regression(
        moments.gram[1:, 1:] - n * np.outer(centre, centre),
        moments.cross[1:] - n * np.outer(centre, level),
        moments.squares - n * level**2,
        round(n),
    )
    return slopes, level - centre @ slopes, variance


def _expected(
    unknown: Unknown,
    function: BasisFunction,
    evidence: Evidence,
    variance: Array,
    others: RegressionSums,
) -> tuple[RegressionSums, float]:
    """``others`` plus the E-step over both x and u; and the log-likelihood but for a constant."""
    basis, total = function.basis, 0.0
    gram, cross, squares = others.gram.copy(), others.cross.copy(), others.squares.copy()
    designs, means, deviations = unknown.design.copy(), *np.empty((2, *evidence.scores.shape))
    for rows, weighed in replace(unknown, function=function).weighed(evidence, np.diag(variance)):
        columns, posterior = weighed.mixture.columns, weighed.posterior
        x, u = weighed.points[..., : len(columns)], weighed.factors
        design, factors = unknown.design[rows], weighed.average(u)
        design[:, columns] = weighed.average(x)
        designs[rows], means[rows], deviations[rows] = design, factors, posterior.factors_std
        # The covariances between the components, and then those within them.
        root, information = np.sqrt(weighed.weights)[..., None], posterior.total_information
        dx = ((x - design[:, None, columns]) * root).reshape(-1, len(columns))
        du = ((u - factors[:, None]) * root).reshape(len(dx), -1)
        xx, xf = np.split(weighed.mixture.covariance[: len(columns)], [len(columns)], axis=1)
        xx_within = len(rows) * xx - xf @ information @ xf.T
        xu_within = len(rows) * xf - xf @ information @ posterior.covariance
        scale, at = basis.scale[columns, None], columns + 1
        gram[np.ix_(at, at)] += (dx.T @ dx + xx_within) / scale / scale.T
        cross[at] += (dx.T @ du + xu_within) / scale
        squares += np.sum(du**2, axis=0)
        total += weighed.log_likelihood
    return RegressionSums(gram, cross, squares) + RegressionSums.of(
        basis(designs), means, deviations
    ), total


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
    moments = RegressionSums.of(function.basis(unknown.design), drawn.factors, drawn.factors_std)
    before = _maximum(others + moments, regression)
    fitted, left, last = function, variance.copy(), -np.inf
    rounding = 1e-10 * (others + moments).squares / (others + moments).gram[0, 0]
    for _ in range(MAX_STEPS):
        expected, total = _expected(unknown, fitted, evidence, left, others)
        if abs(total - last) < SETTLED * len(unknown.design):
            break
        after, last = _maximum(expected, regression), total
        weights, intercept = function.weights + after[0], function.intercept + after[1]
        fitted = replace(function, weights=weights - before[0], intercept=intercept - before[1])
        # A variance of 0 stays so under EM, and its rounding error must not be made a ratio.
        alive = np.minimum(before[2], after[2]) > rounding
        left = variance * np.divide(after[2], before[2], out=np.ones_like(left), where=alive)
    return fitted, left


def redraw(
    unknown: Unknown, evidence: Evidence, variance: Array, generator: np.random.Generator
) -> Array:
    """The design with each gap drawn from its posterior."""
    design, unknown = unknown.design.copy(), replace(unknown, least_bandwidth=DRAWING_BANDWIDTH)
    for rows, weighed in unknown.weighed(evidence, np.diag(variance)):
        columns, posterior = weighed.mixture.columns, weighed.posterior
        chosen = stratified_choice(weighed.weights, generator)
        xx, xf = np.split(weighed.mixture.covariance[: len(columns)], [len(columns)], axis=1)
        information = posterior.total_information / len(rows)
        scale = np.sqrt(np.diagonal(xx))
        unit = np.where(scale > 0, scale, 1.0)
        root = symmetric_power((xx - xf @ information @ xf.T) / np.outer(unit, unit), 0.5) * scale
        noise = generator.standard_normal((len(rows), len(columns))) @ root
        design[np.ix_(rows, columns)] = (
            weighed.points[np.arange(len(rows)), chosen, : len(columns)] + noise
        )
    return design
