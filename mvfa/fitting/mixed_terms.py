"""The test of a term in a formula with smooth or random terms: its null, and what is flipped."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.regression.terms import RandomTerm, Terms
from mvfa.core.statistics.permutation import Outcome, calibrated
from mvfa.core.statistics.sign_flips import Flips, flip_test
from mvfa.fitting.study import Study
from mvfa.labels.groups import constant_within

LEAST_FLIPPED_GROUPS = 12
"""They have 2,048 patterns of signs. With fewer, a term that varies within them is tested sample by
sample, and relies on the random effect to describe their likeness."""


@dataclass(frozen=True)
class MixedTerm:
    design: MixedDesign
    """Of all terms and all samples."""
    position: int
    groups: Array | None
    """Those that the null allows for."""
    units: Array
    """``(sample,)``: what is flipped whole."""

    @classmethod
    def of(
        cls, study: Study, terms: Terms, design: MixedDesign, position: int, known: Array
    ) -> "MixedTerm":
        """``known`` marks the samples that have all their covariates."""
        samples = np.arange(len(known))
        groups = study.groups
        if groups is None:
            return cls(design, position, None, samples)
        term = terms.every[position]
        coding = study.design.coding
        fixed = constant_within(groups[known], study.design.matrix[known])
        variables = {coding.owners[j] for j in term.columns}
        between = [x for x in variables if fixed[coding.columns_of(x.term)].all()]
        n_groups = len(np.unique(groups[known]))
        # If the term tells the groups apart, its null is that they are alike, and to flip a whole
        # group would change nothing.
        if isinstance(term, RandomTerm):
            if design.nested_in(groups)[terms.random.index(term)]:
                return cls(design, position, None, samples)
        elif any(len(x.levels) >= n_groups for x in between):
            return cls(design, position, groups if term.kind == "deviation" else None, samples)
        # The null has a random effect of the groups, unless other random terms are in its place.
        others = [x for x in terms.random if x is not term]
        modelled = not others or design.naming(groups).any()
        whole = between or n_groups >= LEAST_FLIPPED_GROUPS or not modelled
        return cls(design, position, groups, groups if whole else samples)

    def test(
        self,
        scores: Array,
        shared: Array,
        error: Array,
        rows: Array,
        weights: Array,
        count: int,
        seed: tuple[int, ...],
    ) -> Outcome:
        """On some ``rows``, with the ``shared`` scores of wider blocks held fixed.

        ``error`` is that of `calibrated`.
        """
        whole = self.design.of_rows(rows, weights / weights.mean())
        tested = whole.term == self.position
        others = whole.only(~tested)
        if self.groups is not None:
            others = others.allowing_for(_renumbered(self.groups[rows]))
        if shared.shape[1]:
            # What the terms drive of the shared factors stands for their many columns.
            coefficients = whole.fit(shared).coefficients
            of_term = whole.times(coefficients * tested)
            of_others = whole.times(coefficients * ~tested)
            scores, shared = calibrated(scores, shared, error, of_term, of_others, weights)
            others = others.with_parametric_term(shared)
        flips = Flips(_renumbered(self.units[rows]), count, seed)
        return flip_test(scores, whole, self.position, others, flips)


def _renumbered(numbers: Array) -> Array:
    return np.unique(numbers, return_inverse=True)[1]
