"""The E-step for samples with unknown covariates, whose factors' prior is a mixture of normals.

Each candidate x_c for a sample's covariates gives a component N(f(x_c), Sigma + C). C is 0 if all
the unknown ones are discrete; otherwise it spreads each candidate over the room to its neighbours.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import (
    MOST_DONORS,
    Conditional,
    CovariateDistribution,
    evenly,
    patterns,
)
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior

LEAST_BANDWIDTH = 0.15
"""In standard deviations: it bridges the sparse tails of one variable, and blurs a curve little."""
MOST_CANDIDATES = 1024

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Mixture:
    """The prior of some samples' unknown ``columns`` x and of f(x), side by side as (x, f)."""

    columns: Array
    points: Array
    """``(sample, candidate, x and f)``."""
    weights: Array
    covariance: Array
    """Of (x, f) within a component."""

    @property
    def means(self) -> Array:
        """E[f(x)]."""
        return np.einsum("ic,icf->if", self.weights, self.points[..., len(self.columns) :])

    @property
    def variances(self) -> Array:
        """Var[f(x)], factor by factor."""
        q = len(self.columns)
        squares = (self.points[..., q:] - self.means[:, None]) ** 2
        return np.einsum("ic,icf->if", self.weights, squares) + self.covariance.diagonal()[q:]


@dataclass(frozen=True)
class Integrated:
    """A posterior with the unknown covariates integrated out."""

    factors: Array
    factors_std: Array
    log_likelihood: float
    design: Array
    """E[x | y]."""
    means: Array
    """E[f(x) | y]."""


class _Smoother:
    """A kernel density of (x, f(x)) on the donors, which keeps their mean and covariance.

    M points in d dimensions lie about M^(-1/d) apart. From four dimensions on no affordable
    number of them fills the space, and the density is one normal distribution.
    """

    def __init__(
        self, conditional: Conditional, function: Function, columns: Array, least_bandwidth: float
    ) -> None:
        self.conditional, self.function, self.columns = conditional, function, columns
        continuous, residuals = conditional.continuous, conditional.residuals
        count = min(max(MOST_CANDIDATES // conditional.n_combinations, 16), MOST_DONORS)
        steps = np.zeros((len(residuals), len(conditional.centre)))
        steps[:, continuous] = residuals
        self.steps = evenly(steps, count)
        self.steps -= self.steps.mean(axis=0)
        spacing = 4 * len(self.steps) ** (-1 / max(len(continuous), 1))
        self.bandwidth = float(np.clip(spacing, least_bandwidth, 1))
        typical, weights = conditional.candidates(conditional.centre[None])
        middle = typical[0, weights[0].argmax()]
        around = self._points(middle + steps) - self._points(middle[None])
        self.shift = around.mean(axis=0)
        around -= self.shift
        self.covariance = self.bandwidth**2 * around.T @ around / len(around)

    @property
    def n_steps(self) -> int:
        return 1 if self.bandwidth == 1 else len(self.steps)

    def _points(self, rows: Array) -> Array:
        flat = rows.reshape(-1, rows.shape[-1])
        return np.hstack([flat[:, self.columns], self.function(flat)]).reshape(*rows.shape[:-1], -1)

    def mixture(self, design: Array) -> Mixture:
        distinct, index = np.unique(design, axis=0, return_inverse=True)
        rows, weights = self.conditional.candidates(distinct)
        if self.bandwidth == 1:
            points = self._points(rows) + self.shift
        else:
            points = self._points(rows[:, :, None] + self.steps)
            centre = points.mean(axis=2, keepdims=True)
            points = centre + np.sqrt(1 - self.bandwidth**2) * (points - centre)
            points = points.reshape(len(rows), -1, points.shape[-1])
            weights = np.repeat(weights, self.n_steps, axis=1) / self.n_steps
        return Mixture(self.columns, points[index.ravel()], weights[index.ravel()], self.covariance)


def some_of(evidence: Evidence, rows: Array) -> Evidence:
    """The evidence of some samples, without its constant."""
    used, first, index, count = np.unique(evidence.patterns.index[rows], True, True, True)
    return Evidence(
        evidence.scores[rows], evidence.precision[used], 0, Patterns(index, first, count)
    )


@dataclass(frozen=True)
class Weighed:
    """A `Mixture` after the views have been seen."""

    mixture: Mixture
    posterior: Posterior
    """Given the component at the prior's mean."""
    offsets: Array
    """``(sample, candidate, factor)``: d = f(x_c) less that mean."""
    turned: Array
    """Omega d."""
    weights: Array
    log_likelihood: float

    @classmethod
    def given(cls, mixture: Mixture, evidence: Evidence, covariance: Array) -> "Weighed":
        """A candidate adds g'd - d'Omega d / 2 to the log-likelihood, whose gradient is g."""
        q, means = len(mixture.columns), mixture.means
        posterior = Posterior.given(evidence, means, covariance + mixture.covariance[q:, q:])
        offsets = mixture.points[..., q:] - means[:, None]
        information, index = posterior.information, evidence.patterns.index
        turned = offsets @ (information if len(information) == 1 else information[index])
        slopes = posterior.gradient[:, None] - turned / 2
        logs = np.log(np.maximum(mixture.weights, 1e-300)) + np.sum(offsets * slopes, axis=2)
        totals = logsumexp(logs, axis=1, keepdims=True)
        total = posterior.log_likelihood + float(np.sum(totals))
        return cls(mixture, posterior, offsets, turned, np.exp(logs - totals), total)

    def average(self, values: Array) -> Array:
        return np.einsum("ic,icf->if", self.weights, values)

    @property
    def factors(self) -> Array:
        """E[u | y, c], which moves by (I - Sigma Omega) d."""
        moves = self.offsets - self.turned @ self.posterior.covariance
        return self.posterior.factors[:, None] + moves

    @property
    def points(self) -> Array:
        """E[(x, f) | y, c]: within a component it moves by Cov[(x, f), f] (g - Omega d)."""
        slopes, mixture = self.posterior.gradient[:, None] - self.turned, self.mixture
        return mixture.points + slopes @ mixture.covariance[len(mixture.columns) :]


@dataclass(frozen=True)
class Unknown:
    """Some samples' covariates, of which those in ``mask`` are unknown."""

    design: Array
    mask: Array
    distribution: CovariateDistribution
    function: Function
    keep_evidence: bool = False
    """Whether a pass is to return what the views say of the samples that lack anything."""
    least_bandwidth: float = LEAST_BANDWIDTH

    def take(self, rows: Array | slice) -> "Unknown":
        return replace(self, design=self.design[rows], mask=self.mask[rows])

    def mixtures(self, n_factors: int) -> Iterator[tuple[Array, Mixture]]:
        """Slabs of the samples that lack anything, with their priors."""
        for pattern, rows in patterns(self.mask):
            conditional = self.distribution.conditional(pattern)
            smoother = _Smoother(
                conditional, self.function, np.flatnonzero(pattern), self.least_bandwidth
            )
            width = max(smoother.n_steps * (len(pattern) + n_factors), n_factors**2)
            for some in conditional.slabs(rows, width):
                yield some, smoother.mixture(np.where(pattern, 0.0, self.design[some]))

    def weighed(self, evidence: Evidence, covariance: Array) -> Iterator[tuple[Array, Weighed]]:
        for rows, mixture in self.mixtures(len(covariance)):
            yield rows, Weighed.given(mixture, some_of(evidence, rows), covariance)

    def integrate(self, plain: Posterior) -> Integrated:
        """``plain`` is right for the samples that lack nothing, and stays as it is for them."""
        factors, deviations = plain.factors.copy(), plain.factors_std
        design, means, total = self.design.copy(), plain.means.copy(), plain.log_likelihood
        for rows, weighed in self.weighed(plain.evidence, plain.covariance):
            mixture, evidence = weighed.mixture, weighed.posterior.evidence
            total += weighed.log_likelihood
            total -= Posterior.given(evidence, plain.means[rows], plain.covariance).log_likelihood
            components = weighed.factors
            factors[rows] = weighed.average(components)
            between = weighed.average((components - factors[rows, None]) ** 2)
            deviations[rows] = np.sqrt(weighed.posterior.factors_std**2 + between)
            design[np.ix_(rows, mixture.columns)], means[rows] = np.split(
                weighed.average(weighed.points), [len(mixture.columns)], axis=1
            )
        return Integrated(factors, deviations, total, design, means)
