"""Changes of parameters that leave the likelihood alone, and the paper's normalisation."""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import (
    RELATIVE_FLOOR,
    TINY,
    eigh,
    inverse,
    symmetric_power,
    triangular_inverse,
)
from mvfa.core.ml.data import Data
from mvfa.core.ml.parameters import Parameters

_LEAST_VARIANCE = 1e-9
"""In units of the measurement error: ten times the floor of the ascent, so that it becomes 0."""
_ROUNDING = 1e-15
"""Times the largest variance of a block. A smaller one is rounding error."""


def change_basis(
    parameters: Parameters, layout: Layout, matrix: Array, back: Array | None = None
) -> Parameters:
    """Take U @ ``matrix`` as the factors, and drop any covariance between blocks.

    The loadings become V @ ``back``, the inverse's transpose, so that UV' stays as it is.
    """
    back = np.linalg.inv(matrix).T if back is None else back
    loadings = [old @ layout.own_square(back, k) for k, old in enumerate(parameters.loadings)]
    return replace(
        parameters,
        loadings=tuple(loadings),
        covariance=matrix.T @ parameters.covariance @ matrix * layout.within,
        means=parameters.means @ matrix,
    )


def loading_gram(parameters: Parameters, layout: Layout, weights: Array) -> Array:
    """The sum over views of ``weights[k]`` V_k' V_k."""
    gram = np.zeros_like(parameters.covariance)
    for k, loadings in enumerate(parameters.loadings):
        of_view = weights[k] * (loadings.T @ loadings)
        for among_all, among_view in layout.tiles(k):
            gram[among_all] += of_view[among_view]
    return gram


def whitened(parameters: Parameters, layout: Layout, first: Array | None = None) -> Parameters:
    """Make each block's loadings orthonormal in units of the noise, by the least rotation.

    This pins the free scale of the general model without regard to the units of any view. A
    change of basis that is to come ``first``, which is upper triangular, is made in the same
    product.
    """
    gram = loading_gram(parameters, layout, 1 / parameters.noise)
    first = np.eye(len(gram)) if first is None else first
    first_back = triangular_inverse(first.T) if len(first) else first
    gram = first_back.T @ gram @ first_back
    # With G = V'V in a block, the factors U G^1/2 have the orthonormal loadings V G^-1/2.
    root = np.zeros_like(gram)
    root_back = np.zeros_like(gram)
    for block in layout.slices:
        values, vectors = eigh(gram[block, block])
        floor = max(RELATIVE_FLOOR * values[-1], TINY)  # Stay invertible.
        roots = np.sqrt(np.maximum(values, floor))
        root[block, block] = (vectors * roots) @ vectors.T
        root_back[block, block] = (vectors / roots) @ vectors.T
    return change_basis(parameters, layout, first @ root, first_back @ root_back)


def subspace_distance(one: Parameters, other: Parameters, layout: Layout) -> float:
    """The sum, over blocks, of the squared sines of the angles between two sets of loadings."""
    weights = 1 / other.noise
    cross = np.zeros_like(one.covariance)
    for k, square in enumerate(layout.squares):
        cross[square] += weights[k] * (one.loadings[k].T @ other.loadings[k])
    cross *= layout.within
    first = inverse(loading_gram(one, layout, weights) * layout.within)
    second = inverse(loading_gram(other, layout, weights) * layout.within)
    # For loadings A and B, the squared cosines add up to tr[(A'A)^-1 A'B (B'B)^-1 B'A].
    return layout.n_factors - float(np.vdot(first @ cross, cross @ second))


def centred(parameters: Parameters, layout: Layout, data: Data) -> Parameters:
    """Move the average of f(X) into the views' offsets."""
    level = data.rows.ones @ parameters.means / data.n_samples
    offsets = tuple(
        parameters.offsets[k] + parameters.loadings[k] @ level[view_factors]
        for k, view_factors in enumerate(layout.of_view)
    )
    means = parameters.means - np.outer(data.rows.ones, level)
    return replace(parameters, offsets=offsets, means=means)


def normalised(parameters: Parameters, layout: Layout) -> Parameters:
    """Orthonormal loadings in each block, and a diagonal Sigma that falls within the block.

    Factors of zero variance are ordered, and told apart, by the variance of their means.
    """
    matrix = np.zeros_like(parameters.covariance)
    variance = np.zeros(layout.n_factors)
    precision = loading_gram(parameters, layout, 1 / parameters.noise)
    for block, position in zip(layout.blocks, layout.slices, strict=True):
        members = np.arange(layout.n_factors)[position]
        stacked = [
            parameters.loadings[k][:, np.isin(layout.of_view[k], members)] for k in block.views
        ]
        # With V = QR, Sigma = LL' and the SVD RL = A D B', the factors U R'A have the orthonormal
        # loadings QA and the covariance D^2.
        triangle = np.asarray(np.linalg.qr(np.vstack(stacked), mode="r"))
        root = _root(parameters.covariance[position, position], precision[position, position])
        axes, deviations, _ = np.linalg.svd(triangle @ root)
        rotation = triangle.T @ axes
        n_varying = len(deviations)
        # The factors of zero variance turn to the principal axes of their means.
        fixed = rotation[:, n_varying:]
        means = parameters.means[:, position] @ fixed
        _, mean_axes = np.linalg.eigh(means.T @ means)
        rotation[:, n_varying:] = fixed @ mean_axes[:, ::-1]
        matrix[position, position] = rotation
        variance[members[:n_varying]] = deviations**2
    return replace(change_basis(parameters, layout, matrix), covariance=np.diag(variance))


def _root(covariance: Array, precision: Array) -> Array:
    """L with LL' = ``covariance``, less directions far below their measurement error."""
    half = symmetric_power(precision, 0.5)
    values, vectors = np.linalg.eigh(half @ covariance @ half)
    keep = values > max(_LEAST_VARIANCE, _ROUNDING * values.max())
    return np.linalg.solve(half, vectors[:, keep] * np.sqrt(values[keep]))
