"""The Bayesian estimator, behind `mvfa.fitting.interface`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.bayes.factor_prior import RidgeDesign, prior_from_sums
from mvfa.core.blocks import Layout
from mvfa.core.linalg import gram_factor
from mvfa.engines.bayes.first_pass import FirstPass
from mvfa.fitting.bayes.refits import BayesRefits, scores_without
from mvfa.fitting.bayes.result import assemble
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.checks import check_converged
from mvfa.fitting.term_free import Scores
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection


@dataclass(frozen=True)
class BayesSolution:
    run: BayesRun
    estimate: Estimate
    selection: RankSelection | None

    @property
    def present(self) -> list[Array]:
        return self.run.reading.present

    @property
    def null_intercepts(self) -> list[Array]:
        return [read.intercept for read in self.run.reading.read]

    def assemble(self, warning: bool) -> tuple[Model, Training]:
        """It suits any noise, and has nothing to warn of."""
        return assemble(self.run, self.estimate)

    def refits(self, model: Model, needed: Array) -> BayesRefits:
        """A prior stands in for a column that a resample cannot estimate."""
        return BayesRefits(self.run, self.estimate, model)

    def scores_without(self, layout: Layout, kept: Array) -> Scores:
        return scores_without(self.run.study, layout, self.estimate, kept)


@dataclass(frozen=True)
class BayesEstimator:
    run: BayesRun

    def select(self, partial: bool) -> RankSelection:
        with self.run.reading_views():
            return self.run.select(partial)[1]

    @contextmanager
    def solving(
        self, layout: Layout | None, searched: bool, unit: Array | None
    ) -> Iterator[BayesSolution]:
        """It never pools samples."""
        with self.run.reading_views():
            self.run.study.use_sources([read.source for read in self.run.reading.read])
            estimate, selection = self.run.solve(layout, searched)
            check_converged(estimate.converged, estimate.n_iter, self.run.study.options.max_iter)
            yield BayesSolution(self.run, estimate, selection)

    def first_pass(self) -> FirstPass:
        with self.run.reading_views():
            return self.run.reading

    def design_changed(self) -> None:
        del self.run.stages

    def regression(self, gram: Array, cross: Array, squares: Array, n: int) -> tuple[Array, Array]:
        term = np.unique(self.run.study.design.coding.columns.terms, return_inverse=True)[1]
        design = RidgeDesign(gram_factor(gram), term)
        prior = prior_from_sums(design, cross.T, squares, n, np.zeros(len(squares), bool))
        return prior.coefficients.T, prior.variance

    def conventional(self, variance: Array, layout: Layout) -> Array:
        """They may come in any order."""
        return variance
