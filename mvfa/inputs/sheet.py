"""The sample sheet. A column that cannot be read blocks only a fit that uses it."""

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mvfa._messages import listing, warn
from mvfa.inputs import spelling
from mvfa.inputs.covariates import Untidy, categories, covariate, spelled_alike
from mvfa.inputs.formats import names
from mvfa.inputs.read_options import matching
from mvfa.inputs.same_samples import SampleLabels
from mvfa.inputs.table import Table
from mvfa.inputs.table_checks import check_labels
from mvfa.inputs.text.numbers import Form, forms_of, is_ambiguous, may_be_thousands, values_of
from mvfa.inputs.view import blank_codes, numbered

Column = tuple[str, Any, Callable[[int], str]]
"""A covariate's name, its cells, and the place of a cell in the file."""


@dataclass
class Sheet:
    path: Path
    frame: pd.DataFrame
    faults: dict[str, str] = field(default_factory=dict)
    """Why each column that is not in ``frame`` could not be read."""
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """What to warn of, if a column is used."""

    def sample_labels(self) -> SampleLabels:
        labels = list(self.frame.index)
        return SampleLabels(self.path, labels, labels, "drop_rows")

    def check(self, terms: Collection[str] | None) -> None:
        """Refuse the faults of ``terms``. None, for terms not yet known, only warns of them."""
        for name, fault in self.faults.items():
            if name in (terms or ()) or (terms is None and self.frame.shape[1] == 0):
                raise ValueError(fault)
            if terms is None:
                warn(f"The covariate {name!r} is left out. {fault}")
        for name in self.doubts if terms is None else terms:
            for message in self.doubts.get(name, ()):
                warn(message)


def read_sheet(table: Table, categorical: Collection[str], known: Collection[str]) -> Sheet:
    """``known`` has the keys of the views' labels, by which the sheet's own are found."""
    options = table.options
    labels, columns = _parts(table, known)
    titles = numbered([name or "unnamed" for name, _, _ in columns])
    if unknown := [name for name in categorical if name not in titles]:
        raise ValueError(
            f"{table.path} has no column {listing(unknown)} for categorical=; it has "
            f"{listing(titles, 30)}."
        )
    picked = matching(titles, options.columns or ["*"])
    sheet, found = Sheet(table.path, pd.DataFrame()), {}
    for title, wanted, (name, cells, place) in zip(titles, picked, columns, strict=True):
        if not wanted:
            continue
        if not name or title != name:
            sheet.faults[title] = (
                f"{place(0)}: the column needs a name of its own. Give it one, or leave it out "
                f"with drop_columns={name!r}."
            )
            continue
        try:
            found[name] = _typed(table, cells, name in categorical)
            sheet.doubts[name] = _doubts(table, name, found[name])
        except Untidy as error:
            row, fault = error.args
            sheet.faults[title] = (
                f"{place(row)}: {fault}. Correct it; or give categorical=[{name!r}] if the column "
                "holds categories, missing= if the cell marks a gap, or drop_columns= to leave "
                "the column out."
            )
    sheet.frame = pd.DataFrame(found, pd.Index(labels, dtype=object))
    return sheet


def _parts(table: Table, known: Collection[str]) -> tuple[Any, list[Column]]:
    """The sample labels and the columns."""
    grid, options = table.grid, table.options
    # A first sample may have words where the others have numbers; rows of types or units do too.
    first = [spelling.key(grid.cell(i, table.label)) in known for i in range(table.top)]
    table.top = first.index(True) if any(first) else table.top
    # The first column is the customary place, and gives way only to much better evidence.
    order = [table.label, *table.candidates()]
    if not table.row_numbers and options.label_column not in table.header:
        order.insert(0, table.columns[0])
    counts = [spelling.count(table.text(j), known) for j in order]
    if not any(counts) and spelling.count(table.header[1:], known) > 1:
        return table.header[1:], list(_rows_as_columns(table))
    if any(counts):
        table.label = next(j for j, n in zip(order, counts, strict=True) if 2 * n > max(counts))
    labels = table.labels
    aside = matching(labels, options.drop_rows)
    aside[-1] |= names.names_summaries(labels[-1]) and spelling.key(labels[-1]) not in known
    rows = table.top + np.flatnonzero(~aside)
    if not len(rows):
        raise ValueError(f"{table.path}: drop_rows= leaves no samples.")
    check_labels(table, labels[~aside], lambda k: (rows[k], table.label), are_features=False)

    def column(j: int) -> Column:
        cells = grid.column(j)[rows] if grid.frame is None else grid.frame.iloc[rows, j].array
        return table.header[j], cells, lambda k: grid.place(rows[k], j)

    rest = [j for j in table.columns if j != table.label and j not in table.row_numbers]
    return labels[~aside], [column(j) for j in rest]


def _rows_as_columns(table: Table) -> Iterator[Column]:
    """A sheet that has its samples in the header, as those of Firehose and LinkedOmics do."""
    grid = table.grid
    check_labels(table, grid.header[1:], lambda k: (None, k + 1), are_features=False)

    def place(i: int, k: int) -> str:
        return grid.place(i, k + 1)

    for i, name in enumerate(grid.labels(0)):
        if not matching([name], table.options.drop_rows + table.options.drop_columns)[0]:
            yield name, grid.row(i)[1:], functools.partial(place, i)


def _typed(table: Table, cells: Any, categorical: bool) -> Any:
    grid, missing = table.grid, table.options.missing
    if not isinstance(cells, np.ndarray):  # Parquet has its own types.
        column = pd.Series(cells)
        column = column.mask(column.astype(str).isin(missing)) if missing else column
        column = column.astype("category") if categorical else column
        return column.to_numpy(copy=True) if isinstance(column.dtype, np.dtype) else column.array
    texts = ["" if text in missing else text for text in cells]
    if categorical:
        return categories(texts)
    unclear = [k for k, text in enumerate(texts) if grid.ambiguous and is_ambiguous(text)]
    if grid.by_custom:
        column = np.array(texts, object)
        forms = forms_of(column, values_of(column, grid.mark, ()), grid.mark)
        if may_be_thousands(forms):
            unclear = np.flatnonzero(forms == Form.MARKED).tolist()
    if unclear:
        fault = "is ambiguous: the mark may set off decimals or thousands, so give decimal="
        raise Untidy(unclear[0], f"{texts[unclear[0]]!r} {fault}")
    return covariate(texts, grid.mark)


def _doubts(table: Table, name: str, values: Any) -> list[str]:
    """What may be amiss in a column. Numbers that were declared to mark gaps are blanked too."""
    where = f"{table.path}, column {name!r}"
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return blank_codes(values, table.options.missing, where, table.grid.mark)
    if table.grid.frame is None and values.dtype == object and (alike := spelled_alike(values)):
        return [f"{where}: the levels {listing(alike)} differ only in spelling."]
    return []
