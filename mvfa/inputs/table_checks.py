"""What is refused or doubted in a table. Each message names the option that mends it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs.columns import ColumnRoles
from mvfa.inputs.formats import names
from mvfa.inputs.table import Table, like_measurements
from mvfa.inputs.text.grid import Grid
from mvfa.inputs.text.numbers import Form, may_be_thousands
from mvfa.inputs.view import TableView


def check_header(table: Table, labels: Array) -> None:
    """Doubt a header that looks like a row of values, and labels like a column of them."""
    corner = table.header[table.label]
    others = [
        table.header[j] for j in table.columns if j != table.label and j not in table.text_columns
    ]
    if not others or names.names_row_numbers(corner) or names.names_labels(corner):
        return
    in_series = re.sub(r"\d+", "0", corner) == re.sub(r"\d+", "0", others[0])
    if in_series and table.label not in table.text_columns and not table.options.label_column:
        warn(
            f"{table.path}: the numbers under {corner!r} were taken as labels, but that column is "
            "named like the next. If the table has no labels, add a column of them; if these are "
            f"the labels, say so with label_column={corner!r}."
        )
    if table.options.header_row or names.is_plain_heading(corner):
        return
    if not all(re.fullmatch(r"-?\d+(\.\d+)?", name) for name in others):
        return
    problem = (
        f"{table.grid.place(None, table.label)}: {listing([corner, *others], 4)} looks like a row "
        "of values, and the table needs a header that names its columns. If each sample has a "
        "file, as with htseq-count, join them into one table. If this is the header, say so with "
        f"header_row={table.grid.header_number}."
    )
    counted = any(map(names.COUNTING_SUMMARY.fullmatch, [corner, *labels[-5:]]))
    if counted or names.FEATURE_LABEL.match(corner):
        raise ValueError(problem)
    # Times, wavelengths and serial numbers head their columns in order.
    steps = set(np.sign(np.diff([float(name) for name in others])))
    if (len(others) < 3 or steps not in ({1}, {-1})) and not like_measurements(others):
        warn(problem)


def check_size(table: Table, labels: Array) -> None:
    found = len(labels), len(table.header) - table.layout.annotation_columns
    if table.layout.shape not in (None, found):
        warn(
            f"{table.path} says that it has {table.layout.shape} features and samples, but it has "
            f"{found}. It may have been cut short."
        )


def check_labels(
    table: Table,
    labels: Any,
    place: Callable[[int], tuple[int | None, int]],
    are_features: bool,
    may_repeat: bool = False,
) -> None:
    """Refuse labels that are empty, repeated or measurements. ``place`` finds one in the grid."""
    grid, index, in_header = table.grid, pd.Index(labels, dtype=object), place(0)[0] is None
    drop = "drop_columns=" if in_header else "drop_rows="
    if "" in index:
        grid.refuse(
            *place(list(index).index("")),
            f"the label is empty, but there are values for it. Drop them with {drop}'', or "
            f"{_advice(table, in_header)}.",
        )
    stated = table.options.header_row if in_header else table.options.label_column in table.header
    if not stated and like_measurements(index):
        lacking = "header" if in_header else "column of labels"
        grid.refuse(
            *place(0),
            f"{index[0]!r} looks like a measurement; the table needs a {lacking}. If it has one, "
            f"{_advice(table, in_header)}.",
        )
    if not may_repeat and not index.is_unique:
        second = int(np.argmax(index.duplicated()))
        i, j = place(list(index).index(index[second]))
        first = f"column {j + 1}" if i is None else f"row {grid.row_numbers[i]}"
        remedy = "Say with duplicates= whether to keep all, or take the first, sum or mean"
        if not are_features:
            remedy = f"Each sample needs a label of its own: rename one, drop them with {drop}"
            remedy += ", give features_in_rows= if they are features"
            remedy += "" if in_header else ", give long= if each row holds one value"
        grid.refuse(
            *place(second),
            f"duplicate label {index[second]!r}, first seen in {first}. {remedy}, or "
            f"{_advice(table, in_header)}.",
        )


def _advice(table: Table, in_header: bool) -> str:
    if in_header:
        return "say which row is the header with header_row="
    return f"say which column has the labels with label_column={table.other_labels()}"


def check_numbers(grid: Grid, values: Array, rows: Array, columns: list[int]) -> None:
    """Refuse a word among the values, or a decimal mark that nothing settles."""
    if grid.ambiguous:
        j = next(j for j in range(1, len(grid.header)) if grid.ambiguous in grid.column(j))
        grid.refuse(
            list(grid.column(j)).index(grid.ambiguous),
            j,
            f"{grid.ambiguous!r} is ambiguous: the mark may set off decimals or thousands. "
            "Give decimal='.' or decimal=','.",
        )
    check_thousands(grid, rows, columns)
    words = np.isinf(values)
    if words.any():
        i, j = divmod(int(words.argmax()), len(columns))
        text = grid.cell(rows[i], columns[j])
        grid.refuse(
            rows[i],
            columns[j],
            f"{text!r} is not a finite number with the decimal mark {grid.mark!r} (see decimal=). "
            f"Correct it; or give missing={text!r} if it marks a gap, or drop_columns= or "
            "drop_rows= if it is in an annotation.",
        )


def check_thousands(grid: Grid, rows: Array, columns: list[int]) -> None:
    """Doubt 1.290 among values like 412, whatever the annotations are like.

    It is refused if one column has both, and no cell of the file shows the decimal mark.
    """
    if grid.forms is None:
        return
    span, forms = grid.forms
    rows = rows[(span.start <= rows) & (rows < span.stop)]
    forms = forms[np.ix_(rows - span.start, columns)]
    if not may_be_thousands(forms):
        return
    marked = forms == Form.MARKED
    mixed = marked & (forms == Form.WHOLE).any(axis=0)
    i, j = np.argwhere(mixed if mixed.any() else marked)[0]
    other = "," if grid.mark == "." else "."
    written = f"{grid.values[rows[i], columns[j]]:.3f}".replace(".", grid.mark)
    problem = (
        f"{grid.place(rows[i], columns[j])}: {written!r} stands among whole "
        f"numbers, so its mark may set off thousands. If it does, give decimal={other!r}; if it "
        f"sets off decimals, give decimal={grid.mark!r}."
    )
    if mixed.any() and grid.by_custom:
        raise ValueError(problem)
    warn(f"{problem} It was taken to set off decimals.")


def doubt(table: Table, turned: bool, view: TableView, chosen: ColumnRoles) -> None:
    """Warn of what was read as it stands, but may not be meant so."""
    features = view.features.tolist()
    known = (names.names_groups, names.marks_samples, names.marks_features, names.names_features)
    titles = [table.grid.cell(i, 0) for i in range(table.top)]
    titles = [x for x in titles if x and x not in table.header and not any(f(x) for f in known)]
    if titles and table.layout.features_in_rows is None:
        warn(
            f"{table.path}: the rows {listing(titles)} below the header were set aside as "
            "annotations. If they are values, declare the words that mark gaps with missing=."
        )
    drop = "drop_rows" if turned else "drop_columns"
    if decoys := list(filter(names.DECOY.match, features)):
        patterns = sorted({f"{label.partition('__')[0]}__*" for label in decoys})
        warn(
            f"{table.path} has decoys or contaminants, {listing(decoys, 3)}, which were kept. Drop "
            f"them with {drop}={patterns}."
        )
    if chosen.renamed and (zeros := np.count_nonzero(view.values == 0)):
        warn(
            f"{table.path} has {zeros} intensities of 0, which were read as measurements. If they "
            f"mean that nothing was quantified, give missing={ {table.options.name: 0} }."
        )
    # HUMAnN follows each pathway with its parts, species by species.
    wholes = {x.partition("|")[0] for x in features if "|g__" in x and "__" not in x[:3]}
    if sums := sorted(wholes.intersection(features)):
        warn(
            f"{table.path}: features such as {sums[0]!r} are sums of others. All were kept; keep "
            f"only the sums with {drop}='*|*'."
        )
    if turned and len(features) > 3 and names.describes_samples(features[0]):
        warn(f"{table.path}: if the row {features[0]!r} is no feature, drop it with drop_rows=.")
    if dates := list(filter(names.DATE_FOR_GENE.match, features)):
        warn(f"{table.path}: a spreadsheet seems to have turned genes into {listing(dates, 3)}.")
    if not table.row_numbers and not table.header[table.label] and len(chosen.values) > 2:
        first = table.grid.values[table.top :, chosen.values[:2]]
        counts = list(table.labels) in ([str(k + s) for k in range(len(first))] for s in (0, 1))
        whole = (first == np.round(first)).all(axis=0).tolist()
        if counts and whole == [True, False] and len(set(first[:, 0])) == len(first):
            warn(
                f"{table.path}: the labels are row numbers. If the true ones are in "
                f"{table.header[chosen.values[0]]!r}, name that column with label_column=."
            )
