"""The rows below the header, block by block: by Arrow's parser, or else cell by cell."""

import importlib.util
from itertools import chain

import numpy as np
import pandas as pd

from mvfa._messages import warn
from mvfa._typing import Array
from mvfa.inputs import formats
from mvfa.inputs.read_options import FileOptions
from mvfa.inputs.text import numbers
from mvfa.inputs.text.files import Row
from mvfa.inputs.text.grid import Cells, Grid
from mvfa.inputs.text.header import Header

_LEADING_COLUMNS = 3  # Labels such as 007 may follow up to two columns of row numbers.


class Body:
    """Collects blocks, and what the earlier ones have shown about the later."""

    def __init__(self, header: Header, options: FileOptions, all_text: bool) -> None:
        self.header, self.missing, self.blocks = header, set(options.missing), list[Cells]()
        self.mark = options.decimal
        self.ambiguous: str | None = None
        self.mark_is_given = options.decimal is not None
        self.by_custom = False
        self.forms: tuple[slice, Array] | None = None
        self.short: list[tuple[int, int]] = []
        """The number and the length of each row that ends before the header does."""
        asked = {options.label_column, *(options.long or {}).values()}
        self.text_columns = {
            j
            for j, name in enumerate(header.cells)
            if all_text or j == 0 or name in asked or formats.names_labels(name)
        }
        self.gaps = {"", "NA"} | self.missing
        """The spellings met so far. Arrow builds a table of them for every column, so keep few."""
        self.row_length = len(header.cells)
        """The cells in a line, which may end in empty ones that the header lacks."""

    @property
    def likely_mark(self) -> str:
        return self.mark or ("," if self.header.delimiter == ";" else ".")

    def add_rows(self, rows: list[Row]) -> None:
        """Read rows cell by cell; each distinct text is looked at once."""
        fitted = self.header.fitted(rows, self.short)
        if not fitted:
            return
        self.row_length = max(len(rows[len(rows) // 2][1]), len(self.header.cells))
        codes, texts = _distinct(np.array(list(chain.from_iterable(r for _, r in fitted)), object))
        codes = codes.reshape(len(fitted), -1)
        if self.mark is None:
            cells = texts[pd.unique(codes[:, 1:].ravel())]
            found = numbers.decimal_mark(cells, self.header.delimiter)
            self.mark, by_custom, self.ambiguous = found
            # A workbook has numbers of its own, which no mark can change.
            self.by_custom = by_custom and bool(self.header.delimiter) and not self.ambiguous
        meanings = numbers.values_of(texts, self.likely_mark, self.missing)
        self.gaps.update(texts[np.isnan(meanings)])
        values = meanings[codes]
        words, leading = np.isinf(values), values[:, :_LEADING_COLUMNS]
        if not self.blocks:
            self.text_columns.update(np.flatnonzero((leading == leading.round()).all(0)).tolist())
        kept = sorted(self.text_columns.union(np.flatnonzero(words.any(axis=0)).tolist()))
        if self.mark and not self.mark_is_given and self.forms is None:
            forms = numbers.forms_of(texts, meanings, self.mark)
            if (forms == numbers.Form.MARKED).any():
                start = sum(len(block.numbers) for block in self.blocks)
                self.forms = slice(start, start + len(fitted)), forms[codes]
        # Words in the first rows alone are a row of labels, and no reason to read on as text.
        self.text_columns.update(np.flatnonzero(words[len(words) // 2 :].any(axis=0)).tolist())
        self._add(np.array([number for number, _ in fitted]), values, kept, texts[codes[:, kept]])

    def add_lines(self, lines: list[str], first: int) -> bool:
        """Read lines of plain numbers and known text columns; or say that they are not."""
        if importlib.util.find_spec("pyarrow") is None or lines[-1].count('"') % 2:
            return False
        width, kept = len(self.header.cells), sorted(self.text_columns)
        parsed = self._parse(lines, kept)
        if parsed is None:
            return False
        plain, cells = parsed
        codes, texts = _distinct(cells.ravel())
        # Arrow keeps the quotes that follow a space, and any stray mark.
        odd = any(text[:1] in ('"', "\ufeff") or "\x00" in text for text in texts)
        codes = codes.reshape(cells.shape)
        remarks = any(text.startswith(("#", "!")) for text in texts[codes[:, 0]])
        if odd or remarks or np.isinf(plain).any() or (texts == "")[codes].all(axis=1).any():
            return False
        values = np.empty((len(lines), width))
        values[:, np.setdiff1d(np.arange(width), kept)] = plain
        values[:, kept] = numbers.values_of(texts, self.likely_mark, self.missing)[codes]
        if self.mark is None:
            rest = texts[pd.unique(codes[:, 1:].ravel())]
            marked = numbers.decimal_mark(rest, self.header.delimiter).mark
            if marked or (plain > np.floor(plain)).any():
                return False  # The first decimals in the table: their mark has to be judged.
        self._add(first + np.arange(len(lines)), values, kept, texts[codes])
        return True

    def _parse(self, lines: list[str], kept: list[int]) -> tuple[Array, Array] | None:
        """The numbers of the other columns, and the text of those that are ``kept``."""
        import pyarrow as pa
        from pyarrow import csv

        width, content = len(self.header.cells), "".join(lines).encode()
        names = [str(j) for j in range(self.row_length)]
        plain = [name for j, name in enumerate(names[:width]) if j not in self.text_columns]
        types = dict.fromkeys(names[:width], pa.string()) | dict.fromkeys(plain, pa.float64())
        try:
            table = csv.read_csv(
                pa.py_buffer(content),
                csv.ReadOptions(column_names=names, block_size=len(content) + 1, use_threads=False),
                csv.ParseOptions(delimiter=self.header.delimiter, newlines_in_values=True),
                csv.ConvertOptions(
                    column_types=types | dict.fromkeys(names[width:], pa.string()),
                    null_values=sorted(self.gaps),
                    decimal_point=self.likely_mark,
                ),
            )
        except pa.ArrowInvalid:
            return None
        extra = table.columns[width:] if len(names) > width else []
        if len(table) != len(lines) or any(any(column.to_pylist()) for column in extra):
            return None
        values = np.empty((len(lines), 0))
        if plain:
            (batch,) = table.select(plain).combine_chunks().to_batches()
            values = batch.to_tensor(null_to_nan=True).to_numpy()
        return values, np.column_stack([table[j].to_numpy() for j in kept])

    def _add(self, rows: Array, values: Array, kept: list[int], texts: Array) -> None:
        self.blocks.append(Cells(rows, values, {j: k for k, j in enumerate(kept)}, texts))

    def grid(self) -> Grid:
        grid = Grid.of(self.header.path, self.header.cells, self.header.number, self.blocks)
        grid.mark, grid.ambiguous = self.likely_mark, self.ambiguous
        grid.by_custom = self.by_custom
        grid.forms = self.forms
        grid.preamble = self.header.preamble
        if self.short and "" not in self.missing:
            self._doubt_short_rows(grid)
        return grid

    def _doubt_short_rows(self, grid: Grid) -> None:
        """Programs trim the empty cells off rows. A lone row that lacks a number is damage."""
        number, length = self.short[0]
        problem = (
            f"{grid.path}, row {number}: {length} cells, where the header has {len(grid.header)}."
        )
        remedy = "If rows only end before their empty cells, say so with missing=''."
        if len(self.short) == 1 and np.isfinite(grid.values[:, length:]).any():
            raise ValueError(f"{problem} Look for a missing delimiter or a cut-off file. {remedy}")
        warn(
            f"{problem} In such rows ({len(self.short)}) the last cells were taken to be empty, "
            f"which is wrong if a delimiter is missing. {remedy}"
        )


def _distinct(cells: Array) -> tuple[Array, Array]:
    """Codes into the distinct texts, which are stripped."""
    codes, texts = pd.factorize(cells)
    return codes, np.array([text.strip() for text in texts], object)
