"""Plain NumPy pieces from a tile of any array type that dask can hold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from mvfa._typing import Array


def is_sparse(values: Any) -> bool:
    """Whether this is an array of SciPy or of the package `sparse`, or dask over one."""
    return hasattr(getattr(values, "_meta", values), "todense")


def dense_pieces(block: Any, rows: list[slice], columns: list[slice]) -> Iterator[Array]:
    """The pieces of a block, row after row. Only one piece at a time is made dense."""
    if is_sparse(block):
        yield from _sparse_pieces(block, rows, columns)
        return
    if not isinstance(block, np.ma.MaskedArray):
        block = np.asarray(block)
    for down in rows:
        for across in columns:
            yield _unmasked(block[down, across])


def _unmasked(piece: Array) -> Array:
    if isinstance(piece, np.ma.MaskedArray):
        return np.ma.filled(piece.astype(np.result_type(piece.dtype, np.float32)), np.nan)
    return piece


def _sparse_pieces(block: Any, rows: list[slice], columns: list[slice]) -> Iterator[Array]:
    """Rows are cut from CSR and columns from CSC, so that a cut costs only what it holds."""
    fill = getattr(block, "fill_value", 0)  # xarray's sparse arrays leave out NaN, not 0.
    if not scipy.sparse.issparse(block):
        listed = block.asformat("coo")
        block = scipy.sparse.coo_array((listed.data, tuple(listed.coords)), listed.shape)
    if len(rows) > 1:
        block = block.tocsr()
    for down in rows:
        band = block[down] if len(rows) > 1 else block
        if len(columns) > 1:
            band = band.tocsc()
        for across in columns:
            piece = band[:, across] if len(columns) > 1 else band
            if fill == 0:
                yield piece.toarray(order="C")
            else:
                listed, dense = piece.tocoo(), np.full(piece.shape, fill, piece.dtype)
                dense[listed.row, listed.col] = listed.data
                yield dense
