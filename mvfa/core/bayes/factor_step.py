"""Given q(V), the bound, and the update of q(U)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from mvfa._typing import Array
from mvfa.core.bayes.factor_prior import FactorPrior, RidgeDesign
from mvfa.core.bayes.loading_step import TINY, within_reach
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.operands import Curvature, SpreadParts
from mvfa.core.bayes.state import Factors, Loadings, Structure, times
from mvfa.core.bayes.view_step import Updated, sample_sums


@dataclass(frozen=True)
class Problem:
    """What is fitted."""

    views: Sequence[View]
    design: RidgeDesign
    on_sweep: Callable[[], None] = lambda: None
    """For a progress bar."""

    @property
    def n_samples(self) -> int:
        return len(self.design.matrix)

    @property
    def n_entries(self) -> int:
        """Those that tolerances count; see `View.events`."""
        return int(sum(view.events.sum() for view in self.views))


@dataclass(frozen=True)
class State:
    """A variational posterior with its priors, its bound, and the bound's slope in the factors."""

    structure: Structure
    factors: Factors
    prior: FactorPrior
    loadings: tuple[Loadings, ...]
    bound: float
    gradient: Array
    """``(sample, factor)``."""
    information: tuple[Array, ...]
    """For each view, E[V' W V] of an average sample that has it."""

    @property
    def scores(self) -> Array:
        """The means of the factors, without the corrections of depth."""
        return self.factors.mean[:, ~self.structure.depth]


def _basis(structure: Structure, prior: FactorPrior, information: Sequence[Array]) -> Array:
    """A with A A' the covariance of an average sample that has all views.

    A is triangular by blocks, so a view involves only its own and the shared columns. Within a
    block it also diagonalises the prior, and so suits samples with any multiple of the weights.
    """
    precision = np.diag(1 / prior.variance)
    for own, matrix in zip(structure.own, information, strict=True):
        precision[own[:, None], own] += matrix
    if not len(precision):
        return precision
    # precision = R R' with R upper triangular, which is Cholesky's factor of the reversed matrix.
    upper = np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]
    basis = scipy.linalg.lapack.dtrtri(upper.T, lower=True)[0]
    for own in structure.blocks.values():
        columns = basis[:, own]
        basis[:, own] = columns @ np.linalg.eigh(columns.T / prior.variance @ columns)[1]
    return basis


def _rebased(factors: Factors, basis: Array) -> Factors:
    """With the same variances along the axes of another basis."""
    old_axes = np.linalg.solve(basis, factors.basis)
    return Factors(factors.mean, basis, times(factors.scales, (old_axes**2).T))


def evaluate(
    problem: Problem,
    structure: Structure,
    factors: Factors,
    prior: FactorPrior,
    views: Sequence[Updated],
) -> State:
    """Update the covariances of q(U), and find the bound and its gradient in the means."""
    n = problem.n_samples
    information = tuple(view.information for view in views)
    best_basis = _basis(structure, prior, information)
    # The entries are evaluated at the present covariances, as the new basis sees them. The bound
    # is then carried to the new scales along its slope, which for a Gaussian view is exact.
    # The sums of a wide view were made before that basis was known, so then it changes last.
    summed = any(view.sums is not None for view in views)
    if not summed:
        factors = _rebased(factors, best_basis)
    basis = factors.basis

    # The prior gives -(u - Xb)^2 / 2 sigma^2 - log(sigma^2) / 2 for each sample and factor.
    gradient = (prior.means(problem.design) - factors.mean).astype(factors.mean.dtype, copy=False)
    bound = -np.einsum("if,if->f", gradient, gradient, dtype=float) @ (0.5 / prior.variance)
    bound -= prior.cost.sum() + n / 2 * np.log(prior.variance).sum()
    gradient /= prior.variance
    precision = np.full_like(gradient, 1 / prior.variance @ basis**2)
    for view, updated, own in zip(problem.views, views, structure.own, strict=True):
        bound += _add_view(view, updated, factors, own, gradient, precision)

    # At scales = 1 / precision, the terms that are linear in them cancel the entropy's constant.
    bound += n * np.linalg.slogdet(basis)[1] - np.log(precision).sum(dtype=float) / 2
    factors = replace(factors, scales=np.reciprocal(precision, out=precision))
    if summed:
        factors = _rebased(factors, best_basis)
    loadings = tuple(view.loadings for view in views)
    return State(structure, factors, prior, loadings, float(bound), gradient, information)


def _add_view(
    view: View, updated: Updated, factors: Factors, own: Array, gradient: Array, precision: Array
) -> float:
    """Add a view to the gradient and the precision along the basis; return its part of the bound.

    That part is at scales of 0. An entry costs its weight times Var[eta] / 2; see `SpreadParts`.
    """
    columns, axes = factors.axes(own)
    fitted = updated.loadings
    sums = updated.sums or sample_sums(view, fitted, factors, own)
    weighted = SpreadParts.of(sums.weight, len(own))
    mean = factors.mean[:, own]
    gradient[:, own] += sums.slope[:, :-1] - weighted.squares * mean - weighted.linear / 2
    added = weighted.axes + times(weighted.squares, axes**2)
    precision[:, columns] += added
    bound = sums.log_likelihood[0] + fitted.dispersion.constant - fitted.divergence
    if view.likelihood.constant_weight:  # Its sums hold no variance; add the loadings'.
        cost = np.sum((weighted.squares * mean + weighted.linear) * mean, dtype=float)
        return bound - (cost + weighted.constant.sum(dtype=float)) / 2
    # They hold both; take out the factors'.
    return bound + np.sum(added * factors.scales[:, columns], dtype=float) / 2


def _slope(state: State, pinned: bool) -> Array:
    """The gradient along the basis of q(U), as far as the factors may follow it.

    The basis is triangular by blocks, so its other columns leave the shared factors as they are.
    """
    slope = times(state.gradient, state.factors.basis)
    if pinned:
        slope[:, state.structure.support.sum(axis=0) > 1] = 0
    return slope


def forecast(state: State, pinned: bool = False) -> float:
    """What Newton's step in the factors would gain, which is exact for complete Gaussian views."""
    slope = _slope(state, pinned)
    return float(np.einsum("if,if,if", slope, slope, state.factors.scales, dtype=float)) / 2


def factor_move(problem: Problem, state: State, pinned: bool = False) -> Array:
    """Newton's step, at the length that is best for each sample.

    If the shared factors are ``pinned``, it moves the others alone.
    """
    slope = _slope(state, pinned)
    move = slope * state.factors.scales
    rise = np.einsum("if,if->i", move, slope)
    del slope
    move = times(move, state.factors.basis.T)
    curvature = times(move**2, 1 / state.prior.variance).astype(float)
    longest = np.full(len(move), np.inf)
    for k, view in enumerate(problem.views):
        along = _curvature(view, state, k, move[:, state.structure.own[k]])
        curvature += along.curvature
        longest = within_reach(longest, view, along.reach)
    move *= np.minimum(rise / np.maximum(curvature, 1e-300), longest)[:, None]
    return move


def _curvature(view: View, state: State, k: int, move: Array) -> Curvature:
    """That of view k along a move of its factors, for each sample."""
    own = state.structure.own[k]
    fitted = state.loadings[k]
    information = state.information[k]
    observed_share = view.sample_shares * view.n_present
    if not view.uneven:
        curvature = observed_share * np.einsum("if,if->i", times(move, information), move)
        return Curvature(curvature, np.zeros(len(move)))
    rows = replace(state.factors.operands(own, view), move=move)
    columns = replace(fitted.operands(fitted.along(state.factors.axes(own)[1])), move=fitted.mean.T)
    sums = view.entries.curvature("samples", rows, columns)
    # The entries measure the means of the loadings alone. Their variances add to the diagonal.
    second = np.sum(fitted.mean**2 + fitted.variance, axis=1) + TINY
    of_variances = np.diagonal(information) * fitted.variance.sum(axis=1) / second
    return replace(sums, curvature=sums.curvature + observed_share * times(move**2, of_variances))
