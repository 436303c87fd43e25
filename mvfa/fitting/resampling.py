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
    coefficients: Array | None
    shares: Array
    """``(view, block)``."""
    cosines: Array
    mixing: Array
    """The refit's factors are about those of all samples times this, block by block."""
    converged: bool


def resampled(unit: Array, generator: np.random.Generator) -> Array:
    """The rows of as many units as there are, drawn with replacement."""
    order = np.argsort(unit, kind="stable")
    sizes = np.unique(unit, return_counts=True)[1]
    repeats = np.bincount(generator.integers(len(sizes), size=len(sizes)), None, len(sizes))
    return np.repeat(order, np.repeat(repeats, sizes))


def matching(
    layout: Layout, found: Sequence[Array], reference: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The signed permutation within blocks that best aligns two sets of loadings; their cosines;
    and `Refit.mixing`, which for loadings W and a reference V is V'W (W'W)^-1."""
    cross, gram, squares = *np.zeros((2, *layout.within.shape)), np.zeros(layout.n_factors)
    for one, other, own in zip(found, reference, layout.of_view, strict=True):
        cross[own[:, None], own] += one.T @ other
        gram[own[:, None], own] += one.T @ one
        squares[own] += np.sum(other**2, axis=0)
    cosines = cross / np.sqrt(np.outer(gram.diagonal(), squares)).clip(1e-300)
    rows, columns = scipy.optimize.linear_sum_assignment(layout.within * (1 + cosines**2), True)
    match = np.zeros_like(cosines)
    match[rows, columns] = np.copysign(1.0, cosines[rows, columns])
    mixing = (cross * layout.within).T @ inverse(gram * layout.within) @ match
    return match, np.sum(match * cosines, axis=0), mixing
