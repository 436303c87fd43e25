"""From the Bayesian estimator's posterior, in its own units, to a result in the data's."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.estimate import Estimate, working_response
from mvfa.core.bayes.fold import Fold
from mvfa.core.bayes.mixture import NormalMeans, batches
from mvfa.core.blocks import Block, Layout
from mvfa.core.regression.basis import Basis, BasisFunction
from mvfa.core.regression.covariate_model import Function
from mvfa.core.scoring.sample_model import Findings, agreement, detailed_samples
from mvfa.engines.bayes.streamed_entries import explained_job
from mvfa.engines.jobs.products import spread_out
from mvfa.fitting.assembly import aligned_views, signs_of, view_model
from mvfa.fitting.bayes.run import BayesRun
from mvfa.labels.ranks import with_empty_blocks
from mvfa.results.model import DETAILED_SAMPLES, Anchors, Depth, Model, Spread, Training, ViewModel

INTERCEPT_STEPS = 5
"""Newton steps for an intercept that is already near, each of which is a pass."""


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
    state, view = estimate.state, estimate.problem.views[k]
    own, fitted = state.structure.own[k], state.loadings[k]
    if view.likelihood.quadratic:
        return fitted.intercept
    rows, intercept = state.factors.operands(own, view), fitted.intercept
    rows["spread"] = rows["mean"][:, -1:]
    for _ in range(INTERCEPT_STEPS):
        columns = {"mean": np.vstack([fitted.mean, intercept]).T, "spread": 0 * intercept[:, None]}
        columns["parameter"] = fitted.dispersion.parameter
        sums = view.entries.sums("derivatives", "features", rows, columns)
        # This is Newton's step when it is small, and the exact one for a Poisson view.
        step = np.log1p(np.clip(sums["slope"][:, -1] / (sums["weight"][:, 0] + 1e-10), -0.8, 4))
        intercept = intercept + step
        if np.abs(step).max() < 0.1:
            break
    return intercept


def _energy(estimate: Estimate, k: int) -> tuple[Array, Array]:
    """The cross-products of a view's fitted factors and of their loadings, over its entries.

    Their elementwise product sums to the signal's sum of squares, in the view's scaled units. On
    a link scale, entries are weighted as the likelihood weights them.
    """
    state, view = estimate.state, estimate.problem.views[k]
    scores, fitted = state.factors.mean[:, state.structure.own[k]], state.loadings[k]
    share = view.observed / view.n_entries
    scores = scores - share @ scores
    if view.likelihood.quadratic:
        loadings = fitted.mean * view.margins.count * view.unit**2 @ fitted.mean.T
    else:
        loadings = state.information[k] * view.n_present
    return scores.T * share @ scores, loadings


def factor_shares(estimate: Estimate, totals: list[float]) -> Array:
    """``(view, factor)`` over all of the state's factors. A view's add up to its fitted share.

    What blocks, or factors, have in common is spread in proportion to their own sums of squares.
    """
    structure = estimate.state.structure
    shares = np.zeros(structure.support.shape)
    for k, own in enumerate(structure.own):
        visible = ~structure.depth[own]
        products = np.multiply(*_energy(estimate, k)) * np.outer(visible, visible)
        within = (structure.contains & structure.contains.T)[np.ix_(own, own)]
        of_block, sizes = within @ np.sum(products * within, axis=1), np.diagonal(products)
        parts = of_block * sizes / np.maximum(within @ sizes, 1e-300)
        shares[k, own] = parts / (parts.sum() or 1.0) * totals[k]
    return shares


def _explained(run: BayesRun, model: Model, found: Findings) -> list[float]:
    """Each view's share of its sum of squares, or of its deviance, that the result explains."""
    totals = []
    for k, (view, own) in enumerate(zip(model.views.values(), model.layout.of_view, strict=True)):
        labelled, read = run.study.views[k], run.reading.read[k]
        survey, at, scores = read.survey, labelled.order, found["factors"][:, own]
        if view.kind.quadratic and not survey.scattered:
            scores[~survey.present] = 0
            products = scores.T @ scores
            totals.append(np.vdot(products, view.loadings.T @ view.loadings) / survey.total)
            continue
        rows = {"scores": scores, "offset": found["offsets"][:, k]}
        columns = {
            "loadings": view.loadings[at],
            "centre": np.nan_to_num(view.mean[at]),
            "null": survey.mean if view.kind.quadratic else read.intercept,
            "weight": read.used / survey.scale,
            "parameter": view.parameter[at],
        }
        (sums,) = run.runner.run([explained_job(labelled.source, view.kind, rows, columns)])
        totals.append(np.divide(*sums["totals"].sum(axis=0)))
    return [float(np.clip(total, 0, 1)) for total in totals]


def _deviation(estimate: Estimate, k: int) -> Array:
    """Each feature's standard deviation. On a link scale the noise's variance is 1 / weight."""
    state, view = estimate.state, estimate.problem.views[k]
    own, fitted = state.structure.own[k], state.loadings[k]
    if view.likelihood.quadratic or not len(own):
        return view.unit
    second = state.factors.mean[:, own].var(axis=0) + state.factors.variance[:, own].mean(axis=0)
    weight = np.mean(fitted.precision / second[:, None], axis=0) / view.margins.count
    return np.sqrt(1 / weight + (second * ~state.structure.depth[own]) @ fitted.mean**2)


def _false_sign_rates(estimate: Estimate, fold: Fold, k: int) -> Array:
    """``(factor, feature)``: those of a view's folded loadings, from the posterior as fitted."""
    state, view = estimate.state, estimate.problem.views[k]
    fitted, own = state.loadings[k], state.structure.own[k]
    assert fitted.weights is not None
    rates = np.zeros(fitted.mean.shape, np.float32)
    for at in batches(np.flatnonzero(~state.structure.depth[own]), view.n_features):
        means = NormalMeans(fitted.precision[at], view.grid, fitted.weights[at])
        means.observe(fitted.precision[at] * fitted.mean[at] + fitted.slope[at])
        rates[at] = means.false_sign_rate()
    return fold.false_sign_rates(fitted, own, rates)


def _view(
    run: BayesRun, estimate: Estimate, k: int, units: _Units, intercept: Array, signs: Array
) -> ViewModel:
    state, view, read = estimate.state, estimate.problem.views[k], run.reading.read[k]
    fitted, own, mine = state.loadings[k], state.structure.own[k], units.layout.of_view[k]
    rows, survey = np.searchsorted(own, units.order[mine]), read.survey
    loadings = (fitted.mean[rows] * view.unit).T / units.multiplier[mine]
    rates = np.ones((len(read.used), len(rows)), np.float32)
    rates[read.used] = signs[rows].T
    mean = survey.mean.copy() if view.likelihood.quadratic else read.intercept.copy()
    mean[read.used] = view.shift + survey.scale[read.used] * view.unit * intercept
    noise = np.full(len(mean), np.nan)
    # Samples that span fewer dimensions have their noise in those alone.
    freedom = view.margins.freedom if view.likelihood.quadratic else 1.0
    noise[read.used] = view.likelihood.noise(fitted.dispersion.parameter) * view.unit**2 * freedom
    by_feature, depth = run.study.views[k].by_feature, None
    if view.likelihood.has_depth:
        given = run.study.size_factors.get(run.study.names[k])
        depth = Depth(
            abundance=None if read.abundance is None else by_feature(read.abundance),
            variance=float(state.prior.variance[own[state.structure.depth[own]]].sum()),
            median=read.median_size,
            coordinate=None if given is None else given.name,
        )
    spread = None
    if not view.likelihood.quadratic:
        # The corrections of depth have no variance, and so no centre to speak of.
        parts = (
            fitted.variance[rows].T / units.multiplier[mine] ** 2,
            fitted.centre[rows].T * units.multiplier[mine],
        )
        doubt = 1 / (1 + spread_out(read.used, view.events))
        uncertain = np.where(read.used, spread_out(read.used, fitted.intercept), mean)
        spread = Spread(
            *(by_feature(spread_out(read.used, x)) for x in parts),
            *map(by_feature, (uncertain, read.intercept, doubt)),
        )
    return replace(
        view_model(run.study, k, survey, spread_out(read.used, loadings), mean, read.used),
        likelihood=view.likelihood.name,
        noise=by_feature(noise),
        unit=by_feature(np.where(read.used, spread_out(read.used, _deviation(estimate, k)), 1.0)),
        false_sign_rate=by_feature(rates),
        depth=depth,
        spread=spread,
    )


def _units(run: BayesRun, estimate: Estimate, shares: Array) -> _Units:
    """Loadings of length 1 whose largest is positive; a block in order of variance explained."""
    state, structure = estimate.state, estimate.state.structure
    layout = Layout((Block(*item) for item in structure.ranks.items()), len(structure.own))
    squares = np.zeros(len(structure.depth))
    for view, fitted, own in zip(
        estimate.problem.views, state.loadings, structure.own, strict=True
    ):
        squares[own] += fitted.mean**2 @ view.unit**2
    order = [np.empty(0, int)]
    for block in layout.blocks:
        own = structure.blocks[block.views]
        own = own[~structure.depth[own]]
        order.append(own[np.argsort(-shares[:, own].sum(axis=0), kind="stable")])
    chosen, loadings = np.concatenate(order), []
    for k, (view, own) in enumerate(zip(estimate.problem.views, layout.of_view, strict=True)):
        matrix = state.loadings[k].mean[np.searchsorted(structure.own[k], chosen[own])] * view.unit
        loadings.append(
            run.study.views[k].by_feature(spread_out(run.reading.read[k].used, matrix.T))
        )
    return _Units(
        layout, chosen, np.sqrt(squares[chosen]).clip(1e-100) * signs_of(layout, loadings)
    )


def _function(run: BayesRun, estimate: Estimate, units: _Units) -> tuple[Function, Array]:
    """f and the variance that it leaves, for the factors in the result's units."""
    state, covariates, order = estimate.state, run.stages.covariates, units.order
    prior, n_factors = state.prior, len(order)
    if covariates.linear or not n_factors:
        basis = Basis.standardising(run.study.design.matrix)
        weights = np.zeros((len(basis.centre), 0))
        if n_factors:
            weights = prior.coefficients[order].T * units.multiplier
        dof = prior.dof[order].sum(axis=1)
        function = BasisFunction(basis, weights, np.zeros(n_factors), dof, linear=True)
        return function, prior.variance[order] * units.multiplier**2
    # The tuned regression comes last, so that its zeros survive.
    at = np.searchsorted(np.flatnonzero(~state.structure.depth), order)
    targets, weights = working_response(state, prior.means(estimate.problem.design))
    tuned = covariates.regress(targets[:, at] * units.multiplier, weights[:, at])
    residuals = state.factors.mean[:, order] * units.multiplier - tuned(run.study.design.matrix)
    second = residuals**2 + state.factors.variance[:, order] * units.multiplier**2
    return tuned, np.average(second, axis=0, weights=weights[:, at])


def _uncertainty(estimate: Estimate) -> Array:
    """For each factor, the precision that its loadings' variances add, over that of their means."""
    state = estimate.state
    added, known = np.zeros((2, len(state.structure.depth)))
    for view, fitted, own in zip(
        estimate.problem.views, state.loadings, state.structure.own, strict=True
    ):
        added[own] += np.einsum("fj,fj->f", fitted.precision, fitted.variance) / view.n_present
        known[own] += np.einsum("fj,fj->f", fitted.precision, fitted.mean**2) / view.n_present
    return np.minimum(added / np.maximum(known, 1e-300), 1e6)


def _model(
    run: BayesRun, estimate: Estimate, units: _Units, intercepts: list[Array], rates: list[Array]
) -> Model:
    layout, study = units.layout, run.study
    views = [_view(run, estimate, k, units, intercepts[k], rates[k]) for k in range(len(rates))]
    function, variance = _function(run, estimate, units)
    return Model(
        views=dict(zip(study.names, views, strict=True)),
        blocks=with_empty_blocks(layout.blocks, layout.n_views),
        factor_variance=variance,
        noise_variance=np.array([view.mean_noise for view in views]),
        function=function,
        coding=study.design.coding,
        total_variance=variance + function(study.design.matrix).var(axis=0),
        uncertainty=_uncertainty(estimate)[units.order],
    )


def assemble(run: BayesRun, estimate: Estimate) -> tuple[Model, Training]:
    """The factors are found once more, as `SIFAResult.transform` would find them."""
    study, reads, design = run.study, run.reading.read, run.study.design.matrix
    intercepts = [_intercept(estimate, k) for k in range(len(reads))]
    fold = Fold.of(estimate.problem, estimate.state, study.groups)
    rates = [_false_sign_rates(estimate, fold, k) for k in range(len(reads))]
    estimate = replace(estimate, state=fold.applied(estimate.problem, estimate.state))
    units = _units(run, estimate, factor_shares(estimate, [1.0] * len(reads)))
    layout, model = units.layout, _model(run, estimate, units, intercepts, rates)
    detailed = detailed_samples([read.survey.present for read in reads], DETAILED_SAMPLES)
    offsets = [read.offset for read in reads]
    fitted = aligned_views(study, list(model.views.values()), offsets)
    found = model.infer(fitted, model.function(design), run.runner, detailed)
    del fitted
    shares = factor_shares(estimate, _explained(run, model, found))
    run.runner.verify([view.source for view in study.views])

    # Only now are the views' shares known, which order the factors of a shared block.
    final, moved = _units(run, estimate, shares), np.arange(layout.n_factors)
    if not np.array_equal(final.order, units.order):
        moved = np.argsort(units.order)[np.searchsorted(np.sort(units.order), final.order)]
        model = _model(run, estimate, final, intercepts, rates)
    shares, variance = shares[:, final.order], model.factor_variance
    turns = [1.0 * (own[:, None] == moved[own]) for own in layout.of_view]
    factors = found.pop("factors").take(moved, axis=1)
    factors_std = found.pop("factors_std").take(moved, axis=1)
    informed = len(design) - np.einsum("if,if->f", factors_std, factors_std) / variance
    training = Training(
        samples=study.samples,
        design=design,
        factors=factors,
        factors_std=factors_std,
        factor_means=model.function(design),
        sampling_variance=variance / np.maximum(informed, 1e-12),
        shares=shares @ layout.membership,
        history=np.array(estimate.history) + run.log_jacobian,
        n_iter=estimate.n_iter,
        n_passes=run.runner.n_passes,
        converged=bool(estimate.converged),
        options=study.describe(),
        log_likelihood=float(found["log_likelihood"][0]),
        factor_shares=shares,
        agreement=agreement(found, layout)[moved],
        offsets=None if all(x is None for x in offsets) else found["offsets"] * found["present"],
    )
    return replace(model, anchors=Anchors.of(design, detailed, found, turns)), training
