"""A wide table as a view, once it is known which side holds the samples."""

import numpy as np
import pandas as pd

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs import columns as choosing
from mvfa.inputs.covariates import annotation
from mvfa.inputs.formats import names
from mvfa.inputs.quantities import doubt_rows
from mvfa.inputs.spelling import KnownSamples
from mvfa.inputs.summaries import value_columns, value_rows
from mvfa.inputs.table import Table
from mvfa.inputs.table_checks import check_header, check_labels, check_numbers, check_size, doubt
from mvfa.inputs.view import TableView, blank_codes, numbered


def wide_view(table: Table, turned: bool, known: KnownSamples) -> TableView:
    """``turned`` says that the features are in rows."""
    grid, options = table.grid, table.options
    labels = _row_labels(table, turned)
    check_header(table, labels)
    chosen = choosing.choose(table, turned, known)
    check_size(table, labels)
    rows = value_rows(table, labels, chosen.values, () if turned else known.certain)
    columns = value_columns(table, rows, chosen.values, known.certain if turned else ())
    values = grid.part(rows, columns)
    headings = [chosen.renamed.get(j, table.header[j]) for j in columns]
    kept = labels[rows - table.top]
    settles = options.duplicates is not None
    check_labels(table, kept, lambda k: (rows[k], table.label), turned, turned and settles)
    check_labels(table, headings, lambda k: (None, columns[k]), not turned, not turned and settles)
    check_numbers(grid, values, rows, columns)
    for message in blank_codes(values, options.missing, grid.path, grid.mark):
        warn(message)
    if not turned:
        doubt_rows(table, kept.tolist(), values, known)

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
        view = TableView(grid.path, values.T, across, down, column_notes, row_notes)
    else:
        view = TableView(grid.path, values, down, across, row_notes, column_notes)
    view.samples_dropped_by = "drop_columns" if turned else "drop_rows"
    view.written = [table.header[j] for j in columns] if turned else list(kept)
    view.report = _report(table, turned, {*columns, *chosen.notes}, view)
    doubt(table, turned, view, chosen)
    return view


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
                table.report.append(f"Empty labels ({filled.sum()}) come from {table.header[j]!r}.")
    return labels


def _report(table: Table, turned: bool, used: set[int], view: TableView) -> list[str]:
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
