"""What the Bayesian estimator asks of a likelihood.

An entry y has the linear predictor eta = offset + intercept + u'v. Under the variational
posterior eta has a mean m and a variance s. A likelihood gives l(m, s), a lower bound on the
expected log-likelihood that is exact at s = 0, with its slope dl/dm and its weight -2 dl/ds,
which is also its curvature in m, or very near it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods.noise_prior import moderated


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
    undetected: Array | float = 0.0
    """How many of the entries are non-detects. The mean is that of the others."""
    origin: Array | float = 0.0
    """Where the standardised 0 lies, in the units that ``unit`` is in."""

    @classmethod
    def joined(cls, parts: Sequence["Margins"]) -> "Margins":
        """Those of sets of features side by side."""
        starts = np.cumsum([0, *(len(part.count) for part in parts[:-1])])
        tallies = [
            part.tally + np.array([start, 0, 0]) for part, start in zip(parts, starts, strict=True)
        ]
        names = "count", "mean", "squares", "exposure", "undetected"
        count, mean, squares, exposure, undetected = (
            np.concatenate([getattr(part, name) for part in parts]) for name in names
        )
        return cls(count, mean, squares, exposure, np.vstack(tallies), undetected=undetected)

    @property
    def dof(self) -> Array:
        """The degrees of freedom of ``squares``. The feature's mean takes one."""
        return np.maximum(self.count - 1, 1) * self.freedom


@dataclass(frozen=True)
class Dispersion:
    """Each feature's own parameters of a likelihood, with the prior that they share."""

    parameter: Array
    """``(feature,)``, or ``(feature, parameter)`` if there are several."""
    prior: tuple[float, ...] = ()
    constant: float = 0.0
    """The part of the bound that `Likelihood.expand` leaves out: all that eta does not enter."""
    fixed_prior: bool = False
    """Whether `Likelihood.refit` is to leave the prior as it is; see `Likelihood.separable`."""


@dataclass(frozen=True)
class Expansion:
    """The log-likelihood of a block of entries about m. Gaps have a slope and a weight of 0."""

    log_likelihood: Array
    """l(m, s), summed by feature."""
    slope: Array
    weight: Array
    statistics: Array
    """``(feature, any)``: further sums that `Likelihood.refit` needs."""


class Likelihood(ABC):
    """A subclass supplies `start`, `expand` and `normaliser`, and whatever else differs.

    ``observed`` is 1 for an entry and 0 for a gap, or None if there are no gaps. ``parameter`` is
    that of `Dispersion`, for the columns at hand.
    """

    name: str
    domain = "any real numbers"
    """The values that are allowed, in words."""
    effect = "s.d."
    """The unit of a loading, in words."""
    identity_link = False
    """Whether eta is the expected value itself. Shares are then of the sum of squares, and not of
    the deviance, and the principal components of the values start a fit."""
    standardised = False
    """Whether values may be shifted and scaled, as under ``scale=``. It needs the identity link."""
    constant_weight = False
    """Whether the noise is normal, with the ``parameter`` as its precision. Then s is never formed,
    a view without gaps takes one matrix product, and maximum likelihood can fit it too."""
    has_depth = False
    """Whether each sample has a size factor, whose logarithm is the offset."""
    gaps_are_low = False
    """Whether the gaps of a sample that has the view are entries too: values that were too low to
    be detected. They reach every method as `censored.NOT_DETECTED`."""
    separable = False
    """Whether `refit` can take the features a few at a time, under a fixed prior. Of their margins
    it then gets only the ``count``, the ``tally`` and the ``freedom``."""
    mean_range = -np.inf, np.inf
    """The expected values that are possible."""

    def invalid(self, values: Array) -> Array:
        """Which finite values are outside the domain."""
        return np.zeros(values.shape, bool)

    def standardise(self, margins: Margins) -> tuple[Array, Array]:
        """The shift and the unit of each feature. All else sees (y - shift) / unit."""
        if self.standardised:
            return margins.mean, np.sqrt(moderated(margins.squares, margins.dof))
        return np.zeros(len(margins.mean)), np.ones(len(margins.mean))

    def events(self, margins: Margins) -> Array:
        """The number of each feature's entries that say much, which tolerances count."""
        return margins.count

    @abstractmethod
    def start(self, margins: Margins, unit: Array) -> tuple[Array, Dispersion]:
        """The intercepts and the dispersion of a model with no factors."""

    def with_noise(self, dispersion: Dispersion, noise: Array) -> Dispersion:
        """Under the identity link: a better start, given the noise that some components leave."""
        return Dispersion(self.parameter(noise))

    def completed(self, values: Array, predictor: Array, parameter: Array) -> Array:
        """The values, with the expected one in place of each non-detect."""
        return values

    def linearise(self, values: Array, predictor: Array) -> Array:
        """Under a link: residuals, roughly linear in eta, whose components start a fit."""
        return values - self.mean(predictor)

    @abstractmethod
    def expand(
        self,
        values: Array,
        observed: Array | None,
        predictor: Array,
        variance: Array | None,
        parameter: Array,
    ) -> Expansion:
        """``predictor`` is m, and ``variance`` is s or None for 0. Both may be overwritten."""

    def refit(
        self, old: Dispersion, margins: Margins, unit: Array, expected: Array, statistics: Array
    ) -> Dispersion:
        """A better dispersion, given each feature's ``expected`` log-likelihood under ``old``.

        That is at the loadings after a step. ``statistics`` are those of `expand` before it, with
        two more columns: the sums of the slopes and of the weights.
        """
        return old

    def next_prior(
        self, dispersion: Dispersion, margins: Margins, unit: Array
    ) -> tuple[float, ...]:
        """After all features have been refitted under a fixed prior: one that suits them better."""
        return dispersion.prior

    def noise(self, parameter: Array) -> Array:
        """``(feature,)``: what a result reports as ``feature_noise``, in standard units."""
        return np.full(len(parameter), np.nan)

    def parameter(self, noise: Array) -> Array:
        """Parameters that have this `noise`."""
        return np.ones(len(noise))

    @abstractmethod
    def normaliser(self, values: Array, parameter: Array) -> Array:
        """What `expand` leaves out of each entry's log-likelihood, at a known parameter."""

    def mean(self, predictor: Array, variance: Array | float = 0.0) -> Array:
        """The expected value, for a predictor that is normal with the given variance."""
        return predictor

    def deviance(self, values: Array, mean: Array, parameter: Array | None = None) -> Array:
        """Each entry's deviance from an expected value; without ``parameter``, for any model."""
        return (values - mean) ** 2
