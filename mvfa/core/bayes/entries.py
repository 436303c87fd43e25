"""All that the estimator asks of a view's entries, wherever they are; and entries in memory."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.operands import Curvature, Derivatives, Operands, Side
from mvfa.core.bayes.tiles import Method, PlacedTile, Sums, cut_tiles, is_total, sum_tiles
from mvfa.core.likelihoods import Likelihood


class Entries(ABC):
    """The standardised entries of a view's features that vary. Absent samples get sums of 0.

    The samples of a Gaussian view may have weights w. Since w (y - eta)^2 = (r y - r eta)^2 for
    r = sqrt(w), a subclass only multiplies each row of the values by r, and the rest is done here.
    """

    streamed: bool
    """Whether each call reads the view anew, so that calls are to be few."""
    root_weight: Array | None
    """``(sample,)``: r, or None if all are 1."""

    def derivatives(self, side: Side, rows: Operands, columns: Operands) -> Derivatives:
        sums = Derivatives(**self._sums("derivatives", side, self._weighted(rows), columns))
        if self.root_weight is None or side == "features":
            return sums
        root = self.root_weight[:, None].astype(sums.slope.dtype)
        return replace(sums, slope=root * sums.slope, weight=root**2 * sums.weight)

    def curvature(self, side: Side, rows: Operands, columns: Operands) -> Curvature:
        """It may use the weights of the last `derivatives`, so that must be at the same point."""
        return Curvature(**self._sums("curvature", side, self._weighted(rows), columns))

    def _weighted(self, rows: Operands) -> Operands:
        if self.root_weight is None:
            return rows
        root = self.root_weight[:, None].astype(rows.mean.dtype)
        move = None if rows.move is None else root * rows.move
        return replace(rows, mean=root * rows.mean, spread=root**2 * rows.spread, move=move)

    @abstractmethod
    def _sums(self, method: Method, side: Side, rows: Operands, columns: Operands) -> Sums:
        """`sum_tiles` over the whole view, with its rows multiplied by r."""

    @abstractmethod
    def matrix(self) -> Array:
        """``(sample, feature)``, in memory, with NaN in the gaps."""

    @abstractmethod
    def release(self) -> None:
        """Free what only makes calls faster."""


class HeldEntries(Entries):
    """Entries in memory. ``values`` has NaN in the gaps, and ``dtype`` is that of the sums."""

    streamed = False

    def __init__(
        self, values: Array, likelihood: Likelihood, dtype: Any, root_weight: Array | None = None
    ) -> None:
        self.root_weight = root_weight
        self._values = values.astype(dtype, copy=False)
        self._likelihood = likelihood
        self._dtype = dtype
        present = ~np.isnan(values).all(axis=1)
        self._present = slice(None) if present.all() else np.flatnonzero(present)

    def matrix(self) -> Array:
        return self._values

    @cached_property
    def _tiles(self) -> list[PlacedTile]:
        values = self._values
        if self.root_weight is not None:
            values = values * self.root_weight[:, None].astype(values.dtype)
        return list(cut_tiles(values[self._present], self._likelihood, self._dtype))

    def release(self) -> None:
        self.__dict__.pop("_tiles", None)

    def _sums(self, method: Method, side: Side, rows: Operands, columns: Operands) -> Sums:
        sums = sum_tiles(self._tiles, method, side, rows.take(self._present), columns)
        if side == "features" or isinstance(self._present, slice):
            return sums
        for name, of_present in sums.items():
            if not is_total(name, side):
                sums[name] = np.zeros((len(self._values), *of_present.shape[1:]))
                sums[name][self._present] = of_present
        return sums
