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
"""For one sample, over all combinations of its discrete variables. The cost grows with them."""
LEAST_DONORS = 16
"""However many combinations there are. At this number, one variable's bandwidth is a quarter."""

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Mixture:
    """The prior of some samples' unknown ``columns`` x, and of f(x)."""

    columns: Array
    covariates: Array
    """``(sample, candidate, column)``: the mean of x in each component."""
    factor_means: Array
    """``(sample, candidate, factor)``: the mean of f(x) in each component."""
    weights: Array
    """``(sample, candidate)``."""
    covariance_xx: Array
    """``(column, column)``. This and the next two are covariances within any one component."""
    covariance_xf: Array
    """``(column, factor)``."""
    covariance_ff: Array
    """``(factor, factor)``: C."""

    @property
    def means(self) -> Array:
        """``(sample, factor)``: E[f(x)]."""
        return np.einsum("ic,icf->if", self.weights, self.factor_means)

    @property
    def variances(self) -> Array:
        """``(sample, factor)``: Var[f(x)], between the components and within them."""
        squares = (self.factor_means - self.means[:, None]) ** 2
        return np.einsum("ic,icf->if", self.weights, squares) + self.covariance_ff.diagonal()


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
        self.conditional = conditional
        self.function = function
        self.columns = columns
        # Each donor's residual, as a step from a row of the design.
        all_steps = np.zeros((len(conditional.residuals), len(conditional.centre)))
        all_steps[:, conditional.continuous] = conditional.residuals
        affordable = max(MOST_CANDIDATES // conditional.n_combinations, LEAST_DONORS)
        self.steps = evenly(all_steps, min(affordable, MOST_DONORS))
        self.steps -= self.steps.mean(axis=0)
        # The donors span about four standard deviations along each axis.
        n_dimensions = max(len(conditional.continuous), 1)
        spacing = 4 * len(self.steps) ** (-1 / n_dimensions)
        self.bandwidth = float(np.clip(spacing, least_bandwidth, 1))

        # The kernel has the shape of (x, f(x)) about the likeliest candidate of an average sample.
        candidates, weights = conditional.candidates(conditional.centre[None])
        typical = candidates[0, weights[0].argmax()]
        moves = self._points(typical + all_steps) - self._points(typical[None])
        self.shift = moves.mean(axis=0)
        """How far the steps move the mean of (x, f(x)), as they do if f is curved."""
        moves -= self.shift
        self.covariance = self.bandwidth**2 * moves.T @ moves / len(moves)

    @property
    def n_steps(self) -> int:
        """The components for each combination of the discrete variables."""
        return 1 if self.bandwidth == 1 else len(self.steps)

    def _points(self, rows: Array) -> Array:
        """(x, f(x)) side by side, for ``(..., design column)`` rows."""
        flat = rows.reshape(-1, rows.shape[-1])
        points = np.hstack([flat[:, self.columns], self.function(flat)])
        return points.reshape(*rows.shape[:-1], -1)

    def mixture(self, design: Array) -> Mixture:
        distinct, index = np.unique(design, axis=0, return_inverse=True)
        rows, weights = self.conditional.candidates(distinct)
        if self.bandwidth == 1:
            points = self._points(rows) + self.shift
        else:
            points = self._points(rows[:, :, None] + self.steps)
            # The kernel adds h^2 of the variance, so the points keep 1 - h^2 of it.
            centre = points.mean(axis=2, keepdims=True)
            points = centre + np.sqrt(1 - self.bandwidth**2) * (points - centre)
            points = points.reshape(len(rows), -1, points.shape[-1])
            weights = np.repeat(weights, self.n_steps, axis=1) / self.n_steps
        of_sample = index.ravel()
        x = slice(len(self.columns))
        f = slice(len(self.columns), None)
        return Mixture(
            columns=self.columns,
            covariates=points[of_sample, :, x],
            factor_means=points[of_sample, :, f],
            weights=weights[of_sample],
            covariance_xx=self.covariance[x, x],
            covariance_xf=self.covariance[x, f],
            covariance_ff=self.covariance[f, f],
        )


def some_of(evidence: Evidence, rows: Array) -> Evidence:
    """The evidence of some samples, without its constant."""
    used, first, index, count = np.unique(
        evidence.patterns.index[rows], return_index=True, return_inverse=True, return_counts=True
    )
    renumbered = Patterns(index, first, count)
    return Evidence(evidence.scores[rows], evidence.precision[used], 0, renumbered)


@dataclass(frozen=True)
class Weighed:
    """A `Mixture` after the views have been seen.

    As a function of the factors' prior mean, the log-likelihood of a sample is quadratic. At the
    mixture's mean it has the gradient g and the information Omega.
    """

    mixture: Mixture
    posterior: Posterior
    """Given a component at the mixture's mean."""
    offsets: Array
    """``(sample, candidate, factor)``: d = f(x_c) less that mean."""
    gradient_changes: Array
    """``(sample, candidate, factor)``: Omega d, by which the gradient is less at a candidate."""
    weights: Array
    """``(sample, candidate)``: the posterior probabilities."""
    log_likelihood: float

    @classmethod
    def given(cls, mixture: Mixture, evidence: Evidence, covariance: Array) -> "Weighed":
        """``covariance`` is Sigma. A candidate adds g'd - d'Omega d / 2 to the log-likelihood."""
        means = mixture.means
        posterior = Posterior.given(evidence, means, covariance + mixture.covariance_ff)
        offsets = mixture.factor_means - means[:, None]
        information = posterior.information
        if len(information) > 1:
            information = information[evidence.patterns.index]
        gradient_changes = offsets @ information
        gains = np.sum(offsets * (posterior.gradient[:, None] - gradient_changes / 2), axis=2)
        log_joint = np.log(np.maximum(mixture.weights, 1e-300)) + gains
        log_marginal = logsumexp(log_joint, axis=1, keepdims=True)
        return cls(
            mixture=mixture,
            posterior=posterior,
            offsets=offsets,
            gradient_changes=gradient_changes,
            weights=np.exp(log_joint - log_marginal),
            log_likelihood=posterior.log_likelihood + float(np.sum(log_marginal)),
        )

    def average(self, values: Array) -> Array:
        """The posterior mean of ``(sample, candidate, column)`` values."""
        return np.einsum("ic,icf->if", self.weights, values)

    @property
    def factors(self) -> Array:
        """``(sample, candidate, factor)``: E[u | y, c], which moves by (I - Sigma Omega) d."""
        moves = self.offsets - self.gradient_changes @ self.posterior.covariance
        return self.posterior.factors[:, None] + moves

    @property
    def _gradients(self) -> Array:
        """At each candidate: g - Omega d."""
        return self.posterior.gradient[:, None] - self.gradient_changes

    @property
    def covariates(self) -> Array:
        """``(sample, candidate, column)``: E[x | y, c], which moves by Cov[x, f] (g - Omega d)."""
        return self.mixture.covariates + self._gradients @ self.mixture.covariance_xf.T

    @property
    def factor_means(self) -> Array:
        """``(sample, candidate, factor)``: E[f(x) | y, c], which moves by C (g - Omega d)."""
        return self.mixture.factor_means + self._gradients @ self.mixture.covariance_ff


@dataclass(frozen=True)
class Unknown:
    """Some samples' covariates, of which those in ``mask`` are unknown."""

    design: Array
    """``(sample, column)``, as is the ``mask``."""
    mask: Array
    distribution: CovariateDistribution
    function: Function
    keep_evidence: bool = False
    """Whether a pass is to return what the views say of the samples that lack anything."""
    least_bandwidth: float = LEAST_BANDWIDTH
    level_variance: Array | None = None
    """``(column, factor)``: that of a random effect, which a new subject adds to C."""

    def take(self, rows: Array | slice) -> "Unknown":
        return replace(self, design=self.design[rows], mask=self.mask[rows])

    def mixtures(self, n_factors: int) -> Iterator[tuple[Array, Mixture]]:
        """Slabs of the samples that lack anything, with their priors."""
        for pattern, rows in patterns(self.mask):
            conditional = self.distribution.conditional(pattern)
            smoother = _Smoother(
                conditional, self.function, np.flatnonzero(pattern), self.least_bandwidth
            )
            # A candidate holds a row of the design and its factors, or a matrix over the factors.
            width = max(smoother.n_steps * (len(pattern) + n_factors), n_factors**2)
            for slab in conditional.slabs(rows, width):
                mixture = smoother.mixture(np.where(pattern, 0.0, self.design[slab]))
                if self.level_variance is not None:
                    widened = mixture.covariance_ff + np.diag(pattern @ self.level_variance)
                    mixture = replace(mixture, covariance_ff=widened)
                yield slab, mixture

    def weighed(self, evidence: Evidence, covariance: Array) -> Iterator[tuple[Array, Weighed]]:
        """The `mixtures` after the views' ``evidence``, for factors with the covariance Sigma."""
        for rows, mixture in self.mixtures(len(covariance)):
            yield rows, Weighed.given(mixture, some_of(evidence, rows), covariance)

    def integrate(self, plain: Posterior) -> Integrated:
        """``plain`` is right for the samples that lack nothing, and stays as it is for them."""
        factors = plain.factors.copy()
        deviations = plain.factors_std
        design = self.design.copy()
        means = plain.means.copy()
        log_likelihood = plain.log_likelihood
        for rows, weighed in self.weighed(plain.evidence, plain.covariance):
            # The mixture's log-likelihood of these rows takes the place of their plain one.
            evidence = weighed.posterior.evidence
            replaced = Posterior.independent(
                evidence, plain.means[rows], plain.covariance.diagonal()
            )
            log_likelihood += weighed.log_likelihood
            log_likelihood -= replaced.log_likelihood
            by_candidate = weighed.factors
            factors[rows] = weighed.average(by_candidate)
            between = weighed.average((by_candidate - factors[rows, None]) ** 2)
            deviations[rows] = np.sqrt(weighed.posterior.factors_std**2 + between)
            design[np.ix_(rows, weighed.mixture.columns)] = weighed.average(weighed.covariates)
            means[rows] = weighed.average(weighed.factor_means)
        return Integrated(factors, deviations, log_likelihood, design, means)
