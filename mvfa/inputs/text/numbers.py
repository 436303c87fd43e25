"""What one cell holds: a number, a gap or a word. No cell is guessed at."""

import math
import re
from collections import Counter
from collections.abc import Collection
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import numpy as np

from mvfa._typing import Array

WORD = math.inf
"""Stands for a word among values. No table may hold an infinite number, so the code is free."""
NO_LEVEL = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "#na", "n.a.", "nat", r"\n"}
"""Gaps in any column, in lower case."""
# TCGA's clinical tables, and the GDC's.
NO_LEVEL |= {"[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "'--"}
NO_NUMBER = NO_LEVEL | {"none", "missing", "-nan", ".", "-", "--", "?", "\u2013", "\u2014"}
"""Gaps among numbers; among words, such as the names of drugs, some of these are levels."""
# Spectronaut's, and those of the sequence archives' sample attributes.
NO_NUMBER |= {"filtered", "not applicable", "not collected", "not provided", "not reported"}
_GROUPS = " '\u00a0\u202f\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}{_GROUPS}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
FAILED_NUMBER = re.compile(
    r"[<>~\u2264\u2265].*|[-+\u2212(]?[$\u00a3\u20ac]?[\d., ]+(e[-+]?\d+)?[)%$\u00a3\u20ac*]?"
    r"|\d+[.,]\d+ ?[a-z\u00b5\u03bc/]+|[-+]?inf(inity)?|#.+[!?]"
    r"|n[./]?[dq]\.?|b[dlq][lq]|[blu]?lo[dq]",
    re.IGNORECASE,
)
"""Words that stand where a measurement should: <0.5, 12%, 1.5 mg, Inf, #DIV/0!, n.d., LOD."""


def is_number(text: str, mark: str) -> bool:
    return bool(_NUMBER[mark].fullmatch(text.replace("\u2212", "-")))


def is_ambiguous(text: str) -> bool:
    """Whether the cell is one number with a decimal point and another with a decimal comma."""
    return ("," in text or "." in text) and is_number(text, ".") and is_number(text, ",")


def value_of(text: str, mark: str = ".", missing: Collection[str] = ()) -> float:
    """A cell's number, NaN for a gap, or `WORD`."""
    if text in missing:
        return math.nan
    if text[:1].isalpha():  # Labels are many, and this spares them the tests below.
        return math.nan if text.lower() in NO_NUMBER else WORD
    if "_" not in text and (mark == "." or "." not in text):
        try:
            return WORD if math.isinf(x := float(text.replace(mark, "."))) else x
        except ValueError:
            pass
    if is_number(text, mark):
        digits = re.sub(f"[{_GROUPS}{',' if mark == '.' else '.'}]", "", text)
        return value_of(digits.replace(mark, ".").replace("\u2212", "-"))
    return math.nan if text.lower() in NO_NUMBER else WORD


def values_of(texts: Array, mark: str, missing: Collection[str]) -> Array:
    return np.array([value_of(text, mark, missing) for text in texts], float)


class Form(IntEnum):
    """What the way a cell is written says of whether the decimal mark sets off thousands."""

    SILENT = 0
    """A word, a gap or 0."""
    WHOLE = 1
    """As 412."""
    MARKED = 2
    """As 1.290."""
    AGAINST = 3
    """As 1.29 or 1290."""


def forms_of(texts: Array, values: Array, mark: str) -> Array:
    """The `Form` of each text. ``values`` are what they mean with this decimal ``mark``."""
    shape = re.compile(rf"[-+\u2212]?(?:0|([1-9]\d{{0,2}})([{mark}]\d{{3}})?)")
    forms = np.full(len(texts), Form.SILENT, np.int8)
    for k in np.flatnonzero(np.isfinite(values)).tolist():
        match = shape.fullmatch(texts[k])
        # The number of the last group that matched is that of the form.
        forms[k] = (match.lastindex or Form.SILENT) if match else Form.AGAINST
    return forms


def may_be_thousands(forms: Array) -> bool:
    """Whether some cells are like 1.290 and some like 412, and none speaks against it."""
    return bool(forms.max(initial=Form.SILENT) == Form.MARKED and (forms == Form.WHOLE).any())


class Mark(NamedTuple):
    """What some cells show of the decimal mark."""

    mark: str | None
    by_custom: bool = False
    """Every cell could be read in both ways, so the mark is the usual one for the delimiter."""
    ambiguous: str | None = None
    """One of those cells that has the other mark."""


def decimal_mark(cells: Array, delimiter: str) -> Mark:
    marked = (text for text in cells if "," in text or "." in text)
    numbers = (text for text in marked if is_number(text, ".") or is_number(text, ","))
    # Enough cells to outvote a column of lists, such as 1,2.
    votes = Counter(
        "." if is_number(text, ".") else ","
        for text in islice((text for text in numbers if not is_ambiguous(text)), 1000)
    )
    if votes:
        return Mark(votes.most_common(1)[0][0])
    usual, other = ",." if delimiter == ";" else ".,"
    either = [text for text in cells if ("," in text or "." in text) and is_ambiguous(text)]
    if not either:
        return Mark(None)
    return Mark(usual, True, next((text for text in either if other in text), None))
