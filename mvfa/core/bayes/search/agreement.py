"""Which directions several views share: those on which they agree more than shuffled views do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.search import veto
from mvfa.core.bayes.search.chance import Shuffles, fisher, threshold
from mvfa.core.bayes.search.view_signal import Residualiser, Signal, ridge_weights
from mvfa.core.linalg import orthonormal_basis, unit_columns
from mvfa.core.statistics.grouping import Grouping

LEAST_FREEDOM = 3
"""With fewer degrees of freedom in common, two views are not compared."""


@dataclass(frozen=True)
class Overlap:
    """What two signals agree on."""

    directions: Array
    """``(sample, direction)``, orthonormal, over the samples that have either."""
    margin: float = 0.0
    """The best agreement over its threshold, on Fisher's scale."""


@dataclass(frozen=True)
class Shared:
    views: tuple[int, ...]
    total: Array
    """The sum of the direction as each view has it."""


@dataclass(frozen=True)
class Comparison:
    """How two signals are compared."""

    false_alarms: float
    """Of one test."""
    design: Array
    """The covariates that may account for an agreement."""
    groups: Array | None = None
    within_groups: bool = False
    """Whether only the deviations from the groups' means are compared."""
    shapes: Array | None = None
    """``(sample, shape)``. If there are any, only the coordinates along them are compared."""

    def overlap(self, one: Signal, other: Signal) -> Overlap:
        """A ridge canonical correlation analysis, on the samples that both have."""
        nothing = Overlap(one.basis[:, :0])
        rows = one.present & other.present
        if self.shapes is not None:
            return self._along_shapes(one, other, rows, self.shapes)
        grouping = Grouping.of(self.groups, rows)
        if not one.rank or not other.rank or not self._possible(rows, grouping):
            return nothing
        null = orthonormal_basis(other.residualiser.known[rows])
        if rows.sum() - null.shape[1] < LEAST_FREEDOM:
            return nothing
        first, first_weights = self._principal(one, rows, grouping)
        second, second_weights = self._principal(other, rows, grouping)
        if not first.size or not second.size:
            return nothing
        first = first * first_weights
        basis = self._centred(second[rows], grouping)
        fixed = self._centred(first[rows], grouping)
        left, values, right = np.linalg.svd(fixed.T @ basis * second_weights)
        shuffled = Shuffles(null, grouping).products(fixed @ left, basis)
        shuffled = shuffled @ (second_weights[:, None] * right.T).astype(shuffled.dtype)
        count, margin = self._significant(fisher(values), shuffled)
        if not count:
            return nothing
        versions = [first @ left[:, :count], second * second_weights @ right[:count].T]
        if self.design.shape[1]:
            versions = self._not_explained(versions, (one, other), rows, grouping)
        n_views = np.maximum(1.0 * one.present + other.present, 1)
        return Overlap(np.linalg.qr((versions[0] + versions[1]) / n_views[:, None])[0], margin)

    def _along_shapes(self, one: Signal, other: Signal, rows: Array, shapes: Array) -> Overlap:
        """The same analysis, with the shapes in the place of samples.

        So few could never show that the covariates account for an agreement, so here those are
        taken out first.
        """
        nothing = Overlap(one.basis[:, :0])
        if not one.rank or not other.rank or rows.sum() < tuning.LEAST_SHAPES:
            return nothing
        known = np.hstack([one.residualiser.known, other.residualiser.known, self.design])
        known = orthonormal_basis(known[rows])
        shapes = unit_columns(shapes[rows])
        axes, triangle = np.linalg.qr(shapes - known @ (known.T @ shapes))
        axes = axes[:, np.abs(np.diagonal(triangle)) > 1e-6][:, : rows.sum() - known.shape[1]]
        if axes.shape[1] < tuning.LEAST_SHAPES:
            return nothing
        first, second = (_smoothest(signal, rows, axes) for signal in (one, other))
        fixed = axes.T @ first[rows]
        basis = axes.T @ second[rows]
        left, values, right = np.linalg.svd(fixed.T @ basis)
        shuffled = Shuffles(basis[:, :0], flips=True).products(fixed @ left, basis @ right.T)
        count, margin = self._significant(fisher(values), shuffled)
        total = first @ left[:, :count] + second @ right[:count].T
        n_views = np.maximum(1.0 * one.present + other.present, 1)
        return Overlap(np.linalg.qr(total / n_views[:, None])[0], margin)

    def _possible(self, rows: Array, grouping: Grouping | None) -> bool:
        if self.within_groups:
            return grouping is not None and grouping.freedom_within >= LEAST_FREEDOM
        return bool(rows.any()) and (grouping is None or grouping.n_groups >= tuning.LEAST_GROUPS)

    def _centred(self, scores: Array, grouping: Grouping | None) -> Array:
        if self.within_groups and grouping is not None:
            return grouping.deviations(scores)
        return scores - scores.mean(axis=0)

    def _principal(
        self, signal: Signal, rows: Array, grouping: Grouping | None
    ) -> tuple[Array, Array]:
        """Scores whose compared part is orthonormal, strongest first, and their weights."""
        components = signal.components
        compared = self._centred(components[rows], grouping)
        energies, axes = np.linalg.eigh(compared.T @ compared)
        keep = np.flatnonzero(energies > 1e-10 * np.trace(signal.energy))[::-1]
        scores = components @ axes[:, keep] / np.sqrt(energies[keep])
        return scores, ridge_weights(energies[keep], rows.sum())

    def _significant(self, statistics: Array, shuffled: Array) -> tuple[int, float]:
        """How many directions pass, and the margin of the first.

        Each is held against shuffles of what the ones before it leave. That threshold only falls,
        so it is renewed only when it is missed.
        """
        first = needed = threshold(shuffled, self.false_alarms)
        count = 0
        for statistic in statistics:
            if statistic <= needed and count:
                needed = threshold(shuffled[:, count:, count:], self.false_alarms)
            if statistic <= needed:
                break
            count += 1
        return count, float(statistics[0] / max(first, 1e-300))

    def _not_explained(
        self,
        versions: list[Array],
        signals: Sequence[Signal],
        rows: Array,
        grouping: Grouping | None,
    ) -> list[Array]:
        compared = [self._centred(x[rows], grouping) for x in versions]
        given = [np.hstack([self.design[rows], signal.taken[rows]]) for signal in signals]
        known = [np.column_stack([np.ones(len(x)), self._centred(x, grouping)]) for x in given]
        kept = veto.unexplained(compared, known, grouping)
        return [x @ weights for x, weights in zip(versions, kept, strict=True)]


def _smoothest(signal: Signal, rows: Array, axes: Array) -> Array:
    """Scores with orthonormal coordinates along ``axes``: as many as so few axes can compare."""
    coordinates = axes.T @ signal.components[rows]
    _, sizes, turn = np.linalg.svd(coordinates, full_matrices=False)
    count = min(axes.shape[1] // tuning.LEAST_SHAPES, np.sum(sizes > 1e-7 * sizes[0]))
    return signal.components @ turn[:count].T / sizes[:count]


def shared_directions(
    signals: list[Signal],
    partial: bool,
    design: Array,
    groups: Array | None,
    shapes: Array | None = None,
) -> list[Shared]:
    """Take the shared directions out of ``signals``.

    Where a few groups differ in many ways, their means agree by chance so well that they hide
    what the samples within them share. So the deviations are compared by themselves too, and
    for a like reason so are the ``shapes`` of smooth terms.
    """
    n_tests = sum(min(one.rank, other.rank) for one, other in combinations(signals, 2))
    plain = Comparison(tuning.FALSE_ALARMS, design, groups)
    ways = [plain]
    if groups is not None:
        ways.append(replace(plain, within_groups=True))
    if shapes is not None and shapes.shape[1] >= tuning.LEAST_SHAPES:
        ways.append(replace(plain, shapes=shapes))
    false_alarms = tuning.FALSE_ALARMS / max(n_tests * len(ways), 1)
    found: list[Shared] = []
    for way in ways:
        found += _take_all(signals, partial, replace(way, false_alarms=false_alarms))
    return found


def _take_all(signals: list[Signal], partial: bool, comparison: Comparison) -> list[Shared]:
    """One set of views after another, each grown from the pair that agrees best."""
    overlap = cache(comparison.overlap)

    def of_pair(pair: tuple[int, ...]) -> Overlap:
        return overlap(signals[pair[0]], signals[pair[1]])

    found: list[Shared] = []
    pairs: list[tuple[int, ...]] = list(combinations(range(len(signals)), 2))
    while pairs := [pair for pair in pairs if of_pair(pair).directions.size]:
        best = max(pairs, key=lambda pair: of_pair(pair).margin)
        views, directions = _grown(signals, best, of_pair(best).directions, comparison)
        if partial or len(views) == len(signals):
            found += take(signals, views, directions)
        else:
            pairs.remove(best)
    return found


def _grown(
    signals: Sequence[Signal], views: tuple[int, ...], directions: Array, comparison: Comparison
) -> tuple[tuple[int, ...], Array]:
    """The widest set of views that shares some of these directions, and those directions.

    A third view joins if it agrees with what two share, and so on. Testing three at once would
    take an a+c and a b+c factor for a joint one.
    """
    others = [k for k in range(len(signals)) if k not in views]
    while others:
        present = np.any([signals[k].present for k in views], axis=0)
        common = Signal.of(directions, directions, Residualiser.of(present))
        common = replace(common, taken=np.hstack([signals[k].taken for k in views]))
        joining = {k: comparison.overlap(common, signals[k]) for k in others}
        others = [k for k in others if joining[k].directions.size]
        if others:
            best = max(others, key=lambda k: joining[k].margin)
            views = tuple(sorted([*views, best]))
            directions = joining[best].directions
            others.remove(best)
    return views, directions


def take(signals: list[Signal], views: tuple[int, ...], directions: Array) -> list[Shared]:
    """Take directions out of some views, for as long as each has any left."""
    taken = []
    for direction in directions.T[: min(signals[k].rank for k in views)]:
        taken.append(Shared(views, np.sum([signals[k].version(direction) for k in views], axis=0)))
        for k in views:
            signals[k] = signals[k].without(direction)
    return taken
