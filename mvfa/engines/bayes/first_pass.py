"""The Bayesian estimator's first pass: check and survey each view, and keep a pilot of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.entries import Entries, HeldEntries
from mvfa.core.bayes.observed_view import View, working_type
from mvfa.core.bayes.pilot import Pilot
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.counts import merged_tally, tally
from mvfa.core.likelihoods.likelihood import Margins
from mvfa.engines.bayes.pilot_draw import distinct_rows, drawn, pilot_shape, with_rare_views
from mvfa.engines.bayes.streamed_entries import StreamedEntries
from mvfa.engines.jobs.depth import estimated_size_factors, outlier_limit, typical_abundance
from mvfa.engines.jobs.parts import joined_part, part_of
from mvfa.engines.jobs.survey import Scaling, Survey, centre, check_domain, survey_arrays, surveyed
from mvfa.engines.passes.job import Job, Partials, Piece, ordered
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source


@dataclass(frozen=True)
class ViewRequest:
    source: Source
    order: Array
    """The feature in each column. With several feature dimensions, it depends on the chunks."""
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
    """Of the model without factors. Under the identity link, the features' means."""
    outliers: Array
    """The features that have a count above `outlier_limit`."""


def _first(piece: Piece, *, likelihood: Likelihood, rows: Array, columns: Array) -> Partials:
    """``rows`` and ``columns`` mark the pilot."""
    _, moments, observed = centre(piece)
    check_domain(piece, 0, likelihood)
    partials = surveyed(piece, moments, observed)
    partials |= part_of(piece, rows=rows, columns=columns)
    if likelihood.has_depth:
        partials["tally", piece.row, piece.column] = counts = tally(piece.blocks[0])
        counts[:, 0] += piece.column
    return partials


def _first_job(request: ViewRequest, rows: Array, columns: Array) -> Job:
    def finish(partials: Partials) -> dict[str, Array]:
        dtype = np.result_type(request.source.array.dtype, np.float32)
        pilot = joined_part(partials, rows, columns, dtype)
        counts = np.concatenate([np.empty((0, 3)), *ordered(partials, "tally")])
        return survey_arrays(partials) | {"pilot": pilot, "tally": merged_tally(*counts.T)}

    kernel = partial(_first, likelihood=request.likelihood)
    return Job((request.source,), kernel, finish, None, {"rows": rows}, {"columns": columns})


def _pilot_columns(request: ViewRequest, width: int, seed: int) -> Array:
    """Marks the columns that are read for the pilot: the same features for any chunks."""
    if not request.likelihood.identity_link:
        width *= tuning.SPARE_COLUMNS
    return drawn(np.ones(len(request.order), bool), width, seed)[request.order]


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
        self.requests = requests
        self.runner = runner
        every = range(len(requests))
        height, widths = pilot_shape([request.source.shape for request in requests])
        rows = drawn(np.ones(requests[0].source.shape[0], bool), height, seed)
        columns = [_pilot_columns(requests[k], widths[k], seed) for k in every]
        outputs = self._read(rows, columns)

        self.read: list[ReadView] = []
        for k in every:
            survey = Survey.of(outputs[k], scaling if requests[k].likelihood.standardised else None)
            # Equal counts at unequal depths do vary.
            used = survey.mean > 0 if requests[k].likelihood.has_depth else survey.used
            inspect(k, survey, used)
            self.read.append(self._described(k, survey, used, outputs[k]["tally"]))

        more_rows = with_rare_views(rows, [read.survey.present for read in self.read], seed)
        if more_rows.sum() > rows.sum():
            rows = more_rows
            outputs = self._read(rows, columns)
        blocks = [output.pop("pilot") for output in outputs]
        self.views: list[View] = []
        for k in every:
            whole = blocks[k] if rows.all() and columns[k].all() else None
            self.views.append(self._full_view(k, outputs[k]["tally"], whole))

        distinct = distinct_rows(blocks)
        if not distinct.all():
            blocks = [block[distinct] for block in blocks]
        kept = np.flatnonzero(rows)[distinct]
        parts = [self._pilot_view(k, blocks[k], kept, columns[k], widths[k]) for k in every]
        self.pilot = Pilot([view for view, _ in parts], kept, [at for _, at in parts])

    def _read(self, rows: Array, columns: list[Array]) -> list[dict[str, Array]]:
        pairs = zip(self.requests, columns, strict=True)
        return self.runner.run([_first_job(request, rows, marks) for request, marks in pairs])

    def _described(self, k: int, survey: Survey, used: Array, counts: Array) -> ReadView:
        """``counts`` is the view's `Margins.tally`."""
        request = self.requests[k]
        read = ReadView(survey, used, None, None, 1.0, survey.mean, np.empty(0, int))
        if request.likelihood.has_depth:
            read = self._with_depth(request, read, counts)
        if request.likelihood.identity_link:
            return read
        sizes = None if read.offset is None else np.exp(read.offset)
        mean_size = 1.0 if sizes is None else sizes @ survey.observed / survey.observed.sum()
        margins = Margins(
            survey.count, survey.mean, survey.squares, survey.count * mean_size, counts
        )
        return replace(read, intercept=request.likelihood.start(margins, np.ones(len(used)))[0])

    def _with_depth(self, request: ViewRequest, read: ReadView, counts: Array) -> ReadView:
        typical = typical_abundance(read.survey, counts)
        feature, value, _ = counts.T
        sizes = request.size_factors
        if sizes is None:
            sizes = estimated_size_factors(request.source, typical, self.runner)[0]
        median = float(np.median(sizes[read.survey.present]))
        return replace(
            read,
            offset=np.log(np.where(read.survey.present, sizes / median, 1.0)),
            abundance=typical * median if request.size_factors is None else None,
            median_size=median,
            outliers=np.unique(feature[value > outlier_limit(typical.sum())]).astype(int),
        )

    def _full_view(self, k: int, counts: Array, whole: Array | None) -> View:
        """It is held in memory if the pilot has read the ``whole`` of it."""
        request = self.requests[k]
        likelihood = request.likelihood
        read = self.read[k]
        survey = read.survey
        used = read.used
        scale = survey.scale[used]
        count = survey.count[used]
        counts[:, 0] = (np.cumsum(used) - 1)[counts[:, 0].astype(int)]
        depth = 1.0 if read.offset is None else np.exp(read.offset[survey.present]).mean()
        squares = survey.squares[used] / scale**2
        margins = Margins(count, survey.mean[used], squares, count * depth, counts)
        shift, unit = likelihood.standardise(margins)
        dtype = working_type(margins)
        entries: Entries
        if whole is None:
            source = request.source
            entries = StreamedEntries(
                source, likelihood, used, shift, unit * scale, dtype, self.runner
            )
            # Less the unused features.
            observed = survey.observed * (count.sum() / survey.observed.sum())
        else:
            entries = HeldEntries((whole[:, used] - shift) / (unit * scale), likelihood, dtype)
            observed = np.sum(~np.isnan(entries.matrix()), axis=1)
        latent_depth = read.abundance is not None and len(unit) > 1
        return View(likelihood, entries, margins, shift, unit, observed, read.offset, latent_depth)

    def _pilot_view(
        self, k: int, block: Array, rows: Array, columns: Array, width: int
    ) -> tuple[View, Array]:
        """The view on the pilot, and the positions of its features among the used ones."""
        request = self.requests[k]
        full = self.views[k]
        read = self.read[k]
        if not full.entries.streamed and len(rows) == len(full.observed):
            return full, np.arange(full.n_features)
        varies = np.fmax.reduce(block, axis=0) > np.fmin.reduce(block, axis=0)
        keep = np.flatnonzero(read.used[columns] & varies)
        if not len(keep):
            raise ValueError(
                f"View {request.source.name!r} varies in so few of its entries that a "
                "sample of it shows none. Drop its empty and constant features first."
            )
        keep = keep[np.argsort(request.order[columns][keep])]  # Whatever the chunks.
        if len(keep) > width:
            filled = np.sum(block > 0, axis=0)[keep]
            keep = keep[np.sort(np.argsort(-filled, kind="stable")[:width])]
        features = np.flatnonzero(columns)[keep]
        at = (np.cumsum(read.used) - 1)[features]
        values = (block[:, keep] - full.shift[at]) / (full.unit[at] * read.survey.scale[features])
        offset = None if full.offset is None else full.offset[rows]
        view = View.holding(values, full.likelihood, full.unit[at], offset)
        return replace(view, latent_depth=full.latent_depth), at
