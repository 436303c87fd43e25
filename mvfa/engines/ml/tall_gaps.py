"""The rounds over tall views with scattered gaps, most of which are rehearsed on a few held rows.

A round maps an estimate t to the cross-products E(t) that it expects of the complete views, and
fits those. That is EM, and it creeps where a factor rests on one feature, and so is unknown in its
gaps. A pilot of held rows tells how E changes, though not where it is. So after a pass at t0,

    E(t) is nearly E(t0) + (samples / pilot samples) (E_pilot(t) - E_pilot(t0)),

and further rounds need no pass. The error vanishes with t - t0, so the maximum is the true one.
Cross-products, unlike loadings, have no free rotation, and can be added and mixed as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data, Pool
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.core.ml.feature_regression import least_count
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import DenseView
from mvfa.core.scoring.sample_model import detailed_samples
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.extrapolation import Extrapolation
from mvfa.engines.ml.gap_rounds import ROUGH_ASPECT, Round
from mvfa.engines.ml.tall_rows import TallRows
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

LEAST_PILOT, PILOT_ENTRIES = 2**13, 2**25
"""The pilot has this many samples, or more up to this many entries: 130 MB in float32."""
PILOT_SHARE = 1 / 16
"""Of the samples. With no more, the usual rehearsals after a pass cost less than the pass."""
SLOW = 0.03
"""A larger pilot is used only once a round promises this share of what the one before did."""
DOUBT = 6.0
"""Over the root of the pilot's size, about the relative error of its forecast when 5% are gaps.

The forecast is shrunk by as much. Otherwise it could take a flat ridge for a saddle, and run away.
"""
MAX_REHEARSALS, DEPTH = 25, 1e-4
"""They end once one gains this share of the first gain; the pilot is no more exact than that."""


class _CrossProductVector:
    """The cross-products of a stand-in as one vector, whatever the units of the views."""

    def __init__(self, like: list[Pool], widths: list[int]) -> None:
        self.like, self.widths = like, widths
        scale = diagonal_scale(np.sum([pool.gram for pool in like], axis=0))
        basis, *views = np.split(scale, len(scale) - np.cumsum(widths[::-1])[::-1])
        self.view_units = np.array([np.linalg.norm(view) for view in views])
        self.units = np.append(basis, np.repeat(self.view_units, widths))
        self.lower = np.tri(len(scale), dtype=bool)

    def position(self, data: Data, weights: Array | float = 1.0) -> Array:
        """Each pool and view is brought to its size in ``like``, and each column weighted."""
        scale = weights / self.units
        each = {pool.present: pool.gram / pool.count for pool in data.pools()}
        grams = [each.get(pool.present, 0.0) * np.outer(scale, scale) for pool in self.like]
        packed = [
            pool.count * gram[self.lower] for pool, gram in zip(self.like, grams, strict=True)
        ]
        outside = np.array([view.outside for view in data.views if isinstance(view, DenseView)])
        n_present = sum(pool.count * np.array(pool.present) for pool in self.like)
        return np.concatenate([*packed, outside * n_present / data.n_present / self.view_units**2])

    def data(self, position: Array) -> Data:
        packed, outside = np.split(position, [-len(self.widths)])
        grams = np.empty((len(self.like), *self.lower.shape))
        grams[:, self.lower] = grams.mT[:, self.lower] = packed.reshape(len(grams), -1)
        grams *= np.outer(self.units, self.units)
        pools = [replace(pool, gram=gram) for pool, gram in zip(self.like, grams, strict=True)]
        return Data.of_pools(pools, self.widths, outside * self.view_units**2)


class TallGaps:
    """Construction takes one pass, with no factors, which also gathers the pilot."""

    def __init__(
        self,
        sources: Sequence[Source],
        surveys: Sequence[Survey],
        design: Array,
        expand: Callable[[Array], Array],
        runner: Runner,
    ) -> None:
        self.rows = TallRows(tuple(sources), surveys, design, expand, runner)
        n, room = len(design), PILOT_ENTRIES // sum(source.shape[1] for source in sources)
        size = max(min(int(n * PILOT_SHARE), room), LEAST_PILOT)
        keep = detailed_samples([survey.present for survey in surveys], size)
        self._mean_filled, self.pilot = self.rows.mean_filled(keep)
        self.data = Data.of_pools(self._mean_filled, self.rows.widths)
        self._pilot_counts = [
            np.isfinite(source.array).sum(axis=0)[survey.used]
            for source, survey in zip(self.pilot.sources, surveys, strict=True)
        ]
        self._vector = _CrossProductVector(self._mean_filled, self.rows.widths)
        self._doubt = min(DOUBT * np.sqrt(1 / keep.sum() - 1 / n), 1.0)
        self._rehearsing, self._promised = size <= n * PILOT_SHARE, np.inf
        self._passes: Extrapolation | None = None
        self._proposed: Parameters | None = None

    def rough(self) -> Data:
        # With shares s_j observed, gaps shrink y_j'y_k by s_j s_k, but y_j'y_j only by s_j.
        # Undoing more than a half would magnify the errors of the sparsest features.
        shares = [np.maximum(s.count[s.used] / s.present.sum(), 0.5) for s in self.rows.surveys]
        pools = []
        for pool in self._mean_filled:
            share = np.concatenate([np.ones(len(pool.gram) - sum(self.rows.widths)), *shares])
            count = min(pool.count, ROUGH_ASPECT * len(share))
            gram = pool.gram / np.outer(share, share) * (count / pool.count)
            gram[np.diag_indices_from(gram)] *= share
            pools.append(replace(pool, gram=gram, count=count))
        return Data.of_pools(pools, self.rows.widths)

    def read(self, data: Data, at: Estimate, settings: Settings) -> Round:
        return self.rows.stand_in(at, settings.orthogonal)

    def cautious(self, last: Round, settings: Settings) -> Estimate:
        assert last.unshifted is not None
        return _nearby(last.unshifted, last.estimate, settings)

    def bolder(self, last: Round, settings: Settings, tolerance: float) -> Estimate | None:
        """The end of the rehearsed rounds, corrected for the pilot's error in earlier passes."""
        followed = last.estimate.parameters is self._proposed
        if self._proposed is not None and not followed:  # The bold steps have failed.
            self._doubt = min(2 * self._doubt, 1.0)
        try:
            at = _nearby(last.data, last.estimate, settings)
            promised = at.log_likelihood - last.estimate.log_likelihood
            self._rehearsing |= promised > SLOW * self._promised
            self._promised = promised
            if not self._rehearsing:
                return None
            # A hundred times less than the tolerance, since each flat round gains so little.
            least_gain = max(DEPTH * promised, tolerance / 100)
            reached, at = self._rehearse(last, at, settings, least_gain)
            # Where the likelihood is nearly flat, even a small error of the pilot counts. It is
            # much the same after each pass, so the passes' results can be mixed in their turn.
            if self._passes is not None and followed:
                at = _nearby(self._vector.data(self._passes.ahead(reached)), at, settings)
            else:
                self._passes = Extrapolation(reached)
        except NoNoiseError:
            return None
        self._proposed = at.parameters
        return at

    def _rehearse(
        self, last: Round, at: Estimate, settings: Settings, least_gain: float
    ) -> tuple[Array, Estimate]:
        """From ``at``, the fit of ``last``, to the final cross-products and their fit."""
        point = self._vector.position(last.data)
        fixed, rounds = point - self._forecast(last.estimate, settings), Extrapolation(point)
        for _ in range(MAX_REHEARSALS):
            point = rounds.ahead(fixed + self._forecast(at, settings))
            data = self._vector.data(point)
            before, at = at.posterior(data).log_likelihood, _nearby(data, at, settings)
            if at.log_likelihood - before < least_gain:
                break
        return point, at

    def _forecast(self, at: Estimate, settings: Settings) -> Array:
        """E_pilot, with each pool and each view at its size in the whole data."""
        data = self.pilot.stand_in(at, settings.orthogonal).data
        # A feature that the pilot hardly has would only echo the estimate, and so never settle.
        known = [np.ones(1 + data.rows.basis.shape[1], bool)]
        for k, count in enumerate(self._pilot_counts):
            least = least_count(data.n_present[k], len(at.layout.of_view[k]))
            known.append(count >= max(least, 1))
        return (1 - self._doubt) * self._vector.position(data, np.concatenate(known))


def _nearby(data: Data, start: Estimate, settings: Settings) -> Estimate:
    return estimate(data, start.layout, replace(settings, n_starts=0), start)
