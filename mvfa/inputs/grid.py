"""A table as text: its header, its labels and its body, with the place of each in the file."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from mvfa._typing import Array
from mvfa.inputs.files import Rows

TEXT = np.dtypes.StringDType()
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


@dataclass(frozen=True)
class Grid:
    """``cells`` holds the header in its first row, and the labels in its first column."""

    path: Path
    cells: Array
    row_numbers: Array
    column_numbers: Array
    delimiter: str

    @classmethod
    def of(cls, path: Path, rows: Rows, delimiter: str) -> "Grid":
        """Drop empty rows and columns and any title. A workbook has no ``delimiter``."""
        stripped = ((number, np.strings.strip(np.array(row, TEXT))) for number, row in rows)
        kept = [(number, row) for number, row in stripped if (row != "").any()]
        if len(kept) < 2:
            raise ValueError(f"{path} has no table: it needs a header and at least one row.")
        numbers, lengths = np.array([(number, len(row)) for number, row in kept]).T
        cells = np.full((len(kept), lengths.max()), "", TEXT)
        for target, (_, row) in zip(cells, kept, strict=True):
            target[: len(row)] = row
        top = _header_row(cells)
        cells, numbers, lengths = cells[top:], numbers[top:], lengths[top:]
        used = np.flatnonzero((cells != "").any(axis=0))
        if len(used) < 2 or len(cells) < 2:
            raise ValueError(f"{path} has no table: it needs a column of labels and one of values.")
        if delimiter and lengths[0] == used[-1] and (lengths[1:] > used[-1]).all():
            cells[0] = np.roll(cells[0], 1)  # R leaves the corner out.
            lengths[0] += 1
        if delimiter and (lengths <= used[-1]).any():
            usual = int(np.median(lengths))
            odd = int(np.argmax(lengths != usual))
            raise ValueError(
                f"{path}, row {numbers[odd]}: {lengths[odd]} cells, where most rows have {usual}. "
                "Look for a stray or missing delimiter, or a note below the table."
            )
        return cls(path, cells[:, used], numbers, used + 1, delimiter)

    def refuse(self, row: int, column: int, problem: str) -> NoReturn:
        name = f" ({self.cells[0, column]!r})" if row and self.cells[0, column] else ""
        place = f"row {self.row_numbers[row]}, column {self.column_numbers[column]}{name}"
        raise ValueError(f"{self.path}, {place}: {problem}")

    def labels(self, axis: int) -> pd.Index:
        """The labels of the rows (0) or of the columns (1), as text and unique."""
        texts = (self.cells[0, 1:] if axis else self.cells[1:, 0]).tolist()
        labels = pd.Index([_label(text) for text in texts], dtype=object)

        def refuse(position: int, problem: str) -> NoReturn:
            self.refuse(*((0, position + 1) if axis else (position + 1, 0)), problem)

        if "" in labels:
            refuse(list(labels).index(""), "the label is empty, but there are values for it.")
        if axis == 0 and labels[-1].casefold() in _SUMMARIES:
            refuse(len(labels) - 1, f"{labels[-1]!r} looks like a summary; remove or rename it.")
        if all(re.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?", label) for label in labels):
            numbers = np.array([float(label.replace(",", ".")) for label in labels])
            if (numbers % 1).any() and len(set(np.sign(np.diff(numbers)))) > 1:
                lacking = "header" if axis else "column of labels"
                refuse(0, f"{labels[0]!r} looks like a measurement; the table needs a {lacking}.")
        if not labels.is_unique:
            second = int(np.argmax(labels.duplicated()))
            first = 1 + list(labels).index(labels[second])
            place = (
                f"column {self.column_numbers[first]}" if axis else f"row {self.row_numbers[first]}"
            )
            refuse(second, f"duplicate label {labels[second]!r}, first seen in {place}.")
        return labels


def _label(text: str) -> str:
    """Excel's way to keep leading zeros is ="007"."""
    return unicodedata.normalize("NFC", re.sub(r'^="(.*)"$', r"\1", text))


def _header_row(cells: Array) -> int:
    """The first row that is about as full as the table; those above it are a title or comments."""
    filled = cells != ""
    counts = filled.sum(axis=1)
    width = int(np.quantile(counts, 0.9, method="lower"))
    for row in range(len(cells) - 1):
        if cells[row, 0].startswith("#") and (counts[row] != width or cells[row + 1, 0][:1] == "#"):
            continue
        if counts[row] >= max(2, (width + 1) // 2 + (width > 3)):
            return row
        if width <= 2 and counts[row + 1] == 2:
            first, second = np.flatnonzero(filled[row + 1])
            if not filled[row, first] or re.match(r"[-+]?[.,]?\d", cells[row + 1, second]):
                return row
    return 0
