"""Each estimator's refit of a resample, matched to the fit of all samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from mvfa._typing import Array
from mvfa.core.bayes import estimate as bayes
from mvfa.core.bayes.ascent import Ascent, sweep
from mvfa.core.bayes.entries import HeldEntries, View
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import Problem
from mvfa.core.bayes.fold import Fold
from mvfa.core.bayes.state import Loadings
from mvfa.core.blocks import Layout, linked
from mvfa.core.linalg import inverse
from mvfa.core.ml.data import Data
from mvfa.core.ml.description import posterior_and_shares
from mvfa.core.ml.estimate import estimate, span_of
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.rank_search import overlapping
from mvfa.core.regression.basis import Basis
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.ml.compress import hold_job
from mvfa.engines.passes.resources import check_memory
from mvfa.fitting.bayes.result import factor_shares
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.ml.run import Solution
from mvfa.fitting.term_free import visible_factors
from mvfa.results.model import Model


@dataclass(frozen=True)
class Refit:
    coefficients: Array | None
    shares: Array
    """``(view, block)``."""
    cosines: Array
    mixing: Array
    """The refit's factors are about those of all samples times this, block by block."""
    converged: bool


def resampled(unit: Array, generator: np.random.Generator) -> Array:
    """The rows of as many units as there are, drawn with replacement."""
    order = np.argsort(unit, kind="stable")
    sizes = np.unique(unit, return_counts=True)[1]
    repeats = np.bincount(generator.integers(len(sizes), size=len(sizes)), None, len(sizes))
    return np.repeat(order, np.repeat(repeats, sizes))


def matching(
    layout: Layout, found: Sequence[Array], reference: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The signed permutation within blocks that best aligns two sets of loadings; their cosines;
    and `Refit.mixing`, which for loadings W and a reference V is V'W (W'W)^-1."""
    cross, gram, squares = *np.zeros((2, *layout.within.shape)), np.zeros(layout.n_factors)
    for one, other, own in zip(found, reference, layout.of_view, strict=True):
        cross[own[:, None], own] += one.T @ other
        gram[own[:, None], own] += one.T @ one
        squares[own] += np.sum(other**2, axis=0)
    cosines = cross / np.sqrt(np.outer(gram.diagonal(), squares)).clip(1e-300)
    rows, columns = scipy.optimize.linear_sum_assignment(layout.within * (1 + cosines**2), True)
    match = np.zeros_like(cosines)
    match[rows, columns] = np.copysign(1.0, cosines[rows, columns])
    mixing = (cross * layout.within).T @ inverse(gram * layout.within) @ match
    return match, np.sum(match * cosines, axis=0), mixing


class LikelihoodRefits:
    """Maximum likelihood, on the reduced data."""

    def __init__(self, solution: Solution, groups: Array | None, needed: Array) -> None:
        """``needed`` marks the columns of the design that a resample must be able to estimate."""
        self.solution, self.needed, reduction = solution, needed, solution.reduction
        self.unit = reduction.data.unit if reduction.pooled or groups is None else groups
        self._loadings: list[list[Array]] = []

    def refit(self, rows: Array) -> Refit | None:
        """None if the resample cannot identify the model, say for lack of a level."""
        full, reference = self.solution.reduction.data, self.solution.estimate
        settings, layout = self.solution.settings, reference.layout
        settings = replace(settings, n_starts=0, tol=max(settings.tol, 1e-3))
        data = full.take(rows).pooled() if settings.learner.poolable else full.take(rows)
        if not data.n_present.all() or not all(overlapping(data, x.views) for x in layout.blocks):
            return None
        if settings.linear and self._rank(data) < self._rank(full):
            return None
        try:
            found = estimate(data, layout, settings, reference)
        except NoNoiseError:
            return None
        loadings, slopes = found.parameters.loadings, found.function.coefficients
        match, cosines, mixing = matching(layout, loadings, reference.parameters.loadings)
        self._loadings.append(
            [x @ match[at] for x, at in zip(loadings, layout.squares, strict=True)]
        )
        shares = posterior_and_shares(data, layout, found.on(data))[1]
        slopes = None if slopes is None else slopes @ match
        return Refit(slopes, shares, cosines, mixing, found.converged)

    def _rank(self, data: Data) -> int:
        return span_of(data, data.rows.basis[:, self.needed]).shape[1]

    def loading_norms(self) -> list[Array]:
        """By view, over its columns: the root of each loading's summed squared deviations."""
        stacks = [np.stack(view, axis=-1) for view in zip(*self._loadings, strict=True)]
        return self.solution.reduction.lift_norms([x - x.mean(-1, keepdims=True) for x in stacks])


class BayesRefits:
    """Variational Bayes, on the views in memory."""

    def __init__(self, run: BayesRun, full: bayes.Estimate, model: Model) -> None:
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
        ascent.run(bayes.TOLERANCE_PER_ENTRY * options.tol * problem.n_entries, options.max_iter)
        groups = None if self.run.study.groups is None else self.run.study.groups[rows]
        folded = Fold.of(problem, ascent.state, groups).applied(problem, ascent.state)
        return self._described(bayes.Estimate(problem, folded, (), 0, ascent.converged), kept)

    def _described(self, found: bayes.Estimate, kept: Sequence[Array]) -> Refit:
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


def _explained(found: bayes.Estimate, k: int) -> float:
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
