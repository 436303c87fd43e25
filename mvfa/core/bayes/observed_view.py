"""A view as the estimator sees it: its likelihood, its margins and its entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.entries import Entries, HeldEntries
from mvfa.core.bayes.mixture import variance_grid
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.counts import tally
from mvfa.core.likelihoods.likelihood import Margins

SINGLE_PRECISION_ENTRIES = 2**15
"""From here on float32 is used, whose rounding of the bound is far below the tolerance."""
SINGLE_PRECISION_FEATURES = 512
"""A narrower view costs too little to give up any digits for."""
LARGE_ENTRIES = 2**18
"""So does a smaller one, for its loadings: their fit is over in a second or so."""
LARGEST_SINGLE_VALUE = 1e5
"""A count y brings an error of about y / 10^6 into a float32 log-likelihood."""


@dataclass(frozen=True)
class Traits:
    """The properties of a `View` by these names."""

    complete: bool
    uneven: bool
    grid: Array


@dataclass(frozen=True)
class View:
    """The features of a view that vary."""

    likelihood: Likelihood
    entries: Entries
    margins: Margins
    shift: Array
    unit: Array
    """The entries are (y - shift) / (unit * scale), with the ``scale`` of the survey."""
    observed: Array
    """The number of entries of each sample."""
    offset: Array | None = None
    """For counts, the logarithm of each sample's size factor."""
    latent_depth: bool = False
    """Whether the size factors are estimates, which the fit may correct."""
    robust: bool = False
    """Whether a search drops the factors that are mostly one sample."""
    rarer_share: Array | None = None
    """Of a robust Gaussian view that has only two values: each feature's share of the rarer."""
    null: Array | None = None
    """Its `null_contrasts`, if they had to be found before it was screened."""
    wide: bool = False
    """Whether it has far more features than the pilot, and more than samples; see `view_step`."""
    updater: Callable[..., Any] | None = None
    """What takes the place of `update_features`, to do the same where the features are read."""
    of_whole: Traits | None = None
    """Given if this holds only some of a view's features, which must all be treated alike."""

    @classmethod
    def holding(
        cls,
        values: Array,
        likelihood: Likelihood,
        unit: Array,
        offset: Array | None = None,
        root_weight: Array | None = None,
    ) -> "View":
        """From standardised values with NaN in their gaps, all of whose columns vary."""
        margins = margins_of(values, likelihood, unit, offset, root_weight)
        entries = HeldEntries(values, likelihood, working_type(likelihood, margins), root_weight)
        observed = np.sum(~np.isnan(values), axis=1)
        return cls(likelihood, entries, margins, 0 * unit, unit, observed, offset)

    def part(self, values: Array, rows: Array, features: Array) -> "View":
        """The view on some of its samples and features, whose standardised ``values`` are given."""
        root_weight = self.entries.root_weight
        part = View.holding(
            values,
            self.likelihood,
            self.unit[features],
            offset=None if self.offset is None else self.offset[rows],
            root_weight=None if root_weight is None else root_weight[rows],
        )
        return self.with_entries(part.entries, part.margins, part.observed, rows, features)

    def with_entries(
        self, entries: Entries, margins: Margins, observed: Array, rows: Array, features: Array
    ) -> "View":
        """As `part`, for entries that are described already."""
        origin = np.broadcast_to(self.margins.origin, self.unit.shape)[features]
        return View(
            self.likelihood,
            entries,
            replace(margins, freedom=self.margins.freedom, origin=origin),
            shift=self.shift[features],
            unit=self.unit[features],
            observed=observed,
            offset=None if self.offset is None else self.offset[rows],
            latent_depth=self.latent_depth,
            robust=self.robust,
            rarer_share=None if self.rarer_share is None else self.rarer_share[features],
        )

    def without_features(self) -> "View":
        """What a task needs to know of the whole view, to update some of its features."""
        nothing = np.empty(0)
        margins = Margins(
            nothing, nothing, nothing, nothing, np.empty((0, 3)), self.margins.freedom
        )
        return replace(
            self,
            entries=HeldEntries(np.empty((0, 0)), self.likelihood, float),
            margins=margins,
            shift=nothing,
            unit=nothing,
            rarer_share=None,
            of_whole=Traits(self.complete, self.uneven, self.grid),
        )

    def with_freedom(self, share: float) -> "View":
        return replace(self, margins=replace(self.margins, freedom=share))

    @property
    def n_features(self) -> int:
        return len(self.unit)

    @cached_property
    def present(self) -> Array:
        return self.observed > 0

    @cached_property
    def n_present(self) -> int:
        return int(self.present.sum())

    @cached_property
    def n_entries(self) -> int:
        return int(self.margins.count.sum())

    @cached_property
    def sample_shares(self) -> Array:
        """``(sample,)``: its share of the view's entries, allowing for its weight."""
        weighted = self.observed
        if self.entries.root_weight is not None:
            weighted = weighted * self.entries.root_weight**2
        return weighted / weighted.sum()

    @cached_property
    def events(self) -> Array:
        """For each feature, the entries that say much: not the zeros of counts, or a usual call."""
        return self.likelihood.events(self.margins)

    @property
    def complete(self) -> bool:
        """Whether it is Gaussian, and each sample has all of it or none."""
        if self.of_whole is not None:
            return self.of_whole.complete
        whole = self.n_entries == self.n_present * self.n_features
        return self.likelihood.constant_weight and whole

    @property
    def mostly_gaps(self) -> bool:
        """Whether over half of the entries are missing in the samples that have the view."""
        return 2 * self.n_entries < self.n_present * self.n_features

    @cached_property
    def uneven(self) -> bool:
        """Whether the weights differ so much that a step must be measured against the entries."""
        if self.of_whole is not None:
            return self.of_whole.uneven
        least = min(
            self.margins.count.min() / self.n_present,
            self.observed[self.present].min() / self.n_features,
        )
        return bool(not self.likelihood.constant_weight or least < 1 - tuning.RARE_GAPS)

    @cached_property
    def grid(self) -> Array:
        """The prior variances of a loading, for a factor of variance 1.

        A standardised loading is at most 1. On a link scale, that of a marker can be 2 or more.
        """
        if self.of_whole is not None:
            return self.of_whole.grid
        grid = variance_grid(self.n_present, 1.0 if self.likelihood.standardised else 4.0)
        return grid.astype(np.float32 if _is_large(self.margins) else float)


def margins_of(
    values: Array,
    likelihood: Likelihood,
    unit: Array,
    offset: Array | None,
    root_weight: Array | None,
) -> Margins:
    """Those of standardised values with NaN in their gaps."""
    seen = ~np.isnan(values)
    finite = np.isfinite(values)
    count = seen.sum(axis=0)
    weight = np.ones(len(values)) if root_weight is None else root_weight**2
    whole = finite.all()
    filled = (values if whole else np.where(finite, values, 0.0)).astype(float)
    mean = weight @ filled / (weight.sum() if whole else weight @ finite)
    filled -= mean
    filled *= finite
    filled *= filled
    squares = weight @ filled * unit**2
    exposure = count if offset is None else np.einsum("i,ij->j", np.exp(offset), seen)
    counts = tally(values) if likelihood.has_depth else np.empty((0, 3))
    return Margins(count, mean, squares, exposure, counts, undetected=count - finite.sum(axis=0))


def _is_large(margins: Margins) -> bool:
    return len(margins.count) > SINGLE_PRECISION_FEATURES and margins.count.sum() > LARGE_ENTRIES


def working_type(likelihood: Likelihood, margins: Margins) -> Any:
    """The type of a view's tiles. Without gaps, a small Gaussian one costs little in either."""
    small = margins.count.sum() < SINGLE_PRECISION_ENTRIES
    if likelihood.constant_weight and not np.ptp(margins.count):
        small = not _is_large(margins)
    return float if small or margins.tally[:, 1].max(initial=0) > LARGEST_SINGLE_VALUE else "f4"


def exact_type(block: Array, n_features: int) -> Any:
    """For part of a view that is not standardised. Small counts are exact in float32."""
    wide = n_features > SINGLE_PRECISION_FEATURES
    return "f4" if wide and np.fmax.reduce(block, None, initial=0) <= LARGEST_SINGLE_VALUE else "f8"
