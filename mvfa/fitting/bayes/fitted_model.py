"""From the Bayesian estimator's posterior, in its own units, to a model in the data's."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.bayes.factor_step import State
from mvfa.core.bayes.fold import Fold
from mvfa.core.bayes.loading_step import TINY
from mvfa.core.bayes.mixture import Mixture, false_sign_rates
from mvfa.core.bayes.operands import Operands
from mvfa.core.bayes.scored_samples import with_prior_of_all
from mvfa.core.blocks import Block, Layout
from mvfa.core.scoring.sample_model import Findings
from mvfa.core.scoring.sample_noise import SampleNoise
from mvfa.core.screening.limits import Limits
from mvfa.engines.jobs.products import spread_out
from mvfa.fitting.assembly import aligned_views, signs_of, view_model
from mvfa.fitting.bayes.covariate_function import fitted_function
from mvfa.fitting.bayes.run import BayesRun
from mvfa.labels.ranks import with_empty_blocks
from mvfa.results.model import Depth, Model, Spread, ViewModel

INTERCEPT_STEPS = 5
"""Newton steps for an intercept that is already near, each of which is a pass."""
INTERCEPT_STEP_RANGE = -0.8, 4.0
"""One step changes an expected value at most fivefold."""
SETTLED_INTERCEPT = 0.1
"""A Newton step squares the error, so this one leaves about 1% of an expected value."""


@dataclass(frozen=True)
class _Units:
    """The visible factors in the result's order, and what each is multiplied by."""

    layout: Layout
    order: Array
    multiplier: Array


def _intercept(estimate: Estimate, k: int) -> Array:
    """The intercept that suits the means of the factors and loadings, taken as known.

    Under a link the variational one leaves room for their variances, and would predict too little.
    """
    view = estimate.problem.views[k]
    fitted = estimate.state.loadings[k]
    intercept = fitted.intercept
    if view.likelihood.identity_link:
        return intercept
    rows = estimate.state.factors.operands(estimate.state.structure.own[k], view)
    rows = replace(rows, spread=rows.mean[:, -1:])  # Ones, which add up the weights.
    for _ in range(INTERCEPT_STEPS):
        columns = Operands(
            mean=np.vstack([fitted.mean, intercept]).T,
            spread=np.zeros((len(intercept), 1)),
            parameter=fitted.dispersion.parameter,
        )
        sums = view.entries.derivatives("features", rows, columns)
        # This is Newton's step when it is small, and the exact one for a Poisson view.
        newton = sums.slope[:, -1] / (sums.weight[:, 0] + TINY)
        step = np.log1p(np.clip(newton, *INTERCEPT_STEP_RANGE))
        intercept = intercept + step
        if np.abs(step).max() < SETTLED_INTERCEPT:
            break
    return intercept


def _signal_products(estimate: Estimate, k: int) -> Array:
    """``(factor, factor)``: the cross-products of the factors' signals over a view's entries.

    They sum to the signal's sum of squares, in the view's scaled units. On a link scale, entries
    are weighted as the likelihood weights them.
    """
    state = estimate.state
    view = estimate.problem.views[k]
    mean = state.loadings[k].mean
    share = view.sample_shares
    scores = state.factors.mean[:, state.structure.own[k]]
    scores = scores - share @ scores
    if view.likelihood.identity_link:
        of_loadings = mean * view.margins.count * view.unit**2 @ mean.T
    else:
        of_loadings = state.information[k] * view.n_present
    return (scores.T * share @ scores) * of_loadings


def factor_shares(estimate: Estimate, totals: list[float]) -> Array:
    """``(view, factor)`` over all of the state's factors. A view's add up to its fitted share.

    What blocks, or factors, have in common is spread in proportion to their own sums of squares.
    """
    structure = estimate.state.structure
    shares = np.zeros(structure.support.shape)
    for k, own in enumerate(structure.own):
        visible = ~structure.depth[own]
        products = _signal_products(estimate, k) * np.outer(visible, visible)
        within = (structure.contains & structure.contains.T)[np.ix_(own, own)]
        of_block = within @ np.sum(products * within, axis=1)
        sizes = np.diagonal(products)
        parts = of_block * sizes / np.maximum(within @ sizes, 1e-300)
        shares[k, own] = parts / (parts.sum() or 1.0) * totals[k]
    return shares


def _deviation(estimate: Estimate, k: int) -> Array:
    """Each feature's standard deviation. On a link scale the noise's variance is 1 / weight."""
    state = estimate.state
    view = estimate.problem.views[k]
    own = state.structure.own[k]
    fitted = state.loadings[k]
    if view.likelihood.standardised or not len(own):
        return view.unit
    second = state.factors.mean[:, own].var(axis=0) + state.factors.variance[:, own].mean(axis=0)
    weight = np.mean(fitted.precision / second[:, None], axis=0) / view.margins.count
    return np.sqrt(1 / weight + (second * ~state.structure.depth[own]) @ fitted.mean**2)


def _false_sign_rates(estimate: Estimate, fold: Fold, k: int) -> Array:
    """``(factor, feature)``: those of a view's folded loadings, from the posterior as fitted."""
    structure = estimate.state.structure
    view = estimate.problem.views[k]
    fitted = estimate.state.loadings[k]
    own = structure.own[k]
    assert fitted.weights is not None
    prior = Mixture(view.grid, fitted.weights, structure.depth[own])
    rates = false_sign_rates(prior, fitted.precision, fitted.precision * fitted.mean + fitted.slope)
    return fold.false_sign_rates(fitted, own, rates)


def _by_feature(run: BayesRun, k: int, of_used: Array, fill: Array | float = 0.0) -> Array:
    """From the features of view k that were fitted to all of them, in the result's order."""
    used = run.reading.read[k].used
    by_column = np.full((len(used), *of_used.shape[1:]), fill, of_used.dtype)
    by_column[used] = of_used
    return run.study.views[k].by_feature(by_column)


def _depth(run: BayesRun, state: State, k: int) -> Depth:
    read = run.reading.read[k]
    own = state.structure.own[k]
    given = run.study.size_factors.get(run.study.names[k])
    return Depth(
        abundance=None if read.abundance is None else run.study.views[k].by_feature(read.abundance),
        variance=float(state.prior.variance[own[state.structure.depth[own]]].sum()),
        median=read.median_size,
        coordinate=None if given is None else given.name,
    )


def _spread(run: BayesRun, estimate: Estimate, k: int, rows: Array, multiplier: Array) -> Spread:
    """``rows`` are the view's visible factors. The corrections of depth have no variance."""
    fitted = estimate.state.loadings[k]
    null = run.reading.read[k].intercept
    return Spread(
        variance=_by_feature(run, k, fitted.variance[rows].T / multiplier**2),
        centre=_by_feature(run, k, fitted.centre[rows].T * multiplier),
        intercept=_by_feature(run, k, fitted.intercept.astype(float), null),
        null=run.study.views[k].by_feature(null),
        null_weight=_by_feature(run, k, 1 / (1 + estimate.problem.views[k].events), 1.0),
    )


def _view(
    run: BayesRun, estimate: Estimate, k: int, units: _Units, intercept: Array, rates: Array
) -> ViewModel:
    view = estimate.problem.views[k]
    likelihood = view.likelihood
    read = run.reading.read[k]
    fitted = estimate.state.loadings[k]
    in_result = units.layout.of_view[k]
    rows = np.searchsorted(estimate.state.structure.own[k], units.order[in_result])
    multiplier = units.multiplier[in_result]

    loadings = spread_out(read.used, (fitted.mean[rows] * view.unit).T / multiplier)
    mean = read.intercept.copy()
    mean[read.used] = view.shift + read.survey.scale[read.used] * view.unit * intercept
    noise = likelihood.noise(fitted.dispersion.parameter) * view.unit**2
    if likelihood.identity_link:  # Samples that span fewer dimensions have their noise in those.
        noise = noise * view.margins.freedom
    model = replace(
        view_model(run.study, k, read.survey, loadings, mean, read.used),
        likelihood=likelihood.name,
        noise=_by_feature(run, k, noise, np.nan),
        unit=_by_feature(run, k, _deviation(estimate, k), 1.0),
        false_sign_rate=_by_feature(run, k, rates[rows].T, 1.0),
        depth=_depth(run, estimate.state, k) if likelihood.has_depth else None,
        spread=None if likelihood.identity_link else _spread(run, estimate, k, rows, multiplier),
    )
    if likelihood.constant_weight:
        return model
    return replace(
        model,
        parameter=_by_feature(run, k, fitted.dispersion.parameter.astype(float), 1.0),
        shift=_by_feature(run, k, view.shift) if likelihood.standardised else None,
    )


def _units(run: BayesRun, estimate: Estimate, shares: Array) -> _Units:
    """Loadings of length 1 whose largest is positive; a block in order of variance explained."""
    state = estimate.state
    structure = state.structure
    layout = Layout((Block(*item) for item in structure.ranks.items()), len(structure.own))
    order = np.empty(0, int)
    for block in layout.blocks:
        own = structure.blocks[block.views]
        own = own[~structure.depth[own]]
        order = np.append(order, own[np.argsort(-shares[:, own].sum(axis=0), kind="stable")])
    squares = np.zeros(len(structure.depth))
    loadings = []
    for k, view in enumerate(estimate.problem.views):
        mean = state.loadings[k].mean
        squares[structure.own[k]] += mean**2 @ view.unit**2
        rows = np.searchsorted(structure.own[k], order[layout.of_view[k]])
        loadings.append(_by_feature(run, k, (mean[rows] * view.unit).T))
    length = np.sqrt(squares[order]).clip(1e-100)
    return _Units(layout, order, length * signs_of(layout, loadings))


def _uncertainty(estimate: Estimate) -> Array:
    """For each factor, the precision that its loadings' variances add, over that of their means."""
    state = estimate.state
    added = np.zeros(len(state.structure.depth))
    known = np.zeros_like(added)
    for view, fitted, own in zip(
        estimate.problem.views, state.loadings, state.structure.own, strict=True
    ):
        added[own] += np.einsum("fj,fj->f", fitted.precision, fitted.variance) / view.n_present
        known[own] += np.einsum("fj,fj->f", fitted.precision, fitted.mean**2) / view.n_present
    return np.minimum(added / np.maximum(known, 1e-300), 1e6)


def _model(
    run: BayesRun, estimate: Estimate, units: _Units, intercepts: list[Array], rates: list[Array]
) -> Model:
    layout = units.layout
    study = run.study
    views = [_view(run, estimate, k, units, intercepts[k], rates[k]) for k in range(len(rates))]
    function, variance = fitted_function(run, estimate, units.order, units.multiplier)
    total_variance = variance + function(study.design.matrix).var(axis=0)
    for k, read in enumerate(run.reading.read):
        if (screening := read.screening) is not None:
            limits = Limits(*map(study.views[k].by_feature, vars(screening.limits).values()))
            noise = SampleNoise(screening.freedom, np.sqrt(total_variance[layout.of_view[k]]))
            views[k] = replace(views[k], limits=limits, sample_noise=noise)
    return Model(
        views=dict(zip(study.names, views, strict=True)),
        blocks=with_empty_blocks(layout.blocks, layout.n_views),
        factor_variance=variance,
        noise_variance=np.array([view.mean_noise for view in views]),
        function=function,
        coding=study.design.coding,
        total_variance=total_variance,
        uncertainty=_uncertainty(estimate)[units.order],
    )


def scored(run: BayesRun, model: Model, detailed: Array | None = None) -> Findings:
    study = run.study
    offsets = [read.offset for read in run.reading.read]
    fitted = aligned_views(study, list(model.views.values()), offsets)
    return model.infer(fitted, model.function(study.design.matrix), run.runner, detailed)


def _with_function_of_all(run: BayesRun, estimate: Estimate, units: _Units, model: Model) -> Model:
    """The model with f fitted to all samples, though its loadings come from some."""
    design = run.study.design.matrix
    found = scored(run, model)
    unit = units.multiplier
    posterior = found["factors"] / unit, (found["factors_std"] / unit) ** 2
    prior = model.function(design) / unit, model.factor_variance / unit**2
    del found
    of_all = with_prior_of_all(estimate, units.order, posterior, prior)
    function, variance = fitted_function(run, of_all, units.order, unit)
    total_variance = variance + function(design).var(axis=0)
    return replace(
        model, function=function, factor_variance=variance, total_variance=total_variance
    )


def described(run: BayesRun, estimate: Estimate) -> tuple[Model, Array]:
    """The folded model, and ``(view, factor)`` how each view's fitted share is divided."""
    every = range(len(estimate.problem.views))
    groups = run.study.groups
    run.note("crediting the shared factors")
    intercepts = [_intercept(estimate, k) for k in every]
    groups = None if groups is None else groups[run.reading.pilot.fitted_rows]
    fold = Fold.of(estimate.problem, estimate.state, groups)
    rates = [_false_sign_rates(estimate, fold, k) for k in every]
    estimate = replace(estimate, state=fold.applied(estimate.problem, estimate.state))
    divided = factor_shares(estimate, [1.0] * len(every))
    units = _units(run, estimate, divided)
    model = _model(run, estimate, units, intercepts, rates)
    if run.reading.leaves_samples and run.study.design.matrix.size and len(units.order):
        run.note("fitting the covariates to all samples")
        model = _with_function_of_all(run, estimate, units, model)
    return model, divided[:, units.order]
