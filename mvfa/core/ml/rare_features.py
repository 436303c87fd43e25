"""Features that too few samples observe: see `mvfa.core.ml.feature_regression` for the prior."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.ml.data import Data
from mvfa.core.ml.feature_regression import RarePrior, least_count, solve_features
from mvfa.core.ml.loading_steps import orthogonalised
from mvfa.core.ml.moments import MaskedMoments, view_moments
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import MaskedView
from mvfa.core.scoring.posterior import Posterior


def rare_features(data: Data, layout: Layout) -> dict[int, Array]:
    """Which features are rare, for each view that has any."""
    found: dict[int, Array] = {}
    for k, view in enumerate(data.views):
        if isinstance(view, MaskedView):
            rare = view.count < least_count(data.n_present[k], len(layout.of_view[k]))
            if rare.any():
                found[k] = rare
    return found


def shrunk(
    data: Data, layout: Layout, current: Parameters, posterior: Posterior, orthogonal: bool
) -> Parameters:
    """Give the rare features their posterior mean, given the factors."""
    factors = current.means + posterior.residuals
    changed = {}
    for k, rare in rare_features(data, layout).items():
        moments = view_moments(data, layout, k, factors, posterior)
        assert isinstance(moments, MaskedMoments)
        variance = data.views[k].squares / data.n_entries[k]
        prior = RarePrior.of(moments.second, current.noise[k], variance)
        normal = moments.by_feature[rare] + prior.precision
        weights = current.weights(k)
        weights[rare] = solve_features(normal, moments.cross[rare], moments.second)
        changed[k] = orthogonalised(weights, layout, k) if orthogonal else weights
    return current.with_weights(changed)


def common_features(data: Data, layout: Layout) -> dict[int, Array]:
    """Marks the features that are not rare, in each view that has rare ones but can spare them."""
    kept = {}
    for k, rare in rare_features(data, layout).items():
        if np.sum(~rare) > max(np.sum(rare), len(layout.of_view[k])):
            kept[k] = ~rare
    return kept


def only_features(data: Data, kept: dict[int, Array]) -> Data:
    """The data with the ``kept`` features alone."""
    narrowed = {}
    for k, features in kept.items():
        view = data.views[k]
        assert isinstance(view, MaskedView)
        narrowed[k] = view.holding(view.values[:, features], view.mask[:, features])
    return data.with_views(narrowed)


def restricted(parameters: Parameters, kept: dict[int, Array], layout: Layout) -> Parameters:
    """Orthogonal parameters for the ``kept`` features alone."""
    weights = {}
    for k, features in kept.items():
        weights[k] = orthogonalised(parameters.weights(k)[features], layout, k)
    return parameters.with_weights(weights)


def widened(parameters: Parameters, kept: dict[int, Array]) -> Parameters:
    """Zeros for the features that were not ``kept``."""
    weights = {}
    for k, features in kept.items():
        narrow = parameters.weights(k)
        weights[k] = np.zeros((len(features), narrow.shape[1]))
        weights[k][features] = narrow
    return parameters.with_weights(weights)
