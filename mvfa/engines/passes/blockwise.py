"""A job as dask arrays: rechunk to tiles, map the kernel over them, and add up in trees.

The arrays here have one block for each tile, and a block is any Python object.
"""

import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten

from mvfa.engines.passes.faults import as_arithmetic
from mvfa.engines.passes.job import (
    Band,
    ColumnStart,
    Job,
    Partials,
    RowStart,
    add_up,
    bands,
    tile_kernel,
)
from mvfa.engines.passes.tiling import Source, Tiling, slices

_META = np.empty((0, 0), object)
_FAN_IN = 2
"""Inputs to a sum along each axis. Outputs may be n x n, and a task holds all of its inputs."""


def waves(tiling: Tiling, size: int) -> list[Tiling]:
    """Groups of tiles to compute one after another.

    Tiles that cut across chunks each need a part of every chunk, so in one graph dask would
    keep the whole view. A wave of ``size`` tiles reads each chunk once and keeps its own parts.
    """
    if tiling.rereads == 1:
        return [tiling]
    rows, columns = tiling.rows, tiling.columns
    groups = product(slices(0, len(rows), size), slices(0, len(columns), size))
    return [replace(tiling, rows=rows[down], columns=columns[across]) for down, across in groups]


def outputs(job: Job, tiling: Tiling) -> list[da.Array]:
    """Arrays whose blocks are `Partials`. All their blocks together add up to the job's output."""
    tiles = _mapped(job, tiling)
    split = tuple(axis for axis in (0, 1) if tiles.numblocks[axis] > 1)
    return [_summed(tiles, axes, split) for axes in _subsets(split)]


def _subsets(axes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    for size in range(len(axes) + 1):
        yield from combinations(axes, size)


def _mapped(job: Job, tiling: Tiling) -> da.Array:
    """Each tile's partials. An operand enters the graph once, however many tiles use it."""
    rows, columns = bands(tiling.rows, job.by_row), bands(tiling.columns, job.by_column)
    arguments: list[Any] = []
    for k, source in enumerate(job.sources):
        if source.lazy:
            arguments += [_tiled(source, tiling), "ij"]
        else:  # Only tiles of whole rows hold several views.
            for band in rows:
                band.held[k] = source.array[band.span]
    return da.blockwise(
        partial(as_arithmetic, tile_kernel(job, tiling)),
        "ij",
        *(_listed(rows), "i", _listed(columns), "j", *arguments),
        name=_name("tile"),
        adjust_chunks={"i": 1, "j": 1},
        align_arrays=False,
        meta=_META,
    )


def _name(role: str) -> str:
    """A fresh name, since dask's own would hash every operand."""
    return f"sifa-{role}-{uuid.uuid4().hex}"


def _listed(items: list[Band]) -> da.Array:
    name = _name("operands")
    graph = {(name, i): item for i, item in enumerate(items)}
    return da.Array(graph, name, ((1,) * len(items),), meta=_META[:0, :0].ravel())


def _tiled(source: Source, tiling: Tiling) -> da.Array:
    """The part of a view that the tiles cover, in one chunk for each tile."""
    width = source.shape[1]  # Views side by side each end before the tile does.
    columns = [slice(part.start, min(part.stop, width)) for part in tiling.columns]
    sides = tiling.rows, columns
    chunks = tuple(tuple(part.stop - part.start for part in side) for side in sides)
    if source.chunked:
        covered = source.array[tuple(slice(side[0].start, side[-1].stop) for side in sides)]
        # No threshold, so no intermediate stages: they would gather more than a tile.
        return covered.rechunk(chunks, threshold=2**62, method="tasks")
    # One chunk over a file. Only a slice that is optimised alone is fused into the read.
    name = _name("slice")
    graph: dict[Any, Any] = {}
    for (i, down), (j, across) in product(*map(enumerate, sides)):
        part = source.array[down, across].to_delayed().item()
        graph |= {**part.dask, (name, i, j): part.key}
    return da.Array(graph, name, chunks, meta=source.array._meta)


def _summed(tiles: da.Array, axes: tuple[int, ...], split: tuple[int, ...]) -> da.Array:
    """The outputs whose keys can recur along just these ``axes`` of the grid, added along them."""
    select = partial(_select, axes=axes, split=split)
    if not axes:
        return da.map_blocks(select, tiles, name=_name("own"), meta=_META)
    return da.reduction(
        tiles,
        select,
        _combine,
        axis=axes,
        keepdims=True,
        dtype=object,
        split_every=dict.fromkeys(axes, _FAN_IN),
        name="sifa-sum",
        concatenate=False,
        meta=_META,
    )


def _select(
    partials: Partials, *, axes: tuple[int, ...], split: tuple[int, ...], **_: Any
) -> Partials:
    def recurs_along(key: tuple[Any, ...]) -> tuple[int, ...]:
        starts = RowStart, ColumnStart
        return tuple(a for a in split if not any(isinstance(item, starts[a]) for item in key))

    return {key: output for key, output in partials.items() if recurs_along(key) == axes}


def _combine(nested: Any, **_: Any) -> Partials:
    return as_arithmetic(add_up, flatten([nested]))
