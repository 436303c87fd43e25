"""A view, or some of its rows and columns, brought into memory in one pass.

`part_job` does that alone, and `keeping_part` beside the work of another job.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mvfa._typing import Array
from mvfa.engines.passes.job import Job, Kernel, Partials, Piece
from mvfa.engines.passes.tiling import Source


class Part(NamedTuple):
    """Some rows and columns of a view in memory, as they were given."""

    block: Array
    rows: Array
    columns: Array
    """Marks, over the whole view."""

    @property
    def whole(self) -> bool:
        return bool(self.rows.all() and self.columns.all())

    def edited(self, source: Source) -> Array:
        if source.edits is None:
            return self.block
        return source.edits.applied(self.block, *map(np.flatnonzero, (self.rows, self.columns)))


def part_of(piece: Piece, *, rows: Array, columns: Array) -> Partials:
    """A copy of the piece's entries in the marked ``rows`` and ``columns``."""
    if not rows.any() or not columns.any():
        return {}
    block = piece.blocks[0]
    # Indexing is several times slower than a plain copy.
    part = np.array(block) if rows.all() and columns.all() else block[np.ix_(rows, columns)]
    return {("part", piece.row, piece.column): part}


def joined_part(
    partials: Partials, rows: Array, columns: Array, dtype: DTypeLike | None = None
) -> Array:
    """``(marked row, marked column)``, by default in the pieces' own type.

    The outputs of `part_of` are taken out of ``partials``, and so freed on the way.
    """
    keys = [key for key in partials if key[0] == "part"]
    if dtype is None and keys:
        dtype = partials[keys[0]].dtype
    joined = np.empty((rows.sum(), columns.sum()), dtype)
    marked_above = np.cumsum(rows) - rows
    marked_before = np.cumsum(columns) - columns
    for key in keys:
        _, row, column = key
        part = partials.pop(key)
        top = marked_above[row]
        left = marked_before[column]
        joined[top : top + part.shape[0], left : left + part.shape[1]] = part
    return joined


def part_job(
    source: Source,
    rows: Array | slice = slice(None),
    columns: Array | slice = slice(None),
    dtype: DTypeLike | None = None,
) -> Job:
    """Its ``part`` has the given rows and columns, by default all, in the view's own order."""
    row_marks = np.zeros(source.shape[0], bool)
    row_marks[rows] = True
    column_marks = np.zeros(source.shape[1], bool)
    column_marks[columns] = True

    def finish(partials: Partials) -> dict[str, Array]:
        return {"part": joined_part(partials, row_marks, column_marks, dtype)}

    return Job(
        (source,), part_of, finish, by_row={"rows": row_marks}, by_column={"columns": column_marks}
    )


def _and_part(
    piece: Piece, *, inner: Kernel, k: int, kept: tuple[Array, Array], **operands: Array
) -> Partials:
    height, width = piece.blocks[k].shape
    rows = np.isin(piece.row + np.arange(height), kept[0])
    columns = np.isin(piece.column + np.arange(width), kept[1])
    part = part_of(replace(piece, blocks=(piece.blocks[k],)), rows=rows, columns=columns)
    return inner(piece, **operands) | {(f"part{k}", *key[1:]): x for key, x in part.items()}


def keeping_part(job: Job, k: int, rows: Array, columns: Array) -> Job:
    """The same job, which also gives the marked part of its ``k``-th view, as ``part{k}``."""

    def finish(partials: Partials) -> dict[str, Array]:
        keys = [key for key in partials if key[0] == f"part{k}"]
        pieces = {("part", *key[1:]): partials.pop(key) for key in keys}
        return {f"part{k}": joined_part(pieces, rows, columns, float)} | job.finish(partials)

    kept = np.flatnonzero(rows), np.flatnonzero(columns)
    return replace(job, kernel=partial(_and_part, inner=job.kernel, k=k, kept=kept), finish=finish)
