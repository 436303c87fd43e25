"""Some rows and columns of a view, brought into memory in one pass."""

import numpy as np

from mvfa._typing import Array
from mvfa.engines.passes.job import Job, Partials, Piece
from mvfa.engines.passes.tiling import Source


def _chosen(piece: Piece, *, rows: Array, columns: Array) -> Partials:
    return {("part", piece.row, piece.column): piece.blocks[0][np.ix_(rows, columns)]}


def part_job(source: Source, rows: Array, columns: Array) -> Job:
    """``rows`` are in ascending order, and ``columns`` in any."""
    ascending = np.sort(columns)

    def finish(partials: Partials) -> dict[str, Array]:
        part = np.empty((len(rows), len(columns)))
        for (_, row, column), block in partials.items():
            top, left = np.searchsorted(rows, row), np.searchsorted(ascending, column)
            part[top : top + block.shape[0], left : left + block.shape[1]] = block
        return {"part": part[:, np.searchsorted(ascending, columns)]}

    down, across = (np.zeros(size, bool) for size in source.shape)
    down[rows] = across[columns] = True
    return Job((source,), _chosen, finish, None, {"rows": down}, {"columns": across})
