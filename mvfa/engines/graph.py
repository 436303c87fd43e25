"""A job is a kernel mapped over the pieces of some views, with its outputs added up."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.engines.tiling import Source, Tiling, Whole, plan_tiles, slices

Partials = dict[tuple[Any, ...], Any]
"""Outputs by key. Outputs with the same key are added; a key's first item names the output."""
Kernel = Callable[..., Partials]
_WAVE = 2
"""Tiles computed together where they cut across chunks, which dask might otherwise all keep."""


@dataclass(frozen=True)
class Piece:
    """What a kernel sees: a block of each view, as stored, and where the blocks begin."""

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
    whole: Whole = None
    by_row: Mapping[str, Array] = field(default_factory=dict)
    by_column: Mapping[str, Array] = field(default_factory=dict)
    least_piece: int = 1

    @property
    def lazy(self) -> bool:
        return any(source.lazy for source in self.sources)

    def tiling(self) -> Tiling:
        return plan_tiles(self.sources, self.whole, self.least_piece)


def merge(first: Partials, second: Partials) -> Partials:
    return first | {key: first[key] + x if key in first else x for key, x in second.items()}


def ordered(partials: Partials, name: str) -> list[Any]:
    """The outputs with one name, in the order of their keys."""
    return [partials[key] for key in sorted(key for key in partials if key[0] == name)]


def concatenated(partials: Partials) -> dict[str, Array]:
    """Join the outputs of each name along their first axis."""
    return {name: np.concatenate(ordered(partials, name)) for name in {key[0] for key in partials}}


@dataclass(frozen=True)
class _Tile:
    """One task."""

    kernel: Kernel
    names: tuple[str, ...]
    rows: slice
    columns: slice
    piece: tuple[int, int]
    skips: tuple[int, ...]
    """For each view, the rows of its chunks that lie before the tile."""

    def run(
        self, grids: list[Any], by_row: dict[str, Array], by_column: dict[str, Array]
    ) -> Partials:
        height, width = self.rows.stop - self.rows.start, self.columns.stop - self.columns.start
        blocks = [_assemble(grid)[skip:] for grid, skip in zip(grids, self.skips, strict=True)]
        total: Partials = {}
        workspace: dict[str, Array] = {}
        for rows, columns in product(*map(slices, (0, 0), (height, width), self.piece)):
            parts = tuple(block[rows, columns] for block in blocks)
            at = self.rows.start + rows.start, self.columns.start + columns.start
            operands = _cut(by_row, rows) | _cut(by_column, columns)
            total = merge(total, self.kernel(Piece(parts, self.names, *at, workspace), **operands))
        return total


def _cut(operands: Mapping[str, Array], part: slice) -> dict[str, Array]:
    return {name: array[part] for name, array in operands.items()}


def _assemble(grid: list[list[Any]]) -> Array:
    grid = [[_plain(block) for block in row] for row in grid]
    return grid[0][0] if len(grid) == len(grid[0]) == 1 else np.block(grid)


def _plain(block: Any) -> Array:
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
    return np.asarray(block.todense() if hasattr(block, "todense") else block)


def _tiles(job: Job, tiling: Tiling, share: Callable[[Any], Any]) -> Iterator[tuple[Any, ...]]:
    """Each tile's function and arguments; ``share`` wraps the operands of the tiles."""
    names = tuple(source.name for source in job.sources)
    readers = [_reader(source, tiling, share) for source in job.sources]
    by_row = [share(_cut(job.by_row, rows)) for rows in tiling.rows]
    by_column = [share(_cut(job.by_column, columns)) for columns in tiling.columns]
    order = list(product(range(len(by_row)), range(len(by_column))))
    if len(by_column) > len(by_row):
        order.sort(key=lambda tile: tile[::-1])
    for i, j in order:
        rows, columns = tiling.rows[i], tiling.columns[j]
        grids, skips = zip(*(read(rows, columns) for read in readers), strict=True)
        tile = _Tile(job.kernel, names, rows, columns, tiling.piece, skips)
        yield tile.run, list(grids), by_row[i], by_column[j]


def _reader(
    source: Source, tiling: Tiling, share: Callable[[Any], Any]
) -> Callable[[slice, slice], tuple[Any, int]]:
    """A function from a tile to the grid of blocks that covers it, and the rows to skip."""
    array = source.array
    if not source.lazy:
        return lambda rows, columns: ([[share(array[rows, columns])]], 0)
    if tiling.rereads > 1 or not source.chunked:
        return lambda rows, columns: (array[rows, columns].to_delayed().tolist(), 0)
    chunks = array.to_delayed()
    edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]

    def covering(axis: int, part: slice) -> slice:
        first = np.searchsorted(edges[axis], part.start, side="right") - 1
        return slice(first, np.searchsorted(edges[axis], part.stop))

    def read(rows: slice, columns: slice) -> tuple[Any, int]:
        down, across = covering(0, rows), covering(1, columns)
        return chunks[down, across].tolist(), int(rows.start - edges[0][down.start])

    return read


def run_here(job: Job) -> Partials:
    """Run a job on NumPy views, in this thread."""
    tiles = _tiles(job, job.tiling(), lambda operand: operand)
    return reduce(merge, (run(*arguments) for run, *arguments in tiles))


def delayed_waves(job: Job) -> tuple[list[Any], int]:
    """The job as dask reductions to compute one after another, and its tiles per reduction.

    Each operand slice enters the graph once, under its own key, however many tiles use it.
    """
    from dask import delayed

    def share(operand: Any) -> Any:
        return delayed(operand, name=f"sifa-operand-{uuid.uuid4().hex}", traverse=False)

    def add_up(parts: list[Any]) -> Any:
        half = len(parts) // 2
        return delayed(merge)(add_up(parts[:half]), add_up(parts[half:])) if half else parts[0]

    tiling = job.tiling()
    tiles = [delayed(run)(*arguments) for run, *arguments in _tiles(job, tiling, share)]
    size = _WAVE if tiling.rereads > 1 else len(tiles)
    return [add_up(tiles[wave]) for wave in slices(0, len(tiles), size)], size
