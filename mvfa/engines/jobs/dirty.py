"""The passes that find a view's gross entries and non-detects, and survey it without them."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.screening.limits import Limits, few
from mvfa.engines.jobs.survey import FeatureMoments, Survey, gaps_in
from mvfa.engines.passes.edits import Edits
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated, ordered
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source


@dataclass(frozen=True)
class GrossEntries:
    """In the order of their rows."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def none(cls) -> "GrossEntries":
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0))

    def set_aside_in(self, source: Source) -> Source:
        return replace(source, edits=Edits(self.rows, self.columns)) if len(self.rows) else source


def _beyond(piece: Piece, *, low: Array, high: Array) -> Partials:
    block = piece.blocks[0]
    rows, columns = np.nonzero(Limits(low, high).beyond(block))
    found = np.column_stack([piece.row + rows, piece.column + columns, block[rows, columns]])
    observed = np.sum(~gaps_in(piece), axis=1)
    return {("beyond", piece.row, piece.column): found, ("observed", piece.row): observed}


def gross_entries(source: Source, limits: Limits, runner: Runner) -> GrossEntries:
    """Those beyond the limits, but for those of samples that have many, and are odd as wholes."""
    job = Job((source,), _beyond, concatenated, by_column=vars(limits))
    (found,) = runner.run([job])
    rows, columns = found["beyond"][:, :2].T.astype(int)
    n_beyond = np.bincount(rows, minlength=source.shape[0])
    accidents = few(n_beyond, found["observed"], tuning.GROSS_SHARE_OF_SAMPLE)
    order = np.lexsort((columns, rows))
    order = order[accidents[rows[order]]]
    return GrossEntries(rows[order], columns[order], found["beyond"][order, 2])


def _detected(piece: Piece, *, used: Array) -> Partials:
    return {("detected", piece.row): np.sum(~gaps_in(piece) & used, axis=1)}


def has_values(source: Source, used: Array, runner: Runner) -> Array:
    """``(sample,)``: whether it has a value in any of the ``used`` columns."""
    (found,) = runner.run([Job((source,), _detected, concatenated, by_column={"used": used})])
    return found["detected"] > 0


def with_non_detects(source: Source, present: Array) -> Source:
    """The view with the gaps of the ``present`` samples marked as not detected."""
    return replace(source, edits=replace(source.edits or Edits(), censored=present))


def _weighted(piece: Piece, *, weight: Array) -> Partials:
    block = piece.blocks[0]
    finite = np.isfinite(block)
    entries = ~np.isnan(block)
    values = np.where(finite, block, 0).astype(float)
    total_weight = weight @ finite
    mean = weight @ values / np.where(total_weight > 0, total_weight, 1)
    values -= mean
    squares = weight @ (values**2 * finite)
    return {
        ("moments", piece.column): FeatureMoments(total_weight, mean, squares),
        ("counts", piece.column): np.column_stack([entries.sum(axis=0), finite.sum(axis=0)]),
        ("observed", piece.row): entries.sum(axis=1),
    }


def _joined(partials: Partials) -> dict[str, Array]:
    moments = ordered(partials, "moments")
    return {
        "mean": np.concatenate([part.mean for part in moments]),
        "squares": np.concatenate([part.squares for part in moments]),
        "counts": np.concatenate(ordered(partials, "counts")),
        "observed": np.concatenate(ordered(partials, "observed")),
    }


def surveyed_again(source: Source, raw: Survey, weight: Array, runner: Runner) -> Survey:
    """The survey of an edited view, whose samples have a ``weight`` in its means and squares.

    Non-detects count as entries that are as spread as the detected ones, or else as a usual
    feature's. A feature that was never detected has no entries.
    """
    (found,) = runner.run([Job((source,), _weighted, _joined, by_row={"weight": weight})])
    count, detected = found["counts"].T
    variance = found["squares"] / np.maximum(detected, 1)
    varies = raw.used
    if varies.any():
        variance = np.where(~varies & (detected < count), np.median(variance[varies]), variance)
    count = np.where(detected > 0, count, 0)
    return replace(
        raw, count=count, mean=found["mean"], squares=variance * count, observed=found["observed"]
    )
