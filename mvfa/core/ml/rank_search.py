"""A local search over ranks, and the penalised likelihood that drives ``ranks="auto"``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Block, Layout, in_order
from mvfa.core.data import Data
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.ml.ascent import Problem
from mvfa.core.ml.detection import rank_limit, signal_rank, spurious_gain
from mvfa.core.ml.estimate import Settings, climb, first_span
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.spectrum import spectrum

Ranks = tuple[Block, ...]
"""Blocks of positive rank, `in_order`."""
_Move = dict[tuple[int, ...], int]
CONTENTION = 10.0
"""A rough fit that scores within this of the leader is refined."""


def overlapping(data: Data, views: tuple[int, ...]) -> bool:
    """Whether samples that two views have in common link all of ``views`` together."""
    linked, rows = {views[0]}, data.views[views[0]].present
    while more := {k for k in views if k not in linked and (data.views[k].present & rows).any()}:
        linked |= more
        rows = np.any([data.views[k].present for k in linked], axis=0)
    return len(linked) == len(views)


def allowed(data: Data, ranks: Ranks) -> bool:
    """Whether a search may try these ranks."""
    sizes = map(len, Layout(ranks, len(data.views)).of_view)
    small = all(size <= rank_limit(data, k) for k, size in enumerate(sizes))
    return small and all(overlapping(data, block.views) for block in ranks)


def _moves(ranks: Ranks, n_views: int, partial: bool) -> Iterator[_Move]:
    """Merge or split a shared factor, add or drop one, or change the views that share it."""
    everything = tuple(range(n_views))
    sets = {everything, *((k,) for k in everything)}
    if partial:
        sets |= set(combinations(everything, 2))
        for views in {everything, *(block.views for block in ranks)}:
            sets |= {views, *(tuple(sorted(set(views) ^ {k})) for k in everything)}
    ordered = sorted(sets - {()}, key=lambda views: (-len(views), views))
    nested = [(wide, narrow) for wide, narrow in combinations(ordered, 2) if {*narrow} < {*wide}]
    changes: list[_Move] = []
    for wide, narrow in nested:
        rest = tuple(k for k in wide if k not in narrow)
        changes.append({wide: 1, narrow: -1} | {(k,): -1 for k in rest})
        if rest in sets:
            changes.append({wide: 1, narrow: -1, rest: -1})
    changes += [{views: 1} for views in ordered]
    changes += [{wide: 1, narrow: -1} for wide, narrow in nested]
    for change in changes:
        yield change
        yield {views: -step for views, step in change.items()}


def _apply(ranks: Ranks, move: _Move, times: int) -> Ranks | None:
    sizes = {block.views: block.rank for block in ranks}
    sizes |= {views: sizes.get(views, 0) + times * step for views, step in move.items()}
    if min(sizes.values()) < 0:
        return None
    return in_order(Block(views, rank) for views, rank in sizes.items() if rank)


def search(data: Data, start: Ranks, score: Callable[[Ranks], float], partial: bool) -> Ranks:
    """Move to a better neighbour until there is none. A move that pays is tried again, doubled."""
    scores = {start: score(start)}

    def better(candidate: Ranks | None) -> bool:
        if candidate is None or not allowed(data, candidate):
            return False
        if candidate not in scores:
            scores[candidate] = score(candidate)
        return scores[candidate] > scores[best]

    best, previous = start, None
    while best != previous:
        previous = best
        for move in list(_moves(best, len(data.views), partial)):
            times = 1
            while better(candidate := _apply(best, move, times)):
                assert candidate is not None
                best, times = candidate, 2 * times
    return best


@dataclass(frozen=True)
class Trial:
    log_likelihood: float
    penalty: float

    @property
    def score(self) -> float:
        return self.log_likelihood - self.penalty


@dataclass(frozen=True)
class Choice:
    ranks: Ranks
    signal_ranks: list[int]
    trials: dict[Ranks, Trial]


def first_guess(data: Data, signal_ranks: list[int], span: Array) -> Ranks:
    """Call a direction joint if all the views' signals nearly contain it, covariates aside."""
    everything = tuple(range(len(signal_ranks)))
    joint = 0
    if overlapping(data, everything):
        scores = [spectrum(data, k, rank).scores for k, rank in enumerate(signal_ranks)]
        bases = [orthonormal_basis(part - 0.999 * span @ (span.T @ part)) for part in scores]
        agreement = np.linalg.svd(np.hstack(bases), compute_uv=False) ** 2
        joint = min(int(np.sum(agreement > 0.3 + 0.7 * len(bases) - 0.01)), *signal_ranks)
    blocks = [Block((k,), rank - joint) for k, rank in enumerate(signal_ranks)]
    return in_order(block for block in [Block(everything, joint), *blocks] if block.rank)


def choose_ranks(data: Data, settings: Settings, partial: bool) -> Choice:
    """Start from each view's signal rank, and keep the factors that gain more than noise could."""
    if settings.learner.poolable:
        data = data.pooled()
    n_views = len(data.views)
    signal_ranks = [signal_rank(data, k) for k in range(n_views)]
    span = first_span(data, settings, signal_ranks)
    trials: dict[Ranks, Trial] = {}

    def score(ranks: Ranks) -> float:
        """A glance from one start, and a closer look only if the candidate might win."""
        layout = Layout(ranks, n_views)
        problem = Problem(data, layout, span, settings.orthogonal)
        penalty = _penalty(data, layout, span.shape[1] - 1)
        leader = max((trial.score for trial in trials.values()), default=-np.inf)
        try:
            ascent = climb(problem, replace(settings, n_starts=1, tol=2.0))
            if ascent.log_likelihood - penalty > leader - CONTENTION:
                closer = replace(settings, n_starts=2, tol=0.2)
                ascent = climb(problem, closer, [ascent.point.parameters])
        except NoNoiseError:
            return -np.inf
        trials[ranks] = Trial(ascent.log_likelihood, penalty)
        return trials[ranks].score

    best = search(data, first_guess(data, signal_ranks, span), score, partial)
    return Choice(best, signal_ranks, trials)


def _penalty(data: Data, layout: Layout, dof: int) -> float:
    """What noise could gain for each factor in each view.

    A shared factor has one regression where separate ones would have one a view, so it gets
    back what those could gain by chance: the mean of chi-squared / 2, plus two deviations.
    """
    gains = 0.0
    for k, view in enumerate(data.views):
        shape = data.n_present[k], view.n_features, data.n_entries[k]
        shared = sum(b.rank for b in layout.blocks if k in b.views and len(b.views) > 1)
        for fitted in range(len(layout.of_view[k])):
            gains += spurious_gain(*shape, dof, fitted, max(fitted - shared, 0))
    saved = sum(block.rank * (len(block.views) - 1) for block in layout.blocks)
    return float(gains - saved * (dof / 2 + np.sqrt(2 * dof)))
