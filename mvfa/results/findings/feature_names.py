"""What a view's features are called: by their identifiers, or by another coordinate."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.labels.coding import find_gaps
from mvfa.labels.frames import Frame
from mvfa.results.model import Model


def flat_coordinate(features: Frame, name: Hashable) -> Array:
    """``(feature,)``, as objects."""
    sizes = dict(zip(features.dims, features.shape, strict=True))
    values = features.labels[name].variable
    return xr.Variable(values.dims, values.to_numpy()).set_dims(sizes).values.astype(object).ravel()


def check_label(model: Model, label: str | None) -> None:
    known = [name for view in model.views.values() for name in view.features.labels.coords]
    if label is not None and label not in known:
        raise ValueError(
            f"label={label!r} is no coordinate of the fitted features; choose from "
            f"{listing(dict.fromkeys(known), 30)}. Add it to the Dataset before the fit."
        )


def feature_names(features: Frame, at: Array, label: str | None) -> list[object]:
    """At some flat positions. A feature that has no such ``label`` keeps its identifier."""
    names = features.at(at)
    if label is None or label not in features.labels.coords:
        return names
    symbols = flat_coordinate(features, label)[at]
    lacking = find_gaps(pd.Series(symbols))
    return np.where(lacking, pd.Series(names, dtype=object), symbols).tolist()
