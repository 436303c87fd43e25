"""The M-step of a view with scattered gaps that is out of core, and the fit that follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import unpack, with_norms
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.core.ml.feature_regression import RarePrior, solve_features
from mvfa.core.ml.moments import SampleMoments, view_moments
from mvfa.core.ml.prior_steps import update_covariance
from mvfa.core.ml.view_forms import View


@dataclass(frozen=True)
class FeatureRegression:
    """What the regressions of all features on a = (u, 1) have in common."""

    second: Array
    """The sum of E[aa'] over the view's samples."""
    multiplier: Array
    """Under the orthogonal conditions, c_j - G_j w_j = L w_j for this Lagrange multiplier L."""
    prior: RarePrior

    def weights(self, cross: Array, packed: Array) -> Array:
        """From each feature's c_j and packed G_j. One that is left out has c = 0, and so w = 0."""
        by_feature = unpack(packed, len(self.second))
        normal = by_feature + self.prior.penalties(by_feature)
        normal += ~self.prior.rare(by_feature)[:, None, None] * self.multiplier
        return solve_features(normal, cross, self.second)


def regressions(
    data: Data, at: Estimate, views: Sequence[int], orthogonal: bool
) -> list[tuple[FeatureRegression, Array, Array]]:
    """For each of some views: its regression, and each sample's E[a] and packed E[aa']."""
    layout, parameters, found = at.layout, at.parameters, []
    # This lifts a variance of zero to its floor, so that the factor keeps its loadings.
    posterior = update_covariance(at.posterior(data), layout.slices)
    for k in views:
        own, present = layout.of_view[k], data.views[k].present
        samples = SampleMoments.of(posterior.factors, posterior, own, present)
        factors, moments = samples.first, samples.packed_second
        (second,) = unpack(moments.sum(axis=0, keepdims=True), len(own) + 1)
        multiplier = np.zeros_like(second)
        if orthogonal:
            known = view_moments(data, layout, k, posterior.factors, posterior)
            weights = np.column_stack([parameters.loadings[k], parameters.offsets[k]])
            slope = known.cross - known.times(weights)
            solved = np.linalg.lstsq(weights[:, :-1], slope[:, :-1])[0]
            multiplier[:-1, :-1] = (solved + solved.T) / 2
        variance = data.views[k].squares / data.n_entries[k]
        prior = RarePrior.of(second, float(parameters.noise[k]), variance)
        found.append((FeatureRegression(second, multiplier, prior), factors, moments))
    return found


def polished(
    data: Data, views: Sequence[View], at: Estimate, weights: dict[int, Array], settings: Settings
) -> Estimate:
    """The maximum on new ``views``, from ``at`` with the new (loadings, offset) of some."""
    loadings, offsets = list(at.parameters.loadings), list(at.parameters.offsets)
    for k, both in weights.items():
        loadings[k], offsets[k] = both[:, :-1], both[:, -1]
        if settings.orthogonal:
            loadings[k] = with_norms(loadings[k], at.layout.norms[at.layout.of_view[k]])
    start = replace(at.parameters, loadings=(*loadings,), offsets=(*offsets,))
    return estimate(
        replace(data, views=tuple(views)),
        at.layout,
        replace(settings, n_starts=0),
        replace(at, parameters=start),
    )
