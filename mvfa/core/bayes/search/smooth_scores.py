"""Scores as the search may compare them, when a formula has smooth or random terms.

Any two curves over time agree in part, since each has few degrees of freedom. So each factor is
whitened by its own fitted prior, after which chance is again that of shuffled samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.factor_step import State
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.bayes.search.view_signal import Signal
from mvfa.core.bayes.working_response import working_response


@dataclass(frozen=True)
class SmoothScores:
    design: MixedDesign
    whitened_terms: Array
    """``(term,)``. A random term that names the groups is left to the shuffles by group, which
    lose less: whitening would drown what subjects share in the noise between their visits."""

    @classmethod
    def of(cls, design: RidgeDesign, groups: Array | None) -> "SmoothScores | None":
        """None if there is nothing to whiten."""
        if not isinstance(design, MixedDesign):
            return None
        marks = design.flexible
        if groups is not None:
            marks[design.random_terms[design.naming(groups)]] = False
        return cls(design, marks) if marks.any() else None

    def _whitened(self, scores: Array, rows: Array) -> tuple[Array, Array]:
        """The scores, with 0 outside ``rows``; and the ``(factor, term)`` ratios that were undone.

        What the parametric terms drive stays as it is, for the veto to judge.
        """
        whitened = np.zeros(scores.shape)
        if not scores.shape[1]:
            return whitened, np.empty((0, self.design.n_terms))
        design = self.design.of_rows(rows)
        values = design.centred(scores[rows].astype(float))
        prior = design.fit(values)
        ratios = prior.ratios * self.whitened_terms
        driven = design.parametric @ prior.coefficients[:, : design.n_parametric].T
        for f, own in enumerate(ratios):
            rest = design.whitening(own)(values[:, [f]] - driven[:, [f]])
            whitened[rows, f] = driven[:, f] + rest[:, 0]
        return whitened, ratios

    def _unshrunk(self, state: State) -> Array:
        """Posterior means have borrowed from f, and are smoother than their prior says."""
        return working_response(state, state.prior.means(self.design))[0]

    def signals(self, views: Sequence[SingleView]) -> tuple[list[Signal], Array]:
        """Each view's whitened signal, and the `_shapes` in which several views are smooth."""
        signals = []
        largest = []
        for view in views:
            scores = view.scores if view.handful else self._unshrunk(view.fit)
            whitened, ratios = self._whitened(scores, view.view.present)
            signals.append(Signal.of(view.scores, view.matrix, view.residualiser(), whitened))
            largest.append(ratios.max(axis=0, initial=0))
        return signals, self._shapes(np.sort(largest, axis=0)[-2])

    def _shapes(self, ratios: Array) -> Array:
        """``(sample, shape)``: the directions in which the smooth terms far outweigh the rest.

        A factor that is nothing but a curve shows only there: elsewhere whitening leaves noise.
        """
        matrix = self.design.matrix
        n_dense = matrix.shape[1]
        roots = np.sqrt(ratios[self.design.term[:n_dense]])
        gram = self.design.weighted.gram[:n_dense, :n_dense]
        variances, axes = np.linalg.eigh(gram * np.outer(roots, roots))
        clear = np.flatnonzero(variances > tuning.CLEAR_SHAPE)[::-1]
        return matrix @ (roots[:, None] * axes[:, clear[: tuning.MOST_SHAPES]])

    def of_state(self, state: State, views: Sequence[SingleView]) -> Array:
        """``(sample, factor)``: all factors, each whitened on the samples that have its views."""
        structure = state.structure
        scores = np.zeros(state.factors.mean.shape)
        scores[:, ~structure.depth] = self._unshrunk(state)
        for block, own in structure.blocks.items():
            rows = np.any([views[k].view.present for k in block], axis=0)
            visible = own[~structure.depth[own]]
            scores[:, visible] = self._whitened(scores[:, visible], rows)[0]
        return scores
