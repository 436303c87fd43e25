"""The M-step of a view with scattered gaps that is out of core."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import unpack
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.feature_regression import RarePrior, solve_features
from mvfa.core.ml.loading_steps import orthogonalised
from mvfa.core.ml.moments import SampleMoments, view_moments
from mvfa.core.ml.prior_steps import update_covariance


@dataclass(frozen=True)
class FeatureRegression:
    """What the regressions of all features on a = (u, 1) have in common.

    `mvfa.core.ml.feature_regression` defines each feature's G_j and c_j.
    """

    second: Array
    """The sum of E[aa'] over the view's samples."""
    multiplier: Array
    """Under the orthogonal conditions, c_j - G_j w_j = L w_j for this Lagrange multiplier L."""
    prior: RarePrior

    def weights(self, cross: Array, packed: Array) -> Array:
        """From each feature's c_j and packed G_j. One that is left out has c = 0, and so w = 0."""
        by_feature = unpack(packed, len(self.second))
        # A rare feature has its prior in place of the orthogonal conditions.
        rare = self.prior.rare(by_feature)[:, None, None]
        normal = by_feature + np.where(rare, self.prior.precision, self.multiplier)
        return solve_features(normal, cross, self.second)


@dataclass(frozen=True)
class FeatureStep:
    """All that a pass needs to regress the features of one view on its factors."""

    regression: FeatureRegression
    samples: SampleMoments


def feature_steps(
    data: Data, at: Estimate, views: Sequence[int], orthogonal: bool
) -> dict[int, FeatureStep]:
    """An E-step on ``data`` with the parameters of ``at``, for the M-steps of some views.

    The gradient of the expected log-likelihood in feature j's weights is proportional to
    c_j - G_j w_j. If the loadings V must be ``orthogonal``, these rows form V L at a maximum, with
    L symmetric. So L is estimated by regressing the present gradient on V. The offset, which is
    the last weight, is free.
    """
    layout = at.layout
    # This lifts a variance of zero to its floor, so that the factor keeps its loadings.
    posterior = update_covariance(at.posterior(data), layout.slices)
    steps = {}
    for k in views:
        view = data.views[k]
        samples = SampleMoments.of(posterior.factors, posterior, layout.of_view[k], view.present)
        second = samples.total_second
        multiplier = np.zeros_like(second)
        if orthogonal:
            moments = view_moments(data, layout, k, posterior.factors, posterior)
            gradient = moments.cross - moments.times(at.parameters.weights(k))
            solved = np.linalg.lstsq(at.parameters.loadings[k], gradient[:, :-1])[0]
            multiplier[:-1, :-1] = (solved + solved.T) / 2
        variance = view.squares / data.n_entries[k]
        prior = RarePrior.of(second, float(at.parameters.noise[k]), variance)
        steps[k] = FeatureStep(FeatureRegression(second, multiplier, prior), samples)
    return steps


def with_new_weights(at: Estimate, weights: dict[int, Array], orthogonal: bool) -> Estimate:
    """A start from ``at``, with the (loadings, offset) that a pass has given some views."""
    if orthogonal:
        weights = {k: orthogonalised(matrix, at.layout, k) for k, matrix in weights.items()}
    return replace(at, parameters=at.parameters.with_weights(weights))
