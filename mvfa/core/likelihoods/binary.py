"""Bernoulli entries with a logit link."""

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Margins
from mvfa.core.likelihoods.logistic import expand_logistic, weigh_logistic


class Binary:
    """A feature has no parameter but its intercept."""

    name = "binary"
    quadratic = False
    has_depth = False
    domain = "0 and 1"

    def invalid(self, values: Array) -> Array:
        return (values != 0) & (values != 1)

    def standardise(self, margins: Margins) -> tuple[Array, Array]:
        return np.zeros(len(margins.mean)), np.ones(len(margins.mean))

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        # Half an entry of each kind, Jeffreys' prior, keeps the logit finite.
        frequency = (margins.mean * margins.count + 0.5) / (margins.count + 1)
        return special.logit(frequency), Dispersion(np.ones(len(unit)))

    def linearise(self, values: Array, predictor: Array) -> Array:
        return values - self.mean(predictor)

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        failures = (1 if observed is None else observed) - values
        return expand_logistic(values, failures, predictor, variance)

    def weight(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Array:
        failures = (1 if observed is None else observed) - values
        return weigh_logistic(values, failures, predictor, variance)

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        return old

    def noise(self, parameter: Array) -> Array:
        return np.full(len(parameter), np.nan)

    def parameter(self, noise: Array) -> Array:
        return np.ones(len(noise))

    def normaliser(self, values: Array, parameter: Array) -> Array:
        return np.zeros(values.shape)

    def mean(self, predictor: Array, variance: Array | float = 0.0) -> Array:
        """MacKay's approximation, which is exact for the probit curve of the same slope."""
        return special.expit(predictor / (1 + np.pi / 8 * variance) ** 0.5)

    def deviance(self, values: Array, mean: Array, parameter: Array | None = None) -> Array:
        return -2 * np.log(np.maximum(np.where(values > 0, mean, 1 - mean), 1e-16))
