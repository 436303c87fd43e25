"""The one fit function, behind the accessor, the estimator and the command line."""

import os
from dataclasses import replace
from typing import Any

import xarray as xr

from mvfa._messages import noted_warnings
from mvfa._progress import Progress, ProgressOption
from mvfa.fitting.choice import plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.inheritance import named_as_in
from mvfa.fitting.options import Options
from mvfa.fitting.outcome import carry_out
from mvfa.labels.design import Covariates
from mvfa.results.fit_result import SIFAResult


def fit(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: ProgressOption = "auto",
) -> SIFAResult:
    """See `SIFAAccessor.fit`."""
    with Progress(progress, "SIFA") as bar, noted_warnings() as noted:
        planned = plan(
            ds, covariates, ranks, options, bar, checkpoint, drawing=True, all_samples=False
        )
        warn_of_copied_covariates(planned)
        result = named_as_in(ranks, carry_out(planned))
        bar.likelihood(result.log_likelihood)
    return replace(
        result, _training=replace(result._training, warnings=tuple(dict.fromkeys(noted)))
    )
