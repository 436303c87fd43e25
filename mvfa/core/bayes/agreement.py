"""Which directions several views share: those on which they agree more than shuffled views do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis

N_SHUFFLES = 48
"""Enough for the mean and the spread of a statistic, to a tenth of that spread."""
LEVEL = 4.0
"""The standard deviations above its shuffled values that a statistic must reach. A largest
singular value, which follows the Tracy-Widom law, does so about once in 2,000 times."""


@dataclass(frozen=True)
class Residualiser:
    """Takes the covariates, and whatever else is known, out of scores on a view's samples."""

    present: Array
    known: Array
    """Orthonormal columns that are 0 for absent samples."""

    @classmethod
    def of(cls, present: Array, *columns: Array) -> "Residualiser":
        return cls(
            present, orthonormal_basis(np.column_stack([present, *columns]) * present[:, None])
        )

    @property
    def freedom(self) -> int:
        return int(self.present.sum()) - self.known.shape[1]

    def __call__(self, scores: Array) -> Array:
        scores = scores * self.present[:, None]
        return scores - self.known @ (self.known.T @ scores)

    def shuffled(self, scores: Array, seed: int) -> Iterator[Array]:
        """Residual scores with their samples in random orders, at the same overall size.

        The samples are first sorted by their scores, so that their own order does not matter.
        """
        rows, generator = np.flatnonzero(self.present), np.random.default_rng(seed)
        rows = rows[np.argsort(np.sum(scores[rows] ** 2, axis=1))]
        for _ in range(N_SHUFFLES):
            result = np.zeros_like(scores)
            result[rows] = scores[generator.permutation(rows)]
            result -= self.known @ (self.known.T @ result)
            yield result * np.sqrt(np.vdot(scores, scores) / (np.vdot(result, result) + 1e-300))


def threshold(null: Array | Sequence[float], level: float = LEVEL) -> float:
    return float(np.mean(null) + level * np.std(null, ddof=1) + 1e-9)


@dataclass(frozen=True, eq=False)
class Signal:
    """What is left of the factors that a view has by itself."""

    residualiser: Residualiser
    basis: Array
    """Orthonormal residual scores."""
    scores: Array
    """The same combinations of the factors, with the covariates' part."""
    energy: Array
    """The view's cross-products along the basis, B' Y Y' B."""
    version: object = field(default_factory=object)

    @classmethod
    def of(cls, scores: Array, matrix: Array, residualiser: Residualiser) -> "Signal":
        basis, sizes, axes = np.linalg.svd(residualiser(scores), full_matrices=False)
        keep = sizes > 1e-7 * np.linalg.norm(scores)
        basis, loadings = basis[:, keep], basis[:, keep].T @ matrix
        return cls(residualiser, basis, scores @ axes[keep].T / sizes[keep], loadings @ loadings.T)

    @cached_property
    def weighted(self) -> Array:
        """The basis with its weak directions played down, as in ridge CCA.

        Fifty directions a view would agree by chance on something. About one for every twenty
        samples keeps its full weight.
        """
        values, axes = np.linalg.eigh(self.energy)
        values, few = np.maximum(values, 1e-300), max(self.residualiser.present.sum() // 20, 4)
        ridge = values[-1 - few] if len(values) > few else 0.0
        return self.basis @ axes * np.sqrt(values / (values + ridge))

    def leading(self, count: int) -> Array:
        """The scores of the directions that hold most of the view."""
        return self.scores @ np.linalg.eigh(self.energy)[1][:, ::-1][:, :count]

    def without(self, direction: Array) -> "Signal":
        rest = np.linalg.svd((self.basis.T @ direction)[:, None])[0][:, 1:]
        energy = rest.T @ self.energy @ rest
        return Signal(self.residualiser, self.basis @ rest, self.scores @ rest, energy)


def overlap(scores: Array, other: Signal, seed: int) -> tuple[Array, float]:
    """The directions of ``scores`` that another view has too, and the margin of the first one."""
    weighted = other.weighted
    if not scores.shape[1] or not weighted.shape[1] or other.residualiser.freedom < 3:
        return scores[:, :0], 0.0
    left, values, right = np.linalg.svd(scores.T @ weighted)
    # Each direction is held against shuffles of what the ones before it leave. One set of
    # products serves all, and a threshold is renewed only when it is missed.
    null = np.array([scores.T @ z for z in other.residualiser.shuffled(weighted, seed)])
    null = left.T @ null @ right.T
    first = needed = _largest(null)
    count = 0
    while count < len(values):
        if values[count] <= needed and count:
            needed = _largest(null[:, count:, count:])
        if values[count] <= needed:
            break
        count += 1
    found = scores @ left[:, :count] + weighted @ right[:count].T
    return np.linalg.qr(found)[0], float(values[0] / first)


def _largest(stack: Array) -> float:
    """The threshold for the largest singular value, from a stack of shuffled matrices."""
    stack = stack if stack.shape[1] <= stack.shape[2] else stack.transpose(0, 2, 1)
    return threshold(np.sqrt(np.abs(np.linalg.eigvalsh(stack @ stack.transpose(0, 2, 1))[:, -1])))


def driving(design: Array, signals: Sequence[Signal], seed: int) -> Array:
    """The combinations of the covariates that some view follows more than a shuffled one does.

    Only these can make individual factors agree. To regress out the others too would cost power,
    and would choose shared factors that avoid the covariates, whose shares then come out too low.
    """
    weights = [np.empty((design.shape[1], 0))]
    for signal in signals:
        columns = signal.residualiser(design)
        followed = overlap(orthonormal_basis(columns), signal, seed)[0]
        weights.append(np.linalg.lstsq(columns, followed, 1e-7)[0])
    return design @ np.hstack(weights)


@dataclass(frozen=True)
class Shared:
    views: tuple[int, ...]
    total: Array
    """The sum of the direction as each view has it."""


def shared_directions(
    signals: list[Signal], partial: bool, seed: int, least_correlation: float = -2.0
) -> list[Shared]:
    """Take the shared directions out of ``signals``, one set of views after another.

    A set grows from the pair that agrees best: a third view joins if it agrees with what those
    two share, and so on. Testing three at once would take an a+c and a b+c factor for a joint one.
    """
    found: list[Shared] = []
    pairs: dict[tuple[object, object], tuple[Array, float]] = {}

    def of_pair(pair: tuple[int, ...]) -> tuple[Array, float]:
        one, other = signals[pair[0]], signals[pair[1]]
        if (key := (one.version, other.version)) not in pairs:
            pairs[key] = overlap(one.weighted, other, seed)
        return pairs[key]

    candidates = list(combinations(range(len(signals)), 2))
    while candidates := [pair for pair in candidates if of_pair(pair)[1] > 1]:
        pair = max(candidates, key=lambda pair: of_pair(pair)[1])
        chain: list[tuple[tuple[int, ...], Array]] = [(pair, of_pair(pair)[0])]
        others = {*range(len(signals))} - {*pair}
        while others:
            views, common = chain[-1]
            joining = {k: overlap(common, signals[k], seed) for k in sorted(others)}
            others = {k for k in others if joining[k][1] > 1}
            if others:
                best = max(sorted(others), key=lambda k: joining[k][1])
                chain.append(((*sorted([*views, best]),), joining[best][0]))
                others.remove(best)
        for views, common in reversed(chain):
            allowed = partial or len(views) == len(signals)
            if allowed and (taken := take(signals, views, common, least_correlation)):
                found += taken
                break
        else:
            candidates.remove(pair)
    return found


def take(
    signals: list[Signal], views: tuple[int, ...], common: Array, least_correlation: float = -2.0
) -> list[Shared]:
    """Take directions out of some views, for as long as all pairs of them correlate enough."""
    taken = []
    for direction in common.T:
        if not all(signals[k].basis.shape[1] for k in views):
            break
        weights = [signals[k].basis.T @ direction for k in views]
        seen = np.array([signals[k].basis @ w for k, w in zip(views, weights, strict=True)])
        both = np.array([signals[k].residualiser.present for k in views], dtype=float)
        sizes = np.sqrt(seen**2 @ both.T)  # On the samples that each pair has in common.
        if np.min(seen @ seen.T / np.maximum(sizes * sizes.T, 1e-300)) < least_correlation:
            break
        versions = [signals[k].scores @ w for k, w in zip(views, weights, strict=True)]
        taken.append(Shared(views, np.sum(versions, axis=0)))
        for k in views:
            signals[k] = signals[k].without(direction)
    return taken
