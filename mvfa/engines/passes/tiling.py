"""How a pass cuts a view: into tiles, one a task, and each tile into float64 pieces."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from mvfa.engines.passes.dense import is_sparse
from mvfa.engines.passes.edits import Edits

TILE_BYTES = 64 * 2**20
"""Chunks are merged into tiles of about this size, as stored, which dwarfs a task's overhead."""
STRIPE_BYTES = 384 * 2**20
"""A whole-row or whole-column tile larger than this is cut across its chunks.

That costs further reads, so the limit is as high as a worker thread with a gigabyte can bear.
"""
PIECE_ENTRIES = 2**21
"""A kernel sees about this many entries at once: 16 MB in float64, and a few copies of that."""
_SPARSE_ENTRY_BYTES = 2
"""Density is unknown until a chunk is read. This allows for one entry in six, at 12 bytes each."""
_LONGEST_SHORT_SIDE = 8192
"""A tile in a grid is cut along the view's short side too, beyond this. A tile's outputs grow with
its sides, so square tiles return the least for their size."""
_SQUARISH_SIDE = 256
"""A chunk with two such sides, and an eighth of a tile's entries, is worth a task of its own.
Merging such chunks would only copy them."""

Whole = Literal["rows", "columns"] | None
"""What a kernel must see whole: its rows (all features) or its columns (all samples)."""


@dataclass(frozen=True)
class Source:
    """A view as a ``(sample, feature)`` NumPy, SciPy or dask array of any real type."""

    name: str
    array: Any
    sliceable: bool = False
    """Whether this is one dask chunk over a file, so that a slice reads only itself."""
    edits: Edits | None = None

    @property
    def lazy(self) -> bool:
        return hasattr(self.array, "dask")

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @property
    def entry_bytes(self) -> int:
        """What an entry takes in a tile. A sparse tile stays sparse; only its pieces are dense."""
        if is_sparse(self.array):  # In memory, small tiles cost nothing, and keep threads busy.
            return _SPARSE_ENTRY_BYTES if self.lazy else 16
        return self.array.itemsize

    @property
    def chunked(self) -> bool:
        """Whether tiles should follow the array's own chunks."""
        return self.lazy and not (self.sliceable and self.array.nbytes > STRIPE_BYTES)


@dataclass(frozen=True)
class Tiling:
    """A grid of tiles, one for each pair of a span of ``rows`` and a span of ``columns``."""

    rows: list[slice]
    columns: list[slice]
    piece: tuple[int, int]
    """The height and the width of the pieces that a tile is cut into."""
    rereads: int = 1
    """Above 1, tiles cut across chunks, and a chunk is read up to this many times."""


def slices(start: int, stop: int, step: int) -> list[slice]:
    """A range in spans of ``step``. The last may be shorter."""
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def _merged(source: Source, axis: int, limit: float) -> list[slice]:
    """Runs of neighbouring chunks along an axis, each within ``limit`` unless one chunk is not."""
    if not source.chunked:
        return slices(0, source.shape[axis], max(int(limit), 1))
    runs = []
    start = 0
    stop = 0
    for size in source.array.chunks[axis]:
        overflows = size > 0 and stop + size - start > limit
        if overflows and stop > start:
            runs.append(slice(start, stop))
            start = stop
        stop += size
    return [*runs, slice(start, stop)]


def _longest(parts: list[slice]) -> int:
    return max(part.stop - part.start for part in parts)


def _chunk_length(source: Source, axis: int) -> int:
    """The longest chunk along an axis; 1 for a view that can be cut anywhere."""
    return max(source.array.chunks[axis]) if source.chunked else 1


def plan_tiles(
    sources: tuple[Source, ...], whole: Whole, least_piece: int = 1, elementwise: bool = False
) -> Tiling:
    """Tile one view, or several side by side if ``whole`` is ``"rows"``."""
    if whole is None:  # Thin products are bound by memory too, so their pieces are small.
        return _grid(sources[0], PIECE_ENTRIES // (32 if elementwise else 4))
    return _stripes(sources, 0 if whole == "rows" else 1, least_piece)


def _stripes(sources: tuple[Source, ...], axis: int, least_piece: int) -> Tiling:
    """Tiles that are cut along one ``axis`` alone. A line is a whole row, or a whole column."""
    other_axis = 1 - axis
    line_length = sum(source.shape[other_axis] for source in sources)
    line_bytes = sum(source.shape[other_axis] * source.entry_bytes for source in sources)
    coarsest = max(sources, key=lambda source: _chunk_length(source, axis))
    chunk_lines = _chunk_length(coarsest, axis)
    piece_lines = max(PIECE_ENTRIES // line_length, least_piece)
    cuts = _merged(coarsest, axis, max(TILE_BYTES / line_bytes, piece_lines))

    rereads = 1
    lines_span_chunks = any(
        source.chunked and source.array.numblocks[other_axis] > 1 for source in sources
    )
    if lines_span_chunks and chunk_lines > 1 and chunk_lines * line_bytes > STRIPE_BYTES:
        # Half, since the parts of a tile and the joined tile are in memory together.
        tile_lines = max(STRIPE_BYTES // 2 // line_bytes, 1)
        cuts = [part for cut in cuts for part in slices(cut.start, cut.stop, tile_lines)]
        rereads = math.ceil(chunk_lines / tile_lines)

    uncut = [slice(0, line_length)]
    if axis == 0:
        return Tiling(cuts, uncut, (piece_lines, line_length), rereads)
    return Tiling(uncut, cuts, (line_length, piece_lines), rereads)


def _grid(source: Source, piece_entries: int) -> Tiling:
    """Merge along the short side first, which keeps the partial results small."""
    tile_entries = TILE_BYTES / source.entry_bytes
    chunk_shape = [_chunk_length(source, axis) for axis in (0, 1)]
    chunk_entries = chunk_shape[0] * chunk_shape[1]
    if min(chunk_shape) >= _SQUARISH_SIDE and chunk_entries >= tile_entries / 8:
        tile_entries = chunk_entries

    short_axis = 1 if source.shape[1] < source.shape[0] else 0
    long_axis = 1 - short_axis
    short_limit = min(tile_entries / chunk_shape[long_axis], _LONGEST_SHORT_SIDE)
    cuts = {short_axis: _merged(source, short_axis, short_limit)}
    cuts[long_axis] = _merged(source, long_axis, tile_entries / _longest(cuts[short_axis]))
    rows = cuts[0]
    columns = cuts[1]

    # A piece is square, unless the tile is too narrow or too low for that.
    height = max(int(piece_entries**0.5), piece_entries // _longest(columns))
    height = min(height, _longest(rows))
    width = max(piece_entries // height, 1)
    return Tiling(rows, columns, (height, width))
