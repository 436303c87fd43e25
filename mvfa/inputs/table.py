"""The parts of a wide table that can be told before its orientation is known."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.inputs import formats
from mvfa.inputs.formats import names
from mvfa.inputs.read_options import FileOptions, matching
from mvfa.inputs.text.grid import Grid, as_label
from mvfa.inputs.text.numbers import FAILED_NUMBER

_MOST_NOTE_ROWS = 100  # More than MS-DIAL, Metabolon or Morpheus put above the values.
_SAMPLED = 200  # Cells enough to tell what kind a row or a column is.


class Table:
    """A grid's rows of annotations, its columns of text, and its column of labels."""

    def __init__(self, grid: Grid, options: FileOptions) -> None:
        self.grid, self.options, self.path = grid, options, grid.path
        self.layout = grid.layout or formats.recognise(grid.preamble, grid.header)
        self.header = list(grid.header)
        self._texts: dict[int, Array] = {}
        self.column_notes: dict[str, Array] = {
            topic: np.array([cells.get(name, "") for name in self.header], object)
            for topic, cells in self.layout.column_notes.items()
        }
        """What is said of each column, above the header or below it."""
        self.top = self.layout.annotation_rows or self._count_note_rows()
        """The first row of values."""
        self._take_notes()
        self.report: list[str] = []
        body = grid.values[self.top :]
        self.dropped = matching(self.header, options.drop_columns)
        self.dropped[0] &= bool(self.header[0])  # Dropping unnamed columns spares an empty corner.
        self.columns = [
            j
            for j, name in enumerate(self.header)
            if not self.dropped[j] and (name or not np.isnan(body[:, j]).all() or any(self.text(j)))
        ]
        self.text_columns = set(
            filter(self._is_text, np.flatnonzero(np.isinf(body).any(0)).tolist())
        )
        self.row_numbers = self._row_number_columns()
        self.label = self._label_column()

    def text(self, j: int) -> Array:
        if j not in self._texts:
            self._texts[j] = self.grid.labels(j)
        return self._texts[j][self.top :]

    @property
    def labels(self) -> Array:
        return self.text(self.label)

    def some_values(self, columns: Sequence[int]) -> Array:
        """Evenly spaced rows of the first of these columns, with NaN for words."""
        body = self.grid.values[self.top :]
        some = body[:: len(body) // _SAMPLED + 1, columns[:_SAMPLED]]
        return np.where(np.isinf(some), np.nan, some)

    # Rows of annotations

    @cached_property
    def _numeric(self) -> Array:
        """The columns that hold numbers in the lower part of the table, below any such rows."""
        foot = self.grid.values[-min(max(2 * len(self.grid.values) // 3, 1), _SAMPLED) :]
        return np.flatnonzero(np.isfinite(foot).sum(0)[1:] > np.isinf(foot).sum(0)[1:]) + 1

    def is_wordy(self, i: int) -> bool:
        """Whether a row has words where the table has numbers."""
        columns = self._numeric[:: len(self._numeric) // _SAMPLED + 1]
        values = self.grid.values[i, columns]
        cells = [self.grid.cell(i, j) for j in columns[np.isinf(values)]]
        words = sum(not FAILED_NUMBER.fullmatch(cell) for cell in cells)
        return words > np.isfinite(values).sum() and words >= min(2, len(columns))

    def _count_note_rows(self) -> int:
        top = 0
        for i in range(min(len(self.grid.values) - 1, _MOST_NOTE_ROWS)):
            name = self.grid.cell(i, 0)
            named = names.names_groups(name) or names.marks_features(name)
            named |= names.bare(name) in ("batch", "injectionorder", "runorder")
            if top:
                named |= names.describes_samples(name)
                # Below several header rows, pandas puts the name of the labels in a row of its own.
                named |= i == top and bool(np.isnan(self.grid.values[i, 1:]).all())
            if (named and i == top) or self.is_wordy(i):
                top = i + 1
            elif name and i >= top + 3 * bool(top):  # A few rows of numbers may lie among words.
                break
        return top

    def _take_notes(self) -> None:
        rows = [self.grid.row(i) for i in range(self.top)]
        start = next((j for j, name in enumerate(self.header) if name), 0)
        titles = [next(filter(None, row), "") for row in rows]
        if rows and not any(rows[-1][1:]):
            self.header[0] = rows.pop()[0]
        elif rows and start > 1 and all(rows[-1][:start]):
            # Metabolon's and MS-DIAL's headings of the annotations are in the lowest row.
            end = start + (start not in self._numeric or not self.header[start][-1].isdigit())
            self.header[:end], titles[-1] = rows[-1][:end], rows[-1][end - 1]
        for title, row in zip(titles, rows, strict=False):
            while title in self.column_notes:
                title += "_"
            self.column_notes[title] = row
        distinct = len({self.header[j] for j in self._numeric} - {""})
        for i in reversed(range(len(rows))):
            # Groups above the samples' own names: the row that tells the columns apart heads them.
            if self.is_wordy(i) and len(set(rows[i][self._numeric]) - {""}) > distinct:
                self.use_as_header(list(self.column_notes)[i - len(rows)])
                break

    def use_as_header(self, title: str) -> None:
        row, old = self.column_notes.pop(title), np.array(self.header, object)
        self.column_notes["heading"] = old
        self.header = [as_label(new) or name for new, name in zip(row, old, strict=True)]

    # Columns

    def _is_text(self, j: int) -> bool:
        """Whether most cells are words, and not measurements that failed to read as numbers."""
        values = self.grid.values[self.top :, j]
        words = np.flatnonzero(np.isinf(values))
        if len(words) <= np.isfinite(values).sum():
            return False
        cells = [self.grid.cell(self.top + i, j) for i in words[:: len(words) // 20 + 1]]
        return 2 * sum(bool(FAILED_NUMBER.fullmatch(cell)) for cell in cells) < len(cells)

    def _is_unique(self, j: int) -> bool:
        labels = self.text(j)
        return all(labels) and len(set(labels)) == len(labels)

    def _row_number_columns(self) -> list[int]:
        """The unnamed counters that R and pandas write first, if true labels follow them."""
        found = []
        for j, following in zip(self.columns, self.columns[1:], strict=False):
            values = self.grid.values[self.top :, j]
            whole = np.isfinite(values).all() and (values == np.round(values)).all()
            if not (names.names_row_numbers(self.header[j]) and whole):
                break
            found.append(j)
            heading, is_text = self.header[following], following in self.text_columns
            # Filtering and sorting leave row numbers with holes, but so are Entrez IDs.
            counts = values.min() <= 1 and np.ptp(values) == len(values) - 1
            named = names.names_labels(heading) or (is_text and names.names_features(heading))
            if is_text and named and counts:
                return found
            fit = (is_text or named) and (counts or names.names_samples(heading))
            if fit and self._is_unique(following):
                return found
        return []

    def candidates(self) -> list[int]:
        """The columns that could hold the labels."""
        if self.options.label_column in self.header:
            return [self.label]
        edge = self.columns[:2]
        return [
            j
            for j in self.columns
            if j in self.text_columns
            or j == edge[0]
            or names.names_labels(self.header[j])
            or (j in edge and names.names_row_numbers(self.header[edge[0]]) and self._is_id(j))
        ]

    def _is_id(self, j: int) -> bool:
        return self._is_unique(j) and all(map(str.isdigit, self.text(j)))

    def _label_column(self) -> int:
        if self.options.label_column in self.header:
            return self.header.index(str(self.options.label_column))
        if self.layout.label_column is not None:
            return self.layout.label_column
        rest = [j for j in self.columns if j not in self.row_numbers]
        if len(rest) < 2:
            raise ValueError(f"{self.path}: drop_columns= leaves no labels and values.")
        first, heading = rest[0], self.header[rest[0]]
        others = [
            j for j in rest[1:] if j in self.text_columns or names.names_labels(self.header[j])
        ]
        labels = self.text(first)
        unfit = names.names_places(heading) or 2 * len(set(labels)) <= len(labels)
        unfit |= like_measurements(labels)
        if not unfit and _heads_labels(heading):
            return first
        # Numbers under a heading that says nothing give way to words under one that does.
        vague = first not in self.text_columns and not names.names_labels(heading)
        for j in sorted(others, key=lambda j: not names.names_labels(self.header[j])):
            named = names.names_sample_ids(self.header[j]) and bool(heading)
            named |= vague and j in self.text_columns and _heads_labels(self.header[j])
            if (unfit or named) and self._is_unique(j):
                return j
        return first

    def other_labels(self) -> str:
        """For a message: the columns that label_column= could name."""
        able = [j for j in self.candidates() if j != self.label and self.header[j]]
        headings = [self.header[j] for j in able[:20] if self._is_unique(j)]
        return f" ({listing(headings, 4)} would do)" if headings else ""


def _heads_labels(heading: str) -> bool:
    return names.names_samples(heading) or names.names_features(heading)


def like_measurements(labels: Sequence[str] | Array) -> bool:
    """Whether labels are fractions in no order, unlike wavelengths or times."""
    if not all(re.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?", label) for label in labels):
        return False
    values = pd.Series([float(label.replace(",", ".")) for label in labels])
    return bool((values % 1).any()) and len(set(np.sign(values.diff()[1:]))) > 1
