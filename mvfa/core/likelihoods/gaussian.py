"""Normal noise, with a variance for each feature under an inverse-gamma prior."""

import numpy as np
from scipy.special import gammaln

from mvfa._typing import Array
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Margins

NOISE_FLOOR = 1e-7
"""Added to each standardised noise variance, so that a view without noise has a finite fit."""
PRIOR_FREEDOM = (2.0**-4, 2.0**16)
"""The range of the prior's degrees of freedom: from unrelated variances to equal ones."""

Prior = tuple[float, ...]
"""(d, s): a variance is d s / chi-squared(d), as if s had been seen with d degrees of freedom."""


def log_marginal(squares: Array, dof: Array, freedom: Array, scale: Array) -> Array:
    """The log-likelihood of residual sums of squares, their variances integrated out.

    It is summed over the features, for each prior in ``freedom`` and ``scale``.
    """
    half, prior_squares = freedom[:, None] / 2, (freedom * scale)[:, None]
    sizes, repeats = np.unique(dof, return_counts=True)
    gammas = gammaln(half + sizes / 2) - gammaln(half) - sizes / 2 * np.log(np.pi * prior_squares)
    logs = squares / prior_squares
    np.log1p(logs, out=logs)
    return gammas @ repeats - half[:, 0] * logs.sum(axis=1) - logs @ dof / 2


def improve_prior(squares: Array, dof: Array, prior: Prior) -> tuple[Prior, float]:
    """Try half and twice the freedom, each with a Newton step in log s; keep the best."""
    freedom = np.clip(prior[0] * np.array([1.0, 1.0, 0.5, 2.0]), *PRIOR_FREEDOM)
    prior_squares = freedom[:, None] * prior[1]
    share = prior_squares / (prior_squares + squares)
    weighted = (freedom[:, None] + dof) * share
    slope = len(dof) * freedom - weighted.sum(axis=1)
    step = np.clip(slope / ((weighted * (1 - share)).sum(axis=1) + 1e-300), -1, 1)
    del share, weighted
    scale = prior[1] * np.exp(step * [0, 1, 1, 1])
    scores = log_marginal(squares, dof, freedom, scale)
    best = scores.argmax()
    return (float(freedom[best]), float(scale[best])), float(scores[best])


def fit_prior(squares: Array, dof: Array) -> Prior:
    """The prior of highest marginal likelihood (Smyth 2004), from some thousands of features."""
    some = np.argsort(squares)[:: 1 + len(dof) // 4096]
    squares, dof = squares[some], dof[some]
    prior: Prior = (4.0, float(np.median(squares / dof)))
    for _ in range(40):
        before, prior = prior, improve_prior(squares, dof, prior)[0]
        if before[0] == prior[0] and abs(np.log(before[1] / prior[1])) < 1e-3:
            break
    return prior


def moderated(squares: Array, dof: Array, prior: Prior | None = None) -> Array:
    """Variances that borrow from each other: 1 / E[precision] = (d s + squares) / (d + dof)."""
    freedom, scale = prior or fit_prior(squares, dof)
    return (freedom * scale + squares) / (freedom + dof)


def _dof(margins: Margins) -> Array:
    """The feature's mean, which is integrated out, takes one degree of freedom."""
    return np.maximum(margins.count - 1, 1) * margins.freedom


class Gaussian:
    """The parameter of a feature is its expected precision, in standard units.

    The prior is on the variances in the data's units, so that equal noise is found to be equal.
    """

    name = "gaussian"
    quadratic = True
    has_depth = False
    domain = "any real numbers"

    def invalid(self, values: Array) -> Array:
        return np.zeros(values.shape, bool)

    def standardise(self, margins: Margins) -> tuple[Array, Array]:
        return margins.mean, np.sqrt(moderated(margins.squares, np.maximum(margins.count - 1, 1)))

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        return np.zeros(len(unit)), Dispersion(np.ones(len(unit)))

    def linearise(self, values: Array, predictor: Array) -> Array:
        return values - predictor

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        weight = self.weight(values, observed, predictor, variance, parameter)
        residual = np.subtract(values, predictor, out=predictor)
        slope = residual * weight
        log_likelihood = -0.5 * np.einsum("ij,ij->j", slope, residual).astype(float)
        return Expansion(log_likelihood, slope, weight, np.empty((len(parameter), 0)))

    def weight(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Array:
        return np.tile(parameter, (len(values), 1)) if observed is None else observed * parameter

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        dof = _dof(margins)
        floor = NOISE_FLOOR * dof
        residual = np.maximum(-2 * expected / old.parameter, 0.0)
        squares = (residual + floor) * unit**2
        prior, marginal = improve_prior(squares, dof, old.prior or fit_prior(squares, dof))
        precision = unit**2 / moderated(squares, dof, prior)
        # The bound is the marginal at these residuals, and falls by precision / 2 for each unit
        # that they grow. Integrating out a mean under a flat prior leaves 1 / sqrt(count).
        constant = marginal + precision @ residual / 2 - np.log(margins.count).sum() / 2
        return Dispersion(precision, prior, float(constant))

    def noise(self, parameter: Array) -> Array:
        return 1 / parameter

    parameter = noise

    def normaliser(self, values: Array, parameter: Array) -> Array:
        return np.broadcast_to(np.log(parameter / (2 * np.pi)) / 2, values.shape)

    def mean(self, predictor: Array, variance: Array | float = 0.0) -> Array:
        return predictor

    def deviance(self, values: Array, mean: Array, parameter: Array | None = None) -> Array:
        return (values - mean) ** 2
