"""A view as the estimator sees it: its margins, and sums over its entries wherever they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Protocol

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.mixture import variance_grid
from mvfa.core.bayes.tiles import CompleteTile, Operands, Side, Sums, Tile, run_on, tile_of
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.counts import tally
from mvfa.core.likelihoods.likelihood import Margins

TILE_ENTRIES = 2**16
"""A tile and its few temporaries stay in a core's own cache."""
SINGLE_PRECISION_ENTRIES = 2**15
"""From here on float32 is used, whose rounding of the bound is far below the tolerance."""
LARGEST_SINGLE_VALUE = 1e5
"""A count y brings an error of about y / 10^6 into a float32 log-likelihood."""


class Entries(Protocol):
    """The standardised entries of a view, in memory or not."""

    def sums(self, method: str, side: Side, rows: Operands, columns: Operands) -> Sums:
        """A method of the tiles, added up over the view. Absent samples get zeros."""


class HeldEntries:
    """`Entries` in memory. ``values`` has NaN in the gaps."""

    def __init__(self, values: Array, likelihood: Likelihood, dtype: Any) -> None:
        self.values, self._likelihood, self._dtype = values, likelihood, dtype
        present = ~np.isnan(values).all(axis=1)
        self._rows = slice(None) if present.all() else np.flatnonzero(present)

    @cached_property
    def _tiles(self) -> list[tuple[slice, slice, Tile]]:
        values, kind = self.values[self._rows], (self._likelihood, self._dtype)
        if isinstance(whole := tile_of(values, *kind), CompleteTile):
            return [(slice(None), slice(None), whole)]
        height = min(len(values), max(256, TILE_ENTRIES // values.shape[1]))
        cuts = _cuts(len(values), height), _cuts(values.shape[1], TILE_ENTRIES // height)
        return [
            (down, across, tile_of(values[down, across], *kind)) for down, across in product(*cuts)
        ]

    def free_tiles(self) -> None:
        """They are made again if they are needed."""
        self.__dict__.pop("_tiles", None)

    def sums(self, method: str, side: Side, rows: Operands, columns: Operands) -> Sums:
        rows = {name: x[self._rows] for name, x in rows.items()}
        size = len(rows["mean"] if side == "samples" else columns["mean"])
        totals: Sums = {}
        for down, across, tile in self._tiles:
            parts = (
                {n: x[down] for n, x in rows.items()},
                {n: x[across] for n, x in columns.items()},
            )
            found = run_on(tile, method, side, *parts)
            if isinstance(tile, CompleteTile) and len(self._tiles) == 1:
                totals = found
                break
            for name, x in found.items():
                if name not in totals:
                    shape = (1,) if name == "total" else (size, *x.shape[1:])
                    totals[name] = np.zeros(shape, order="C" if side == "samples" else "F")
                at = slice(None) if name == "total" else down if side == "samples" else across
                combine = np.maximum if name == "reach" else np.add
                combine(totals[name][at], x, out=totals[name][at])
        if side == "samples" and not isinstance(self._rows, slice):
            for name in totals.keys() - {"total"}:
                spread_out = np.zeros((len(self.values), *totals[name].shape[1:]))
                spread_out[self._rows] = totals[name]
                totals[name] = spread_out
        return totals


def _cuts(size: int, longest: int) -> list[slice]:
    edges = np.linspace(0, size, -(-size // max(longest, 1)) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(edges)]


@dataclass(frozen=True)
class View:
    """The features of a view that vary."""

    likelihood: Likelihood
    entries: Entries
    margins: Margins
    shift: Array
    unit: Array
    observed: Array
    """The number of entries of each sample."""
    offset: Array | None = None
    """For counts, the logarithm of each sample's size factor."""
    latent_depth: bool = False
    """Whether the size factors are estimates, which the fit may correct."""

    @classmethod
    def holding(
        cls, values: Array, likelihood: Likelihood, unit: Array, offset: Array | None = None
    ) -> "View":
        """From standardised values with NaN in their gaps, all of whose columns vary."""
        seen = ~np.isnan(values)
        count, mean = seen.sum(axis=0), np.nanmean(values, axis=0, dtype=float)
        squares = np.nansum((values - mean) ** 2, axis=0) * unit**2
        exposure = count if offset is None else np.exp(offset) @ seen
        counts = tally(values) if likelihood.has_depth else np.empty((0, 3))
        margins = Margins(count, mean, squares, exposure, counts)
        entries = HeldEntries(values, likelihood, working_type(margins))
        return cls(likelihood, entries, margins, 0 * unit, unit, seen.sum(axis=1), offset)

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
    def events(self) -> Array:
        """For each feature, the entries that say much: not the zeros of counts, or a usual call."""
        margins = self.margins
        if self.likelihood.has_depth:
            return np.bincount(
                margins.tally[:, 0].astype(int), margins.tally[:, 2], self.n_features
            )
        share = 1.0 if self.likelihood.quadratic else np.minimum(margins.mean, 1 - margins.mean)
        return margins.count * share

    @property
    def complete(self) -> bool:
        """Whether it is Gaussian, and each sample has all of it or none."""
        return self.likelihood.quadratic and self.n_entries == self.n_present * self.n_features

    @property
    def mostly_gaps(self) -> bool:
        """Whether over half of the entries are missing in the samples that have the view."""
        return 2 * self.n_entries < self.n_present * self.n_features

    @cached_property
    def uneven(self) -> bool:
        """Whether the weights differ so much that a step must be measured against the entries."""
        least = min(
            self.margins.count.min() / self.n_present,
            self.observed[self.present].min() / self.n_features,
        )
        return bool(not self.likelihood.quadratic or least < 1 - tuning.RARE_GAPS)

    @cached_property
    def grid(self) -> Array:
        """The prior variances of a loading, for a factor of variance 1.

        A standardised loading is at most 1. On a link scale, that of a marker can be 2 or more.
        """
        grid = variance_grid(self.n_present, 1.0 if self.likelihood.quadratic else 4.0)
        return grid.astype(np.float32 if self.n_features > 512 else float)


def working_type(margins: Margins) -> Any:
    """The type of a view's weighted tiles."""
    small = margins.count.sum() < SINGLE_PRECISION_ENTRIES
    return float if small or margins.tally[:, 1].max(initial=0) > LARGEST_SINGLE_VALUE else "f4"
