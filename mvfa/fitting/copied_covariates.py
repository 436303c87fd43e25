"""The warning for a covariate that is itself a feature of a view.

A feature is a copy if a straight line takes it to the covariate, on the samples that have both.
Four samples rule out nearly every feature, so the views are hardly touched. Of a chunked view
only the pilot is looked at, if the fit has one, so that nothing is read for the sake of this check.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from mvfa._messages import warn
from mvfa._typing import Array
from mvfa.fitting.choice import Plan
from mvfa.fitting.study import Study
from mvfa.labels.coding import Variable
from mvfa.labels.frames import Frame

TOLERANCE = 1e-3
"""Of the covariate's standard deviation. It allows for a copy that was rounded to four digits."""
RESOLUTION = 10 * TOLERANCE
"""Values that are closer count as equal, since they could change places and still match."""
FALSE_ALARMS = 1e-3
"""The most that the chance of a warning may be, in a fit whose covariates copy nothing."""
FIRST_ROWS = 2
"""From each side of a covariate's mean. A line passes through two points, and seldom four."""
GROWTH = 4
"""Each round takes this many times more samples, so that even a million need only ten rounds."""
BLOCK_ENTRIES = 2**16
"""Compared at once. They and their few temporaries take some megabytes, and stay in the cache."""
MOST_NAMED = 5
"""Copies that the warning names. It counts the rest, to stay readable."""


@dataclass(frozen=True)
class _HeldView:
    """The part of a view that is in memory."""

    name: str
    values: Array
    """``(row, column)``, with NaN in the gaps."""
    samples: Array
    """The position of each row among the study's samples."""
    positions: Array
    """The flat position of each column among ``features``."""
    features: Frame

    @cached_property
    def measured(self) -> Array:
        """The columns that have a value. No sample would ever rule out an empty one."""
        columns = np.arange(self.values.shape[1])
        rounds = _rounds([np.arange(len(self.values))])
        empty = _survivors(self.values, columns, rounds, _all_gaps)
        return np.delete(columns, empty)

    def are_called(self, columns: Array, variable: Variable) -> Array:
        """Which of some columns have the name of a covariate."""
        labels = self.features.labels.indexes.get(self.features.dims[0])
        if labels is None or len(self.features.dims) > 1:
            return np.zeros(len(columns), bool)
        return labels.to_flat_index()[self.positions[columns]].isin([variable.label])


def warn_of_copied_covariates(planned: Plan) -> None:
    """One warning for all the covariates that are features."""
    study = planned.study
    covariates = _comparable(study)
    if not covariates:
        return
    copies = []
    for view in _held_views(planned):
        # The views divide the false alarms equally, so that a small one is not judged as a large.
        comparisons = len(study.views) * len(covariates) * view.values.shape[1]
        groups = study.units[view.samples]
        for variable, column in covariates:
            values = _known_values(study, column)[view.samples]
            found = _copies(view, variable, values, groups, comparisons)
            copies += [(variable, view, position) for position in view.positions[found]]
    if copies:
        warn(_message(copies))


def _message(copies: Sequence[tuple[Variable, _HeldView, int]]) -> str:
    named = "; ".join(
        f"{variable.label!r} is the feature {view.features.describe([position])} of view "
        f"{view.name!r}"
        for variable, view, position in copies[:MOST_NAMED]
    )
    if len(copies) > MOST_NAMED:
        named += f"; and {len(copies) - MOST_NAMED:,} more"
    return (
        f"A covariate is itself a feature of a view, up to its units or coding: {named}. Such a "
        "covariate explains that feature's factor by construction, so its share and its p-value "
        "there are no finding. Drop the feature from the view, or leave the covariate out."
    )


def _comparable(study: Study) -> list[tuple[Variable, int]]:
    """The numbers and the categories of two levels, each with its one column of the design."""
    coding = study.design.coding
    pairs = zip(coding.variables, coding.positions, strict=True)
    return [(x, int(at[0])) for x, at in pairs if len(at) == 1 and x.kind != "label"]


def _known_values(study: Study, column: int) -> Array:
    """A column of the design, with NaN where the fit has filled a gap."""
    design = study.design
    if design.unknown is None:
        return design.matrix[:, column]
    return np.where(design.unknown[:, column], np.nan, design.matrix[:, column])


def _held_views(planned: Plan) -> Iterator[_HeldView]:
    study = planned.study
    for k, (name, view) in enumerate(zip(study.names, study.views, strict=True)):
        if not view.source.lazy:
            samples = np.arange(view.source.shape[0])
            yield _HeldView(name, view.source.array, samples, view.order, view.features)
        elif (reading := planned.estimator.first_pass()) is not None:
            values = reading.pilot.views[k].entries.matrix()
            positions = view.order[reading.read[k].used][reading.pilot.columns[k]]
            yield _HeldView(name, values, reading.pilot.rows, positions, view.features)


def _copies(
    view: _HeldView, variable: Variable, covariate: Array, groups: Array, comparisons: int
) -> Array:
    """The columns that equal a covariate, and either have its name or match it beyond chance."""
    known = covariate[~np.isnan(covariate)]
    if not len(known) or known.min() == known.max():
        return np.empty(0, int)
    standardised = (covariate - known.mean()) / known.std()
    # Rows from both sides of the mean take in the few samples that have a rare level.
    sides = [np.flatnonzero(standardised < 0), np.flatnonzero(standardised >= 0)]
    on_a_line = partial(_on_a_line, standardised)
    columns = _survivors(view.values, view.measured, _rounds(sides), on_a_line)
    # A line may rise or fall, so two of the arrangements can match.
    needed = np.log(2 * comparisons / FALSE_ALARMS)
    copies = []
    for column, namesake in zip(columns, view.are_called(columns, variable), strict=True):
        both = np.isfinite(view.values[:, column]) & np.isfinite(standardised)
        if not namesake and gammaln(both.sum() + 1) < needed:
            continue  # So few samples have too few arrangements, whatever their values.
        evidence = _log_arrangements(standardised[both], groups[both])
        if evidence >= needed or (namesake and evidence > 0):
            copies.append(column)
    return np.array(copies, int)


def _rounds(sides: Sequence[Array]) -> Iterator[Array]:
    """Ever more rows, evenly spaced within each side. The last round has them all."""
    count = FIRST_ROWS
    while count < max(map(len, sides)):
        strides = [max(len(side) // count, 1) for side in sides]
        spaced = [side[::stride][:count] for side, stride in zip(sides, strides, strict=True)]
        yield np.concatenate(spaced)
        count *= GROWTH
    yield np.concatenate(sides)


def _survivors(
    values: Array, columns: Array, rounds: Iterator[Array], passes: Callable[[Array, Array], Array]
) -> Array:
    """The columns that pass in every round. ``passes`` takes the rows, and a block of them."""
    for rows in rounds:
        width = max(BLOCK_ENTRIES // len(rows), 1)
        parts = [columns[start : start + width] for start in range(0, len(columns), width)]
        kept = [part[passes(rows, values[np.ix_(rows, part)])] for part in parts]
        columns = np.concatenate([columns[:0], *kept])
        if not len(columns):
            break
    return columns


def _all_gaps(rows: Array, block: Array) -> Array:
    return np.isnan(block).sum(axis=0) == len(rows)


def _on_a_line(covariate: Array, rows: Array, block: Array) -> Array:
    """Whether each column gives the standardised covariate, wherever it has a value."""
    seen = np.isfinite(block)
    count = np.maximum(seen.sum(axis=0), 1)

    def centred(values: Array) -> Array:
        values = np.where(seen, values, 0).astype(float, copy=False)
        return np.where(seen, values - values.sum(axis=0) / count, 0.0)

    # Values whose squares overflow are refused later, by a check that names them.
    with np.errstate(over="ignore", invalid="ignore"):
        target = centred(covariate[rows, None])
        feature = centred(block)
        squares = np.sum(feature**2, axis=0)
        slope = np.sum(feature * target, axis=0) / np.where(squares > 0, squares, 1)
        residual_squares = np.sum((target - slope * feature) ** 2, axis=0)
    return residual_squares <= TOLERANCE**2 * count


def _log_arrangements(covariate: Array, groups: Array) -> float:
    """The logarithm of the number of distinct orders of a standardised covariate's values.

    An unrelated feature with the same values has each order with equal chance. There are few in a
    small study, or where nearly all values are equal. Within a group, equal values count once.
    """
    steps = np.round(covariate / RESOLUTION)
    distinct = np.unique(np.column_stack([steps, groups]), axis=0)
    counts = np.unique(distinct[:, 0], return_counts=True)[1]
    return float(gammaln(counts.sum() + 1) - gammaln(counts + 1).sum())
