"""Nonparametric covariate models: additive splines, with or without selection, and a kernel."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from mvfa._messages import check_integer
from mvfa._typing import Array
from mvfa.core.regression.basis import (
    SMALLEST_SQUARES,
    Basis,
    BasisLearner,
    Centred,
    ModelOptions,
    Radial,
    radial,
)
from mvfa.core.regression.covariate_model import Columns
from mvfa.core.regression.linear import search_penalty
from mvfa.core.regression.penalised import Partialled

_BANDWIDTHS = (0.2, 0.4, 0.8, 1.6, 3.2)
"""Times the typical distance between samples: from very local to nearly linear, by doubling."""
_KNOTS_IN_ALL = 80
"""The curves divide these among them, since tuning costs the cube of all the knots."""
_FEWEST_KNOTS = 6
"""However many curves there are, each can still turn a few times."""
_MOST_KNOTS = 20
"""These suffice for a penalised curve (Ruppert 2002)."""
_SCREENING_FEATURES = 8
"""A term enters on its smoothest features; rougher ones would cost more BIC than they bring."""
_LANDMARK_CANDIDATES = 20_000
"""Samples are thinned to about this many, which cover the covariates as well as all would."""


def _curved(design: Array, columns: Columns) -> list[int]:
    """The columns that may be curved: numeric, with the five distinct values that a curve needs."""
    numeric = [j for j, indicator in enumerate(columns.indicator) if not indicator]
    return [j for j in numeric if len(np.unique(design[:, j])) >= 5]


def _check_width(what: str, width: int, n: int, remedy: str) -> None:
    if width >= n - 1:
        raise ValueError(f"{what} has {width} columns, too many for {n} samples. Use {remedy}.")


def _spline_basis(design: Array, columns: Columns, n_knots: int | None) -> Basis:
    """Natural cubic splines with knots at quantiles; the smoothest features come first."""
    basis = Basis.standardising(design)
    curved = _curved(design, columns)
    if n_knots is None:
        fair_share = _KNOTS_IN_ALL // max(len(curved), 1)
        n_knots = min(max(fair_share, _FEWEST_KNOTS), _MOST_KNOTS)
    radials = []
    for j in curved:
        values = np.unique((design[:, j] - basis.centre[j]) / basis.scale[j])
        knots = np.quantile(values, np.linspace(0, 1, min(n_knots, len(values))))[:, None]
        # Weights orthogonal to lines make the curve straight beyond the outer knots.
        natural = scipy.linalg.null_space(np.hstack([np.ones_like(knots), knots]).T)
        # For f(x) = sum a_i |x - knot_i|^3, the integral of f''^2 is proportional to a'Ka.
        roughness = natural.T @ radial(knots, knots, 0.0) @ natural
        transform = natural @ whitening(roughness, 1e-12)
        radials.append(Radial((j,), 0.0, knots, np.ascontiguousarray(transform)))
    return replace(basis, radials=tuple(radials))


def whitening(penalty: Array, tolerance: float) -> Array:
    """T with T' ``penalty`` T = I, less the directions below ``tolerance`` times the largest."""
    values, vectors = np.linalg.eigh(penalty)
    keep = np.flatnonzero(values > tolerance * values[-1])[::-1]
    return np.ascontiguousarray(vectors[:, keep] / np.sqrt(values[keep]))


@dataclass(frozen=True, kw_only=True)
class Spline(ModelOptions):
    """A sum of smooth curves, one for each numeric covariate; categorical terms enter linearly.

    The curves are penalised natural cubic splines. REML chooses the smoothness of each one for
    each factor, down to a straight line.

    Parameters
    ----------
    n_knots
        The knots of each curve, which bound how often it can turn. By default 20, and fewer,
        down to 6, with more than four covariates.
    """

    name = "spline"
    n_knots: int | None = None

    def __post_init__(self) -> None:
        if self.n_knots is not None:
            check_integer("n_knots", self.n_knots, 3)

    def prepare(self, design: Array, columns: Columns, seed: int) -> BasisLearner:
        _check_width("The design", design.shape[1], len(design), '"sparse_additive" or "lasso"')
        basis = _spline_basis(design, columns, self.n_knots)
        return BasisLearner(basis, partial(_additive, basis))


def _additive(basis: Basis, problem: Centred) -> tuple[Array, Array]:
    return Partialled(problem, np.arange(len(basis.centre)), basis.groups).all_groups()


@dataclass(frozen=True, kw_only=True)
class SparseAdditive(ModelOptions):
    """`Spline` on the terms that each factor needs; the others contribute exactly nothing.

    Whole terms are added one by one for as long as the extended BIC improves.

    Parameters
    ----------
    n_knots
        As for `Spline`.
    """

    name = "sparse_additive"
    n_knots: int | None = None

    def __post_init__(self) -> None:
        Spline(n_knots=self.n_knots)  # Checks the option.

    def prepare(self, design: Array, columns: Columns, seed: int) -> BasisLearner:
        owners = np.array(columns.terms, dtype=object)
        terms = {name: np.flatnonzero(owners == name) for name in columns.terms}
        for name, term in terms.items():
            remedy = '"lasso", or give its columns as separate terms'
            _check_width(f"The term {name!r}", len(term), len(design), remedy)
        basis = _spline_basis(design, columns, self.n_knots)
        return BasisLearner(basis, partial(_sparse_additive, basis, list(terms.values())))


def _sparse_additive(basis: Basis, terms: list[Array], problem: Centred) -> tuple[Array, Array]:
    """Select the terms of each target, and fit their curves. ``terms`` has each one's columns."""
    features_of_column = {
        part.columns[0]: features
        for part, features in zip(basis.radials, basis.groups, strict=True)
    }
    curves = [[features_of_column[j] for j in term if j in features_of_column] for term in terms]
    screened = [_smoothest_first(*pair) for pair in zip(terms, curves, strict=True)]
    n_linear = [len(term) for term in terms]
    coefficients = []
    dof = []
    for target in problem.targets.T:
        chosen = _forward(problem, target, screened, n_linear)
        linear = np.concatenate([np.empty(0, int), *(terms[t] for t in chosen)])
        groups = [features for t in chosen for features in curves[t]]
        one_target = replace(problem, targets=target[:, None])
        target_coefficients, target_dof = Partialled(one_target, linear, groups).all_groups()
        coefficients.append(target_coefficients)
        dof.append(target_dof)
    return np.hstack(coefficients), np.concatenate(dof)


def _smoothest_first(linear: Array, curves: list[Array]) -> Array:
    """A term's columns: its lines, then the smoothest feature of each curve, then the next."""
    columns = list(linear)
    for i in range(_SCREENING_FEATURES):
        columns += [features[i] for features in curves if i < len(features)]
    return np.array(columns)


def _forward(problem: Centred, target: Array, terms: list[Array], n_linear: list[int]) -> list[int]:
    """Forward selection: the terms that enter, in order, while the extended BIC falls."""
    chosen: list[int] = []
    spanned = np.empty((len(target), 0))  # An orthonormal basis of what has entered.
    while len(chosen) < len(terms):
        residual = target - spanned @ (spanned.T @ target)
        before, after = search_penalty(len(terms), np.array([len(chosen), len(chosen) + 1]))
        search_cost = max(after - before, 0.0)
        offers = {
            t: _best_prefix(problem, residual, spanned, columns, n_linear[t])
            for t, columns in enumerate(terms)
            if t not in chosen
        }
        best = min(offers, key=lambda t: offers[t].bic_change)
        if offers[best].bic_change + search_cost >= 0:
            break
        chosen.append(best)
        spanned = np.hstack([spanned, offers[best].axes])
    return chosen


@dataclass(frozen=True)
class _Prefix:
    """The first few columns of a term, as an addition to those that have entered."""

    bic_change: float
    axes: Array
    """``(row, axis)``: an orthonormal basis of what they add."""


def _best_prefix(
    problem: Centred, residual: Array, spanned: Array, term: Array, n_linear: int
) -> _Prefix:
    """A prefix that adds k axes changes the BIC by n log(RSS' / RSS) + k log n."""
    n = problem.n
    columns = problem.basis[:, term]
    axes, triangle = np.linalg.qr(columns - spanned @ (spanned.T @ columns))
    norms = np.linalg.norm(columns, axis=0)[: axes.shape[1]]
    independent = np.abs(np.diagonal(triangle)) > 1e-7 * norms
    axes[:, ~independent] = 0.0
    n_added = np.cumsum(independent)
    squares = max(residual @ residual, SMALLEST_SQUARES)
    remaining = np.maximum(squares - np.cumsum((residual @ axes) ** 2), SMALLEST_SQUARES)
    change = n * np.log(remaining / squares) + n_added * np.log(n)
    change[: n_linear - 1] = np.inf  # A term's linear columns enter together.
    change[spanned.shape[1] + n_added > n / 2] = np.inf  # Half of the samples stay for the noise.
    length = change.argmin() + 1
    return _Prefix(change.min(), axes[:, np.flatnonzero(independent[:length])])


@dataclass(frozen=True, kw_only=True)
class Kernel(ModelOptions):
    """One smooth function of all numeric covariates together, interactions included.

    It is a linear part plus a Gaussian-kernel ridge regression on landmarks. REML chooses the
    bandwidth and the ridge for each factor. Categorical terms enter linearly.

    Parameters
    ----------
    bandwidth
        In standard deviations of the covariates. By default the best of five, from 0.2 to 3.2
        times the square root of the number of numeric covariates.
    n_landmarks
        The most points that carry a kernel.
    """

    name = "kernel"
    bandwidth: float | None = None
    n_landmarks: int = 100

    def __post_init__(self) -> None:
        check_integer("n_landmarks", self.n_landmarks, 2)
        if self.bandwidth is not None and not 0 < self.bandwidth < np.inf:
            raise ValueError(f"bandwidth must be a positive number, not {self.bandwidth!r}.")

    def prepare(self, design: Array, columns: Columns, seed: int) -> BasisLearner:
        _check_width("The design", design.shape[1], len(design), '"sparse_additive" or "lasso"')
        basis = Basis.standardising(design)
        curved = tuple(_curved(design, columns))
        if curved:
            points = covering_points(basis(design)[:, curved], self.n_landmarks)
            bandwidths = np.sqrt(len(curved)) * np.array(_BANDWIDTHS)
            if self.bandwidth:
                bandwidths = np.array([self.bandwidth])
            radials = []
            for bandwidth in bandwidths:
                # The norm of f(x) = sum a_i k(x, point_i) is a'Ka, which the whitening makes |a|^2.
                transform = whitening(radial(points, points, bandwidth), 1e-8)
                radials.append(Radial(curved, float(bandwidth), points, transform))
            basis = replace(basis, radials=tuple(radials))
        return BasisLearner(basis, partial(_best_bandwidth, basis))


def covering_points(x: Array, count: int) -> Array:
    """Points that cover the data, each farthest from those before it, whatever the row order."""
    outwards = np.argsort(np.sum(x**2, axis=1), kind="stable")
    stride = 1 + len(x) // _LANDMARK_CANDIDATES
    x = x[outwards[::stride]]
    chosen = [0]
    distance = np.sum((x - x[0]) ** 2, axis=1)  # Squared, to the nearest chosen point.
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.sum((x - x[chosen[-1]]) ** 2, axis=1))
    return np.ascontiguousarray(x[chosen])


def _best_bandwidth(basis: Basis, problem: Centred) -> tuple[Array, Array]:
    return Partialled(problem, np.arange(len(basis.centre)), basis.groups).best_group()
