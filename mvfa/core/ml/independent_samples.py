"""`mvfa.core.dependence`, applied to the data of maximum likelihood."""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.dependence import LEAST_FEATURES_OF_A_COPY, null_contrasts, repeated_rows
from mvfa.core.ml.data import Data
from mvfa.core.ml.view_forms import DenseView, MaskedView, ProjectedView, View


def without_copies(data: Data) -> Data:
    """Make a view absent from each sample in which it only repeats an earlier sample."""
    if data.n_samples != len(data.unit):  # The rows stand for pools, and samples are lost.
        return data
    every = range(len(data.views))
    repeats = {k: np.zeros(data.n_samples, bool) for k in every}
    for views in {*((k,) for k in every), tuple(every)}:
        if sum(data.views[k].n_features for k in views) >= LEAST_FEATURES_OF_A_COPY:
            found = repeated_rows([data.views[k].values for k in views])
            repeats |= {k: repeats[k] | (found & data.views[k].present) for k in views}
    if not any(rows.any() for rows in repeats.values()):
        return data
    kept = (_only(view, ~repeats[k]) for k, view in enumerate(data.views))
    return replace(data, views=tuple(kept))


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
    """The dimensions that a view's centred samples span: n - 1, less any that were taken out."""
    if ("dimensions", k) not in data.cache:
        data.cache["dimensions", k] = _dimensions(data.views[k], int(data.n_present[k]))
    return data.cache["dimensions", k]


def _dimensions(view: View, n: int) -> int:
    partly_known = type(view) is DenseView and view.outside > 0
    pooled = view.present.sum() != n
    if partly_known or pooled or n > view.n_features + 1:
        return n - 1
    rows = view.values[view.present]
    return n - null_contrasts(rows - rows.mean(axis=0), view.n_features).shape[1]
