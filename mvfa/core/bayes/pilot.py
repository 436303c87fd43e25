"""From a fit of some samples and features, the pilot, to a fit of them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.ascent import sweep
from mvfa.core.bayes.entries import View
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import Problem, State, evaluate, factor_move
from mvfa.core.bayes.state import Factors, Loadings, storage_type


@dataclass(frozen=True)
class Pilot:
    """Some rows and columns of the full views, in memory and standardised as those are."""

    views: Sequence[View]
    rows: Array
    columns: Sequence[Array]

    def covers(self, views: Sequence[View]) -> bool:
        """Whether there is nothing else."""
        pairs = zip(self.columns, views, strict=True)
        whole = all(len(columns) == view.n_features for columns, view in pairs)
        return whole and len(self.rows) == len(views[0].observed)

    def design(self, full: RidgeDesign) -> RidgeDesign:
        matrix = full.matrix[self.rows]
        return RidgeDesign(matrix - matrix.mean(axis=0), full.term)


def _embedded(view: View, fitted: Loadings, columns: Array, depth: Array) -> Loadings:
    """The pilot's features keep their fit. The others start from no loadings."""
    zero = Loadings.zero(view, depth)
    arrays = [
        array.copy() for array in (*zero.by_factor, zero.intercept, zero.dispersion.parameter)
    ]
    known = *fitted.by_factor, fitted.intercept, fitted.dispersion.parameter
    for array, values in zip(arrays, known, strict=True):
        array[..., columns] = values
    mean, variance, slope, centre, precision, intercept, parameter = arrays
    # More samples bring a finer grid, whose new and smallest variances share the weight of 0.
    new = len(view.grid) - fitted.next_weights.shape[1] + 1
    weights = np.hstack(
        [np.repeat(fitted.next_weights[:, :1] / new, new, 1), fitted.next_weights[:, 1:]]
    )
    weights = 0.99 * weights + 0.01 / weights.shape[1]  # No weight is ruled out in advance.
    dispersion = replace(fitted.dispersion, parameter=parameter)
    return Loadings(mean, variance, slope, centre, precision, intercept, weights, dispersion)


def extend(problem: Problem, pilot: Pilot, state: State) -> State:
    """Score the other samples by the pilot's features, then fit all features to those scores."""
    structure, factors = state.structure, state.factors
    parts = zip(problem.views, state.loadings, pilot.columns, structure.own, strict=True)
    loadings = [_embedded(view, old, at, structure.depth[own]) for view, old, at, own in parts]
    if len(pilot.rows) < problem.n_samples:
        mean = state.prior.means(problem.design).astype(storage_type(problem.n_samples))
        mean[pilot.rows] = factors.mean
        factors = Factors(mean, factors.basis, np.broadcast_to(mean.dtype.type(1), mean.shape))
        del mean
        # One Newton step is exact for Gaussian views, and a link needs a few.
        for _ in range(1 if all(view.likelihood.quadratic for view in problem.views) else 3):
            scored = evaluate(problem, structure, factors, state.prior, loadings, state.information)
            factors = replace(scored.factors, mean=factors.mean + factor_move(problem, scored))
            del scored
    return sweep(problem, structure, factors, loadings, state.prior.ratios)
