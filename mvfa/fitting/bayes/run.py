"""The Bayesian estimator on a study: reading its views, and choosing or taking the ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import log_bayes_factors
from mvfa.core.bayes.estimate import Covariates, Estimate, Settings, Stages
from mvfa.core.bayes.factor_step import State
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.bayes.search.components import SHOWN_BEYOND
from mvfa.core.bayes.search.structure import Found, Ranks
from mvfa.core.blocks import Block, Layout, in_order
from mvfa.engines.bayes.first_pass import FirstPass, ViewRequest
from mvfa.engines.jobs.depth import MOST_TOTALS
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.passes.resources import blas_threads
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.bayes import memory
from mvfa.fitting.checks import check_blocks_linked, check_power
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study
from mvfa.labels.groups import naming_groups
from mvfa.labels.size_factors import check_size_factors
from mvfa.labels.sources import naming_culprits
from mvfa.results.rank_selection import RankSelection, record

THREADED_ENTRIES = 2**21
"""On views smaller than this, BLAS threads cost more than they give."""


def _blocks(ranks: Ranks) -> tuple[Block, ...]:
    return in_order(Block(*item) for item in ranks.items())


class BayesRun:
    """Use it inside `reading_views`. The views are read when they are first needed."""

    def __init__(self, study: Study, runner: Runner, all_samples: bool = True) -> None:
        """Unless a test or a resample needs ``all_samples``, very many may only be scored."""
        self.study = study
        self.all_samples = all_samples
        self._n_sweeps = 0
        self.runner = runner

    @contextmanager
    def reading_views(self) -> Iterator[None]:
        """Inside the block, errors name views and not positions."""
        sources = [view.source for view in self.study.views]
        small = max(source.array.size for source in sources) < THREADED_ENTRIES
        with (
            memory.naming_lack_of_memory(),
            naming_culprits(self.study.views, self.study.samples),
            self.runner.doubting_errors(sources),
            blas_threads(1 if small else None),
        ):
            yield

    @property
    def _most_fitted(self) -> float:
        """A tolerance that is ten times tighter takes ten times as many samples."""
        tol = self.study.options.tol
        if self.all_samples or not tol:
            return np.inf
        return tuning.FITTED_SAMPLES * max(Options.tol / tol, 1)

    @cached_property
    def reading(self) -> FirstPass:
        study = self.study
        memory.check_first_pass(study)

        def inspect(k: int, survey: Survey, used: Array, part: Array) -> None:
            self.note(f"checking view {k + 1} of {len(study.views)}")
            study.inspect(k, survey, part, used)
            if (name := study.names[k]) in study.size_factors:
                check_size_factors(name, study.size_factors[name], survey.present)

        sizes = {name: values.to_numpy() for name, values in study.size_factors.items()}
        robust = study.options.robust
        requests = [
            ViewRequest(view.source, view.order, study.likelihoods[name], sizes.get(name), robust)
            for name, view in zip(study.names, study.views, strict=True)
        ]
        self.note("reading the views")
        scaling = study.options.scale
        reading = FirstPass(requests, scaling, study.seed, self.runner, inspect, self._most_fitted)
        for name, labelled, read in zip(study.names, study.views, reading.read, strict=True):
            if len(read.outliers):
                features = labelled.features.describe(labelled.order[read.outliers[:5]])
                warn(
                    f"View {name!r} has counts over {MOST_TOTALS} times a whole sample's usual "
                    f"total, in {features}. Such a count may get a factor of its own; if it is a "
                    "mistake, set it to NaN."
                )
            if len(read.missed):
                features = labelled.features.describe(labelled.order[read.missed[:5]])
                warn(
                    f"In view {name!r}, {len(read.missed):,} rare features, such as {features}, do "
                    f"not vary among the {len(reading.pilot.fitted_rows):,} samples that settle "
                    "the loadings. They keep their means, and get no loadings. A tol that is ten "
                    "times smaller takes ten times as many samples."
                )
        return reading

    @cached_property
    def stages(self) -> Stages:
        study = self.study
        options = study.options
        parametric = study.parametric
        term = np.unique(parametric.coding.columns.terms, return_inverse=True)[1]
        basis = study.learner.expand(study.design.matrix)
        limits = options.tol, options.max_iter, options.max_rank
        settings = Settings(*limits, self.report, self.note, self._count_sweep)
        self.note("finding each view's components")
        naming = naming_groups(parametric.coding, parametric.matrix, study.groups)
        mixed = None
        if study.terms is not None and study.terms.flexible:
            mixed = MixedDesign.of(study.terms, study.design.matrix)
        covariates = Covariates(
            study.learner, basis, term, study.linear, study.groups, naming, mixed
        )
        return Stages(self.reading.views, self.reading.pilot, covariates, settings)

    def report(self, bound: float) -> None:
        """Called after each sweep over the full views."""
        self.note(f"refining the factors, bound {bound + self.log_jacobian:,.1f}")

    def _count_sweep(self) -> None:
        self._n_sweeps += 1
        self.runner.progress.note("sweep", f"step {self._n_sweeps}")

    def note(self, text: str) -> None:
        self.runner.progress.note("likelihood", text)

    @cached_property
    def log_jacobian(self) -> float:
        """Add this to a bound to put it in the views' own units."""
        total = 0.0
        for read, view in zip(self.reading.read, self.reading.views, strict=True):
            total -= float(view.margins.count @ np.log(read.survey.scale[read.used]))
            if view.entries.root_weight is not None:
                total += float(view.observed @ np.log(view.entries.root_weight))
        return total

    def select(self, partial: bool = True) -> tuple[State, RankSelection]:
        """Search for the blocks."""
        self.note("searching for blocks")
        found = self.stages.search(partial)
        present = self.reading.present
        layout = Layout(_blocks(found.state.structure.ranks), len(present))
        check_power(present, self.study.groups, layout, self.study.names)
        return found.state, self._record(found)

    def solve(
        self, layout: Layout | None, inherited: bool
    ) -> tuple[Estimate, RankSelection | None]:
        """Fit the given blocks, or those of a search."""
        if layout is None:
            memory.check_state(self.study, 1, [1] * len(self.study.views))
            state, selection = self.select()
            if not state.structure.ranks:
                warn(selection.reason)
            return self._finished(state, searched=True), selection
        memory.check_state(self.study, layout.n_factors, [*map(len, layout.of_view)])
        check_blocks_linked(self.reading.present, layout, self.study.names)
        # Ranks that a search has chosen are best reached the same way again.
        found = self.stages.search().state if inherited else None
        if found is not None and _blocks(found.structure.ranks) == layout.blocks:
            estimate = self._finished(found, searched=True)
        else:
            estimate = self._finished(self.stages.start(layout), searched=False)
        gains = log_bayes_factors(estimate.state).sum(axis=0)
        if idle := np.sum(gains < tuning.LEAST_LOG_BAYES_FACTOR):
            warn(
                f"The data give no support to {idle} of the {layout.n_factors} factors that ranks "
                "asks for, and their loadings mean nothing. Lower the ranks, or leave them out."
            )
        return estimate, None

    def _finished(self, state: State, searched: bool) -> Estimate:
        memory.check_state(self.study, len(state.structure.depth), [*map(len, state.structure.own)])
        return self.stages.finish(state, searched)

    def _reason(self, chosen: tuple[Block, ...], signal: dict[str, int]) -> str:
        """How the search came to its blocks. ``signal`` has each view's rank alone."""
        names = self.study.names
        reason = "No factor stands out from the noise in any view, so every rank is 0."
        if chosen:
            ranks = ", ".join(f"{name} {rank}" for name, rank in signal.items())
            reason = f"Factors that raise the bound in each view alone: {ranks}."
        if chosen and len(names) > 1:
            reason += " Views share those on which they agree more than shuffled views do."
        pilot = self.reading.pilot
        if not pilot.covers(self.reading.views):
            widths = ", ".join(f"{len(columns):,}" for columns in pilot.columns)
            reason += f" The search saw {len(pilot.rows):,} samples, and {widths} features."
        if self.reading.leaves_samples:
            reason += f" The loadings come from {len(pilot.fitted_rows):,} samples."
        max_rank = self.stages.single_views[0].max_rank
        of_view = zip(names, Layout(chosen, len(names)).of_view, strict=True)
        if full := [name for name, own in of_view if len(own) >= max_rank]:
            reason += f" The search stopped at max_rank={max_rank} in {listing(full)}."
            if self.study.options.max_rank is None:
                warn(reason + " Raise it to find more factors.")
        return reason

    def _record(self, found: Found) -> RankSelection:
        names = self.study.names
        chosen = _blocks(found.state.structure.ranks)
        bounds = {_blocks(ranks): bound + self.log_jacobian for ranks, bound in found.tried}
        values = np.array(list(bounds.values()))
        coords = {"log_likelihood": ("candidate", values), "penalty": ("candidate", 0 * values)}
        scores = xr.DataArray(-values, dims="candidate", coords=coords)
        signal = {}
        spectra: dict[str, list[Array]] = {"share": [], "noise_level": []}
        for name, view in zip(names, self.stages.single_views, strict=True):
            signal[name] = view.fit.scores.shape[1]
            components = view.components
            shown = components.values[: max(signal[name], components.rank) + SHOWN_BEYOND]
            spectra["share"].append(shown * components.edge_share)
            spectra["noise_level"].append(np.full(len(shown), components.edge_share))
        reason = self._reason(chosen, signal)
        selection = record("auto", reason, names, chosen, signal, spectra, list(bounds), scores)
        return selection._made_with(self.study.describe())
