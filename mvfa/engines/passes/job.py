"""A job is a kernel mapped over the pieces of some views, with its outputs added up."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.engines.passes.dense import dense_pieces
from mvfa.engines.passes.edits import Edits
from mvfa.engines.passes.tiling import Source, Tiling, Whole, plan_tiles, slices

Partials = dict[tuple[Any, ...], Any]
"""Outputs by key. Outputs with the same key are added; a key's first item names the output.

Key an output that belongs to some rows by ``piece.row`` itself, and likewise ``piece.column``.
It then goes straight to the client, and no worker has to hold the outputs of a whole pass.
"""
Kernel = Callable[..., Partials]


class RowStart(int):
    """`Piece.row`. A key that holds it can recur only in the tiles of the same rows."""


class ColumnStart(int):
    """`Piece.column`. A key that holds it can recur only in the tiles of the same columns."""


@dataclass(frozen=True)
class Piece:
    """What a kernel sees: a dense block of each view, in its stored type, and where they begin."""

    blocks: tuple[Array, ...]
    names: tuple[str, ...]
    row: int
    column: int
    workspace: dict[str, Array] = field(default_factory=dict)
    """Shared by the pieces of a tile."""

    def scratch(self, height: int, width: int) -> Array:
        """Room that the next piece will use again, since fresh memory is slow to touch."""
        if len(self.workspace.get("scratch", ())) < height * width:
            self.workspace["scratch"] = np.empty(height * width)
        return self.workspace["scratch"][: height * width].reshape(height, width)


@dataclass(frozen=True)
class Job:
    """``kernel(piece, **operands)``, where each operand is cut to the piece's rows or columns."""

    sources: tuple[Source, ...]
    kernel: Kernel
    finish: Callable[[Partials], dict[str, Array]]
    """Turns the sum of the kernel's outputs into plain arrays, which a checkpoint can store."""
    whole: Whole = None
    by_row: Mapping[str, Array] = field(default_factory=dict)
    """The operands whose first axis runs over the samples."""
    by_column: Mapping[str, Array] = field(default_factory=dict)
    """The operands whose first axis runs over the features."""
    least_piece: int = 1
    """The fewest whole rows, or whole columns, that are worth a call of the kernel."""
    elementwise: bool = False
    """Whether the kernel makes many arrays like its piece, which should all stay in the cache."""

    @property
    def lazy(self) -> bool:
        return any(source.lazy for source in self.sources)

    def tiling(self) -> Tiling:
        return plan_tiles(self.sources, self.whole, self.least_piece, self.elementwise)

    def with_edits(self) -> "Job":
        """The same job, with a kernel that first applies the edits of its sources."""
        edits = tuple(source.edits for source in self.sources)
        if not any(edits):
            return self
        return replace(self, kernel=partial(_edited, inner=self.kernel, edits=edits))


def _edited(
    piece: Piece, *, inner: Kernel, edits: tuple[Edits | None, ...], **operands: Array
) -> Partials:
    blocks = []
    for block, of_view in zip(piece.blocks, edits, strict=True):
        rows = piece.row + np.arange(block.shape[0])
        columns = piece.column + np.arange(block.shape[1])
        blocks.append(block if of_view is None else of_view.applied(block, rows, columns))
    return inner(replace(piece, blocks=tuple(blocks)), **operands)


def add_up(parts: Iterable[Partials]) -> Partials:
    """Join partials, adding those with equal keys. No output is changed in place."""
    total: Partials = {}
    for part in parts:
        for key, output in part.items():
            total[key] = total[key] + output if key in total else output
    return total


def ordered(partials: Partials, name: str) -> list[Any]:
    """The outputs with one name, in the order of their keys."""
    return [partials[key] for key in sorted(key for key in partials if key[0] == name)]


def concatenated(partials: Partials) -> dict[str, Array]:
    """Join the outputs of each name along their first axis. The parts are freed on the way."""
    joined = {}
    for name in {key[0] for key in partials}:
        keys = sorted(key for key in partials if key[0] == name)
        length = sum(len(partials[key]) for key in keys)
        other_axes = partials[keys[0]].shape[1:]
        dtype = np.result_type(*{partials[key].dtype for key in keys})
        joined[name] = np.empty((length, *other_axes), dtype)
        start = 0
        for key in keys:
            part = partials.pop(key)
            joined[name][start : start + len(part)] = part
            start += len(part)
    return joined


@dataclass(frozen=True)
class Band:
    """The rows, or the columns, that a line of tiles has in common, and what is cut to them."""

    span: slice
    operands: dict[str, Array]
    held: dict[int, Array]
    """By position, the views in memory that stand beside lazy ones."""

    def __sizeof__(self) -> int:
        """Tells a dask scheduler what it costs to keep this, or to move it."""
        return sum(x.nbytes for x in (*self.operands.values(), *self.held.values()))


def bands(spans: list[slice], operands: Mapping[str, Array]) -> list[Band]:
    return [Band(span, _cut(operands, span), {}) for span in spans]


def _cut(operands: Mapping[str, Array], part: slice) -> dict[str, Array]:
    return {name: array[part] for name, array in operands.items()}


@dataclass(frozen=True)
class TileKernel:
    """A job's kernel, applied to each piece of one tile. On dask, one call is one task."""

    kernel: Kernel
    names: tuple[str, ...]
    piece_shape: tuple[int, int]

    def __call__(self, rows: Band, columns: Band, *lazy_blocks: Any) -> Partials:
        """``lazy_blocks`` are the tile's part of each view that ``rows`` does not hold."""
        lazy = iter(lazy_blocks)
        blocks = [rows.held[k] if k in rows.held else next(lazy) for k in range(len(self.names))]
        return add_up(self._outputs(rows, columns, blocks))

    def _outputs(self, rows: Band, columns: Band, blocks: list[Any]) -> Iterator[Partials]:
        height, width = self.piece_shape
        # These count from the corner of the tile.
        row_spans = slices(0, rows.span.stop - rows.span.start, height)
        column_spans = slices(0, columns.span.stop - columns.span.start, width)
        pieces_by_view = [dense_pieces(block, row_spans, column_spans) for block in blocks]
        workspace: dict[str, Array] = {}
        for down, across in product(row_spans, column_spans):
            piece = Piece(
                blocks=tuple(next(pieces) for pieces in pieces_by_view),
                names=self.names,
                row=RowStart(rows.span.start + down.start),
                column=ColumnStart(columns.span.start + across.start),
                workspace=workspace,
            )
            yield self.kernel(piece, **_cut(rows.operands, down), **_cut(columns.operands, across))


def tile_kernel(job: Job, tiling: Tiling) -> TileKernel:
    return TileKernel(job.kernel, tuple(source.name for source in job.sources), tiling.piece)


def run_here(job: Job, n_threads: int = 1) -> Partials:
    """Run a job on views in memory, in this process. The order of the sums is always the same."""
    tiling = job.tiling()
    kernel = tile_kernel(job, tiling)

    def run(tile: tuple[Band, Band]) -> Partials:
        rows, columns = tile
        return kernel(*tile, *(source.array[rows.span, columns.span] for source in job.sources))

    tiles = product(bands(tiling.rows, job.by_row), bands(tiling.columns, job.by_column))
    if n_threads == 1:
        return add_up(map(run, tiles))
    with ThreadPoolExecutor(n_threads) as pool:
        return add_up(pool.map(run, tiles))
