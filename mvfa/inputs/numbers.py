"""The body of a table as numbers, or as covariate columns. No cell is guessed at."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs.grid import Grid

_NO_LEVEL = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "#na", "n.a.", "nat", r"\n"}
_NO_NUMBER = _NO_LEVEL | {"none", "missing", "-nan", ".", "-", "--", "?", "\u2013", "\u2014"}
_GROUPS = " '\u00a0\u202f\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}{_GROUPS}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_DATE = r"\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}([ T].*)?"
_SIGNED = r"[-+(]?[$\u00a3\u20ac] ?[-\d., ]+\)?|[-+]?[\d., ]+\s?[%$\u00a3\u20ac]"
_UNCLEAR = {
    _DATE + r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}": "is a date; write it as year-month-day",
    _SIGNED: "is a number with a unit sign",
}


def _is_number(text: str, mark: str) -> bool:
    return bool(_NUMBER[mark].fullmatch(text.replace("\u2212", "-")))


def _value(text: str, mark: str) -> float:
    digits = re.sub(f"[{_GROUPS}{',' if mark == '.' else '.'}]", "", text)
    return float(digits.replace(mark, ".").replace("\u2212", "-"))


def decimal_mark(grid: Grid, given: str | None) -> str:
    """The mark of the first cell that is a number in one convention only."""
    body = grid.cells[1:, 1:]
    if given:
        return given
    commas = np.strings.find(body, ",") >= 0
    if not commas.any() and grid.delimiter != ";":
        return "."
    either = None
    for row, column in zip(*np.nonzero(commas | (np.strings.find(body, ".") >= 0)), strict=True):
        marks = [mark for mark in ".," if _is_number(body[row, column], mark)]
        if len(marks) == 1:
            return marks[0]
        if marks and either is None:
            either = row + 1, column + 1
    if either is None or ("," in grid.cells[either]) == (grid.delimiter == ";"):
        return "," if grid.delimiter == ";" else "."
    grid.refuse(
        *either,
        f"{grid.cells[either]!r} is ambiguous: the mark may set off decimals or thousands. "
        "Give decimal='.' or decimal=','.",
    )


def matrix(grid: Grid, mark: str) -> Array:
    body = grid.cells[1:, 1:]
    values = np.empty(body.shape)
    for row, cells in enumerate(body):
        values[row] = _quickly(cells, mark)
        for column in np.flatnonzero(~np.isfinite(values[row])).tolist():
            text = cells[column]
            if _is_number(text, mark) and np.isfinite(value := _value(text, mark)):
                values[row, column] = value
            elif text.lower() not in _NO_NUMBER:
                grid.refuse(
                    row + 1,
                    column + 1,
                    f"{text!r} is not a finite number with the decimal mark {mark!r}. Correct it, "
                    "or leave the cell empty if the value is missing.",
                )
    return values


def _quickly(cells: Array, mark: str) -> Any:
    """A row of plain numbers; NaN for the cells that need a closer look."""
    odd = (
        (np.strings.find(cells, "_" if mark == "." else ".") >= 0) | (cells == "") | (cells == "NA")
    )
    plain = np.where(odd, "nan", cells if mark == "." else np.strings.replace(cells, ",", "."))
    try:
        return np.nan if "_" in "".join(cells.tolist()) else plain.astype(float)
    except ValueError:
        return np.nan


def covariate(grid: Grid, column: int, mark: str, categorical: Collection[str]) -> Any:
    """One column as numbers, dates, booleans or text."""
    name, texts = grid.cells[0, column], grid.cells[1:, column].tolist()
    given = {row: text for row, text in enumerate(texts, 1) if text.lower() not in _NO_NUMBER}
    numbers = {row for row, text in given.items() if _is_number(text, mark)}
    dates = {
        row
        for row, text in given.items()
        if re.match(r"\d{4}([-/])\d\d\1\d\d\b|\d{4}-\d\d-\d\dT", text)
    }
    coded = all(text.isdigit() for text in given.values()) and any(
        re.fullmatch(r"0\d+", text) for text in given.values()
    )
    remedy = f"Correct it, or list {name!r} in categorical= if the column holds categories."
    if name not in categorical and not coded:
        for kind, rows in (("numbers", numbers), ("dates", dates)):
            odd = [row for row in given if row not in rows]
            if odd and len(rows) >= len(odd):
                grid.refuse(odd[0], column, f"{given[odd[0]]!r} in a column of {kind}. {remedy}")
        if len(numbers) == len(given):
            return [_value(t, mark) if row in numbers else np.nan for row, t in enumerate(texts, 1)]
        if dates and len(dates) == len(given):
            cleaned = [
                t.replace("/", "-") if row in dates else None for row, t in enumerate(texts, 1)
            ]
            parsed = pd.to_datetime(pd.Series(cleaned), format="ISO8601", utc=True, errors="coerce")
            for row in (row for row in given if pd.isna(parsed[row - 1])):
                grid.refuse(row, column, f"{given[row]!r} is not a date. {remedy}")
            return parsed.dt.tz_localize(None).to_numpy()
        for pattern, problem in _UNCLEAR.items():
            if all(re.fullmatch(pattern, text) for text in given.values()):
                first = next(iter(given))
                grid.refuse(first, column, f"{given[first]!r} {problem}. {remedy}")
        if all(text.lower() in ("true", "false") for text in texts):
            return [text.lower() == "true" for text in texts]
    levels = pd.Index(
        sorted({text for text in texts if text.lower() not in _NO_LEVEL}), dtype=object
    )
    if len(alike := levels[levels.map(_bare).duplicated(keep=False)]):
        warn(f"{grid.path}, column {name!r}: the levels {listing(alike)} differ only in spelling.")
    return np.array([text if text in levels else None for text in texts], dtype=object)


def _bare(level: str) -> str:
    return unicodedata.normalize("NFKC", level).casefold().rstrip(".")
