"""Samples that are not independent, in the two ways that the views themselves can show.

The choice of ranks compares each factor with what independent noise could gain. Copies of a
sample, or samples centred batch by batch, put the same noise into fewer dimensions, where it
would pass for factors.
"""

from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array

LEAST_FEATURES_OF_A_COPY = 20
"""With fewer, different samples of counts or ratings are often equal by chance."""
SAME_ROW = 1e-6
"""Times a typical row's length. Rows made from a Gram matrix keep only half of their digits."""
NULL_EIGENVALUE = 1e-3
"""Times the least that noise would give: room for data that were rounded after centring."""
MOST_SAMPLES = 1500
"""Of a pilot whose linear dependence is looked for, at the cube of their number."""
MOST_LOST = 0.75
"""The share of the dimensions that four visits with one measurement lose. A view that spans
fewer has no noise to speak of, which is another matter."""


def repeated_rows(matrices: Sequence[Array]) -> Array:
    """Marks the rows that equal an earlier one in every matrix. Each is centred, with 0 in gaps.

    Sorting by a random projection makes equal rows neighbours.
    """
    generator = np.random.default_rng(0)
    lengths = [np.sqrt(np.vdot(rows, rows) / len(rows)) or 1.0 for rows in matrices]
    key = np.zeros(len(matrices[0]))
    for rows, length in zip(matrices, lengths, strict=True):
        key += rows @ generator.standard_normal(rows.shape[1]) / length
    order = np.argsort(key, kind="stable")
    same_as_next = np.diff(key[order]) < 10 * SAME_ROW
    for rows, length in zip(matrices, lengths, strict=True):
        close = np.flatnonzero(same_as_next)
        distance = np.linalg.norm(rows[order[close]] - rows[order[close + 1]], axis=1)
        same_as_next[close] = distance < SAME_ROW * length
    run_starts = np.flatnonzero(np.append(True, ~same_as_next))
    repeated = np.ones(len(key), bool)
    repeated[np.minimum.reduceat(order, run_starts)] = False
    return repeated


def null_contrasts(rows: Array, n_features: int) -> Array:
    """``(sample, contrast)``, orthonormal: what is 0 in every feature of a centred, complete view.

    That is the mean, or one mean for each batch if it was centred by batch. Only a view with at
    least as many features as samples can show more. ``rows`` may be any factor of Y Y'.
    """
    n = len(rows)
    mean_alone = np.full((n, 1), 1 / np.sqrt(n))
    if not 1 < n <= n_features + 1:
        return mean_alone
    gram = rows @ rows.T
    values = np.linalg.eigvalsh(gram)
    typical = np.median(values[values >= 1e-6 * values.mean()])
    # The lower edge of Marchenko & Pastur's law, which falls to zero for a square matrix.
    lower_edge = typical * max((1 - np.sqrt((n - 1) / n_features)) ** 2, 1e-5)
    n_null = int(np.sum(values < NULL_EIGENVALUE * lower_edge))
    if not 1 < n_null <= MOST_LOST * n:
        return mean_alone
    return np.linalg.eigh(gram)[1][:, :n_null]


def null_of_values(values: Array) -> Array:
    """`null_contrasts` over all samples, for values with NaN in their gaps. Scattered gaps hide
    all but the mean."""
    gaps = np.isnan(values)
    present = np.asarray(~gaps.all(axis=1))
    n = present.sum()
    if n > MOST_SAMPLES or gaps[present].any():
        return present[:, None] / np.sqrt(n)
    rows = values[present].astype(float)
    contrasts = null_contrasts(rows - rows.mean(axis=0), values.shape[1])
    of_all_samples = np.zeros((len(values), contrasts.shape[1]))
    of_all_samples[present] = contrasts
    return of_all_samples
