"""Features that too few samples observe: see `mvfa.core.ml.feature_regression` for the prior."""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import with_norms
from mvfa.core.ml.data import Data
from mvfa.core.ml.feature_regression import RarePrior, least_count, solve_features
from mvfa.core.ml.moments import MaskedMoments, view_moments
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import MaskedView
from mvfa.core.scoring.posterior import Posterior


def rare_features(data: Data, layout: Layout) -> dict[int, Array]:
    """Which features are rare, for each view that has any."""
    found: dict[int, Array] = {}
    for k, (view, own) in enumerate(zip(data.views, layout.of_view, strict=True)):
        if isinstance(view, MaskedView):
            rare = view.count < least_count(data.n_present[k], len(own))
            found |= {k: rare} if rare.any() else {}
    return found


def shrunk(
    data: Data, layout: Layout, current: Parameters, posterior: Posterior, orthogonal: bool
) -> Parameters:
    """Give the rare features their posterior mean, given the factors."""
    loadings, offsets = list(current.loadings), list(current.offsets)
    factors = current.means + posterior.residuals
    for k, rare in rare_features(data, layout).items():
        moments = view_moments(data, layout, k, factors, posterior)
        assert isinstance(moments, MaskedMoments)
        variance = data.views[k].squares / data.n_entries[k]
        prior = RarePrior.of(moments.second, current.noise[k], variance)
        weights = np.column_stack([loadings[k], offsets[k]])
        normal = moments.by_feature[rare] + prior.precision
        weights[rare] = solve_features(normal, moments.cross[rare], moments.second)
        loadings[k], offsets[k] = weights[:, :-1], weights[:, -1]
        if orthogonal:
            loadings[k] = with_norms(loadings[k], layout.norms[layout.of_view[k]])
    return replace(current, loadings=(*loadings,), offsets=(*offsets,))


def common_features(data: Data, layout: Layout) -> tuple[Data, dict[int, Array]]:
    """The views less their rare features, where most are not; and which features were kept."""
    views, kept = list(data.views), {}
    for k, rare in rare_features(data, layout).items():
        view = views[k]
        assert isinstance(view, MaskedView)
        if np.sum(~rare) > max(np.sum(rare), len(layout.of_view[k])):
            views[k], kept[k] = view.holding(view.values[:, ~rare], view.mask[:, ~rare]), ~rare
    return replace(data, views=tuple(views)), kept


def restricted(parameters: Parameters, kept: dict[int, Array], layout: Layout) -> Parameters:
    """Orthogonal parameters for the ``kept`` features alone."""
    loadings, offsets = list(parameters.loadings), list(parameters.offsets)
    for k, rows in kept.items():
        loadings[k] = with_norms(loadings[k][rows], layout.norms[layout.of_view[k]])
        offsets[k] = offsets[k][rows]
    return replace(parameters, loadings=(*loadings,), offsets=(*offsets,))


def widened(parameters: Parameters, kept: dict[int, Array]) -> Parameters:
    """Zeros for the features that were not ``kept``."""
    loadings, offsets = list(parameters.loadings), list(parameters.offsets)
    for k, rows in kept.items():
        weights = np.zeros((len(rows), loadings[k].shape[1] + 1))
        weights[rows] = np.column_stack([loadings[k], offsets[k]])
        loadings[k], offsets[k] = weights[:, :-1], weights[:, -1]
    return replace(parameters, loadings=(*loadings,), offsets=(*offsets,))
