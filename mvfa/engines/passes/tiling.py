"""How a pass cuts a view: into tiles, one a task, and each tile into float64 pieces."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from mvfa.engines.passes.dense import is_sparse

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

Whole = Literal["rows", "columns"] | None
"""What a kernel must see whole: its rows (all features) or its columns (all samples)."""


@dataclass(frozen=True)
class Source:
    """A view as a ``(sample, feature)`` NumPy or dask array of any real type."""

    name: str
    array: Any
    sliceable: bool = False
    """Whether this is one dask chunk over a file, so that a slice reads only itself."""

    @property
    def lazy(self) -> bool:
        return not isinstance(self.array, np.ndarray)

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @property
    def entry_bytes(self) -> int:
        """What an entry takes in a tile. A sparse tile stays sparse; only its pieces are dense."""
        sparse = is_sparse(getattr(self.array, "_meta", None))
        return _SPARSE_ENTRY_BYTES if sparse else self.array.itemsize

    @property
    def chunked(self) -> bool:
        """Whether tiles should follow the array's own chunks."""
        return self.lazy and not (self.sliceable and self.array.nbytes > STRIPE_BYTES)


@dataclass(frozen=True)
class Tiling:
    rows: list[slice]
    columns: list[slice]
    piece: tuple[int, int]
    rereads: int = 1
    """Above 1, tiles cut across chunks, and a chunk is read up to this many times."""


def slices(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def _merged(source: Source, axis: int, limit: float) -> list[slice]:
    """Runs of neighbouring chunks along an axis, each within ``limit`` unless one chunk is not."""
    if not source.chunked:
        return slices(0, source.shape[axis], max(int(limit), 1))
    edges = [0, 0]
    for size in source.array.chunks[axis]:
        if size and edges[-1] > edges[-2] and edges[-1] - edges[-2] + size > limit:
            edges.append(edges[-1])
        edges[-1] += size
    return [slice(*pair) for pair in pairwise(edges)]


def _longest(parts: list[slice]) -> int:
    return max(part.stop - part.start for part in parts)


def _chunk_length(source: Source, axis: int) -> int:
    return max(source.array.chunks[axis]) if source.chunked else 1


def plan_tiles(sources: tuple[Source, ...], whole: Whole, least_piece: int = 1) -> Tiling:
    """Tile one view, or several side by side if ``whole`` is ``"rows"``."""
    if whole is None:
        return _grid(sources[0])
    axis = 0 if whole == "rows" else 1
    breadth = sum(source.shape[1 - axis] for source in sources)
    line_bytes = sum(source.shape[1 - axis] * source.entry_bytes for source in sources)
    coarsest = max(sources, key=lambda source: _chunk_length(source, axis))
    chunk = _chunk_length(coarsest, axis)
    piece = max(PIECE_ENTRIES // breadth, least_piece)
    cuts, rereads = _merged(coarsest, axis, max(TILE_BYTES / line_bytes, piece)), 1
    split = any(source.chunked and source.array.numblocks[1 - axis] > 1 for source in sources)
    if split and chunk > 1 and chunk * line_bytes > STRIPE_BYTES:
        # Half, since the parts of a tile and the joined tile are in memory together.
        step = max(STRIPE_BYTES // 2 // line_bytes, 1)
        cuts = [part for cut in cuts for part in slices(cut.start, cut.stop, step)]
        rereads = -(-chunk // step)
    across = [slice(0, breadth)]
    if axis == 0:
        return Tiling(cuts, across, (piece, breadth), rereads)
    return Tiling(across, cuts, (breadth, piece), rereads)


def _grid(source: Source) -> Tiling:
    """Merge along the short side first, which keeps the partial results small."""
    entries = TILE_BYTES / source.entry_bytes
    sides = [_chunk_length(source, axis) for axis in (0, 1)]
    if min(sides) >= 256 and sides[0] * sides[1] >= entries / 8:
        entries = sides[0] * sides[1]  # Such chunks are worth a task each; merging only copies.
    short = int(source.shape[1] < source.shape[0])
    # A side longer than 8192 is cut too: square tiles return the least for their size.
    first = _merged(source, short, min(entries / _chunk_length(source, 1 - short), 8192))
    second = _merged(source, 1 - short, entries / _longest(first))
    rows, columns = (second, first) if short else (first, second)
    height, width = _longest(rows), _longest(columns)
    entries = PIECE_ENTRIES // 4  # Thin products are bound by memory, so stay in the cache.
    height = min(height, max(int(entries**0.5), entries // width))
    return Tiling(rows, columns, (height, max(entries // height, 1)))
