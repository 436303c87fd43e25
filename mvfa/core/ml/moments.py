"""The expected cross-products of the M-step, for each form of view."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.data import Data
from mvfa.core.linalg import inverse, pack, unpack
from mvfa.core.ml.feature_regression import solve_features
from mvfa.core.posterior import Posterior
from mvfa.core.views import DenseView, MaskedView, ProjectedView, View


@dataclass(frozen=True)
class Moments:
    """Expected cross-products of one view with a = (its factors, 1).

    For weights B = (loadings, offset), the expected residual sum of squares is
    |Y|^2 - 2 <B, cross> + <B, times(B)>.
    """

    cross: Array
    """The sum of y E[a]' for each coordinate."""
    second: Array
    """The sum of E[aa'] over the samples in the view."""

    def times(self, weights: Array) -> Array:
        return weights @ self.second

    def least_squares(self, weights: Array) -> Array:
        """The best weights, or at least better ones than the present ``weights``."""
        return self.cross @ inverse(self.second)


@dataclass(frozen=True)
class MaskedMoments(Moments):
    by_feature: Array
    """The sum of E[aa'] over the samples that observe each feature."""

    def times(self, weights: Array) -> Array:
        return (self.by_feature @ weights[..., None])[..., 0]

    def least_squares(self, weights: Array) -> Array:
        return solve_features(self.by_feature, self.cross, self.second)


@dataclass(frozen=True)
class ProjectedMoments(Moments):
    view: ProjectedView
    by_sample: Array
    """E[aa'] of each sample."""

    @cached_property
    def _weighted(self) -> Array:
        return np.tensordot(self.view.share, self.by_sample, 1)

    def times(self, weights: Array) -> Array:
        """The sum over samples of Q'M_iQ B E[aa']."""
        exact, rest = np.split(weights, [self.view.n_exact])
        first = np.tensordot(self.view.exact_gram @ exact, self.by_sample, ((0, 2), (0, 1)))
        return np.vstack([first, rest @ self._weighted])

    def least_squares(self, weights: Array) -> Array:
        """One preconditioned step, exact where gaps fall evenly, with an exact line search."""
        slope = self.cross - self.times(weights)
        step = slope @ inverse(self._weighted)
        curvature = np.vdot(step, self.times(step))
        return weights + step * (np.vdot(step, slope) / curvature) if curvature > 0 else weights


def sample_moments(factors: Array, covariances: Array, present: Array) -> tuple[Array, Array]:
    """E[a] and E[aa'] of each sample, given its factors' posterior; 0 where it is absent."""
    both = np.column_stack([factors, np.ones(len(factors))]) * present[:, None]
    by_sample = both[:, :, None] * both[:, None]
    by_sample[:, :-1, :-1] += covariances
    by_sample[~present] = 0.0
    return both, by_sample


def _moments(view: View, factors: Array, covariances: Array, data: Data) -> Moments:
    rank = factors.shape[1]
    if type(view) is DenseView:
        both = np.column_stack([factors, data.rows.ones]) * view.present[:, None]
        second = both.T @ both
        second[:rank, :rank] += data.groups.total(covariances, view.present[data.groups.first])
        return Moments((both.T @ view.values).T, second)
    both, by_sample = sample_moments(factors, covariances, view.present)
    if isinstance(view, ProjectedView):
        return ProjectedMoments((both.T @ view.values).T, by_sample.sum(axis=0), view, by_sample)
    assert isinstance(view, MaskedView)
    by_sample = pack(by_sample)
    cross, packed = view.values.T @ both, view.mask.T @ by_sample
    (second,) = unpack(by_sample.sum(axis=0, keepdims=True), rank + 1)
    return MaskedMoments(cross, second, unpack(packed, rank + 1))


def view_moments(
    data: Data, layout: Layout, k: int, factors: Array, posterior: Posterior
) -> Moments:
    own, spread = layout.of_view[k], posterior.spread
    covariances = np.empty((len(spread), len(own), len(own)))
    for among_all, among_own in layout.tiles(k):
        covariances[among_own] = spread[among_all]
    return _moments(data.views[k], factors[:, own], covariances, data)
