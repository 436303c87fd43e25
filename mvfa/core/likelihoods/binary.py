"""Bernoulli entries with a logit link."""

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Likelihood, Margins
from mvfa.core.likelihoods.logistic import expand_logistic


class Binary(Likelihood):
    """A feature has no parameter but its intercept."""

    name = "binary"
    effect = "log-odds"
    mean_range = 0.0, 1.0
    separable = True
    domain = "0 and 1"

    def invalid(self, values: Array) -> Array:
        return (values != 0) & (values != 1)

    def events(self, margins: Margins) -> Array:
        """The rarer of the two values."""
        return margins.count * np.minimum(margins.mean, 1 - margins.mean)

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        # Half an entry of each kind, Jeffreys' prior, keeps the logit finite.
        frequency = (margins.mean * margins.count + 0.5) / (margins.count + 1)
        return special.logit(frequency), Dispersion(np.ones(len(unit)))

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        failures = (1 if observed is None else observed) - values
        return expand_logistic(values, failures, np.zeros(len(parameter)), predictor, variance)

    def normaliser(self, values: Array, parameter: Array) -> Array:
        return np.zeros(values.shape)

    def mean(self, predictor: Array, variance: Array | float = 0.0) -> Array:
        """MacKay's approximation, which is exact for the probit curve of the same slope."""
        return special.expit(predictor / (1 + np.pi / 8 * variance) ** 0.5)

    def deviance(self, values: Array, mean: Array, parameter: Array | None = None) -> Array:
        return -2 * np.log(np.maximum(np.where(values > 0, mean, 1 - mean), 1e-16))
