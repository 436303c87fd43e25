"""Resamples, and the matching of a refit's factors to those of all samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import inverse


@dataclass(frozen=True)
class Refit:
    """The fit of one resample, with its factors matched to those of all samples."""

    coefficients: Array | None
    """``(covariate, factor)``, if the covariate model has any."""
    shares: Array
    """``(view, block)``."""
    cosines: Array
    """``(factor,)``: between its loadings and those of all samples."""
    mixing: Array
    """The refit's factors are about those of all samples times this, block by block."""
    converged: bool


def resampled(unit: Array, generator: np.random.Generator) -> Array:
    """The rows of as many units as there are, drawn with replacement."""
    by_unit = np.argsort(unit, kind="stable")
    _, sizes = np.unique(unit, return_counts=True)
    n_units = len(sizes)
    times_drawn = np.bincount(generator.integers(n_units, size=n_units), minlength=n_units)
    return np.repeat(by_unit, np.repeat(times_drawn, sizes))


def matching(
    layout: Layout, found: Sequence[Array], reference: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Align the loadings W that were ``found``, by view, with the ``reference`` V.

    It returns the signed permutation P within blocks for which WP is nearest to V, the cosine of
    each matched pair, and `Refit.mixing`, which is V'W (W'W)^-1 P block by block.
    """
    cross = np.zeros(layout.within.shape)  # W'V
    gram = np.zeros(layout.within.shape)  # W'W
    reference_squares = np.zeros(layout.n_factors)
    for w, v, factors in zip(found, reference, layout.of_view, strict=True):
        cross[np.ix_(factors, factors)] += w.T @ v
        gram[np.ix_(factors, factors)] += w.T @ w
        reference_squares[factors] += np.sum(v**2, axis=0)
    cosines = cross / np.sqrt(np.outer(gram.diagonal(), reference_squares)).clip(1e-300)
    # The 1 makes any pair within a block better than any across blocks.
    gains = np.where(layout.within, 1 + cosines**2, 0.0)
    rows, columns = scipy.optimize.linear_sum_assignment(gains, maximize=True)
    permutation = np.zeros_like(cosines)
    permutation[rows, columns] = np.copysign(1.0, cosines[rows, columns])
    cross_within = np.where(layout.within, cross, 0.0)
    gram_within = np.where(layout.within, gram, 0.0)
    mixing = cross_within.T @ inverse(gram_within) @ permutation
    return permutation, np.sum(permutation * cosines, axis=0), mixing
