"""Permutation tests of each term's effect on each block."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_integer, listing, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.analyses.assembly import beside_data
from mvfa.analyses.choice import plan
from mvfa.analyses.fit import Solution, lift_views, solving
from mvfa.analyses.options import Options
from mvfa.analyses.study import Study
from mvfa.core.data import Groups
from mvfa.core.linalg import diagonal_scale, inverse, orthonormal_basis
from mvfa.core.ml.ascent import Problem
from mvfa.core.ml.estimate import climb, span_of
from mvfa.core.posterior import Evidence
from mvfa.engines.products import project_views
from mvfa.engines.runner import Runner
from mvfa.labels.blocks import block_label
from mvfa.labels.covariates import Covariates
from mvfa.results.covariate_test import CovariateTest


def permutation_test(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    n_permutations: int,
    progress: ProgressOption,
) -> CovariateTest:
    """See `SIFAAccessor.test_covariates`."""
    check_integer("n_permutations", n_permutations, 1)
    planned = plan(
        ds, covariates, ranks, options, Progress(False, ""), ml_because="the test needs it"
    )
    study, coding = planned.study, planned.study.design.coding
    if not coding.labels:
        raise ValueError("test_covariates needs covariates that vary.")
    if not study.linear:
        raise ValueError(
            "test_covariates tests linear effects, so covariate_model must be 'linear'. To test "
            "a curve, pass its basis, such as powers of the covariate, as one 2-D term."
        )
    terms, basis = coding.terms, study.learner.expand(study.design.matrix)
    unit = np.zeros(len(basis), np.int32)
    bar = Progress(progress, "SIFA test", len(terms))
    with bar, solving(replace(planned, runner=Runner(bar)), unit) as solution:
        layout = solution.estimate.layout
        strata = Groups.by_pattern(
            [survey.present for _, survey in sorted(solution.reduction.surveys.items())], unit + 1.0
        )
        outcome = np.empty((2, len(layout.blocks), len(terms)))
        for t, term in enumerate(terms):
            tested = np.array([owner == term for owner in coding.columns.terms])
            scores, variance = _scores_without(study, solution, ~tested)
            for b, own in enumerate(layout.slices):
                generator = np.random.default_rng([study.seed, b])
                arguments = scores[:, own], variance[:, own], basis, tested, strata
                outcome[:, b, t] = _freedman_lane(*arguments, n_permutations, generator)
            bar.advance()
    if untestable := [t for t, p in zip(terms, outcome[1].T, strict=True) if np.isnan(p).any()]:
        warn(f"The terms {listing(untestable)} add nothing to the others, and cannot be tested.")
    blocks = np.array([block_label(block, study.names) for block in layout.blocks], dtype=str)
    table = xr.Dataset(
        {"statistic": (("block", "term"), outcome[0]), "p_value": (("block", "term"), outcome[1])},
        coords={"block": blocks, "term": terms},
        attrs={"n_permutations": n_permutations, "options": study.describe()},
    )
    return CovariateTest(table)


def _scores_without(study: Study, solution: Solution, kept: Array) -> tuple[Array, Array]:
    """Each sample's least-squares scores, and their variances, from a fit on the ``kept`` columns.

    Starting from the full fit keeps each block's identity. Unlike posterior means, these scores
    borrow nothing from the covariates or from the other blocks.
    """
    reduction, full = solution.reduction, solution.estimate
    data, layout = reduction.data, full.layout
    span, start = span_of(data, data.rows.basis[:, kept]), full.on(data)
    start = replace(start, means=span @ (span.T @ start.means))
    settings = replace(solution.settings, n_starts=0, tol=max(solution.settings.tol, 1e-4))
    point = climb(Problem(data, layout, span, settings.orthogonal), settings, [start]).point
    evidence = point.posterior.evidence
    if reduction.pooled:
        views = beside_data(study, lift_views(study, reduction, point.parameters))
        projections, groups, _ = project_views(views, layout.n_factors, reduction.runner)
        evidence = Evidence.combine(projections, point.parameters.noise, layout, groups)
    # The ridge gives a huge variance, and so no weight, to a score that a sample cannot supply.
    scale = diagonal_scale(evidence.precision.mean(axis=0))
    units = np.outer(scale, scale)
    error = np.linalg.inv(evidence.precision / units + 1e-12 * np.eye(len(scale))) / units
    variance = np.diagonal(error + point.parameters.covariance, axis1=1, axis2=2)
    return evidence.groups.apply(error, evidence.scores), variance[evidence.groups.index]


def _freedman_lane(
    scores: Array,
    variance: Array,
    basis: Array,
    tested: Array,
    strata: Groups,
    n_permutations: int,
    generator: np.random.Generator,
) -> tuple[float, float]:
    """Pillai's trace and its p-value, by permuting residuals among samples with the same views."""
    weights = 1 / np.mean(variance / variance.min(axis=0), axis=1)
    rows = np.flatnonzero(weights > 1e-4 * weights.max())
    rows = rows[np.argsort(strata.index[rows], kind="stable")]
    root = np.sqrt(weights[rows, None])
    others = orthonormal_basis(
        root * np.column_stack([np.ones(len(rows)), basis[rows][:, ~tested]])
    )
    columns = root * basis[rows][:, tested]
    rest = columns - others @ (others.T @ columns)
    term = orthonormal_basis(rest[:, np.sum(rest**2, axis=0) > 1e-14 * np.sum(columns**2, axis=0)])
    if not term.shape[1]:
        return np.nan, np.nan
    residuals = root * scores[rows]
    residuals = orthonormal_basis(residuals - others @ (others.T @ residuals))

    def pillai(shuffled: Array) -> float:
        lost, gained = others.T @ shuffled, term.T @ shuffled
        return float(np.vdot(inverse(np.eye(lost.shape[1]) - lost.T @ lost), gained.T @ gained))

    observed, reached, order = pillai(residuals), 1, np.arange(len(rows))
    parts = np.split(order, 1 + np.flatnonzero(np.diff(strata.index[rows])))
    for _ in range(n_permutations):
        for part in parts:
            generator.shuffle(part)
        reached += pillai(residuals[order]) >= observed * (1 - 1e-10)
    return observed, reached / (1 + n_permutations)
