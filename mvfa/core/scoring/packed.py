"""A symmetric matrix for each sample, kept as its triangle so that a mask can multiply them all.

Large stacks are bound by the speed of memory, so compiled loops move each entry only once.
"""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.compiled import compiled
from mvfa.core.linalg import pack, packed_outer, positions
from mvfa.core.scoring.stacks import LARGE_STACK


@compiled
def _add(target: Array, to: Array, source: Array, at: Array, scale: float) -> None:
    for i in range(len(target)):
        for e in range(len(to)):
            target[i, to[e]] += scale * source[i, at[e]]


@dataclass(frozen=True)
class Packed:
    """Entry (a, b) of the i-th matrix is ``entries[i, positions[a, b]]``."""

    entries: Array
    positions: Array

    @classmethod
    def grams(cls, mask: Array, weights: Array) -> "Packed":
        """W' diag(m) W for each row m of ``mask``."""
        return cls(mask @ packed_outer(weights), positions(weights.shape[1]))

    def full(self) -> Array:
        return self.entries.take(self.positions, axis=1)

    def split(self) -> tuple[Array, "Packed"]:
        """The last column of each matrix, and the matrices without their last row and column."""
        last = self.entries.take(self.positions[-1], axis=1)
        return last, Packed(self.entries, self.positions[:-1, :-1])

    def add_to(self, matrices: Array, own: Array, scale: float) -> None:
        """Add a multiple to the rows and columns ``own`` of a C-ordered stack."""
        to = own[:, None] * matrices.shape[1] + own
        to, at = (x.ravel().astype(np.uint32) for x in (to, self.positions))
        _add(matrices.reshape(len(matrices), -1), to, self.entries, at, scale)


@compiled
def _second_moments(means: Array, covariances: Array, group: Array, own: Array, out: Array) -> None:
    size = means.shape[1]
    for i in range(len(means)):
        mean, present, start = means[i], means[i, -1], 0
        for a in range(size - 1):
            row, packed, rest = covariances[group[i], own[a]], out[i, start:], own[a:]
            for b in range(len(rest)):
                packed[b] = mean[a] * mean[np.uint64(a + b)] + present * row[rest[b]]
            packed[len(rest)] = mean[a] * present
            start += size - a
        out[i, -1] = present


def second_moments(means: Array, covariances: Array, group: Array, own: Array) -> Array:
    """Each sample's packed E[aa'], where a is the factors ``own`` and then a constant.

    ``means`` is E[a], which ends in 1, or is all 0 for a sample that is absent. ``covariances``
    has one matrix of all the factors for each group.
    """
    n, size = means.shape
    if n * covariances[0].size < LARGE_STACK:
        moments = means[:, :, None] * means[:, None]
        moments[:, :-1, :-1] += covariances[:, own[:, None], own][group] * means[:, -1, None, None]
        return pack(moments)
    packed = np.empty((n, size * (size + 1) // 2))
    arrays = map(np.ascontiguousarray, (means, covariances, group, own.astype(np.uint32)))
    _second_moments(*arrays, packed)
    return packed
