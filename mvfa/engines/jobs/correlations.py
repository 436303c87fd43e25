"""Each feature's correlation with each of some scores, over the samples that have both."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.engines.jobs.parts import keeping_part
from mvfa.engines.jobs.survey import gaps_in
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

LEAST_PAIRS = 4
"""Fisher's transform of a correlation has the variance 1 / (n - 3)."""
CONSTANT = 1e-10
"""A variance below this share of the mean square is rounding."""


@dataclass(frozen=True)
class Correlations:
    r: Array
    """``(feature, score)``, as are the features' means and deviations; NaN where there is none."""
    mean: Array
    deviation: Array
    present: Array
    """``(sample,)``: whether it has any value."""
    part: Array
    """``(feature, marked sample)``: the values, as they were correlated."""


def _transformed(values: Array, centre: Array, offset: Array | None) -> Array:
    """Counts become log(1 + count) at the median depth. Other values lose their large mean."""
    return values - centre if offset is None else np.log1p(values * np.exp(-offset)[:, None])


def _sums(piece: Piece, *, scores: Array, centre: Array, offset: Array | None = None) -> Partials:
    seen = ~gaps_in(piece)
    y = np.where(seen, _transformed(piece.blocks[0].astype(float), centre, offset), 0.0)
    known = np.isfinite(scores).astype(float)
    u = np.nan_to_num(scores)
    pairs = (seen, known), (y, known), (y**2, known), (seen, u), (seen, u**2), (y, u)
    return {
        ("sums", piece.column): np.stack([left.T @ right for left, right in pairs], axis=1),
        ("observed", piece.row): seen.sum(axis=1),
    }


def correlations(
    source: Source, scores: Array, centre: Array, offset: Array | None, rows: Array, runner: Runner
) -> Correlations:
    """``scores`` are centred, with NaN in their gaps. ``offset`` is the log depth of counts. The
    marked ``rows`` are brought into memory by the same pass."""
    by_row = {"scores": scores} | ({} if offset is None else {"offset": offset})
    job = Job((source,), _sums, concatenated, None, by_row, {"centre": centre})
    (found,) = runner.run([keeping_part(job, 0, rows, np.ones(len(centre), bool))])
    count = found["sums"][:, 0]
    y, yy, u, uu, yu = np.moveaxis(found["sums"][:, 1:], 1, 0) / np.maximum(count, 1)
    varies = (count >= LEAST_PAIRS) & (yy - y**2 > CONSTANT * yy) & (uu - u**2 > CONSTANT * uu)
    deviation = np.sqrt(np.where(varies, yy - y**2, np.nan))
    r = (yu - y * u) / deviation / np.sqrt(np.where(varies, uu - u**2, np.nan))
    part = _transformed(found["part0"], centre, None if offset is None else offset[rows])
    return Correlations(r, y, deviation, found["observed"] > 0, np.ascontiguousarray(part.T))
