"""A longer step than EM's: a change of basis, and momentum."""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.expansion import expansion
from mvfa.core.bayes.factor_prior import fit_prior
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.state import Factors, Loadings


class Acceleration:
    """The memory of a run.

    `expansion` takes each pair of factors by itself, so it overshoots a hundredfold where their
    loadings correlate. One gain for all would stall the others; each pair has its own.
    """

    def __init__(self) -> None:
        self._gains: Array | float = tuning.FIRST_GAIN
        self._turn: Array | None = None
        self._last: tuple[Array, list[Array]] | None = None
        """The means of the factors and the loadings in the last proposal, before its momentum."""
        self._n_steps = 0

    def proposal(
        self, problem: Problem, state: State, plain: Factors
    ) -> tuple[Factors, list[Loadings]]:
        """Where to sweep from, in place of the ``plain`` step of the factors."""
        prior = fit_prior(problem.design, plain, state.structure.depth, state.prior.ratios)
        turn = expansion(problem, state, plain, prior)
        if self._turn is not None:
            agreement = turn * self._turn
            change = np.where(agreement + agreement.T < 0, tuning.GAIN_DECAY, tuning.GAIN_GROWTH)
            self._gains = np.clip(self._gains * change, *tuning.GAIN_RANGE)
        self._turn = turn
        matrix = np.eye(len(turn)) + self._gains * turn
        back = np.linalg.inv(matrix)
        level = plain.mean.mean(axis=0)
        mean = (plain.mean - level) @ matrix
        pairs = zip(state.loadings, state.structure.own, strict=True)
        loadings = [old.mixed(back[own[:, None], own], level[own]) for old, own in pairs]

        last = self._last
        self._last = mean, [each.mean for each in loadings]
        momentum = min(self._n_steps / (self._n_steps + 2), tuning.MOST_MOMENTUM)
        self._n_steps += 1
        if last is not None:
            mean = mean + momentum * (mean - last[0])
            loadings = [
                replace(new, mean=new.mean + momentum * (new.mean - old))
                for new, old in zip(loadings, last[1], strict=True)
            ]
        return Factors(mean, matrix.T @ plain.basis, plain.scales), loadings

    def failed(self) -> None:
        """The last proposal lowered the bound."""
        self._gains = self._gains / 2
        self._last = None
        self._n_steps //= 2
