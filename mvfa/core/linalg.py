"""Small dense linear algebra that tolerates singular and badly scaled input."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from mvfa._typing import Array

EPSILON = float(np.finfo(float).eps)
TINY = 1e-150
"""Stands in for a divisor of 0. Its square, and that of its inverse, are still in range."""
RELATIVE_FLOOR = 1e-14
"""An eigenvalue below this share of the largest is rounding error, with some room to spare."""
WELL_CONDITIONED = 1e-4
"""The least pivot of a matrix whose inverse enters a log-likelihood, which needs 12 digits."""
_LEAST_PIVOT = 1e-8
"""Of a matrix with unit diagonal. Below this, solving by factors would lose half of the digits."""
_LEAST_SINGULAR_VALUE = 1e-12
"""Times the largest. A direction below it would have under four digits, and is left out."""
_LARGE_EIGENPROBLEM = 32
"""From this size on, NumPy's divide and conquer repays its overhead."""
_LOOPED_GRAM = 2**20
"""Multiplications in one Gram matrix, from which it pays to skip most of them, row by row."""
_MANY_COLUMNS = 16
"""With fewer, an SVD is as quick as the eigenvalues of a Gram matrix."""


def eigh(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` without its overhead, which dominates on the matrices of an EM step."""
    if not 0 < len(matrix) < _LARGE_EIGENPROBLEM:
        return np.linalg.eigh(matrix)
    values, vectors, failed = lapack.dsyev(matrix)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def symmetric_power(matrix: Array, power: float, floor: float = RELATIVE_FLOOR) -> Array:
    """A power of a symmetric matrix, with eigenvalues raised to ``floor`` times the largest."""
    values, vectors = eigh(matrix)
    if len(values):
        values = np.maximum(values, max(floor * values[-1], TINY))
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
    if failed:
        return None
    pivots = factor.diagonal() ** 2
    return factor if (pivots > least_pivot * matrix.diagonal()).all() else None


def triangular_inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return lapack.dtrtri(lower, lower=True)[0]


def inverse(matrix: Array) -> Array:
    """Invert a positive semidefinite matrix, whatever the units of its rows."""
    root = cholesky(matrix)
    if root is not None:
        inverse_root = triangular_inverse(root)
        return inverse_root.T @ inverse_root
    scale = diagonal_scale(matrix)
    units = scale[:, None] * scale
    return symmetric_power(matrix / units, -1.0) / units


def solve(matrix: Array, right: Array) -> Array:
    """Solve a square system; if it is nearly singular, by least squares with the least norm."""
    factors, _, solution, failed = lapack.dgesv(matrix, right)
    pivots = np.abs(factors.diagonal())
    if failed or pivots.min() < _LEAST_PIVOT * pivots.max():
        return np.linalg.lstsq(matrix, right, rcond=_LEAST_SINGULAR_VALUE)[0]
    return solution


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns, A (A'A)^-1/2."""
    if matrix.shape[1] >= _MANY_COLUMNS:
        values, vectors = eigh(matrix.T @ matrix)
        if values[0] > _LEAST_PIVOT * values[-1]:
            nearly = matrix @ ((vectors / np.sqrt(values)) @ vectors.T)
            # A Newton-Schulz step, X (3I - X'X) / 2, restores the digits that A'A has lost.
            return nearly @ (1.5 * np.eye(len(values)) - 0.5 * (nearly.T @ nearly))
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def with_norms(matrix: Array, norms: Array) -> Array:
    """A nearby matrix whose columns are orthogonal and have these norms."""
    return polar(matrix / norms) * norms


def orthonormal_basis(matrix: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the column space, whatever the units of the columns.

    It leaves out directions below ``tolerance`` times the largest. The default suits columns that
    come from a Gram matrix, and so keep only half of their digits.
    """
    norms = np.linalg.norm(matrix, axis=0)
    left, values, _ = np.linalg.svd(matrix[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return left[:, values > tolerance * values.max(initial=0.0)]


def unit_columns(matrix: Array) -> Array:
    """Each column at length 1, unless it is 0."""
    return matrix / np.maximum(
        np.linalg.norm(matrix, axis=0), max(TINY, np.finfo(matrix.dtype).tiny)
    )


def gram_factor(gram: Array) -> Array:
    """A matrix R with R'R = ``gram`` and as many rows as its numerical rank."""
    lower = cholesky(gram)
    if lower is not None:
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
def _triangle(size: int) -> tuple[Array, ...]:
    """The row and the column of each entry that `pack` keeps."""
    return np.triu_indices(size)


@cache
def _packed_positions(size: int) -> Array:
    """``(size, size)``: where `pack` keeps each entry of a matrix."""
    rows, columns = _triangle(size)
    positions = np.empty((size, size), dtype=int)
    positions[rows, columns] = np.arange(len(rows))
    positions[columns, rows] = np.arange(len(rows))
    return positions


def pack(matrices: Array) -> Array:
    """The upper triangles of ``(n, size, size)`` symmetric matrices, one in each row.

    One product with a mask then sums the matrices of any samples, at half of the cost.
    """
    size = matrices.shape[-1]
    rows, columns = _triangle(size)
    return matrices.reshape(len(matrices), size * size).take(rows * size + columns, axis=1)


def unpack(packed: Array, size: int) -> Array:
    """The inverse of `pack`."""
    return np.take(packed, _packed_positions(size), axis=1)


def packed_outer(rows: Array) -> Array:
    """`pack` of each row's outer product with itself."""
    size = rows.shape[1]
    columns = np.ascontiguousarray(rows.T)
    packed = np.empty((size * (size + 1) // 2, len(rows)), rows.dtype)
    start = 0
    for first in range(size):
        stop = start + size - first
        np.multiply(columns[first], columns[first:], out=packed[start:stop])
        start = stop
    return packed.T


def times_rows(matrices: Array, rows: Array) -> Array:
    """Each of ``(n, a, b)`` matrices times its own one of ``(n, b)`` rows."""
    return (matrices @ rows[..., None])[..., 0]


def masked_grams(mask: Array, weights: Array) -> Array:
    """W' diag(m) W for each row m of zeros and ones, as ``(row, column of W, column of W)``."""
    length, size = weights.shape
    if length * size**2 < _LOOPED_GRAM:
        return unpack(mask @ packed_outer(weights), size)
    whole = weights.T @ weights
    grams = np.empty((len(mask), size, size), whole.dtype)
    for gram, marks in zip(grams, mask > 0, strict=True):
        mostly_ones = 2 * np.count_nonzero(marks) > length
        fewer = weights[~marks if mostly_ones else marks]
        gram[:] = whole - fewer.T @ fewer if mostly_ones else fewer.T @ fewer
    return grams


def inverse_roots(matrices: Array) -> Array:
    """The lower triangular R with R'R = M^-1, for each of a stack of positive definite M."""
    roots = np.linalg.cholesky(matrices)
    _invert_triangles(roots)
    return roots


def _invert_triangles(lower: Array) -> None:
    """In place, by halves: [[A, 0], [B, C]] has the inverse [[A^-1, 0], [-C^-1 B A^-1, C^-1]].

    LAPACK takes no stacks, and NumPy's general inverse does six times the work.
    """
    half = lower.shape[-1] // 2
    if not half:
        np.reciprocal(lower, out=lower)
        return
    first = lower[..., :half, :half]
    second = lower[..., half:, half:]
    _invert_triangles(first)
    _invert_triangles(second)
    lower[..., half:, :half] = -(second @ lower[..., half:, :half] @ first)
