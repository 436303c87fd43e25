"""Starts for ranks that the caller has chosen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.search.agreement import Shared, take
from mvfa.core.bayes.search.signal import Signal, ridge_weights
from mvfa.core.bayes.search.starts import Alone, Column, begin
from mvfa.core.bayes.search.structure import as_columns
from mvfa.core.blocks import Layout


def _weighted(signal: Signal) -> Array:
    """The signal's basis, with its weak directions played down."""
    energies, axes = np.linalg.eigh(signal.energy)
    return signal.basis @ axes * ridge_weights(np.maximum(energies, 1e-300), signal.present.sum())


def _columns(views: Sequence[Alone], layout: Layout, known: Array, spare: int) -> list[Column]:
    """Give each block in turn the directions that its views agree on best, ``known`` aside."""
    signals, shared, own = [], list[Shared](), [view.matrix[:, :0] for view in views]
    for view, factors in zip(views, layout.of_view, strict=True):
        scores = view.components.scores[:, : len(factors) + spare]
        signals.append(Signal.of(scores, view.matrix, view.residualiser(known)))
    for block in layout.blocks:
        if len(block.views) == 1:
            own[block.views[0]] = signals[block.views[0]].leading(block.rank)
            continue
        joined = np.hstack([_weighted(signals[k]) for k in block.views])
        common = np.linalg.svd(joined, full_matrices=False)[0][:, : block.rank]
        shared += take(signals, block.views, common)
    columns = as_columns(views, shared, own)
    # Views with fewer dimensions than ranks leave some factors with nothing to start from.
    generator = np.random.default_rng(0)
    for block in layout.blocks:
        lacking = block.rank - sum(touched == block.views for touched, _ in columns)
        columns += [(block.views, z) for z in generator.standard_normal((lacking, len(known)))]
    return columns


def fit_ranks(problem: Problem, views: Sequence[Alone], layout: Layout) -> State:
    """The best rough fit from a few starts, which differ in what they call shared."""
    views = [
        replace(view, max_rank=len(own) + tuning.SPARE_COMPONENTS)
        for view, own in zip(views, layout.of_view, strict=True)
    ]
    design = problem.design.matrix
    recipes = [(design, 0)]
    if any(len(block.views) > 1 for block in layout.blocks):
        recipes += [(design, tuning.SPARE_COMPONENTS), *[(design[:, :0], 0)] * bool(design.size)]
    dispersions = [view.dispersion for view in views]
    starts = (begin(problem, _columns(views, layout, *way), dispersions) for way in recipes)
    runs = (
        Ascent(problem, start).run(tuning.ROUGH_TOLERANCE * problem.n_entries, tuning.ROUGH_STEPS)
        for start in starts
    )
    return max((run.state for run in runs), key=lambda state: state.bound)
