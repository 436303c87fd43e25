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
    """With NaN for the masked entries, in a type that can hold it."""
    if isinstance(piece, np.ma.MaskedArray):
        return np.ma.filled(piece.astype(np.result_type(piece.dtype, np.float32)), np.nan)
    return piece


def _sparse_pieces(block: Any, rows: list[slice], columns: list[slice]) -> Iterator[Array]:
    """Rows are cut from CSR and columns from CSC, so that a cut costs only what it holds."""
    fill = getattr(block, "fill_value", 0)  # xarray's sparse arrays leave out NaN, not 0.
    if not scipy.sparse.issparse(block):
        listed = block.asformat("coo")
        block = scipy.sparse.coo_array((listed.data, tuple(listed.coords)), listed.shape)
    cut_rows = len(rows) > 1
    cut_columns = len(columns) > 1
    if cut_rows:
        block = block.tocsr()
    for down in rows:
        band = block[down] if cut_rows else block
        if cut_columns:
            band = band.tocsc()
        for across in columns:
            piece = band[:, across] if cut_columns else band
            yield _filled(piece, fill)


def _filled(piece: Any, fill: float) -> Array:
    """A SciPy sparse array as a dense one, with ``fill`` for the entries that it leaves out."""
    if fill == 0:
        return piece.toarray(order="C")
    listed = piece.tocoo()
    dense = np.full(piece.shape, fill, piece.dtype)
    dense[listed.row, listed.col] = listed.data
    return dense
