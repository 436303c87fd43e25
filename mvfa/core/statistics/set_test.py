"""Whether the features of a set follow a factor more than the other features do.

Let z be Fisher's transform of each feature's correlation with the factor, and c the contrast of the
set's mean against the mean of the rest. The score c'z varies by chance through the choice of the
features, and through the choice of the n samples, since the features of a set correlate:

    var(c'z) = c'c (var(z) + (inflation - 1) / n),    inflation = max(1, var(R c) / c'c),

where R holds the features with this factor regressed out, and standardised.
"""

import numpy as np
import scipy.sparse
from scipy import stats

from mvfa._typing import Array

LEAST_MEMBERS = 3
"""Inside the set, and outside it. One or two features are no set."""
LARGEST_CORRELATION = 0.9999
"""A feature that is the factor itself would have an infinite z."""


def set_scores(
    members: scipy.sparse.csr_array, correlations: Array, values: Array, factor: Array, n: int
) -> tuple[Array, Array]:
    """``(set,)``: the t statistic, and its p-value on n - 2 degrees of freedom.

    ``members`` is ``(set, feature)``. ``correlations`` is NaN for a feature that has none.
    ``values`` is ``(feature, sample)`` for some of the samples, with NaN in its gaps; it is
    standardised, as is their ``factor``.
    """
    valid = np.isfinite(correlations)
    r = np.clip(np.nan_to_num(correlations), -LARGEST_CORRELATION, LARGEST_CORRELATION)
    z = np.arctanh(r)
    size = members @ valid.astype(float)
    testable = (size >= LEAST_MEMBERS) & (valid.sum() - size >= LEAST_MEMBERS)
    if n < 3 or not testable.any():
        return np.full(len(size), np.nan), np.full(len(size), np.nan)
    inside = 1 / np.where(testable, size, np.nan)
    outside = 1 / np.where(testable, valid.sum() - size, np.nan)
    length = inside + outside  # c'c

    def contrast(by_feature: Array) -> Array:
        """c'x for each set and each column, as c = (inside + outside) member - outside."""
        return length[:, None] * (members @ by_feature) - np.outer(outside, by_feature.sum(axis=0))

    rest = values - np.outer(r, factor)
    rest *= (valid / np.sqrt(1 - r**2))[:, None]
    rest[np.isnan(rest)] = 0
    inflation = np.maximum(np.mean(contrast(rest) ** 2, axis=1) / length, 1)
    variance = length * (z[valid].var() + (inflation - 1) / n)
    t = contrast(z[:, None])[:, 0] / np.sqrt(np.maximum(variance, 1e-300))
    return t, 2 * stats.t.sf(np.abs(t), n - 2)
