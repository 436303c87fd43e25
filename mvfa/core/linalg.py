"""Small dense linear algebra that tolerates singular and badly scaled input."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from mvfa._typing import Array

EPSILON = float(np.finfo(float).eps)
_LEAST_PIVOT = 1e-8
"""Of a matrix with unit diagonal. Below this, solving by factors would lose half of the digits."""
WELL_CONDITIONED = 1e-4
"""The least such pivot of a matrix whose inverse enters a log-likelihood, which needs 12 digits."""


def eigh(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` without its overhead, which dominates on the matrices of an EM step."""
    if not 0 < len(matrix) < 32:  # From there on, NumPy's divide and conquer is the quicker.
        return np.linalg.eigh(matrix)
    values, vectors, failed = lapack.dsyev(matrix)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def symmetric_power(matrix: Array, power: float, floor: float = 1e-14) -> Array:
    """A power of a symmetric matrix, with eigenvalues raised to ``floor`` times the largest."""
    values, vectors = eigh(matrix)
    values = np.maximum(values, max(floor * values[-1], 1e-150) if len(values) else 0.0)
    return (vectors * values**power) @ vectors.T


def diagonal_scale(matrix: Array) -> Array:
    """The square roots of the diagonal, with 1 in place of 0."""
    diagonal = matrix.diagonal()
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array | None:
    """The lower triangular L with LL' = ``matrix``, or None if that is singular or nearly so."""
    if not len(matrix):
        return None
    factor, failed = lapack.dpotrf(matrix, lower=True)
    sound = not failed and (factor.diagonal() ** 2 > least_pivot * matrix.diagonal()).all()
    return factor if sound else None


def triangular_inverse(lower: Array) -> Array:
    return lapack.dtrtri(lower, lower=True)[0]


def inverse(matrix: Array) -> Array:
    """Invert a positive semidefinite matrix, whatever the units of its rows."""
    if (factor := cholesky(matrix)) is not None:
        half = triangular_inverse(factor)
        return half.T @ half
    scale = diagonal_scale(matrix)
    units = scale[:, None] * scale
    return symmetric_power(matrix / units, -1.0) / units


def solve(matrix: Array, right: Array) -> Array:
    """Solve a square system; if it is nearly singular, by least squares with the least norm."""
    factors, _, solution, failed = lapack.dgesv(matrix, right)
    pivots = np.abs(factors.diagonal())
    if failed or pivots.min() < _LEAST_PIVOT * pivots.max():
        return np.linalg.lstsq(matrix, right, rcond=1e-12)[0]
    return solution


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns, A (A'A)^-1/2."""
    if matrix.shape[1] >= 16:  # With fewer columns an SVD is as quick.
        values, vectors = eigh(matrix.T @ matrix)
        if values[0] > _LEAST_PIVOT * values[-1]:
            nearly = matrix @ ((vectors / np.sqrt(values)) @ vectors.T)
            # A Newton-Schulz step restores the digits that forming A'A has lost.
            return nearly @ (1.5 * np.eye(len(values)) - 0.5 * (nearly.T @ nearly))
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def with_norms(matrix: Array, norms: Array) -> Array:
    """A nearby matrix whose columns are orthogonal and have these norms."""
    return polar(matrix / norms) * norms


def orthonormal_basis(matrix: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the column space, whatever the units of the columns."""
    norms = np.linalg.norm(matrix, axis=0)
    left, values, _ = np.linalg.svd(matrix[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return left[:, values > tolerance * values.max(initial=0.0)]


def unit_columns(matrix: Array) -> Array:
    """Each column at length 1, unless it is 0."""
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-150)


def gram_factor(gram: Array) -> Array:
    """A matrix R with R'R = ``gram`` and as many rows as its numerical rank."""
    if (lower := cholesky(gram)) is not None:
        return lower.T
    scale = diagonal_scale(gram)
    values, vectors = significant_eigenpairs(gram / scale[:, None] / scale)
    return (vectors * np.sqrt(values)).T * np.where(np.diagonal(gram) > 0, scale, 0.0)


def significant_eigenpairs(gram: Array) -> tuple[Array, Array]:
    """The eigenpairs of a Gram matrix that stand above rounding error, largest first."""
    values, vectors = np.linalg.eigh(gram)
    # Each is exact to a few units in the last place of the largest.
    keep = np.flatnonzero(values > 8 * EPSILON * values.max(initial=0.0))[::-1]
    return values[keep], vectors[:, keep]


@cache
def triangle(size: int) -> tuple[Array, ...]:
    """The row and the column of each entry that `pack` keeps."""
    return np.triu_indices(size)


def pack(matrices: Array) -> Array:
    """The upper triangles of a stack of symmetric matrices, one per row."""
    first, second = triangle(matrices.shape[-1])
    size = matrices.shape[-1]
    return matrices.reshape(len(matrices), size * size).take(first * size + second, axis=1)


def packed_outer(rows: Array) -> Array:
    """`pack` of each row's outer product with itself."""
    columns, size = np.ascontiguousarray(rows.T), rows.shape[1]
    packed, start = np.empty((size * (size + 1) // 2, len(rows)), rows.dtype), 0
    for first in range(size):
        np.multiply(columns[first], columns[first:], out=packed[start : start + size - first])
        start += size - first
    return packed.T


@cache
def positions(size: int) -> Array:
    """Where `pack` keeps each entry of a matrix."""
    first, second = triangle(size)
    position = np.empty((size, size), dtype=int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return position


def unpack(packed: Array, size: int) -> Array:
    """The inverse of `pack`."""
    return np.take(packed, positions(size), axis=1)


def masked_grams(mask: Array, weights: Array) -> Array:
    """W' diag(m) W for each row m of ``mask``, as ``(row, column of W, column of W)``."""
    return unpack(mask @ packed_outer(weights), weights.shape[1])
