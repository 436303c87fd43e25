"""The Bayesian estimator's first pass: check and survey each view, and keep a pilot of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.entries import Entries, HeldEntries
from mvfa.core.bayes.observed_view import View, working_type
from mvfa.core.bayes.pilot import Pilot
from mvfa.core.dependence import null_of_values
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.likelihood import Margins
from mvfa.engines.bayes.feature_tasks import has_whole_columns, update_in_tasks
from mvfa.engines.bayes.first_read import first_job
from mvfa.engines.bayes.held_samples import held_view, rows_to_hold
from mvfa.engines.bayes.pilot_draw import distinct_rows, drawn, pilot_shape, with_rare_views
from mvfa.engines.bayes.screening import Screening, exceeded, screened, with_suspects
from mvfa.engines.bayes.streamed_entries import StreamedEntries
from mvfa.engines.jobs.depth import outlier_limit, surveyed_size_factors, typical_abundance
from mvfa.engines.jobs.dirty import gross_entries, surveyed_again, with_non_detects
from mvfa.engines.jobs.parts import Part
from mvfa.engines.jobs.survey import Scaling, Survey
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source


@dataclass(frozen=True)
class ViewRequest:
    source: Source
    order: Array
    """The feature in each column. With several feature dimensions, it depends on the chunks."""
    likelihood: Likelihood
    size_factors: Array | None = None
    robust: bool = False
    """Whether to screen it, if it is Gaussian."""


@dataclass(frozen=True)
class ReadView:
    """What a result needs of a view's first pass, over all of its features."""

    source: Source
    """With its gross entries set aside, or its non-detects marked."""
    survey: Survey
    """Of that source, with each sample at its weight."""
    used: Array
    intercept: Array
    """Of the model without factors. Under the identity link, the features' means."""
    offset: Array | None = None
    """Log size factors, relative to the median sample's; 0 for an absent one."""
    abundance: Array | None = None
    """The mean counts at the median depth, if the size factors are to be estimated."""
    median_size: float = 1.0
    outliers: Array = field(default_factory=lambda: np.empty(0, int))
    """The features that have a count above `outlier_limit`."""
    missed: Array = field(default_factory=lambda: np.empty(0, int))
    """The features that vary, but not among the fitted samples."""
    undetected: Array | None = None
    """``(feature,)``: the number of its non-detects, if the view is censored."""
    screening: Screening | None = None

    @property
    def root_weight(self) -> Array | None:
        weight = None if self.screening is None else self.screening.weight
        return None if weight is None else np.sqrt(weight)


def _pilot_columns(request: ViewRequest, width: int, seed: int) -> Array:
    """Marks the columns that are read for the pilot: the same features for any chunks."""
    if not request.likelihood.identity_link:
        width *= tuning.SPARE_COLUMNS
    return drawn(np.ones(len(request.order), bool), width, seed)[request.order]


class FirstPass:
    """Reads every view once. A view that is too large for the pilot takes up to three more reads
    if it has non-detects, gross entries or noisy samples, and one for `held_view`.
    """

    def __init__(
        self,
        requests: Sequence[ViewRequest],
        scaling: Scaling,
        seed: int,
        runner: Runner,
        inspect: Callable[[int, Survey, Array, Array], None],
        most_fitted: float = np.inf,
    ) -> None:
        """``inspect`` gets each view's position, survey, used features and held part.

        Where a view has a link, ``most_fitted`` samples are enough to fit the loadings to.
        """
        self.requests = requests
        self.runner = runner
        every = range(len(requests))
        height, widths = pilot_shape([request.source.shape for request in requests])
        rows = drawn(np.ones(requests[0].source.shape[0], bool), height, seed)
        columns = [_pilot_columns(requests[k], widths[k], seed) for k in every]
        outputs = self._read(rows, columns)
        surveys = [
            Survey.of(output, scaling if request.likelihood.standardised else None)
            for output, request in zip(outputs, requests, strict=True)
        ]

        # Only now can it be seen what the pilot should have had.
        more_rows = with_rare_views(rows, [survey.present for survey in surveys], seed)
        more_columns = [
            with_suspects(columns[k], surveys[k], widths[k])
            if self._screens(k, surveys[k])
            else columns[k]
            for k in every
        ]
        if more_rows.sum() > rows.sum() or sum(map(np.sum, more_columns)) > sum(
            map(np.sum, columns)
        ):
            outputs = self._read(more_rows, more_columns)
        held = [Part(outputs[k].pop("pilot"), more_rows, more_columns[k]) for k in every]

        self.read: list[ReadView] = []
        self.views: list[View] = []
        for k in every:
            read = self._described(k, surveys[k], held[k], outputs[k]["tally"], partial(inspect, k))
            self.read.append(read)
            self.views.append(self._full_view(k, outputs[k]["tally"], held[k]))

        distinct = distinct_rows([part.block for part in held])
        parts = [self._pilot_view(k, held[k], distinct, columns[k], widths[k]) for k in every]
        kept = np.flatnonzero(more_rows)[distinct]
        everyone = np.arange(len(rows))
        self.pilot = Pilot([view for view, _ in parts], kept, [at for _, at in parts], everyone)
        del held
        if (fitted := rows_to_hold(self.views, kept, most_fitted, seed)) is not None:
            self._hold(fitted)
        self.views = [self._with_route(k) for k in every]

    @property
    def leaves_samples(self) -> bool:
        """Whether the `views` lack some of the samples, which are then only scored."""
        return len(self.pilot.fitted_rows) < self.requests[0].source.shape[0]

    @property
    def present(self) -> list[Array]:
        """By view, over all samples: which have it."""
        if self.leaves_samples:
            return [read.survey.present for read in self.read]
        return [view.present for view in self.views]

    def _hold(self, rows: Array) -> None:
        """Bring the marked samples into memory. A feature that is constant in them is left out."""
        self.runner.progress.note("likelihood", f"holding {rows.sum():,} samples")
        columns = list(self.pilot.columns)
        for k, view in enumerate(self.views):
            if view.entries.streamed:
                self.views[k], varies = held_view(view, rows)
                columns[k] = (np.cumsum(varies) - 1)[columns[k]]
                used = self.read[k].used.copy()
                used[used] = varies
                missed = np.flatnonzero(self.read[k].used & ~used)
                self.read[k] = replace(self.read[k], used=used, missed=missed)
        self.pilot = replace(self.pilot, columns=columns, fitted_rows=np.flatnonzero(rows))

    def _with_route(self, k: int) -> View:
        """The shape decides how a view is fitted. Its chunks decide only where that is done."""
        view = self.views[k]
        beyond_pilot = view.n_features > 2 * len(self.pilot.columns[k])
        wide = beyond_pilot and view.n_features > len(view.observed)
        if not wide or not view.likelihood.separable:
            return view
        entries = view.entries
        in_tasks = isinstance(entries, StreamedEntries) and has_whole_columns(entries.source)
        return replace(view, wide=True, updater=update_in_tasks if in_tasks else None)

    def _screens(self, k: int, survey: Survey) -> bool:
        """Among two values none is gross, and a sample with many of the rarer is not noisy."""
        request = self.requests[k]
        return request.robust and request.likelihood.constant_weight and not survey.two_valued

    def _read(self, rows: Array, columns: list[Array]) -> list[dict[str, Array]]:
        pairs = zip(self.requests, columns, strict=True)
        return self.runner.run(
            [first_job(x.source, x.likelihood, rows, marks) for x, marks in pairs]
        )

    def _nearest(self, source: Source, held: Part) -> tuple[Source, Runner]:
        """Where to run a further pass: on what is held, if that is all of the view."""
        if held.whole:
            return replace(source, array=held.block, sliceable=False), Runner()
        return source, self.runner

    def _surveyed_again(self, source: Source, raw: Survey, held: Part, weight: Array) -> Survey:
        nearest, runner = self._nearest(source, held)
        return surveyed_again(nearest, raw, weight, runner)

    def _described(
        self,
        k: int,
        survey: Survey,
        held: Part,
        counts: Array,
        inspect: Callable[[Survey, Array, Array], None],
    ) -> ReadView:
        """``counts`` is the view's `Margins.tally`."""
        request = self.requests[k]
        likelihood = request.likelihood
        # Equal counts at unequal depths do vary.
        used = survey.mean > 0 if likelihood.has_depth else survey.used
        read = ReadView(request.source, survey, used, survey.mean)
        if likelihood.gaps_are_low:
            read = self._with_non_detects(read, held)
        inspect(read.survey, read.used, held.block)
        if self._screens(k, survey):
            read = self._screened(read, held)
        if likelihood.has_depth:
            read = self._with_depth(request, read, counts)
        if likelihood.identity_link:
            return read
        sizes = None if read.offset is None else np.exp(read.offset)
        mean_size = 1.0 if sizes is None else sizes @ survey.observed / survey.observed.sum()
        exposure = survey.count * mean_size
        margins = Margins(survey.count, survey.mean, survey.squares, exposure, counts)
        return replace(read, intercept=likelihood.start(margins, np.ones(len(used)))[0])

    def _with_non_detects(self, raw: ReadView, held: Part) -> ReadView:
        source = with_non_detects(raw.source, raw.survey.present)
        survey = self._surveyed_again(source, raw.survey, held, np.ones(source.shape[0]))
        undetected = survey.count - raw.survey.count
        return ReadView(source, survey, survey.used, survey.mean, undetected=undetected)

    def _screened(self, raw: ReadView, held: Part) -> ReadView:
        screening = screened(raw.survey, held)
        if exceeded(raw.survey, screening.limits).any():
            nearest, runner = self._nearest(raw.source, held)
            screening = replace(screening, gross=gross_entries(nearest, screening.limits, runner))
        if screening.weight is None and not len(screening.gross.rows):
            return replace(raw, screening=screening)
        source = screening.gross.set_aside_in(raw.source)
        survey = self._surveyed_again(source, raw.survey, held, 1 / screening.noise)
        return ReadView(source, survey, survey.used & raw.used, survey.mean, screening=screening)

    def _with_depth(self, request: ViewRequest, read: ReadView, counts: Array) -> ReadView:
        typical = typical_abundance(read.survey, counts)
        feature, value, _ = counts.T
        sizes = request.size_factors
        if sizes is None:
            sizes = surveyed_size_factors(request.source, read.survey, typical, self.runner)
        median = float(np.median(sizes[read.survey.present]))
        return replace(
            read,
            offset=np.log(np.where(read.survey.present, sizes / median, 1.0)),
            abundance=typical * median if request.size_factors is None else None,
            median_size=median,
            outliers=np.unique(feature[value > outlier_limit(typical.sum())]).astype(int),
        )

    def _full_view(self, k: int, counts: Array, held: Part) -> View:
        """It is kept in memory if the whole of it has been read."""
        likelihood = self.requests[k].likelihood
        read = self.read[k]
        survey = read.survey
        used = read.used
        scale = survey.scale[used]
        count = survey.count[used]
        counts[:, 0] = (np.cumsum(used) - 1)[counts[:, 0].astype(int)]
        depth = 1.0 if read.offset is None else np.exp(read.offset[survey.present]).mean()
        margins = Margins(
            count=count,
            mean=survey.mean[used],
            squares=survey.squares[used] / scale**2,
            exposure=count * depth,
            tally=counts,
        )
        if read.undetected is not None:
            margins = replace(
                margins, undetected=read.undetected[used], origin=margins.mean / scale
            )
        shift, unit = likelihood.standardise(margins)
        dtype = working_type(likelihood, margins)
        divisor = unit * scale
        entries: Entries
        if held.whole:
            values = (held.edited(read.source)[:, used] - shift) / divisor
            entries = HeldEntries(values, likelihood, dtype, read.root_weight)
            observed = np.sum(~np.isnan(values), axis=1)
        else:
            entries = StreamedEntries(
                read.source, likelihood, used, shift, divisor, dtype, self.runner, read.root_weight
            )
            # Less the unused features.
            observed = survey.observed * (count.sum() / survey.observed.sum())
        latent_depth = read.abundance is not None and len(unit) > 1
        view = View(likelihood, entries, margins, shift, unit, observed, read.offset, latent_depth)
        robust = self.requests[k].robust
        if robust and likelihood.constant_weight and survey.two_valued:
            high = (survey.mean - survey.least)[used] / (survey.greatest - survey.least)[used]
            view = replace(view, rarer_share=np.minimum(high, 1 - high))
        return replace(view, robust=robust)

    def _pilot_view(
        self, k: int, held: Part, distinct: Array, drawn_columns: Array, width: int
    ) -> tuple[View, Array]:
        """The view on the pilot, and the positions of its features among the used ones."""
        full = self.views[k]
        read = self.read[k]
        rows = np.flatnonzero(held.rows)[distinct]
        held_rows = slice(None) if distinct.all() else distinct
        if held.whole and distinct.all():
            view = full
            keep = np.flatnonzero(read.used)
            at = np.arange(full.n_features)
        else:
            block = held.edited(read.source)[held_rows]
            # The suspects were read to be screened, and are no fair sample of the features.
            wanted = (read.used & drawn_columns)[held.columns]
            keep = _pilot_features(self.requests[k], block, held.columns, wanted, width)
            features = np.flatnonzero(held.columns)[keep]
            at = (np.cumsum(read.used) - 1)[features]
            divisor = full.unit[at] * read.survey.scale[features]
            view = full.part((block[:, keep] - full.shift[at]) / divisor, rows, at)
        if read.screening is not None and (read.source.edits or read.root_weight is not None):
            # Centring by batch shows only in the values as they were given.
            given = held.block[held_rows][:, keep] / (
                full.unit[at] * read.survey.scale[read.used][at]
            )
            view = replace(view, null=null_of_values(given))
        return view, at


def _pilot_features(
    request: ViewRequest, block: Array, columns: Array, wanted: Array, width: int
) -> Array:
    """At most ``width`` of the ``wanted`` columns of a block, which has the marked ``columns``."""
    varies = np.fmax.reduce(block, axis=0) > np.fmin.reduce(block, axis=0)
    keep = np.flatnonzero(wanted & varies)
    if not len(keep):
        raise ValueError(
            f"View {request.source.name!r} varies in so few of its entries that a "
            "sample of it shows none. Drop its empty and constant features first."
        )
    keep = keep[np.argsort(request.order[columns][keep])]  # Whatever the chunks.
    if len(keep) > width:
        filled = np.sum(block > 0, axis=0)[keep]
        keep = keep[np.sort(np.argsort(-filled, kind="stable")[:width])]
    return keep
