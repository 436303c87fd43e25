"""The expected cross-products of the M-step, for each form of view."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import inverse, pack, packed_outer, times_rows, unpack
from mvfa.core.ml.data import Data
from mvfa.core.ml.feature_regression import solve_features
from mvfa.core.ml.view_forms import DenseView, MaskedView, ProjectedView
from mvfa.core.scoring.posterior import Posterior


@dataclass(frozen=True)
class ViewMoments:
    """Expected cross-products of one view with a = (its factors, 1).

    For weights B = (loadings, offset), the expected residual sum of squares is
    |Y|^2 - 2 <B, cross> + <B, times(B)>.
    """

    cross: Array
    """``(coordinate, a)``: the sum of y E[a]'."""
    second: Array
    """``(a, a)``: the sum of E[aa'] over the samples in the view."""

    def times(self, weights: Array) -> Array:
        """Each coordinate's weights times the sum of E[aa'] over the samples that observe it."""
        return weights @ self.second

    def least_squares(self, weights: Array) -> Array:
        """The best weights, or at least better ones than the present ``weights``."""
        return self.cross @ inverse(self.second)


@dataclass(frozen=True)
class MaskedMoments(ViewMoments):
    by_feature: Array
    """``(feature, a, a)``: the sum of E[aa'] over the samples that observe the feature."""

    def times(self, weights: Array) -> Array:
        return times_rows(self.by_feature, weights)

    def least_squares(self, weights: Array) -> Array:
        return solve_features(self.by_feature, self.cross, self.second)


@dataclass(frozen=True)
class ProjectedMoments(ViewMoments):
    view: ProjectedView
    by_sample: Array
    """``(sample, a, a)``: E[aa']."""

    @cached_property
    def _weighted(self) -> Array:
        """The sum of E[aa'], with each sample weighted by its observed share."""
        return np.tensordot(self.view.share, self.by_sample, 1)

    def times(self, weights: Array) -> Array:
        """The sum over samples of Q'M_iQ B E[aa']."""
        n_exact = self.view.n_exact
        masked = self.view.exact_gram @ weights[:n_exact]  # (sample, coordinate, a)
        exact = np.tensordot(masked, self.by_sample, ((0, 2), (0, 1)))
        rest = weights[n_exact:] @ self._weighted
        return np.vstack([exact, rest])

    def least_squares(self, weights: Array) -> Array:
        """One preconditioned step, exact where gaps fall evenly, with an exact line search."""
        slope = self.cross - self.times(weights)
        step = slope @ inverse(self._weighted)
        curvature = np.vdot(step, self.times(step))
        return weights + step * (np.vdot(step, slope) / curvature) if curvature > 0 else weights


@dataclass(frozen=True)
class SampleMoments:
    """Each sample's moments of a = (a view's factors, 1); 0 where it lacks the view."""

    first: Array
    """``(sample, a)``: E[a]."""
    packed_second: Array
    """E[aa'], packed into a row for each sample."""

    @classmethod
    def of(
        cls, factors: Array, posterior: Posterior, view_factors: Array, present: Array
    ) -> "SampleMoments":
        first = np.column_stack([factors[:, view_factors], np.ones(len(factors))])
        # E[aa'] = E[a]E[a]' + Cov[a], where the constant has no variance.
        spread = posterior.spread[:, view_factors[:, None], view_factors]
        spread = np.pad(spread, [(0, 0), (0, 1), (0, 1)])
        second = pack(spread)[posterior.evidence.patterns.index] + packed_outer(first)
        first[~present] = 0
        second[~present] = 0
        return cls(first, second)

    @property
    def total_second(self) -> Array:
        """``(a, a)``: the sum of E[aa'] over the samples."""
        summed = self.packed_second.sum(axis=0, keepdims=True)
        return unpack(summed, self.first.shape[1])[0]


def summed_spread(data: Data, layout: Layout, k: int, posterior: Posterior) -> Array:
    """The posterior covariance of view ``k``'s factors, summed over its samples."""
    has_view = data.views[k].present[data.patterns.first]
    return layout.own_square(data.patterns.total(posterior.spread, has_view), k)


def view_moments(
    data: Data, layout: Layout, k: int, factors: Array, posterior: Posterior
) -> ViewMoments:
    """``factors`` is E[U], ``(row, factor)``; the posterior gives their covariance."""
    view = data.views[k]
    view_factors = layout.of_view[k]
    if type(view) is DenseView:
        first = np.column_stack([factors[:, view_factors], data.rows.ones]) * view.present[:, None]
        second = first.T @ first
        second[:-1, :-1] += summed_spread(data, layout, k, posterior)
        return ViewMoments((first.T @ view.values).T, second)

    samples = SampleMoments.of(factors, posterior, view_factors, view.present)
    cross = (samples.first.T @ view.values).T
    size = len(view_factors) + 1
    if isinstance(view, ProjectedView):
        by_sample = unpack(samples.packed_second, size)
        return ProjectedMoments(cross, samples.total_second, view, by_sample)
    assert isinstance(view, MaskedView)
    by_feature = unpack(view.mask.T @ samples.packed_second, size)
    return MaskedMoments(cross, samples.total_second, by_feature)
