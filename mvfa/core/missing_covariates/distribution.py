"""What a sample's unknown covariates may be, given its known ones and the training samples.

Discrete variables are taken in turn, each given those before it, and every combination of their
values is listed. The others are a regression on all of those plus a training sample's residual.
Where the known covariates predict nothing, this is the plain distribution in the training samples.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mvfa._typing import Array
from mvfa.core.regression.ridge import ridge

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
MOST_PATTERNS = 256
"""Whose distributions are kept. Gaps that are all over have a pattern for each sample."""
SLAB_ENTRIES = 2**21
"""The numbers in the candidates of the samples that are taken together: 16 MB."""


def evenly(rows: Array, most: int) -> Array:
    """At most so many of ``rows``: the middles of equal stretches."""
    count = min(most, len(rows))
    middles = (np.arange(count) + 0.5) * len(rows) / max(count, 1)
    return rows[middles.astype(int)]


def patterns(marks: Array) -> Iterator[tuple[Array, Array]]:
    """Each distinct row of a boolean matrix that marks anything, and where it occurs."""
    rows = np.flatnonzero(marks.any(axis=1))
    if not len(rows):
        return
    # A row as one string of bytes sorts far faster than as a row.
    packed = np.ascontiguousarray(np.packbits(marks[rows], axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, index, count = np.unique(keys, return_inverse=True, return_counts=True)
    by_pattern = rows[np.argsort(index, kind="stable")]
    for members in np.split(by_pattern, np.cumsum(count)[:-1]):
        yield marks[members[0]], members


def stratified_choice(weights: Array, generator: np.random.Generator) -> Array:
    """A column for each row, drawn by its weights, such that together the draws are even."""
    # Each row's quantile is uniform, and each of n equal stretches of (0, 1) holds one.
    quantiles = (generator.permutation(len(weights)) + generator.random()) / len(weights)
    upper_ends = weights.cumsum(axis=1)[:, :-1]
    return np.count_nonzero(upper_ends < quantiles[:, None], axis=1)


@dataclass(frozen=True)
class _Levels:
    """The values that a discrete variable takes in the training samples."""

    values: Array
    """``(level, column)``."""
    frequency: Array
    """``(level,)``, adding up to 1."""

    @classmethod
    def of(cls, seen: Array) -> "_Levels | None":
        """From a variable's ``(sample, column)`` known values; None if it is continuous."""
        if seen.shape[1] > 1:  # Indicators, of which the baseline has none.
            counts = np.append(len(seen) - seen.sum(), seen.sum(axis=0))
            values = np.eye(len(counts))[:, 1:]
        else:
            distinct, counts = np.unique(seen, return_counts=True)
            if len(distinct) > MOST_VALUES:
                return None
            values = distinct[:, None]
        occurs = counts > 0
        return cls(values[occurs], counts[occurs] / len(seen))

    def membership(self, seen: Array) -> Array:
        """``(sample, level)``: 1 at the level of each sample."""
        if seen.shape[1] == 1:
            return (seen == self.values.T).astype(float)
        with_baseline = np.column_stack([1 - seen.sum(axis=1), seen])
        baseline_occurs = not self.values[0].any()
        return with_baseline[:, np.append(baseline_occurs, self.values.any(axis=0))]


@dataclass(frozen=True)
class _Regression:
    """Of some columns of the design, in their own units, on the standardised design."""

    rows: Array
    """The training samples that it was fitted to."""
    slopes: Array
    """``(design column, column)``, with 0 for a design column that is no predictor."""
    intercept: Array
    left_out: Array
    """``(row, column)``: each one's prediction by a fit that has not seen it."""


@dataclass(frozen=True)
class _Discrete:
    """A variable whose levels have log-odds that are linear in a regression's prediction of it."""

    columns: Array
    levels: _Levels
    slopes: Array
    intercept: Array
    """With the ``slopes``, that of the `_Regression`."""
    discriminant: Array
    """``(column, level)``: the slopes of the log-odds."""
    discriminant_intercept: Array
    smoothing: float
    """The weight of the plain frequencies, so that no level is ever ruled out."""

    def probabilities(self, standardised: Array) -> Array:
        """``(..., level)``, for ``(..., design column)`` rows."""
        return self.given_prediction(standardised @ self.slopes + self.intercept)

    def given_prediction(self, predicted: Array) -> Array:
        found = softmax(predicted @ self.discriminant + self.discriminant_intercept, axis=-1)
        return (1 - self.smoothing) * found + self.smoothing * self.levels.frequency


@dataclass(frozen=True)
class Conditional:
    """The distribution of one pattern of unknown columns."""

    centre: Array
    scale: Array
    """With the ``centre``, what standardises the design."""
    discrete: Sequence[_Discrete]
    continuous: Array
    """The other unknown columns."""
    slopes: Array
    """``(design column, continuous column)``, on the standardised design."""
    intercept: Array
    residuals: Array
    """``(donor, continuous column)``, centred."""

    @property
    def n_combinations(self) -> int:
        """Of the levels of the discrete variables."""
        return math.prod(len(variable.levels.values) for variable in self.discrete)

    def candidates(self, design: Array) -> tuple[Array, Array]:
        """``(sample, combination, column)`` with continuous means, and the weight of each."""
        rows = design[:, None].copy()
        weights = np.ones((len(design), 1))
        for variable in self.discrete:
            # Each combination so far branches into one for each level of this variable.
            levels = variable.levels.values
            n_before = rows.shape[1]
            chances = variable.probabilities((rows - self.centre) / self.scale)
            weights = (weights[..., None] * chances).reshape(len(design), -1)
            rows = np.repeat(rows, len(levels), axis=1)
            rows[..., variable.columns] = np.tile(levels, (n_before, 1))
        standardised = (rows - self.centre) / self.scale
        rows[..., self.continuous] = standardised @ self.slopes + self.intercept
        return rows, weights

    def draw(self, design: Array, generator: np.random.Generator) -> Array:
        """``design`` with its unknown columns drawn: a candidate, plus a donor's residual."""
        candidates, weights = self.candidates(design)
        drawn = candidates[np.arange(len(design)), stratified_choice(weights, generator)]
        n_donors = len(self.residuals)
        equal_weights = np.broadcast_to(1 / n_donors, (len(design), n_donors))
        drawn[:, self.continuous] += self.residuals[stratified_choice(equal_weights, generator)]
        return drawn

    def slabs(self, rows: Array, width: int = 0) -> list[Array]:
        """``rows`` in parts whose candidates, of ``width`` numbers each, fit in a slab."""
        row_entries = self.n_combinations * max(width, len(self.centre))
        n_slabs = 1 + len(rows) * row_entries // SLAB_ENTRIES
        return np.array_split(rows, min(n_slabs, len(rows)))


class CovariateDistribution:
    """Learnt from the known entries of a design.

    ``variables`` holds the columns of each. Any other column only serves as a predictor, and keeps
    its scale. ``first`` is a column whose variable is always listed value by value, if discrete.
    Rows in the same one of the ``groups`` are left out together, to judge a regression.
    ``labels`` are the columns that hold a random effect's level numbers. They neither predict nor
    are predicted, and a gap in one is 0.
    """

    def __init__(
        self,
        design: Array,
        unknown: Array | None,
        variables: Sequence[Array],
        first: int = -1,
        groups: Array | None = None,
        labels: Sequence[int] = (),
    ) -> None:
        self.design = design
        self.groups = groups
        self.known = np.ones(design.shape, bool) if unknown is None else ~unknown
        self.variables = [columns for columns in variables if len(columns)]
        self.variables = [columns for columns in self.variables if columns[0] not in labels]
        self.variables.sort(key=lambda columns: first not in columns)
        n_known = np.maximum(self.known.sum(axis=0), 1)
        self.centre = np.sum(design, axis=0, where=self.known) / n_known
        self.scale = np.ones(design.shape[1])
        self.centre[list(labels)] = 0.0
        self.scale[list(labels)] = np.inf
        self._levels: list[_Levels | None] = []
        for columns in self.variables:
            seen = design[np.ix_(self.known[:, columns[0]], columns)]
            # An infinite scale makes a constant column 0.
            self.scale[columns] = np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), np.inf)
            self._levels.append(_Levels.of(seen))
        self._predicts = np.ones(design.shape[1], bool)
        if len(self.variables) > MOST_VARIABLES:
            self._predicts[np.concatenate(self.variables)] = False
        self._conditionals: dict[bytes, Conditional] = {}
        self._regressions: dict[tuple[bytes, bytes], _Regression] = {}

    def _regression(self, columns: Array, given: Array) -> _Regression:
        """Of ``columns`` on those that ``given`` marks, as far as they may predict."""
        if self._predicts.all():
            return self._regress(columns, given)
        given = given & self._predicts  # Many patterns then have the same predictors.
        key = (columns.tobytes(), given.tobytes())
        if key not in self._regressions:
            self._regressions[key] = self._regress(columns, given)
        return self._regressions[key]

    def _training_rows(self, columns: Array, given: Array) -> Array:
        """Samples that have ``columns``.

        A predictor's own gaps stand at its mean, which blurs it. So only samples without any are
        taken, if those are a third of all.
        """
        rows = evenly(np.flatnonzero(self.known[:, columns[0]]), 3 * MOST_ROWS)
        complete = rows[self.known[rows][:, given].all(axis=1)]
        return evenly(complete if 3 * len(complete) >= len(rows) else rows, MOST_ROWS)

    def _regress(self, columns: Array, given: Array) -> _Regression:
        rows = self._training_rows(columns, given)
        x = np.where(self.known[rows] & given, (self.design[rows] - self.centre) / self.scale, 0)
        y = self.design[np.ix_(rows, columns)]
        x_mean = x.mean(axis=0)
        y_mean = y.mean(axis=0)
        scale = self.scale[columns]
        groups = None if self.groups is None else self.groups[rows]
        found = ridge((x - x_mean)[:, given], (y - y_mean) / scale, groups)

        unit = np.where(np.isinf(scale), 0, scale)
        slopes = np.zeros((len(given), len(columns)))
        slopes[given] = found.coefficients * unit
        # If nothing predicts the columns, all samples that have them give the better mean.
        mean = y_mean if found.coefficients.any() else self.centre[columns]
        return _Regression(rows, slopes, mean - x_mean @ slopes, mean + found.left_out * unit)

    def _discrete(self, columns: Array, levels: _Levels, regression: _Regression) -> _Discrete:
        """Linear discriminant analysis of the regression's left-out predictions.

        If these have the mean m in a level, and the covariance W within levels, a prediction s
        gives that level the log-odds log(frequency) + (s - m / 2)' W^-1 m.
        """
        n_rows = len(regression.rows)
        discriminant = np.zeros((len(columns), len(levels.values)))
        intercept = np.log(levels.frequency)
        if regression.slopes.any():
            # The predictions vary only along these axes.
            _, sizes, axes = np.linalg.svd(regression.slopes, full_matrices=False)
            axes = axes[sizes > 1e-6 * sizes[0]].T
            scores = (regression.left_out - self.centre[columns]) @ axes
            member = levels.membership(self.design[np.ix_(regression.rows, columns)])
            means = member.T @ scores / np.maximum(member.sum(axis=0), 1)[:, None]
            deviations = scores - member @ means
            within = deviations.T @ deviations / max(n_rows - len(levels.values), 1)
            # Levels that are predicted exactly would make it singular.
            within += 1e-4 * np.mean(scores**2) * np.eye(len(within))
            discriminant = axes @ np.linalg.solve(within, means.T)
            midpoints = means @ axes.T / 2 + self.centre[columns]
            intercept -= np.sum(midpoints.T * discriminant, axis=0)
        return _Discrete(
            columns=columns,
            levels=levels,
            slopes=regression.slopes,
            intercept=regression.intercept,
            discriminant=discriminant,
            discriminant_intercept=intercept,
            smoothing=1 / (n_rows + 1),
        )

    def left_out(self, unknown: Array) -> Array:
        """The design with the columns that ``unknown`` marks as the other rows predict them."""
        design = np.where(unknown, self.centre, self.design)
        for columns, levels in zip(self.variables, self._levels, strict=True):
            if not unknown[columns[0]]:
                continue
            regression = self._regression(columns, ~unknown)
            predicted = regression.left_out
            if levels is not None:
                variable = self._discrete(columns, levels, regression)
                predicted = variable.given_prediction(predicted) @ levels.values
            design[np.ix_(regression.rows, columns)] = predicted
        return design

    def conditional(self, unknown: Array) -> Conditional:
        """The distribution of the columns that ``unknown`` marks, given the others."""
        key = unknown.tobytes()
        if key not in self._conditionals:
            if len(self._conditionals) > MOST_PATTERNS:
                self._conditionals.clear()
            self._conditionals[key] = self._conditional(unknown)
        return self._conditionals[key]

    def _conditional(self, unknown: Array) -> Conditional:
        given = ~unknown
        discrete: list[_Discrete] = []
        continuous = np.empty(0, int)
        n_combinations = 1
        for columns, levels in zip(self.variables, self._levels, strict=True):
            if not unknown[columns[0]]:
                continue
            if levels is None or (
                discrete and n_combinations * len(levels.values) > MOST_COMBINATIONS
            ):
                continuous = np.append(continuous, columns)
                continue
            discrete.append(self._discrete(columns, levels, self._regression(columns, given)))
            given[columns] = True
            n_combinations *= len(levels.values)

        slopes = np.zeros((len(given), len(continuous)))
        intercept = np.zeros(len(continuous))
        residuals = np.full((len(self.design), len(continuous)), np.nan)
        # Columns that are known in the same samples share one regression.
        for _, alike in patterns(self.known[:, continuous].T):
            regression = self._regression(continuous[alike], given)
            slopes[:, alike] = regression.slopes
            intercept[alike] = regression.intercept
            seen = self.design[np.ix_(regression.rows, continuous[alike])]
            residuals[np.ix_(regression.rows, alike)] = seen - regression.left_out
        donors = _donors(residuals) if len(continuous) else np.zeros((1, 0))
        return Conditional(self.centre, self.scale, discrete, continuous, slopes, intercept, donors)

    def expected(self, design: Array, unknown: Array) -> Array:
        """``design`` with the mean of each unknown entry, given the sample's known ones."""
        design = np.where(unknown, self.centre, design)
        for pattern, rows in patterns(unknown):
            conditional = self.conditional(pattern)
            for slab in conditional.slabs(rows):
                candidates, weights = conditional.candidates(design[slab])
                means = np.einsum("ic,icj->ij", weights, candidates[..., pattern])
                design[np.ix_(slab, pattern)] = means
        return design


def _donors(residuals: Array) -> Array:
    """Centred rows without NaN, in the order of their first column.

    If few rows are whole, a gap takes another row's residual, as if the columns were independent.
    """
    seen = np.isfinite(residuals)
    complete = seen.all(axis=1)
    enough_complete = complete.sum() >= seen.sum(axis=0).min() / 2
    donors = residuals[complete if enough_complete else seen.any(axis=1)]
    generator = np.random.default_rng(0)
    for column in donors.T:
        gaps = np.isnan(column)
        column[gaps] = generator.choice(column[~gaps], gaps.sum())
    return donors[np.argsort(donors[:, 0], kind="stable")] - donors.mean(axis=0)
