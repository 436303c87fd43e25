"""The only code of the estimator that touches entries: sums over the dense tiles of a block."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.operands import Curvature, Derivatives, Operands, Side
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.likelihood import Expansion

TILE_ENTRIES = 2**16
"""A tile and its few temporaries stay in a core's own cache."""
LEAST_TILE_HEIGHT = 256
"""Makes a tile of a wide view square, which is the best shape for its matrix products."""

Method: TypeAlias = Literal["derivatives", "curvature"]
Sums: TypeAlias = dict[str, Array]
"""The fields of `Derivatives` or of `Curvature`, while they are being added up."""


@dataclass
class WeightedTile:
    """Entries whose weights depend on the fit."""

    likelihood: Likelihood
    values: Array
    """0 in the gaps."""
    observed: Array | None
    """None if there are no gaps."""
    weight: Array | None = None
    """The weights of the last call of `derivatives`, for `curvature` to use."""

    def _expand(self, rows: Operands, columns: Operands) -> Expansion:
        assert columns.parameter is not None
        predictor = rows.mean @ columns.mean.T
        if rows.offset is not None:
            predictor += rows.offset[:, None]
        variance = rows.spread @ columns.spread.T
        entries = self.values, self.observed
        return self.likelihood.expand(*entries, predictor, variance, columns.parameter)

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Derivatives:
        found = self._expand(rows, columns)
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
        weight = self._expand(rows, columns).weight if self.weight is None else self.weight
        squares = rows.move @ columns.move.T
        squares *= squares
        if side == "features":
            return Curvature(np.einsum("ij,ij->j", weight, squares), squares.max(axis=0))
        return Curvature(np.einsum("ij,ij->i", weight, squares), squares.max(axis=1))


@dataclass(frozen=True)
class GaussianTile:
    """A feature has one weight, its precision, so the weights go into the thin matrices."""

    values: Array
    observed: Array | None

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Derivatives:
        """For the means L and R of the two sides, the slopes are (Y - L R') diag(precision)."""
        precision = columns.parameter
        assert precision is not None
        residuals = rows.mean @ columns.mean.T
        np.subtract(self.values, residuals, out=residuals)
        if self.observed is not None:
            residuals *= self.observed
        log_likelihood = np.einsum("ij,ij->j", residuals, residuals) * precision.astype(float) / -2
        if side == "features":
            slope = rows.mean.T @ residuals * precision
            weight = self._down(rows.spread) * precision
            return Derivatives(slope.T, weight.T, log_likelihood, slope.T[:, :0])
        slope = residuals @ (columns.mean * precision[:, None])
        if self.observed is None:
            weight = np.broadcast_to(precision @ columns.spread, rows.spread.shape)
        else:
            weight = self.observed * precision @ columns.spread
        return Derivatives(slope, weight, log_likelihood.sum(keepdims=True), slope[:, :0])

    def _down(self, thin: Array) -> Array:
        """``(column of thin, feature or 1)``: the sums over the samples that have a feature."""
        return thin.sum(axis=0)[:, None] if self.observed is None else thin.T @ self.observed

    def curvature(self, side: Side, rows: Operands, columns: Operands) -> Curvature:
        """A Gaussian view needs no limit on its reach."""
        assert rows.move is not None and columns.move is not None and columns.parameter is not None
        squares = (rows.move @ columns.move.T) ** 2
        if self.observed is not None:
            squares *= self.observed
        if side == "features":
            curvature = squares.sum(axis=0) * columns.parameter
        else:
            curvature = squares @ columns.parameter
        return Curvature(curvature, np.zeros(len(curvature)))


class PlacedTile(NamedTuple):
    rows: slice
    columns: slice
    tile: WeightedTile | GaussianTile


def cut_tiles(values: Array, likelihood: Likelihood, dtype: Any) -> Iterator[PlacedTile]:
    """``values`` is standardised, with NaN in the gaps; ``dtype`` is that of the tiles."""
    n, p = values.shape
    height = min(n, max(LEAST_TILE_HEIGHT, TILE_ENTRIES // p))
    for rows, columns in product(_cuts(n, height), _cuts(p, TILE_ENTRIES // height)):
        part = values[rows, columns].astype(dtype, order="C")
        gaps = np.isnan(part)
        observed = None
        if gaps.any():
            part[gaps] = 0
            observed = (~gaps).astype(dtype)
        if likelihood.constant_weight:
            yield PlacedTile(rows, columns, GaussianTile(part, observed))
        else:
            yield PlacedTile(rows, columns, WeightedTile(likelihood, part, observed))


def _cuts(size: int, longest: int) -> list[slice]:
    """Of nearly equal length."""
    edges = np.linspace(0, size, int(np.ceil(size / max(longest, 1))) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(edges)]


def sum_tiles(
    tiles: Iterable[PlacedTile], method: Method, side: Side, rows: Operands, columns: Operands
) -> Sums:
    """A method of the tiles, added up over their block. The ``reach`` is a maximum instead."""
    own_side = (rows if side == "samples" else columns).mean
    totals: Sums = {}
    for down, across, tile in tiles:
        if not totals:
            rows = rows.in_type(tile.values.dtype)
            columns = columns.in_type(tile.values.dtype)
        found = vars(getattr(tile, method)(side, rows.take(down), columns.take(across)))
        for name, part in found.items():
            if is_total(name, side):
                totals[name] = totals.get(name, 0.0) + part
                continue
            if name not in totals:
                shape = len(own_side), *part.shape[1:]
                order: Literal["C", "F"] = "C" if side == "samples" else "F"
                totals[name] = np.zeros(shape, _type_of(name, own_side.dtype), order)
            target = totals[name][down if side == "samples" else across]
            combine = np.maximum if name == "reach" else np.add
            combine(target, part, out=target)
    return totals


def _type_of(name: str, of_operands: Any) -> Any:
    """The thin matrices come back in the type in which they went out."""
    return of_operands if name in ("slope", "weight") else float


def is_total(name: str, side: Side) -> bool:
    """Whether a sum is one number for the whole block, and has no row for each of its side."""
    return side == "samples" and name == "log_likelihood"
