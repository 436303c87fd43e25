"""Nonparametric covariate models: additive splines, with or without selection, and a kernel."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from mvfa._messages import check_integer
from mvfa._typing import Array
from mvfa.core.regression.basis import Basis, BasisLearner, Centred, ModelOptions, Radial, radial
from mvfa.core.regression.covariate_model import Columns
from mvfa.core.regression.linear import search_penalty
from mvfa.core.regression.penalised import Partialled

_BANDWIDTHS = (0.2, 0.4, 0.8, 1.6, 3.2)
"""Times the typical distance between samples: from very local to nearly linear, by doubling."""
_KNOTS_IN_ALL, _FEWEST_KNOTS, _MOST_KNOTS = 80, 6, 20
"""Tuning costs the cube of all the knots. Twenty suffice for a penalised curve (Ruppert 2002)."""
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
    basis, curved = Basis.standardising(design), _curved(design, columns)
    n_knots = n_knots or min(max(_KNOTS_IN_ALL // max(len(curved), 1), _FEWEST_KNOTS), _MOST_KNOTS)
    radials = []
    for j in curved:
        values = np.unique((design[:, j] - basis.centre[j]) / basis.scale[j])
        knots = np.quantile(values, np.linspace(0, 1, min(n_knots, len(values))))[:, None]
        # Weights orthogonal to lines make the curve straight beyond the outer knots.
        natural = scipy.linalg.null_space(np.hstack([np.ones_like(knots), knots]).T)
        transform = natural @ _whitening(natural.T @ radial(knots, knots, 0.0) @ natural, 1e-12)
        radials.append(Radial((j,), 0.0, knots, np.ascontiguousarray(transform)))
    return replace(basis, radials=tuple(radials))


def _whitening(penalty: Array, tolerance: float) -> Array:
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
        for name, own in terms.items():
            remedy = '"lasso", or give its columns as separate terms'
            _check_width(f"The term {name!r}", len(own), len(design), remedy)
        basis = _spline_basis(design, columns, self.n_knots)
        return BasisLearner(basis, partial(_sparse_additive, basis, list(terms.values())))


def _sparse_additive(basis: Basis, terms: list[Array], problem: Centred) -> tuple[Array, Array]:
    of_column = {
        part.columns[0]: own for part, own in zip(basis.radials, basis.groups, strict=True)
    }
    curves = [[of_column[j] for j in term if j in of_column] for term in terms]
    # A term's columns, from its lines to its roughest features.
    nested = [
        np.array(
            [*term, *(own[i] for i in range(_SCREENING_FEATURES) for own in groups if i < len(own))]
        )
        for term, groups in zip(terms, curves, strict=True)
    ]
    fits = []
    for target in problem.targets.T:
        chosen = _forward(problem, target, nested, [len(term) for term in terms])
        linear = np.concatenate([np.empty(0, int), *(terms[t] for t in chosen)])
        one = replace(problem, targets=target[:, None])
        fits.append(Partialled(one, linear, [g for t in chosen for g in curves[t]]).all_groups())
    return np.hstack([fit[0] for fit in fits]), np.concatenate([fit[1] for fit in fits])


def _forward(problem: Centred, target: Array, nested: list[Array], least: list[int]) -> list[int]:
    """Forward selection. A term is judged by its best prefix of at least ``least`` columns."""
    n, chosen, taken = problem.n, list[int](), np.empty((len(target), 0))
    while len(chosen) < len(nested):
        residual = target - taken @ (taken.T @ target)
        squares, best = max(residual @ residual, 1e-14), (0.0, -1, taken)
        search = np.diff(search_penalty(len(nested), len(chosen) + np.arange(2))).clip(0)[0]
        for t in (t for t in range(len(nested)) if t not in chosen):
            columns = problem.basis[:, nested[t]]
            frame, triangle = np.linalg.qr(columns - taken @ (taken.T @ columns))
            norms = np.linalg.norm(columns, axis=0)[: frame.shape[1]]
            frame = frame * (new := np.abs(np.diagonal(triangle)) > 1e-7 * norms)
            left = np.maximum(squares - np.cumsum((residual @ frame) ** 2), 1e-14)
            # The change in extended BIC for each prefix: n log(RSS'/RSS) + k log n + search.
            change = n * np.log(left / squares) + np.cumsum(new) * np.log(n) + search
            # A term's linear columns enter together, and half of the samples stay for the residual.
            change[: least[t] - 1] = change[taken.shape[1] + np.cumsum(new) > n / 2] = np.inf
            if change.min() < best[0]:
                best = change.min(), t, frame[:, np.flatnonzero(new[: change.argmin() + 1])]
        if best[1] < 0:
            break
        chosen.append(best[1])
        taken = np.hstack([taken, best[2]])
    return chosen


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
        basis, curved = Basis.standardising(design), tuple(_curved(design, columns))
        if curved:
            points = _landmarks(basis(design)[:, curved], self.n_landmarks)
            grid = (
                [self.bandwidth] if self.bandwidth else np.sqrt(len(curved)) * np.array(_BANDWIDTHS)
            )
            radials = (
                Radial(
                    curved, float(width), points, _whitening(radial(points, points, width), 1e-8)
                )
                for width in grid
            )
            basis = replace(basis, radials=tuple(radials))
        return BasisLearner(basis, partial(_best_bandwidth, basis))


def _landmarks(x: Array, count: int) -> Array:
    """Points that cover the data, each farthest from those before it, whatever the row order."""
    x = x[np.argsort(np.sum(x**2, axis=1), kind="stable")[:: 1 + len(x) // _LANDMARK_CANDIDATES]]
    chosen, distance = [0], np.sum((x - x[0]) ** 2, axis=1)
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.sum((x - x[chosen[-1]]) ** 2, axis=1))
    return np.ascontiguousarray(x[chosen])


def _best_bandwidth(basis: Basis, problem: Centred) -> tuple[Array, Array]:
    return Partialled(problem, np.arange(len(basis.centre)), basis.groups).best_group()
