"""Formats whose layout their words do not give away. To add one, add a function to `_FORMATS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

Lines = list[list[str]]
Notes = dict[str, dict[str, str]]
"""What is said of some labels: by topic, then by label."""


@dataclass(frozen=True)
class TableLayout:
    """What a format says of its table. The defaults say nothing."""

    features_in_rows: bool | None = None
    label_column: int | None = None
    annotation_columns: int = 0
    """How many columns, from the left, hold labels and annotations."""
    annotation_rows: int = 0
    shape: tuple[int, int] | None = None
    """The features and samples that the file says it has."""
    column_notes: Notes = field(default_factory=dict)
    """What the preamble says of the columns."""


def _gct(preamble: Lines, header: list[str]) -> TableLayout | None:
    """The version, then the sizes; 1.3 adds the numbers of annotation columns and rows."""
    if len(preamble) != 2 or not _is_gct(preamble):
        return None
    features, samples, columns, rows = [*(int(x) for x in preamble[1] if x), 1, 0][:4]
    return TableLayout(True, 0, 1 + columns, rows, (features, samples))


def _is_gct(rows: Lines) -> bool:
    sizes = " ".join(rows[1]).strip()
    return rows[0][0] in ("#1.2", "#1.3") and bool(re.fullmatch(r"\d+ \d+( \d+ \d+)?", sizes))


def _geo(preamble: Lines, header: list[str]) -> TableLayout | None:
    """A series matrix describes its samples above the table, as in ``tissue: liver``."""
    if not any(row[0].startswith(("!Series_", "!series_", "!Sample_")) for row in preamble):
        return None
    return TableLayout(True, column_notes=geo_notes(preamble, header[1:]))


def geo_notes(preamble: Lines, samples: list[str]) -> Notes:
    notes = Notes()
    for key, *cells in preamble:
        channel = " (ch2)" if key.endswith("_ch2") else ""
        for sample, cell in zip(samples, cells, strict=False):
            topic, colon, value = cell.partition(":")
            if key == "!Sample_title":
                notes.setdefault("title", {})[sample] = cell
            elif key.startswith("!Sample_characteristics") and colon:
                notes.setdefault(topic.strip() + channel, {})[sample] = value.strip()
    return notes


def _plink(preamble: Lines, header: list[str]) -> TableLayout | None:
    """Samples are named by family and individual; a .raw file adds four columns of pedigree."""
    if [name.lstrip("#") for name in header[:2]] != ["FID", "IID"]:
        return None
    return TableLayout(False, 1, 6 if header[2:6] == ["PAT", "MAT", "SEX", "PHENOTYPE"] else 2)


def _mothur(preamble: Lines, header: list[str]) -> TableLayout | None:
    """A shared file: the clustering's cut-off, the sample, and the number of OTUs or ASVs."""
    fits = re.fullmatch(r"label group num\w+", " ".join(header[:3]), re.IGNORECASE)
    return TableLayout(False, 1, 3) if fits else None


_FORMATS: list[Callable[[Lines, list[str]], TableLayout | None]] = [_gct, _geo, _plink, _mothur]


def recognise(preamble: Lines, header: list[str]) -> TableLayout:
    return next(filter(None, (check(preamble, header) for check in _FORMATS)), TableLayout())


def preamble_length(rows: Lines) -> int:
    """The rows that GCT and GEO put first, which may be as wide as the table."""
    if _is_gct(rows):
        return 2
    begins = (i for i, row in enumerate(rows) if re.fullmatch(r"!\w+_table_begin", row[0]))
    return next(begins, -1) + 1


def is_directive(first_cell: str) -> bool:
    """QIIME 2's row of column types."""
    return first_cell.startswith("#q2:")


def is_type_row(row: list[str]) -> bool:
    """One of the four rows above the header of cBioPortal's clinical tables."""
    kinds = {cell.lstrip("#") for cell in row if cell}
    return row[0].startswith("#") and kinds <= {"STRING", "NUMBER", "BOOLEAN"}
