"""The search for the blocks: each view alone, then what they agree on, then all together.

To start from the joined views, with every factor free to load everywhere, invents shared factors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import gains, restructured
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.search.agreement import Shared, shared_directions
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.bayes.search.smooth_scores import SmoothScores
from mvfa.core.bayes.search.starts import Column, begin, pruned
from mvfa.core.bayes.search.widening import widened_support
from mvfa.core.pca import varimax

Ranks = dict[tuple[int, ...], int]


@dataclass(frozen=True)
class Samples:
    """What makes views agree without a shared factor."""

    design: Array
    """The parametric covariates, but for any that name the groups and act through shuffles."""
    groups: Array | None


@dataclass(frozen=True)
class Found:
    state: State
    tried: list[tuple[Ranks, float]]
    """The ranks of each structure that was fitted, with its bound."""


def as_columns(
    views: Sequence[SingleView], shared: Sequence[Shared], individual: Sequence[Array]
) -> list[Column]:
    """Starting factors from shared directions and each view's ``individual`` scores.

    Each block is turned so that its loadings are sparse.
    """
    blocks: dict[tuple[int, ...], list[Array]] = {}
    for direction in shared:
        n_views = np.sum([views[k].view.present for k in direction.views], axis=0)
        blocks.setdefault(direction.views, []).append(direction.total / np.maximum(n_views, 1))
    for k, scores in enumerate(individual):
        if scores.shape[1]:
            blocks[k,] = list(scores.T)
    columns = []
    for block, directions in blocks.items():
        turned = varimax(np.array(directions).T, np.hstack([views[k].matrix for k in block]))
        columns += [Column(block, scores) for scores in turned.T]
    return columns


def _first_columns(views: Sequence[SingleView], partial: bool, samples: Samples) -> list[Column]:
    """The directions that views share, and for each view as many more as it had factors alone."""
    shapes = None
    if (smooth := SmoothScores.of(views[0].design, samples.groups)) is None:
        signals = [view.signal for view in views]
    else:
        signals, shapes = smooth.signals(views)
    shared = shared_directions(signals, partial, samples.design, samples.groups, shapes)
    individual = []
    for view, left in zip(views, signals, strict=True):
        n_taken = view.scores.shape[1] - left.rank
        individual.append(left.leading(max(view.fit.scores.shape[1] - n_taken, 0)))
    return as_columns(views, shared, individual)


def _within_limits(problem: Problem, state: State, support: Array, max_rank: int) -> Array:
    """Take the least useful factors from a view that has too many, its individual ones first."""
    gain = gains(problem, state)
    for row in support:
        own = np.flatnonzero(row & ~state.structure.depth)
        individual = support[:, own].sum(axis=0) == 1
        order = np.lexsort((-gain[own], individual))
        row[own[order[max_rank:]]] = False
    return support


def search(
    problem: Problem,
    views: Sequence[SingleView],
    partial: bool,
    samples: Samples,
    note: Callable[[str], None],
) -> Found:
    """Without ``partial``, a factor belongs to one view or to all. ``note`` hears of each stage."""
    tried: list[tuple[Ranks, float]] = []

    def fitted(state: State) -> State:
        note(f"searching for blocks: round {len(tried) + 1}, {state.scores.shape[1]} factors")
        state = pruned(problem, state, partial)
        tried.append((state.structure.ranks, state.bound))
        note("searching for blocks: looking at the residuals")
        return state

    for number, view in enumerate(views, 1):
        note(f"searching for blocks: view {number} of {len(views)} alone")
        state = view.fit
    if len(views) > 1:
        note("searching for blocks: comparing the views")
        dispersions = [view.fit.loadings[0].dispersion for view in views]
        state = begin(problem, _first_columns(views, partial, samples), dispersions)
    state = fitted(state)
    growing = np.ones(len(views), bool)  # A view stops once its new factors have all been pruned.
    for _ in range(tuning.SEARCH_ROUNDS):
        before = state.structure.support
        support = widened_support(views, state, samples.groups)
        if not partial:
            support = np.where(support.all(axis=0), support, before)
        support = _within_limits(problem, state, support, views[0].max_rank)
        # A view that gains another's factor may have no more to gain.
        searched = growing & ~(support & ~before).any(axis=1)
        added = [
            view.missed_factors(state, k) if searched[k] else view.matrix[:, :0]
            for k, view in enumerate(views)
        ]
        n_added = np.array([scores.shape[1] for scores in added])
        if np.array_equal(support, before) and not n_added.any():
            break
        of_added = np.repeat(np.eye(len(views), dtype=bool), n_added, axis=1)
        support = np.hstack([support, of_added])
        state = fitted(restructured(problem, state, support, np.hstack(added)))
        growing &= (n_added == 0) | (state.structure.support.sum(axis=1) > before.sum(axis=1))
    return Found(state, tried)
