"""Variational Bayes again, from the fit of all: on a resample, or without a term."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent, sweep
from mvfa.core.bayes.entries import HeldEntries, View
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import Problem
from mvfa.core.bayes.fold import Fold
from mvfa.core.bayes.state import Loadings, Structure
from mvfa.core.blocks import Layout, linked
from mvfa.core.ml.data import Groups
from mvfa.core.regression.basis import Basis
from mvfa.core.scoring.posterior import Evidence
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.ml.compress import hold_job
from mvfa.engines.passes.resources import check_memory
from mvfa.fitting.bayes.result import factor_shares
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.resampling import Refit, matching
from mvfa.fitting.study import Study
from mvfa.fitting.term_free import Scores
from mvfa.results.model import Model


class BayesRefits:
    """Variational Bayes, on the views in memory."""

    def __init__(self, run: BayesRun, full: Estimate, model: Model) -> None:
        self.run, self.full, self.model = run, full, model
        study, views = run.study, full.problem.views
        self.unit = np.arange(full.problem.n_samples) if study.groups is None else study.groups
        check_memory(
            50 * full.problem.n_samples * sum(view.n_features for view in views),
            "A bootstrap with estimation='bayes', which holds the views in memory,",
            "Run it on fewer samples or features, or with estimation='ml'.",
        )
        self.values, self.reference = [], []
        parts = zip(views, run.reading.read, study.views, model.views.values(), strict=True)
        for view, read, labelled, result in parts:
            if isinstance(view.entries, HeldEntries):
                self.values.append(view.entries.values)
            else:
                block = run.runner.run([hold_job(labelled.source)])[0]["block"][:, read.used]
                self.values.append(
                    (block - view.shift) / (view.unit * read.survey.scale[read.used])
                )
            self.reference.append(result.loadings[labelled.order][read.used] / view.unit[:, None])
        self._count, self._sums = 0, [np.zeros((2, *x.shape)) for x in self.reference]

    def _taken(self, k: int, rows: Array) -> tuple[View, Loadings, Array] | None:
        """A view on a resample, its loadings to start from, and the features that still vary."""
        full, old, values = (
            self.full.problem.views[k],
            self.full.state.loadings[k],
            self.values[k][rows],
        )
        least = 0 if full.likelihood.has_depth else np.fmin.reduce(values, axis=0)
        kept = np.fmax.reduce(values, axis=0) > least
        if not kept.any():
            return None
        offset = None if full.offset is None else full.offset[rows]
        view = View.holding(values[:, kept], full.likelihood, full.unit[kept], offset)
        view = replace(view, latent_depth=full.latent_depth).with_freedom(full.margins.freedom)
        mean, variance, slope, centre, precision = (x[:, kept] for x in old.by_factor)
        weights = old.next_weights
        if len(view.grid) != weights.shape[1]:  # The grid follows the number of samples.
            weights = np.full((len(weights), len(view.grid)), 1 / len(view.grid))
        dispersion = replace(old.dispersion, parameter=old.dispersion.parameter[kept])
        start = mean, variance, slope, centre, precision, old.intercept[kept], weights, dispersion
        return view, Loadings(*start), kept

    def refit(self, rows: Array) -> Refit | None:
        """None if the resample lacks a view, or all that links the views of a block."""
        layout, state, options = self.model.layout, self.full.state, self.run.study.options
        taken = [x for k in range(layout.n_views) if (x := self._taken(k, rows))]
        present = [view.present for view, *_ in taken]
        if len(taken) < layout.n_views or not all(linked(present, x.views) for x in layout.blocks):
            return None
        views, loadings, kept = zip(*taken, strict=True)
        design = self.full.problem.design
        problem = Problem(
            views, RidgeDesign(design.matrix[rows] - design.matrix[rows].mean(0), design.term)
        )
        level = state.factors.mean[rows].mean(axis=0)
        factors = replace(
            state.factors, mean=state.factors.mean[rows] - level, scales=state.factors.scales[rows]
        )
        starts = [
            x.mixed(np.eye(len(own)), level[own])
            for x, own in zip(loadings, state.structure.own, strict=True)
        ]
        ascent = Ascent(
            problem, sweep(problem, state.structure, factors, starts, state.prior.ratios)
        )
        ascent.run(tuning.TOLERANCE_PER_ENTRY * options.tol * problem.n_entries, options.max_iter)
        groups = None if self.run.study.groups is None else self.run.study.groups[rows]
        folded = Fold.of(problem, ascent.state, groups).applied(problem, ascent.state)
        return self._described(Estimate(problem, folded, (), 0, ascent.converged), kept)

    def _described(self, found: Estimate, kept: Sequence[Array]) -> Refit:
        layout, state = self.model.layout, found.state
        shares = factor_shares(found, [_explained(found, k) for k in range(len(kept))])
        order, squares, loadings = (
            visible_factors(state.structure, layout),
            np.zeros(layout.n_factors),
            [],
        )
        for k, own in enumerate(layout.of_view):
            at = np.searchsorted(state.structure.own[k], order[own])
            loadings.append(spread_out(kept[k], state.loadings[k].mean[at].T))
            squares[own] += self.full.problem.views[k].unit ** 2 @ loadings[k] ** 2
        length = np.sqrt(squares).clip(1e-100)  # A result's loadings have length 1 in its units.
        loadings = [x / length[own] for x, own in zip(loadings, layout.of_view, strict=True)]
        match, cosines, mixing = matching(layout, loadings, self.reference)
        for k, square in enumerate(layout.squares):
            deviations = loadings[k] @ match[square] - self.reference[k]
            self._sums[k] += [deviations, deviations**2]
        self._count += 1
        slopes = None
        if self.run.study.linear:
            slopes = state.prior.coefficients[order].T * length @ match
            slopes /= Basis.standardising(self.run.study.design.matrix).scale[:, None]
        return Refit(slopes, shares[:, order] @ layout.membership, cosines, mixing, found.converged)

    def loading_norms(self) -> list[Array]:
        """By view, over its columns: the root of each loading's summed squared deviations."""
        norms = []
        parts = zip(self._sums, self.full.problem.views, self.run.reading.read, strict=True)
        for (first, second), view, read in parts:
            squares = np.maximum(second - first**2 / self._count, 0)
            norms.append(spread_out(read.used, np.sqrt(squares) * view.unit[:, None]))
        return norms


def _explained(found: Estimate, k: int) -> float:
    """The share of a view's sum of squares, or of its deviance, at the posterior means."""
    view, fitted = found.problem.views[k], found.state.loadings[k]
    assert isinstance(view.entries, HeldEntries)
    signal = found.state.factors.mean[:, found.state.structure.own[k]] @ fitted.mean
    values, likelihood = view.entries.values, view.likelihood
    seen = ~np.isnan(values)
    if likelihood.quadratic:
        return np.sum(signal**2, axis=0, where=seen) @ view.unit**2 / view.margins.squares.sum()
    offset = 0.0 if view.offset is None else view.offset[:, None]
    predictors = signal + fitted.intercept, likelihood.start(view.margins, view.unit)[0]
    left, total = (
        likelihood.deviance(
            np.where(seen, values, 0.0), likelihood.mean(offset + x), fitted.dispersion.parameter
        ).sum(where=seen)
        for x in predictors
    )
    return 1 - left / total


def scores_without(study: Study, layout: Layout, full: Estimate, kept: Array) -> Scores:
    design, state, options = full.problem.design, full.state, study.options
    problem = replace(full.problem, design=replace(design, matrix=design.matrix * kept))
    structure, views = state.structure, problem.views
    state = sweep(problem, structure, state.factors, state.loadings)
    tolerance = tuning.TOLERANCE_PER_ENTRY * options.tol * problem.n_entries
    streamed = not all(isinstance(view.entries, HeldEntries) for view in views)
    ascent = Ascent(problem, state)
    climb_to = ascent.run_on_streams if streamed else ascent.run
    state = climb_to(tolerance, options.max_iter).state

    # One Newton step from the posterior means, with the prior left on the depths alone.
    groups = Groups.by_pattern([view.present for view in views], np.ones(problem.n_samples))
    precision = np.tile(np.diag(structure.depth / state.prior.variance), (len(groups.first), 1, 1))
    for view, own, information in zip(views, structure.own, state.information, strict=True):
        precision[:, own[:, None], own] += view.present[groups.first, None, None] * information
    mean = state.factors.mean
    of_prior = (state.prior.means(problem.design) - mean) / state.prior.variance
    scores = groups.apply(precision, mean) + state.gradient - of_prior * ~structure.depth
    evidence = Evidence(scores, precision, 0.0, groups)
    return Scores.of(evidence, state.prior.variance, visible_factors(structure, layout))


def visible_factors(structure: Structure, layout: Layout) -> Array:
    """The positions of a state's factors, block by block as in a result, without the depths."""
    order = np.concatenate([np.empty(0, int), *(structure.blocks[x.views] for x in layout.blocks)])
    return order[~structure.depth[order]]
