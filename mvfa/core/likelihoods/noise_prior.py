"""An inverse-gamma prior for the variances of a view's features, fitted to them (Smyth 2004)."""

import numpy as np
from scipy.special import gammaln

from mvfa._typing import Array

PRIOR_FREEDOM = (2.0**-4, 2.0**16)
"""The range of the prior's degrees of freedom: from unrelated variances to equal ones."""
ENOUGH_FEATURES = 4096
"""To fit two numbers to."""
MOST_STEPS = 40
"""Each may double the freedom, and twenty of those cross its whole range."""
DECISIVE = 7.0
"""The log Bayes factor that rejects a narrow prior. Chance gives it about once in 10,000 times."""

Prior = tuple[float, ...]
"""(d, s): a variance is d s / chi-squared(d), as if s had been seen with d degrees of freedom."""


def log_marginal(squares: Array, dof: Array, freedom: Array, scale: Array) -> Array:
    """The log-likelihood of residual sums of squares R, their variances integrated out.

    It is summed over the features, for each prior in ``freedom`` and ``scale``. A feature gives

    log Gamma((d + n) / 2) - log Gamma(d / 2) - n log(pi d s) / 2 - (d + n) log(1 + R / d s) / 2.
    """
    half = freedom[:, None] / 2
    prior_squares = (freedom * scale)[:, None]
    sizes, repeats = np.unique(dof, return_counts=True)
    gammas = gammaln(half + sizes / 2) - gammaln(half) - sizes / 2 * np.log(np.pi * prior_squares)
    logs = squares / prior_squares
    np.log1p(logs, out=logs)
    return gammas @ repeats - half[:, 0] * logs.sum(axis=1) - logs @ dof / 2


def improve_prior(squares: Array, dof: Array, prior: Prior) -> tuple[Prior, float]:
    """Try half and twice the freedom, each with a Newton step in log s; keep the best."""
    # The first candidate is the present prior, and takes no step.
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
    """The prior of highest marginal likelihood, from some thousands of features."""
    some = np.argsort(squares)[:: 1 + len(dof) // ENOUGH_FEATURES]
    squares = squares[some]
    dof = dof[some]
    prior: Prior = (4.0, float(np.median(squares / dof)))
    for _ in range(MOST_STEPS):
        before = prior
        prior = improve_prior(squares, dof, before)[0]
        if before[0] == prior[0] and abs(np.log(before[1] / prior[1])) < 1e-3:
            break
    return prior


def moderated(squares: Array, dof: Array, prior: Prior | None = None) -> Array:
    """Variances that borrow from each other: 1 / E[precision] = (d s + squares) / (d + dof)."""
    freedom, scale = prior or fit_prior(squares, dof)
    return (freedom * scale + squares) / (freedom + dof)


def spread_exceeds(squares: Array, dof: Array, freedom: float) -> bool:
    """Whether residual sums of squares vary more than a prior of that ``freedom`` allows."""
    best = fit_prior(squares, dof)
    if best[0] >= freedom:
        return False
    # The narrow prior gets the best of a fine grid of scales about the bulk of the features.
    scales = np.append(np.median(squares / dof) * np.exp(np.linspace(-1, 1, 41)), best[1])
    scores = log_marginal(squares, dof, np.append(np.full(41, freedom), best[0]), scales)
    return bool(scores[-1] - scores[:-1].max() > DECISIVE)
