"""The Bayesian estimator's first pass: check and survey each view, and keep a pilot of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.entries import HeldEntries, View, working_type
from mvfa.core.bayes.pilot import Pilot
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.counts import merged_tally, tally
from mvfa.core.likelihoods.likelihood import Margins
from mvfa.engines.bayes.streamed_entries import StreamedEntries
from mvfa.engines.jobs.depth import estimated_size_factors, outlier_limit, typical_abundance
from mvfa.engines.jobs.survey import Scaling, Survey, centre, check_domain, survey_arrays, surveyed
from mvfa.engines.passes.job import Job, Partials, Piece, ordered
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

LEAST_FEATURES_OF_A_COPY = 20
"""With fewer, different samples of counts or ratings are often equal by chance."""


@dataclass(frozen=True)
class ViewRequest:
    source: Source
    likelihood: Likelihood
    size_factors: Array | None = None


@dataclass(frozen=True)
class ReadView:
    """What a result needs of a view's first pass, over all of its features."""

    survey: Survey
    used: Array
    offset: Array | None
    """Log size factors, relative to the median sample's; 0 for an absent one."""
    abundance: Array | None
    """The mean counts at the median depth, if the size factors are to be estimated."""
    median_size: float
    intercept: Array
    """Of the model without factors."""
    outliers: Array
    """The features that have a count above `outlier_limit`."""


def _first(piece: Piece, *, likelihood: Likelihood, rows: Array, columns: Array) -> Partials:
    """``rows`` and ``columns`` mark the pilot."""
    _, moments, observed = centre(piece)
    check_domain(piece, 0, likelihood)
    partials = surveyed(piece, moments, observed)
    if rows.any() and columns.any():
        partials["pilot", piece.row, piece.column] = piece.blocks[0][np.ix_(rows, columns)]
    if likelihood.has_depth:
        partials["tally", piece.row, piece.column] = counts = tally(piece.blocks[0])
        counts[:, 0] += piece.column
    return partials


def _first_job(request: ViewRequest, rows: Array, columns: Array) -> Job:
    def finish(partials: Partials) -> dict[str, Array]:
        before = [np.cumsum(marks) - marks for marks in (rows, columns)]
        dtype = np.result_type(request.source.array.dtype, np.float32)
        pilot = np.empty((rows.sum(), columns.sum()), dtype)
        for key in [key for key in partials if key[0] == "pilot"]:
            block, top, left = partials.pop(key), before[0][key[1]], before[1][key[2]]
            pilot[top : top + block.shape[0], left : left + block.shape[1]] = block
        counts = np.concatenate([np.empty((0, 3)), *ordered(partials, "tally")])
        return survey_arrays(partials) | {"pilot": pilot, "tally": merged_tally(*counts.T)}

    kernel = partial(_first, likelihood=request.likelihood)
    return Job((request.source,), kernel, finish, None, {"rows": rows}, {"columns": columns})


def pilot_shape(shapes: Sequence[tuple[int, int]]) -> tuple[int, list[int]]:
    """How many samples the pilot has, and how many features of each view."""
    budget, n = 2 * tuning.PILOT_ENTRIES // max(len(shapes), 2), shapes[0][0]
    widest = min(max(p for _, p in shapes), tuning.PILOT_SHAPE[1])
    if n * widest > 2 * budget:
        n = min(n, max(budget // widest, tuning.PILOT_SHAPE[0]), 4 * tuning.PILOT_SHAPE[0])
    return n, [p if n * p <= 2 * budget else max(budget // n, 1) for _, p in shapes]


def _marks(size: int, count: int, seed: int, among: Array | None = None) -> Array:
    """A random choice, which no periodic order of the data can fall in with."""
    among = np.arange(size) if among is None else among
    marks = np.zeros(size, bool)
    marks[np.random.default_rng(seed).permutation(among)[:count]] = True
    return marks


class FirstPass:
    """Reads every view once, and a count view whose depth is not given a second time."""

    def __init__(
        self,
        requests: Sequence[ViewRequest],
        scaling: Scaling,
        seed: int,
        runner: Runner,
        inspect: Callable[[int, Survey, Array], None],
    ) -> None:
        self.requests, self.runner = requests, runner
        n = requests[0].source.shape[0]
        n_rows, widths = pilot_shape([request.source.shape for request in requests])
        rows = _marks(n, n_rows, seed)
        columns = [
            _marks(
                each.source.shape[1],
                p * (1 if each.likelihood.quadratic else tuning.SPARE_COLUMNS),
                seed,
            )
            for each, p in zip(requests, widths, strict=True)
        ]
        outputs = self._read(rows, columns)
        scalings = [scaling if request.likelihood.quadratic else None for request in requests]
        surveys = [Survey.of(*pair) for pair in zip(outputs, scalings, strict=True)]
        self.read = [
            self._described(k, survey, outputs[k]["tally"], inspect)
            for k, survey in enumerate(surveys)
        ]
        rare = [
            s.present
            for s in surveys
            if s.present[rows].sum() < min(s.present.sum(), tuning.LEAST_PILOT_SAMPLES)
        ]
        if rare:
            rows = np.any(
                [rows, *(_marks(n, n_rows // 4, seed, np.flatnonzero(x)) for x in rare)], 0
            )
            outputs = self._read(rows, columns)
        blocks = [out.pop("pilot") for out in outputs]
        self.views = [
            self._full(k, out["tally"], blocks[k] if rows.all() and columns[k].all() else None)
            for k, out in enumerate(outputs)
        ]
        distinct = _distinct(blocks)
        kept = np.flatnonzero(rows)[distinct]
        parts = [
            self._pilot(
                k, block if distinct.all() else block[distinct], kept, columns[k], widths[k]
            )
            for k, block in enumerate(blocks)
        ]
        self.pilot = Pilot([view for view, _ in parts], kept, [at for _, at in parts])

    def _read(self, rows: Array, columns: list[Array]) -> list[dict[str, Array]]:
        pairs = zip(self.requests, columns, strict=True)
        return self.runner.run([_first_job(request, rows, marks) for request, marks in pairs])

    def _described(
        self, k: int, survey: Survey, counts: Array, inspect: Callable[[int, Survey, Array], None]
    ) -> ReadView:
        request, likelihood = self.requests[k], self.requests[k].likelihood
        # Equal counts at unequal depths do vary.
        used = survey.mean > 0 if likelihood.has_depth else survey.used
        inspect(k, survey, used)
        offset, abundance, median, sizes = None, None, 1.0, np.ones(len(survey.observed))
        outliers = np.empty(0, int)
        if likelihood.has_depth:
            given, typical = request.size_factors, typical_abundance(survey, counts)
            outliers = np.unique(counts[counts[:, 1] > outlier_limit(typical.sum()), 0]).astype(int)
            if given is None:
                sizes = estimated_size_factors(request.source, typical, self.runner)[0]
            sizes = sizes if given is None else given
            median = float(np.median(sizes[survey.present]))
            sizes = np.where(survey.present, sizes / median, 1.0)
            offset, abundance = np.log(sizes), typical * median if given is None else None
        exposure = survey.count * (sizes @ survey.observed / survey.observed.sum())
        margins = Margins(survey.count, survey.mean, survey.squares, exposure, np.empty((0, 3)))
        intercept = likelihood.start(margins, np.ones(len(used)))[0]
        return ReadView(survey, used, offset, abundance, median, intercept, outliers)

    def _full(self, k: int, counts: Array, block: Array | None) -> View:
        request, read = self.requests[k], self.read[k]
        survey, used, likelihood = read.survey, read.used, request.likelihood
        scale, count = survey.scale[used], survey.count[used]
        counts[:, 0] = (np.cumsum(used) - 1)[counts[:, 0].astype(int)]
        depth = 1.0 if read.offset is None else np.exp(read.offset[survey.present]).mean()
        squares = survey.squares[used] / scale**2
        margins = Margins(count, survey.mean[used], squares, count * depth, counts)
        shift, unit = likelihood.standardise(margins)
        dtype, observed = working_type(margins), survey.observed
        if block is None:
            parts = request.source, likelihood, used, shift, unit * scale, dtype, self.runner
            entries: HeldEntries | StreamedEntries = StreamedEntries(*parts)
            observed = observed * (count.sum() / observed.sum())  # Less the unused features.
        else:
            entries = HeldEntries((block[:, used] - shift) / (unit * scale), likelihood, dtype)
            observed = np.sum(~np.isnan(entries.values), axis=1)
        latent = read.abundance is not None and len(unit) > 1
        return View(likelihood, entries, margins, shift, unit, observed, read.offset, latent)

    def _pilot(
        self, k: int, block: Array, rows: Array, columns: Array, width: int
    ) -> tuple[View, Array]:
        """The view on the pilot, and the positions of its features among the used ones."""
        full, read = self.views[k], self.read[k]
        if isinstance(full.entries, HeldEntries) and len(rows) == len(full.observed):
            return full, np.arange(full.n_features)
        varies = np.fmax.reduce(block, axis=0) > np.fmin.reduce(block, axis=0)
        keep = np.flatnonzero(read.used[columns] & varies)
        if not len(keep):
            raise ValueError(
                f"View {self.requests[k].source.name!r} varies in so few of its entries that a "
                "sample of it shows none. Drop its empty and constant features first."
            )
        if len(keep) > width:
            filled = np.sum(block > 0, axis=0)[keep]
            keep = np.sort(keep[np.argsort(-filled, kind="stable")[:width]])
        features = np.flatnonzero(columns)[keep]
        at = (np.cumsum(read.used) - 1)[features]
        values = (block[:, keep] - full.shift[at]) / (full.unit[at] * read.survey.scale[features])
        offset = None if full.offset is None else full.offset[rows]
        view = View.holding(values, full.likelihood, full.unit[at], offset)
        return replace(view, latent_depth=full.latent_depth), at


def _distinct(blocks: Sequence[Array]) -> Array:
    """The samples that are no copy of an earlier one. Copies would agree in all their noise."""
    keep = np.ones(len(blocks[0]), bool)
    if sum(block.shape[1] for block in blocks) < LEAST_FEATURES_OF_A_COPY:
        return keep
    seen: set[int] = set()
    for i in range(len(keep)):
        row = np.concatenate([block[i] for block in blocks])
        key = hash(row.tobytes())
        keep[i] = key not in seen or np.sum(np.abs(row) > 0) < LEAST_FEATURES_OF_A_COPY
        seen.add(key)
    return keep
