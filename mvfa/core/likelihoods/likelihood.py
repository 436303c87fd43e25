"""What the Bayesian estimator asks of a likelihood.

An entry y has the linear predictor eta = offset + intercept + u'v. Under the variational
posterior eta has a mean m and a variance s. A likelihood gives l(m, s), a lower bound on the
expected log-likelihood that is exact at s = 0, with its slope dl/dm and its weight -2 dl/ds,
which is also its curvature in m, or very near it.
"""

from dataclasses import dataclass
from typing import Protocol

from mvfa._typing import Array


@dataclass(frozen=True)
class Margins:
    """What is known of each feature of a view before any factor is fitted."""

    count: Array
    """The number of observed entries."""
    mean: Array
    squares: Array
    """The sum of squares about the mean."""
    exposure: Array
    """The sum of exp(offset) over the observed entries."""
    tally: Array
    """For counts, rows of (feature, value, frequency) over the values above 0."""
    freedom: float = 1.0
    """The share of the samples that are linearly independent."""


@dataclass(frozen=True)
class Dispersion:
    """Each feature's own parameter of a likelihood, with the prior that they share."""

    parameter: Array
    prior: tuple[float, ...] = ()
    constant: float = 0.0
    """The part of the bound that `Likelihood.expand` leaves out: all that eta does not enter."""


@dataclass(frozen=True)
class Expansion:
    """The log-likelihood of a block of entries about m. Gaps have a slope and a weight of 0."""

    log_likelihood: Array
    """l(m, s), summed by feature."""
    slope: Array
    weight: Array
    statistics: Array
    """``(feature, any)``: further sums that `Likelihood.refit` needs."""


class Likelihood(Protocol):
    """``observed`` is 1 for an entry and 0 for a gap, or None if there are no gaps."""

    name: str
    quadratic: bool
    """Whether the weight w is constant. Then l(m, s) = l(m, 0) - w s / 2, and s is never formed."""
    has_depth: bool
    """Whether each sample has a size factor, whose logarithm is the offset."""
    domain: str
    """The values that are allowed, in words."""

    def invalid(self, values: Array) -> Array:
        """Which finite values are outside the domain."""

    def standardise(self, margins: Margins) -> tuple[Array, Array]:
        """The shift and the unit of each feature. All else sees (y - shift) / unit."""

    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        """The intercepts and the dispersion of a model with no factors."""

    def linearise(self, values: Array, predictor: Array) -> Array:
        """Residuals that are roughly linear in eta, whose principal components start a fit."""

    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        """``predictor`` is m, and ``variance`` is s or None for 0. Both may be overwritten."""

    def weight(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Array:
        """Nearly the weight of `expand`, at less cost. It only serves to size a step."""

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        """A better dispersion, given each feature's ``expected`` log-likelihood under ``old``."""

    def noise(self, parameter: Array) -> Array:
        """The parameter as a result reports it, in standard units."""

    def parameter(self, noise: Array) -> Array:
        """The inverse of `noise`."""

    def normaliser(self, values: Array, parameter: Array) -> Array:
        """What `expand` leaves out of each entry's log-likelihood, at a known parameter."""

    def mean(self, predictor: Array, variance: Array | float = 0.0) -> Array:
        """The expected value, for a predictor that is normal with the given variance."""

    def deviance(self, values: Array, mean: Array, parameter: Array | None = None) -> Array:
        """Each entry's deviance from an expected value; without ``parameter``, for any model."""
