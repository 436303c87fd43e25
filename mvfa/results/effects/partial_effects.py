"""How each factor's mean changes with one term."""

import numpy as np
import xarray as xr

from mvfa._messages import check_integer, listing
from mvfa._typing import Array
from mvfa.labels.coding import Variable
from mvfa.labels.frames import Frame
from mvfa.results.effects.term_effects import term_effect
from mvfa.results.model import Model, Training

_BACKGROUND = 200


def partial_effect(model: Model, training: Training, term: str, n_points: int) -> xr.DataArray:
    check_integer("n_points", n_points, 2)
    if (effect := term_effect(model, training, term, n_points)) is not None:
        return effect
    coding = model.coding
    design = training.design
    variables = [item for item in coding.variables if term in (item.term, item.label)]
    if not variables:
        raise ValueError(f"Unknown term {term!r}; choose from {listing(model.terms, 30)}.")
    if len(variables) == 1:
        points, curve = _curve(model, design, variables[0], n_points)
        frame = Frame((term,), points.shape, xr.Dataset(coords={term: points}))
        return frame.label_with(model.factors(), curve).rename("partial_effect")
    if any(item.kind == "categorical" for item in variables):
        labels = listing(item.label for item in variables)
        raise ValueError(f"The term {term!r} has several sets of levels; choose from {labels}.")
    grids, curves = zip(*(_curve(model, design, item, n_points) for item in variables), strict=True)
    dims, names = ("covariate", "point"), [item.label for item in variables]
    labels_ = xr.Dataset(coords={"covariate": names, "value": (dims, np.array(grids))})
    frame = Frame(dims, (len(variables), n_points), labels_)
    return frame.label_with(model.factors(), np.array(curves)).rename("partial_effect")


def _curve(model: Model, design: Array, variable: Variable, n_points: int) -> tuple[Array, Array]:
    """The average of f over the samples, with one variable set to each of its points."""
    columns = [j for j, owner in enumerate(model.coding.owners) if owner == variable]
    if variable.kind == "categorical":
        points, settings = np.array(variable.levels), np.eye(len(variable.levels))[:, 1:]
    else:
        points = np.linspace(design[:, columns].min(), design[:, columns].max(), n_points)
        settings = points[:, None]
        points = variable.in_own_type(points)
    background = design[:: -(-len(design) // _BACKGROUND)]

    own, middle = np.isin(np.arange(design.shape[1]), columns), design.mean(axis=0)

    def average(inside: Array, outside: Array) -> Array:
        return model.function(np.atleast_2d(np.where(own, inside, outside))).mean(axis=0)

    rows = np.tile(background, (len(settings), 1, 1))
    rows[:, :, columns] = settings[:, None]
    fitted = model.function(rows.reshape(len(settings) * len(background), -1))
    curve = fitted.reshape(len(settings), len(background), -1).mean(axis=1)
    # For an additive f this makes the curve average to zero over the samples.
    level = average(design, middle) + average(middle, background) - average(middle, middle)
    return points, curve - level
