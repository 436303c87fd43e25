"""Other names and signs for a fit's factors, and the same for a later fit that is like it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.labels.ranks import factor_frame
from mvfa.results.model import Model, Training, ViewModel
from mvfa.results.prediction.reconstruction import marked

LEAST_COSINE = 0.8
"""Between two fits' loadings. Below it, `reproducibility` too would call it another factor."""


def renamed(model: Model, mapping: Mapping[str, str]) -> Model:
    if not isinstance(mapping, Mapping):
        raise TypeError(f"rename takes a mapping such as {{'joint_1': 'diet'}}, not {mapping!r}.")
    marked(model, mapping)
    if unfit := [new for new in mapping.values() if not isinstance(new, str) or not new.strip()]:
        raise ValueError(
            f"A factor's name must be text that is not blank, unlike {listing(unfit)}."
        )
    names = [str(mapping.get(name, name)) for name in model.factor_names]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"Several factors would be called {listing(repeated)}.")
    return replace(model, names=tuple(names))


def flipped(model: Model, training: Training, names: Iterable[str]) -> tuple[Model, Training]:
    return _signed(model, training, np.where(marked(model, names), -1.0, 1.0))


def _signed(model: Model, training: Training, signs: Array) -> tuple[Model, Training]:
    of_view = [signs[own] for own in model.layout.of_view]
    views = map(_signed_view, model.views.values(), of_view)
    anchors = model.anchors
    if anchors is not None:
        pairs = zip(anchors.precisions, of_view, strict=True)
        anchors = replace(
            anchors,
            scores=tuple(map(np.multiply, anchors.scores, of_view)),
            precisions=tuple(precision * np.outer(own, own) for precision, own in pairs),
        )
    model = replace(
        model,
        views=dict(zip(model.views, views, strict=True)),
        function=model.function.affine(np.diag(signs), np.zeros(len(signs))),
        anchors=anchors,
        names=tuple(model.factor_names),
    )
    factors = training.factors * signs
    return model, replace(training, factors=factors, factor_means=training.factor_means * signs)


def _signed_view(view: ViewModel, signs: Array) -> ViewModel:
    spread = view.spread
    return replace(
        view,
        loadings=view.loadings * signs,
        shrinkage=view.shrinkage * np.outer(signs, signs),
        spread=None if spread is None else replace(spread, centre=spread.centre * signs),
    )


def _cosines(model: Model, earlier: Model) -> Array:
    """``(factor, earlier factor)``, over the features that both fits have."""
    cross = np.zeros((model.layout.n_factors, earlier.layout.n_factors))
    squares = np.zeros(len(cross))
    earlier_squares = np.zeros(cross.shape[1])
    for k, (name, view) in enumerate(model.views.items()):
        if (other := earlier.views.get(name)) is None or other.features.dims != view.features.dims:
            continue
        numbered = (x.features.label(np.arange(len(x.mean))) for x in (view, other))
        try:
            here, there = (x.values.ravel() for x in xr.align(*numbered))
        except ValueError:  # Features without distinct labels, in other numbers.
            continue
        own = model.layout.of_view[k]
        earlier_own = earlier.layout.of_view[list(earlier.views).index(name)]
        unit = 1.0 if view.unit is None else view.unit[here, None]
        loadings = view.loadings[here] / unit
        earlier_loadings = other.loadings[there] / unit
        cross[np.ix_(own, earlier_own)] += loadings.T @ earlier_loadings
        squares[own] += np.sum(loadings**2, axis=0)
        earlier_squares[earlier_own] += np.sum(earlier_loadings**2, axis=0)
    return cross / np.sqrt(np.outer(squares, earlier_squares)).clip(1e-300)


def named_like(model: Model, training: Training, earlier: Model) -> tuple[Model, Training]:
    """Each factor takes the name and the sign of the earlier one of its block that it matches."""
    if not earlier.names:
        return model, training
    cosines = _cosines(model, earlier)
    blocks, earlier_blocks = (x.factors().labels["block"].values for x in (model, earlier))
    # The 1 makes any pair within a block better than any across blocks.
    gains = (1 + cosines**2) * (blocks[:, None] == earlier_blocks)
    match = linear_sum_assignment(gains, maximize=True)[1]
    cosine = cosines[np.arange(len(match)), match]
    names = np.array(earlier.names)[match]
    usual = factor_frame(earlier.blocks, list(earlier.views)).labels["factor"].values[match]
    if len(changed := names[(names != usual) & (np.abs(cosine) < LEAST_COSINE)]):
        warn(
            f"The factors {listing(changed)} have their names from the fit in ranks=, but here "
            "their loadings are not much like those. Check that the names still suit them."
        )
    model = replace(model, names=tuple(names.tolist()))
    return _signed(model, training, np.where(cosine < 0, -1.0, 1.0))
