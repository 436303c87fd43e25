"""The E-step: what the data say about the factors, and the likelihood that goes with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.data import Data, Groups
from mvfa.core.linalg import diagonal_scale, packed_outer, unpack
from mvfa.core.views import DenseView, ProjectedView, View


@dataclass(frozen=True)
class Parameters:
    """y_k = offsets[k] + loadings[k] u + N(0, noise[k]), where u ~ N(means, covariance)."""

    loadings: tuple[Array, ...]
    offsets: tuple[Array, ...]
    noise: Array
    covariance: Array
    means: Array
    """f(X), ``(row, factor)``."""


@dataclass(frozen=True)
class Projection:
    """One view, less its offset, seen through its loadings W."""

    scores: Array
    """W'y for each row."""
    gram: Array
    """W'W over the observed features: ``(d, d)``, or ``(row, d, d)`` with scattered gaps."""
    squares: float
    present: Array
    n_entries: float

    @classmethod
    def less_offset(
        cls,
        products: Array,
        gram: Array,
        squares: float,
        ones: Array,
        present: Array,
        n_entries: float,
    ) -> "Projection":
        """From B'y, B'B and |y|^2 with B = (W, m), where the offset m counts ``ones`` times a row.

        W'(y - m) = W'y - W'm, and |y - m|^2 = |y|^2 - m'y - m'(y - m).
        """
        centred = products - ones[:, None] * gram[..., -1]
        squares = squares - ones @ (products[:, -1] + centred[:, -1])
        return cls(centred[:, :-1], gram[..., :-1, :-1], squares, present, n_entries)

    def gram_by_group(self, groups: Groups) -> Array:
        if self.gram.ndim == 3:
            return self.gram
        return self.present[groups.first, None, None] * self.gram


def project(view: View, loadings: Array, offset: Array, data: Data) -> Projection:
    both = np.column_stack([loadings, offset])
    if isinstance(view, ProjectedView):
        products, gram = view.values @ both, view.grams(both)
    elif isinstance(view, DenseView):
        products, gram = view.values @ both, both.T @ both
    else:
        products, packed = view.entries.right(both, packed_outer(both))
        gram = unpack(packed, both.shape[1])
    ones, n_entries = data.rows.ones * view.present, view.n_entries(data.rows.count)
    return Projection.less_offset(products, gram, view.squares, ones, view.present, n_entries)


@dataclass(frozen=True)
class Evidence:
    """All that the likelihood needs from the views, with N the noise covariance."""

    scores: Array
    """V' N^-1 y for each row."""
    precision: Array
    """Delta = V' N^-1 V for each group."""
    constant: float
    """Minus twice the log-likelihood of a model with no factors."""
    groups: Groups

    @classmethod
    def combine(
        cls, projections: list[Projection | None], noise: Array, layout: Layout, groups: Groups
    ) -> "Evidence":
        scores = np.zeros((len(groups.index), layout.n_factors))
        precision = np.zeros((len(groups.count), layout.n_factors, layout.n_factors))
        constant = 0.0
        for k, view in enumerate(projections):
            if view is not None:
                scores += view.scores @ (np.eye(layout.n_factors)[layout.of_view[k]] / noise[k])
                precision[layout.squares[k]] += view.gram_by_group(groups) / noise[k]
                constant += view.squares / noise[k] + view.n_entries * np.log(2 * np.pi * noise[k])
        return cls(scores, precision, constant, groups)


def project_all(data: Data, parameters: Parameters) -> list[Projection]:
    parts = zip(data.views, parameters.loadings, parameters.offsets, strict=True)
    return [project(view, loadings, offset, data) for view, loadings, offset in parts]


def gather_evidence(data: Data, layout: Layout, parameters: Parameters) -> Evidence:
    return Evidence.combine([*project_all(data, parameters)], parameters.noise, layout, data.groups)


@dataclass(frozen=True)
class Posterior:
    """The distribution of the factors given the data, for a prior N(means, covariance).

    All of it follows from ``damping`` = (I + Delta Sigma)^-1, so Sigma may be singular, and so
    may Delta, as it is for a sample that lacks a view.
    """

    evidence: Evidence
    means: Array
    covariance: Array
    damping: Array
    log_determinant: float

    @classmethod
    def given(cls, evidence: Evidence, means: Array, covariance: Array) -> "Posterior":
        scale = diagonal_scale(evidence.groups.total(evidence.precision))
        units = scale[:, None] / scale
        balanced = np.eye(len(scale)) + evidence.precision @ covariance / units
        log_determinant = evidence.groups.count @ np.linalg.slogdet(balanced)[1]
        return cls(evidence, means, covariance, np.linalg.inv(balanced) * units, log_determinant)

    def with_means(self, means: Array) -> "Posterior":
        return replace(self, means=means)

    @cached_property
    def _surprise(self) -> Array:
        evidence = self.evidence
        return evidence.scores - evidence.groups.apply(evidence.precision, self.means)

    @cached_property
    def gradient(self) -> Array:
        """The derivative of the log-likelihood in ``means``."""
        return self.evidence.groups.apply(self.damping, self._surprise)

    @cached_property
    def information(self) -> Array:
        """Omega = (Sigma + Delta^-1)^-1 for each group: the curvature in a sample's mean."""
        return self.damping @ self.evidence.precision

    @cached_property
    def covariance_gradient(self) -> Array:
        """Twice the derivative of the log-likelihood in Sigma."""
        return self.gradient.T @ self.gradient - self.evidence.groups.total(self.information)

    @cached_property
    def residuals(self) -> Array:
        """E[U - f(X) | Y]."""
        return self.gradient @ self.covariance

    @cached_property
    def factors(self) -> Array:
        """E[U | Y]."""
        return self.means + self.residuals

    @cached_property
    def spread(self) -> Array:
        """Cov[u | y] for each group."""
        return self.covariance @ self.damping

    @property
    def factors_std(self) -> Array:
        variance = np.maximum(np.diagonal(self.spread, axis1=1, axis2=2), 0.0)
        return np.sqrt(variance).take(self.evidence.groups.index, axis=0)

    @cached_property
    def log_likelihood(self) -> float:
        explained = np.vdot(self.means, self.evidence.scores) + np.vdot(
            self.factors, self._surprise
        )
        return float(-0.5 * (self.evidence.constant + self.log_determinant - explained))


def posterior_of(data: Data, layout: Layout, parameters: Parameters) -> Posterior:
    evidence = gather_evidence(data, layout, parameters)
    return Posterior.given(evidence, parameters.means, parameters.covariance)
