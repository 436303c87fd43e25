"""Files that describe a study around its table: GEO's series matrix, mwTab and SomaScan's ADAT.

Each can be a view or the sample sheet, since each says what its samples are.
"""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from mvfa._messages import listing, require, warn
from mvfa.inputs.formats.layouts import Notes, TableLayout, geo_notes

_MWTAB_START = re.compile(r"(MS|NMR)_(METABOLITE|BINNED)_DATA_START\b")
_MWTAB_SAMPLE = "SUBJECT_SAMPLE_FACTORS"
_START = 40  # Characters of a line, enough for the longest mark of these formats.


@dataclass
class StudyFile:
    notes: Notes
    """What the file says of the samples."""
    layout: TableLayout = field(default_factory=TableLayout)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    """The table's rows with their numbers in the file, the header first; or else a ``frame``."""
    frame: pd.DataFrame | None = None

    def sheet_rows(self) -> list[tuple[int, list[str]]]:
        """The notes as a table with a row for each sample, numbered from the header's 0."""
        table = pd.DataFrame(self.notes).fillna("")
        return list(enumerate([["sample_id", *table], *map(list, table.itertuples())]))


def read_study(
    head: list[str], rest: Iterable[str], path: Path, as_sheet: bool
) -> StudyFile | None:
    """None for a file that is read as any table is. ``rest`` has the lines after the ``head``."""
    starts = [line[:_START].lstrip('"') for line in head]
    if any(start.startswith("^TABLE_BEGIN") for start in starts):
        return _adat([*head, *rest], path)
    if any(start.startswith(_MWTAB_SAMPLE) or _MWTAB_START.match(start) for start in starts):
        return _mwtab([*head, *rest], path, as_sheet)
    if any(start.startswith("!Sample_") for start in starts):
        return _series(head, as_sheet)
    return None


def _cells(lines: list[str]) -> list[list[str]]:
    """Each line by itself, since prose may leave a quote open. Spreadsheets drop the tabs."""
    delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
    csv_rows = (next(csv.reader([line.rstrip("\r\n")], delimiter=delimiter), []) for line in lines)
    try:
        return [[cell.strip() for cell in row] or [""] for row in csv_rows]
    except csv.Error:  # A cell too long to be one of these formats'.
        return [line.strip().split(delimiter) for line in lines]


def _series(head: list[str], as_sheet: bool) -> StudyFile | None:
    """That of a sequencing study has an empty table, and only describes the samples."""
    has_table = sum(line.lstrip('"')[:1] not in "!\r\n\t," for line in head) > 1
    if has_table and not as_sheet:
        return None
    rows = _cells([line for line in head if line.lstrip('"').startswith(("!Sample_", "ID_REF"))])
    samples = next((row[1:] for row in rows if row[0] in ("!Sample_geo_accession", "ID_REF")), None)
    if samples is None:
        return None
    samples = list(takewhile(bool, samples))  # A spreadsheet fills short rows up.
    notes = geo_notes(rows, samples)
    # The table of counts is often headed by names that stand in a description.
    for key, *cells in rows:
        if key == "!Sample_description" and len(set(cells) - {""}) == len(samples):
            names = (cell.removeprefix("Library name: ") for cell in cells)
            notes.setdefault("description", dict(zip(samples, names, strict=False)))
    return StudyFile(notes)


def _mwtab(lines: list[str], path: Path, as_sheet: bool) -> StudyFile:
    """A line describes each sample, and the table stands between two marks."""
    rows, notes = _cells(lines), Notes()

    def note(sample: str, pairs: str, between: str, within: str) -> None:
        for pair in pairs.split(between):
            topic, found, value = pair.partition(within)
            if found and sample:
                notes.setdefault(topic.strip(), {}).setdefault(sample, value.strip())

    for row in rows:
        if row[0] == _MWTAB_SAMPLE:
            subject, sample, factors, more = (row + [""] * 4)[1:5]
            if subject not in ("", "-"):
                notes.setdefault("subject", {})[sample] = subject
            note(sample, factors, "|", ":")
            note(sample, more, ";", "=")
    starts = [i for i, row in enumerate(rows) if _MWTAB_START.match(row[0])]
    if not starts:
        return StudyFile(notes)
    if len(starts) > 1 and not as_sheet:
        raise ValueError(
            f"{path} holds the tables of {len(starts)} analyses. Cut it before each line that "
            "starts with #METABOLOMICS WORKBENCH, and give each part as a view."
        )
    start = starts[0]
    mark = rows[start][0].replace("_START", "_END")
    end = next((i for i in range(start, len(rows)) if rows[i][0] == mark), None)
    if end is None:
        raise ValueError(f"{path} is cut short: it has no line {mark}.")
    table = [(i + 1, rows[i]) for i in range(start + 1, end) if any(rows[i])]
    if len(table) > 1 and table[1][1][0] == "Factors":
        for sample, factors in zip(table[0][1][1:], table.pop(1)[1][1:], strict=False):
            note(sample, factors if ":" in factors else f"Factors:{factors}", "|", ":")
    return StudyFile(notes, TableLayout(True, 0, 1, column_notes=notes), table)


def _adat(lines: list[str], path: Path) -> StudyFile:
    """Samples are described to the left of the values, and aptamers above them."""
    somadata = require("somadata", "tables")
    # somadata takes only tabs, and neither empty lines nor the NA that R writes for a gap.
    rows = (["nan" if cell == "NA" else cell for cell in row] for row in _cells(lines) if any(row))
    text = io.StringIO(newline="")
    csv.writer(text, delimiter="\t").writerows(rows)
    text.seek(0)
    try:
        values, wells, aptamers, _ = somadata.parse_file(text, compatibility_mode=True)
        labels = aptamers.pop("SeqId")
        about = pd.DataFrame(wells).set_index("SampleId")
        measured = pd.DataFrame(np.array(values, float), about.index, labels)
    except Exception as error:  # Its parser fails in many ways.
        raise ValueError(f"{path} is a damaged or incomplete ADAT file ({error!r}).") from None
    kinds = about.get("SampleType", pd.Series("Sample", about.index))
    is_sample = (kinds == "Sample").to_numpy()
    if is_sample.any() and not is_sample.all():
        warn(
            f"{path}: {np.sum(~is_sample)} control wells, of the types "
            f"{listing(kinds[~is_sample].unique())}, were left out."
        )
        about, measured = about[is_sample], measured[is_sample]
    about = about.loc[:, (about != "").any()]
    of_aptamers = {x: dict(zip(labels, cells, strict=True)) for x, cells in aptamers.items()}
    layout = TableLayout(False, 0, 1 + about.shape[1], column_notes=of_aptamers)
    notes = {topic: dict(column) for topic, column in about.items()}
    return StudyFile(notes, layout, frame=pd.concat([about, measured], axis=1))
