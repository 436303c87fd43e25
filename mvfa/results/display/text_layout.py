"""Tables and sentences as lines of text that fit a terminal."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

WIDTH = 100
"""Characters, which a terminal or a notebook's cell shows without folding."""
_INDENT = "  "
_GAP = "  "
_LEAST_NAME_WIDTH = 16
"""Room for a name such as ``methylation_12``. Columns that leave less go to a further table."""


@dataclass(frozen=True)
class TextTable:
    title: str
    cells: pd.DataFrame
    """Of text."""
    views: Mapping[str, str] = field(default_factory=dict)
    """By heading, the view that ends it. Numbers stand for the views if their names do not fit."""


@dataclass(frozen=True)
class _Column:
    heading: Sequence[str]
    """Its lines."""
    cells: Sequence[str]

    @property
    def width(self) -> int:
        return max(map(len, [*self.heading, *self.cells]))


def wrapped(text: str, start: str = _INDENT) -> list[str]:
    """The lines of a paragraph that hangs from ``start``. No name is broken."""
    return textwrap.wrap(
        text,
        WIDTH,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
        break_on_hyphens=False,
    )


def table_lines(table: TextTable) -> list[str]:
    """The title, and the table in the plainest form that fits."""
    names = list(table.cells.index)
    longest_name = max(map(len, names))
    columns = [_Column([str(heading)], list(cells)) for heading, cells in table.cells.items()]
    key = []
    if _room_for_names(columns) < longest_name:
        columns = _stacked(table.cells)
    if _room_for_names(columns) < longest_name and len(table.views) > 1:
        numbers = {heading: f"#{k + 1}" for k, heading in enumerate(table.views)}
        short = {x: x.removesuffix(view) + numbers[x] for x, view in table.views.items()}
        columns = _stacked(table.cells.rename(columns=short))
        key = wrapped(", ".join(f"{numbers[x]}={view}" for x, view in table.views.items()))
    lines = [table.title, *key]
    for part in _parts(columns):
        lines += _rows(names, part, min(longest_name, _room_for_names(part)))
    return lines


def _stacked(cells: pd.DataFrame) -> list[_Column]:
    """Columns whose headings have one word to a line."""
    return [_Column(str(heading).split(), list(column)) for heading, column in cells.items()]


def _room_for_names(columns: Sequence[_Column]) -> int:
    return WIDTH - len(_INDENT) - sum(len(_GAP) + column.width for column in columns)


def _parts(columns: Sequence[_Column]) -> list[list[_Column]]:
    """Runs of columns that fit side by side."""
    parts = [[columns[0]]]
    for column in columns[1:]:
        if _room_for_names([*parts[-1], column]) < _LEAST_NAME_WIDTH:
            parts.append([])
        parts[-1].append(column)
    return parts


def _rows(names: Sequence[str], columns: Sequence[_Column], name_width: int) -> Iterator[str]:
    """A name that is too long gets a line of its own. It is never cut, since users copy it."""
    widths = [column.width for column in columns]

    def line(name: str, cells: Sequence[str]) -> str:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        return (_INDENT + _GAP.join([name.ljust(name_width), *aligned])).rstrip()

    height = max(len(column.heading) for column in columns)
    headings = [[""] * (height - len(x.heading)) + list(x.heading) for x in columns]
    for words in zip(*headings, strict=True):
        yield line("", words)
    for row, name in enumerate(names):
        cells = [column.cells[row] for column in columns]
        if len(name) > name_width:
            yield _INDENT + name
            yield line("", cells)
        else:
            yield line(name, cells)
