"""From a plan to a result, whichever estimator it names."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.fitting.choice import Plan
from mvfa.fitting.covariate_gaps import REDRAWS, integrate_gaps, redrawn
from mvfa.fitting.explained_shares import with_group_shares
from mvfa.fitting.interface import Solution
from mvfa.labels.ranks import ranks_by_label
from mvfa.results.fit_result import SIFAResult


def carry_out(planned: Plan) -> SIFAResult:
    """Fit. Unless f is linear in the covariates, their gaps are first drawn from rough fits."""
    study = planned.study
    if study.design.unknown is not None and not study.linear_in_covariates:
        for _round in range(REDRAWS):
            with fitted(planned, warning=False) as (result, _):
                study.use_design(redrawn(study, planned.runner, planned.estimator, result._model))
            planned.estimator.design_changed()
    with fitted(planned) as (result, _):
        return result


@contextmanager
def fitted(
    planned: Plan, unit: Array | None = None, warning: bool = True
) -> Iterator[tuple[SIFAResult, Solution]]:
    """The result, and the estimator's own state, from which to fit again inside the block."""
    study = planned.study
    runner = planned.runner
    estimator = planned.estimator
    with estimator.solving(planned.layout, planned.searched, unit) as solution:
        model, training = solution.assemble(warning)
        if training.sample_noise is None:
            equal = np.where(np.column_stack(solution.present), 1.0, np.nan)
            training = replace(training, sample_noise=equal)
        model, training = integrate_gaps(study, runner, estimator, model, training)
        training = with_group_shares(study, runner, solution.null_intercepts, model, training)
        ranks = "auto" if solution.selection else ranks_by_label(model.blocks, list(model.views))
        training = replace(training, options={**training.options, "ranks": ranks})
        yield SIFAResult(model, training, solution.selection), solution
