"""The Bayesian estimator's passes over a view that is not held in memory."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.tiles import Operands, Side, Sums, run_on, tile_of
from mvfa.core.likelihoods import Likelihood
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source, slices

CACHED_ENTRIES = 2**16
"""A view with a link makes a dozen passes over a block, so it takes them in the cache."""


@dataclass(frozen=True)
class _Largest:
    """An output whose parts combine by their maximum."""

    values: Array

    def __add__(self, other: "_Largest") -> "_Largest":
        return _Largest(np.maximum(self.values, other.values))


def _sums(
    piece: Piece, *, likelihood: Likelihood, dtype: Any, method: str, side: Side, **operands: Array
) -> Partials:
    block, height = piece.blocks[0], len(piece.blocks[0])
    rows = {name[4:]: x for name, x in operands.items() if name.startswith("row_")}
    columns = {name: x for name, x in operands.items() if not name.startswith("row_")}
    kept, used = (rows if side == "samples" else columns)["mean"].dtype, columns["used"]
    if likelihood.quadratic:
        if not used.all():  # An unused feature may have gaps where the others have none.
            block, columns = block[:, used], {name: x[used] for name, x in columns.items()}
        block = np.subtract(block, columns.pop("shift"), dtype=float)
        block *= 1 / columns.pop("unit")
        used = used[used]
    else:  # Sparse counts always have unused features, and it is quicker to leave them in.
        height = max(CACHED_ENTRIES // block.shape[1], 64)
        columns["parameter"] = np.where(used, columns["parameter"], 1)
        rows, columns = (
            {name: np.ascontiguousarray(x, dtype) for name, x in each.items()}
            for each in (rows, columns)
        )
    parts = []
    for down in slices(0, len(block), height):
        tile = tile_of(block[down], likelihood, dtype)
        parts.append(run_on(tile, method, side, {n: x[down] for n, x in rows.items()}, columns))
    partials: Partials = {}
    for name in parts[0]:
        stack = [part[name] for part in parts]
        if name == "total":
            partials[name,] = np.sum(stack, axis=0)
            continue
        if side == "samples":
            start, joined = piece.row, np.concatenate(stack)
        else:
            start, joined = piece.column, (np.max if name == "reach" else np.sum)(stack, axis=0)
            joined = joined if used.all() else joined[used]
        partials[name, start] = (
            _Largest(joined) if name == "reach" else joined.astype(kept, copy=False)
        )
    return partials


def _joined(partials: Partials) -> Sums:
    return concatenated(
        {
            key: partials.pop(key).values if key[0] == "reach" else partials.pop(key)
            for key in list(partials)
        }
    )


@dataclass(frozen=True)
class StreamedEntries:
    """`Entries` at one pass for each call. A pass only adds up, so any chunking will do."""

    source: Source
    likelihood: Likelihood
    used: Array
    shift: Array
    unit: Array
    dtype: Any
    runner: Runner

    def sums(self, method: str, side: Side, rows: Operands, columns: Operands) -> Sums:
        columns = columns | {"shift": self.shift, "unit": self.unit}
        if not self.used.all():
            columns = {name: spread_out(self.used, x) for name, x in columns.items()}
        kernel = partial(
            _sums, likelihood=self.likelihood, dtype=self.dtype, method=method, side=side
        )
        by_row = {f"row_{name}": x for name, x in rows.items()}
        job = Job((self.source,), kernel, _joined, None, by_row, columns | {"used": self.used})
        return self.runner.run([job])[0]


def _explained(
    piece: Piece,
    *,
    likelihood: Likelihood,
    scores: Array,
    offset: Array,
    loadings: Array,
    centre: Array,
    null: Array,
    weight: Array,
    parameter: Array,
) -> Partials:
    block = piece.blocks[0]
    seen, signal = ~np.isnan(block) & (weight > 0), scores @ loadings.T
    if likelihood.quadratic:
        parts = signal**2, ((block - null) * weight) ** 2
        return {("totals", piece.row): np.sum(parts, axis=2, where=seen).T}
    values = np.where(seen, block, 0.0)
    means = (likelihood.mean(offset[:, None] + x) for x in (signal + centre, null))
    fitted, total = (likelihood.deviance(values, x, parameter).sum(1, where=seen) for x in means)
    return {("totals", piece.row): np.column_stack([total - fitted, total])}


def explained_job(source: Source, likelihood: Likelihood, rows: Operands, columns: Operands) -> Job:
    """``totals``, by sample: the sum of squares or deviance that a fit explains, and all of it."""
    return Job((source,), partial(_explained, likelihood=likelihood), _joined, None, rows, columns)
