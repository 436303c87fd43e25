"""The mixed model of each block's scores, from which a formula's shares and bands come.

The fit's own f is shrunk, so its variance understates a term. What a term drives is the posterior
mean of that variance, b'Sb + tr(S Cov[b]), where S is the covariance of its columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from mvfa._typing import Array
from mvfa.core.bayes.factor_prior import FactorPrior
from mvfa.core.bayes.mixed_design import MixedDesign, indicators_of
from mvfa.core.regression.terms import Terms
from mvfa.results.effects.adjustment import Adjusted, BlockScores, block_scores
from mvfa.results.model import Model, Training

LEVEL = 0.95
LEAST_SAMPLES = 5
"""With all their covariates. From fewer, shares and bands are NaN."""
LEAST_BAND_RATIO = 10.0
"""Times 1 / n. A smooth that was shrunk away is not known to be flat, so for a band its broadest
shape keeps nearly all of its freedom."""


@dataclass(frozen=True)
class MixedBlock:
    scores: BlockScores
    design: MixedDesign
    """Of the samples that have scores. It may end in a random term for the groups."""
    prior: FactorPrior
    n_terms: int
    """Of the formula."""

    @property
    def _known(self) -> float:
        """NaN if too few samples have scores, and otherwise 1."""
        return 1.0 if len(self.scores.rows) >= LEAST_SAMPLES else np.nan

    def adjusted(self) -> Adjusted:
        design = self.design
        prior = self.prior
        parts = np.array([design.times(prior.coefficients * own) for own in design.member])
        fitted = np.einsum("tif,uif,i->ftu", parts, parts, design.weights)
        spread = design.equations(prior.ratios).term_traces() * prior.variance[:, None, None]
        covariance = (fitted + spread) / (len(design.weights) - 1 or 1) * self._known
        driven = covariance[:, : self.n_terms, : self.n_terms]
        # What the groups drive is no term's, unless the formula says so.
        left = prior.variance + covariance.sum(axis=(1, 2)) - driven.sum(axis=(1, 2))
        return Adjusted(driven, left, self.scores.error, self.scores.least)

    def half_widths(self, contrasts: Array, codes: Array, most_freedom: float) -> Array:
        """``(point, factor)``: of Bayesian bands (Wood 2017, section 6.10), at the `LEVEL`.

        The parametric terms get a flat prior, so their bands are those of a mixed model.
        """
        design = self.design
        n = len(design.weights)
        floored = np.maximum(self.prior.ratios, LEAST_BAND_RATIO / n)
        ratios = np.where(design.flexible, floored, design.ratio_range(n)[1])
        levels = indicators_of(codes, design.n_levels)
        variances = design.equations(ratios).variances(contrasts, levels) * self.prior.variance
        freedom = np.clip(n - 1 - self.prior.dof.sum(axis=1), 1, max(most_freedom, 1))
        return stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(np.maximum(variances, 0)) * self._known


def mixed_blocks(model: Model, training: Training, terms: Terms) -> list[MixedBlock]:
    """Only samples with all their covariates count: a gap was filled from the factors."""
    known = np.ones(len(training.design), bool)
    if training.unknown is not None:
        known = ~np.any(training.unknown, axis=1)
        known[0] |= not known.any()  # One sample gives NaN, where none would give an error.
    whole = MixedDesign.of(terms, training.design)
    n_terms = whole.n_terms
    whole = whole.allowing_for(training.groups)
    blocks = []
    for own in model.layout.slices:
        scores = block_scores(model, training, own, known)
        design = whole.of_rows(scores.rows, scores.weights)
        blocks.append(MixedBlock(scores, design, design.fit(scores.values), n_terms))
    return blocks
