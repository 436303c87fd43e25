"""Parameter expansion: a Newton step along the changes of basis that leave U V' as it is.

Only the priors tell such bases apart, while an EM step is sized by the data, which are far more
precise. EM alone therefore needs thousands of steps to turn strong factors.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_prior import FactorPrior
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.state import Factors


def expansion(problem: Problem, state: State, factors: Factors, prior: FactorPrior) -> Array:
    """E such that the factors U (I + E), with the loadings V (I + E)^-T, have a higher bound.

    E[f, g] adds f to g, and so takes g's loadings from f's: f must load wherever g does. As in
    independent component analysis, the curvature couples E[f, g] with E[g, f] alone.
    """
    structure, n = state.structure, problem.n_samples
    mean, covariance = factors.mean, factors.total_covariance
    second = mean.T @ mean + covariance
    size = np.diagonal(second)
    # The prior of the factors.
    gradient = -(second - mean.T @ prior.means(problem.design)) / prior.variance
    curvature = np.outer(0.9 * n * prior.variance + 0.1 * size, 1 / prior.variance)
    # The prior of the loadings. Its exact curvature, h (1 - h Var[v]), may be negative, so the
    # square of its slope, which has the same expectation, is a floor.
    fitted, spent = np.zeros((2, len(size)))
    for view, loadings, own in zip(problem.views, state.loadings, structure.own, strict=True):
        square, part = (own[:, None], own), mean[:, own][view.present]
        part = part - part.mean(axis=0)
        moments = part.T @ part + covariance[square] * view.present.mean()
        freedom = np.einsum("fj,fj->f", loadings.precision, loadings.variance)
        # Adding f to g makes g larger, and with it the cost of the variances of g's loadings.
        gradient[square] += (
            loadings.slope @ loadings.mean.T - moments * freedom / moments.diagonal()
        )
        exact = loadings.precision * (1 - loadings.precision * loadings.variance)
        squares = (loadings.mean**2).T
        curvature[square] += np.maximum(exact @ squares, loadings.slope**2 @ squares)
        fitted[own] += np.einsum("fj,fj->f", loadings.slope, loadings.mean) * ~structure.depth[own]
        spent[own] += freedom
    curvature += np.outer(size, spent / size)
    allowed = structure.contains & ~structure.depth[:, None] & ~np.eye(len(size), dtype=bool)
    limit = tuning.MAX_COUPLING * np.sqrt(curvature * curvature.T)
    coupling = np.minimum(n + fitted[:, None] + fitted, limit) * (allowed & allowed.T)
    step = (curvature.T * gradient - coupling * gradient.T) / (
        curvature * curvature.T - coupling**2
    )
    step *= allowed
    turn = np.sqrt(size @ step**2 / size)
    length = tuning.MAX_TURN / np.maximum(turn, tuning.MAX_TURN)
    return step * np.minimum.outer(length, length)
