"""Normal noise, with a variance for each feature under an inverse-gamma prior."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Likelihood, Margins
from mvfa.core.likelihoods.noise_prior import fit_prior, improve_prior, log_marginal, moderated

NOISE_FLOOR = 1e-7
"""Added to each standardised noise variance, so that a view without noise has a finite fit."""


class Gaussian(Likelihood):
    """The parameter of a feature is its expected precision, in standard units.

    The prior is on the variances in the data's units, so that equal noise is found to be equal.
    """

    name = "gaussian"
    constant_weight = True
    identity_link = True
    standardised = True
    separable = True

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        return np.zeros(len(unit)), Dispersion(np.ones(len(unit)))

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        """l(m, s) = -w ((y - m)^2 + s) / 2, with the slope w (y - m)."""
        weight = np.tile(parameter, (len(values), 1)) if observed is None else observed * parameter
        residual = np.subtract(values, predictor, out=predictor)
        slope = residual * weight
        squares = np.einsum("ij,ij->j", slope, residual).astype(float)
        if variance is not None:
            squares += np.einsum("ij,ij->j", weight, variance)
        return Expansion(-squares / 2, slope, weight, np.empty((len(parameter), 0)))

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        dof = margins.dof
        floor = NOISE_FLOOR * dof
        residual = np.maximum(-2 * expected / old.parameter, 0.0)
        squares = (residual + floor) * unit**2
        if old.fixed_prior:
            prior = old.prior
            marginal = log_marginal(squares, dof, *np.array(prior)[:, None]).item()
        else:
            prior, marginal = improve_prior(squares, dof, old.prior or fit_prior(squares, dof))
        precision = unit**2 / moderated(squares, dof, prior)
        # The bound is the marginal at these residuals, and falls by precision / 2 for each unit
        # that they grow. Integrating out a mean under a flat prior leaves 1 / sqrt(count).
        constant = marginal + precision @ residual / 2 - np.log(margins.count).sum() / 2
        return Dispersion(precision, prior, float(constant), old.fixed_prior)

    def next_prior(
        self, dispersion: Dispersion, margins: Margins, unit: Array
    ) -> tuple[float, ...]:
        return fit_prior(residual_squares(dispersion, margins, unit), margins.dof)

    def noise(self, parameter: Array) -> Array:
        return 1 / parameter

    def parameter(self, noise: Array) -> Array:
        return 1 / noise

    def normaliser(self, values: Array, parameter: Array) -> Array:
        return np.broadcast_to(np.log(parameter / (2 * np.pi)) / 2, values.shape)


def residual_squares(dispersion: Dispersion, margins: Margins, unit: Array) -> Array:
    """Those from which `Gaussian.refit` made the precisions: the inverse of `moderated`."""
    freedom, scale = dispersion.prior
    squares = (freedom + margins.dof) * unit**2 / dispersion.parameter - freedom * scale
    return np.maximum(squares, 1e-12 * margins.dof * scale)
