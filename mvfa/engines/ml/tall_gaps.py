"""The rounds over tall views with scattered gaps.

A round maps an estimate to the cross-products that it expects of the complete views, and fits
those. That is EM, and it creeps where a factor rests on one feature, and so is unknown in its
gaps. So the cross-products of the last few rounds are extrapolated. Unlike loadings they have no
free rotation, and can be mixed as they are.
"""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale, pack, unpack
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data, Pool
from mvfa.core.ml.estimate import Estimate, nearest_maximum
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import DenseView
from mvfa.engines.ml.extrapolation import Extrapolation
from mvfa.engines.ml.gap_rounds import ROUGH_ASPECT
from mvfa.engines.ml.rounds import Round
from mvfa.engines.ml.tall_rows import TallRows

_LEAST_SHARE = 0.5
"""Undoing the shrinkage by a lower observed share would magnify the sparsest features' errors."""


class _CrossProductVector:
    """Converts between a stand-in and one vector that does not depend on the views' units.

    The vector holds the packed cross-products of each pool, and then each view's sum of squares
    outside them. Every stand-in has the same pools as ``like``.
    """

    def __init__(self, like: list[Pool], widths: list[int]) -> None:
        self._like = like
        self._widths = widths
        # A column of the basis has a unit of its own, and the features of a view share one.
        lengths = diagonal_scale(np.sum([pool.gram for pool in like], axis=0))
        n_leading = len(lengths) - sum(widths)
        by_view = np.split(lengths[n_leading:], np.cumsum(widths)[:-1])
        view_units = np.array([np.linalg.norm(features) for features in by_view])
        units = np.append(lengths[:n_leading], np.repeat(view_units, widths))
        self._gram_units = np.outer(units, units)
        self._outside_units = view_units**2

    def position(self, data: Data) -> Array:
        by_pattern = {pool.present: pool.gram for pool in data.pools()}
        grams = np.array([by_pattern[pool.present] for pool in self._like])
        outside = np.array([view.outside for view in data.views if isinstance(view, DenseView)])
        return np.append(pack(grams / self._gram_units), outside / self._outside_units)

    def data(self, position: Array) -> Data:
        packed, outside = np.split(position, [-len(self._widths)])
        grams = unpack(packed.reshape(len(self._like), -1), len(self._gram_units))
        grams *= self._gram_units
        pools = [replace(pool, gram=gram) for pool, gram in zip(self._like, grams, strict=True)]
        return Data.of_pools(pools, self._widths, outside * self._outside_units)


class TallGaps:
    """A `GapReader` of tall views. Construction takes one pass, with no factors."""

    def __init__(self, rows: TallRows) -> None:
        self._rows = rows
        self._mean_filled = rows.mean_filled()
        self.data = Data.of_pools(self._mean_filled, rows.widths)
        self._vector = _CrossProductVector(self._mean_filled, rows.widths)
        self._extrapolation: Extrapolation | None = None
        self._proposed: Parameters | None = None

    def rough(self) -> Data:
        n_leading = 1 + self.data.rows.basis.shape[1]
        shares = [np.ones(n_leading)]
        for survey in self._rows.surveys:
            shares.append(survey.count[survey.used] / survey.present.sum())
        share = np.maximum(np.concatenate(shares), _LEAST_SHARE)
        pools = []
        for pool in self._mean_filled:
            count = min(pool.count, ROUGH_ASPECT * len(share))
            # With shares s_j observed, gaps shrink y_j'y_k by s_j s_k, but y_j'y_j only by s_j.
            gram = pool.gram / np.outer(share, share) * (count / pool.count)
            gram[np.diag_indices_from(gram)] *= share
            pools.append(replace(pool, gram=gram, count=count))
        return Data.of_pools(pools, self._rows.widths)

    def read(self, data: Data, at: Estimate, settings: Settings) -> Round:
        return self._rows.stand_in(at, settings.orthogonal)

    def plain_step(self, last: Round, settings: Settings) -> Estimate:
        assert last.unshifted is not None
        return nearest_maximum(last.unshifted, last.estimate, settings)

    def extrapolated(self, last: Round, settings: Settings) -> Estimate | None:
        """The fit of a mixture of the stand-ins, since the rounds last went another way."""
        position = self._vector.position(last.data)
        if self._extrapolation is not None and last.estimate.parameters is self._proposed:
            data = self._vector.data(self._extrapolation.ahead(position))
        else:
            self._extrapolation = Extrapolation(position)
            data = last.data
        try:
            found = nearest_maximum(data, last.estimate, settings)
        except NoNoiseError:
            return None
        self._proposed = found.parameters
        return found
