"""Ranks from the spectra of the views: random-matrix thresholds and the paper's two-step rule."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.data import Data
from mvfa.core.ml.independent_samples import sample_dimensions
from mvfa.core.ml.loading_steps import NOISE_FLOOR
from mvfa.core.ml.spectrum import spectrum
from mvfa.core.ml.view_forms import MaskedView, ProjectedView, View

TRACY_WIDOM = 3.272
"""The 99.9% point of the Tracy-Widom law of order 1."""
_RELIABILITIES = np.concatenate([np.linspace(0, 0.9, 46), 1 - np.logspace(-1.1, -8, 70)])
"""A grid on [0, 1). It crowds towards 1, where the maximum lies if features are many."""
_EDGE_GRID = 1 / (1 + np.exp(-np.linspace(-12, 12, 961)))
"""A logistic grid on (0, 1): the minimum in `noise_edge` nears an end as n / p grows or shrinks."""
_LARGEST_SHARE = 1 - 1e-12
"""Of a residual that one factor takes. It keeps the gain finite in the smallest views."""
_FEW_FACTORS = 5
"""Half of a handful of features would be too few, so a view may always have this many."""
_FIRST_EIGENVALUES = 16
"""Enough for most views. A spectrum costs little more for these than for one."""
_NOISE_EIGENVALUES = 5
"""More than this many in a row must be noise before the rest are taken to be."""


def noise_edge(n: float, p: float, free: float = 0.0, weight: Array | float = 1.0) -> Array:
    """The 99.9% point of the top eigenvalue of E'DE, for n x p standard normal noise E.

    D is diagonal, with 1 in ``free`` rows and ``weight`` in the rest. The edge of the spectrum
    is the minimum over z of p/z + sum d/(1 - dz), and its curvature gives the spread.
    """
    z = _EDGE_GRID[:, None]
    of_columns = 1 / z
    of_free = 1 / (1 - z)
    of_weighted = weight / (1 - weight * z)
    # Both are (grid point, weight).
    edge = p * of_columns + free * of_free + (n - free) * of_weighted
    curvature = p * of_columns**3 + free * of_free**3 + (n - free) * of_weighted**3
    minimum = (edge.argmin(axis=0), np.arange(edge.shape[1]))
    return edge[minimum] + TRACY_WIDOM * np.cbrt(curvature[minimum])


@lru_cache(maxsize=4096)
def spurious_gain(
    n: int, p: int, n_entries: float, dimensions: int, dof: int, n_fitted: int, n_individual: int
) -> float:
    """The log-likelihood that one more factor gains from pure noise, once in a thousand times.

    The view's samples span ``dimensions``, it has ``n_fitted`` factors already, and f has ``dof``
    degrees of freedom. Only its individual factors use up a column of the noise: along a shared
    one, the views can still disagree. A factor of reliability t (the share of its variance that is
    not measurement error) takes a share s(t) of the residual, and gains

        -entries / 2 log(1 - s(t)) + n / 2 log(1 - t),

    which is maximised over t.
    """
    rows = max(dimensions - n_fitted, 1)
    columns = p - n_individual
    t = _RELIABILITIES
    entries = n_entries * columns / p
    residual = rows * columns - (n * p - n_entries)  # The expected sum of squares, gaps aside.
    free_rows = min(max(dof, 1), rows)
    share = noise_edge(rows, columns, free_rows, t) / max(residual, 1.0)
    share = np.minimum(share, _LARGEST_SHARE)
    gains = -entries / 2 * np.log1p(-share) + n / 2 * np.log1p(-t)
    return float(gains.max())


def rank_limit(data: Data, k: int) -> int:
    """The most factors that a search gives view ``k``.

    Half of its samples and half of its features stay to estimate the noise. With gaps, these are
    the mean numbers observed. Nor may the factors fill the columns in which the view is held.
    """
    view = data.views[k]
    features_per_sample = int(data.n_entries[k] / data.n_present[k])
    samples_per_feature = int(data.n_entries[k] / view.n_features)
    by_samples = (samples_per_feature - 1) // 2  # The mean takes one.
    by_features = max(features_per_sample // 2, _FEW_FACTORS)
    limit = min(by_samples, by_features, features_per_sample - 1, view.width - 1)
    return max(limit, 0)


def thresholds(data: Data, k: int, size: int) -> tuple[Array, Array]:
    """Leading eigenvalues of a view, and the level that noise could reach at each one.

    For the j-th, the noise variance is estimated as if it and all later ones were noise.
    """
    dimensions = sample_dimensions(data, k)
    p = data.views[k].n_features
    components = spectrum(data, k, size)
    values = components.values[: dimensions - 1]
    remaining = components.total - np.cumsum(values)
    values = values[remaining > 100 * NOISE_FLOOR * components.total]  # Well clear of no noise.
    rows = dimensions - np.arange(len(values))
    columns = p - np.arange(len(values))
    edges = np.array([noise_edge(dimensions - j, p - j)[0] for j in range(len(values))])
    noise = (remaining[: len(values)] + values) / (rows * columns)
    return values, noise * edges


def signal_rank(data: Data, k: int) -> int:
    """The position of the last eigenvalue that stands above the noise of its own view.

    With 0 in its gaps, a sample or feature with fewer of them has more noise, and so looks like a
    factor. So such a view is also tried with its noise levelled, and the lower rank stands.
    """
    rank = _last_above_noise(data, k)
    levelled = _levelled(data.views[k])
    if levelled is None:
        return rank
    return min(rank, _last_above_noise(data.with_views({k: levelled}), k))


def _levelled(view: View) -> View | None:
    """A view with scattered gaps, scaled so that noise has the same energy in every line."""

    def scales(counts: Array) -> Array:
        return np.sqrt(counts[counts > 0].mean() / np.maximum(counts, 1))

    if isinstance(view, ProjectedView):
        return replace(view, values=view.values * scales(view.observed)[:, None])
    if isinstance(view, MaskedView):
        values = view.values * scales(view.observed)[:, None] * scales(view.count)
        return view.holding(values, view.mask)
    return None


def _last_above_noise(data: Data, k: int) -> int:
    limit = rank_limit(data, k)
    size = _FIRST_EIGENVALUES
    while True:
        values, levels = thresholds(data, k, size)
        above = np.flatnonzero(values[:limit] > levels[:limit])
        rank = int(above[-1]) + 1 if len(above) else 0
        if rank + _NOISE_EIGENVALUES < size or size >= limit:
            return rank
        size *= 4


def variance_spectra(data: Data) -> list[Array]:
    """All eigenvalues of each view, and last of the joined views."""
    spectra = [spectrum(data, k, view.width) for k, view in enumerate(data.views)]
    joined = np.linalg.svd(np.hstack([view.scores for view in spectra]), compute_uv=False)
    return [view.values for view in spectra] + [joined**2]


def variance_rank(values: Array, threshold: float) -> int:
    """The fewest components that hold ``threshold`` of the variance."""
    shares = np.cumsum(values) / values.sum()
    return int(np.searchsorted(shares, threshold - 1e-12)) + 1  # Allow for rounding in the sum.


def two_step(signal_ranks: list[int], total: int) -> tuple[int, list[int]]:
    """Joint and individual ranks from the signal ranks; halves round up."""
    if len(signal_ranks) == 1:
        return signal_ranks[0], [0]
    # The K signal ranks count each joint factor K - 1 times more than the joined views do.
    unrounded = (sum(signal_ranks) - total) / (len(signal_ranks) - 1)
    joint = max(int(np.floor(unrounded + 0.5)), 0)
    return joint, [max(rank - joint, 0) for rank in signal_ranks]
