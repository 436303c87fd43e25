"""The leading principal components of a matrix, and their rotation by varimax."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis, polar

EXACT_SIZE = 400
"""Up to this size a full eigendecomposition is quicker than subspace iteration."""
POWER_STEPS = 2
"""Of subspace iteration. Components that start a fit need not be exact."""
VARIMAX_STEPS = 50
VARIMAX_TOLERANCE = 1e-4
"""Nor need their rotation be: it stops when a step gains less than this share."""


def leading(matrix: Array, size: int, guess: Array | None = None) -> tuple[Array, Array]:
    """Up to ``size`` squared singular values, largest first, and their left vectors.

    Those of a large matrix are approximate, and start from the vectors ``guess``.
    """
    n, p = matrix.shape
    if min(n, p) > max(EXACT_SIZE, 2 * size):
        return _by_iteration(matrix, size, guess)
    values, vectors = np.linalg.eigh(matrix @ matrix.T if n <= p else matrix.T @ matrix)
    values = np.maximum(values[::-1][:size], 1e-300)
    vectors = vectors[:, ::-1][:, :size]
    return values, vectors if n <= p else matrix @ vectors / np.sqrt(values)


def _by_iteration(matrix: Array, size: int, guess: Array | None) -> tuple[Array, Array]:
    single = matrix.astype(np.float32, copy=False)
    if guess is None:  # Unlike random vectors, the longest rows owe nothing to the order.
        longest = np.argsort(-np.einsum("ij,ij->i", matrix, matrix))[:size]
        guess = np.linalg.qr(single @ single[longest].T)[0]
    for _ in range(POWER_STEPS):
        guess = np.linalg.qr(single @ (single.T @ guess.astype(np.float32)))[0]
    image = (single.T @ guess).astype(float)
    values, axes = np.linalg.eigh(image.T @ image)
    return np.maximum(values[::-1], 1e-300), guess @ axes[:, ::-1]


def varimax(scores: Array, matrix: Array) -> Array:
    """An orthonormal basis of ``scores``, turned so that the loadings of ``matrix`` are sparse.

    It maximises the variance of the squared loadings (Kaiser 1958), from the principal axes.
    """
    basis = orthonormal_basis(scores)
    if basis.shape[1] < 2:
        return basis
    loadings = matrix.T @ basis.astype(matrix.dtype)
    turn = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    before = 0.0
    for _ in range(VARIMAX_STEPS):
        turned = loadings @ turn.astype(loadings.dtype)
        pull = turned * turned
        pull -= pull.mean(axis=0)
        pull *= turned
        slope = (loadings.T @ pull).astype(float)
        criterion = np.vdot(slope, turn)
        turn = polar(slope)  # The rotation that goes furthest along the slope.
        if criterion - before < VARIMAX_TOLERANCE * criterion:
            break
        before = criterion
    return basis @ turn
