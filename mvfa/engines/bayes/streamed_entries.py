"""The Bayesian estimator's passes over a view that is not held in memory."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.entries import Entries
from mvfa.core.bayes.operands import Operands, Side
from mvfa.core.bayes.tiles import Method, Sums, cut_tiles, is_total, sum_tiles
from mvfa.core.likelihoods import Likelihood
from mvfa.engines.jobs.parts import part_job
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

OF_ROWS = "row_"
"""A job's operands have one set of names, so those of the samples get this before theirs."""


@dataclass(frozen=True)
class _Largest:
    """An output whose parts combine by their maximum."""

    values: Array

    def __add__(self, other: "_Largest") -> "_Largest":
        return _Largest(np.maximum(self.values, other.values))


def standardised(block: Array, shift: Array, unit: Array, dtype: Any) -> Array:
    """(y - shift) / unit. The shift goes in two parts, so that a large mean costs no accuracy."""
    exact = np.result_type(block.dtype, dtype)
    rounded = shift.astype(exact)
    values = np.subtract(block, rounded, dtype=exact, order="C")
    values -= (shift - rounded).astype(exact)
    values *= (1 / unit).astype(exact)
    return values.astype(dtype, copy=False)


def _sum_piece(
    piece: Piece,
    *,
    likelihood: Likelihood,
    dtype: Any,
    method: Method,
    side: Side,
    shift: Array,
    unit: Array,
    root_weight: Array | None = None,
    **operands: Array,
) -> Partials:
    of_rows = [name for name in operands if name.startswith(OF_ROWS)]
    rows = Operands(**{name.removeprefix(OF_ROWS): operands.pop(name) for name in of_rows})
    columns = Operands(**operands)
    assert columns.used is not None
    block = piece.blocks[0]
    # Sparse counts always have unused features, and it is quicker to leave them in the tiles.
    wanted = columns.used
    if likelihood.standardised:
        used = slice(None) if columns.used.all() else columns.used
        block = standardised(block[:, used], shift[used], unit[used], dtype)
        if root_weight is not None:
            block *= root_weight[:, None]
        columns = columns.take(used)
        wanted = wanted[used]
    if not wanted.any():
        return {}
    sums = sum_tiles(cut_tiles(block, likelihood, dtype), method, side, rows, columns)

    start = piece.row if side == "samples" else piece.column
    stored_type = (rows if side == "samples" else columns).mean.dtype
    partials: Partials = {}
    for name, part in sums.items():
        if is_total(name, side):
            partials[name,] = part
            continue
        if side == "features" and not wanted.all():
            part = part[wanted]
        partials[name, start] = (
            _Largest(part) if name == "reach" else part.astype(stored_type, copy=False)
        )
    return partials


def _joined(partials: Partials) -> Sums:
    for key in partials:
        if key[0] == "reach":
            partials[key] = partials[key].values
    return concatenated(partials)


@dataclass(frozen=True)
class StreamedEntries(Entries):
    """Entries at one pass for each call. A pass only adds up, so any chunking will do."""

    source: Source
    likelihood: Likelihood
    used: Array
    """``(column,)``: the source's features that are fitted."""
    shift: Array
    unit: Array
    """Of the used features. The entries are (y - shift) / unit."""
    dtype: Any
    runner: Runner
    root_weight: Array | None = None
    streamed = True

    def _sums(self, method: Method, side: Side, rows: Operands, columns: Operands) -> Sums:
        by_column = replace(columns, used=np.ones(len(self.unit), bool)).arrays
        by_column |= {"shift": self.shift, "unit": self.unit}
        if not self.used.all():
            by_column = {name: spread_out(self.used, x) for name, x in by_column.items()}
            by_column["parameter"][~self.used] = 1  # Any likelihood can take that, and not 0.
            by_column["used"] = self.used
        by_row = {OF_ROWS + name: array for name, array in rows.arrays.items()}
        if self.root_weight is not None:
            by_row["root_weight"] = self.root_weight
        kernel = partial(
            _sum_piece, likelihood=self.likelihood, dtype=self.dtype, method=method, side=side
        )
        return self.runner.run([Job((self.source,), kernel, _joined, None, by_row, by_column)])[0]

    def matrix(self) -> Array:
        block = self.runner.run([part_job(self.source)])[0]["part"]
        return (block[:, self.used] - self.shift) / self.unit

    def release(self) -> None:
        """It keeps nothing between calls."""
