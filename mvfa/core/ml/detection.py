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


def noise_edge(n: float, p: float, free: float = 0.0, weight: Array | float = 1.0) -> Array:
    """The 99.9% point of the top eigenvalue of E'DE, for n x p standard normal noise E.

    D is diagonal, with 1 in ``free`` rows and ``weight`` in the rest. The edge of the spectrum
    is the minimum over z of p/z + sum d/(1 - dz), and its curvature gives the spread.
    """
    # A logistic grid on (0, 1): the minimum nears an end as n / p grows or shrinks.
    z = 1 / (1 + np.exp(-np.linspace(-12, 12, 961)))[:, None]
    terms = [(p, 1 / z), (free, 1 / (1 - z)), (n - free, weight / (1 - weight * z))]
    edge = np.asarray(sum(size * term for size, term in terms))
    curvature = np.asarray(sum(size * term**3 for size, term in terms))
    best = edge.argmin(axis=0), np.arange(edge.shape[1])
    return edge[best] + TRACY_WIDOM * np.cbrt(curvature[best])


@lru_cache(maxsize=4096)
def spurious_gain(
    n: int, p: int, n_entries: float, dimensions: int, dof: int, fitted: int, own: int
) -> float:
    """The log-likelihood that one more factor gains from pure noise, once in a thousand times.

    The view's samples span ``dimensions``, it has ``fitted`` factors already, and f has ``dof``
    degrees of freedom. Only its ``own`` factors use up a column of the noise: along a shared one,
    the views can still disagree. A factor of reliability t (the share of its variance that is not
    measurement error) takes a share s(t) of the residual, and gains

        -entries / 2 log(1 - s(t)) + n / 2 log(1 - t),

    which is maximised over t.
    """
    rows, columns, t = max(dimensions - fitted, 1), p - own, _RELIABILITIES
    entries = n_entries * columns / p
    residual = rows * columns - (n * p - n_entries)  # The expected sum of squares, gaps aside.
    share = noise_edge(rows, columns, min(max(dof, 1), rows), t) / max(residual, 1.0)
    gains = -entries / 2 * np.log1p(-np.minimum(share, 1 - 1e-12)) + n / 2 * np.log1p(-t)
    return float(gains.max())


def rank_limit(data: Data, k: int) -> int:
    """The most factors that a search gives a view: half of it stays for the noise.

    Half of a handful of features would be too few, so five are allowed if one feature is left.
    """
    view, n = data.views[k], data.n_present[k]
    per_sample = int(data.n_entries[k] / n)
    per_feature = int(data.n_entries[k] / view.n_features)
    limit = min((per_feature - 1) // 2, max(per_sample // 2, 5), per_sample - 1, view.width - 1)
    return max(limit, 0)


def thresholds(data: Data, k: int, size: int) -> tuple[Array, Array]:
    """Leading eigenvalues of a view, and the level that noise could reach at each one.

    For the j-th, the noise variance is estimated as if it and all later ones were noise.
    """
    dimensions, p = sample_dimensions(data, k), data.views[k].n_features
    components = spectrum(data, k, size)
    values = components.values[: dimensions - 1]
    remaining = components.total - np.cumsum(values)
    values = values[remaining > 100 * NOISE_FLOOR * components.total]  # Well clear of no noise.
    rows, columns = dimensions - np.arange(len(values)), p - np.arange(len(values))
    edges = np.array([noise_edge(dimensions - j, p - j)[0] for j in range(len(values))])
    return values, (remaining[: len(values)] + values) / (rows * columns) * edges


def signal_rank(data: Data, k: int) -> int:
    """The position of the last eigenvalue that stands above the noise of its own view.

    With 0 in its gaps, a sample or feature with fewer of them has more noise, and so looks like a
    factor. So such a view is also tried with its noise levelled, and the lower rank stands.
    """
    rank, levelled = _last_above_noise(data, k), _levelled(data.views[k])
    if levelled is None:
        return rank
    views = (levelled if j == k else view for j, view in enumerate(data.views))
    return min(rank, _last_above_noise(replace(data, views=tuple(views)), k))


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
    limit, size = rank_limit(data, k), 16
    while True:  # Compute more eigenvalues until the last five or more are all noise.
        values, levels = (part[:limit] for part in thresholds(data, k, size))
        rank = int(np.flatnonzero(values > levels).max(initial=-1)) + 1
        if rank + 5 < size or size >= limit:
            return rank
        size *= 4


def variance_spectra(data: Data) -> list[Array]:
    """All eigenvalues of each view, and last of the joined views."""
    spectra = [spectrum(data, k, view.width) for k, view in enumerate(data.views)]
    joined = np.linalg.svd(np.hstack([view.scores for view in spectra]), compute_uv=False)
    return [view.values for view in spectra] + [joined**2]


def variance_rank(values: Array, threshold: float) -> int:
    """The fewest components that hold ``threshold`` of the variance."""
    return int(np.searchsorted(np.cumsum(values) / values.sum(), threshold - 1e-12)) + 1


def two_step(signal_ranks: list[int], total: int) -> tuple[int, list[int]]:
    """Joint and individual ranks from the signal ranks; halves round up."""
    if len(signal_ranks) == 1:
        return signal_ranks[0], [0]
    joint = max(int(np.floor((sum(signal_ranks) - total) / (len(signal_ranks) - 1) + 0.5)), 0)
    return joint, [max(rank - joint, 0) for rank in signal_ranks]
