"""What an analysis takes from an earlier result that is given as ``ranks``, and what it leaves."""

from dataclasses import replace
from typing import Any

import xarray as xr

from mvfa._messages import warn
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study
from mvfa.results.findings.naming import named_like
from mvfa.results.fit_result import SIFAResult
from mvfa.results.rank_selection import RankSelection


def inherit(ds: xr.Dataset, ranks: Any, options: Options) -> tuple[Any, Options]:
    """An earlier result's ranks, and its options wherever the caller has left the default."""
    if not isinstance(ranks, SIFAResult | RankSelection):
        return ranks, options
    earlier = ranks._inheritance(ds)
    default = Options()
    unset = {
        name: x for name, x in earlier.items() if getattr(options, name) == getattr(default, name)
    }
    return ranks.ranks, replace(options, **unset)


def named_as_in(ranks: Any, result: SIFAResult) -> SIFAResult:
    """With the names and the signs that the user gave to the factors of an earlier fit."""
    if not isinstance(ranks, SIFAResult):
        return result
    model, training = named_like(result._model, result._training, ranks._model)
    return replace(result, _model=model, _training=training)


def warn_of_options_left_behind(earlier: SIFAResult, study: Study) -> None:
    """Name the options that shaped an earlier fit's model, and are at their defaults here."""
    default = Options()
    stored = earlier.options
    left_behind = []
    for name in ("scale", "conditions"):
        usual = getattr(default, name)
        if getattr(study.options, name) == usual and stored.get(name, usual) != usual:
            left_behind.append(f"{name}={stored[name]!r}")
    covariate_model = stored["covariate_model"]["name"]
    has_covariates = bool(study.design.coding.labels)
    if has_covariates and study.linear and covariate_model != default.covariate_model:
        left_behind.append(f"covariate_model={covariate_model!r}")
    if left_behind:
        warn(
            f"The fit in ranks= was made with {' and '.join(left_behind)}, which ranks= does not "
            "bring along, so this call describes another model. Pass the same again to describe "
            "that fit, or ranks=fit.ranks if you mean to change the model."
        )
