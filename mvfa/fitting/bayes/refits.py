"""Variational Bayes again, from the fit of all: on a resample, or without a term."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent, sweep
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.bayes.factor_step import Problem
from mvfa.core.bayes.fold import Fold
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.state import Loadings, Structure
from mvfa.core.blocks import Layout, linked
from mvfa.core.likelihoods.explained import explained_and_total
from mvfa.core.regression.basis import Basis
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence
from mvfa.engines.jobs.products import spread_out
from mvfa.fitting.bayes.fitted_model import factor_shares
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.resampling import Refit, matching
from mvfa.fitting.study import Study
from mvfa.fitting.term_free import Scores
from mvfa.results.model import Model


class _Resampled(NamedTuple):
    view: View
    loadings: Loadings
    """To start from."""
    kept: Array
    """Marks the features that still vary."""


class BayesRefits:
    """Variational Bayes, on the views in memory."""

    def __init__(self, run: BayesRun, full: Estimate, model: Model) -> None:
        self.run = run
        self.full = full
        self.model = model
        study = run.study
        views = full.problem.views
        self.unit = np.arange(full.problem.n_samples) if study.groups is None else study.groups
        self.values = [view.entries.matrix() for view in views]
        self.reference = []
        for k, result in enumerate(model.views.values()):
            loadings = result.loadings[study.views[k].order][run.reading.read[k].used]
            self.reference.append(loadings / views[k].unit[:, None])
        self._count = 0
        self._sums = [np.zeros((2, *loadings.shape)) for loadings in self.reference]

    def _resampled(self, k: int, rows: Array) -> _Resampled | None:
        """None if no feature of view k varies in those rows."""
        full = self.full.problem.views[k]
        values = self.values[k][rows]
        least = 0 if full.likelihood.has_depth else np.fmin.reduce(values, axis=0)
        kept = np.fmax.reduce(values, axis=0) > least
        if not kept.any():
            return None
        view = full.part(values[:, kept], rows, kept)
        loadings = self.full.state.loadings[k].of_features(kept)
        n_factors, grid_size = loadings.next_weights.shape
        if len(view.grid) != grid_size:  # The grid follows the number of samples.
            even = np.full((n_factors, len(view.grid)), 1 / len(view.grid))
            loadings = replace(loadings, next_weights=even)
        return _Resampled(view, loadings, kept)

    def refit(self, rows: Array) -> Refit | None:
        """None if the resample lacks a view, or all that links the views of a block."""
        layout = self.model.layout
        state = self.full.state
        study = self.run.study
        taken = [part for k in range(layout.n_views) if (part := self._resampled(k, rows))]
        present = [part.view.present for part in taken]
        if len(taken) < layout.n_views or not all(linked(present, x.views) for x in layout.blocks):
            return None
        design = self.full.problem.design.of_resample(rows, self.unit)
        problem = Problem([part.view for part in taken], design)
        level = state.factors.mean[rows].mean(axis=0)
        factors = replace(
            state.factors, mean=state.factors.mean[rows] - level, scales=state.factors.scales[rows]
        )
        starts = [
            part.loadings.mixed(np.eye(len(own)), level[own])
            for part, own in zip(taken, state.structure.own, strict=True)
        ]
        start = sweep(problem, state.structure, factors, starts, state.prior.ratios)
        tolerance = tuning.TOLERANCE_PER_ENTRY * study.options.tol * problem.n_entries
        ascent = Ascent(problem, start).run(tolerance, study.options.max_iter)
        groups = None if study.groups is None else study.groups[rows]
        folded = Fold.of(problem, ascent.state, groups).applied(problem, ascent.state)
        found = Estimate(problem, folded, (), 0, ascent.converged, design)
        return self._described(found, [part.kept for part in taken])

    def _described(self, found: Estimate, kept: Sequence[Array]) -> Refit:
        layout = self.model.layout
        state = found.state
        shares = factor_shares(found, [_explained(found, k) for k in range(len(kept))])
        order = visible_factors(state.structure, layout)
        squares = np.zeros(layout.n_factors)
        loadings = []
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
        if self.model.function.coefficients is not None and self.run.study.linear:
            scale = Basis.standardising(self.run.study.parametric.matrix).scale
            slopes = state.prior.coefficients[order, : len(scale)].T * length @ match
            slopes /= scale[:, None]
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
    view = found.problem.views[k]
    fitted = found.state.loadings[k]
    likelihood = view.likelihood
    scores = found.state.factors.mean[:, found.state.structure.own[k]]
    if likelihood.identity_link:
        null = view.margins.mean
    else:
        null = likelihood.start(view.margins, view.unit)[0]
    totals = explained_and_total(
        likelihood,
        view.entries.matrix(),
        scores @ fitted.mean * view.unit,
        offset=np.zeros(len(scores)) if view.offset is None else view.offset,
        intercept=fitted.intercept,
        null=null,
        weight=view.unit,
        noise=likelihood.noise(fitted.dispersion.parameter) * view.unit**2,
        parameter=fitted.dispersion.parameter,
    )
    root_weight = view.entries.root_weight
    explained, total = totals.sum(axis=0) if root_weight is None else root_weight**2 @ totals
    return explained / total


def scores_without(study: Study, layout: Layout, full: Estimate, kept: Array) -> Scores:
    """What the views alone say of the factors, after a fit with only the ``kept`` covariates."""
    options = study.options
    problem = replace(full.problem, design=full.problem.design.only(kept))
    structure = full.state.structure
    views = problem.views
    state = sweep(problem, structure, full.state.factors, full.state.loadings)
    tolerance = tuning.TOLERANCE_PER_ENTRY * options.tol * problem.n_entries
    streamed = any(view.entries.streamed for view in views)
    ascent = Ascent(problem, state)
    climb_to = ascent.run_on_streams if streamed else ascent.run
    state = climb_to(tolerance, options.max_iter).state

    # One Newton step from the posterior means, with the prior left on the depths alone.
    patterns = Patterns.of_views([view.present for view in views], np.ones(problem.n_samples))
    precision = np.tile(
        np.diag(structure.depth / state.prior.variance), (len(patterns.first), 1, 1)
    )
    for view, own, information in zip(views, structure.own, state.information, strict=True):
        precision[:, own[:, None], own] += view.present[patterns.first, None, None] * information
    mean = state.factors.mean
    of_prior = (state.prior.means(problem.design) - mean) / state.prior.variance
    scores = patterns.apply(precision, mean) + state.gradient - of_prior * ~structure.depth
    evidence = Evidence(scores, precision, 0.0, patterns)
    return Scores.of(evidence, state.prior.variance, visible_factors(structure, layout))


def visible_factors(structure: Structure, layout: Layout) -> Array:
    """The positions of a state's factors, block by block as in a result, without the depths."""
    order = np.concatenate([np.empty(0, int), *(structure.blocks[x.views] for x in layout.blocks)])
    return order[~structure.depth[order]]
