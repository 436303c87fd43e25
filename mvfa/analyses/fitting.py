"""The one fit function, behind the accessor, the estimator and the command line."""

import os
from dataclasses import replace
from typing import Any

import xarray as xr

from mvfa._progress import Progress, ProgressOption
from mvfa.analyses import bayes_result
from mvfa.analyses import fit as ml
from mvfa.analyses.checks import check_converged
from mvfa.analyses.choice import Plan, check_equal_noise, plan
from mvfa.analyses.covariate_gaps import integrate_gaps
from mvfa.analyses.options import Options
from mvfa.labels.blocks import ranks_by_label
from mvfa.labels.covariates import Covariates
from mvfa.results.fit import SIFAResult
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
        result = carry_out(plan(ds, covariates, ranks, options, bar, checkpoint, drawing=True))
        bar.likelihood(result.log_likelihood)
    return result


def carry_out(planned: Plan) -> SIFAResult:
    """Fit with the estimator that the plan has chosen."""
    study, run = planned.study, planned.bayes
    if run is not None:
        with run.reading_views():
            estimate, selection = run.solve(planned.layout, planned.inherited)
            check_converged(estimate.converged, estimate.n_iter, study.options.max_iter)
            model, training = bayes_result.assemble(run, estimate)
            return result_of(*integrate_gaps(study, planned.runner, model, training), selection)
    with ml.solving(planned) as solution:
        model, training = ml.assemble(study, solution)
        if planned.noise_unchecked:
            check_equal_noise(study, model, training, solution.reduction.surveys)
    return result_of(*integrate_gaps(study, planned.runner, model, training), solution.selection)


def result_of(model: Model, training: Training, selection: RankSelection | None) -> SIFAResult:
    asked = "auto" if selection else ranks_by_label(model.blocks, list(model.views))
    return SIFAResult(
        model, replace(training, options={**training.options, "ranks": asked}), selection
    )
