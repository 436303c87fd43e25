"""A covariate predicted from the views: its posterior, when it is taken for unknown."""

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.labels.coding import Variable
from mvfa.labels.covariates import Covariates
from mvfa.labels.frames import Frame
from mvfa.results.model import Model, Training
from mvfa.results.new_samples import infer


def predict(
    model: Model, training: Training, ds: xr.Dataset, term: str, covariates: Covariates
) -> xr.DataArray:
    """See `SIFAResult.predict_covariate`."""
    coding, term = model.coding, str(term)
    if term not in coding.terms:
        known = f"choose from {listing(coding.terms, 30)}" if coding.terms else "the fit has none"
        raise ValueError(f"Unknown covariate {term!r}; {known}.")
    variables = [variable for variable in coding.variables if variable.term == term]
    if len(variables) > 1 and any(variable.kind == "categorical" for variable in variables):
        raise ValueError(
            f"Covariate {term!r} has several categorical columns. To predict them, fit them as "
            "separate terms."
        )
    found = infer(model, training, ds, covariates, hidden=term)
    values = found.design[:, [owner == term for owner in coding.columns.terms]]
    return _labelled(values, variables, found.samples).rename(term)


def _labelled(values: Array, variables: list[Variable], samples: Frame) -> xr.DataArray:
    first = variables[0]
    if first.kind == "categorical":
        values = np.column_stack([1 - values.sum(axis=1), values]).clip(0, 1)
        dim, labels = "level", list(first.levels)
    else:
        if first.kind != "numeric":  # The design holds days, or days since 1970.
            values = (values * 86400e3).astype("timedelta64[ms]")
            values = values + np.datetime64("1970-01-01") if first.kind == "datetime" else values
        if first.column is None:
            return samples.label(values[:, 0])
        dim, labels = "covariate", [variable.label for variable in variables]
    return samples.beside(Frame((dim,), (len(labels),), xr.Dataset(coords={dim: labels})), values)
