"""Small dense linear algebra that tolerates singular and badly scaled input."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from mvfa._typing import Array

EPSILON = float(np.finfo(float).eps)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` without its overhead, which dominates on the matrices of an EM step."""
    if not 0 < len(matrix) < 32:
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


def inverse(matrix: Array) -> Array:
    """Invert a positive semidefinite matrix, whatever the units of its rows."""
    scale = diagonal_scale(matrix)
    units = scale[:, None] * scale
    return symmetric_power(matrix / units, -1.0) / units


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns."""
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


def gram_factor(gram: Array) -> Array:
    """A matrix R with R'R = ``gram`` and as many rows as its numerical rank."""
    scale = diagonal_scale(gram)
    values, vectors = significant_eigenpairs(gram / scale[:, None] / scale)
    return (vectors * np.sqrt(values)).T * np.where(np.diagonal(gram) > 0, scale, 0.0)


def significant_eigenpairs(gram: Array) -> tuple[Array, Array]:
    """The eigenpairs of a Gram matrix that stand above rounding error, largest first."""
    values, vectors = np.linalg.eigh(gram)
    keep = np.flatnonzero(values > 8 * EPSILON * values.max(initial=0.0))[::-1]
    return values[keep], vectors[:, keep]


@cache
def _triangle(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def pack(matrices: Array) -> Array:
    """The upper triangles of a stack of symmetric matrices, one per row."""
    first, second = _triangle(matrices.shape[-1])
    return matrices[:, first, second]


def packed_outer(rows: Array) -> Array:
    """`pack` of each row's outer product with itself."""
    first, second = _triangle(rows.shape[-1])
    columns = np.ascontiguousarray(rows.T)
    return (columns[first] * columns[second]).T


def unpack(packed: Array, size: int) -> Array:
    """The inverse of `pack`."""
    first, second = _triangle(size)
    position = np.empty((size, size), dtype=int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return np.take(packed, position, axis=1)
