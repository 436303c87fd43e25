"""A local search over ranks, and the penalised likelihood that drives ``ranks="auto"``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Block, Layout, in_order, linked
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.ml.ascent import Problem, Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.detection import rank_limit, signal_rank, spurious_gain
from mvfa.core.ml.estimate import first_span
from mvfa.core.ml.independent_samples import sample_dimensions, without_copies
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.race import climb
from mvfa.core.ml.spectrum import spectrum
from mvfa.core.ml.starts import off_span

Ranks = tuple[Block, ...]
"""Blocks of positive rank, `in_order`."""
_Move = dict[tuple[int, ...], int]
"""The change in rank of some blocks, each named by its views."""
ROUGH_TOLERANCE = 2.0
"""In log-likelihood. One factor costs ten or more, so most candidates need no finer comparison."""
CLOSE_TOLERANCE = 0.2
"""For a candidate that might win. It is well below the 0.5 of one standard error."""
REFINE_WITHIN = 10.0
"""A rough fit may stop a few times its tolerance short, so one this near the leader is refined."""
JOINT_AGREEMENT = 0.7
"""The mean cosine between the views' versions of a direction, above which it starts as joint."""
_AGREEMENT_SLACK = 0.01
"""Lets a single view agree with itself, whose singular values are 1 only up to rounding."""


def overlapping(data: Data, views: tuple[int, ...]) -> bool:
    """Whether samples in common link these views, as a block that they share needs."""
    return linked([view.present for view in data.views], views)


def allowed(data: Data, ranks: Ranks, max_rank: int | None = None) -> bool:
    """Whether a search may try these ranks."""
    for k, view_factors in enumerate(Layout(ranks, len(data.views)).of_view):
        rank = len(view_factors)
        if rank > rank_limit(data, k) or (max_rank and rank > max_rank):
            return False
    return all(overlapping(data, block.views) for block in ranks)


def _view_sets(
    ranks: Ranks, n_views: int, partial: bool, also: tuple[int, ...]
) -> list[tuple[int, ...]]:
    """The sets of views whose blocks a move may change, from the widest down."""
    everything = tuple(range(n_views))
    sets = {everything, also}
    sets.update((k,) for k in everything)
    if partial:  # Every pair; and the present blocks, also with one view more or less.
        sets.update(combinations(everything, 2))
        for views in {everything, *(block.views for block in ranks)}:
            sets.add(views)
            sets.update(tuple(sorted(set(views) ^ {k})) for k in everything)
    sets.discard(())
    return sorted(sets, key=lambda views: (-len(views), views))


def _moves(ranks: Ranks, n_views: int, partial: bool, also: tuple[int, ...]) -> Iterator[_Move]:
    """Merge or split a shared factor, add or drop one, or change the views that share it."""
    candidates = _view_sets(ranks, n_views, partial, also)
    nested = [
        (wide, narrow) for wide, narrow in combinations(candidates, 2) if set(narrow) < set(wide)
    ]
    changes: list[_Move] = []
    # Merge a factor of the narrow block with one of each other view, or of the block of them all.
    for wide, narrow in nested:
        rest = tuple(k for k in wide if k not in narrow)
        changes.append({wide: 1, narrow: -1} | {(k,): -1 for k in rest})
        if rest in candidates:
            changes.append({wide: 1, narrow: -1, rest: -1})
    changes += [{views: 1} for views in candidates]  # Add a factor.
    changes += [{wide: 1, narrow: -1} for wide, narrow in nested]  # Widen one.
    for change in changes:
        yield change
        yield {views: -step for views, step in change.items()}


def _apply(ranks: Ranks, move: _Move, times: int) -> Ranks | None:
    """The ranks after making a move some ``times``, or None if one would be negative."""
    sizes = {block.views: block.rank for block in ranks}
    sizes |= {views: sizes.get(views, 0) + times * step for views, step in move.items()}
    if min(sizes.values()) < 0:
        return None
    return in_order(Block(views, rank) for views, rank in sizes.items() if rank)


def search(
    data: Data,
    start: Ranks,
    score: Callable[[Ranks], float],
    partial: bool,
    also: tuple[int, ...] = (),
) -> Ranks:
    """Move to a better neighbour until there is none. A move that pays is tried again, doubled.

    Without ``partial``, the only views that may share a block among themselves are ``also``.
    """
    scores = {start: score(start)}

    def better(candidate: Ranks) -> bool:
        if not allowed(data, candidate):
            return False
        if candidate not in scores:
            scores[candidate] = score(candidate)
        return scores[candidate] > scores[best]

    best = start
    previous = None
    while best != previous:
        previous = best
        for move in list(_moves(best, len(data.views), partial, also)):
            times = 1
            candidate = _apply(best, move, times)
            while candidate is not None and better(candidate):
                best = candidate
                times *= 2
                candidate = _apply(best, move, times)
    return best


@dataclass(frozen=True)
class Trial:
    """The fit of one candidate."""

    log_likelihood: float
    penalty: float

    @property
    def score(self) -> float:
        return self.log_likelihood - self.penalty


@dataclass(frozen=True)
class Choice:
    """The outcome of `choose_ranks`."""

    ranks: Ranks
    signal_ranks: list[int]
    """The components that stand above each view's own noise."""
    trials: dict[Ranks, Trial]
    n_copies: int
    """The most samples that only repeat another in one view, and were counted once."""
    too_small: list[int]
    """Views with no room for all the factors that the others share."""
    with_partial: Ranks
    """``ranks``, or if some views are too small, ranks with a block that leaves them out."""


def _shares_too_much(ranks: Ranks, most_shared: Array) -> bool:
    """Whether any two views share more factors than the ``(view, view)`` limit allows."""
    shared = np.zeros_like(most_shared)
    for block in ranks:
        shared[np.ix_(block.views, block.views)] += block.rank
    return bool(np.triu(shared > most_shared, 1).any())


def first_guess(
    data: Data, signal_ranks: list[int], span: Array, most_shared: Array | None = None
) -> Ranks:
    """Call a direction joint if all the views' signals nearly contain it, covariates aside."""
    everything = tuple(range(len(signal_ranks)))
    joint = 0
    if overlapping(data, everything):
        scores = [spectrum(data, k, rank).scores for k, rank in enumerate(signal_ranks)]
        bases = [orthonormal_basis(off_span(part, span)) for part in scores]
        # K unit vectors with mean cosine c have the squared singular value 1 + (K - 1) c.
        squared = np.linalg.svd(np.hstack(bases), compute_uv=False) ** 2
        agreed = squared > 1 + (len(bases) - 1) * JOINT_AGREEMENT - _AGREEMENT_SLACK
        joint = min(int(agreed.sum()), *signal_ranks)
    if most_shared is not None:
        joint = min(joint, int(most_shared.min()))
    blocks = [Block((k,), rank - joint) for k, rank in enumerate(signal_ranks)]
    return in_order(block for block in [Block(everything, joint), *blocks] if block.rank)


def choose_ranks(
    data: Data, settings: Settings, partial: bool, most_shared: Array | None = None
) -> Choice:
    """Start from each view's signal rank, and keep the factors that gain more than noise could.

    ``most_shared`` limits, for each pair of views, the factors that load on both.
    """
    distinct = without_copies(data)
    n_copies = int(np.max(data.n_present - distinct.n_present))
    data = distinct.pooled() if settings.learner.poolable else distinct
    n_views = len(data.views)
    signal_ranks = [
        min(signal_rank(data, k), settings.max_rank or data.n_samples) for k in range(n_views)
    ]
    span = first_span(data, settings, signal_ranks)
    trials: dict[Ranks, Trial] = {}

    def score(ranks: Ranks) -> float:
        """A rough fit from one start, and a closer one only if the candidate might win."""
        if ranks in trials:
            return trials[ranks].score
        if settings.max_rank and not allowed(data, ranks, settings.max_rank):
            return -np.inf
        if most_shared is not None and _shares_too_much(ranks, most_shared):
            return -np.inf
        layout = Layout(ranks, n_views)
        problem = Problem(data, layout, span, settings.orthogonal)
        cost = penalty(data, layout, span.shape[1] - 1)
        leader = max((trial.score for trial in trials.values()), default=-np.inf)
        try:
            ascent = climb(problem, replace(settings, n_starts=1, tol=ROUGH_TOLERANCE))
            if ascent.log_likelihood - cost > leader - REFINE_WITHIN:
                closer = replace(settings, n_starts=2, tol=CLOSE_TOLERANCE)
                ascent = climb(problem, closer, [ascent.point.parameters])
        except NoNoiseError:
            return -np.inf
        trials[ranks] = Trial(ascent.log_likelihood, cost)
        return trials[ranks].score

    best = search(data, first_guess(data, signal_ranks, span, most_shared), score, partial)
    choice = Choice(best, signal_ranks, dict(trials), n_copies, too_small=[], with_partial=best)

    # A joint factor needs room in every view, so a view of few features caps the joint rank.
    joint = sum(block.rank for block in best if len(block.views) == n_views)
    full = [k for k in range(n_views) if rank_limit(data, k) <= joint]
    if partial or not full or n_views - len(full) < 2:
        return choice
    others = tuple(k for k in range(n_views) if k not in full)
    wider = search(data, best, score, partial=False, also=others)
    if all(block.views != others for block in wider):
        return choice
    return replace(choice, trials=trials, too_small=full, with_partial=wider)


def penalty(data: Data, layout: Layout, dof: int) -> float:
    """What noise could gain for each factor in each view, with ``dof`` covariate columns.

    A shared factor has one regression where separate ones would have one a view, so it gets
    back what those could gain by chance. That is chi-squared(dof) / 2, with mean dof / 2 and
    standard deviation sqrt(dof / 2); the rebate is the mean plus two deviations.
    """
    gains = 0.0
    for k, view in enumerate(data.views):
        dimensions = sample_dimensions(data, k)
        n_shared = sum(b.rank for b in layout.blocks if k in b.views and len(b.views) > 1)
        for n_fitted in range(len(layout.of_view[k])):
            gains += spurious_gain(
                n=data.n_present[k],
                p=view.n_features,
                n_entries=data.n_entries[k],
                dimensions=dimensions,
                dof=dof,
                n_fitted=n_fitted,
                n_individual=max(n_fitted - n_shared, 0),
            )
    regressions_saved = sum(block.rank * (len(block.views) - 1) for block in layout.blocks)
    rebate = dof / 2 + 2 * np.sqrt(dof / 2)
    return float(gains - regressions_saved * rebate)
