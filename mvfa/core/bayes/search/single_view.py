"""What one view shows by itself: its components, and its factors when it is fitted alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.ascent import restructured
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.search import components
from mvfa.core.bayes.search.starts import Column, begin, pruned
from mvfa.core.bayes.search.view_signal import Residualiser, Signal
from mvfa.core.bayes.state import Loadings
from mvfa.core.likelihoods.likelihood import Dispersion
from mvfa.core.linalg import orthonormal_basis, unit_columns
from mvfa.core.pca import leading, varimax


@dataclass(frozen=True, eq=False)
class SingleView:
    """What one view, held in memory, shows by itself. Each part is computed when first used."""

    view: View
    design: RidgeDesign
    matrix: Array
    """See `components.linearised`."""
    null: Array
    """See `components.null_directions`."""
    max_rank: int
    on_sweep: Callable[[], None] = lambda: None

    @classmethod
    def of(cls, view: View, design: RidgeDesign, max_rank: int | None) -> "SingleView":
        matrix = components.linearised(view)
        null = components.null_directions(view, matrix)
        matrix = matrix.astype(view.grid.dtype, copy=False)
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
        """A start for the noise, which the components can tell only under the identity link."""
        likelihood = self.view.likelihood
        if not likelihood.identity_link:
            return None
        start = likelihood.start(self.view.margins, self.view.unit)[1]
        return likelihood.with_noise(start, self.components.noise)

    def residuals(self, state: State, k: int, residualiser: Residualiser) -> Array:
        """What a state, whose view k this is, leaves of it; in columns of length 1."""
        matrix = self.matrix
        if self.view.likelihood.identity_link:  # A regression would take the gaps for zeros.
            loadings = state.loadings[k]
            scores = state.factors.mean[:, state.structure.own[k]]
            fitted = scores.astype(loadings.mean.dtype) @ loadings.mean
            fitted += loadings.intercept
            values = self.view.entries.matrix()
            values = self.view.likelihood.completed(values, fitted, loadings.dispersion.parameter)
            left = np.subtract(values, fitted, out=fitted)
            left[np.isnan(left)] = 0
            matrix = components.weighted_rows(self.view, left)
        return unit_columns(residualiser(matrix))

    def missed_factors(self, state: State, k: int) -> Array:
        """Starting scores for what stands out of the residuals, or of their fit to the covariates.

        A weak factor is easily lost among spare ones in the first steps. And where views agree on a
        direction only in part, the rest of it needs a factor of its own.
        """
        own = state.structure.own[k]
        residualiser = self.residualiser(state.factors.mean[:, own])
        dof = residualiser.freedom
        room = min(self.limit - np.sum(~state.structure.depth[own]), tuning.MOST_ADDED)
        # Where most entries are gaps the noise edge does not hold, and new factors would fit the
        # few values of single features exactly, at the cost of all predictions.
        if room < 1 or dof < tuning.LEAST_RESIDUAL_FREEDOM or self.view.mostly_gaps:
            return self.matrix[:, :0]
        residuals = self.residuals(state, k, residualiser)
        # At length 1, the little that is left of a feature with a large leverage would stand out.
        residuals *= np.sqrt(np.maximum(1 - _leverage(state.loadings[k]), 0))

        # Noise of unit variance, m by p, has no singular value much above sqrt(m) + sqrt(p).
        root_p = np.sqrt(self.view.n_features)
        values, scores = leading(residuals, room)
        scores = scores[:, np.sqrt(values * dof) > np.sqrt(dof) + root_p]
        covariates = orthonormal_basis(residualiser(self.design.broad))
        if not scores.shape[1] and covariates.shape[1]:
            values, driven = leading(covariates.T.astype(residuals.dtype) @ residuals, 1)
            edge = np.sqrt(covariates.shape[1]) + root_p + tuning.DRIVEN_MARGIN
            if np.sqrt(values[0] * dof) > edge:
                scores = covariates @ driven
        return varimax(scores, residuals) * np.sqrt(self.view.n_present)

    @property
    def _n_starting(self) -> int:
        """The components that a fit starts from.

        A sparse factor can be worth keeping though its component is below the noise edge, so
        there are twice as many as stand above it, and two more.
        """
        view = self.view
        rank = self.components.rank
        if view.n_present > tuning.TALL * view.n_features:
            return rank  # Spare factors would each settle on one feature's noise.
        if not view.likelihood.identity_link:
            return rank + 2  # What is not linear in the values has added spare ones already.
        return 2 * rank + 2

    @cached_property
    def fit(self) -> State:
        """Start from sparse rotations of the components, prune, and do so again with the rest.

        The second round mends true factors that the first rotation has split among spare ones.
        """
        problem = Problem([self.view], self.design, self.on_sweep)
        scores = self.components.scores[:, : min(self._n_starting, self.limit)]
        dispersion = self.dispersion
        for _ in range(2):
            columns = [Column((0,), column) for column in varimax(scores, self.matrix).T]
            state = pruned(problem, begin(problem, columns, [dispersion]))
            scores = state.scores * self.view.present[:, None]
            dispersion = state.loadings[0].dispersion
            if scores.shape[1] < 2:
                break
        missed = self.missed_factors(state, 0)
        if not missed.size:
            return state
        support = np.ones((1, len(state.structure.depth) + missed.shape[1]), bool)
        return pruned(problem, restructured(problem, state, support, missed))

    @property
    def scores(self) -> Array:
        """What stands for the view when it is compared with others."""
        return self.matrix if self.handful else self.fit.scores * self.view.present[:, None]

    @property
    def signal(self) -> Signal:
        return Signal.of(self.scores, self.matrix, self.residualiser())


def _leverage(loadings: Loadings) -> Array:
    """``(feature,)``: the share of its own noise that each feature lends to the factors."""
    if not len(loadings.mean):
        return np.zeros(loadings.mean.shape[1])
    weighted = loadings.mean * np.sqrt(loadings.precision.mean(axis=0))
    return np.sum(orthonormal_basis(weighted.T) ** 2, axis=1)
