"""Rows and columns that sum a table up, or remark on it, and so hold no measurements."""

from itertools import takewhile

import numpy as np

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs.formats import names
from mvfa.inputs.read_options import matching
from mvfa.inputs.table import Table


def value_rows(table: Table, labels: Array, columns: list[int]) -> Array:
    """The rows of values: not those that were dropped, summaries, or a note at the foot."""
    grid, top = table.grid, table.top
    aside = matching(labels, table.options.drop_rows)
    aside |= [bool(names.COUNTING_SUMMARY.fullmatch(label)) for label in labels]
    for i in reversed(range(len(labels))):
        prose = names.FOOTNOTE.search(labels[i])
        if not (prose and np.isnan(grid.values[top + i, columns]).all()):
            break
        aside[i] = True
        warn(f"{table.path}: the last row, {labels[i]!r}, has no values and was taken as a note.")
    left = np.flatnonzero(~aside)
    foot = list(takewhile(lambda i: _is_statistic(labels[i]), left[:0:-1]))
    head = [i for i in left[:1] if _is_total(labels[i])]
    rest = top + np.setdiff1d(left, head + foot)
    for run in filter(None, (head, foot)):
        values = grid.part(rest, columns) if len(rest) else np.empty((0, len(columns)))
        shown = listing(labels[run[::-1]])
        if any(_summarises(grid.values[top + i, columns], values) for i in run):
            aside[run] = True
        elif len(run) > 1:
            aside[run] = True
            warn(f"{table.path}: the last rows, {shown}, were taken as summaries and left out.")
        elif run is foot and names.names_summaries(labels[run[0]]):
            grid.refuse(
                top + run[0],
                table.label,
                f"{shown} looks like a summary, but is not the sum or the mean of the rows above. "
                f"Drop it with drop_rows={shown}, or rename it.",
            )
        else:
            warn(f"{table.path}: if the row {shown} is a summary, give drop_rows={shown}.")
    if aside.all():
        raise ValueError(f"{table.path}: drop_rows= and the summary rows leave no values.")
    if aside.any():
        table.report.append(f"Rows left out: {listing(labels[aside])}.")
    return top + np.flatnonzero(~aside)


def _is_total(label: str) -> bool:
    return names.names_summaries(label) or names.names_depths(label)


def _is_statistic(label: str) -> bool:
    return _is_total(label) or names.names_statistics(label)


def value_columns(table: Table, rows: Array, columns: list[int]) -> list[int]:
    """The columns, but for a counting program's summaries and a total at either end."""
    header, grid = table.header, table.grid
    columns = [j for j in columns if not names.COUNTING_SUMMARY.fullmatch(header[j])] or columns
    for j in (columns[-1], columns[0]) if len(columns) > 2 else ():
        if _is_total(header[j]) and header[j] not in table.options.columns:
            rest = [k for k in columns if k != j]
            if _summarises(grid.values[rows, j], grid.part(rows, rest).T):
                columns = rest
            else:
                warn(f"{table.path}: if {header[j]!r} is a summary, drop it with drop_columns=.")
    return columns


def _summarises(row: Array, rest: Array) -> bool:
    """Whether a row is the sum or the mean of the rest, but for a spreadsheet's rounding."""
    present = np.isfinite(rest)
    total = rest.sum(axis=0, where=present)
    guesses = total, total / np.maximum(present.sum(axis=0), 1)
    return any(np.allclose(row, guess, rtol=5e-3, atol=5e-3) for guess in guesses)
