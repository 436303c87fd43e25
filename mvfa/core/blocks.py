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
    """Whether samples that two views have in common link all of ``views`` together."""
    reached, rows = {views[0]}, present[views[0]]
    while more := {k for k in views if k not in reached and (present[k] & rows).any()}:
        reached |= more
        rows = np.any([present[k] for k in reached], axis=0)
    return len(reached) == len(views)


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
        self.slices = [slice(edges[b], edges[b + 1]) for b in range(len(ranks))]
        owner = np.repeat(np.arange(len(ranks)), ranks)
        views = [set(self.blocks[b].views) for b in owner]
        self.of_view = [np.flatnonzero([k in own for own in views]) for k in range(n_views)]
        self.above = [
            np.flatnonzero([own > set(block.views) for own in views]) for block in self.blocks
        ]
        self.within = owner[:, None] == owner
        self.membership = (owner[:, None] == np.arange(len(ranks))).astype(float)
        self.norms = np.array([len(own) ** -0.5 for own in views])
        self.squares: list[Any] = [(..., own[:, None], own) for own in self.of_view]
        self._tiles = [_tiles(_runs(own)) for own in self.of_view]

    def own_square(self, matrix: Any, k: int) -> Any:
        """``matrix[squares[k]]`` for one matrix, in a third of the time."""
        return matrix.take(self.of_view[k], axis=0).take(self.of_view[k], axis=1)

    def tiles(self, k: int) -> list[tuple[Any, Any]]:
        """``squares[k]`` as pairs of plain slices: into all factors, and into the view's own.

        These are several times as quick.
        """
        return self._tiles[k]


def _tiles(runs: list[tuple[slice, slice]]) -> list[tuple[Any, Any]]:
    return [
        ((..., rows, columns), (..., own_rows, own_columns))
        for rows, own_rows in runs
        for columns, own_columns in runs
    ]


def _runs(factors: Any) -> list[tuple[slice, slice]]:
    """Each stretch of consecutive factors, and its positions in the list."""
    edges = [0, *(1 + np.flatnonzero(np.diff(factors) > 1)), len(factors)]
    pairs = pairwise(edges) if len(factors) else ()
    return [(slice(factors[a], factors[b - 1] + 1), slice(a, b)) for a, b in pairs]
