"""The leading principal components of each view, for starts and for the choice of ranks."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mvfa._typing import Array
from mvfa.core.ml.data import Data
from mvfa.core.ml.view_forms import DenseView


@dataclass(frozen=True)
class Spectrum:
    """Leading components of a centred view, with 0 in its gaps."""

    scores: Array
    """``(row, component)``: left singular vectors times singular values."""
    values: Array
    """Squared singular values, largest first."""
    total: float
    """The whole sum of squares."""
    mean: Array
    """``(coordinate,)``: what was taken out to centre the view."""


def spectrum(data: Data, k: int, size: int) -> Spectrum:
    """Up to ``size`` components of view ``k``."""
    if data.cache.get(("size", k), -1) < size:
        data.cache["spectrum", k] = _centred_spectrum(data, k, size)
        data.cache["size", k] = size
    full = data.cache["spectrum", k]
    return Spectrum(full.scores[:, :size], full.values[:size], full.total, full.mean)


def _centred_spectrum(data: Data, k: int, size: int) -> Spectrum:
    """Centre view ``k`` on the mean of what is observed, and decompose it."""
    view = data.views[k]
    if isinstance(view, DenseView):
        # The rows may be rotations of the samples. This is the column of ones in their terms.
        ones = data.rows.ones * view.present
        mean = ones @ view.values / data.n_present[k]
        total = view.squares - data.n_present[k] * (mean @ mean)
        scores = principal_scores(view.values - np.outer(ones, mean), size)
    else:
        mean = view.values.sum(axis=0) / np.maximum(view.count, 1)
        centred = view.values - mean * view.mask
        total = np.vdot(centred, centred)
        scores = principal_scores(centred, size)
    return Spectrum(scores, np.sum(scores**2, axis=0), float(total), mean)


def principal_scores(matrix: Array, size: int) -> Array:
    """The first ``size`` left singular vectors times their singular values."""
    short = min(matrix.shape)
    size = min(size, short)
    if size == 0:
        return matrix[:, :0]
    tall = len(matrix) > short
    gram = matrix.T @ matrix if tall else matrix @ matrix.T
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=[short - size, short - 1])
    scores = matrix @ vectors if tall else vectors * np.sqrt(np.maximum(values, 0.0))
    return scores[:, ::-1]
