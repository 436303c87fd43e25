"""A covariate's prediction, calibrated on training samples that are left out in turn.

The model's own posterior is too sure of itself on real data: f was fitted to few samples, and
factors that it takes for independent repeat each other's evidence. So its likelihood is raised to a
power below 1, and it is averaged with a ridge regression on the views' scores, which assumes no
independence. The power and the average are those that best predict the samples left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mvfa._typing import Array
from mvfa.core.missing_covariates.integration import Unknown, some_of
from mvfa.core.missing_covariates.levels import expected_given_views
from mvfa.core.regression.basis import Basis
from mvfa.core.scoring.posterior import Evidence

POWERS = 0.7 ** np.arange(10)
"""From the model as it is to a twenty-fifth of its evidence."""
SHARES = np.linspace(0, 1, 11)
"""Of the ridge regression in the average."""
LEAST_CHANCE = 1e-12
"""The baseline's probability is 1 less the others, so below this it is rounding error."""
_LEAST_WEIGHT = 1e-300
"""Of a power. It avoids 0 / 0 where the ridge alone takes all the weight."""


def tempered(
    unknown: Unknown, evidence: Evidence, variance: Array, powers: Array, columns: Array
) -> Array:
    """``(power, sample, column)``: posterior means, with the likelihood of x raised to each power.

    That divides the covariance of the views' estimate of f(x), Sigma + Delta^-1, by the power.
    """
    found = np.empty((len(powers), len(unknown.design), len(columns)))
    for means, power in zip(found, powers, strict=True):
        weak = replace(
            evidence, scores=evidence.scores * power, precision=evidence.precision * power
        )
        for rows, weighed in unknown.weighed(weak, np.diag(variance / power)):
            means[rows] = expected_given_views(weighed, columns)
    return found


@dataclass(frozen=True)
class Influence:
    """How far some training samples have pulled f towards themselves."""

    basis: Basis
    """It standardises the covariates."""
    gram: Array
    """Of z = (1, standardised x), over all training samples."""
    residuals: Array
    """``(sample, factor)``: what the views say of a factor, less f(x)."""
    freedom: Array
    """``(factor,)``: the share of a least-squares fit that f has taken, after its shrinkage."""

    @classmethod
    def of(cls, training: Array, residuals: Array, dof: Array) -> "Influence":
        """``training`` is the design of the fit, and ``dof`` that of f, or NaN if unknown."""
        basis = Basis.standardising(training)
        z = _with_intercept(basis(training))
        freedom = np.minimum(np.nan_to_num(dof / training.shape[1], nan=1.0), 1)
        return cls(basis, z.T @ z, residuals, freedom)

    def without(self, unknown: Unknown, rows: Array) -> Callable[[Array], Array]:
        """f without some samples. Least squares loses (Z'Z - Z_r'Z_r)^-1 Z_r' e_r."""
        z = _with_intercept(self.basis(unknown.design[rows]))
        change = np.linalg.lstsq(self.gram - z.T @ z, z.T @ self.residuals[rows], rcond=1e-10)[0]
        change[1:] *= self.freedom  # The intercept is never shrunk.

        def function(design: Array) -> Array:
            return unknown.function(design) - _with_intercept(self.basis(design)) @ change

        return function


def _with_intercept(columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns)), columns])


def left_out(
    unknown: Unknown,
    evidence: Evidence,
    variance: Array,
    influence: Influence,
    columns: Array,
    folds: Array,
) -> Array:
    """`tempered` at all `POWERS`, for training samples, each by an f that has not seen its fold."""
    found = np.empty((len(POWERS), len(folds), len(columns)))
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        unseen = replace(unknown.take(rows), function=influence.without(unknown, rows))
        found[:, rows] = tempered(unseen, some_of(evidence, rows), variance, POWERS, columns)
    return found


def _all_levels(indicators: Array) -> Array:
    """With the baseline's column first."""
    return np.concatenate([1 - indicators.sum(axis=-1, keepdims=True), indicators], axis=-1)


def _log_chances(probabilities: Array) -> Array:
    """Of all levels, from the probabilities of those other than the baseline."""
    return np.log(np.maximum(_all_levels(probabilities), LEAST_CHANCE))


def blend(model: Array, ridge: Array, share: float, categorical: bool) -> Array:
    """The weighted mean of two predictions; for probabilities, that of their logarithms."""
    if not categorical:
        return (1 - share) * model + share * ridge
    logs = (1 - share) * _log_chances(model) + share * _log_chances(ridge)
    return softmax(logs, axis=-1)[..., 1:]


def _loss(predicted: Array, truth: Array, categorical: bool) -> Array:
    """Minus the log-likelihood of the ``(sample, column)`` truth, summed over those two axes."""
    if categorical:
        return -np.sum(_all_levels(truth) * _log_chances(predicted), axis=(-2, -1))
    # Normal errors with their variance at its maximum give n / 2 log(RSS), and a constant.
    unit = Basis.standardising(truth).scale
    squares = np.sum(((predicted - truth) / unit) ** 2, axis=(-2, -1))
    return len(truth) / 2 * np.log(squares + 1e-12)


def best_blend(model: Array, ridge: Array, truth: Array, categorical: bool) -> tuple[float, float]:
    """The power, and the ridge's share, from predictions of samples that were left out.

    ``model`` is ``(power, sample, column)``, and ``ridge`` and ``truth`` are ``(sample, column)``.
    Each pair of `SHARES` and `POWERS` is weighted by its likelihood, and the means are returned.
    The best pair alone is often barely better than distant ones, and where no sample is misjudged
    it is the one that gives the most extreme probabilities.
    """
    losses = [_loss(blend(model, ridge, s, categorical), truth, categorical) for s in SHARES]
    weights = softmax(-np.array(losses))  # (share, power)
    # A power counts as far as the model does: beside the ridge alone, any would do.
    power_weights = (1 - SHARES) @ weights + _LEAST_WEIGHT
    power = power_weights @ POWERS / power_weights.sum()
    share = weights.sum(axis=1) @ SHARES
    return float(power), float(share)
