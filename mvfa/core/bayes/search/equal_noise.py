"""Whether a view's features have equal noise, as the paper's estimator assumes."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.likelihoods.noise_prior import fit_prior, log_marginal


def spread_exceeds(squares: Array, dof: Array, freedom: float) -> bool:
    """Whether residual sums of squares vary more than a prior of that ``freedom`` allows."""
    best = fit_prior(squares, dof)
    if best[0] >= freedom:
        return False
    # The narrow prior gets the best of a fine grid of scales about the bulk of the features.
    scales = np.append(np.median(squares / dof) * np.exp(np.linspace(-1, 1, 41)), best[1])
    scores = log_marginal(squares, dof, np.append(np.full(41, freedom), best[0]), scales)
    return bool(scores[-1] - scores[:-1].max() > tuning.DECISIVE)


def has_unequal_noise(alone: SingleView) -> bool:
    """Judged by the residuals of the view's own factors."""
    view = alone.view
    dof = view.margins.dof
    if alone.handful:
        variances = view.margins.squares / dof
        return bool(variances.max() > tuning.HANDFUL_RATIO * variances.min())
    dispersion = alone.fit.loadings[0].dispersion
    freedom, scale = dispersion.prior
    # The inverse of `moderated`.
    squares = (freedom + dof) * view.unit**2 / dispersion.parameter - freedom * scale
    return spread_exceeds(np.maximum(squares, 1e-12 * dof * scale), dof, tuning.NEARLY_EQUAL)
