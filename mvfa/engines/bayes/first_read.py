"""The job that first reads a view: it checks the values, surveys them, and keeps a part."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.counts import merged_tally, tally
from mvfa.engines.jobs.parts import joined_part, part_of
from mvfa.engines.jobs.survey import centre, check_domain, survey_arrays, surveyed
from mvfa.engines.passes.job import Job, Partials, Piece, ordered
from mvfa.engines.passes.tiling import Source


@dataclass(frozen=True)
class _Tally:
    """An output that holds `Margins.tally`, and does not grow with the samples."""

    rows: Array

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(merged_tally(*np.vstack([self.rows, other.rows]).T))


def _first(piece: Piece, *, likelihood: Likelihood, rows: Array, columns: Array) -> Partials:
    """``rows`` and ``columns`` mark the pilot."""
    _, moments, observed = centre(piece)
    check_domain(piece, 0, likelihood)
    partials = surveyed(piece, moments, observed)
    partials |= part_of(piece, rows=rows, columns=columns)
    if likelihood.has_depth:
        counts = tally(piece.blocks[0])
        counts[:, 0] += piece.column
        partials["tally", piece.column] = _Tally(counts)
    return partials


def first_job(source: Source, likelihood: Likelihood, rows: Array, columns: Array) -> Job:
    """It gives the `survey_arrays`, the ``tally``, and the marked part as the ``pilot``."""

    def finish(partials: Partials) -> dict[str, Array]:
        dtype = np.result_type(source.array.dtype, np.float32)
        pilot = joined_part(partials, rows, columns, dtype)
        tallies = ordered(partials, "tally")
        counts = np.concatenate([np.empty((0, 3)), *(part.rows for part in tallies)])
        return survey_arrays(partials) | {"pilot": pilot, "tally": merged_tally(*counts.T)}

    kernel = partial(_first, likelihood=likelihood)
    return Job((source,), kernel, finish, None, {"rows": rows}, {"columns": columns})
