"""A column of text as a covariate: numbers, dates, booleans or categories."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mvfa._typing import Array
from mvfa.inputs.text.numbers import NO_LEVEL, NO_NUMBER, is_number, value_of, values_of

_DATE = r"\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}([ T].*)?"
_SIGNED = r"[-+(]?[$\u00a3\u20ac] ?[-\d., ]+\)?|[-+]?[\d., ]+\s?[%$\u00a3\u20ac]"
_UNCLEAR = {
    _DATE + r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}": "is a date; write it as year-month-day",
    _SIGNED: "is a number with a unit sign",
}


class Untidy(ValueError):
    """A column is of no one kind. The arguments are the position of a cell, and its fault."""


def covariate(texts: Sequence[str], mark: str) -> Any:
    """The column in the one kind that all its cells have. It never becomes text by accident."""
    given = {row: text for row, text in enumerate(texts) if text.lower() not in NO_NUMBER}
    numbers = {row for row, text in given.items() if is_number(text, mark)}
    iso = re.compile(r"\d{4}([-/])\d\d\1\d\d\b|\d{4}-\d\d-\d\dT")
    dates = {row for row, text in given.items() if iso.match(text)}
    if _are_codes(given.values()):
        return categories(texts)
    for kind, rows in (("numbers", numbers), ("dates", dates)):
        odd = [row for row in given if row not in rows]
        if odd and len(rows) >= len(odd):
            raise Untidy(odd[0], f"{given[odd[0]]!r} in a column of {kind}")
    if len(numbers) == len(given):
        return np.array([value_of(text, mark) for text in texts], float)
    if dates and len(dates) == len(given):
        cleaned = [t.replace("/", "-") if row in dates else None for row, t in enumerate(texts)]
        parsed = pd.to_datetime(pd.Series(cleaned), format="ISO8601", utc=True, errors="coerce")
        for row in (row for row in given if pd.isna(parsed[row])):
            raise Untidy(row, f"{given[row]!r} is not a date")
        return parsed.dt.tz_localize(None).to_numpy()
    for pattern, problem in _UNCLEAR.items():
        if all(re.fullmatch(pattern, text) for text in given.values()):
            first = next(iter(given))
            raise Untidy(first, f"{given[first]!r} {problem}")
    if all(text.lower() in ("true", "false") for text in texts):
        return np.array([text.lower() == "true" for text in texts])
    return categories(texts)


def _are_codes(texts: Collection[str]) -> bool:
    """Digits with leading zeros, which a number would lose."""
    return all(map(str.isdigit, texts)) and any(len(x) > 1 and x[0] == "0" for x in texts)


def categories(texts: Sequence[str]) -> Array:
    return np.array([None if text.lower() in NO_LEVEL else text for text in texts], object)


def spelled_alike(column: Array) -> list[str]:
    """The levels that differ only in case, width or a final dot."""
    levels = pd.Index(sorted(set(column) - {None}), dtype=object)
    bare = levels.map(lambda level: unicodedata.normalize("NFKC", level).casefold().rstrip("."))
    return list(levels[bare.duplicated(keep=False)])


def annotation(texts: Array, mark: str, missing: Collection[str]) -> Array:
    """An annotation as numbers if it is wholly so, and else as the text that it is."""
    codes, distinct = pd.factorize(texts)
    values = values_of(distinct, mark, missing)
    # Beyond 2**53 a float would change the digits of an identifier.
    if (np.abs(values) > 2**53).any() or np.isnan(values).all() or _are_codes(distinct):
        return texts
    return (values.astype(np.int64) if (values == np.round(values)).all() else values)[codes]
