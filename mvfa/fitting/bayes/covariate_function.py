"""The f of a result, from the prior that the Bayesian estimator has fitted to its factors."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.bayes.working_response import working_response
from mvfa.core.regression.basis import Basis, BasisFunction
from mvfa.core.regression.covariate_model import Function
from mvfa.core.regression.formula_function import FormulaFunction
from mvfa.fitting.bayes.run import BayesRun


def fitted_function(
    run: BayesRun, estimate: Estimate, order: Array, multiplier: Array
) -> tuple[Function, Array]:
    """f and the variance that it leaves, for the factors in ``order`` times their multipliers."""
    if len(order) and not run.stages.covariates.linear:
        return _tuned(run, estimate, order, multiplier)
    study = run.study
    prior = estimate.state.prior
    variance = prior.variance[order] * multiplier**2
    coefficients = prior.coefficients[order].T * multiplier
    basis = Basis.standardising(study.parametric.matrix)
    n_parametric = len(basis.centre)
    weights = coefficients[:n_parametric] if len(order) else np.zeros((n_parametric, 0))
    dof = prior.dof[order].sum(axis=1)
    linear = BasisFunction(basis, weights, np.zeros(len(order)), dof, linear=True)
    if study.terms is None:
        return linear, variance
    ratios = prior.ratios[order, len(study.terms.parametric) :].T
    function = FormulaFunction(study.terms, linear, coefficients[n_parametric:], ratios * variance)
    # The estimator had every column centred.
    level = function(study.design.matrix).mean(axis=0)
    return function.affine(np.eye(len(order)), -level), variance


def _tuned(
    run: BayesRun, estimate: Estimate, order: Array, multiplier: Array
) -> tuple[Function, Array]:
    """The tuned regression comes last, so that its zeros survive."""
    state = estimate.state
    at = np.searchsorted(np.flatnonzero(~state.structure.depth), order)
    targets, weights = working_response(state, state.prior.means(estimate.problem.design))
    design = run.study.design.matrix
    rows = slice(None) if len(targets) == len(design) else run.reading.pilot.fitted_rows
    tuned = run.stages.covariates.regress(targets[:, at] * multiplier, weights[:, at], rows)
    residuals = state.factors.mean[:, order] * multiplier - tuned(design[rows])
    second = residuals**2 + state.factors.variance[:, order] * multiplier**2
    return tuned, np.average(second, axis=0, weights=weights[:, at])
