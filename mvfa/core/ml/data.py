"""The data as EM sees it: rows that stand for samples, sorted by what they observe."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import gram_factor
from mvfa.core.ml.view_forms import DenseView, MaskedView, ProjectedView, View
from mvfa.core.regression.covariate_model import Rows
from mvfa.core.scoring.patterns import Patterns

_ROWS_AT_ONCE = 8192
"""Rows are pooled in parts of about this many, so that their joined copy stays small."""


@dataclass(frozen=True)
class Pool:
    """The cross-products of [1, basis, views] over samples that observe the same views."""

    gram: Array
    count: int
    """The number of samples."""
    present: tuple[bool, ...]
    """Whether they have each view."""
    unit: int = 0
    """The part of a resample, or the fold, that they belong to."""


@dataclass(frozen=True)
class Data:
    """Views and covariates, row by row.

    The likelihood depends on the samples of one pattern only through their cross-products, so
    a row is either a sample or one of the fewer rows that replace a `Pool`.
    """

    views: tuple[View, ...]
    rows: Rows
    unit: Array
    """What resampling draws whole: the sample, or the pool, that each row belongs to."""
    cache: dict[Any, Any] = field(default_factory=dict, init=False, compare=False, repr=False)
    """Spectra and the like, which every fit to these data needs."""

    @classmethod
    def of_samples(cls, views: Iterable[View], basis: Array) -> "Data":
        ones = np.ones(len(basis))
        return cls(tuple(views), Rows(basis, ones, ones), np.arange(len(basis)))

    @classmethod
    def of_pools(
        cls, pools: Sequence[Pool], widths: Sequence[int], outside: Array | None = None
    ) -> "Data":
        """``widths`` gives the columns of each view; the basis has those that remain.

        ``outside`` is each view's sum of squares that the pools lack.
        """
        # Any R with R'R = gram has the pool's cross-products, so its rows can stand for it.
        roots = [gram_factor(pool.gram) for pool in pools]
        n_rows = [len(root) for root in roots]
        stacked = np.concatenate(roots)
        present = np.repeat([pool.present for pool in pools], n_rows, axis=0)
        count = np.repeat(np.array([pool.count for pool in pools]) / n_rows, n_rows)
        unit = np.repeat([pool.unit for pool in pools], n_rows)

        start = stacked.shape[1] - sum(widths)
        ones = np.ascontiguousarray(stacked[:, 0])
        basis = np.ascontiguousarray(stacked[:, 1:start])
        views = []
        for k, width in enumerate(widths):
            values = np.ascontiguousarray(stacked[:, start : start + width])
            lacking = 0.0 if outside is None else float(outside[k])
            views.append(DenseView(values, present[:, k], width, lacking))
            start += width
        return cls(tuple(views), Rows(basis, ones, count), unit)

    @cached_property
    def n_samples(self) -> int:
        return round(self.rows.count.sum())

    @cached_property
    def n_entries(self) -> Array:
        """The number of observed entries in each view."""
        return np.array([view.n_entries(self.rows.count) for view in self.views])

    @cached_property
    def n_present(self) -> Array:
        """The number of samples in each view."""
        return np.array([round(self.rows.count[view.present].sum()) for view in self.views])

    @cached_property
    def scattered(self) -> bool:
        """Whether any view has scattered gaps."""
        return any(isinstance(view, MaskedView | ProjectedView) for view in self.views)

    @cached_property
    def patterns(self) -> Patterns:
        if self.scattered:
            return Patterns.singletons(self.rows.count)
        return Patterns.of_views([view.present for view in self.views], self.rows.count)

    def take(self, rows: Array) -> "Data":
        """Some of the rows, with repeats if need be. Q must span the views exactly."""
        taken = Rows(self.rows.basis[rows], self.rows.ones[rows], self.rows.count[rows])
        return Data(tuple(view.take(rows) for view in self.views), taken, self.unit[rows])

    def with_views(self, views: Mapping[int, View]) -> "Data":
        """A copy with some views replaced."""
        return replace(self, views=tuple(views.get(k, old) for k, old in enumerate(self.views)))

    def pools(self) -> list[Pool]:
        """One for each pattern of absent views. There must be no scattered gaps."""
        size = 1 + self.rows.basis.shape[1] + sum(view.width for view in self.views)
        columns = [self.rows.ones, self.rows.basis, *(view.values for view in self.views)]
        pools = []
        for members, count in zip(self.patterns.members, self.patterns.count, strict=True):
            gram = np.zeros((size, size))
            for some in np.array_split(members, 1 + len(members) // _ROWS_AT_ONCE):
                joined = np.column_stack([column[some] for column in columns])
                gram += joined.T @ joined
            present = tuple(bool(view.present[members[0]]) for view in self.views)
            pools.append(Pool(gram, round(count), present))
        return pools

    def pooled(self) -> "Data":
        """The same likelihood from fewer rows, where that saves at least half of them."""
        dense = [view for view in self.views if isinstance(view, DenseView)]
        widths = [view.width for view in dense]
        size = 1 + self.rows.basis.shape[1] + sum(widths)
        if self.scattered or 2 * size * len(self.patterns.count) > len(self.unit):
            return self
        data = Data.of_pools(self.pools(), widths)
        views = tuple(
            replace(old, values=new.values, present=new.present)  # type: ignore[union-attr]
            for old, new in zip(dense, data.views, strict=True)
        )
        return replace(data, views=views)
