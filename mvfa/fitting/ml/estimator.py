"""The paper's estimator, behind `mvfa.fitting.interface`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from sklearn.isotonic import isotonic_regression

from mvfa._messages import warn
from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.engines.jobs.projections import check_scattered_memory
from mvfa.engines.ml.reduction import Reduction
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.checks import check_converged, check_identified
from mvfa.fitting.ml.ranks import choose_automatically
from mvfa.fitting.ml.refits import LikelihoodRefits, Maximum, scores_without
from mvfa.fitting.ml.result import assemble
from mvfa.fitting.ml.suitability import check_suitable
from mvfa.fitting.study import GUESSED_RANK, Study
from mvfa.fitting.term_free import Scores
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection

ROUGH_TOLERANCE = 1e-3
"""In log-likelihood, for a fit that only has to confirm its ranks."""
_COLLINEAR = 1e-12
"""Times the largest eigenvalue of the covariates' Gram matrix. Less is its rounding error."""


@dataclass(frozen=True)
class LikelihoodSolution:
    """A maximum, and what the analyses can ask of it."""

    study: Study
    maximum: Maximum
    selection: RankSelection | None
    noise_checked: bool

    @property
    def present(self) -> list[Array]:
        surveys = self.maximum.reduction.surveys
        return [surveys[k].present for k in sorted(surveys)]

    @property
    def null_intercepts(self) -> list[Array]:
        surveys = self.maximum.reduction.surveys
        return [surveys[k].mean for k in sorted(surveys)]

    def assemble(self, warning: bool) -> tuple[Model, Training]:
        reduction = self.maximum.reduction
        model, training = assemble(self.study, reduction, self.maximum.estimate)
        if warning and not self.noise_checked:
            check_suitable(self.study, reduction)
        return model, training

    def refits(self, model: Model, needed: Array) -> LikelihoodRefits:
        return LikelihoodRefits(self.maximum, self.study.groups, needed)

    def scores_without(self, layout: Layout, kept: Array) -> Scores:
        return scores_without(self.study, self.maximum, kept)


@dataclass(frozen=True)
class LikelihoodEstimator:
    study: Study
    runner: Runner
    noise_checked: bool = False
    """Whether it was chosen because the noise within each view is equal."""

    def select(self, partial: bool) -> RankSelection:
        with self.study.reduced(self.runner) as reduction:
            settings = self.study.settings(self.runner.progress, reduction)
            rough = replace(settings, n_starts=1, tol=max(settings.tol, ROUGH_TOLERANCE))
            return choose_automatically(self.study, reduction, rough, partial, strictly=True)[1]

    @contextmanager
    def solving(
        self, layout: Layout | None, searched: bool, unit: Array | None
    ) -> Iterator[LikelihoodSolution]:
        study = self.study
        sizes = [GUESSED_RANK] if layout is None else [len(factors) for factors in layout.of_view]
        with study.reduced(self.runner, sizes, unit) as reduction:
            settings = study.settings(self.runner.progress, reduction)
            selection = None
            if layout is None:
                found, selection = choose_automatically(study, reduction, settings, partial=True)
                if not found.layout.n_factors:
                    warn(selection.reason)
            else:
                found = _maximise(study, reduction, layout, settings)
            check_converged(found.converged, found.n_iter, settings.max_iter)
            maximum = Maximum(reduction, settings, found)
            yield LikelihoodSolution(study, maximum, selection, self.noise_checked)

    def first_pass(self) -> None:
        """It holds no pilot."""

    def design_changed(self) -> None:
        """It keeps nothing between fits."""

    def regression(self, gram: Array, cross: Array, squares: Array, n: int) -> tuple[Array, Array]:
        slopes = np.linalg.lstsq(gram, cross, _COLLINEAR)[0]
        return slopes, (squares - np.sum(slopes * cross, axis=0)) / n

    def conventional(self, variance: Array, layout: Layout) -> Array:
        """They fall within each block."""
        blocks = [isotonic_regression(variance[block], increasing=False) for block in layout.slices]
        return np.concatenate(blocks)


def _maximise(study: Study, reduction: Reduction, layout: Layout, settings: Settings) -> Estimate:
    data = reduction.data
    check_identified(data, layout, study.names)
    if data.scattered:
        widest = max(view.width for view in data.views)
        check_scattered_memory(data.n_samples, widest, layout.n_factors)

    def step(data: Data, warm: Estimate | None) -> Estimate:
        return estimate(data, layout, settings, warm)

    return reduction.solve(step, settings)
