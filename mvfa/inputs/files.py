"""From the bytes of a text file or a workbook to rows of cells. Nothing here reads a number."""

import codecs
import csv
import datetime
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from mvfa._messages import listing, require, warn

Rows = Iterator[tuple[int, list[str]]]
"""Each row's number in the file, and its cells."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    content = path.read_bytes()
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: the gzip file is damaged or cut short ({error}).") from None


def decode(content: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not marked and not encoding and content[:200].count(0) > len(content[:200]) / 4:
        marked = (
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        )
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", errors="replace")
        mixed = not content.decode("utf-8", errors="ignore").isascii() and text.count("\u00c3")
        if marked or encoding or mixed or "\ufffd" in text:
            raise ValueError(
                f"{path}, row {row}: not {error.encoding} text. Give encoding=."
            ) from None
        word = re.findall(
            r"[\w ]{0,12}[^\x00-\x7f]+\w{0,12}", text[max(error.start - 12, 0) :][:60]
        )[0]
        warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If {word!r} in row {row} looks "
            "wrong, give encoding=."
        )
    if "\x00" in text:
        raise ValueError(f"{path} is not a text table; use CSV, TSV, xlsx or Parquet.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _split(text: str, delimiter: str, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(text: str) -> str:
    """The one that splits the first rows most evenly; commas also occur inside numbers."""

    def evenness(delimiter: str) -> float:
        try:
            widths = [len(row) for row in islice(_split(text[: 2**23], delimiter), 200) if row]
        except csv.Error:
            return 0.0
        counts = Counter(width for width in widths if width > 1)
        return max(counts.values(), default=0) / max(len(widths), 1)

    scores = {delimiter: evenness(delimiter) for delimiter in "\t;|,"}
    if not any(scores.values()):
        return " "
    return next(d for d, score in scores.items() if score >= 0.6 * max(scores.values()))


def text_rows(text: str, path: Path) -> tuple[Rows, str]:
    """The rows, and the delimiter that was found."""
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(text)

    def rows() -> Rows:
        reader, number = _split(text, delimiter), 1
        try:
            for row in reader:
                if reader.line_num > number and any(cell.count("\n") > 1 for cell in row):
                    raise csv.Error("a quote is never closed")
                yield number, row
                number = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{path}, row {number}: {error}.") from None

    return rows(), delimiter


def workbook_rows(content: bytes, path: Path, sheet: str | None) -> Rows:
    openpyxl = require("openpyxl", "tables")
    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{path} is not a readable xlsx workbook ({error}).") from None
    for page in (*values.worksheets, *formulas.worksheets):
        page.reset_dimensions()
    filled = [
        page.title
        for page in values.worksheets
        if page.sheet_state == "visible" or page.title == sheet
        if any(cell is not None for row in page.values for cell in row)
    ]
    if len(filled) != 1 and sheet not in filled:
        raise ValueError(f"{path} has the sheets {listing(filled)}; choose one with sheet=.")
    name = sheet if sheet in filled else filled[0]
    for number, (row, written) in enumerate(
        zip(values[name].rows, formulas[name].values, strict=True), 1
    ):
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
