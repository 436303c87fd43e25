"""Maximum likelihood again, from the fit of all: on a resample, or without a term."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.ascent import Problem, Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.description import posterior_and_shares
from mvfa.core.ml.e_step import gather_evidence
from mvfa.core.ml.estimate import Estimate, estimate, span_of
from mvfa.core.ml.identify import normalised
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.race import climb
from mvfa.core.ml.rank_search import overlapping
from mvfa.core.scoring.posterior import Evidence
from mvfa.engines.jobs.products import project_views
from mvfa.engines.ml.reduction import Reduction
from mvfa.fitting.assembly import aligned_views
from mvfa.fitting.ml.result import lift_views
from mvfa.fitting.resampling import Refit, matching
from mvfa.fitting.study import Study
from mvfa.fitting.term_free import Scores


@dataclass(frozen=True)
class Maximum:
    """A maximum of the likelihood, beside the reduced data that it was found on."""

    reduction: Reduction
    settings: Settings
    estimate: Estimate


class LikelihoodRefits:
    """Maximum likelihood, on the reduced data."""

    def __init__(self, maximum: Maximum, groups: Array | None, needed: Array) -> None:
        """``needed`` marks the columns of the design that a resample must be able to estimate."""
        self.maximum = maximum
        self.needed = needed
        reduction = maximum.reduction
        self.unit = reduction.data.unit if reduction.pooled or groups is None else groups
        self._loadings: list[list[Array]] = []

    def refit(self, rows: Array) -> Refit | None:
        """None if the resample cannot identify the model, say for lack of a level."""
        full, reference = self.maximum.reduction.data, self.maximum.estimate
        settings, layout = self.maximum.settings, reference.layout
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
        return self.maximum.reduction.lift_norms([x - x.mean(-1, keepdims=True) for x in stacks])


def scores_without(study: Study, maximum: Maximum, kept: Array) -> Scores:
    reduction, full = maximum.reduction, maximum.estimate
    data, layout = reduction.data, full.layout
    span, start = span_of(data, data.rows.basis[:, kept]), full.on(data)
    start = replace(start, means=span @ (span.T @ start.means))
    settings = replace(maximum.settings, n_starts=0, tol=max(maximum.settings.tol, 1e-4))
    point = climb(Problem(data, layout, span, settings.orthogonal), settings, [start]).point
    parameters = normalised(point.parameters, layout)
    if reduction.pooled:
        views = aligned_views(study, lift_views(study, reduction, parameters))
        projections, patterns, _ = project_views(views, layout.n_factors, reduction.runner)
        evidence = Evidence.combine(projections, parameters.noise, layout, patterns)
    else:
        evidence = gather_evidence(data, layout, parameters)
    return Scores.of(evidence, np.diagonal(parameters.covariance), np.arange(layout.n_factors))
