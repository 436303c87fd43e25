"""The whole estimator: a structure from the pilot, then the final ascent on the full views."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent, sweep
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.pilot import Pilot, extend
from mvfa.core.bayes.search.given_ranks import fit_ranks
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.bayes.search.structure import Found, Samples, search
from mvfa.core.bayes.working_response import working_response
from mvfa.core.blocks import Layout
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.regression.covariate_model import Function, Learner, Rows


@dataclass(frozen=True)
class Covariates:
    """The covariate model. ``linear`` says that it is the ridge of `fit_prior`, and not tuned."""

    learner: Learner
    basis: Array
    term: Array
    linear: bool
    groups: Array | None = None
    names_groups: Array | None = None
    """``(column,)``: marks a linear term that has a level for each group."""
    mixed: MixedDesign | None = None
    """That of a formula with smooth or random terms. The ``basis`` is then its parametric part."""

    def regress(
        self, targets: Array, weights: Array, rows: Array | slice = slice(None)
    ) -> Function:
        ones = np.ones(len(targets))
        return self.learner.fit(Rows(self.basis[rows], ones, ones), targets, weights)

    def design(self, function: Callable[[], Function]) -> RidgeDesign:
        """The basis itself; or for a tuned model, the span of what it has fitted, as one term."""
        if self.mixed is not None:
            return self.mixed
        if self.linear:
            return RidgeDesign(self.basis, self.term)
        ones = np.ones(len(self.basis))
        fitted = function().on_rows(Rows(self.basis, ones, ones))
        centred = fitted - fitted.mean(axis=0)
        varies = np.linalg.norm(centred, axis=0) > 1e-7 * np.linalg.norm(fitted, axis=0)
        span = orthonormal_basis(centred[:, varies]) * np.sqrt(len(ones))
        return RidgeDesign(span, np.zeros(span.shape[1], int))


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    max_rank: int | None
    report: Callable[[float], None] = lambda bound: None
    note: Callable[[str], None] = lambda stage: None
    on_sweep: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class Estimate:
    """A posterior in the estimator's own units, with the record of its last run."""

    problem: Problem
    state: State
    history: tuple[float, ...]
    n_iter: int
    converged: bool
    whole_design: RidgeDesign
    """Over all samples. That of the ``problem`` may have only some."""

    @classmethod
    def of(cls, run: Ascent, design: RidgeDesign) -> "Estimate":
        return cls(run.problem, run.state, tuple(run.history), run.n_iter, run.converged, design)


class Stages:
    """The stages of a fit: the `single_views`, then `search` or `start`, then `finish`.

    The choice of an estimator has use for the first too.
    """

    def __init__(
        self, views: Sequence[View], pilot: Pilot, covariates: Covariates, settings: Settings
    ) -> None:
        self.views = views
        self.pilot = pilot
        self.covariates = covariates
        self.settings = settings
        empty = RidgeDesign.empty(len(pilot.rows))
        alone = [SingleView.of(view, empty, settings.max_rank) for view in pilot.views]

        def on_components() -> Function:
            parts = [each.components.scores[:, : max(each.components.rank, 1)] for each in alone]
            present = np.column_stack([view.present for view in pilot.views])
            weights = np.repeat(present, [part.shape[1] for part in parts], axis=1)
            return covariates.regress(np.hstack(parts), weights.astype(float), pilot.rows)

        self.design = covariates.design(on_components)
        design = self.design.of_rows(pilot.rows)
        self.problem = Problem([each.view for each in alone], design, settings.on_sweep)
        self.single_views = [replace(x, design=design, on_sweep=settings.on_sweep) for x in alone]

    @property
    def samples(self) -> Samples:
        """Those of the pilot."""
        covariates = self.covariates
        design = self.problem.design.parametric
        if covariates.groups is None:
            return Samples(design, None)
        if covariates.linear and covariates.names_groups is not None:
            design = design[:, ~covariates.names_groups]
        return Samples(design, covariates.groups[self.pilot.rows])

    def search(self, partial: bool = True) -> Found:
        """Choose the blocks on the pilot."""
        return search(self.problem, self.single_views, partial, self.samples, self.settings.note)

    def start(self, layout: Layout) -> State:
        """A rough fit of the pilot at given ranks."""
        return fit_ranks(self.problem, self.single_views, layout)

    def _make_room(self) -> None:
        """Free the search's copies of the pilot, some 200 MB, for the fit of the full views."""
        del self.single_views
        for view in self.pilot.views:
            view.entries.release()

    def finish(self, state: State, searched: bool) -> Estimate:
        """Take a rough fit of the pilot to convergence on the full views."""
        pilot = self.problem
        design = self.design
        if not self.covariates.linear and state.scores.shape[1]:
            response = working_response(state, state.prior.means(pilot.design))
            design = self.covariates.design(
                lambda: self.covariates.regress(*response, self.pilot.rows)
            )
            pilot = replace(pilot, design=design.of_rows(self.pilot.rows))
            state = sweep(pilot, state.structure, state.factors, state.loadings)
        if self.covariates.mixed is not None:
            # The search has turned the factors, and a shrinkage may be left at the wrong maximum.
            state = sweep(pilot, state.structure, state.factors, state.loadings)
        tolerance = tuning.TOLERANCE_PER_ENTRY * self.settings.tol
        max_steps = self.settings.max_iter - 1  # The start was one.
        if self.pilot.covers(self.views):
            ascent = Ascent(pilot, state, self.settings.report, pinned=searched)
            return Estimate.of(ascent.settle(tolerance, max_steps), design)

        self.settings.note("refining the factors of the pilot")
        state = Ascent(pilot, state, pinned=searched).settle(tolerance, tuning.PILOT_STEPS).state
        self._make_room()
        self.settings.note("fitting the features outside the pilot")
        pairs = zip(self.views, pilot.views, strict=True)
        views = [view.with_freedom(part.margins.freedom) for view, part in pairs]
        rows = self.pilot.fitted_rows
        of_fitted = design if len(rows) == len(design.matrix) else design.of_rows(rows)
        full = Problem(views, of_fitted, self.settings.on_sweep)
        ascent = Ascent(full, extend(full, self.pilot, state), self.settings.report)
        del state
        # A pass pays for the zeros of sparse counts too, so here they count.
        n_read = sum(view.n_entries for view in full.views)
        return Estimate.of(ascent.run_on_streams(tolerance * n_read, max_steps), design)
