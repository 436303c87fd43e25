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
    Kernel,
    Partials,
    RowStart,
    add_up,
    bands,
    tile_kernel,
)
from mvfa.engines.passes.tiling import Source, Tiling, slices

_Groups = dict[tuple[int, ...], Partials]
"""A tile's outputs, by the axes of the grid along which their keys can recur."""
_META = np.empty((0, 0), object)
"""Tells dask the type of a block, so that it does not call a kernel to find out."""
_NO_THRESHOLD = 2**62
"""Makes a rechunk go in one stage. Intermediate stages would gather more than a tile."""
_FAN_IN = 2
"""Inputs to a sum along each axis. Outputs may be n x n, and a task holds all of its inputs."""


def waves(tiling: Tiling, size: int) -> list[Tiling]:
    """Groups of tiles to compute one after another.

    Tiles that cut across chunks each need a part of every chunk, so in one graph dask would
    keep the whole view. A wave of ``size`` tiles reads each chunk once and keeps its own parts.
    """
    if tiling.rereads == 1:
        return [tiling]
    row_groups = slices(0, len(tiling.rows), size)
    column_groups = slices(0, len(tiling.columns), size)
    return [
        replace(tiling, rows=tiling.rows[down], columns=tiling.columns[across])
        for down, across in product(row_groups, column_groups)
    ]


def outputs(job: Job, tiling: Tiling) -> list[da.Array]:
    """Arrays whose blocks are `Partials`. All their blocks together add up to the job's output."""
    sides = tiling.rows, tiling.columns
    split_axes = tuple(axis for axis in (0, 1) if len(sides[axis]) > 1)
    tiles = _mapped(job, tiling, split_axes)
    return [_summed(tiles, axes) for axes in _subsets(split_axes)]


def _subsets(axes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    for size in range(len(axes) + 1):
        yield from combinations(axes, size)


def _mapped(job: Job, tiling: Tiling, split_axes: tuple[int, ...]) -> da.Array:
    """A lazy grid with a block for each tile, which holds the kernel's `_grouped` outputs there.

    A band is a span of rows or of columns, with the job's operands cut to it. It enters the graph
    once, however many tiles use it.
    """
    rows = bands(tiling.rows, job.by_row)
    columns = bands(tiling.columns, job.by_column)
    # dask takes each array followed by its axes: i runs down the grid of tiles, and j across.
    arguments: list[Any] = [_listed(rows), "i", _listed(columns), "j"]
    for k, source in enumerate(job.sources):
        if source.lazy:
            arguments += [_tiled(source, tiling), "ij"]
        else:
            # A view in memory travels with the bands of rows. It needs no cut across, since a job
            # with several views has tiles of whole rows.
            for band in rows:
                band.held[k] = source.array[band.span]
    return da.blockwise(
        partial(_grouped, tile_kernel(job, tiling), split_axes),
        "ij",
        *arguments,
        name=_name("tile"),
        adjust_chunks={"i": 1, "j": 1},
        align_arrays=False,
        meta=_META,
    )


def _name(role: str) -> str:
    """A fresh name, since dask's own would hash every operand."""
    return f"sifa-{role}-{uuid.uuid4().hex}"


def _listed(items: list[Band]) -> da.Array:
    """A one-dimensional array with a band for each block."""
    name = _name("operands")
    graph = {(name, i): item for i, item in enumerate(items)}
    return da.Array(graph, name, chunks=((1,) * len(items),), meta=_META.ravel())


def _tiled(source: Source, tiling: Tiling) -> da.Array:
    """The part of a view that the tiles cover, in one chunk for each tile."""
    width = source.shape[1]  # Views side by side each end before the tile does.
    columns = [slice(part.start, min(part.stop, width)) for part in tiling.columns]
    rows = tiling.rows
    chunks = (_lengths(rows), _lengths(columns))
    if source.chunked:
        covered = source.array[rows[0].start : rows[-1].stop, columns[0].start : columns[-1].stop]
        return covered.rechunk(chunks, threshold=_NO_THRESHOLD, method="tasks")
    # One chunk over a file. Only a slice that is optimised alone is fused into the read.
    name = _name("slice")
    graph: dict[Any, Any] = {}
    for i, down in enumerate(rows):
        for j, across in enumerate(columns):
            part = source.array[down, across].to_delayed().item()
            graph.update(part.dask)
            graph[name, i, j] = part.key
    return da.Array(graph, name, chunks, meta=source.array._meta)


def _lengths(spans: list[slice]) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in spans)


def _summed(tiles: da.Array, axes: tuple[int, ...]) -> da.Array:
    """The outputs whose keys can recur along just these ``axes`` of the grid, added along them."""
    select = partial(_select, axes=axes)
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


def _grouped(kernel: Kernel, split_axes: tuple[int, ...], *tile: Any) -> _Groups:
    """``split_axes`` are those along which the grid has more than one tile.

    This must happen in the kernel's own task: on its way to another worker, or to the disk, a
    `RowStart` or `ColumnStart` in a key becomes a plain integer.
    """
    groups: _Groups = {axes: {} for axes in _subsets(split_axes)}
    for key, output in as_arithmetic(kernel, *tile).items():
        axes = tuple(axis for axis in split_axes if _can_recur(key, axis))
        groups[axes][key] = output
    return groups


def _select(groups: _Groups, *, axes: tuple[int, ...], **_: Any) -> Partials:
    return groups[axes]


def _can_recur(key: tuple[Any, ...], axis: int) -> bool:
    """A key that holds a piece's first row cannot recur further down, and likewise across."""
    position_type = RowStart if axis == 0 else ColumnStart
    return not any(isinstance(item, position_type) for item in key)


def _combine(nested: Any, **_: Any) -> Partials:
    """dask hands over the inputs of a sum in nested lists, or a single one bare."""
    return as_arithmetic(add_up, flatten([nested]))
