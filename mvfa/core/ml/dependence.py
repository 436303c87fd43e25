"""Samples that are not independent, in the two ways that the views themselves can show.

The choice of ranks compares each factor with what independent noise could gain. Copies of a
sample, or samples centred batch by batch, put the same noise into fewer dimensions, where it
would pass for factors.
"""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.data import Data
from mvfa.core.ml.view_forms import DenseView, MaskedView, ProjectedView, View

_LEAST_FEATURES = 20
"""With fewer, different samples of counts or ratings are often equal by chance."""
_SAME_ROW = 1e-6
"""Times a typical row's length. Rows made from a Gram matrix keep only half of their digits."""
_NULL_EIGENVALUE = 1e-3
"""Times the least that noise would give: room for data that were rounded after centring."""


def without_copies(data: Data) -> Data:
    """Make a view absent from each sample in which it only repeats an earlier sample."""
    if data.n_samples != len(data.unit):  # The rows stand for pools, and samples are lost.
        return data
    every = range(len(data.views))
    repeats = {k: np.zeros(data.n_samples, bool) for k in every}
    for views in {*((k,) for k in every), tuple(every)}:
        if sum(data.views[k].n_features for k in views) >= _LEAST_FEATURES:
            found = _repeats([data.views[k].values for k in views])
            repeats |= {k: repeats[k] | (found & data.views[k].present) for k in views}
    if not any(rows.any() for rows in repeats.values()):
        return data
    kept = (_only(view, ~repeats[k]) for k, view in enumerate(data.views))
    return replace(data, views=tuple(kept))


def _repeats(matrices: list[Array]) -> Array:
    """The rows that equal an earlier one in every matrix. Sorting makes them neighbours."""
    generator = np.random.default_rng(0)
    lengths = [np.sqrt(np.vdot(rows, rows) / len(rows)) or 1.0 for rows in matrices]
    pairs = list(zip(matrices, lengths, strict=True))
    key = np.sum([rows @ generator.standard_normal(rows.shape[1]) / x for rows, x in pairs], axis=0)
    order = np.argsort(key, kind="stable")
    same = np.diff(key[order]) < 10 * _SAME_ROW
    for rows, length in pairs:
        close = np.flatnonzero(same)
        distance = np.linalg.norm(rows[order[close]] - rows[order[close + 1]], axis=1)
        same[close] = distance < _SAME_ROW * length
    repeats = np.ones(len(key), bool)
    repeats[np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~same)))] = False
    return repeats


def _only(view: View, keep: Array) -> View:
    if isinstance(view, MaskedView):
        return view.holding(view.values * keep[:, None], view.mask * keep[:, None])
    present = view.present & keep
    outside = view.outside * present.sum() / view.present.sum()
    if isinstance(view, ProjectedView):
        exact_gram = view.exact_gram * keep[:, None, None]
        view = replace(view, exact_gram=exact_gram, observed=view.observed * keep)
    return replace(view, values=view.values * keep[:, None], present=present, outside=outside)


def sample_dimensions(data: Data, k: int) -> int:
    """The dimensions that a view's centred samples span: n - 1, less any that were taken out.

    This shows only in a view with at least as many features. Centring by batch takes out half
    at most, when the batches are pairs; a view that spans fewer has no noise to speak of.
    """
    if ("dimensions", k) not in data.cache:
        data.cache["dimensions", k] = _dimensions(data.views[k], int(data.n_present[k]) - 1)
    return data.cache["dimensions", k]


def _dimensions(view: View, full: int) -> int:
    rows, half = view.values, (full + 1) // 2
    partly_known = type(view) is DenseView and view.outside > 0
    if partly_known or view.n_features < full or not 0 < half <= view.width:
        return full
    rows = rows[view.present] - rows[view.present].mean(axis=0)
    values = np.linalg.eigvalsh(rows @ rows.T)[::-1][:full]
    # The lower edge of Marchenko & Pastur's law, which falls to zero for a square matrix.
    lower_edge = max((1 - np.sqrt(full / view.n_features)) ** 2, 1e-5) * values[half - 1]
    spanned = int(np.sum(values > _NULL_EIGENVALUE * lower_edge))
    noiseless = values[half - 1] < 1e-12 * values[0]
    return full if noiseless else spanned
