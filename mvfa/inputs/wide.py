"""A wide table as a view, once it is known which side holds the samples."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs import columns as choosing
from mvfa.inputs.checks import check_header, check_labels, check_numbers, check_size, doubt
from mvfa.inputs.covariates import annotation
from mvfa.inputs.formats import names
from mvfa.inputs.options import matching
from mvfa.inputs.table import Table
from mvfa.inputs.view import View, blank_codes, numbered


def wide_view(table: Table, turned: bool, sheet: Collection[str], others: Collection[str]) -> View:
    """``turned`` says that the features are in rows; for the keys, see `columns.choose`."""
    grid, options = table.grid, table.options
    labels = _row_labels(table, turned)
    check_header(table, labels)
    chosen = choosing.choose(table, turned, sheet, others)
    check_size(table, labels)
    rows = _rows(table, labels, chosen.values)
    columns = _without_totals(table, rows, chosen.values)
    values = grid.values[_span(rows)][:, _span(columns)]
    headings = [chosen.renamed.get(j, table.header[j]) for j in columns]
    kept = labels[rows - table.top]
    settles = options.duplicates is not None
    check_labels(table, kept, lambda k: (rows[k], table.label), turned, turned and settles)
    check_labels(table, headings, lambda k: (None, columns[k]), not turned, not turned and settles)
    check_numbers(grid, values, rows, columns)
    blank_codes(values, options.missing, grid.path, grid.mark)

    titles = numbered([table.header[j] or "annotation" for j in chosen.notes])
    row_notes = {
        title: annotation(grid.column(j)[rows], grid.mark, options.missing)
        for title, j in zip(titles, chosen.notes, strict=True)
    }
    column_notes = {
        title or "annotation": annotation(row[columns], grid.mark, options.missing)
        for title, row in table.column_notes.items()
    }
    down, across = pd.Index(kept, dtype=object), pd.Index(headings, dtype=object)
    if turned:
        view = View(grid.path, values.T, across, down, column_notes, row_notes)
    else:
        view = View(grid.path, values, down, across, row_notes, column_notes)
    view.report = _report(table, turned, {*columns, *chosen.notes}, view)
    doubt(table, view, chosen)
    return view


def _span(positions: Any) -> Any:
    """A slice if it will do, since that spares a copy of the table."""
    whole = positions[-1] - positions[0] + 1 == len(positions)
    return slice(positions[0], positions[-1] + 1) if whole else positions


def _row_labels(table: Table, turned: bool) -> Array:
    labels = table.labels
    starts = [j for j in table.columns if names.names_starts(table.header[j])][:1]
    ends = [j for j in table.columns if names.names_ends(table.header[j])][:1]
    if turned and starts and names.names_places(table.header[table.label]):
        labels = labels + ":" + table.text(starts[0])
        return labels + "-" + table.text(ends[0]) if ends else labels
    # cBioPortal leaves the symbol out for some genes, and gives their Entrez ID alone.
    for j in table.candidates() if turned and not all(labels) else ():
        if names.names_labels(table.header[j]) or names.marks_features(table.header[j]):
            spare = table.text(j)
            if (filled := (labels == "") & (spare != "")).any() and len(set(spare)) > len(
                spare
            ) / 2:
                labels = np.where(filled, spare, labels)
                table.report.append(f"{filled.sum()} empty labels come from {table.header[j]!r}.")
    return labels


def _rows(table: Table, labels: Array, columns: list[int]) -> Array:
    """The rows of values: not those that were dropped, summaries, or a note at the foot."""
    body = table.grid.values[table.top :]
    aside = matching(labels, table.options.drop_rows)
    aside |= [bool(names.COUNTING_SUMMARY.fullmatch(label)) for label in labels]
    for i in reversed(range(len(labels))):
        if not (re.search(r": |( \S+){3}", labels[i]) and np.isnan(body[i, columns]).all()):
            break
        aside[i] = True
        warn(f"{table.path}: the last row, {labels[i]!r}, has no values and was taken as a note.")
    ends = {*np.flatnonzero(~aside)[:1], *np.flatnonzero(~aside)[-4:]}
    summaries = [i for i in ends if names.names_summaries(labels[i])]
    others = ~aside & ~np.isin(np.arange(len(labels)), summaries)
    for i in summaries:
        if _summarises(body[i, columns], body[:, _span(columns)][others]):
            aside[i] = True
        elif i == max(ends):
            table.grid.refuse(
                table.top + i,
                table.label,
                f"{labels[i]!r} looks like a summary, but is not the sum or the mean of the rows "
                f"above. Drop it with drop_rows={labels[i]!r}, or rename it.",
            )
        else:
            warn(f"{table.path}: if {labels[i]!r} is a summary row, drop it with drop_rows=.")
    if aside.all():
        raise ValueError(f"{table.path}: drop_rows= and the summary rows leave no values.")
    if aside.any():
        table.report.append(f"Rows left out: {listing(labels[aside])}.")
    return table.top + np.flatnonzero(~aside)


def _summarises(row: Array, rest: Array) -> bool:
    """Whether a row is the sum or the mean of the rest, but for a spreadsheet's rounding."""
    present = np.isfinite(rest)
    total = rest.sum(axis=0, where=present)
    guesses = total, total / np.maximum(present.sum(axis=0), 1)
    return any(np.allclose(row, guess, rtol=5e-3, atol=5e-3) for guess in guesses)


def _without_totals(table: Table, rows: Array, columns: list[int]) -> list[int]:
    for j in {columns[0], columns[-1]} if len(columns) > 2 else ():
        if names.names_summaries(table.header[j]) and table.header[j] not in table.options.columns:
            rest = [k for k in columns if k != j]
            if _summarises(table.grid.values[rows, j], table.grid.values[_span(rows)][:, rest].T):
                columns = rest
            else:
                warn(f"{table.path}: if {table.header[j]!r} is a summary, give drop_columns=.")
    return columns


def _report(table: Table, turned: bool, used: set[int], view: View) -> list[str]:
    corner, sheet = table.header[table.label], table.grid.sheet
    lines = [
        f"{'Features' if turned else 'Samples'} are in the rows"
        + (f" of the sheet {sheet!r}" if sheet else "")
        + (f", labelled by {corner!r}." if corner else ".")
    ]
    if table.grid.preamble:
        lines.append(f"The header is in row {table.grid.header_number}.")
    lines += view.annotations()
    every = {*table.columns, *np.flatnonzero(table.dropped).tolist()}
    if left := sorted(every - used - {table.label}):
        shown = ("row numbers" if j in table.row_numbers else table.header[j] for j in left)
        lines.append(f"Columns left out: {listing(shown)}.")
    return lines + table.report
