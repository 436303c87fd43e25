"""From starting scores to a first `State`, and on to a rough fit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent, sweep
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.state import Factors, Loadings, Structure
from mvfa.core.likelihoods.likelihood import Dispersion


class Column(NamedTuple):
    """A starting factor."""

    views: tuple[int, ...]
    """Those that it may load on."""
    scores: Array


def begin(
    problem: Problem, columns: Iterable[Column], dispersions: Sequence[Dispersion | None]
) -> State:
    """One step from starting scores, with a correction of depth for each view that needs one."""
    n = problem.n_samples
    views = problem.views
    columns = list(columns)
    n_visible = len(columns)
    columns += [Column((k,), np.zeros(n)) for k, view in enumerate(views) if view.latent_depth]
    support = np.zeros((len(views), len(columns)), bool)
    mean = np.empty((n, len(columns)))
    for factor, (block, scores) in enumerate(columns):
        support[block, factor] = True
        seen = np.any([views[k].present for k in block], axis=0)
        mean[:, factor] = scores / (np.sqrt(np.mean(scores[seen] ** 2)) or 1.0)
    depth = np.arange(len(columns)) >= n_visible
    structure, order = Structure(support, depth).in_order()
    loadings = []
    for view, own, dispersion in zip(views, structure.own, dispersions, strict=True):
        zero = Loadings.zero(view, structure.depth[own])
        loadings.append(replace(zero, dispersion=dispersion or zero.dispersion))
    variance = np.where(structure.depth, tuning.DEPTH_VARIANCE, tuning.START_VARIANCE)
    factors = Factors.at(mean[:, order], variance)
    return sweep(problem, structure, factors, loadings, first=True)


def pruned(problem: Problem, state: State, partial: bool = True) -> State:
    """A rough fit, without the factors that lower the bound."""
    tolerance = tuning.ROUGH_TOLERANCE * problem.n_entries
    return Ascent(problem, state).prune(tolerance, tuning.ROUGH_STEPS, partial).state
