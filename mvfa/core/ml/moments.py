"""The expected cross-products of the M-step, for each form of view."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import inverse, pack, packed_outer, unpack
from mvfa.core.ml.data import Data
from mvfa.core.ml.feature_regression import solve_features
from mvfa.core.ml.view_forms import DenseView, MaskedView, ProjectedView
from mvfa.core.scoring.posterior import Posterior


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


def sample_moments(
    factors: Array, posterior: Posterior, own: Array, present: Array
) -> tuple[Array, Array]:
    """Each sample's E[a] and packed E[aa'], for the factors ``own``; 0 where it is absent."""
    both = np.column_stack([factors[:, own], np.ones(len(factors))]) * present[:, None]
    spread = np.pad(posterior.spread[:, own[:, None], own], [(0, 0), (0, 1), (0, 1)])
    spread = pack(spread)[posterior.evidence.patterns.index] * present[:, None]
    return both, packed_outer(both) + spread


def view_moments(
    data: Data, layout: Layout, k: int, factors: Array, posterior: Posterior
) -> Moments:
    view, own = data.views[k], layout.of_view[k]
    if type(view) is DenseView:
        both = np.column_stack([factors[:, own], data.rows.ones]) * view.present[:, None]
        second = both.T @ both
        spread = data.patterns.total(posterior.spread, view.present[data.patterns.first])
        second[:-1, :-1] += layout.own_square(spread, k)
        return Moments((both.T @ view.values).T, second)
    both, by_sample = sample_moments(factors, posterior, own, view.present)
    cross, size = (both.T @ view.values).T, len(own) + 1
    (second,) = unpack(by_sample.sum(axis=0, keepdims=True), size)
    if isinstance(view, ProjectedView):
        return ProjectedMoments(cross, second, view, unpack(by_sample, size))
    assert isinstance(view, MaskedView)
    return MaskedMoments(cross, second, unpack(view.mask.T @ by_sample, size))
