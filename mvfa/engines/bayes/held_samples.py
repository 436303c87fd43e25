"""Views with a link take dozens of passes, so their samples are read once and held as sparse.

Some tens of thousands of samples settle the loadings. Any others need only be scored.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.observed_view import View, margins_of
from mvfa.core.likelihoods.likelihood import Margins
from mvfa.engines.bayes.pilot_draw import drawn, with_rare_views
from mvfa.engines.bayes.streamed_entries import StreamedEntries, standardised
from mvfa.engines.passes.dense import dense_pieces
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import PIECE_ENTRIES, Source, slices


def _stored_entries(view: View) -> float:
    """At most so many of its entries are not 0. A gap is one of them."""
    size = len(view.observed) * view.n_features
    if view.likelihood.standardised:
        return size
    return size - view.margins.count @ np.maximum(1 - view.margins.mean, 0)


def rows_to_hold(
    views: Sequence[View], pilot_rows: Array, wanted: float, seed: int
) -> Array | None:
    """Marks ``wanted`` samples or somewhat fewer, or None if the views are best left streamed."""
    streamed = [view for view in views if view.entries.streamed]
    if all(view.likelihood.constant_weight for view in streamed):
        return None
    n = len(views[0].observed)
    # A feature that is seldom measured needs as many values as a view that is.
    rarest = min(view.margins.count.min() / view.n_present for view in streamed)
    wanted = max(wanted, 2 * tuning.LEAST_PILOT_SAMPLES / rarest)
    room = tuning.HELD_ENTRIES * n / sum(map(_stored_entries, streamed))
    if room < min(wanted / 2, n):
        return None
    rows = drawn(np.ones(n, bool), int(min(wanted, room, n)), seed)
    rows[pilot_rows] = True
    return with_rare_views(rows, [view.present for view in views], seed)


def _not_zero(piece: Piece, *, position: Array, used: Array) -> Partials:
    """``position`` is that of each row among the held ones, or -1."""
    held = position >= 0
    block = piece.blocks[0] if held.all() else piece.blocks[0][held]
    down, across = np.divmod(np.flatnonzero((block != 0) & used), block.shape[1])
    at = piece.row, piece.column
    return {
        ("rows", *at): position[held][down].astype(np.int32),
        ("columns", *at): (piece.column + across).astype(np.int32),
        ("values", *at): block[down, across].astype(np.result_type(block.dtype, np.float32)),
    }


def _read(entries: StreamedEntries, rows: Array) -> scipy.sparse.csc_array:
    """The marked rows of the used features."""
    position = np.where(rows, np.cumsum(rows) - 1, -1)
    operands = {"position": position}, {"used": entries.used}
    (found,) = entries.runner.run(
        [Job((entries.source,), _not_zero, concatenated, None, *operands)]
    )
    listed = found["values"], (found["rows"], found["columns"])
    return scipy.sparse.csc_array(listed, (rows.sum(), len(entries.used)))[:, entries.used]


def held_view(view: View, rows: Array) -> tuple[View, Array]:
    """A streamed view on the marked rows, in memory; and marks for the features that vary there."""
    entries = view.entries
    assert isinstance(entries, StreamedEntries)
    matrix = _read(entries, rows)
    offset = None if view.offset is None else view.offset[rows]
    root_weight = None if entries.root_weight is None else entries.root_weight[rows]
    n, p = matrix.shape
    bands = slices(0, p, max(PIECE_ENTRIES // n, 1))
    parts = []
    varies = np.zeros(p, bool)
    observed = np.zeros(n, int)
    for band, block in zip(bands, dense_pieces(matrix, [slice(0, n)], bands), strict=True):
        # Equal counts at unequal depths do vary.
        least = 0 if view.likelihood.has_depth else np.fmin.reduce(block)
        varies[band] = kept = np.fmax.reduce(block) > least
        block = block[:, kept]
        if view.likelihood.standardised:
            block = standardised(block, entries.shift[band][kept], entries.unit[band][kept], float)
        parts.append(margins_of(block, view.likelihood, view.unit[band][kept], offset, root_weight))
        observed += np.sum(~np.isnan(block), axis=1)
    matrix = matrix if varies.all() else matrix[:, varies]
    in_memory = replace(
        entries,
        source=Source(entries.source.name, matrix if p > n else matrix.tocsr()),
        used=varies[varies],
        shift=entries.shift[varies],
        unit=entries.unit[varies],
        runner=Runner(),
        root_weight=root_weight,
    )
    return view.with_entries(in_memory, Margins.joined(parts), observed, rows, varies), varies
