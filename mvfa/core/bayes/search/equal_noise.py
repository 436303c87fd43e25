"""Whether a view's features have equal noise, as the paper's estimator assumes."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.search.starts import Alone
from mvfa.core.likelihoods.gaussian import fit_prior, log_marginal

NEARLY_EQUAL = 50.0
"""The degrees of freedom of a prior whose standard deviations spread by 10% about their centre."""
CLEARLY_UNEQUAL = 8.0
"""The same for 25%."""
DECISIVE = 7.0
"""The log Bayes factor that rejects such a prior. Chance gives it about once in 10,000 times."""
HANDFUL_RATIO = 100.0
"""A handful of features has unequal noise only if their variances are this far apart."""


def spread_exceeds(squares: Array, dof: Array, freedom: float) -> bool:
    """Whether residual sums of squares vary more than a prior of that ``freedom`` allows."""
    best = fit_prior(squares, dof)
    if best[0] >= freedom:
        return False
    # The narrow prior gets the best of a fine grid of scales about the bulk of the features.
    scales = np.append(np.median(squares / dof) * np.exp(np.linspace(-1, 1, 41)), best[1])
    scores = log_marginal(squares, dof, np.append(np.full(41, freedom), best[0]), scales)
    return bool(scores[-1] - scores[:-1].max() > DECISIVE)


def has_unequal_noise(alone: Alone) -> bool:
    """Judged by the residuals of the view's own factors."""
    view = alone.view
    dof = np.maximum(view.margins.count - 1, 1) * view.margins.freedom
    if alone.handful:
        variances = view.margins.squares / dof
        return bool(variances.max() > HANDFUL_RATIO * variances.min())
    dispersion = alone.fit.loadings[0].dispersion
    freedom, scale = dispersion.prior
    # The inverse of `moderated`.
    squares = (freedom + dof) * view.unit**2 / dispersion.parameter - freedom * scale
    return spread_exceeds(np.maximum(squares, 1e-12 * dof * scale), dof, NEARLY_EQUAL)
