"""From starting scores to a first `State`, and each view fitted alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import components
from mvfa.core.bayes.agreement import Residualiser
from mvfa.core.bayes.ascent import Ascent, sweep
from mvfa.core.bayes.factor_prior import Design
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.state import Factors, Loadings, Structure
from mvfa.core.bayes.views import View
from mvfa.core.likelihoods.protocol import Dispersion

Column = tuple[tuple[int, ...], Array]
"""The views that a starting factor may load on, and its scores."""

MAX_RANK = 100
"""The most factors in one view, unless the caller says otherwise."""
ROUGH = 3e-4
"""The tolerance of a fit that only has to choose a structure, for each entry of the views."""
ROUGH_STEPS = 10
"""Steps after which such a fit has dropped its useless factors, and moves on."""
HANDFUL = 6
"""So few features cannot tell their factors from their noise, and stand for themselves."""
DEPTH_VARIANCE = 0.25
"""Where the variance of a log size factor's error starts: EM shrinks it faster than it grows it."""


def begin(
    problem: Problem, columns: Iterable[Column], dispersions: Sequence[Dispersion | None]
) -> State:
    """One step from starting scores, with a correction of depth for each view that needs one."""
    n, views = problem.n_samples, problem.views
    columns = list(columns)
    depths: list[Column] = [
        ((k,), np.zeros(n)) for k, view in enumerate(views) if view.latent_depth
    ]
    support, mean = np.zeros((len(views), len(columns) + len(depths)), bool), [np.empty((n, 0))]
    for factor, (block, scores) in enumerate(columns + depths):
        support[block, factor] = True
        seen = np.any([views[k].present for k in block], axis=0)
        mean.append(scores / (np.sqrt(np.mean(scores[seen] ** 2)) or 1.0))
    structure, order = Structure(support, np.arange(support.shape[1]) >= len(columns)).in_order()
    loadings = []
    for view, own, dispersion in zip(views, structure.own, dispersions, strict=True):
        zero = Loadings.zero(view, structure.depth[own])
        loadings.append(replace(zero, dispersion=dispersion or zero.dispersion))
    variance = np.where(structure.depth, DEPTH_VARIANCE, 0.01)
    factors = Factors.at(np.column_stack(mean)[:, order], variance)
    return sweep(problem, structure, factors, loadings, first=True)


def settle(problem: Problem, state: State, steps: int = ROUGH_STEPS, prune: bool = True) -> State:
    """A rough fit."""
    return Ascent(problem, state).run(ROUGH * problem.n_entries, steps, prune).state


@dataclass(frozen=True, eq=False)
class Alone:
    """What one view, held in memory, shows by itself. Each part is computed when first used."""

    view: View
    design: Design
    matrix: Array
    """See `components.linearised`."""
    null: Array
    """See `components.null_directions`."""
    max_rank: int

    @classmethod
    def of(cls, view: View, design: Design, max_rank: int | None) -> "Alone":
        matrix = components.linearised(view)
        null = components.null_directions(view, matrix)
        view = view.with_freedom((view.n_present - null.shape[1]) / max(view.n_present - 1, 1))
        return cls(view, design, matrix, null, MAX_RANK if max_rank is None else max_rank)

    @property
    def freedom(self) -> int:
        return self.view.n_present - self.null.shape[1]

    @property
    def limit(self) -> int:
        """The most factors that a search gives the view alone: half of it stays for the noise."""
        return min((self.freedom + 1) // 2, self.view.n_features // 2 + 1, self.max_rank)

    @property
    def handful(self) -> bool:
        return self.view.n_features <= HANDFUL

    def residualiser(self, *columns: Array) -> Residualiser:
        return Residualiser.of(self.view.present, self.null, *columns)

    @cached_property
    def components(self) -> components.Components:
        return components.levelled_components(self.view, self.matrix, self.limit, self.freedom)

    @property
    def dispersion(self) -> Dispersion | None:
        """A start for the noise of a Gaussian view."""
        return Dispersion(1 / self.components.noise) if self.view.likelihood.quadratic else None

    @cached_property
    def fit(self) -> State:
        """Start from sparse rotations of the components, prune, and do so again with the rest.

        A sparse factor can be worth keeping though its component is below the noise edge, so
        there are twice as many to begin with. The second round mends true factors that the
        first rotation has split among the spare ones.
        """
        problem = Problem([self.view], self.design)
        scores = self.components.scores[:, : min(2 * self.components.rank + 2, self.limit)]
        dispersion = self.dispersion
        for _ in range(2):
            columns = [((0,), column) for column in components.varimax(scores, self.matrix).T]
            state = settle(problem, begin(problem, columns, [dispersion]))
            scores = state.scores * self.view.present[:, None]
            dispersion = state.loadings[0].dispersion
            if scores.shape[1] < 2:
                break
        return state

    @property
    def scores(self) -> Array:
        """What stands for the view when it is compared with others."""
        return self.matrix if self.handful else self.fit.scores * self.view.present[:, None]
