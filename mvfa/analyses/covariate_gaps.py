"""A fit whose covariates have gaps.

The search for the loadings needs a whole design. With means in the gaps, the factors of those
samples would all stray from f(x) together, which looks like a shared factor. So the gaps are drawn
given the views' principal components. The draws then give way to the exact mixture.
"""

from dataclasses import replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from mvfa._typing import Array
from mvfa.analyses.assembly import beside_data
from mvfa.analyses.study import Study
from mvfa.core.covariate_distribution import MOST_ROWS, CovariateDistribution, evenly, patterns
from mvfa.core.likelihoods import Likelihood
from mvfa.core.unknown_covariates import Unknown
from mvfa.engines.parts import part_job
from mvfa.engines.runner import Runner
from mvfa.results.model import Model, Training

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
    # In the features' own order, so that the choice does not depend on the chunks.
    jobs = [part_job(x.source, rows, evenly(np.argsort(x.order), count)) for x in study.views]
    pairs = zip(runner.run(jobs), study.likelihoods.values(), strict=True)
    parts = [_components(found["part"], kind) for found, kind in pairs]
    joined = np.hstack([design[rows], *(scores for scores, _ in parts)])
    absent = [np.repeat(~present[:, None], scores.shape[1], axis=1) for scores, present in parts]
    mask = np.hstack([unknown[rows], *absent])
    distribution = CovariateDistribution(joined, mask, study.design.coding.positions)
    generator, filled = np.random.default_rng(study.seed), design.copy(order="K")
    for pattern, own in patterns(mask & lacking[rows, None]):
        conditional = distribution.conditional(pattern)
        for some in conditional.slabs(own):
            candidates, weights = conditional.candidates(joined[some])
            # Stratified draws: each is from its own distribution, and together they are even.
            levels = (generator.permutation(len(some)) + generator.random()) / len(some)
            chosen = np.sum(weights.cumsum(axis=1)[:, :-1] < levels[:, None], axis=1)
            drawn = candidates[np.arange(len(some)), chosen]
            donors = generator.permutation(levels) * len(conditional.residuals)
            drawn[:, conditional.continuous] += conditional.residuals[donors.astype(int)]
            filled[rows[some]] = drawn[:, : design.shape[1]]
    study.use_design(filled)


def integrate_gaps(
    study: Study, runner: Runner, model: Model, training: Training
) -> tuple[Model, Training]:
    """The result with the unknown covariates integrated out, as `transform` would do it."""
    design, mask = study.design.matrix, study.design.unknown
    if mask is None:
        return model, training
    distribution = CovariateDistribution(design, mask, model.coding.positions)
    unknown = Unknown(design, mask, distribution, model.function)
    offsets = training.offsets
    views = beside_data(study, [*model.views.values()], None if offsets is None else [*offsets.T])
    found = model.infer(views, model.function(design), runner, unknown=unknown)
    return model, replace(
        training,
        design=found["design"],
        unknown=mask,
        factors=found["factors"],
        factors_std=found["factors_std"],
        factor_means=found["means"],
        log_likelihood=float(found["log_likelihood"][0]),
        n_passes=runner.n_passes,
    )
