"""From a fit of some samples and features, the pilot, to a fit of them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import sweep
from mvfa.core.bayes.factor_step import Problem, State, evaluate, factor_move
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.state import Factors, Loadings, storage_type
from mvfa.core.bayes.view_step import Updated


@dataclass(frozen=True)
class Pilot:
    """Some rows and columns of the full views, in memory and standardised as those are."""

    views: Sequence[View]
    rows: Array
    """Positions among all samples."""
    columns: Sequence[Array]
    """Positions among each view's fitted features."""
    fitted_rows: Array
    """The samples to which the full views are fitted. They are all, unless there are very many."""

    def covers(self, views: Sequence[View]) -> bool:
        """Whether there is nothing else."""
        pairs = zip(self.columns, views, strict=True)
        whole = all(len(columns) == view.n_features for columns, view in pairs)
        return whole and len(self.rows) == len(self.fitted_rows)


def _unfitted(view: View, fitted: Loadings, depth: Array) -> Loadings:
    """No loadings, under the priors that the pilot has ``fitted``."""
    zero = Loadings.zero(view, depth)
    parameter = zero.dispersion.parameter
    return replace(
        zero,
        next_weights=_on_grid(fitted.next_weights, len(view.grid)),
        dispersion=replace(fitted.dispersion, parameter=parameter, fixed_prior=view.wide),
    )


def _embedded(view: View, fitted: Loadings, columns: Array, depth: Array) -> Loadings:
    """The pilot's features, at ``columns``, keep their fit. The others start from no loadings."""
    zero = _unfitted(view, fitted, depth)

    def by_factor(of_all: Array, of_pilot: Array) -> Array:
        filled = of_all.copy()
        filled[:, columns] = of_pilot
        return filled

    def by_feature(of_all: Array, of_pilot: Array) -> Array:
        filled = of_all.copy()
        filled[columns] = of_pilot
        return filled

    parameter = by_feature(zero.dispersion.parameter, fitted.dispersion.parameter)
    return Loadings(
        mean=by_factor(zero.mean, fitted.mean),
        variance=by_factor(zero.variance, fitted.variance),
        slope=by_factor(zero.slope, fitted.slope),
        centre=by_factor(zero.centre, fitted.centre),
        precision=by_factor(zero.precision, fitted.precision),
        intercept=by_feature(zero.intercept, fitted.intercept),
        next_weights=zero.next_weights,
        dispersion=replace(zero.dispersion, parameter=parameter),
    )


def _on_grid(weights: Array, size: int) -> Array:
    """More samples bring a finer grid, whose new and smallest variances share the weight of 0."""
    n_sharing = size - weights.shape[1] + 1
    finer = np.hstack([np.repeat(weights[:, :1] / n_sharing, n_sharing, axis=1), weights[:, 1:]])
    return 0.99 * finer + 0.01 / size  # No weight is ruled out in advance.


def extend(problem: Problem, pilot: Pilot, state: State) -> State:
    """Score the other samples by the pilot's features, then fit all features to those scores."""
    structure = state.structure
    all_scored = len(pilot.rows) == problem.n_samples
    loadings = []
    for k, view in enumerate(problem.views):
        depth = structure.depth[structure.own[k]]
        if all_scored and view.wide:  # The pilot's few features would save it nothing.
            loadings.append(_unfitted(view, state.loadings[k], depth))
        else:
            loadings.append(_embedded(view, state.loadings[k], pilot.columns[k], depth))
    factors = state.factors
    if not all_scored:
        factors = _at_their_prior(problem, pilot, state)
        views = [Updated(*pair, None) for pair in zip(loadings, state.information, strict=True)]
        exact = all(view.likelihood.constant_weight for view in problem.views)
        for _ in range(1 if exact else tuning.SCORING_STEPS):
            scored = evaluate(problem, structure, factors, state.prior, views)
            factors = replace(scored.factors, mean=factors.mean + factor_move(problem, scored))
            del scored
    # Few subjects have two samples in a pilot, so a mixed model's ratios are found afresh.
    ratios = None if isinstance(problem.design, MixedDesign) else state.prior.ratios
    return sweep(problem, structure, factors, loadings, ratios)


def _at_their_prior(problem: Problem, pilot: Pilot, state: State) -> Factors:
    """The factors of all samples, with those outside the pilot at f(x)."""
    mean = state.prior.means(problem.design).astype(storage_type(problem.n_samples))
    mean[np.searchsorted(pilot.fitted_rows, pilot.rows)] = state.factors.mean
    scales = np.broadcast_to(mean.dtype.type(1), mean.shape)
    return Factors(mean, state.factors.basis, scales)
