"""Cox's model of survival on each factor in turn, with Efron's rule for tied times."""

import numpy as np
from scipy import stats

from mvfa._messages import require
from mvfa._typing import Array
from mvfa.core.statistics.association import Association, held_fixed, residuals
from mvfa.core.statistics.grouping import group_sums

LARGEST_LOG_HAZARD_RATIO = 15.0
"""For one standard deviation. Beyond it a factor orders the events perfectly, and the likelihood
has no maximum."""


def _score_residuals(time: Array, event: Array, design: Array, coefficients: Array) -> Array:
    """``(sample, column)``: each sample's part of the slope of Efron's partial likelihood.

    Of d tied events, the l-th sees a risk set in which each of them has the weight 1 - l / d.
    With that set's mean m and total risk S, a sample of the risk r gets -r (x - m) / S from every
    event that it is at risk for, and x less the mean of m from its own (Therneau & Grambsch 2000).
    """
    risk = np.exp(design @ coefficients - np.max(design @ coefficients))
    moments = np.column_stack([risk, risk[:, None] * design])
    place = np.unique(time, return_inverse=True)[1]
    at_risk = np.cumsum((group_sums(place, np.ones(len(time))) @ moments)[::-1], axis=0)[::-1]
    n_tied = np.bincount(place, event)
    of_tied = group_sums(place, event) @ moments
    when = np.sort(place[event > 0])
    gone = (np.arange(len(when)) - np.searchsorted(when, when)) / n_tied[when]  # l / d
    sets = at_risk[when] - gone[:, None] * of_tied[when]
    means = sets / sets[:, :1]  # [1, m]

    def by_time(values: Array) -> Array:
        sums = np.zeros(at_risk.shape)
        np.add.at(sums, when, values)
        return sums

    steps = means / sets[:, :1]
    exposure = np.cumsum(by_time(steps), axis=0)[place]
    exposure -= event[:, None] * by_time(gone[:, None] * steps)[place]
    own = design - by_time(means)[place, 1:] / np.maximum(n_tied[place, None], 1)
    return event[:, None] * own - risk[:, None] * (design * exposure[:, :1] - exposure[:, 1:])


def cox(
    scores: Array, time: Array, event: Array, fixed: Array, groups: Array | None
) -> Association:
    """The log hazard ratio, Cox and Snell's R^2 against the fixed columns, and Wald's test."""
    model = require("statsmodels.duration.hazard_regression", "statistics").PHReg
    found = Association.untestable(scores.shape[1])
    n = len(time)
    basis = held_fixed(fixed)
    others = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)[0]
    others = others[:, : basis.shape[1] - 1] * np.sqrt(n)
    if event.sum() <= basis.shape[1]:
        return found
    without = np.empty(0)
    if others.size:
        without = model(time, others, event, ties="efron").fit().params
    for f in np.flatnonzero(residuals(scores, basis).any(axis=0)):
        design = np.column_stack([scores[:, f], others])
        hazards = model(time, design, event, ties="efron")
        try:
            with np.errstate(all="ignore"):
                fitted = hazards.fit(start_params=np.append(0.0, without), warn_convergence=False)
        except np.linalg.LinAlgError:
            continue
        effect = fitted.params[0]
        if not abs(effect) < LARGEST_LOG_HAZARD_RATIO:
            continue
        covariance = fitted.cov_params()
        if groups is None:
            p_value = 2 * stats.norm.sf(abs(effect) / np.sqrt(covariance[0, 0]))
        else:
            # The sandwich of Lin & Wei (1989). That of statsmodels ignores Efron's rule.
            influence = _score_residuals(time, event, design, fitted.params) @ covariance[0]
            by_group = np.bincount(groups, influence)
            p_value = 2 * stats.norm.sf(abs(effect) / np.linalg.norm(by_group))
        gain = fitted.llf - hazards.loglike(np.append(0.0, without))
        found.effect[f] = effect
        found.r_squared[f] = -np.expm1(-2 * gain / n)
        found.p_value[f] = p_value
    return found
