"""A fit whose covariates have gaps.

The search for the loadings needs a whole design. With means in the gaps, the factors of those
samples would all stray from f(x) together, which looks like a shared factor. So the gaps are drawn
given the views' principal components. The draws then give way to the exact mixture, under which a
linear f is fitted again. Any other f is fitted again to draws from its own posterior.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from mvfa._typing import Array
from mvfa.core.likelihoods import Likelihood
from mvfa.core.linalg import unit_columns
from mvfa.core.missing_covariates.distribution import (
    MOST_ROWS,
    evenly,
    patterns,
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
"""Of each view. Few views have more factors, and a ridge regression plays down the rest."""
MOST_FEATURES = 2000
"""Of each view. So many settle its leading components."""
LEAST_FEATURES = 20
"""Of each view, however many samples have gaps."""
MOST_ENTRIES = 2**24
"""Of one view, that are held to find its components: 128 MB."""


@dataclass(frozen=True)
class _Components:
    """The leading principal components of some rows of a view."""

    scores: Array
    """``(row, component)``."""
    absent: Array
    """``(row, component)``: marks the scores of the rows that lack the view."""

    @classmethod
    def of(cls, values: Array, kind: Likelihood) -> "_Components":
        """``values`` are overwritten."""
        seen = np.abs(values) < 1e150  # A later check names any value that is larger.
        values[~seen] = 0
        if kind.has_depth:
            depth = np.maximum(values.sum(axis=1, keepdims=True), 1)
            values = np.log1p(np.abs(values) / depth * np.median(depth))
        values -= values.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        values[~seen] = 0
        n_rows, n_columns = values.shape
        rank = max(min(MOST_COMPONENTS, n_rows // 4, n_columns), 1)
        left, sizes, _ = randomized_svd(unit_columns(values), rank, n_iter=3, random_state=0)
        # The first weighs in a ridge as much as two standardised covariates.
        scores = left * sizes * np.sqrt(2 * n_rows) / (sizes[0] or 1)
        absent = seen.sum(axis=1, keepdims=True) == 0
        return cls(scores, np.repeat(absent, scores.shape[1], axis=1))


def _components(study: Study, runner: Runner, rows: Array) -> list[_Components]:
    """Those of each view on some rows, from one pass."""
    n_features = int(np.clip(MOST_ENTRIES // len(rows), LEAST_FEATURES, MOST_FEATURES))
    # Chosen and put in the features' own order, so that nothing depends on the chunks.
    chosen = [evenly(np.argsort(view.order), n_features) for view in study.views]
    jobs = [
        part_job(view.source, rows, columns, float)
        for view, columns in zip(study.views, chosen, strict=True)
    ]
    components = []
    for name, columns, found in zip(study.names, chosen, runner.run(jobs), strict=True):
        places = np.searchsorted(np.sort(columns), columns)
        components.append(_Components.of(found["part"][:, places], study.likelihoods[name]))
    return components


def draw_gaps(study: Study, runner: Runner) -> None:
    """Fill the gaps of the study's design from the views, which no test of a term may then use."""
    design = study.design.matrix
    unknown = study.design.unknown
    if unknown is None:
        return
    lacking = unknown.sum(axis=1) > 0
    rows = np.union1d(np.flatnonzero(lacking), evenly(np.flatnonzero(~lacking), MOST_ROWS))
    # The components stand beside the covariates, as further predictors.
    components = _components(study, runner, rows)
    joined = np.hstack([design[rows], *(view.scores for view in components)])
    mask = np.hstack([unknown[rows], *(view.absent for view in components)])
    distribution = study.design.coding.distribution(joined, mask)
    generator = np.random.default_rng(SEED)
    filled = design.copy(order="K")
    for pattern, members in patterns(mask & lacking[rows, None]):
        conditional = distribution.conditional(pattern)
        for slab in conditional.slabs(members):
            drawn = conditional.draw(joined[slab], generator)
            filled[rows[slab]] = drawn[:, : design.shape[1]]
    study.use_design(filled)


def _infer(
    study: Study, runner: Runner, estimator: Estimator, model: Model, keep_evidence: bool
) -> tuple[Findings, Unknown]:
    """The findings of all samples, and the covariates of those that have gaps."""
    design = study.design.matrix
    mask = study.design.unknown
    assert mask is not None
    distribution = model.coding.distribution(design, mask)
    unknown = model.unknown(design, mask, distribution, keep_evidence)
    # The size factors as they were read. Those of the result have been corrected by an E-step,
    # which would correct them again.
    first_pass = estimator.first_pass()
    offsets = None if first_pass is None else [view.offset for view in first_pass.read]
    views = aligned_views(study, list(model.views.values()), offsets)
    means = model.function(np.where(mask, distribution.centre, design))
    found = model.infer(views, means, runner, unknown=unknown)
    return found, unknown.take(np.flatnonzero(mask.any(axis=1)))


def redrawn(study: Study, runner: Runner, estimator: Estimator, model: Model) -> Array:
    """The design with its gaps drawn from their posterior under a fit."""
    found, unknown = _infer(study, runner, estimator, model, keep_evidence=True)
    assert study.design.unknown is not None
    design = study.design.matrix.copy(order="K")
    generator = np.random.default_rng(SEED)
    drawn = redraw(unknown, kept_evidence(found), model.factor_variance, generator)
    design[study.design.unknown.any(axis=1)] = drawn
    return design


def _refitted(
    study: Study, runner: Runner, estimator: Estimator, model: Model, training: Training
) -> Model:
    """A linear f and the factors' variances, without the chance and the bias of the draws."""
    found, unknown = _infer(study, runner, estimator, model, keep_evidence=True)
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
    runner.progress.note("likelihood", "integrating out the unknown covariates")
    if study.linear_in_covariates and model.layout.n_factors:
        model = _refitted(study, runner, estimator, model, training)
    found, _ = _infer(study, runner, estimator, model, keep_evidence=False)
    anchors = model.anchors
    if anchors is not None:
        model = replace(model, anchors=replace(anchors, design=found["design"][anchors.rows]))
    if training.offsets is not None:
        training = replace(training, offsets=np.where(found["present"], found["offsets"], 0.0))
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
