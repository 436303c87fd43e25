"""Which factors are worth reading, and in what order. Every display takes its choice from here."""

from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.results.effects.covariate_shares import Effects
from mvfa.results.model import Model, Training

LEAST_SHARE = 0.02
"""Of some view. Real data have dozens of smaller factors, which are one view's quirks."""
LEAST_SHARED_SHARE = 0.005
"""Of some view, for a shared factor. That views agree on it makes a smaller one worth reading."""
LEAST_DRIVEN_SHARE = 0.25
"""Of the factor, from the covariates and adjusted. It then shows their effect, however small."""
FEW_FACTORS = 12
"""So many rows are taken in at a glance."""


class Ranking:
    """The factors of one fit by importance. Its arrays hold positions among the factors."""

    def __init__(self, model: Model, training: Training) -> None:
        self._model = model
        self._training = training
        self.effects = Effects(model, training, "factor")
        """A display that shows the covariates' shares takes them from here, to find them once."""

    @cached_property
    def shared(self) -> Array:
        """``(factor,)``: whether it touches several views. With one view, none does."""
        blocks = self._model.layout.blocks
        several = np.array([len(block.views) > 1 for block in blocks], bool)
        return np.repeat(several, np.array([block.rank for block in blocks], int))

    @cached_property
    def _leads(self) -> Array:
        """``(factor,)``."""
        largest_share = self._training.factor_shares.max(axis=0)
        leads = largest_share >= np.where(self.shared, LEAST_SHARED_SHARE, LEAST_SHARE)
        if leads.all() or self.effects.adjusted_total is None:
            return leads
        return leads | (self.effects.adjusted_total >= LEAST_DRIVEN_SHARE)

    @cached_property
    def order(self) -> Array:
        """All factors: the leading ones and then the others, each by their summed shares."""
        summed_share = self._training.factor_shares.sum(axis=0)
        return np.lexsort([-summed_share, ~self._leads])

    @property
    def leading(self) -> Array:
        return self.order[: self._leads.sum()]

    @property
    def shown(self) -> Array:
        """What a display lists, in order; it counts the rest.

        These are the leading factors, with two exceptions. Whoever asked for a few factors by
        their ranks expects to see them all. And where none leads, the largest stand in.
        """
        asked_for = self._training.options["ranks"] != "auto"
        if (asked_for and len(self.order) <= FEW_FACTORS) or not len(self.leading):
            return self.order[:FEW_FACTORS]
        return self.leading

    def names(self, positions: Array) -> list[str]:
        return np.array(self._model.factor_names, str)[positions].tolist()
