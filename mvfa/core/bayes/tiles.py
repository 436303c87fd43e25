"""The only code of the estimator that touches entries: sums over the dense tiles of a block."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.operands import Curvature, Derivatives, Operands, Side
from mvfa.core.likelihoods import Likelihood

TILE_ENTRIES = 2**16
"""A tile and its few temporaries stay in a core's own cache."""
LEAST_TILE_HEIGHT = 256
"""Makes a tile of a wide view square, which is the best shape for its matrix products."""

Method: TypeAlias = Literal["derivatives", "curvature"]
Sums: TypeAlias = dict[str, Array]
"""The fields of `Derivatives` or of `Curvature`, while they are being added up."""


@dataclass
class WeightedTile:
    """Entries whose weights differ: those of any other likelihood, or with scattered gaps."""

    likelihood: Likelihood
    values: Array
    """0 in the gaps."""
    observed: Array | None
    weight: Array | None = None
    """The weights of the last call of `derivatives`, for `curvature` to use."""

    @classmethod
    def of(cls, values: Array, likelihood: Likelihood, dtype: Any) -> "WeightedTile":
        gaps = np.isnan(values)
        if not gaps.any():
            return cls(likelihood, np.ascontiguousarray(values, dtype), None)
        filled = values.astype(dtype, order="C")
        filled[gaps] = 0
        return cls(likelihood, filled, (~gaps).astype(dtype, order="C"))

    def _at(
        self, rows: Operands, columns: Operands
    ) -> tuple[Array, Array | None, Array, Array | None, Array]:
        """The arguments of `Likelihood.expand`."""
        assert columns.parameter is not None
        predictor = rows.mean @ columns.mean.T
        if rows.offset is not None:
            predictor += rows.offset[:, None]
        variance = None if self.likelihood.constant_weight else rows.spread @ columns.spread.T
        return self.values, self.observed, predictor, variance, columns.parameter

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Derivatives:
        found = self.likelihood.expand(*self._at(rows, columns))
        self.weight = found.weight
        if side == "features":
            slope = (rows.mean.T @ found.slope).T
            weight = (rows.spread.T @ found.weight).T
            return Derivatives(slope, weight, found.log_likelihood, found.statistics)
        slope = found.slope @ columns.mean
        weight = found.weight @ columns.spread
        total = np.sum(found.log_likelihood * (1 if columns.used is None else columns.used))
        return Derivatives(slope, weight, np.array([total]), slope[:, :0])

    def curvature(self, side: Side, rows: Operands, columns: Operands) -> Curvature:
        assert rows.move is not None and columns.move is not None
        weight = self.weight
        if weight is None:
            weight = self.likelihood.weight(*self._at(rows, columns))
        squares = rows.move @ columns.move.T
        squares *= squares
        if side == "features":
            return Curvature(np.einsum("ij,ij->j", weight, squares), squares.max(axis=0))
        return Curvature(np.einsum("ij,ij->i", weight, squares), squares.max(axis=1))


@dataclass(frozen=True)
class CompleteTile:
    """Gaussian entries without gaps. A feature has one weight, so one product with Y will do."""

    values: Array
    squares: Array
    """Of each column."""

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Derivatives:
        """For the means L and R of the two sides, the slopes are (Y - L R') diag(precision)."""
        left = rows.mean
        right = columns.mean
        precision = columns.parameter
        assert precision is not None
        # Either way, |Y - L R'|^2 = |Y|^2 - <L R', Y + (Y - L R')>.
        if side == "features":
            cross = (left.T @ self.values).T
            slope = cross - (left.T @ left @ right.T).T
            residual = self.squares - np.einsum("jf,jf->j", right, cross + slope)
            weight = np.outer(rows.spread.sum(axis=0), precision).T
            slope *= precision[:, None]
            return Derivatives(slope, weight, -precision * residual / 2, slope[:, :0])
        weighted = right * precision[:, None]
        cross = self.values @ weighted
        slope = cross - left @ (right.T @ weighted)
        residual = precision @ self.squares - np.vdot(left, cross + slope)
        weight = np.broadcast_to(precision @ columns.spread, (len(left), columns.spread.shape[1]))
        return Derivatives(slope, weight, np.array([-residual / 2]), slope[:, :0])

    def curvature(self, side: Side, rows: Operands, columns: Operands) -> Curvature:
        """A Gaussian view needs no limit on its reach."""
        assert rows.move is not None and columns.move is not None and columns.parameter is not None
        weighted = columns.move * np.sqrt(columns.parameter)[:, None]
        kept, summed = (rows.move, weighted) if side == "samples" else (weighted, rows.move)
        curvature = np.einsum("if,if->i", kept @ (summed.T @ summed), kept)
        return Curvature(curvature, np.zeros(len(kept)))


class PlacedTile(NamedTuple):
    rows: slice
    columns: slice
    tile: WeightedTile | CompleteTile


def cut_tiles(values: Array, likelihood: Likelihood, dtype: Any) -> Iterator[PlacedTile]:
    """``values`` is standardised, with NaN in the gaps; ``dtype`` is that of a weighted tile."""
    n, p = values.shape
    if likelihood.constant_weight:
        squares = np.einsum("ij,ij->j", values, values, dtype=float)
        if np.isfinite(squares).all():
            whole = CompleteTile(values.astype(float, copy=False), squares)
            yield PlacedTile(slice(0, n), slice(0, p), whole)
            return
    height = min(n, max(LEAST_TILE_HEIGHT, TILE_ENTRIES // p))
    for rows, columns in product(_cuts(n, height), _cuts(p, TILE_ENTRIES // height)):
        yield PlacedTile(rows, columns, WeightedTile.of(values[rows, columns], likelihood, dtype))


def _cuts(size: int, longest: int) -> list[slice]:
    """Of nearly equal length."""
    edges = np.linspace(0, size, int(np.ceil(size / max(longest, 1))) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(edges)]


def sum_tiles(
    tiles: Iterable[PlacedTile], method: Method, side: Side, rows: Operands, columns: Operands
) -> Sums:
    """A method of the tiles, added up over their block. The ``reach`` is a maximum instead."""
    size = len(rows.mean if side == "samples" else columns.mean)
    totals: Sums = {}
    for down, across, tile in tiles:
        if not totals:
            rows = rows.in_type(tile.values.dtype)
            columns = columns.in_type(tile.values.dtype)
        found = vars(getattr(tile, method)(side, rows.take(down), columns.take(across)))
        if isinstance(tile, CompleteTile):  # It is the whole block.
            return dict(found)
        for name, part in found.items():
            if is_total(name, side):
                totals[name] = totals.get(name, 0.0) + part
                continue
            if name not in totals:
                order: Literal["C", "F"] = "C" if side == "samples" else "F"
                totals[name] = np.zeros((size, *part.shape[1:]), order=order)
            target = totals[name][down if side == "samples" else across]
            combine = np.maximum if name == "reach" else np.add
            combine(target, part, out=target)
    return totals


def is_total(name: str, side: Side) -> bool:
    """Whether a sum is one number for the whole block, and has no row for each of its side."""
    return side == "samples" and name == "log_likelihood"
