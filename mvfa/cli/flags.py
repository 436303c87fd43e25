"""The flags that describe input files, and messages in the command's own terms."""

import ast
import re
import shlex
from collections.abc import Callable, Collection
from typing import Any, NamedTuple


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _pairs(text: str) -> dict[str, str]:
    return dict(item.split("=", 1) for item in names(text))


class Flag(NamedTuple):
    metavar: str
    help: str
    parse: Callable[[str], Any] = str


FILE_FLAGS = {
    "label_column": Flag("NAME", "the column that labels the rows"),
    "columns": Flag("NAMES", "the columns that hold the values; * stands for any text", names),
    "drop_columns": Flag("NAMES", "columns to leave out", names),
    "drop_rows": Flag("LABELS", "rows to leave out", names),
    "missing": Flag("CODES", "words or numbers that mark a gap, as in --missing=-9999,n.d.", names),
    "duplicates": Flag("RULE", "for features of the same label: keep, first, sum or mean"),
    "header_row": Flag("NUMBER", "the row of the header, counting from 1", int),
    "long": Flag("sample=A,feature=B,value=C", "the columns of a long table", _pairs),
    "sheet": Flag("TITLE", "the sheet of a workbook (default: the one named after the view)"),
    "layer": Flag("NAME", "the layer of an h5ad or h5mu file (default: X)"),
    "taxa": Flag("RANK", "the one rank to keep of a table of lineages, such as species"),
    "decimal": Flag("MARK", "the decimal mark"),
    "encoding": Flag("NAME", "the text encoding"),
}
"""The options of `mvfa.read_tables` that can be given for each file."""

_TEST_CALL = "ds.sifa.test_covariates"
_QUOTED = r"'[^']*'|\"[^\"]*\""
_LITERAL = rf"{_QUOTED}|\[[^\]]*\]|\{{[^}}]*\}}|True|False|-?\d+(?:\.\d+)?(?:e-?\d+)?"


def as_flags(message: str, options: Collection[str]) -> str:
    """Respell ``missing=[-9999]`` as ``--missing=-9999``, and leave the user's own text alone."""

    def respell(match: re.Match[str]) -> str:
        if match[0] == _TEST_CALL and "test" in options:
            return "--test"
        option, literal = match.groups()
        if option not in options:
            return match[0]
        flag = "--" + option.replace("_", "-")
        try:
            value = ast.literal_eval(literal or "None")
        except (ValueError, SyntaxError):
            return f"{flag} {literal}"
        if isinstance(value, dict) and option in FILE_FLAGS and option != "long":
            return " ".join(f"{flag} {shlex.quote(f'{k}={v}')}" for k, v in value.items())
        if isinstance(value, dict):
            value = [f"{key}={item}" for key, item in value.items()]
        if isinstance(value, bool) and option == "features_in_rows":
            value = "all" if value else "none"
        if value is None or value is True:
            return flag
        text = shlex.quote(",".join(map(str, value)) if isinstance(value, list) else str(value))
        return f"{flag}{'=' if text.startswith('-') else ' '}{text}"

    quoted = rf"(?<!\w)(?:{_QUOTED})"
    argument = rf"(?<![\w/.=-])([a-z_]+)=({_LITERAL})?(?!\w)"
    return re.sub(f"{quoted}|{argument}|{re.escape(_TEST_CALL)}", respell, message)
