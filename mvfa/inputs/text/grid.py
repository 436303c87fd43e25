"""A table as numbers, with the text of its labels and words, and the place of each in the file."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mvfa._typing import Array
from mvfa.inputs.formats import TableLayout


@dataclass(frozen=True)
class Cells:
    """Some rows of a table."""

    numbers: Array
    values: Array
    """Numbers, with NaN for a gap and `numbers.WORD` for a word."""
    columns: dict[int, int]
    """The table's columns whose text is kept, and where in ``texts``. It covers every word."""
    texts: Array


@dataclass
class Grid:
    path: Path
    header: list[str]
    header_number: int
    row_numbers: Array
    values: Array
    blocks: list[tuple[slice, dict[int, int], Array]]
    """For each run of rows, the ``columns`` and ``texts`` of its `Cells`."""
    mark: str = "."
    ambiguous: str | None = None
    """A cell that leaves the decimal mark open, in a table where no other settles it."""
    by_custom: bool = False
    """Whether nothing but the delimiter speaks for the decimal mark."""
    forms: tuple[slice, Array] | None = None
    """The first run of rows with a cell like 1.290, and the `numbers.Form` of each cell there."""
    preamble: list[list[str]] = field(default_factory=list)
    layout: TableLayout | None = None
    """That of a file which had to be taken apart to find the table."""
    sheet: str | None = None
    frame: pd.DataFrame | None = None
    """The columns in their own types, if the file has types."""

    @classmethod
    def of(cls, path: Path, header: list[str], number: int, blocks: list[Cells]) -> "Grid":
        """Join blocks. The list is emptied as they are copied, so that memory holds them once."""
        numbers = np.concatenate([block.numbers for block in blocks])
        values, texts, start = np.empty((len(numbers), len(header)), blocks[0].values.dtype), [], 0
        while blocks:
            block = blocks.pop(0)
            rows = slice(start, start := start + len(block.numbers))
            values[rows] = block.values
            texts.append((rows, block.columns, block.texts))
        return cls(path, [as_label(cell) for cell in header], number, numbers, values, texts)

    def part(self, rows: Array, columns: list[int]) -> Array:
        """The values at some rows and columns, both in rising order."""
        if isinstance(down := _span(rows), slice) or isinstance(_span(columns), slice):
            return self.values[down, _span(columns)]
        return self.values[rows[:, None], columns]

    def column(self, j: int) -> Array:
        """The text of a column. Where it was not kept, the numbers are spelled out."""
        parts = [
            texts[:, columns[j]]
            if j in columns
            else np.array([_spelled(x) for x in self.values[rows, j].tolist()], object)
            for rows, columns, texts in self.blocks
        ]
        return np.concatenate(parts)

    def cell(self, i: int, j: int) -> str:
        rows, columns, texts = next(block for block in self.blocks if i < block[0].stop)
        return texts[i - rows.start, columns[j]] if j in columns else _spelled(self.values[i, j])

    def row(self, i: int) -> Array:
        return np.array([self.cell(i, j) for j in range(len(self.header))], object)

    def labels(self, j: int) -> Array:
        column = self.column(j)
        plain = (everything := "".join(column.tolist())).isascii() and '="' not in everything
        return column if plain else np.array([as_label(text) for text in column], object)

    def place(self, i: int | None, j: int) -> str:
        """Where a cell is in the file; row None is the header."""
        name = f" ({self.header[j]!r})" if i is not None and self.header[j] else ""
        sheet = f", sheet {self.sheet!r}" if self.sheet else ""
        number = self.header_number if i is None else self.row_numbers[i]
        return f"{self.path}{sheet}, row {number}, column {j + 1}{name}"

    def refuse(self, i: int | None, j: int, problem: str) -> NoReturn:
        raise ValueError(f"{self.place(i, j)}: {problem}")


def _span(positions: Any) -> Any:
    """A slice if it will do, since that spares a copy of the table."""
    whole = positions[-1] - positions[0] + 1 == len(positions)
    return slice(positions[0], positions[-1] + 1) if whole else positions


def _spelled(value: float) -> str:
    return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")


def as_label(text: str) -> str:
    """Excel's way to keep leading zeros is ="007"."""
    if text.startswith('="'):
        text = re.sub(r'^="(.*)"$', r"\1", text)
    return text if text.isascii() else unicodedata.normalize("NFC", text)
