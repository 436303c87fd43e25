"""Starts for ranks that the caller has chosen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.search.agreement import Shared, take
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.bayes.search.starts import Column, begin
from mvfa.core.bayes.search.structure import as_columns
from mvfa.core.bayes.search.view_signal import Signal, ridge_weights
from mvfa.core.blocks import Layout


def _weighted(signal: Signal) -> Array:
    """The signal's basis, with its weak directions played down."""
    energies, axes = np.linalg.eigh(signal.energy)
    return signal.basis @ axes * ridge_weights(np.maximum(energies, 1e-300), signal.present.sum())


def _columns(views: Sequence[SingleView], layout: Layout, known: Array, spare: int) -> list[Column]:
    """Give each block in turn the directions that its views agree on best, ``known`` aside.

    A view offers as many components as it has factors, and ``spare`` more.
    """
    signals = []
    for view, own in zip(views, layout.of_view, strict=True):
        scores = view.components.scores[:, : len(own) + spare]
        signals.append(Signal.of(scores, view.matrix, view.residualiser(known)))
    shared: list[Shared] = []
    individual = [view.matrix[:, :0] for view in views]
    for block in layout.blocks:
        if len(block.views) == 1:
            individual[block.views[0]] = signals[block.views[0]].leading(block.rank)
            continue
        joined = np.hstack([_weighted(signals[k]) for k in block.views])
        common = np.linalg.svd(joined, full_matrices=False)[0][:, : block.rank]
        shared += take(signals, block.views, common)
    columns = as_columns(views, shared, individual)
    # Views with fewer dimensions than ranks leave some factors with nothing to start from.
    generator = np.random.default_rng(0)
    for block in layout.blocks:
        lacking = block.rank - sum(column.views == block.views for column in columns)
        noise = generator.standard_normal((lacking, len(known)))
        columns += [Column(block.views, scores) for scores in noise]
    return columns


def fit_ranks(problem: Problem, views: Sequence[SingleView], layout: Layout) -> State:
    """The best rough fit from a few starts, which differ in what they call shared."""
    views = [
        replace(view, max_rank=len(own) + tuning.SPARE_COMPONENTS)
        for view, own in zip(views, layout.of_view, strict=True)
    ]
    design = problem.design.parametric
    starts = [_columns(views, layout, known=design, spare=0)]
    if any(len(block.views) > 1 for block in layout.blocks):
        starts.append(_columns(views, layout, known=design, spare=tuning.SPARE_COMPONENTS))
        if design.size:
            starts.append(_columns(views, layout, known=design[:, :0], spare=0))
    dispersions = [view.dispersion for view in views]
    tolerance = tuning.ROUGH_TOLERANCE * problem.n_entries
    runs = (
        Ascent(problem, begin(problem, columns, dispersions)).run(tolerance, tuning.ROUGH_STEPS)
        for columns in starts
    )
    return max((run.state for run in runs), key=lambda state: state.bound)
