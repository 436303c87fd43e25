"""A few numbers for each factor, by which a table shows which scores it was computed from.

They are projections and not a hash, so that rounding hardly moves them and a flip negates them.
They are kept as text in an attribute, which survives selection and netCDF.
"""

import json

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.linalg import unit_columns
from mvfa.results.model import Model, Training

ATTRIBUTE = "factor_fingerprints"
N_PROJECTIONS = 6
TOLERANCE = 1e-3
"""A projection is about 1 in size, and moves by about the relative change in the scores."""


def _fingerprints(scores: Array) -> Array:
    """``(factor, projection)``, from ``(sample, factor)``."""
    generator = np.random.RandomState(0)  # Its stream is the same in every version of NumPy.
    directions = generator.standard_normal((len(scores), N_PROJECTIONS))
    return unit_columns(scores).T @ directions


def _of_fit(model: Model, training: Training) -> dict[str, Array]:
    return dict(zip(model.factor_names, _fingerprints(training.factors), strict=True))


def _likeness(scores: Array, factor: Array) -> int:
    """1 if the scores that are known are the factor's, -1 if its opposite, and otherwise 0."""
    known = np.isfinite(scores)
    if not known.any():
        return 0
    pair = np.column_stack([scores[known], factor[known]])
    first, second = unit_columns(pair - pair.mean(axis=0)).T
    correlation = first @ second
    return int(np.sign(correlation)) if abs(correlation) > 1 - TOLERANCE**2 else 0


def stamped(
    table: xr.Dataset, model: Model, training: Training, scores: Array | None = None
) -> xr.Dataset:
    """The table with its factors' fingerprints. Pass its ``scores`` if they may be a user's own."""
    of_fit = _of_fit(model, training)
    factors = dict(zip(of_fit, training.factors.T, strict=True))
    found = {}
    for column, name in enumerate(table["factor"].values.tolist()):
        if name in of_fit:
            likeness = 1 if scores is None else _likeness(scores[:, column], factors[name])
            found[name] = np.round(likeness * of_fit[name], 6).tolist()
    return table.assign_attrs({ATTRIBUTE: json.dumps(found)})


def check_fingerprints(
    argument: str, table: xr.Dataset, model: Model, training: Training, *, signed: bool
) -> None:
    """Refuse a table of other scores, and a ``signed`` one of factors that were flipped since."""
    if ATTRIBUTE not in table.attrs:
        return
    stored = json.loads(table.attrs[ATTRIBUTE])
    of_fit = _of_fit(model, training)
    flipped = []
    others = []
    for name in table["factor"].values.tolist():
        if name not in stored or np.allclose(stored[name], of_fit[name], rtol=0, atol=TOLERANCE):
            continue
        if np.allclose(stored[name], -of_fit[name], rtol=0, atol=TOLERANCE):
            flipped.append(name)
        else:
            others.append(name)
    if others:
        raise ValueError(
            f"{argument} comes from another fit, or from before a renaming: its factors "
            f"{listing(others)} have other scores than this fit's. Compute it from this fit."
        )
    if flipped and signed:
        raise ValueError(
            f"{argument} was computed before a flip of {listing(flipped)}, so its signs are the "
            "opposite of this fit's. Compute it again from this fit."
        )
