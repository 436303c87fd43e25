"""Undo the likeness that smooth and random terms give to samples, so that they are exchangeable.

Under a factor's prior, the samples times the roots of their weights have the covariance
sigma^2 V, with V = I + X diag(ratio) X'. A matrix W with W V W' = I makes them independent.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.statistics.grouping import group_sums


class Whitening:
    """W = W_2 W_1, where W_1 sees to the widest random term, and W_2 to all the other terms.

    Each is a symmetric inverse root, so a whitened value still belongs mostly to its own sample.
    """

    def __init__(self, design: MixedDesign, ratios: Array) -> None:
        """``ratios`` is ``(term,)``, with 0 for a term that is to be left as it is."""
        root = np.sqrt(design.weights)
        ratios = ratios.copy()
        codes = np.zeros(len(root), int)
        level_ratio = 0.0
        if design.n_levels:
            widest = np.argmax(design.n_levels)
            codes = design.codes[:, widest]
            level_ratio = ratios[design.random_terms[widest]]
            ratios[design.random_terms[widest]] = 0
        self._members = group_sums(codes, root * (codes > 0))
        sizes = self._members @ root
        self._of_levels = _removed(level_ratio * sizes) * level_ratio

        of_dense, of_indicators = np.split(ratios[design.term], [design.matrix.shape[1]])
        indicators = design.indicators[:, np.flatnonzero(of_indicators)].toarray()
        columns = np.hstack([design.matrix[:, of_dense > 0], indicators])
        columns *= np.sqrt(ratios[design.term][ratios[design.term] > 0])
        columns *= root[:, None]
        self._columns = self._by_levels(columns)
        variances, axes = np.linalg.eigh(self._columns.T @ self._columns)
        self._inner = axes * _removed(np.maximum(variances, 0)) @ axes.T

    def _by_levels(self, values: Array) -> Array:
        return values - self._members.T @ (self._of_levels[:, None] * (self._members @ values))

    def _by_columns(self, values: Array) -> Array:
        return values - self._columns @ (self._inner @ (self._columns.T @ values))

    def __call__(self, values: Array) -> Array:
        """W times ``(sample, column)`` values, which have their weights already."""
        return self._by_columns(self._by_levels(values))

    def transposed(self, values: Array) -> Array:
        return self._by_levels(self._by_columns(values))


def _removed(variances: Array) -> Array:
    """g(m) = (1 - (1 + m)^-1/2) / m, for which (I + AA')^-1/2 = I - A g(A'A) A'."""
    root = np.sqrt(1 + variances)
    return 1 / (root * (1 + root))
