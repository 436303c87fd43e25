"""The sheets of an xlsx workbook as rows of text."""

import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any

from mvfa._messages import listing, require
from mvfa.inputs.formats.names import SAMPLE_SHEETS, bare
from mvfa.inputs.read_options import COVARIATES, FileOptions
from mvfa.inputs.text.files import Rows


def workbook_rows(content: bytes, path: Path, options: FileOptions) -> tuple[Rows, str | None]:
    """The rows of one sheet, and its title if the workbook has others."""
    openpyxl = require("openpyxl", "tables")
    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(
            f"{path} is not a readable xlsx workbook ({error}). If it is a zip archive, unpack it."
        ) from None
    for page in (*values.worksheets, *formulas.worksheets):
        page.reset_dimensions()
    filled = [
        page.title
        for page in values.worksheets
        if page.sheet_state == "visible" or page.title == options.sheet
        if any(cell is not None for row in page.values for cell in row)
    ]
    title = _choose(filled, path, options)
    return _rows(values[title], formulas[title], path), title if len(filled) > 1 else None


def _choose(titles: list[str], path: Path, options: FileOptions) -> str:
    """The sheet that was asked for, or the only one, or the one that has the table's name."""
    if options.sheet in titles:
        return str(options.sheet)
    if len(titles) == 1:
        return titles[0]
    for name in SAMPLE_SHEETS if options.name == COVARIATES else [options.name]:
        named = [title for title in titles if bare(title) == bare(name)]
        if len(named) == 1:
            return named[0]
    raise ValueError(
        f"{path} has the sheets {listing(titles, 30)}; choose one with sheet=, or name each view "
        "after its sheet."
    )


def _rows(values: Any, formulas: Any, path: Path) -> Rows:
    for number, (row, written) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        for column, (cell, source) in enumerate(zip(row, written, strict=True), 1):
            if cell.value is None and source is not None and cell.data_type != "str":
                raise ValueError(
                    f"{path}, row {number}, column {column}: the formula has no stored value. "
                    "Open the workbook in a spreadsheet and save it."
                )
        yield number, [_cell_text(cell) for cell in row]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        if float(value).is_integer() and abs(value) < 1e15:
            digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
            return str(int(value)).zfill(digits)
        return repr(value)
    return "" if value is None else str(value)
