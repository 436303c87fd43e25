"""Many small positive definite systems at once: one for each sample, or for each feature.

Scattered gaps spend most of their time here. LAPACK is slow on small matrices, so large stacks go
to a compiled sweep operator (Goodnight 1979), which is several times as fast.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.compiled import compiled

LARGE_STACK = 2**16
"""Entries. A smaller stack takes a millisecond or so, and loading numba half a second."""
_STRIDE = 8
"""Rows are padded to a multiple of this, which vector instructions take with no remainder."""


@compiled
def _sweep(matrices: Array, common: Array, right: Array, inverse: Array, pivots: Array) -> None:
    """Sweep each A = ``matrices`` + ``common``, with the rows B of ``right`` below it.

    Sweeping on a diagonal block K, whose rows are R, takes K to -K^-1, the rest of R to K^-1 R,
    and subtracts R'K^-1 R from all else. After every block, A has become -A^-1, and B has become
    B A^-1. Blocks have four rows, and A is padded with ones; only its lower triangle counts.
    """
    size, padded = len(common), -(-len(common) // 4) * 4
    height, index = padded + right.shape[1], np.uint64  # Unsigned indices need no checks.
    width = -(-height // _STRIDE) * _STRIDE
    a, rows = np.zeros((height + 1, width)), np.zeros((4, width))
    reduced, scaled = np.zeros((4, width)), np.zeros((4, width))
    for g in range(len(matrices)):
        for i in range(size):
            for j in range(i + 1):
                a[i, j] = matrices[g, i, j] + common[i, j]
        for i in range(size, height):
            for j in range(width):
                a[i, j] = right[g, i - padded, j] if i >= padded and j < size else i == j
        for k in range(0, padded, 4):
            # K = L diag(p) L', with ones on the diagonal of L.
            p0 = a[k, k]
            l10, l20, l30 = a[k + 1, k] / p0, a[k + 2, k] / p0, a[k + 3, k] / p0
            p1 = a[k + 1, k + 1] - l10 * l10 * p0
            l21 = (a[k + 2, k + 1] - l20 * l10 * p0) / p1
            l31 = (a[k + 3, k + 1] - l30 * l10 * p0) / p1
            p2 = a[k + 2, k + 2] - l20 * l20 * p0 - l21 * l21 * p1
            l32 = (a[k + 3, k + 2] - l30 * l20 * p0 - l31 * l21 * p1) / p2
            p3 = a[k + 3, k + 3] - l30 * l30 * p0 - l31 * l31 * p1 - l32 * l32 * p2
            pivots[g, k], pivots[g, k + 1], pivots[g, k + 2], pivots[g, k + 3] = p0, p1, p2, p3
            q0, q1, q2, q3 = 1 / p0, 1 / p1, 1 / p2, 1 / p3

            for t in range(4):  # R, with -I in the place of K.
                for j in range(k):
                    rows[t, j] = a[index(k + t), j]
                for j in range(4):
                    rows[t, index(k + j)] = -1.0 * (j == t)
            for j in range(index(k + 4), index(height)):
                for t in range(4):
                    rows[t, j] = a[j, index(k + t)]
            for j in range(width):  # C = L^-1 R, then D = C / p, and K^-1 R = L'^-1 D.
                c0 = rows[0, j]
                c1 = rows[1, j] - l10 * c0
                c2 = rows[2, j] - l20 * c0 - l21 * c1
                c3 = rows[3, j] - l30 * c0 - l31 * c1 - l32 * c2
                reduced[0, j], reduced[1, j], reduced[2, j], reduced[3, j] = c0, c1, c2, c3
            for j in range(width):
                d0, d1 = reduced[0, j] * q0, reduced[1, j] * q1
                d2, d3 = reduced[2, j] * q2, reduced[3, j] * q3
                scaled[0, j], scaled[1, j], scaled[2, j], scaled[3, j] = d0, d1, d2, d3
                x2 = d2 - l32 * d3
                x1 = d1 - l21 * x2 - l31 * d3
                x0 = d0 - l10 * x1 - l20 * x2 - l30 * d3
                rows[0, j], rows[1, j], rows[2, j], rows[3, j] = x0, x1, x2, d3

            # R'K^-1 R = D'C. For B alone, the rows that have been swept are not needed again.
            for pair in range(0 if inverse.size else k + 4, height, 2):
                u, v = index(pair), index(pair + 1)
                u0, u1, u2, u3 = scaled[0, u], scaled[1, u], scaled[2, u], scaled[3, u]
                v0, v1, v2, v3 = scaled[0, v], scaled[1, v], scaled[2, v], scaled[3, v]
                for j in range((pair // _STRIDE + 1) * _STRIDE):
                    c0, c1, c2, c3 = reduced[0, j], reduced[1, j], reduced[2, j], reduced[3, j]
                    upper, lower = a[u, j], a[v, j]
                    a[u, j] = upper - u0 * c0 - u1 * c1 - u2 * c2 - u3 * c3
                    a[v, j] = lower - v0 * c0 - v1 * c1 - v2 * c2 - v3 * c3
            for t in range(4):
                for j in range(k + 4):
                    a[index(k + t), j] = rows[t, j]
            for j in range(index(k + 4), index(height)):
                for t in range(4):
                    a[j, index(k + t)] = rows[t, j]
        for i in range(right.shape[1]):
            for j in range(size):
                right[g, i, j] = a[padded + i, j]
        for i in range(inverse.shape[1]):
            for j in range(i + 1):
                inverse[g, i, j] = inverse[g, j, i] = -a[i, j]


def _swept(matrices: Array, common: Array, right: Array, inverse: Array) -> Array:
    pivots = np.ones((len(matrices), len(common) + 3))
    # One memory order, so that the loop is compiled once.
    _sweep(np.ascontiguousarray(matrices), np.ascontiguousarray(common), right, inverse, pivots)
    return pivots


def inverses(matrices: Array, common: Array, columns: Array) -> tuple[Array, Array, Array]:
    """For each A = ``matrices`` + ``common``: A^-1, A^-1 ``columns``, and log |A|."""
    if matrices.size < LARGE_STACK:
        summed = matrices + common
        pivots = np.diagonal(np.linalg.cholesky(summed), axis1=1, axis2=2) ** 2
        inverse = np.linalg.inv(summed)
        return inverse, inverse @ columns, np.log(pivots).sum(axis=1)
    inverse, images = np.empty(matrices.shape), np.repeat(columns.T[None], len(matrices), axis=0)
    if not ((pivots := _swept(matrices, common, images, inverse)) > 0).all():
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return inverse, images.mT, np.log(pivots).sum(axis=1)


def solutions(matrices: Array, common: Array, right: Array) -> Array:
    """The x with (``matrices`` + ``common``) x = ``right``, one in each row."""
    if matrices.size >= LARGE_STACK:
        found = right[:, None].astype(float, order="C")
        if (_swept(matrices, common, found, np.empty((len(matrices), 0, 0))) > 0).all():
            return found[:, 0]
    # Also where rounding has left a matrix indefinite, since this exchanges rows.
    return np.linalg.solve(matrices + common, right[..., None])[..., 0]
