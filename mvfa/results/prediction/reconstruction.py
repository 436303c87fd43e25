"""Views rebuilt from factors, lazily where they are large."""

import copy
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import check_choice, listing
from mvfa._typing import Array
from mvfa.labels.frames import Frame
from mvfa.results.model import Model, Training, ViewModel

PARTS = ("signal", "joint", "individual", "partial", "covariate", "random")
LAZY_BYTES = 128 * 2**20
_CHUNK_ENTRIES = 2**22


def marked(model: Model, names: Iterable[str]) -> Array:
    """``(factor,)``: which factors are named."""
    known = model.factors().labels["factor"].values
    listed = names if isinstance(names, str | xr.DataArray) else list(names)
    names = np.ravel(listed).tolist()
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"Unknown factor {unknown[0]!r}; choose from {listing(known, 30)}.")
    return np.isin(known, names)


def scores_of(model: Model, training: Training, factors: Any) -> tuple[Array, Frame]:
    """Any factor values as a ``(sample, factor)`` matrix over all factors, and their samples."""
    known = model.factors().labels["factor"].values
    sample_dim = training.options["sample_dim"]
    if isinstance(factors, pd.DataFrame):
        factors = xr.DataArray(
            factors.rename_axis(index=None, columns=None), dims=(sample_dim, "factor")
        )
    elif not isinstance(factors, xr.DataArray):
        factors = xr.DataArray(np.atleast_2d(factors), dims=(sample_dim, "factor"))
    if "factor" not in factors.dims and "factor" in factors.coords:
        factors = factors.expand_dims("factor")
    if factors.dims == ("factor",):
        factors = factors.expand_dims(sample_dim)
    if factors.ndim != 2 or "factor" not in factors.dims:
        raise ValueError(
            f"factors needs 'factor' and one more dimension, not {listing(factors.dims)}."
        )
    factors = factors.transpose(..., "factor")
    if "factor" in factors.indexes:
        marked(model, factors["factor"].values)
        factors = factors.drop_vars("block", errors="ignore").reindex(factor=known, fill_value=0.0)
    elif factors.shape[1] != len(known):
        raise ValueError(
            f"Without names, factors needs all {len(known)} columns, not {factors.shape[1]}."
        )
    if not np.isfinite(scores := factors.to_numpy().astype(float)).all():
        raise ValueError(
            "factors has NaN or infinite values; a factor that is to be left out is 0."
        )
    return scores, Frame.of(factors, factors.dims[:1], scalars=True)


def reconstruct(
    model: Model, training: Training, part: str, shrink: bool, factors: Array | None = None
) -> xr.Dataset:
    """``factors`` marks those to keep."""
    check_choice("part", part, PARTS)
    scores = training.factors
    if part == "covariate":
        scores = training.factor_means
    elif part == "random":
        scores = scores - training.factor_means
    elif part != "signal":
        scores = scores * [source == part for source in model.sources]
    if factors is not None:
        scores = scores * factors
    return fitted_views(model, scores, training.samples, shrink, part == "signal", training.offsets)


def fitted_views(
    model: Model,
    scores: Array,
    samples: Frame,
    shrink: bool,
    with_mean: bool,
    offsets: Array | None = None,
    std: Array | None = None,
) -> xr.Dataset:
    views = {}
    for k, (name, view) in enumerate(model.views.items()):
        own = model.layout.of_view[k]
        offset = None if offsets is None else offsets[:, k]
        spread = None if std is None else std[:, own]
        views[name] = fitted_view(view, scores[:, own], samples, shrink, with_mean, offset, spread)
    return xr.Dataset(views)


def fitted_view(
    view: ViewModel,
    scores: Array,
    samples: Frame,
    shrink: bool,
    with_mean: bool,
    offset: Array | None = None,
    std: Array | None = None,
) -> xr.DataArray:
    """Expected values ``with_mean``; otherwise deviations, which are on the link scale."""
    features = view.features
    shape = (len(scores), *features.shape)
    chunks = None
    if view.chunked or 8 * len(scores) * len(view.mean) > LAZY_BYTES:
        chunks = _even_chunks(shape)
    if with_mean:
        positions = np.arange(len(view.mean)).reshape(features.shape)
        values = expected_values(
            view, scores, positions, shrink, offset, std, chunks, np.dtype(float)
        )
    else:
        weights = view.weights(shrink, with_mean).reshape(*features.shape, -1)
        values = fitted_values(scores, weights, chunks, np.dtype(float))
    array = samples.label_with(features, values)
    order = list(features.dims)
    order.insert(view.sample_axis, array.dims[0])
    return array.transpose(*order).assign_attrs(copy.deepcopy(view.attrs))


def expected_values(
    view: ViewModel,
    scores: Array,
    positions: Array,
    shrink: bool,
    offset: Array | None,
    std: Array | None,
    chunks: Any,
    dtype: Any,
) -> Any:
    """The features at ``positions``, or NaN at -1, for samples with log size factors ``offset``.

    Given the factors' ``std``, the link is averaged over their uncertainty and the loadings'.
    """
    weights = view.weights(shrink, with_mean=True)
    spread = view.spread if std is not None else None
    if spread is not None:
        weights[:, -1] = np.where(np.isnan(view.mean), np.nan, spread.intercept)
    offset = np.zeros(len(scores)) if offset is None or view.depth is None else offset

    def predictor(scores: Array, weights: Array) -> Any:
        if view.depth is not None:
            scores = np.column_stack([offset, scores])
            weights = np.insert(weights, 0, 1.0, axis=1)
        weights = weights[positions]
        weights[positions < 0] = np.nan
        return fitted_values(scores, weights, chunks, dtype)

    def mean(*arguments: Any) -> Any:
        if chunks is None or view.kind.identity_link:
            return view.kind.mean(*arguments)
        return arguments[0].map_blocks(view.kind.mean, *arguments[1:], dtype=dtype)

    def capped(values: Any) -> Any:
        if view.depth is None or view.depth.ceiling is None:
            return values
        ceiling = np.column_stack([view.depth.ceiling, np.zeros(len(view.mean))])[positions]
        sizes = np.exp(offset)[:, None]
        return np.minimum(values, fitted_values(sizes, ceiling, chunks, dtype))

    if spread is None or std is None:
        return capped(mean(predictor(scores, weights)))
    # Var[u'v] = Var[u]'E[v^2] + Var[v]'(u - centre)^2
    second = np.hstack([view.loadings**2 + spread.variance, spread.weights()])
    variance = fitted_values(
        np.hstack([std**2, scores**2, scores]), second[positions], chunks, dtype
    )
    fitted = mean(predictor(scores, weights), variance)
    null = mean(predictor(scores[:, :0], spread.null[:, None]))
    return capped(fitted + spread.null_weight[positions].astype(dtype) * (null - fitted))


def given_detection(view: ViewModel, expected: Any, positions: Array, outcome: Array) -> Any:
    """The means of a censored view's values, if each sample's are `DETECTED` or `NOT_DETECTED`.

    An ``outcome`` of NaN is neither.
    ``expected`` may be lazy, and its features are those at ``positions``.
    """
    assert view.shift is not None and view.unit is not None and view.parameter is not None
    parameter = view.parameter
    shift = view.shift
    divisor = view.scale * view.unit
    completed = view.kind.completed

    def moved(values: Array, at: Array, outcome: Array) -> Array:
        predictor = (values - shift[at]) / divisor[at]
        given = completed(outcome, predictor, parameter[at]) * divisor[at] + shift[at]
        return np.where(np.isinf(outcome) & view.used[at], given, values).astype(values.dtype)

    by_sample = outcome.reshape(-1, *[1] * positions.ndim)
    if isinstance(expected, np.ndarray):
        return moved(expected, positions, by_sample)
    import dask.array as da

    at = da.from_array(positions, expected.chunks[1:])
    by_sample = da.from_array(by_sample, (expected.chunks[0], *by_sample.shape[1:]))
    return da.map_blocks(moved, expected, at, by_sample, meta=expected._meta)


def _even_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks of one size, as Zarr needs, that take short dimensions whole."""
    chunks = [1] * len(shape)
    room = _CHUNK_ENTRIES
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
