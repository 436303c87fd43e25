"""The search for the blocks: each view alone, then what they agree on, then all together.

To start from the joined views, with every factor free to load everywhere, invents shared factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import restructured, worth
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.search.agreement import Shared, shared_directions
from mvfa.core.bayes.search.components import varimax
from mvfa.core.bayes.search.starts import Alone, Column, begin, pruned
from mvfa.core.bayes.search.widening import widened_support

Ranks = dict[tuple[int, ...], int]


@dataclass(frozen=True)
class Samples:
    """What makes views agree without a shared factor."""

    design: Array
    """The covariates, but for any that name the groups: those act through the shuffles."""
    groups: Array | None


@dataclass(frozen=True)
class Found:
    state: State
    tried: list[tuple[Ranks, float]]
    """The ranks of each structure that was fitted, with its bound."""


def as_columns(
    views: Sequence[Alone], shared: Sequence[Shared], own: Sequence[Array]
) -> list[Column]:
    """Starting factors: each block turned so that its loadings are sparse."""
    blocks: dict[tuple[int, ...], list[Array]] = {}
    for direction in shared:
        seen = np.sum([views[k].view.present for k in direction.views], axis=0)
        blocks.setdefault(direction.views, []).append(direction.total / np.maximum(seen, 1))
    blocks |= {(k,): list(scores.T) for k, scores in enumerate(own) if scores.shape[1]}
    return [
        (block, column)
        for block, scores in blocks.items()
        for column in varimax(np.array(scores).T, np.hstack([views[k].matrix for k in block])).T
    ]


def _first_columns(views: Sequence[Alone], partial: bool, samples: Samples) -> list[Column]:
    signals = [view.signal for view in views]
    shared = shared_directions(signals, partial, samples.design, samples.groups)
    own = []
    for view, left in zip(views, signals, strict=True):
        taken = view.scores.shape[1] - left.scores.shape[1]
        own.append(left.leading(max(view.fit.scores.shape[1] - taken, 0)))
    return as_columns(views, shared, own)


def _within_limits(problem: Problem, state: State, support: Array, max_rank: int) -> Array:
    """Take the least useful factors from a view that has too many, its individual ones first."""
    value = worth(problem, state)
    for row in support:
        own = np.flatnonzero(row & ~state.structure.depth)
        order = np.lexsort((-value[own], support[:, own].sum(axis=0) == 1))
        row[own[order[max_rank:]]] = False
    return support


def search(problem: Problem, views: Sequence[Alone], partial: bool, samples: Samples) -> Found:
    """Without ``partial``, a factor belongs to one view or to all."""
    tried: list[tuple[Ranks, float]] = []

    def fitted(state: State) -> State:
        state = pruned(problem, state, partial)
        tried.append((state.structure.ranks, state.bound))
        return state

    state = views[0].fit
    if len(views) > 1:
        dispersions = [view.fit.loadings[0].dispersion for view in views]
        state = begin(problem, _first_columns(views, partial, samples), dispersions)
    state, growing = fitted(state), np.ones(len(views), bool)
    for _ in range(tuning.SEARCH_ROUNDS):
        support, now = widened_support(views, state, samples.groups), state.structure.support
        if not partial:
            support = np.where(support.all(axis=0), support, now)
        support = _within_limits(problem, state, support, views[0].max_rank)
        # A view that gains another's factor may have no more to gain.
        added = [
            view.missed_factors(state, k)
            if growing[k] and (support[k] <= now[k]).all()
            else view.matrix[:, :0]
            for k, view in enumerate(views)
        ]
        counts = np.array([scores.shape[1] for scores in added])
        if np.array_equal(support, now) and not counts.any():
            break
        support = np.hstack([support, np.repeat(np.eye(len(views), dtype=bool), counts, axis=1)])
        state = fitted(restructured(problem, state, support, np.hstack(added)))
        growing &= (counts == 0) | (state.structure.support.sum(axis=1) > now.sum(axis=1))
    return Found(state, tried)
