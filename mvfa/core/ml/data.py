"""The data as EM sees it: rows that stand for samples, grouped by what they observe."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import gram_factor
from mvfa.core.ml.view_forms import DenseView, MaskedView, ProjectedView, View
from mvfa.core.regression.covariate_model import Rows
from mvfa.core.scoring.patterns import Patterns


@dataclass(frozen=True)
class Pool:
    """The cross-products of [1, basis, views] over samples that observe the same views."""

    gram: Array
    count: int
    present: tuple[bool, ...]
    unit: int = 0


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
        rest = [0.0] * len(widths) if outside is None else outside.tolist()
        factors = [gram_factor(pool.gram) for pool in pools]
        sizes = [len(factor) for factor in factors]
        stacked = np.concatenate(factors)
        edges = stacked.shape[1] - np.cumsum([0, *widths[::-1]])[::-1]
        ones, basis, *values = map(np.ascontiguousarray, np.split(stacked, [1, *edges[:-1]], 1))
        present = np.repeat([pool.present for pool in pools], sizes, axis=0)
        views = tuple(
            DenseView(z, present[:, k], z.shape[1], rest[k]) for k, z in enumerate(values)
        )
        count = np.repeat(np.array([pool.count for pool in pools]) / sizes, sizes)
        unit = np.repeat([pool.unit for pool in pools], sizes)
        return cls(views, Rows(basis, ones[:, 0], count), unit)

    @cached_property
    def n_samples(self) -> int:
        return round(self.rows.count.sum())

    @cached_property
    def n_entries(self) -> Array:
        return np.array([view.n_entries(self.rows.count) for view in self.views])

    @cached_property
    def n_present(self) -> Array:
        """The number of samples in each view."""
        return np.array([round(self.rows.count[view.present].sum()) for view in self.views])

    @cached_property
    def scattered(self) -> bool:
        return any(isinstance(view, MaskedView | ProjectedView) for view in self.views)

    @cached_property
    def patterns(self) -> Patterns:
        if self.scattered:
            return Patterns.singletons(self.rows.count)
        return Patterns.of_views([view.present for view in self.views], self.rows.count)

    def take(self, rows: Array) -> "Data":
        """Some of the rows, with repeats if need be. Q must span the views exactly."""
        own = self.rows
        taken = Rows(own.basis[rows], own.ones[rows], own.count[rows])
        return Data(tuple(view.take(rows) for view in self.views), taken, self.unit[rows])

    def divided(self, scales: Sequence[float | Array]) -> "Data":
        views = zip(self.views, scales, strict=True)
        return replace(self, views=tuple(view.divided(scale) for view, scale in views))

    def pools(self) -> list[Pool]:
        """One for each pattern of absent views. There must be no scattered gaps."""
        size = 1 + self.rows.basis.shape[1] + sum(view.width for view in self.views)
        columns = [self.rows.ones, self.rows.basis, *(view.values for view in self.views)]
        pools = []
        for members, count in zip(self.patterns.members, self.patterns.count, strict=True):
            gram = np.zeros((size, size))
            # In parts, so that the joined copy stays small.
            for some in np.array_split(members, 1 + len(members) // 8192):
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
