"""The E-step: what the data say about the factors, and the likelihood that goes with it."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import (
    WELL_CONDITIONED,
    cholesky,
    diagonal_scale,
    inverse,
    inverse_roots,
    triangular_inverse,
)
from mvfa.core.scoring.evidence import Evidence, Projection

__all__ = ["Evidence", "Posterior", "Projection"]


@dataclass(frozen=True)
class Posterior(ABC):
    """The distribution of the factors given the data, for a prior N(means, covariance).

    With b = V'N^-1 y, Delta = V'N^-1 V and the prior N(m, Sigma), a sample's factors have the
    covariance S = (Sigma^-1 + Delta)^-1 and the mean m + S (b - Delta m).
    """

    evidence: Evidence
    means: Array
    """``(row, factor)``: m."""
    covariance: Array
    """``(factor, factor)``: Sigma."""
    log_determinant: float
    """The sum over samples of log |I + Delta Sigma|."""

    @staticmethod
    def given(evidence: Evidence, means: Array, covariance: Array) -> "Posterior":
        """The quicker form where it is accurate, and otherwise the general one."""
        if evidence.least_squares is not None:
            deviations = evidence.least_squares.factors - means
            complete = _CompletePosterior.of(evidence, means, covariance, deviations)
            if complete is not None:
                return complete
        return _GeneralPosterior.of(evidence, means, covariance)

    @staticmethod
    def independent(evidence: Evidence, means: Array, variance: Array) -> "Posterior":
        """As `given` with a diagonal Sigma, where the factors and their deviations are wanted."""
        if evidence.least_squares is None:
            with suppress(np.linalg.LinAlgError):  # Rounding has left a Delta indefinite.
                return _IndependentPosterior.of(evidence, means, variance)
        return Posterior.given(evidence, means, np.diag(variance))

    def with_means(self, means: Array) -> "Posterior":
        return replace(self, means=means)

    def with_covariance(self, covariance: Array) -> "Posterior":
        return Posterior.given(self.evidence, self.means, covariance)

    def mean_step(self, span: Array) -> Array:
        """Newton's step of the means along orthonormal columns, if all samples had one Omega."""
        average = self.total_information / self.evidence.patterns.count.sum()
        return span.T @ self.gradient @ inverse(average)

    @property
    @abstractmethod
    def spread(self) -> Array:
        """``(pattern, factor, factor)``: S = Cov[u | y]."""

    @property
    @abstractmethod
    def gradient(self) -> Array:
        """``(row, factor)``: Sigma^-1 S (b - Delta m), the log-likelihood's slope in m."""

    @property
    @abstractmethod
    def information(self) -> Array:
        """``(pattern, factor, factor)``: Omega = (Sigma + Delta^-1)^-1, its curvature in m."""

    @cached_property
    def total_information(self) -> Array:
        """The sum of Omega over the samples."""
        return self.evidence.patterns.total(self.information)

    @cached_property
    def innovations(self) -> Array:
        """b - Delta m: the scores, less what the prior expects of them."""
        evidence = self.evidence
        return evidence.scores - evidence.patterns.apply(evidence.precision, self.means)

    @cached_property
    def covariance_gradient(self) -> Array:
        """Twice the log-likelihood's slope in Sigma: the sum of gg' - Omega, for the slopes g."""
        return self.gradient.T @ self.gradient - self.total_information

    @cached_property
    def residuals(self) -> Array:
        """E[U - f(X) | Y]."""
        return self.gradient @ self.covariance

    @cached_property
    def factors(self) -> Array:
        """E[U | Y]."""
        return self.means + self.residuals

    @property
    def factors_std(self) -> Array:
        """``(row, factor)``: the posterior standard deviations."""
        variance = np.maximum(np.diagonal(self.spread, axis1=1, axis2=2), 0.0)
        return np.sqrt(variance).take(self.evidence.patterns.index, axis=0)

    @cached_property
    def log_likelihood(self) -> float:
        """By Woodbury, a sample's quadratic form is y'N^-1 y - m'b - E[u]'(b - Delta m)."""
        explained = np.vdot(self.means, self.evidence.scores)
        explained += np.vdot(self.factors, self.innovations)
        return float(-0.5 * (self.evidence.constant + self.log_determinant - explained))


@dataclass(frozen=True)
class _CompletePosterior(Posterior):
    """All samples have one Delta, and so least-squares scores z ~ N(m, Sigma + Delta^-1).

    The likelihood then needs only the scatter of z - m, whatever the number of samples.
    """

    omega: Array
    """(Sigma + Delta^-1)^-1."""
    deviations: Array
    """z - m."""

    @classmethod
    def of(
        cls, evidence: Evidence, means: Array, covariance: Array, deviations: Array
    ) -> "_CompletePosterior | None":
        """None if Sigma + Delta^-1 is nearly singular."""
        least_squares = evidence.least_squares
        assert least_squares is not None
        root = cholesky(covariance + least_squares.error, WELL_CONDITIONED)
        if root is None:
            return None
        inverse_root = triangular_inverse(root)
        omega = inverse_root.T @ inverse_root
        # |I + Delta Sigma| = |Delta| |Sigma + Delta^-1|.
        of_one_sample = least_squares.log_determinant + 2 * np.log(root.diagonal()).sum()
        log_determinant = of_one_sample * evidence.patterns.count[0]
        return cls(evidence, means, covariance, log_determinant, omega, deviations)

    @cached_property
    def _scatter(self) -> Array:
        return self.deviations.T @ self.deviations

    def with_means(self, means: Array) -> Posterior:
        return replace(self, means=means, deviations=self.deviations + (self.means - means))

    def with_covariance(self, covariance: Array) -> Posterior:
        found = self.of(self.evidence, self.means, covariance, self.deviations)
        return found or super().with_covariance(covariance)

    def mean_step(self, span: Array) -> Array:
        return span.T @ self.deviations

    @cached_property
    def _gain(self) -> Array:
        """Omega Sigma, which takes z - m to E[u] - m."""
        return self.omega @ self.covariance

    @cached_property
    def spread(self) -> Array:
        assert self.evidence.least_squares is not None
        # S = Delta^-1 Omega Sigma.
        return (self.evidence.least_squares.error @ self._gain)[None]

    @cached_property
    def gradient(self) -> Array:
        return self.deviations @ self.omega

    @property
    def information(self) -> Array:
        return self.omega[None]

    @cached_property
    def covariance_gradient(self) -> Array:
        return self.omega @ self._scatter @ self.omega - self.total_information

    @cached_property
    def residuals(self) -> Array:
        return self.deviations @ self._gain

    @cached_property
    def log_likelihood(self) -> float:
        assert self.evidence.least_squares is not None
        # The quadratic form is y'N^-1 y - z'b + (z - m)' Omega (z - m).
        explained = self.evidence.least_squares.explained - np.vdot(self.omega, self._scatter)
        return float(-0.5 * (self.evidence.constant + self.log_determinant - explained))


@dataclass(frozen=True)
class _GeneralPosterior(Posterior):
    """Sigma may be singular, and so may Delta, as it is for a sample that lacks a view."""

    resolvent: Array
    """``(pattern, factor, factor)``: (I + Delta Sigma)^-1."""

    @classmethod
    def of(cls, evidence: Evidence, means: Array, covariance: Array) -> Posterior:
        # A similarity transform takes the factors' units out before the matrix is inverted.
        scale = diagonal_scale(evidence.total_precision)
        units = scale[:, None] / scale
        balanced = np.eye(len(scale)) + evidence.precision @ covariance / units
        log_determinant = evidence.patterns.count @ np.linalg.slogdet(balanced)[1]
        return cls(evidence, means, covariance, log_determinant, np.linalg.inv(balanced) * units)

    @cached_property
    def spread(self) -> Array:
        return self.covariance @ self.resolvent

    @cached_property
    def gradient(self) -> Array:
        return self.evidence.patterns.apply(self.resolvent, self.innovations)

    @cached_property
    def information(self) -> Array:
        return self.resolvent @ self.evidence.precision


@dataclass(frozen=True)
class _IndependentPosterior(Posterior):
    """With Sigma = D^2, S = D (I + D Delta D)^-1 D, which takes one Cholesky factor a pattern."""

    root: Array
    """``(pattern, factor, factor)``: R, with S = R'R."""

    @classmethod
    def of(cls, evidence: Evidence, means: Array, variance: Array) -> Posterior:
        deviation = np.sqrt(variance)
        scaled = evidence.precision * np.outer(deviation, deviation)
        scaled += np.eye(len(variance))
        root = inverse_roots(scaled)
        of_patterns = -2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        root *= deviation
        return cls(evidence, means, np.diag(variance), evidence.patterns.count @ of_patterns, root)

    @cached_property
    def residuals(self) -> Array:
        apply = self.evidence.patterns.apply
        return apply(self.root.mT, apply(self.root, self.innovations))

    @property
    def factors_std(self) -> Array:
        variance = np.einsum("pgf,pgf->pf", self.root, self.root)
        return np.sqrt(variance).take(self.evidence.patterns.index, axis=0)

    @cached_property
    def spread(self) -> Array:
        return self.root.mT @ self.root

    @cached_property
    def gradient(self) -> Array:
        evidence = self.evidence
        return self.innovations - evidence.patterns.apply(evidence.precision, self.residuals)

    @cached_property
    def information(self) -> Array:
        precision = self.evidence.precision
        return precision - precision @ self.spread @ precision
