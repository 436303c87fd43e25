"""Any supported file as a `Grid`. The kind of file is told by its bytes, and not by its name."""

import io
import re
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mvfa._messages import require
from mvfa.inputs.formats.studies import StudyFile, read_study
from mvfa.inputs.read_options import FileOptions
from mvfa.inputs.text import files, numbers
from mvfa.inputs.text.body import Body
from mvfa.inputs.text.grid import Cells, Grid
from mvfa.inputs.text.header import Header
from mvfa.inputs.text.workbooks import workbook_rows

HEAD_CHARACTERS = 2**20
"""The start of a file, which is read cell by cell to find its dress; small files are all head."""
BLOCK_CHARACTERS = 2**25
"""Long enough to spread Arrow's cost for each column, and short enough to split in Python."""
_HEAD_ROWS = 8  # However wide the table, a header can only be told from several rows.


def load(path: Path, options: FileOptions, all_text: bool = False) -> Grid:
    """``all_text`` keeps the spelling of every cell, which a table of covariates needs."""
    with files.open_bytes(path) as file:
        start = file.read(200)
        file.seek(0)
        if start.startswith(b"PAR1"):
            return _parquet(file, path, options)
        if start.startswith(b"PK\x03\x04"):
            rows, sheet = workbook_rows(file.read(), path, options)
            grid = _start(path, list(rows), "", options, all_text).grid()
            grid.sheet = sheet
            return grid
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is an old or protected Excel file; save it as xlsx or CSV.")
        if start.startswith(b"%%MatrixMarket"):
            raise ValueError(f"{path} has no labels; name it matrix.mtx, beside its barcodes.")
        declared = files.declared_encoding(start, options.encoding)
        try:
            return _text(file, declared or "utf-8", path, options, all_text)
        except UnicodeError:
            encoding = files.fallback_encoding(file, path, declared)
        return _text(file, encoding, path, options, all_text)


def _start(
    path: Path,
    rows: list[files.Row],
    delimiter: str,
    options: FileOptions,
    all_text: bool,
    header_row: int | None = None,
) -> Body:
    given = options.header_row if header_row is None else header_row
    header, rows = Header.find(path, rows, delimiter, given)
    body = Body(header, options, all_text)
    body.add_rows(rows)
    return body


def _text(file: Any, encoding: str, path: Path, options: FileOptions, all_text: bool) -> Grid:
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, newline="")
    try:
        head, size, n_rows = [], 0, -(options.header_row or 0)
        for line in files.cleaned(stream, path):
            head.append(line)
            size, n_rows = size + len(line), n_rows + (not line.startswith(files.COMMENT_MARKS))
            if size >= HEAD_CHARACTERS and n_rows >= _HEAD_ROWS:
                break
        if study := read_study(head, files.cleaned(stream, path), path, as_sheet=all_text):
            return _of_study(study, path, options, all_text)
        if declared := re.fullmatch(r'"?sep=(.)"?\r?\n', head[0] if head else ""):
            head[0] = "\n"
        delimiter = declared[1] if declared else files.find_delimiter(head)

        def split(lines: list[str], first: int) -> Any:
            # A quoted cell may run on into the lines that follow.
            source = files.cleaned(chain(lines, stream), path)
            return files.split_rows(source, delimiter, path, first, len(lines))

        rows, number = split(head, 1)
        body = _start(path, rows, delimiter, options, all_text)
        pending: list[list[str]] = []
        while lines := pending.pop() if pending else stream.readlines(BLOCK_CHARACTERS):
            if body.add_lines(lines, number):
                number += len(lines)
            elif half := _halfway(lines):
                pending += [lines[half:], lines[:half]]
            else:
                rows, number = split(lines, number)
                body.add_rows(rows)
        return body.grid()
    finally:
        stream.detach()


def _of_study(study: StudyFile, path: Path, options: FileOptions, as_sheet: bool) -> Grid:
    if as_sheet:
        return _start(path, study.sheet_rows(), "", options, True, 0).grid()
    if study.frame is not None:
        grid = _of_frame(study.frame.reset_index(), path, options)
    elif len(study.rows) > 1:
        grid = _start(path, study.rows, "", options, False, study.rows[0][0]).grid()
    else:
        raise ValueError(
            f"{path} describes the samples, but has no values. Give the study's separate table of "
            "values as the view, and this file as covariates=."
        )
    grid.layout = study.layout
    return grid


def _halfway(lines: list[str]) -> int:
    """Where to cut a block that Arrow refused, so that few cells are read singly; or 0."""
    if sum(map(len, lines)) < BLOCK_CHARACTERS / 8 or any(x.count('"') % 2 for x in lines):
        return 0
    return len(lines) // 2


def _parquet(file: Any, path: Path, options: FileOptions) -> Grid:
    require("pyarrow", "tables")
    try:
        frame = pd.read_parquet(io.BytesIO(file.read()))
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}).") from None
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    unlabelled = pd.api.types.is_float_dtype(frame.iloc[:, 0])
    if not numbered or (unlabelled and not isinstance(frame.index, pd.RangeIndex)):
        name = str(frame.index.name or "")
        frame.insert(0, name, frame.index.to_flat_index(), allow_duplicates=True)
    elif unlabelled and all(map(pd.api.types.is_float_dtype, frame.dtypes)):
        raise ValueError(f"{path}: the first column, {frame.columns[0]!r}, holds no labels.")
    return _of_frame(frame, path, options)


def _of_frame(frame: pd.DataFrame, path: Path, options: FileOptions) -> Grid:
    numeric = np.array([pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes])
    kept = [j for j in range(frame.shape[1]) if j < 2 or not numeric[j]]
    single = all(kind == np.float32 for kind in frame.dtypes[numeric])
    values = np.empty(frame.shape, np.float32 if single else float)
    values[:, numeric] = frame.loc[:, numeric].to_numpy(values.dtype, na_value=np.nan)
    texts = np.empty((len(frame), len(kept)), object)
    for k, j in enumerate(kept):
        column = frame.iloc[:, j]
        texts[:, k] = np.where(column.isna(), "", [str(cell).strip() for cell in column])
        if not numeric[j]:
            values[:, j] = numbers.values_of(texts[:, k], options.decimal or ".", options.missing)
    block = Cells(np.arange(len(frame)) + 1, values, {j: k for k, j in enumerate(kept)}, texts)
    grid = Grid.of(path, list(frame.columns), 0, [block])
    grid.frame = frame
    return grid
