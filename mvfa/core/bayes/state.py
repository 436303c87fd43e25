"""The variational posterior: q(U) over the samples, and q(V) over each view's features."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.operands import Operands, SpreadParts
from mvfa.core.likelihoods.likelihood import Dispersion

LONG = 2**17
"""Arrays over more samples than this are kept in float32, which halves the memory of a
large fit. The bound's tolerance is then thousands of times its rounding error."""


def storage_type(size: int) -> type[np.floating[Any]]:
    return np.float32 if size > LONG else np.float64


def times(long: Array, small: Array) -> Array:
    """``long @ small`` in the type of the first."""
    return long @ small.astype(long.dtype, copy=False)


@dataclass(frozen=True)
class Structure:
    """Which factor loads on which view. The most widely shared factors come first."""

    support: Array
    """``(view, factor)``, boolean."""
    depth: Array
    """``(factor,)``: whether it corrects a count view's size factors. Its loadings are all 1."""

    @cached_property
    def own(self) -> list[Array]:
        """The positions of each view's factors.

        Throughout the estimator, ``own`` is one of these.
        """
        return [np.flatnonzero(row) for row in self.support]

    @cached_property
    def blocks(self) -> dict[tuple[int, ...], Array]:
        """The factors of each set of views, depth included."""
        found: dict[tuple[int, ...], list[int]] = {}
        for factor, column in enumerate(self.support.T):
            found.setdefault(tuple(np.flatnonzero(column).tolist()), []).append(factor)
        return {views: np.array(factors) for views, factors in found.items()}

    @cached_property
    def ranks(self) -> dict[tuple[int, ...], int]:
        sizes = {views: int(np.sum(~self.depth[own])) for views, own in self.blocks.items()}
        return {views: size for views, size in sizes.items() if size}

    @cached_property
    def contains(self) -> Array:
        """``(f, g)``: whether f loads on every view of g."""
        lacks_one = ~self.support.T @ self.support
        return ~lacks_one

    def in_order(self) -> tuple["Structure", Array]:
        """Sorted into blocks, without the factors that load nowhere; and their old positions."""
        blocks = sorted(self.blocks.items(), key=lambda item: (-len(item[0]), item[0]))
        order = np.concatenate([np.empty(0, int), *(own for views, own in blocks if views)])
        return Structure(self.support[:, order], self.depth[order]), order


@dataclass(frozen=True)
class Factors:
    """q(u_i) = N(mean_i, A diag(scales_i) A'), with one basis A for all samples.

    Samples that have the same weights, as complete ones do, lose nothing by this form. The
    others cost O(r) each in place of O(r^2).
    """

    mean: Array
    basis: Array
    scales: Array

    @classmethod
    def at(cls, mean: Array, variance: Array) -> "Factors":
        return cls(mean, np.eye(mean.shape[1]), np.broadcast_to(variance, mean.shape))

    @property
    def variance(self) -> Array:
        """``(sample, factor)``: the diagonal of each covariance."""
        return times(self.scales, (self.basis**2).T)

    @cached_property
    def total_covariance(self) -> Array:
        return self.basis * self.scales.sum(axis=0, dtype=float) @ self.basis.T

    @property
    def squares(self) -> Array:
        """``(factor,)``: E[u'u]."""
        of_means = np.einsum("if,if->f", self.mean, self.mean, dtype=float)
        return of_means + np.diagonal(self.total_covariance)

    def axes(self, own: Array) -> tuple[Array, Array]:
        """The columns of A that some factors involve, and that part of A."""
        columns = np.flatnonzero(self.basis[own].any(axis=0))
        return columns, self.basis[own[:, None], columns]

    def operands(self, own: Array, view: View) -> Operands:
        """The samples' side for a view with the factors ``own``. Its mean is [u, 1]."""
        columns, axes = self.axes(own)
        mean = self.mean[:, own]
        scales = self.scales[:, columns]
        squares = mean**2 + times(scales, (axes**2).T)
        ones = np.ones((len(mean), 1), mean.dtype)
        spread = np.hstack(SpreadParts(scales, squares, mean, ones))
        # The spread ends in [u, 1], and a long view has no memory to spare for a copy.
        return Operands(spread[:, -len(own) - 1 :], spread, offset=view.offset)


@dataclass(frozen=True)
class Loadings:
    """q(V) of one view, independent over its entries. The arrays are ``(factor, feature)``.

    The intercept depends on the loadings, b = intercept - centre'(v - mean), where ``centre``
    is the feature's weighted mean of the factors. That is exact for a Gaussian view.
    """

    mean: Array
    variance: Array
    slope: Array
    """How hard the prior pulls each mean towards 0."""
    centre: Array
    precision: Array
    """What the data gave each loading in the last step; 0 before the first."""
    intercept: Array
    next_weights: Array
    """``(factor, grid)``: the mixture weights of the prior, refitted for the next step."""
    dispersion: Dispersion
    weights: Array | None = None
    """Those that this posterior is under. This and the rest are known only after a step."""
    divergence: float = 0.0
    """KL(q(V), prior)."""
    log_bayes_factors: Array | None = None
    """``(factor,)``: what the bound would lose without these loadings."""

    @classmethod
    def zero(cls, view: View, depth: Array) -> "Loadings":
        intercept, dispersion = view.likelihood.start(view.margins, view.unit)
        zeros = np.zeros((len(depth), view.n_features), view.grid.dtype)
        weights = np.full((len(depth), len(view.grid)), 1 / len(view.grid))
        mean = zeros + depth[:, None]  # A correction of depth loads 1 on every feature.
        return cls(mean, zeros, zeros, zeros, zeros, intercept, weights, dispersion)

    def with_arrays(self, function: Callable[[Array], Array]) -> "Loadings":
        """Apply a function to each ``(factor, feature)`` array. What a step found is dropped."""
        return Loadings(
            mean=function(self.mean),
            variance=function(self.variance),
            slope=function(self.slope),
            centre=function(self.centre),
            precision=function(self.precision),
            intercept=self.intercept,
            next_weights=self.next_weights,
            dispersion=self.dispersion,
        )

    def take(self, factors: Array) -> "Loadings":
        """The loadings of some factors. One at the position -1 is new, and starts from 0."""

        def rows(array: Array, of_new: float = 0.0) -> Array:
            return np.vstack([array, np.full(array.shape[1], of_new, array.dtype)])[factors]

        even = 1 / self.next_weights.shape[1]
        return replace(self.with_arrays(rows), next_weights=rows(self.next_weights, even))

    def of_features(self, kept: Array | slice) -> "Loadings":
        return replace(
            self.with_arrays(lambda array: array[:, kept]),
            intercept=self.intercept[kept],
            dispersion=replace(self.dispersion, parameter=self.dispersion.parameter[kept]),
        )

    def along(self, axes: Array) -> Array:
        """``(axis, feature)``: A'v, for the part ``axes`` of the basis of q(U)."""
        return axes.T.astype(self.mean.dtype) @ self.mean

    def operands(self, along: Array | None = None) -> Operands:
        """The features' side. Its mean is [v, b], and it has a spread if A'v is given."""
        mean = np.vstack([self.mean, self.intercept], dtype=self.mean.dtype)
        if along is None:
            return Operands(mean.T, mean[:0].T, parameter=self.dispersion.parameter)
        spread = np.empty((len(along) + 2 * len(self.mean) + 1, along.shape[1]), mean.dtype).T
        parts = SpreadParts.of(spread, len(self.mean))
        np.square(along.T, out=parts.axes)
        parts.squares[:] = self.variance.T
        np.multiply(self.variance.T, self.centre.T, out=parts.linear)
        parts.constant[:, 0] = np.einsum("jf,fj->j", parts.linear, self.centre)
        parts.linear[:] *= -2
        return Operands(mean.T, spread, parameter=self.dispersion.parameter)

    def mixed(self, matrix: Array, level: Array) -> "Loadings":
        """The means that go with the factors (U - level) M^-1; a start for the next step."""
        intercept = self.intercept + level @ self.mean
        return replace(self, mean=self.along(matrix.T), intercept=intercept)
