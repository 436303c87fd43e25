"""Views rebuilt from factors, lazily where they are large."""

import copy
import uuid
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice
from mvfa._typing import Array
from mvfa.labels.frames import Frame
from mvfa.results.model import Model, Training, ViewModel

PARTS = ("signal", "joint", "individual", "partial", "covariate", "random")
LAZY_BYTES = 128 * 2**20
_CHUNK_ENTRIES = 2**22


def reconstruct(model: Model, training: Training, part: str, shrink: bool) -> xr.Dataset:
    check_choice("part", part, PARTS)
    scores = training.factors
    if part == "covariate":
        scores = training.factor_means
    elif part == "random":
        scores = scores - training.factor_means
    elif part != "signal":
        scores = scores * [source == part for source in model.sources]
    return fitted_views(model, scores, training.samples, shrink, with_mean=part == "signal")


def fitted_views(
    model: Model, scores: Array, samples: Frame, shrink: bool, with_mean: bool
) -> xr.Dataset:
    views = zip(model.views.items(), model.layout.of_view, strict=True)
    return xr.Dataset(
        {n: fitted_view(v, scores[:, own], samples, shrink, with_mean) for (n, v), own in views}
    )


def fitted_view(
    view: ViewModel, scores: Array, samples: Frame, shrink: bool, with_mean: bool
) -> xr.DataArray:
    features = view.features
    weights = view.weights(shrink, with_mean).reshape(*features.shape, -1)
    shape, chunks = (len(scores), *features.shape), None
    if view.chunked or 8 * len(scores) * len(view.mean) > LAZY_BYTES:
        chunks = _even_chunks(shape)
    array = samples.beside(features, fitted_values(scores, weights, chunks, np.dtype(float)))
    order = list(features.dims)
    order.insert(view.sample_axis, array.dims[0])
    return array.transpose(*order).assign_attrs(copy.deepcopy(view.attrs))


def _even_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks of one size, as Zarr needs, that take short dimensions whole."""
    chunks, room = [1] * len(shape), _CHUNK_ENTRIES
    for axis in sorted(range(len(shape)), key=lambda axis: (max(shape[axis], 4096), -axis)):
        chunks[axis] = max(min(shape[axis], room), 1)
        room //= chunks[axis]
    return tuple(chunks)


def _product(scores: Array, weights: Array, kind: Any) -> Array:
    flat = weights.reshape(-1, weights.shape[-1])
    values = scores @ flat[:, :-1].T
    values += flat[:, -1]
    return values.astype(kind, copy=False).reshape(len(scores), *weights.shape[:-1])


def fitted_values(scores: Array, weights: Array, chunks: Any, dtype: Any) -> Any:
    """[scores, 1] @ ``weights``, whose last axis is summed over; lazy if ``chunks`` is given."""
    if chunks is None:
        return _product(scores, weights, dtype)
    import dask.array as da

    def lazy(array: Array, parts: tuple[Any, ...]) -> Any:
        return da.from_array(array, (*parts, -1), name=f"sifa-operand-{uuid.uuid4().hex}")

    # A column of zeros keeps the scores from being empty at rank 0.
    scores = np.pad(scores, [(0, 0), (1, 0)])
    weights = np.concatenate([np.zeros_like(weights[..., :1]), weights], axis=-1)
    axes = tuple(range(weights.ndim))
    return da.blockwise(
        _product,
        axes,
        *(lazy(scores, chunks[:1]), (0, -1)),
        *(lazy(weights, chunks[1:]), (*axes[1:], -2)),
        concatenate=True,
        meta=np.empty((0,) * len(axes), dtype),
        kind=dtype,
    )
