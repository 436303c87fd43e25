"""What a sample's unknown covariates may be, given its known ones and the training samples.

Discrete variables are taken in turn, each given those before it, and every combination of their
values is listed. The others are a regression on all of those plus a training sample's residual.
Where the known covariates predict nothing, this is the plain distribution in the training samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mvfa._typing import Array

MOST_ROWS = 2000
"""Of the training samples in a regression; enough for a correlation to two digits."""
MOST_VALUES = 4
"""Numbers with no more distinct values, such as 0/1 or a genotype's dose, are discrete."""
MOST_COMBINATIONS = 64
"""Discrete variables that would bring more are treated as continuous, save for the first."""
MOST_VARIABLES = 50
"""With more, as with genotypes, none predicts another: each gap would need its own regression."""
MOST_DONORS = 128
"""The residuals that stand for a continuous distribution."""
PENALTIES = np.logspace(-6, 1, 15)
"""Of a ridge, over the predictors' largest eigenvalue: from almost none to little left."""
N_FOLDS = 10
"""Of samples or groups that are left out in turn; a fit then sees nine tenths of them."""
LEAST_DEVIANCE = 4.0
"""What a regression must gain on samples left out, so that chance rarely passes for a link."""


def evenly(rows: Array, most: int) -> Array:
    """At most so many of ``rows``: the middles of equal stretches."""
    count = min(most, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(int)]


def patterns(marks: Array) -> Iterator[tuple[Array, Array]]:
    """Each distinct row of a boolean matrix that marks anything, and where it occurs."""
    rows = np.flatnonzero(marks.any(axis=1))
    if len(rows):
        packed = np.ascontiguousarray(np.packbits(marks[rows], axis=1))
        _, index, count = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
        )
        for own in np.split(rows[np.argsort(index, kind="stable")], np.cumsum(count)[:-1]):
            yield marks[own[0]], own


def stratified_choice(weights: Array, generator: np.random.Generator) -> Array:
    """A column for each row, drawn by its weights, such that together the draws are even."""
    levels = (generator.permutation(len(weights)) + generator.random()) / len(weights)
    return np.sum(weights.cumsum(axis=1)[:, :-1] < levels[:, None], axis=1)


def ridge(predictors: Array, targets: Array, groups: Array | None = None) -> tuple[Array, Array]:
    """For centred columns: coefficients, and each row's prediction when it is left out.

    With the hat matrix H that row's residual is e_i / (1 - H_ii). Both are 0 if nothing is gained.
    ``groups`` are left out whole, in folds, and each counts as one sample.
    """
    n, best = len(targets), (np.zeros((predictors.shape[1], targets.shape[1])), 0 * targets)
    if n < 5 or not predictors.any():
        return best
    left, values, right = np.linalg.svd(predictors, full_matrices=False)
    cross, leverage = left.T @ targets, left**2
    plain, units = targets / (1 - 1 / n), n
    if groups is not None:
        plain, units = _left_out(np.full((n, 1), n**-0.5), targets, groups), len(set(groups))
    least = np.sum(plain**2) * np.exp(-LEAST_DEVIANCE / units)
    for penalty in PENALTIES * values[0] ** 2:
        kept = values**2 / (values**2 + penalty)
        residuals = targets - left * kept @ cross
        if groups is None:
            residuals /= np.maximum(1 - leverage @ kept - 1 / n, 1e-8)[:, None]
        else:
            root = np.column_stack([left * np.sqrt(kept), np.full(n, n**-0.5)])
            residuals = _left_out(root, residuals, groups)
        if (error := np.sum(residuals**2)) < least:
            least = error
            best = right.T * (values / (values**2 + penalty)) @ cross, targets - residuals
    return best


def _left_out(root: Array, residuals: Array, groups: Array) -> Array:
    """A fold's residuals (I - H_ff)^-1 e. For H = RR' that is e + R_f (I - R_f'R_f)^-1 R_f'e."""
    result, folds = residuals.copy(), groups % N_FOLDS
    for fold in np.unique(folds):
        own, errors = root[folds == fold], residuals[folds == fold]
        inner = (1 + 1e-8) * np.eye(root.shape[1]) - own.T @ own
        result[folds == fold] += own @ np.linalg.solve(inner, own.T @ errors)
    return result


@dataclass(frozen=True)
class _Discrete:
    """A variable's ``values``, whose log-odds are linear in a regression's prediction of it."""

    columns: Array
    values: Array
    frequency: Array
    slopes: Array
    level: Array
    discriminant: Array
    intercept: Array
    doubt: float
    """The weight of the plain frequencies, so that no value is ever ruled out."""

    def probabilities(self, standardised: Array) -> Array:
        return self.given_prediction(standardised @ self.slopes + self.level)

    def given_prediction(self, predicted: Array) -> Array:
        found = softmax(predicted @ self.discriminant + self.intercept, axis=-1)
        return (1 - self.doubt) * found + self.doubt * self.frequency


@dataclass(frozen=True)
class Conditional:
    """The distribution of one pattern of unknown columns."""

    centre: Array
    scale: Array
    discrete: Sequence[_Discrete]
    continuous: Array
    """The other unknown columns."""
    slopes: Array
    level: Array
    residuals: Array
    """``(donor, continuous column)``, centred."""

    @property
    def n_combinations(self) -> int:
        return int(np.prod([len(variable.values) for variable in self.discrete]))

    def candidates(self, design: Array) -> tuple[Array, Array]:
        """``(sample, combination, column)`` with continuous means, and the weight of each."""
        rows, weights = design[:, None].copy(), np.ones((len(design), 1))
        for variable in self.discrete:
            chances = variable.probabilities((rows - self.centre) / self.scale)
            weights = (weights[..., None] * chances).reshape(len(design), -1)
            values = np.tile(variable.values, (rows.shape[1], 1))
            rows = np.repeat(rows, len(variable.values), axis=1)
            rows[..., variable.columns] = values
        rows[..., self.continuous] = (rows - self.centre) / self.scale @ self.slopes + self.level
        return rows, weights

    def slabs(self, rows: Array, width: int = 0) -> list[Array]:
        """``rows`` in parts whose candidates, of so many numbers each, take 16 MB at most."""
        size = self.n_combinations * max(width, len(self.centre))
        return np.array_split(rows, min(1 + len(rows) * size // 2**21, len(rows)))


class CovariateDistribution:
    """Learnt from the known entries of a design.

    ``variables`` holds the columns of each. Any other column only serves as a predictor, and keeps
    its scale. ``first`` is a column whose variable is always listed value by value, if discrete.
    Rows in the same one of the ``groups`` are left out together, to judge a regression.
    """

    def __init__(
        self,
        design: Array,
        unknown: Array | None,
        variables: Sequence[Array],
        first: int = -1,
        groups: Array | None = None,
    ) -> None:
        self.design, self.groups = design, groups
        self.known = np.ones(design.shape, bool) if unknown is None else ~unknown
        self.variables = sorted((v for v in variables if len(v)), key=lambda v: first not in v)
        count = np.maximum(self.known.sum(axis=0), 1)
        self.centre = np.sum(design, axis=0, where=self.known) / count
        self.scale = np.ones(design.shape[1])
        self.values: list[tuple[Array, Array] | None] = []
        for columns in self.variables:
            seen = design[np.ix_(self.known[:, columns[0]], columns)]
            self.scale[columns] = np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), np.inf)
            if len(columns) > 1:  # Indicators, of which the baseline has none.
                counts = np.append(len(seen) - seen.sum(), seen.sum(axis=0))
                values = np.eye(len(counts))[:, 1:]
            else:
                values, counts = np.unique(seen, return_counts=True)
            few = len(columns) > 1 or len(values) <= MOST_VALUES
            values = values.reshape(len(counts), -1)[counts > 0]
            self.values.append((values, counts[counts > 0] / len(seen)) if few else None)
        self._predicts = np.ones(design.shape[1], bool)
        if len(self.variables) > MOST_VARIABLES:
            self._predicts[np.concatenate(self.variables)] = False
        self._conditionals: dict[bytes, Conditional] = {}
        self._regressions: dict[tuple[bytes, bytes], tuple[Array, Array, Array, Array]] = {}

    def _regress(self, columns: Array, given: Array) -> tuple[Array, Array, Array, Array]:
        """The rows used, slopes, the intercept, and left-out predictions of ``columns``."""
        if self._predicts.all():
            return self._regression(columns, given)
        given = given & self._predicts  # Many patterns then have the same predictors.
        if (key := (columns.tobytes(), given.tobytes())) not in self._regressions:
            self._regressions[key] = self._regression(columns, given)
        return self._regressions[key]

    def _regression(self, columns: Array, given: Array) -> tuple[Array, Array, Array, Array]:
        rows = evenly(np.flatnonzero(self.known[:, columns[0]]), 3 * MOST_ROWS)
        # A predictor's own gaps stand at its mean, which blurs it; they are avoided if they can be.
        whole = rows[self.known[rows][:, given].all(axis=1)]
        rows = evenly(whole if 3 * len(whole) >= len(rows) else rows, MOST_ROWS)
        x = np.where(self.known[rows] & given, (self.design[rows] - self.centre) / self.scale, 0)
        y, unit = self.design[np.ix_(rows, columns)], self.scale[columns]
        slopes = np.zeros((len(given), len(columns)))
        centred = (x - x.mean(axis=0))[:, given]
        groups = None if self.groups is None else self.groups[rows]
        slopes[given], predicted = ridge(centred, (y - y.mean(axis=0)) / unit, groups)
        unit, level = np.where(np.isinf(unit), 0, unit), y.mean(axis=0)
        if not slopes.any():
            level = self.centre[columns]
        slopes = slopes * unit
        return rows, slopes, level - x.mean(axis=0) @ slopes, level + predicted * unit

    def _discrete(self, columns: Array, values: Array, frequency: Array, given: Array) -> _Discrete:
        """Linear discriminant analysis of the regression's left-out predictions."""
        rows, slopes, level, predicted = self._regress(columns, given)
        turned, intercept = np.zeros((len(columns), len(values))), np.log(frequency)
        if slopes.any():
            _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
            axes = axes[sizes > 1e-6 * sizes[0]].T
            scores = (predicted - self.centre[columns]) @ axes
            seen = self.design[np.ix_(rows, columns)]
            if len(columns) > 1:
                member = np.column_stack([1 - seen.sum(axis=1), seen])
                member = member[:, np.append(not values[0].any(), values.any(axis=0))]
            else:
                member = 1.0 * (seen == values.T)
            means = member.T @ scores / np.maximum(member.sum(axis=0), 1)[:, None]
            within = scores - member @ means
            covariance = within.T @ within / max(len(rows) - len(values), 1)
            covariance += 1e-4 * np.mean(scores**2) * np.eye(len(covariance))
            turned = axes @ np.linalg.solve(covariance, means.T)
            intercept -= np.sum((means @ axes.T / 2 + self.centre[columns]).T * turned, axis=0)
        return _Discrete(
            columns, values, frequency, slopes, level, turned, intercept, 1 / (len(rows) + 1)
        )

    def left_out(self, unknown: Array) -> Array:
        """The design with the columns that ``unknown`` marks as the other rows predict them."""
        design = np.where(unknown, self.centre, self.design)
        for columns, listed in zip(self.variables, self.values, strict=True):
            if unknown[columns[0]]:
                rows, _, _, predicted = self._regress(columns, ~unknown)
                if listed is not None:
                    variable = self._discrete(columns, *listed, ~unknown)
                    predicted = variable.given_prediction(predicted) @ variable.values
                design[np.ix_(rows, columns)] = predicted
        return design

    def conditional(self, unknown: Array) -> Conditional:
        """``unknown`` marks columns."""
        if (key := unknown.tobytes()) not in self._conditionals:
            if len(self._conditionals) > 256:  # Gaps that are all over have a pattern a sample.
                self._conditionals.clear()
            self._conditionals[key] = self._conditional(unknown)
        return self._conditionals[key]

    def _conditional(self, unknown: Array) -> Conditional:
        given, discrete, rest, count = ~unknown, list[_Discrete](), list[int](), 1
        for columns, listed in zip(self.variables, self.values, strict=True):
            if not unknown[columns[0]]:
                continue
            if listed is None or (discrete and count * len(listed[0]) > MOST_COMBINATIONS):
                rest.extend(columns)
                continue
            discrete.append(self._discrete(columns, *listed, given))
            given[columns], count = True, count * len(listed[0])
        continuous = np.array(rest, int)
        slopes, level = np.zeros((len(given), len(rest))), np.zeros(len(rest))
        residuals = np.full((len(self.design), len(rest)), np.nan)
        for _, own in patterns(self.known[:, continuous].T):
            rows, slopes[:, own], level[own], predicted = self._regress(continuous[own], given)
            residuals[np.ix_(rows, own)] = self.design[np.ix_(rows, continuous[own])] - predicted
        donors = _donors(residuals) if rest else np.zeros((1, 0))
        return Conditional(self.centre, self.scale, discrete, continuous, slopes, level, donors)

    def expected(self, design: Array, unknown: Array) -> Array:
        """``design`` with the mean of each unknown entry, given the sample's known ones."""
        design = np.where(unknown, self.centre, design)
        for pattern, rows in patterns(unknown):
            conditional = self.conditional(pattern)
            for some in conditional.slabs(rows):
                candidates, weights = conditional.candidates(design[some])
                means = np.einsum("ic,icj->ij", weights, candidates[..., pattern])
                design[np.ix_(some, pattern)] = means
        return design


def _donors(residuals: Array) -> Array:
    """Centred rows without NaN, in the order of their first column.

    If few rows are whole, a gap takes another row's residual, as if the columns were independent.
    """
    seen = np.isfinite(residuals)
    whole = seen.all(axis=1)
    enough = whole.sum() >= seen.sum(axis=0).min() / 2
    donors, generator = residuals[whole if enough else seen.any(axis=1)], np.random.default_rng(0)
    for column in donors.T:
        gaps = np.isnan(column)
        column[gaps] = generator.choice(column[~gaps], gaps.sum())
    return donors[np.argsort(donors[:, 0], kind="stable")] - donors.mean(axis=0)
