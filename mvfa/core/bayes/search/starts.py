"""From starting scores to a first `State`, and each view fitted alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import Ascent, restructured, sweep
from mvfa.core.bayes.entries import HeldEntries, View
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.search import components
from mvfa.core.bayes.search.signal import Residualiser, Signal
from mvfa.core.bayes.state import Factors, Loadings, Structure
from mvfa.core.likelihoods.likelihood import Dispersion
from mvfa.core.linalg import orthonormal_basis, unit_columns

Column = tuple[tuple[int, ...], Array]
"""The views that a starting factor may load on, and its scores."""

SINGLE_MATRIX = 2**22
"""The entries of a view beyond which its starts and tests make do with float32."""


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
    variance = np.where(structure.depth, tuning.DEPTH_VARIANCE, tuning.START_VARIANCE)
    factors = Factors.at(np.column_stack(mean)[:, order], variance)
    return sweep(problem, structure, factors, loadings, first=True)


def pruned(problem: Problem, state: State, partial: bool = True) -> State:
    """A rough fit, without the factors that lower the bound."""
    return (
        Ascent(problem, state)
        .prune(tuning.ROUGH_TOLERANCE * problem.n_entries, tuning.ROUGH_STEPS, partial)
        .state
    )


@dataclass(frozen=True, eq=False)
class Alone:
    """What one view, held in memory, shows by itself. Each part is computed when first used."""

    view: View
    design: RidgeDesign
    matrix: Array
    """See `components.linearised`."""
    null: Array
    """See `components.null_directions`."""
    max_rank: int

    @classmethod
    def of(cls, view: View, design: RidgeDesign, max_rank: int | None) -> "Alone":
        matrix = components.linearised(view)
        null = components.null_directions(view, matrix)
        matrix = matrix.astype(np.float32) if matrix.size > SINGLE_MATRIX else matrix
        view = view.with_freedom((view.n_present - null.shape[1]) / max(view.n_present - 1, 1))
        return cls(view, design, matrix, null, tuning.MAX_RANK if max_rank is None else max_rank)

    @property
    def freedom(self) -> int:
        return self.view.n_present - self.null.shape[1]

    @property
    def limit(self) -> int:
        """The most factors that a search gives the view alone: half of it stays for the noise."""
        return min((self.freedom + 1) // 2, self.view.n_features // 2 + 1, self.max_rank)

    @property
    def handful(self) -> bool:
        return self.view.n_features <= tuning.HANDFUL

    def residualiser(self, *columns: Array) -> Residualiser:
        return Residualiser.of(self.view.present, self.null, *columns)

    @cached_property
    def components(self) -> components.Components:
        return components.levelled_components(self.view, self.matrix, self.limit, self.freedom)

    @property
    def dispersion(self) -> Dispersion | None:
        """A start for the noise of a Gaussian view."""
        return Dispersion(1 / self.components.noise) if self.view.likelihood.quadratic else None

    def residuals(self, state: State, k: int, residualiser: Residualiser) -> Array:
        """What a state, whose view k this is, leaves of it; in columns of length 1."""
        view, matrix = self.view, self.matrix
        if view.likelihood.quadratic:  # A regression would take the gaps for zeros.
            assert isinstance(view.entries, HeldEntries)
            fitted = state.factors.mean[:, state.structure.own[k]] @ state.loadings[k].mean
            matrix = matrix - fitted * ~np.isnan(view.entries.values)
        return unit_columns(residualiser(matrix))

    def missed_factors(self, state: State, k: int) -> Array:
        """Starting scores for what stands out of the residuals, or of their fit to the covariates.

        A weak factor is easily lost among spare ones in the first steps. And where views agree on a
        direction only in part, the rest of it needs a factor of its own.
        """
        own, p = state.structure.own[k], self.view.n_features
        residualiser = self.residualiser(state.factors.mean[:, own])
        room, dof = (
            min(self.limit - np.sum(~state.structure.depth[own]), tuning.MOST_ADDED),
            residualiser.freedom,
        )
        # Where most entries are gaps the noise edge does not hold, and new factors would fit the
        # few values of single features exactly, at the cost of all predictions.
        if room < 1 or dof < 5 or self.view.mostly_gaps:
            return self.matrix[:, :0]
        residuals = self.residuals(state, k, residualiser)
        # At length 1, the little that is left of a feature with a large leverage would stand out.
        fitted = state.loadings[k]
        weighted = orthonormal_basis(
            (fitted.mean * np.sqrt(fitted.precision.mean(axis=0) if len(own) else 1)).T
        )
        residuals *= np.sqrt(np.maximum(1 - np.sum(weighted**2, axis=1), 0))
        values, scores = components.leading(residuals, room)
        scores = scores[:, np.sqrt(values * dof) > np.sqrt(dof) + np.sqrt(p)]
        span = orthonormal_basis(residualiser(self.design.matrix))
        if not scores.shape[1] and span.shape[1]:
            values, driven = components.leading(span.T @ residuals, 1)
            if (
                np.sqrt(values[0] * dof)
                > np.sqrt(span.shape[1]) + np.sqrt(p) + tuning.DRIVEN_MARGIN
            ):
                scores = span @ driven
        return components.varimax(scores, residuals) * np.sqrt(self.view.n_present)

    @cached_property
    def fit(self) -> State:
        """Start from sparse rotations of the components, prune, and do so again with the rest.

        A sparse factor can be worth keeping though its component is below the noise edge, so
        there are twice as many to begin with. The second round mends true factors that the
        first rotation has split among the spare ones.
        """
        problem = Problem([self.view], self.design)
        # Linearised counts have spare components already, from what is not linear in them.
        # With many samples a feature, spare factors would each settle on one feature's noise.
        view, rank = self.view, self.components.rank
        spare = (
            0
            if view.n_present > tuning.TALL * view.n_features
            else 2 + rank * view.likelihood.quadratic
        )
        scores = self.components.scores[:, : min(rank + spare, self.limit)]
        dispersion = self.dispersion
        for _ in range(2):
            columns = [((0,), column) for column in components.varimax(scores, self.matrix).T]
            state = pruned(problem, begin(problem, columns, [dispersion]))
            scores = state.scores * self.view.present[:, None]
            dispersion = state.loadings[0].dispersion
            if scores.shape[1] < 2:
                break
        if (missed := self.missed_factors(state, 0)).size:
            support = np.ones((1, len(state.structure.depth) + missed.shape[1]), bool)
            state = pruned(problem, restructured(problem, state, support, missed))
        return state

    @property
    def scores(self) -> Array:
        """What stands for the view when it is compared with others."""
        return self.matrix if self.handful else self.fit.scores * self.view.present[:, None]

    @property
    def signal(self) -> Signal:
        return Signal.of(self.scores, self.matrix, self.residualiser())
