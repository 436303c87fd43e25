"""Normal values that go undetected when they are low: P(detected | y) = Phi(a + b y).

In the data's units that is Phi((y - limit) / width), with one width for the view. A hard limit is
a large b, and values that are missing at random have b = 0. For y ~ N(eta, sigma^2),

    a detected y has the likelihood    N(y; eta, sigma^2) Phi(a + b y),
    and a non-detect                   Phi(-(a + b eta) / c),    with c^2 = 1 + b^2 sigma^2.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.likelihoods.gaussian import Gaussian
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Likelihood, Margins

NOT_DETECTED = -np.inf
"""What stands for a non-detect among the values. NaN stays a value that was not measured."""
DETECTED = np.inf
"""For `Censored.completed` alone: a value that was detected, and then hidden."""
FLATTEST = 1e-3
STEEPEST = 10.0
"""The slopes, times a usual feature's deviation. A flatter curve is as good as missing at random.
A sharper limit changes no estimate, and is slow to fit."""
LEAST_PRIOR_VARIANCE = 0.01
"""Of a, about the view's curve. Without it the estimates and their prior would shrink to one."""
SHOWN_DROP = 0.5
"""About the share of a non-detect's distance below the detected values that the features' means
show, since those are means of detected values. It sets only the start, and the priors' reach."""
LARGEST_STEP = 1.0
"""Of a, beyond what the change of b brings. The curvature of a probit holds for about a unit."""
LEAST_DEVIATION = 1e-4
"""Of a predictor. The weight is a difference of slopes over this distance."""


class _Prior(NamedTuple):
    """The detection curve Phi(level + slope y) of the whole view, and the prior of the noise."""

    slope: float
    level: float
    variance: float
    """Of each feature's own level."""
    noise_freedom: float = 0.0
    noise_scale: float = 0.0


def _probit(z: Array) -> tuple[Array, Array]:
    """log Phi(z), and its slope phi(z) / Phi(z)."""
    log_probability = special.log_ndtr(z)
    return log_probability, np.exp(-(z**2) / 2 - np.log(2 * np.pi) / 2 - log_probability)


class Censored(Likelihood):
    """The parameters of a feature are its precision, a and b, all in its standard units."""

    name = "censored"
    identity_link = True
    standardised = True
    gaps_are_low = True

    def standardise(self, margins: Margins) -> tuple[Array, Array]:
        """The detected values show only part of a feature's spread. Losing a share f of them, which
        lie lower by d, hides a variance f (1 - f) d^2.

        The features' means show that d: those of the lost entries against those of the others.
        Where gaps are random it is 0.
        """
        shift, unit = super().standardise(margins)
        if not np.any(margins.undetected):
            return shift, unit
        origin = _origins(margins)
        of_detected = np.average(origin, weights=margins.count - margins.undetected)
        drop = max(of_detected - np.average(origin, weights=margins.undetected), 0) / SHOWN_DROP
        lost = margins.undetected / margins.count
        return shift, np.sqrt(unit**2 + lost * (1 - lost) * drop**2)

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        """From the features' rates of detection, and a width of one usual deviation."""
        slope = 1 / float(np.median(unit))
        b = slope * unit
        rate = (margins.count - margins.undetected + 0.5) / (margins.count + 1)
        a = special.ndtri(rate) * np.sqrt(1 + b**2)
        levels = a - slope * _origins(margins)
        prior = _Prior(slope, float(levels.mean()), float(levels.var()) + LEAST_PRIOR_VARIANCE)
        return np.zeros(len(unit)), Dispersion(np.column_stack([np.ones(len(unit)), a, b]), prior)

    def with_noise(self, dispersion: Dispersion, noise: Array) -> Dispersion:
        """A fit starts from all of a feature's variance, of which the detected values show part."""
        return dispersion

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        """A non-detect's l(m, s) is the mean of its log-likelihood at m - sqrt(s) and m + sqrt(s).

        That is Gauss and Hermite's rule, which is exact up to the third power of sqrt(s). The
        statistics are E[(y - eta)^2], and the slopes and the curvatures in (a, b).
        """
        precision, a, b = parameter.T.astype(float)
        lost = values == NOT_DETECTED
        counted = np.ones(values.shape) if observed is None else observed.astype(float)
        detected = counted * ~lost
        y = np.where(lost, 0.0, values)
        s = np.zeros(values.shape) if variance is None else np.maximum(variance, 0).astype(float)
        root = np.maximum(np.sqrt(s), LEAST_DEVIATION)
        c = np.sqrt(1 + b**2 / precision)

        squares = ((y - predictor) ** 2 + s) * detected
        log_likelihood = -precision * squares / 2
        slope = precision * (y - predictor) * detected
        weight = precision * detected
        of_curve = np.zeros((5, len(precision)))
        for side in (-1, 1):
            eta = predictor + side * root
            z = np.where(lost, -(a + b * eta) / c, a + b * y)
            log_probability, mills = _probit(z)
            mills *= counted / 2
            log_likelihood += log_probability * counted / 2
            pull = mills * lost * (b / c)
            slope -= pull
            weight += side * pull / root
            # Given that it was lost, E[(y - eta)^2] = sigma^2 (1 - (1 - 1 / c^2) z phi / Phi).
            squares += lost * (counted / 2 - (1 - c**-2) * z * mills) / precision
            by_a = np.where(lost, -1 / c, 1.0)
            by_b = np.where(lost, -eta / c - z * b / (precision * c**2), y)
            curvature = mills * (2 * mills + z)
            slopes = [by_a * mills, by_b * mills]
            curvatures = [by_a**2 * curvature, by_a * by_b * curvature, by_b**2 * curvature]
            of_curve += [term.sum(axis=0) for term in slopes + curvatures]
        return Expansion(
            log_likelihood.sum(axis=0),
            slope.astype(values.dtype),
            np.maximum(weight, 0).astype(values.dtype),
            np.column_stack([squares.sum(axis=0), *of_curve]),
        )

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        """An EM step in the noise, and a Newton step in the detection curves."""
        precision, a, _ = old.parameter.T
        prior = _Prior(*old.prior)
        of_noise = (prior.noise_freedom, prior.noise_scale) if prior.noise_freedom else ()
        noise = Gaussian().refit(
            Dispersion(precision, of_noise), margins, unit, -precision * statistics[:, 0] / 2, a
        )
        a, prior, of_curves = _refitted_curves(
            a, prior, _origins(margins), unit, statistics[:, 1:6]
        )
        # The Gaussian's constant has a normal density's for every entry; a non-detect has none.
        of_lost = margins.undetected * np.log(noise.parameter / (2 * np.pi * unit**2)) / 2
        return Dispersion(
            parameter=np.column_stack([noise.parameter, a, prior.slope * unit]),
            prior=(prior.slope, prior.level, prior.variance, *noise.prior),
            constant=noise.constant - float(np.sum(of_lost)) + of_curves,
        )

    def noise(self, parameter: Array) -> Array:
        return 1 / parameter[:, 0]

    def normaliser(self, values: Array, parameter: Array) -> Array:
        return np.where(values == NOT_DETECTED, 0.0, np.log(parameter[:, 0] / (2 * np.pi)) / 2)

    def completed(self, values: Array, predictor: Array, parameter: Array) -> Array:
        """E[y | not detected] = eta - sigma^2 (b / c) phi(z) / Phi(z), at z = -(a + b eta) / c.

        For a value that is known only as `DETECTED`, both minus signs turn.
        """
        precision, a, b = np.moveaxis(parameter, -1, 0)
        c = np.sqrt(1 + b**2 / precision)
        side = np.sign(values)
        mills = _probit(side * (a + b * predictor) / c)[1]
        return np.where(np.isinf(values), predictor + side * b / (c * precision) * mills, values)


def _origins(margins: Margins) -> Array:
    """Where each feature's standardised 0 lies on the view's scale, about their mean."""
    origin = np.broadcast_to(margins.origin, margins.count.shape)
    return origin - origin.mean()


def _refitted_curves(
    a: Array, prior: _Prior, origin: Array, unit: Array, statistics: Array
) -> tuple[Array, _Prior, float]:
    """One Newton step in each a, the view's slope and its level; and the priors' part of the bound.

    The prior is a ~ N(level + slope origin, variance), and b = slope unit. Each a is eliminated,
    which leaves two equations for the step (of the slope, of the level).
    """
    by_a, by_b, of_aa, of_ab, of_bb = statistics.T
    # In terms of each feature's departure from the view's curve, d = a - level - slope origin.
    departure = a - prior.level - prior.slope * origin
    gradient = np.array([by_a * origin + by_b * unit, by_a])
    coupling = np.array([of_aa * origin + of_ab * unit, of_aa])
    of_slope = of_aa * origin**2 + 2 * of_ab * origin * unit + of_bb * unit**2
    curvature = np.array([[of_slope.sum(), coupling[0].sum()], [coupling[0].sum(), of_aa.sum()]])
    own_gradient = by_a - departure / prior.variance
    own_curvature = of_aa + 1 / prior.variance
    gradient = gradient.sum(axis=1) - coupling @ (own_gradient / own_curvature)
    curvature -= coupling / own_curvature @ coupling.T
    # A view without non-detects says nothing of its curve, and must not move it without end.
    usual = float(np.median(unit))
    curvature += np.diag([usual**2, 1.0])

    wanted = prior.slope + np.linalg.solve(curvature, gradient)[0]
    slope = float(np.clip(wanted, prior.slope / 2, 2 * prior.slope))
    slope = float(np.clip(slope, FLATTEST / usual, STEEPEST / usual))
    of_level = (gradient[1] - curvature[0, 1] * (slope - prior.slope)) / curvature[1, 1]
    step = np.array([slope - prior.slope, of_level])
    departure += np.clip(own_gradient / own_curvature, -LARGEST_STEP, LARGEST_STEP)
    departure -= step @ coupling / own_curvature
    level = prior.level + float(of_level)

    # MacKay's update of the variance, and Laplace's integral over each departure.
    dof = np.sum(of_aa / own_curvature)
    variance = max(float(departure @ departure / max(dof, 1e-3)), LEAST_PRIOR_VARIANCE)
    of_priors = -np.sum(departure**2 / variance + np.log1p(variance * of_aa)) / 2
    return level + slope * origin + departure, _Prior(slope, level, variance), float(of_priors)
