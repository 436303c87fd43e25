"""Ranks from the spectra of the views: random-matrix thresholds and the paper's two-step rule."""

from functools import lru_cache

import numpy as np

from mvfa._typing import Array
from mvfa.core.data import Data
from mvfa.core.ml.loading_steps import NOISE_FLOOR
from mvfa.core.spectrum import spectrum

TRACY_WIDOM = 3.272
"""The 99.9% point of the Tracy-Widom law of order 1."""


def noise_edge(n: float, p: float, free: float = 0.0, weight: Array | float = 1.0) -> Array:
    """The 99.9% point of the top eigenvalue of E'DE, for n x p standard normal noise E.

    D is diagonal, with 1 in ``free`` rows and ``weight`` in the rest. The edge of the spectrum
    is the minimum over z of p/z + sum d/(1 - dz), and its curvature gives the spread.
    """
    z = 1 / (1 + np.exp(-np.linspace(-12, 12, 961)))[:, None]
    terms = [(p, 1 / z), (free, 1 / (1 - z)), (n - free, weight / (1 - weight * z))]
    edge = np.asarray(sum(size * term for size, term in terms))
    curvature = np.asarray(sum(size * term**3 for size, term in terms))
    best = edge.argmin(axis=0), np.arange(edge.shape[1])
    return edge[best] + TRACY_WIDOM * np.cbrt(curvature[best])


@lru_cache(maxsize=4096)
def spurious_gain(n: int, p: int, n_entries: float, dof: int, fitted: int, own: int) -> float:
    """The log-likelihood that one more factor gains from pure noise, once in a thousand times.

    The view has ``fitted`` factors already, and f has ``dof`` degrees of freedom. Only its ``own``
    factors use up a column of the noise: along a shared one, the views can still disagree. The
    gain is maximised over t, the share of the factor's variance that is not measurement error.
    """
    rows, columns = n - 1 - fitted, p - own
    entries = n_entries * columns / p
    residual = rows * columns - (n * p - n_entries)
    t = np.concatenate([np.linspace(0, 0.9, 46), 1 - np.logspace(-1.1, -8, 70)])
    share = noise_edge(rows, columns, min(max(dof, 1), rows), t) / max(residual, 1.0)
    gains = -entries / 2 * np.log1p(-np.minimum(share, 1 - 1e-12)) + n / 2 * np.log1p(-t)
    return float(gains.max())


def rank_limit(data: Data, k: int) -> int:
    """The most factors that a search gives a view: half of it stays for the noise."""
    view, n = data.views[k], data.n_present[k]
    per_sample = int(data.n_entries[k] / n)
    per_feature = int(data.n_entries[k] / view.n_features)
    limit = min((per_feature - 1) // 2, max(per_sample // 2, 5), per_sample - 1, view.width - 1)
    return max(limit, 0)


def thresholds(data: Data, k: int, size: int) -> tuple[Array, Array]:
    """Leading eigenvalues of a view, and the level that noise could reach at each one."""
    n, p = data.n_present[k], data.views[k].n_features
    components = spectrum(data, k, size)
    values = components.values
    remaining = components.total - np.cumsum(values)
    values = values[remaining > 100 * NOISE_FLOOR * components.total]
    rows, columns = n - 1 - np.arange(len(values)), p - np.arange(len(values))
    edges = np.array([noise_edge(n - 1 - j, p - j)[0] for j in range(len(values))])
    return values, (remaining[: len(values)] + values) / (rows * columns) * edges


def signal_rank(data: Data, k: int) -> int:
    """The position of the last eigenvalue that stands above the noise of its own view."""
    limit, size = rank_limit(data, k), 16
    while True:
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
