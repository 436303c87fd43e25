"""The factors' scores without what they have borrowed from the covariates."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.factor_step import State


def working_response(state: State, means: Array) -> tuple[Array, Array]:
    """What the views alone say of each score, and its precision as a measure of f(x).

    With rho = Var[u | y] / sigma^2, they are f + (E[u | y] - f) / (1 - rho),
    and (1 - rho) / sigma^2.
    """
    visible = ~state.structure.depth
    informed = np.maximum(1 - state.factors.variance / state.prior.variance, 0)[:, visible]
    # A sample that says next to nothing of a factor has no response; one that none informs, all.
    informed *= informed > 1e-3 * informed.max(axis=0)
    informed[:, ~informed.any(axis=0)] = 1.0
    residuals = (state.factors.mean - means)[:, visible] / np.where(informed, informed, np.inf)
    return means[:, visible] + residuals, informed / state.prior.variance[visible]
