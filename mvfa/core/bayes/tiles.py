"""The only code of the estimator that touches entries: sums over one dense block of a view.

The mean and the variance of the linear predictor are both products of thin matrices, one for the
samples and one for the features. So all that a step needs is a few matrix products, O(npr).
"""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods import Likelihood

Side: TypeAlias = Literal["features", "samples"]
Operands: TypeAlias = dict[str, Array]
"""Thin matrices, by name, with one row for each sample or for each feature.

The predictor has the mean ``offset + rows["mean"] @ columns["mean"].T``, and the variance
``rows["spread"] @ columns["spread"].T``. The features also bring their ``parameter``. Under a link,
features may stand in a tile that are not ``used``; their thin matrices are 0.
"""
Sums: TypeAlias = dict[str, Array]
"""Arrays with one row for each sample or feature. Those of several tiles add up, but for
``reach``, which is a maximum. ``total`` is a single number."""


@dataclass
class WeightedTile:
    """Entries whose weights differ: counts, binary values, or any with scattered gaps."""

    likelihood: Likelihood
    values: Array
    """0 in the gaps."""
    observed: Array | None
    weight: Array | None = None
    """The weights of the last call of `derivatives`, for `curvature` to use."""

    def _at(
        self, rows: Operands, columns: Operands
    ) -> tuple[Array, Array | None, Array, Array | None, Array]:
        """The arguments of `Likelihood.expand`."""
        predictor = rows["mean"] @ columns["mean"].T
        if "offset" in rows:
            predictor += rows["offset"][:, None]
        variance = None if self.likelihood.quadratic else rows["spread"] @ columns["spread"].T
        return self.values, self.observed, predictor, variance, columns["parameter"]

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Sums:
        """The slopes times the other side's ``mean``, and the weights times its ``spread``."""
        found = self.likelihood.expand(*self._at(rows, columns))
        self.weight = found.weight
        if side == "samples":
            return {
                "slope": found.slope @ columns["mean"],
                "weight": found.weight @ columns["spread"],
                "total": np.array([np.sum(found.log_likelihood * columns.get("used", 1))]),
            }
        return {
            "slope": (rows["mean"].T @ found.slope).T,
            "weight": (rows["spread"].T @ found.weight).T,
            "log_likelihood": found.log_likelihood,
            "statistics": found.statistics,
        }

    def curvature(self, side: Side, rows: Operands, columns: Operands) -> Sums:
        """Sum w d^2, and the largest d^2, for d = ``rows["move"] @ columns["move"].T``."""
        weight = self.weight
        if weight is None:
            weight = self.likelihood.weight(*self._at(rows, columns))
        move = rows["move"] @ columns["move"].T
        move *= move
        sums = np.einsum("ij,ij->i" if side == "samples" else "ij,ij->j", weight, move)
        return {"curvature": sums, "reach": move.max(axis=int(side == "samples"))}


@dataclass(frozen=True)
class CompleteTile:
    """Gaussian entries without gaps. A feature has one weight, so one product with Y will do."""

    values: Array
    squares: Array

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Sums:
        """As `WeightedTile.derivatives`, with the slope (Y - L R') diag(precision)."""
        left, right, precision = rows["mean"], columns["mean"], columns["parameter"]
        if side == "samples":
            weighted = right * precision[:, None]
            cross = self.values @ weighted
            slope = cross - left @ (right.T @ weighted)
            weight = precision @ columns["spread"]
            total = np.vdot(left, cross + slope) - precision @ self.squares
            return {
                "slope": slope,
                "weight": np.broadcast_to(weight, (len(left), len(weight))),
                "total": np.array([total / 2]),
            }
        cross = (left.T @ self.values).T
        slope = cross - (left.T @ left @ right.T).T
        residual = self.squares - np.einsum("jf,jf->j", right, cross + slope)
        return {
            "slope": slope * precision[:, None],
            "weight": np.outer(rows["spread"].sum(axis=0), precision).T,
            "log_likelihood": -precision * residual / 2,
            "statistics": np.empty((len(right), 0)),
        }

    def curvature(self, side: Side, rows: Operands, columns: Operands) -> Sums:
        """As `WeightedTile.curvature`. A Gaussian view needs no limit on its reach."""
        left, right = rows["move"], columns["move"] * np.sqrt(columns["parameter"])[:, None]
        own, other = (left, right) if side == "samples" else (right, left)
        sums = np.einsum("if,if->i", own @ (other.T @ other), own)
        return {"curvature": sums, "reach": np.zeros(len(own))}


Tile: TypeAlias = WeightedTile | CompleteTile


def tile_of(values: Array, likelihood: Likelihood, dtype: Any) -> Tile:
    """``values`` is standardised, with NaN in the gaps; ``dtype`` is that of a weighted tile."""
    if likelihood.quadratic:
        squares = np.einsum("ij,ij->j", values, values, dtype=float)
        if np.isfinite(squares).all():
            return CompleteTile(values.astype(float, copy=False), squares)
    gaps = np.isnan(values)
    if not gaps.any():
        return WeightedTile(likelihood, np.ascontiguousarray(values, dtype), None)
    filled = values.astype(dtype, order="C")
    filled[gaps] = 0
    return WeightedTile(likelihood, filled, (~gaps).astype(dtype, order="C"))


def run_on(tile: Tile, method: str, side: Side, rows: Operands, columns: Operands) -> Sums:
    """Call a method of a tile, with the operands in the tile's own type."""
    rows, columns = (
        {name: x.astype(tile.values.dtype, copy=False) for name, x in operands.items()}
        for operands in (rows, columns)
    )
    return getattr(tile, method)(side, rows, columns)
