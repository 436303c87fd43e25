"""Where a table starts, and how wide it is, judged from its first rows."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mvfa.inputs import formats
from mvfa.inputs.text.files import Row
from mvfa.inputs.text.numbers import FAILED_NUMBER, WORD, value_of

_MOST_FILLED = 2**25  # The cells of a whole block. Rows that lack more are of another table.


@dataclass(frozen=True)
class Header:
    path: Path
    delimiter: str
    """Empty for a workbook, whose rows may be of any length."""
    number: int
    cells: list[str]
    preamble: list[list[str]]
    """The rows above the header."""

    @classmethod
    def find(
        cls, path: Path, rows: list[Row], delimiter: str, given: int | None
    ) -> tuple["Header", list[Row]]:
        """The header, and the rows below it."""
        stripped = ((number, [cell.strip() for cell in row]) for number, row in rows)
        kept = [(number, row) for number, row in stripped if any(row)]
        if len(kept) < 2:
            _check_quotes(path, rows, delimiter, 2)
            raise ValueError(f"{path} has no table: it needs a header and at least one row.")
        numbers, lines = [number for number, _ in kept], [row for _, row in kept]
        if given is not None and given not in numbers[:-1]:
            raise ValueError(f"{path}: header_row={given} is an empty row, or has no rows below.")
        top = _header_row(lines, delimiter) if given is None else numbers.index(given)
        cells = lines[top]
        body = [(n, row) for n, row in kept[top + 1 :] if not _is_remark(row, len(cells))]
        _check_quotes(path, [kept[top], *body], delimiter, len(cells))
        body = _with_footnotes_filled(body, max((len(row) for _, row in body[:1]), default=0))
        width = max(_reach(row) for row in (cells, *(row for _, row in body)))
        if width < 2 or not body:
            raise ValueError(f"{path} has no table: it needs a column of labels and one of values.")
        if delimiter and len(cells) == width - 1 and all(len(row) >= width for _, row in body):
            cells = ["", *cells]  # R leaves the corner out.
        if delimiter and len(cells) < width:
            usual = int(np.median([len(row) for _, row in body]))
            long = next((n, len(row)) for n, row in body if _reach(row) > len(cells))
            odd = long if usual <= len(cells) else (numbers[top], len(cells))
            raise _ragged(path, *odd, max(usual, len(cells)))
        cells = (cells + [""] * width)[:width]
        return cls(path, delimiter, numbers[top], cells, lines[:top]), body

    def fitted(self, rows: list[Row], short: list[tuple[int, int]]) -> list[Row]:
        """The rows that hold something, each as wide as the header.

        The number and the length of each that had to be filled up are added to ``short``.
        """
        width, kept, lacking = len(self.cells), [], 0
        _check_quotes(self.path, rows, self.delimiter, width)
        for number, row in _with_footnotes_filled(rows, width):
            if not any(map(str.strip, row)) or _is_remark(row, width):
                continue
            if self.delimiter and len(row) < width:
                short.append((number, len(row)))
                lacking += width - len(row)
                # Between spaces an empty cell cannot be seen, so any one may be the absent one.
                if self.delimiter == " " or lacking > _MOST_FILLED:
                    raise _ragged(self.path, number, len(row), width)
            if "".join(row[width:]).strip():
                raise _ragged(self.path, number, len(row), width)
            kept.append((number, row if len(row) == width else (row + [""] * width)[:width]))
        return kept


def _ragged(path: Path, number: int, length: int, usual: int) -> ValueError:
    return ValueError(
        f"{path}, row {number}: {length} cells, where most rows have {usual}. Look for a stray or "
        "missing delimiter, or a note below the table; if the table starts lower, give header_row=."
    )


def _check_quotes(path: Path, rows: list[Row], delimiter: str, width: int) -> None:
    """An open quote swallows the rows below it into one cell."""
    for number, row in rows if delimiter else ():
        if "\n" in "".join(row):
            inner = [line for cell in row for line in cell.split("\n")[1:]]
            if any(line.count(delimiter) >= max(width - 1, 1) for line in inner):
                raise ValueError(f"{path}, row {number}: a quote is never closed.")


def _with_footnotes_filled(rows: list[Row], width: int) -> list[Row]:
    """A sentence below the table becomes a row without values, which is set aside later."""
    end = len(rows)
    while end > 1 and len(last := rows[end - 1][1]) <= 1:
        if last and not formats.FOOTNOTE.search(last[0]):
            break
        end -= 1
    return rows[:end] + [(n, row + [""] * (width - len(row))) for n, row in rows[end:]]


def _reach(row: list[str]) -> int:
    return next(len(row) - i for i, cell in enumerate(reversed(row)) if cell)


def _is_remark(row: list[str], width: int) -> bool:
    """A comment in or below the table. A full row with values is data, whatever its label."""
    if not row[0].startswith(("#", "!")):
        return False
    alone = not any(row[1:]) and not row[0][1:].isdigit()
    short = len(row) < width and all(value_of(cell.strip()) == WORD for cell in row[1:])
    return alone or short or formats.is_directive(row[0])


def _header_row(rows: list[list[str]], delimiter: str) -> int:
    """The first row that is about as full as the table; those above it are a title or comments."""
    start = min(formats.preamble_length(rows), len(rows) - 2)
    table = [row for row in rows[start:] if not row[0].startswith("#")] or rows
    width = int(np.quantile([_filled(row) for row in table[-2000:]], 0.9, method="lower"))
    length = min(int(np.median([len(row) for row in table])), _reach(table[-1])) if delimiter else 0
    for i in range(start, len(rows) - 1):
        row, below = rows[i], rows[i + 1]
        if row[0].startswith("#"):
            if _is_commented_header(rows, i, width):
                return i
        elif _filled(row) == 2 < _filled(below) and _heads(rows, i + 1) and row[0]:
            continue  # A setting such as "Instrument,Orbitrap", above a narrow table.
        elif len(row) < length - 1 and any(len(x) >= length for x in rows[i + 1 : i + 50]):
            if not _has_numbers(below) or len(below) < length:
                continue
            if _filled(row) >= max(2, width // 2):
                return i
        elif _filled(row) >= max(2, (width + 1) // 2 + (width > 3)):
            return i
        elif width <= 2 and _filled(below) == 2:
            first, second = (j for j, cell in enumerate(below) if cell)
            if not "".join(row[first : first + 1]) or re.match(r"[-+]?[.,]?\d", below[second]):
                return i
    return start


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _has_numbers(row: list[str]) -> bool:
    return any(math.isfinite(value_of(cell.replace(",", "."))) for cell in row[1:])


def _is_commented_header(rows: list[list[str]], i: int, width: int) -> bool:
    """Whether a row that starts with # is the header, as in BED, BIOM and QIIME's tables.

    It is not if a plain header follows: a row of words above a column of numbers.
    """
    if _filled(rows[i]) < max(width, 2) or formats.is_directive(rows[i][0]):
        return False
    end = next((j for j in range(i, len(rows)) if not rows[j][0].startswith("#")), len(rows) - 1)
    if any(formats.is_type_row(row) for row in rows[:end]):
        return False
    # Below #SampleID, a row of words is rather a sample whose age is unknown.
    named = formats.names_labels(rows[i][0]) and not formats.names_labels(rows[end][0])
    if _heads(rows, end) and not named:
        return False
    if _reach(rows[i]) > max(len(rows[end]), width):
        return False  # Prose that happens to hold the delimiter.
    rivals = [
        row[0]
        for row in rows[i + 1 : end]
        if _filled(row) >= width and not formats.is_directive(row[0]) and not _has_numbers(row)
    ]
    return not rivals or (
        formats.names_samples(rows[i][0]) and not formats.names_features(rivals[-1])
    )


def _heads(rows: list[list[str]], i: int) -> bool:
    """Whether row ``i`` has no numbers, but has words above the columns that hold numbers."""
    numeric = {
        j
        for row in rows[i + 1 : i + 6]
        for j, cell in enumerate(row[:200])
        if j and math.isfinite(value_of(cell))
    }
    cells = [rows[i][j] for j in numeric if j < len(rows[i])]
    words = sum(value_of(cell) == WORD and not FAILED_NUMBER.fullmatch(cell) for cell in cells)
    return 2 * words >= len(cells) > 0 and not _has_numbers(rows[i])
