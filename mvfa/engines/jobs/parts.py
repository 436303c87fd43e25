"""A view, or some of its rows and columns, brought into memory in one pass.

`part_job` does that alone. A job with other work to do adds `part_of` to its kernel's outputs, and
calls `joined_part` when it finishes.
"""

import numpy as np
from numpy.typing import DTypeLike

from mvfa._typing import Array
from mvfa.engines.passes.job import Job, Partials, Piece
from mvfa.engines.passes.tiling import Source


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
