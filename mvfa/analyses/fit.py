"""The one fit function, behind the accessor, the estimator and the command line."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr

from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.core.bayes.estimate import Estimate
from mvfa.fitting.bayes.result import assemble
from mvfa.fitting.checks import check_converged
from mvfa.fitting.choice import Plan, check_equal_noise, plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.covariate_gaps import REDRAWS, integrate_gaps, redrawn
from mvfa.fitting.group_shares import with_group_shares
from mvfa.fitting.ml import run as ml
from mvfa.fitting.options import Options
from mvfa.labels.design import Covariates
from mvfa.labels.ranks import ranks_by_label
from mvfa.results.fit_result import SIFAResult
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection


def fit(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: ProgressOption = "auto",
) -> SIFAResult:
    """See `SIFAAccessor.fit`."""
    with Progress(progress, "SIFA") as bar:
        planned = plan(ds, covariates, ranks, options, bar, checkpoint, drawing=True)
        warn_of_copied_covariates(planned)
        result = carry_out(planned)
        bar.likelihood(result.log_likelihood)
    return result


def carry_out(planned: Plan) -> SIFAResult:
    """Fit with the estimator that the plan has chosen."""
    study = planned.study
    for _round in range(0 if study.design.unknown is None or study.linear else REDRAWS):
        with fitted(replace(planned, noise_unchecked=False)) as (result, _):
            study.use_design(redrawn(study, planned.runner, result._model, result._training))
        if planned.bayes is not None:
            del planned.bayes.estimator  # It was made for the last draws; the views stay read.
    with fitted(planned) as (result, _):
        return result


@contextmanager
def fitted(
    planned: Plan, unit: Array | None = None
) -> Iterator[tuple[SIFAResult, Estimate | ml.Solution]]:
    """The result, and the estimator's own state, from which to fit again inside the block."""
    study, run, runner = planned.study, planned.bayes, planned.runner

    def finished(model: Model, training: Training, nulls: list[Array]) -> tuple[Model, Training]:
        model, training = integrate_gaps(study, runner, model, training)
        return model, with_group_shares(study, runner, nulls, model, training)

    if run is not None:
        with run.reading_views():
            estimate, selection = run.solve(planned.layout, planned.inherited)
            check_converged(estimate.converged, estimate.n_iter, study.options.max_iter)
            pairs = zip(run.reading.read, study.likelihoods.values(), strict=True)
            nulls = [x.survey.mean if kind.quadratic else x.intercept for x, kind in pairs]
            parts = finished(*assemble(run, estimate), nulls)
            yield result_of(*parts, selection), estimate
        return
    with ml.solving(planned, unit) as solution:
        model, training = ml.assemble(study, solution)
        surveys = solution.reduction.surveys
        if planned.noise_unchecked:
            check_equal_noise(study, model, training, surveys)
        nulls = [surveys[k].mean for k in range(len(surveys))]
        yield result_of(*finished(model, training, nulls), solution.selection), solution


def result_of(model: Model, training: Training, selection: RankSelection | None) -> SIFAResult:
    asked = "auto" if selection else ranks_by_label(model.blocks, list(model.views))
    return SIFAResult(
        model, replace(training, options={**training.options, "ranks": asked}), selection
    )
