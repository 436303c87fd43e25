"""How well two views would agree by chance, found by shuffling what is exchangeable.

The shuffles owe nothing to ``random_state`` or to the order of the samples, so neither can change
what a fit calls shared.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.statistics.grouping import Grouping

BATCH_ENTRIES = 2**20
"""Of the shuffled scores that are held at once."""
SKEWNESS = 0.293
"""Of the Tracy-Widom law, which a largest canonical correlation follows (Johnstone 2008)."""
NEARLY_ONE = 1 - 1e-5
"""Correlations are cut here, so that those of 1 stay finite and equal despite float32 rounding."""


def fisher(correlation: Array | float) -> Array:
    """Fisher's transform. Unlike a correlation it has no ceiling for a threshold to pass."""
    return np.arctanh(np.clip(np.asarray(correlation, float), -NEARLY_ONE, NEARLY_ONE))


def threshold(shuffled: Array, false_alarms: float) -> float:
    """What the largest singular value of a matrix like those in a stack exceeds so seldom.

    It is on Fisher's scale. The tail is that of the Tracy-Widom law, by the expansion of Cornish
    and Fisher. A few extreme samples give a longer one, which the largest shuffle covers.
    """
    if shuffled.shape[1] > shuffled.shape[2]:
        shuffled = shuffled.transpose(0, 2, 1)
    squares = np.linalg.eigvalsh(shuffled @ shuffled.transpose(0, 2, 1))[:, -1]
    largest = fisher(np.sqrt(np.abs(squares)))
    normal = -ndtri(false_alarms)
    deviations = normal + SKEWNESS * (normal**2 - 1) / 6
    return float(max(largest.mean() + deviations * largest.std(ddof=1), largest.max()))


@dataclass(frozen=True)
class Shuffles:
    """The orders in which some samples could as well have come."""

    null: Array
    """Orthonormal contrasts that are 0 in the view: its mean, and any batches it was centred by."""
    grouping: Grouping | None = None
    flips: bool = False
    """Whether signs are drawn too, for rows that are shapes of a curve and not samples."""

    def products(self, fixed: Array, basis: Array) -> Array:
        """``(shuffle, a, b)``: fixed' basis, with the samples of the orthonormal basis shuffled."""
        count = int(np.clip(tuning.SHUFFLE_WORK // (fixed.size * basis.shape[1]), *tuning.SHUFFLES))
        sizes = np.diff(np.linspace(0, count, 2 + count * basis.size // BATCH_ENTRIES).astype(int))
        generator = np.random.default_rng(0)
        shuffle = self._of_samples if self.grouping is None else self._of_groups
        fixed = fixed.T.astype(np.float32)
        return np.concatenate([fixed @ batch for batch in shuffle(basis, sizes, generator)])

    def _of_samples(
        self, basis: Array, sizes: Array, generator: np.random.Generator
    ) -> Iterator[Array]:
        order = _by_length(basis)
        single = basis.astype(np.float32)
        for size in sizes:
            batch = single[_permutations(order, size, generator)]
            if self.flips:
                batch *= generator.choice(np.array([-1, 1], np.float32), (size, len(order), 1))
            yield self._like_the_view(batch) if self.null.shape[1] > 1 else batch

    def _of_groups(
        self, basis: Array, sizes: Array, generator: np.random.Generator
    ) -> Iterator[Array]:
        """The groups exchange their means, and the samples of a group their deviations."""
        grouping = self.grouping
        assert grouping is not None
        deviations = grouping.deviations(basis)
        scale = np.sqrt(grouping.variance_of_means(basis))
        standardised = grouping.means(basis) / scale
        groups = _by_length(standardised)
        place = np.argsort(groups)[grouping.index]
        rows = np.lexsort((np.sum(basis**2, axis=1), place))
        for size in sizes:
            means = standardised[_permutations(groups, size, generator)] * scale
            # A random fraction added to the place of its group moves a sample within that group.
            within = np.argsort(place[rows] + generator.random((size, len(rows))), axis=1)
            donors = rows[within][:, np.argsort(rows)]
            yield self._like_the_view(means[:, grouping.index] + deviations[donors])

    def _like_the_view(self, batch: Array) -> Array:
        """Shuffled scores, made orthonormal again in the space that the view's samples span."""
        batch = batch - self.null @ (self.null.T @ batch)
        gram = batch.transpose(0, 2, 1) @ batch + 1e-9 * np.eye(batch.shape[2])
        return batch @ np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)


def _by_length(rows: Array) -> Array:
    """An order of the rows that their given order does not change."""
    return np.argsort(np.sum(rows**2, axis=1))


def _permutations(order: Array, count: int, generator: np.random.Generator) -> Array:
    """``(count, row)``: the row that takes each one's place, drawn in that ``order``."""
    drawn = generator.permuted(np.tile(order, (count, 1)), axis=1)
    return drawn[:, np.argsort(order)]
