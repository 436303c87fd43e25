"""A fit whose covariates have gaps.

The search for the loadings needs a whole design. With means in the gaps, the factors of those
samples would all stray from f(x) together, which looks like a shared factor. So the gaps are drawn
given the views' principal components. The draws then give way to the exact mixture, under which a
linear f is fitted again. Any other f is fitted again to draws from its own posterior.
"""

from dataclasses import replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from mvfa._typing import Array
from mvfa.core.likelihoods import Likelihood
from mvfa.core.missing_covariates.distribution import (
    MOST_ROWS,
    CovariateDistribution,
    evenly,
    patterns,
    stratified_choice,
)
from mvfa.core.missing_covariates.em_steps import RegressionSums, redraw, refit
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.regression.basis import BasisFunction
from mvfa.core.scoring.sample_model import Findings, kept_evidence
from mvfa.engines.jobs.parts import part_job
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.assembly import aligned_views
from mvfa.fitting.interface import Estimator
from mvfa.fitting.study import Study
from mvfa.results.model import Model, Training

SEED = 0
"""Of the draws. If it were ``random_state``, that could change what a fit calls shared."""
REDRAWS = 2
"""Under a covariate model that is not linear. The first draws know nothing of a curve."""
MOST_COMPONENTS = 30
MOST_FEATURES = 2000
MOST_ENTRIES = 2**24
"""Of one view, that are held to find its components."""


def _components(values: Array, kind: Likelihood) -> tuple[Array, Array]:
    """The leading scores of a part of a view, and which of its rows have the view."""
    seen = np.abs(values) < 1e150  # A later check names any value that is larger.
    values[~seen] = 0
    if kind.has_depth:
        depth = np.maximum(values.sum(axis=1, keepdims=True), 1)
        values = np.log1p(np.abs(values) / depth * np.median(depth))
    values -= values.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    values *= seen
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-150)
    rank = max(min(MOST_COMPONENTS, len(values) // 4, values.shape[1]), 1)
    left, sizes, _ = randomized_svd(values, rank, n_iter=3, random_state=0)
    # The first weighs in a ridge as much as two standardised covariates.
    return left * sizes * np.sqrt(2 * len(values)) / (sizes[0] or 1), seen.sum(axis=1) > 0


def draw_gaps(study: Study, runner: Runner) -> None:
    """Fill the gaps of the study's design from the views, which no test of a term may then use."""
    design, unknown = study.design.matrix, study.design.unknown
    if unknown is None:
        return
    lacking = unknown.sum(axis=1) > 0
    rows = np.union1d(np.flatnonzero(lacking), evenly(np.flatnonzero(~lacking), MOST_ROWS))
    count = int(np.clip(MOST_ENTRIES // len(rows), 20, MOST_FEATURES))
    # Chosen and put in the features' own order, so that nothing depends on the chunks.
    chosen = [evenly(np.argsort(view.order), count) for view in study.views]
    jobs = [
        part_job(view.source, rows, columns, float)
        for view, columns in zip(study.views, chosen, strict=True)
    ]
    parts = []
    for found, columns, kind in zip(
        runner.run(jobs), chosen, study.likelihoods.values(), strict=True
    ):
        places = np.searchsorted(np.sort(columns), columns)
        parts.append(_components(found["part"][:, places], kind))
    joined = np.hstack([design[rows], *(scores for scores, _ in parts)])
    absent = [np.repeat(~present[:, None], scores.shape[1], axis=1) for scores, present in parts]
    mask = np.hstack([unknown[rows], *absent])
    distribution = CovariateDistribution(joined, mask, study.design.coding.positions)
    generator, filled = np.random.default_rng(SEED), design.copy(order="K")
    for pattern, own in patterns(mask & lacking[rows, None]):
        conditional = distribution.conditional(pattern)
        for some in conditional.slabs(own):
            candidates, weights = conditional.candidates(joined[some])
            drawn = candidates[np.arange(len(some)), stratified_choice(weights, generator)]
            even = np.full((1, len(conditional.residuals)), 1 / len(conditional.residuals))
            donors = stratified_choice(np.broadcast_to(even, (len(some), even.size)), generator)
            drawn[:, conditional.continuous] += conditional.residuals[donors]
            filled[rows[some]] = drawn[:, : design.shape[1]]
    study.use_design(filled)


def _infer(
    study: Study, runner: Runner, model: Model, training: Training, keep_evidence: bool
) -> tuple[Findings, Unknown]:
    """The findings of all samples, and the covariates of those that have gaps."""
    design, mask, offsets = study.design.matrix, study.design.unknown, training.offsets
    assert mask is not None
    distribution = CovariateDistribution(design, mask, model.coding.positions)
    unknown = Unknown(design, mask, distribution, model.function, keep_evidence)
    views = aligned_views(study, [*model.views.values()], None if offsets is None else [*offsets.T])
    means = model.function(np.where(mask, distribution.centre, design))
    found = model.infer(views, means, runner, unknown=unknown)
    return found, unknown.take(np.flatnonzero(mask.any(axis=1)))


def redrawn(study: Study, runner: Runner, model: Model, training: Training) -> Array:
    """The design with its gaps drawn from their posterior under a fit."""
    found, unknown = _infer(study, runner, model, training, keep_evidence=True)
    assert study.design.unknown is not None
    design, generator = study.design.matrix.copy(order="K"), np.random.default_rng(SEED)
    drawn = redraw(unknown, kept_evidence(found), model.factor_variance, generator)
    design[study.design.unknown.any(axis=1)] = drawn
    return design


def _refitted(
    study: Study, runner: Runner, estimator: Estimator, model: Model, training: Training
) -> Model:
    """A linear f and the factors' variances, without the chance and the bias of the draws."""
    found, unknown = _infer(study, runner, model, training, keep_evidence=True)
    assert isinstance(model.function, BasisFunction) and study.design.unknown is not None
    whole = ~study.design.unknown.any(axis=1)
    basis = model.function.basis(training.design[whole])
    others = RegressionSums.of(basis, training.factors[whole], training.factors_std[whole])
    evidence = kept_evidence(found)
    function, variance = refit(
        unknown, evidence, model.factor_variance, others, estimator.regression
    )
    variance = estimator.conventional(variance, model.layout)
    return replace(model, function=function, factor_variance=variance)


def integrate_gaps(
    study: Study, runner: Runner, estimator: Estimator, model: Model, training: Training
) -> tuple[Model, Training]:
    """The result with the unknown covariates integrated out, as `transform` would do it."""
    if study.design.unknown is None:
        return model, training
    if study.linear and model.layout.n_factors:
        model = _refitted(study, runner, estimator, model, training)
    found, _ = _infer(study, runner, model, training, keep_evidence=False)
    if (anchors := model.anchors) is not None:
        model = replace(model, anchors=replace(anchors, design=found["design"][anchors.rows]))
    return model, replace(
        training,
        design=found["design"],
        unknown=study.design.unknown,
        factors=found["factors"],
        factors_std=found["factors_std"],
        factor_means=found["means"],
        log_likelihood=float(found["log_likelihood"][0]),
        n_passes=runner.n_passes,
    )
