"""Rows by position from dense, masked and sparse arrays. A sparse one is never dense as a whole."""

import uuid
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from mvfa._typing import Array
from mvfa.engines.passes.dense import is_sparse

_BLOCK_ENTRIES = 2**22  # 32 MB in float64: half of a tile.


def block_lines(length: int) -> int:
    """How many rows, or columns, of this length make up a dense block."""
    return max(_BLOCK_ENTRIES // max(length, 1), 1)


def unmasked(values: Any) -> Any:
    """A masked array, or dask over masked chunks, with NaN for its mask; all else as it is."""
    if not isinstance(getattr(values, "_meta", values), np.ma.MaskedArray):
        return values
    kind = _with_gaps(values.dtype) if values.dtype.kind in "fiub" else np.dtype(object)
    if isinstance(values, np.ndarray):
        return np.ma.filled(values.astype(kind), np.nan)
    return values.map_blocks(unmasked, meta=np.empty((0,) * values.ndim, kind))


def densified(values: Any) -> Any:
    """Plain NumPy or dask over NumPy; a sparse array is made dense by blocks, when computed."""
    if not is_sparse(values):
        return unmasked(values)
    if values.ndim == 2:
        return _dense_rows(values, np.arange(values.shape[0]))
    import dask.array as da

    meta = np.empty((0,) * values.ndim, values.dtype)
    lazy: Any = values if isinstance(values, da.Array) else da.from_array(values, name=False)
    return lazy.map_blocks(lambda block: block.todense(), meta=meta)


def take_rows(values: Any, rows: Array) -> Any:
    """Rows of a matrix by position, with NaN at -1, in a form that xarray can hold."""
    values = unmasked(values)
    unchanged = np.array_equal(rows, np.arange(values.shape[0]))
    if is_sparse(values) and not (unchanged and hasattr(values, "dask")):
        return _dense_rows(values, rows)
    if unchanged:
        return values
    if (rows >= 0).all():
        return values[rows]
    taken = values[np.maximum(rows, 0)].astype(_with_gaps(values.dtype))
    return np.where(rows[:, None] >= 0, taken, np.nan)


def _with_gaps(dtype: Any) -> Any:
    """The narrowest floats that hold this type exactly."""
    return np.result_type(dtype, np.float32)


def _dense_rows(values: Any, rows: Array) -> Any:
    """A dask array, each of whose blocks gathers its rows from the sparse chunks that hold them."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    if not isinstance(values, da.Array) and getattr(values, "fill_value", 0) != 0:
        values = da.from_array(values, name=False)  # SciPy can leave out nothing but zeros.
    grid: Any
    width = block_lines(len(rows))
    if isinstance(values, da.Array):
        grid, chunks, sources = values.__dask_keys__(), values.chunks, [values]
        if getattr(values._meta, "format", None) != "csc":  # Only CSC is cheap to cut by column.
            width = max(*chunks[1], 1)
    else:
        matrix = _as_scipy(values).tocsr()[np.maximum(rows, 0)]
        rows = np.where(rows < 0, -1, np.arange(len(rows)))
        (grid, chunks), sources = _stripes(matrix), []
        width = max(*chunks[1], 1)
    columns = [(j, part) for j, size in enumerate(chunks[1]) for part in _cuts(size, width)]
    widths = tuple(part.stop - part.start for _, part in columns)
    bands = _cuts(len(rows), block_lines(max(widths, default=1)))
    name, kind, layer = f"dense-{uuid.uuid4().hex}", _with_gaps(values.dtype), {}
    starts = np.cumsum([0, *chunks[0]])
    for i, band in enumerate(bands):
        owners = np.searchsorted(starts, rows[band], side="right") - 1  # -1 for an absent row.
        used = np.unique(owners[owners >= 0])
        picks = [rows[band][owners == k] - starts[k] for k in used]
        for n, (j, part) in enumerate(columns):
            layer[name, i, n] = (_gather, [grid[k][j] for k in used], picks, owners, part, kind)
    graph = HighLevelGraph.from_collections(name, layer, sources)  # type: ignore[arg-type]
    heights = tuple(band.stop - band.start for band in bands)
    return da.Array(graph, name, (heights, widths), meta=np.empty((0, 0), kind))


def _cuts(size: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(*ends) for ends in pairwise([0, *range(step, size, step), size])]


def _stripes(matrix: Any) -> tuple[list[list[Any]], tuple[list[int], list[int]]]:
    """A grid of sparse blocks that span the short side, as a fit reads them, and their sizes."""
    parts = _cuts(max(matrix.shape), block_lines(min(matrix.shape)))
    sizes = [part.stop - part.start for part in parts]
    if matrix.shape[0] >= matrix.shape[1]:
        return [[matrix[part]] for part in parts], (sizes, [matrix.shape[1]])
    matrix = matrix.tocsc()
    return [[matrix[:, part] for part in parts]], ([matrix.shape[0]], sizes)


def _as_scipy(block: Any) -> Any:
    """The stored entries of a sparse matrix of either package, as CSR or CSC."""
    if not scipy.sparse.issparse(block):
        listed = block.asformat("coo")
        block = scipy.sparse.coo_array((listed.data, tuple(listed.coords)), listed.shape)
    return block if block.format == "csc" else block.tocsr()


def _gather(blocks: list[Any], picks: list[Array], owners: Array, part: slice, kind: Any) -> Array:
    """One dense block. ``owners`` numbers the chunk that each row is from, or is -1."""
    pieces = []
    for block, rows in zip(blocks, picks, strict=True):
        stored = _as_scipy(block)
        stored = stored if part == slice(0, stored.shape[1]) else stored[:, part]
        stored = stored if np.array_equal(rows, np.arange(stored.shape[0])) else stored[rows]
        if (fill := getattr(block, "fill_value", 0)) == 0:
            pieces.append(stored.astype(kind, copy=False).toarray(order="C"))
        else:
            listed = stored.tocoo()
            pieces.append(np.full(stored.shape, fill, kind))
            pieces[-1][listed.row, listed.col] = listed.data
    if len(pieces) == 1 and len(pieces[0]) == len(owners):
        return pieces[0]
    dense = np.full((len(owners), part.stop - part.start), np.nan, kind)
    for owner, piece in zip(np.unique(owners[owners >= 0]), pieces, strict=True):
        dense[owners == owner] = piece
    return dense
