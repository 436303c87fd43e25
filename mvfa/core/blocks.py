"""Blocks of factors: which views each one touches, and where it sits among the factors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Block:
    """A set of views, by position, and the number of factors that they alone share."""

    views: tuple[int, ...]
    rank: int


def in_order(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """Sort blocks from the most widely shared to the individual ones."""
    return tuple(sorted(blocks, key=lambda block: (-len(block.views), block.views)))


def linked(present: Sequence[Any], views: Sequence[int]) -> bool:
    """Whether samples that two views have in common link all of ``views`` together.

    ``present`` marks, for each view, the samples that have it.
    """
    reached = {views[0]}
    while len(reached) < len(views):
        samples = np.any([present[k] for k in reached], axis=0)
        neighbours = {k for k in views if k not in reached and (present[k] & samples).any()}
        if not neighbours:
            return False
        reached |= neighbours
    return True


class Layout:
    """Index arithmetic for the blocks of positive rank.

    Attributes
    ----------
    slices
        The factors of each block.
    of_view
        The factors that touch each view.
    squares
        For each view, the index of its factors in a ``(..., factor, factor)`` array.
    above
        For each block, the factors of the blocks whose views strictly contain its own.
    within
        ``(factor, factor)``: whether two factors share a block.
    membership
        ``(factor, block)``: 1 where a factor belongs to a block.
    norms
        The norm of each factor's loadings in one view, under the orthogonal conditions.
    """

    def __init__(self, blocks: Iterable[Block], n_views: int) -> None:
        self.blocks = in_order(block for block in blocks if block.rank)
        self.n_views = n_views
        ranks = [block.rank for block in self.blocks]
        edges = np.cumsum([0, *ranks])
        self.n_factors = int(edges[-1])
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]

        block_of_factor = np.repeat(np.arange(len(ranks)), ranks)
        views_of_factor = [set(self.blocks[b].views) for b in block_of_factor]
        self.of_view = [
            np.flatnonzero([k in views for views in views_of_factor]) for k in range(n_views)
        ]
        self.above = [
            np.flatnonzero([views > set(block.views) for views in views_of_factor])
            for block in self.blocks
        ]
        self.within = block_of_factor[:, None] == block_of_factor
        self.membership = (block_of_factor[:, None] == np.arange(len(ranks))).astype(float)
        self.norms = np.array([len(views) ** -0.5 for views in views_of_factor])
        self.squares: list[Any] = [(..., factors[:, None], factors) for factors in self.of_view]
        self._tiles = [_tiles(_runs(factors)) for factors in self.of_view]

    def own_square(self, matrix: Any, k: int) -> Any:
        """``matrix[squares[k]]`` for one matrix, in a third of the time."""
        return matrix.take(self.of_view[k], axis=0).take(self.of_view[k], axis=1)

    def tiles(self, k: int) -> list[tuple[Any, Any]]:
        """``squares[k]`` as pairs of plain slices: into all factors, and into the view's own.

        These are several times as quick.
        """
        return self._tiles[k]


def add_square(matrices: Any, factors: Any, addend: Any) -> None:
    """Add to the rows and the columns of some factors, in ``(..., factor, factor)`` matrices."""
    for among_all, among_some in _tiles(_runs(factors)):
        matrices[among_all] += addend[among_some]


def _tiles(runs: list[tuple[slice, slice]]) -> list[tuple[Any, Any]]:
    """A tile for each pair of `_runs`: its index among all factors, and among the view's."""
    return [
        ((..., rows, columns), (..., view_rows, view_columns))
        for rows, view_rows in runs
        for columns, view_columns in runs
    ]


def _runs(factors: Any) -> list[tuple[slice, slice]]:
    """Each stretch of consecutive factors, and its positions in the list."""
    if not len(factors):
        return []
    jumps = 1 + np.flatnonzero(np.diff(factors) > 1)
    return [
        (slice(factors[start], factors[stop - 1] + 1), slice(start, stop))
        for start, stop in pairwise([0, *jumps, len(factors)])
    ]
