"""Negative binomial counts with a log link: the variance is mu + mu^2 / theta."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Likelihood, Margins
from mvfa.core.likelihoods.logistic import expand_logistic

THETA_RANGE = (1e-3, 1e3)
"""At the upper end counts are Poisson for all purposes, and float32 still resolves 1 - p."""
LEAST_PRIOR_VARIANCE = 0.25
"""Of log theta. Without it the point estimates and their prior would shrink each other to one."""
LARGEST_VARIANCE = 6.0
"""Of a log mean. Beyond it, the lognormal mean lies in a tail that no data have supported."""
LARGEST_LOG_MEAN = 60.0
"""Keeps an expected count finite, in float32 too, for factors far outside the fitted ones."""
TABULATED = 16
"""Most counts of cells are no larger. A table of them is far quicker than sorting, or gammas."""


def tally(values: Array) -> Array:
    """`Margins.tally` of a block of counts, whose gaps are NaN or 0."""
    at = np.flatnonzero(values > 0)
    feature = at % values.shape[1]
    value = values.ravel()[at]
    small = value <= TABULATED
    table = np.bincount(feature[small] * TABULATED + value[small].astype(int) - 1)
    pairs = np.flatnonzero(table)
    of_small = np.column_stack([pairs // TABULATED, pairs % TABULATED + 1, table[pairs]])
    return np.vstack([of_small, merged_tally(feature[~small], value[~small], None)])


def merged_tally(feature: Array, value: Array, frequency: Array | None) -> Array:
    """One row for each distinct pair of feature and value."""
    levels, level = np.unique(value, return_inverse=True)
    size = max(len(levels), 1)
    pairs, pair = np.unique(feature.astype(np.int64) * size + level, return_inverse=True)
    frequencies = np.bincount(pair, frequency, len(pairs))
    return np.column_stack([pairs // size, levels[pairs % size], frequencies]).astype(float)


def _log_binomial(values: Array, theta: Array) -> Array:
    """log [Gamma(y + theta) / (Gamma(theta) y!)], for y above 0."""
    return -special.betaln(values, theta) - np.log(values)


def _prior_of(log_theta: Array) -> tuple[float, float]:
    return float(log_theta.mean()), float(log_theta.var()) + LEAST_PRIOR_VARIANCE


def _as_logistic(observed: Array | None, theta: Array) -> tuple[Array, Array]:
    """The failures, and the origin of the logit; see `Counts`."""
    return theta if observed is None else observed * theta, np.log(theta)


class Counts(Likelihood):
    """The parameter of a feature is theta = 1 / alpha, with a normal prior on its logarithm.

    In x = eta - log theta the likelihood is logistic, with y successes and theta failures.
    """

    name = "counts"
    effect = "log count"
    mean_range = 0.0, np.inf
    has_depth = True
    separable = True
    domain = "whole numbers that are not negative"

    def invalid(self, values: Array) -> Array:
        return (values < 0) | (values != np.rint(values))

    def events(self, margins: Margins) -> Array:
        """The counts above 0."""
        feature, _, frequency = margins.tally.T
        return np.bincount(feature.astype(int), frequency, len(margins.count))

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        # Half a count, Jeffreys' prior, keeps the logarithm finite.
        intercept = np.log((margins.mean * margins.count + 0.5) / np.maximum(margins.exposure, 1))
        excess = margins.squares / np.maximum(margins.count, 1) - margins.mean
        theta = np.clip(margins.mean**2 / np.maximum(excess, 1e-12), 0.3, 10.0)
        return intercept, Dispersion(theta)

    def linearise(self, values: Array, predictor: Array) -> Array:
        return np.log1p(values) - np.log1p(self.mean(predictor))

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        return expand_logistic(values, *_as_logistic(observed, parameter), predictor, variance)

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        """One Newton step in log theta. The last two statistics are the sums of l' and of w."""
        log_q, p, slope, weight = statistics.T
        feature, value, frequency = margins.tally.T
        feature = feature.astype(int)
        theta = old.parameter[feature]
        log_theta = np.log(old.parameter)
        size = len(log_theta)

        def of_gammas(function: Callable[[Array], Array]) -> Array:
            change = function(value + theta) - function(old.parameter)[feature]
            return np.bincount(feature, frequency * change, size)

        # The slope and the curvature in t = log theta, of the entries' l and of their gammas.
        common = log_q + old.parameter * of_gammas(special.digamma)
        gradient = common - slope
        curvature = weight - common - 2 * p - old.parameter**2 * of_gammas(_trigamma)
        centre, variance = old.prior or (float(np.median(log_theta)), 4.0)
        step = (gradient - (log_theta - centre) / variance) / (
            np.maximum(curvature, np.abs(gradient)) + 1 / variance  # So no step is above 1.
        )
        log_theta = np.clip(log_theta + step, *np.log(THETA_RANGE))
        if not old.fixed_prior:
            centre, variance = _prior_of(log_theta)
        theta = np.exp(log_theta)
        constant = frequency @ _log_binomial(value, theta[feature]) - size / 2 * np.log(variance)
        return Dispersion(theta, (centre, variance), float(constant), old.fixed_prior)

    def next_prior(
        self, dispersion: Dispersion, margins: Margins, unit: Array
    ) -> tuple[float, ...]:
        return _prior_of(np.log(dispersion.parameter))

    def noise(self, parameter: Array) -> Array:
        return 1 / parameter

    def parameter(self, noise: Array) -> Array:
        return 1 / noise

    def normaliser(self, values: Array, parameter: Array) -> Array:
        result = np.zeros(values.size)
        at = np.flatnonzero(values > 0)
        counts = values.ravel()[at].astype(float)
        feature = at % len(parameter)
        # From y to y + 1 the binomial grows by (y + theta) / (y + 1).
        below = np.arange(TABULATED)[:, None]
        table = np.cumsum(np.log((below + parameter) / (below + 1)), axis=0)
        result[at] = table[np.minimum(counts, TABULATED).astype(int) - 1, feature]
        large = counts > TABULATED
        result[at[large]] = _log_binomial(counts[large], parameter[feature[large]])
        return result.reshape(values.shape)

    def mean(self, predictor: Array, variance: Array | float = 0.0) -> Array:
        spread = np.minimum(variance, LARGEST_VARIANCE, dtype=predictor.dtype)
        return np.exp(np.minimum(predictor + spread / 2, LARGEST_LOG_MEAN))

    def deviance(self, values: Array, mean: Array, parameter: Array | None = None) -> Array:
        """Poisson's, which is the limit of a large theta, if no parameter is given."""
        mean = np.maximum(mean, 1e-16)
        of_counts = values * np.log(np.maximum(values, 1e-16) / mean)
        excess = values - mean
        if parameter is not None:  # (y + theta) log((y + theta) / (mu + theta)) takes its place.
            excess = (values + parameter) * np.log((values + parameter) / (mean + parameter))
        return 2 * (of_counts - excess)


def _trigamma(x: Array) -> Array:
    """The asymptotic series at x + 2, and two steps down; good to five digits, and fast."""
    inverse = 1 / (x + 2)
    series = inverse * (1 + inverse * (1 / 2 + inverse * (1 / 6 - inverse**2 / 30)))
    return 1 / x**2 + 1 / (x + 1) ** 2 + series
