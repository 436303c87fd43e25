"""Maximum likelihood again, from the fit of all: on a resample, or without a term."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.ascent import Problem, Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.description import posterior_and_shares
from mvfa.core.ml.e_step import gather_evidence
from mvfa.core.ml.estimate import Estimate, nearest_maximum, span_of
from mvfa.core.ml.identify import normalised
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.race import climb
from mvfa.core.ml.rank_search import overlapping
from mvfa.core.scoring.posterior import Evidence
from mvfa.engines.jobs.projections import project_views
from mvfa.engines.ml.reduction import Reduction
from mvfa.fitting.assembly import aligned_views
from mvfa.fitting.ml.result import lift_views
from mvfa.fitting.resampling import Refit, matching
from mvfa.fitting.study import Study
from mvfa.fitting.term_free import Scores

RESAMPLE_TOLERANCE = 1e-3
"""In log-likelihood. Resamples differ from each other by far more."""
NULL_TOLERANCE = 1e-4
"""For the fit without a term. It is made once, and all the permutations of a test rest on it."""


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
        """By resample and view, with the factors matched to those of the full fit."""

    def refit(self, rows: Array) -> Refit | None:
        """None if the resample cannot identify the model, say for lack of a level."""
        full = self.maximum.reduction.data
        reference = self.maximum.estimate
        layout = reference.layout
        settings = self.maximum.settings
        settings = replace(settings, tol=max(settings.tol, RESAMPLE_TOLERANCE))
        data = full.take(rows)
        if settings.learner.poolable:
            data = data.pooled()
        if not data.n_present.all():
            return None
        if not all(overlapping(data, block.views) for block in layout.blocks):
            return None
        if settings.linear and self._rank(data) < self._rank(full):
            return None
        try:
            found = nearest_maximum(data, reference, settings)
        except NoNoiseError:
            return None
        loadings = found.parameters.loadings
        match, cosines, mixing = matching(layout, loadings, reference.parameters.loadings)
        self._loadings.append(
            [matrix @ layout.own_square(match, k) for k, matrix in enumerate(loadings)]
        )
        _, shares = posterior_and_shares(data, layout, found.on(data))
        slopes = found.function.coefficients
        if slopes is not None:
            slopes = slopes @ match
        return Refit(slopes, shares, cosines, mixing, found.converged)

    def _rank(self, data: Data) -> int:
        """Of the intercept and the covariate columns that are needed."""
        return span_of(data, data.rows.basis[:, self.needed]).shape[1]

    def loading_norms(self) -> list[Array]:
        """By view, over its columns: the root of each loading's summed squared deviations."""
        stacks = [np.stack(view, axis=-1) for view in zip(*self._loadings, strict=True)]
        deviations = [stack - stack.mean(axis=-1, keepdims=True) for stack in stacks]
        return self.maximum.reduction.lift_norms(deviations)


def scores_without(study: Study, maximum: Maximum, kept: Array) -> Scores:
    """The samples' scores under a fit with only the ``kept`` columns of the covariates."""
    reduction = maximum.reduction
    data = reduction.data
    layout = maximum.estimate.layout
    span = span_of(data, data.rows.basis[:, kept])
    start = maximum.estimate.on(data)
    start = replace(start, means=span @ (span.T @ start.means))
    settings = replace(maximum.settings, n_starts=0, tol=max(maximum.settings.tol, NULL_TOLERANCE))
    point = climb(Problem(data, layout, span, settings.orthogonal), settings, [start]).point
    parameters = normalised(point.parameters, layout)
    if reduction.pooled:  # Its rows are not samples, so the views are read again.
        views = aligned_views(study, lift_views(study, reduction, parameters))
        projected = project_views(views, layout.n_factors, reduction.runner)
        projections = projected.projections
        patterns = projected.patterns
        evidence = Evidence.combine(projections, parameters.noise, layout, patterns)
    else:
        evidence = gather_evidence(data, layout, parameters)
    return Scores.of(evidence, np.diagonal(parameters.covariance), np.arange(layout.n_factors))
