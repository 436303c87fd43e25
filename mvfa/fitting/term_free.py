"""Scores that owe nothing to a term: those of the model fitted again without it."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import ascent as bayes
from mvfa.core.bayes.entries import HeldEntries
from mvfa.core.bayes.estimate import TOLERANCE_PER_ENTRY, Estimate
from mvfa.core.bayes.state import Structure
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale
from mvfa.core.ml.ascent import Problem
from mvfa.core.ml.data import Groups
from mvfa.core.ml.estimate import span_of
from mvfa.core.ml.identify import normalised
from mvfa.core.ml.race import climb
from mvfa.core.scoring.posterior import Evidence, gather_evidence
from mvfa.engines.jobs.products import project_views
from mvfa.fitting.assembly import aligned_views
from mvfa.fitting.ml.run import Solution, lift_views
from mvfa.fitting.study import Study


@dataclass(frozen=True)
class Scores:
    """Least-squares scores. Unlike posterior means, they borrow nothing from the covariates."""

    values: Array
    error: Array
    """``(pattern, factor, factor)``: the covariance of their errors."""
    pattern: Array
    """That of each sample."""
    variance: Array
    """``(pattern, factor)``: the error's and the factor's own, together."""

    @classmethod
    def of(cls, evidence: Evidence, variance: Array, kept: Array) -> "Scores":
        # The ridge gives a huge variance, and so no weight, to a score that a sample cannot supply.
        scale = diagonal_scale(evidence.precision.mean(axis=0))
        units = np.outer(scale, scale)
        error = np.linalg.inv(evidence.precision / units + 1e-12 * np.eye(len(scale))) / units
        values = evidence.groups.apply(error, evidence.scores)[:, kept]
        total = (np.diagonal(error, axis1=1, axis2=2) + variance)[:, kept]
        return cls(values, error[:, kept[:, None], kept], evidence.groups.index, total)

    def weights(self, factors: Array) -> Array:
        """``(sample,)``: the relative precision of some factors' scores, at most 1."""
        variance = self.variance[:, factors]
        weights = 1 / np.mean(variance / variance.min(axis=0), axis=1)
        return (weights / weights.max())[self.pattern]


def scores_without(study: Study, layout: Layout, full: Solution | Estimate, kept: Array) -> Scores:
    """From a fit on the ``kept`` columns. Starting at the full fit keeps each block's identity."""
    if isinstance(full, Solution):
        return _by_likelihood(study, full, kept)
    return _by_bayes(study, layout, full, kept)


def _by_likelihood(study: Study, solution: Solution, kept: Array) -> Scores:
    reduction, full = solution.reduction, solution.estimate
    data, layout = reduction.data, full.layout
    span, start = span_of(data, data.rows.basis[:, kept]), full.on(data)
    start = replace(start, means=span @ (span.T @ start.means))
    settings = replace(solution.settings, n_starts=0, tol=max(solution.settings.tol, 1e-4))
    point = climb(Problem(data, layout, span, settings.orthogonal), settings, [start]).point
    parameters = normalised(point.parameters, layout)
    if reduction.pooled:
        views = aligned_views(study, lift_views(study, reduction, parameters))
        projections, groups, _ = project_views(views, layout.n_factors, reduction.runner)
        evidence = Evidence.combine(projections, parameters.noise, layout, groups)
    else:
        evidence = gather_evidence(data, layout, parameters)
    return Scores.of(evidence, np.diagonal(parameters.covariance), np.arange(layout.n_factors))


def _by_bayes(study: Study, layout: Layout, full: Estimate, kept: Array) -> Scores:
    design, state, options = full.problem.design, full.state, study.options
    problem = replace(full.problem, design=replace(design, matrix=design.matrix * kept))
    structure, views = state.structure, problem.views
    state = bayes.sweep(problem, structure, state.factors, state.loadings)
    tolerance = TOLERANCE_PER_ENTRY * options.tol * problem.n_entries
    streamed = not all(isinstance(view.entries, HeldEntries) for view in views)
    ascent = bayes.Ascent(problem, state)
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
