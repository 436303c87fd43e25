"""Jobs that multiply a standardised view, (Y - mean) * weight, by thin matrices."""

from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.tiling import Source, Whole


def _products(
    piece: Piece,
    *,
    complete: bool,
    whole: Whole,
    mean: Array,
    weight: Array,
    right: Array | None = None,
    left: Array | None = None,
    mask_right: Array | None = None,
    mask_left: Array | None = None,
) -> Partials:
    """See `products`. The weights go into the thin matrices, which spares a pass over the piece."""
    centred = np.subtract(piece.blocks[0], mean, dtype=np.float64)
    if not complete:
        gaps = np.isnan(centred)
        np.copyto(centred, 0.0, where=gaps)
    weight = weight[:, None]

    def times(matrix: Array) -> Array:
        return centred @ (matrix * weight)

    def transpose_times(matrix: Array) -> Array:
        return (matrix.T @ centred).T * weight

    outputs: Partials = {}
    if right is not None:
        product = times(right)
        outputs["right", piece.row] = product
        if whole == "rows":
            outputs["back", piece.column] = transpose_times(product)
    if left is not None:
        product = transpose_times(left)
        outputs["left", piece.column] = product
        if whole == "columns":
            outputs["back", piece.row] = times(product)
    if mask_right is not None:
        outputs["mask", piece.row] = ~gaps @ np.where(weight > 0, mask_right, 0)
    if mask_left is not None:
        outputs["mask", piece.column] = (mask_left.T @ ~gaps).T
    return outputs


def products(
    source: Source, mean: Array, weight: Array, complete: bool, whole: Whole = None, **thin: Array
) -> Job:
    """Products with the standardised view Y, or with its mask M of observed entries.

    The ``thin`` matrix ``right`` gives Y @ right as ``"right"``, and ``left`` gives Y' @ left as
    ``"left"``. Either ``mask_right`` or ``mask_left`` gives the like product of M as ``"mask"``.

    With whole rows the pass also gives Y'Y @ ``right``, and with whole columns YY' @ ``left``,
    as ``"back"``. A view that is ``complete`` is not searched for gaps, and has no mask.
    """
    by_row = {name: x for name, x in thin.items() if name in ("left", "mask_left")}
    by_column = {name: x for name, x in thin.items() if name not in by_row}
    by_column |= {"mean": mean, "weight": weight}
    kernel = partial(_products, complete=complete, whole=whole)
    return Job((source,), kernel, concatenated, whole, by_row, by_column)


def standardised(piece: Piece, k: int, mean: Array, weight: Array) -> tuple[Array, Array]:
    """(Y - mean) * weight with 0 in the gaps, and the entries that count: observed and used."""
    seen = ~np.isnan(piece.blocks[k]) & (weight > 0)
    values = np.subtract(piece.blocks[k], mean, dtype=np.float64)
    np.copyto(values, 0.0, where=~seen)
    values *= weight
    return values, seen


def _norms(piece: Piece, *, mean: Array, weight: Array, left: Array) -> Partials:
    flat = left.reshape(len(left), -1)
    outputs = _products(piece, complete=False, whole=None, mean=mean, weight=weight, left=flat)
    product = outputs["left", piece.column].reshape(-1, *left.shape[1:])
    return {("norms", piece.column): np.linalg.norm(product, axis=-1)}


def product_norms(source: Source, survey: Survey, left: Array) -> Job:
    """The norms along the last axis of Y' @ ``left``, which is never held whole."""
    columns = {"mean": survey.mean, "weight": survey.weight}
    return Job((source,), _norms, concatenated, "columns", {"left": left}, columns)


def spread_out(used: Array, values: Array) -> Array:
    """Rows for the used features only, with zeros put in for the rest."""
    if used.all():
        return values
    full = np.zeros((len(used), *values.shape[1:]), np.result_type(values, np.float32))
    full[used] = values
    return full
