"""A categorical covariate of many levels that is all that some samples lack.

`Unknown` lists every column of every candidate for every sample, which grows as the square of the
levels. Under a linear f a level only adds its effect, and E[x | y] is the levels' probabilities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import CovariateDistribution
from mvfa.core.missing_covariates.integration import Integrated, Mixture, Unknown, Weighed
from mvfa.core.scoring.posterior import Posterior

LEAST_LEVELS = 12
"""With fewer, listing the candidates in full costs no more."""
_SLAB_ENTRIES = 2**21  # 16 MB for each array over samples, levels and factors.


@dataclass(frozen=True)
class _LevelMixture(Mixture):
    """It lists no ``columns``, since all its samples have the same candidates."""

    indicators: scipy.sparse.csr_array
    """``(level, column)``."""


def lacking_only(mask: Array, columns: Array) -> Array:
    """``(sample,)``: whether ``columns`` are just the ones that a row of the mask marks."""
    return mask[:, columns].all(axis=1) & (mask.sum(axis=1) == len(columns))


def _prior(
    distribution: CovariateDistribution, design: Array, columns: Array
) -> tuple[Array, scipy.sparse.csr_array]:
    """``(sample, level)`` probabilities given the other covariates, and the levels' indicators."""
    conditional = distribution.conditional(np.isin(np.arange(design.shape[1]), columns))
    (variable,) = conditional.discrete
    chances = variable.probabilities((design - conditional.centre) / conditional.scale)
    return chances, scipy.sparse.csr_array(variable.levels.values)


def expected_given_others(
    distribution: CovariateDistribution, design: Array, mask: Array, columns: Array, levels: bool
) -> Array:
    """The ``columns`` of `CovariateDistribution.expected`; ``levels`` says that they indicate."""
    alone = lacking_only(mask, columns) & (levels and len(columns) >= LEAST_LEVELS)
    found = distribution.expected(design, mask & ~alone[:, None])[:, columns]
    if alone.any():
        chances, indicators = _prior(distribution, design[alone], columns)
        found[alone] = chances @ indicators
    return found


def expected_given_views(weighed: Weighed, columns: Array) -> Array:
    """``(sample, column)``: E[x | y] for some of the unknown columns."""
    mixture = weighed.mixture
    if isinstance(mixture, _LevelMixture):
        return weighed.weights @ mixture.indicators
    return weighed.average(weighed.covariates)[:, mixture.columns.searchsorted(columns)]


@dataclass(frozen=True)
class UnknownLevels(Unknown):
    """For a linear ``function``. Samples that lack anything else are left to `Unknown`."""

    columns: Array = field(kw_only=True)
    """The indicators of the covariate."""

    def mixtures(self, n_factors: int) -> Iterator[tuple[Array, Mixture]]:
        alone = lacking_only(self.mask, self.columns)
        yield from Unknown.mixtures(replace(self, mask=self.mask & ~alone[:, None]), n_factors)
        rows = np.flatnonzero(alone)
        if not len(rows):
            return
        baseline = np.zeros((1, self.design.shape[1]))
        steps = np.repeat(baseline, len(self.columns), axis=0)
        steps[np.arange(len(steps)), self.columns] = 1.0
        effects = self.function(steps) - self.function(baseline)
        size = len(rows) * (len(self.columns) + n_factors) * max(n_factors, 1)
        for some in np.array_split(rows, min(1 + size // _SLAB_ENTRIES, len(rows))):
            design = np.where(self.mask[some], 0.0, self.design[some])
            chances, indicators = _prior(self.distribution, design, self.columns)
            mixture = _LevelMixture(
                columns=self.columns[:0],
                covariates=np.empty((*chances.shape, 0)),
                factor_means=self.function(design)[:, None] + indicators @ effects,
                weights=chances,
                covariance_xx=np.empty((0, 0)),
                covariance_xf=np.empty((0, n_factors)),
                covariance_ff=np.zeros((n_factors, n_factors)),
                indicators=indicators,
            )
            yield some, mixture

    def integrate(self, plain: Posterior) -> Integrated:
        found = super().integrate(plain)
        alone = lacking_only(self.mask, self.columns)
        own = replace(self, mask=self.mask & alone[:, None])
        for rows, weighed in own.weighed(plain.evidence, plain.covariance):
            found.design[np.ix_(rows, self.columns)] = expected_given_views(weighed, self.columns)
        return found
