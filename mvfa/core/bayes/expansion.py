"""Parameter expansion: a Newton step along the changes of basis that leave U V' as it is.

Only the priors tell such bases apart, while an EM step is sized by the data, which are far more
precise. EM alone therefore needs thousands of steps to turn strong factors.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_prior import FactorPrior
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.state import Factors, Loadings


def expansion(problem: Problem, state: State, factors: Factors, prior: FactorPrior) -> Array:
    """E such that the factors U (I + E), with the loadings V (I + E)^-T, have a higher bound.

    E[f, g] adds f to g, and so takes g's loadings from f's: f must load wherever g does. As in
    independent component analysis, the curvature couples E[f, g] with E[g, f] alone.
    """
    structure = state.structure
    n = problem.n_samples
    second = factors.mean.T @ factors.mean + factors.total_covariance
    size = np.diagonal(second)

    # The prior of the factors. Most of what f adds to g's mean, the covariates' effects take up.
    gradient = -(second - factors.mean.T @ prior.means(problem.design)) / prior.variance
    curvature = np.outer(0.9 * n * prior.variance + 0.1 * size, 1 / prior.variance)

    # The prior of the loadings, and the cost of their variances.
    stiffness = np.zeros(len(size))  # Minus the slope of each factor's log prior in its scale.
    freedom = np.zeros(len(size))  # The degrees of freedom of each factor's loadings.
    for view, loadings, own in zip(problem.views, state.loadings, structure.own, strict=True):
        square = np.ix_(own, own)
        in_view = np.einsum("fj,fj->f", loadings.precision, loadings.variance)
        moments = _centred_moments(factors, own, view.present)
        # Adding f to g makes g larger, and with it the cost of the variances of g's loadings.
        of_variances = moments * in_view / moments.diagonal()
        gradient[square] += loadings.slope @ loadings.mean.T - of_variances
        curvature[square] += _prior_curvature(loadings)
        of_scale = np.einsum("fj,fj->f", loadings.slope, loadings.mean)
        stiffness[own] += np.where(structure.depth[own], 0, of_scale)
        freedom[own] += in_view
    curvature += np.outer(size, freedom / size)

    # Solve each pair's [[c_fg, k], [k, c_gf]] (E_fg, E_gf) = (g_fg, g_gf).
    allowed = structure.contains & ~structure.depth[:, None] & ~np.eye(len(size), dtype=bool)
    limit = tuning.MAX_COUPLING * np.sqrt(curvature * curvature.T)
    coupling = np.minimum(n + stiffness[:, None] + stiffness, limit) * (allowed & allowed.T)
    determinant = curvature * curvature.T - coupling**2
    step = allowed * (curvature.T * gradient - coupling * gradient.T) / determinant
    turn = np.sqrt(size @ step**2 / size)
    length = tuning.MAX_TURN / np.maximum(turn, tuning.MAX_TURN)
    return step * np.minimum.outer(length, length)


def _centred_moments(factors: Factors, own: Array, present: Array) -> Array:
    """E[U'U] of a view's factors about their mean, over the samples that have it."""
    means = factors.mean[:, own][present]
    means = means - means.mean(axis=0)
    return means.T @ means + factors.total_covariance[np.ix_(own, own)] * present.mean()


def _prior_curvature(loadings: Loadings) -> Array:
    """``(f, g)``: of the log prior of f's loadings, as g's are taken from them.

    That of one loading is h (1 - h Var[v]), and may be negative. The square of its slope has the
    same expectation, and is a floor.
    """
    exact = loadings.precision * (1 - loadings.precision * loadings.variance)
    squares = (loadings.mean**2).T
    return np.maximum(exact @ squares, loadings.slope**2 @ squares)
