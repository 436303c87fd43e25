"""The factors' prior from all samples, where most were only scored under that of a few.

The loadings need only so many samples, but a rare level or a subject needs all of its own.
"""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.bayes.factor_prior import fit_prior
from mvfa.core.bayes.state import Factors


def with_prior_of_all(
    estimate: Estimate, at: Array, posterior: tuple[Array, Array], prior: tuple[Array, Array]
) -> Estimate:
    """An estimate that serves to find f, and nothing else.

    The factors at the positions ``at`` had the ``prior``, and got the ``posterior``; each is means
    and variances. What the views say of a score is taken as normal: the posterior over the prior.
    """
    design = estimate.whole_design
    state = estimate.state
    depth = state.structure.depth
    precision, score = np.zeros((2, len(design.matrix), len(depth)), np.float32)
    precision[:, at] = np.maximum(1 / posterior[1] - 1 / prior[1], 0)
    score[:, at] = precision[:, at] * posterior[0] + (posterior[0] - prior[0]) / prior[1]

    means = np.zeros_like(score)
    means[:, at] = prior[0]
    variance = state.prior.variance.copy()
    variance[at] = prior[1]
    ratios = None
    for _ in range(tuning.SCORED_PRIOR_STEPS):
        inverse = (1 / variance).astype(np.float32)
        spread = 1 / (precision + inverse)
        factors = Factors.at((score + means * inverse) * spread, spread)
        fitted = fit_prior(design, factors, depth, ratios)
        before = means
        means = fitted.means(design).astype(np.float32)
        variance = fitted.variance
        ratios = fitted.ratios
        if np.max(np.abs(means - before) * np.sqrt(inverse)) < tuning.SCORED_PRIOR_MOVE:
            break
    problem = replace(estimate.problem, design=design)
    return replace(estimate, problem=problem, state=replace(state, factors=factors, prior=fitted))
