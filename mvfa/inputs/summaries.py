"""Rows and columns that sum a table up, or remark on it, and so hold no measurements."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs import spelling
from mvfa.inputs.formats import names
from mvfa.inputs.likeness import is_statistic_of
from mvfa.inputs.read_options import matching
from mvfa.inputs.table import Table

_MOST_UNNAMED = 4  # Summaries in a row whose labels say nothing, as in another language.
_LEAST_SUMMED = 4  # Of fewer rows, one may well be the sum or the mean of the others.


@dataclass
class _Found:
    """Positions along one side of a table."""

    proven: list[int] = field(default_factory=list)
    """Summaries by their labels and by their values."""
    guessed: list[int] = field(default_factory=list)
    """By their values alone, or by their labels and their neighbours."""
    doubted: list[int] = field(default_factory=list)
    """By their labels alone."""


def value_rows(table: Table, labels: Array, columns: list[int], samples: Collection[str]) -> Array:
    """The rows of values: not those that were dropped, summaries, or a note at the foot.

    ``samples`` has the keys of the rows that are surely samples.
    """
    grid, top = table.grid, table.top
    aside = matching(labels, table.options.drop_rows)
    aside |= [bool(names.COUNTING_SUMMARY.fullmatch(label)) for label in labels]
    for i in reversed(range(len(labels))):
        prose = names.FOOTNOTE.search(labels[i])
        if not (prose and np.isnan(grid.values[top + i, columns]).all()):
            break
        aside[i] = True
        warn(f"{table.path}: the last row, {labels[i]!r}, has no values and was taken as a note.")
    rows = np.flatnonzero(~aside)
    found = _summaries(grid.values[top:], labels, rows, columns, samples, runs_suffice=True)
    if found.doubted == list(rows[-1:]) and names.names_summaries(last := labels[rows[-1]]):
        grid.refuse(
            top + rows[-1],
            table.label,
            f"{last!r} looks like a summary, but is not the sum or the mean of the rows above. "
            f"Drop it with drop_rows={last!r}, or rename it.",
        )
    _say(table, found, labels, "rows")
    aside[found.proven + found.guessed] = True
    if aside.all():
        raise ValueError(f"{table.path}: drop_rows= and the summary rows leave no values.")
    if aside.any():
        table.report.append(f"Rows left out: {listing(labels[aside])}.")
    return top + np.flatnonzero(~aside)


def value_columns(
    table: Table, rows: Array, columns: list[int], samples: Collection[str]
) -> list[int]:
    """The columns, but for summaries. One that ``columns=`` names in full stays."""
    header = table.header
    columns = [j for j in columns if not names.COUNTING_SUMMARY.fullmatch(header[j])] or columns
    kept = {*samples, *map(spelling.key, table.options.columns)}
    # Mean and Median may be two measurements of a sample, so a run of them proves nothing.
    found = _summaries(table.grid.values.T, header, np.array(columns), rows, kept, False)
    _say(table, found, header, "columns")
    left_out = {*found.proven, *found.guessed}
    return [j for j in columns if j not in left_out]


def _say(table: Table, found: _Found, labels: Sequence[str] | Array, side: str) -> None:
    if guessed := [labels[k] for k in found.guessed]:
        warn(f"{table.path}: the {side} {listing(guessed)} were taken as summaries and left out.")
    if doubted := [labels[k] for k in found.doubted]:
        dropped = doubted[0] if len(doubted) == 1 else list(dict.fromkeys(doubted))
        warn(
            f"{table.path}: the {side} {listing(doubted)} were read as measurements. If they are "
            f"summaries, give drop_{side}={dropped!r}."
        )


def _summaries(
    values: Array,
    labels: Sequence[str] | Array,
    rows: Array,
    columns: Sequence[int] | Array,
    kept: Collection[str],
    runs_suffice: bool,
) -> _Found:
    """The summaries among some rows of ``values``, but for those whose keys are to be ``kept``."""

    def is_free(i: int) -> bool:
        return spelling.key(labels[i]) not in kept

    def is_named(i: int) -> bool:
        return names.speaks_of_statistic(labels[i]) and is_free(i)

    head = list(takewhile(is_named, rows[:-1]))
    foot = list(takewhile(is_named, rows[:0:-1]))[::-1]
    if len(head) + len(foot) >= len(rows):  # The whole table is of statistics or percentages.
        head, foot = [], [i for i in foot[-1:] if names.names_summaries(labels[i])]
    inner = rows[len(head) : len(rows) - len(foot)]
    middle = [i for i in inner if names.is_summary_anywhere(labels[i]) and is_free(i)]
    inner = inner[~np.isin(inner, middle)]
    found = _Found()
    for side in (1, -1):
        # Summaries are not numbered. A taxon is the sum of those below it, but is dealt with apart.
        edge = inner[::side][: min(_MOST_UNNAMED, max(len(inner) - _LEAST_SUMMED, 0))]
        run = list(takewhile(lambda i: is_free(i) and not re.search(r"\d|__", labels[i]), edge))
        while run:
            rest = inner[~np.isin(inner, run)]
            if all(is_statistic_of(values, i, rest, columns, named=False) for i in run):
                found.guessed += sorted(run)
                inner = rest
                break
            run.pop()
    # MAX is a gene, and a sorted table may start with it.
    genes = [i for i in head if labels[i].isupper() and labels[i].isalpha()]
    for run in (head, foot, *([i] for i in middle)):
        proven = [i for i in run if is_statistic_of(values, i, inner, columns)]
        plain = [i for i in run if names.names_statistics(labels[i])]
        # Cells such as 95% are no numbers, and would only be refused.
        wordy = [i for i in run if np.isinf(values[i, columns]).all()]
        together = proven or (runs_suffice and len(plain) > 1)
        left_out = sorted({*proven, *plain, *wordy}) if together else wordy
        (found.proven if proven == plain == left_out else found.guessed).extend(left_out)
        found.doubted += [i for i in run if i not in left_out and i not in genes]
    return found
