"""The options of `read_tables`, as they apply to one file."""

import fnmatch
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mvfa._messages import check_choice, check_integer, listing
from mvfa._typing import Array
from mvfa.inputs.formats.names import RANKS

COVARIATES = "covariates"
"""The key by which an option that is given file by file addresses the sample sheet."""
ROLES = ("sample", "feature", "value", "view")
_LISTS = ("columns", "drop_columns", "drop_rows", "missing")


@dataclass(frozen=True)
class FileOptions:
    name: str = ""
    """The view's, or `COVARIATES`."""
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    label_column: str | None = None
    columns: tuple[str, ...] = ()
    drop_columns: tuple[str, ...] = ()
    drop_rows: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    duplicates: str | None = None
    long: Mapping[str, str] | None = None
    layer: str | None = None
    taxa: str | None = None
    long_is_own: bool = False
    """Whether ``long`` was given for this file, and so must fit it."""

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])
        check_choice("duplicates", self.duplicates, [None, "keep", "first", "sum", "mean"])
        check_choice("taxa", self.taxa, [None, *RANKS])
        if self.header_row is not None:
            check_integer("header_row", self.header_row, 1)
        if self.long is not None and not (
            isinstance(self.long, Mapping) and set(self.long) <= set(ROLES)
        ):
            raise ValueError(f"long= must give the columns for some of {listing(ROLES)}.")

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any], names: Collection[str]) -> "FileOptions":
        """The options for the file ``name``; each is one value, or a mapping from ``names``."""
        chosen: dict[str, Any] = {"name": name}
        chosen["long_is_own"] = is_by_file("long", given.get("long")) or len(names) <= 2
        for option in (field.name for field in fields(cls)):
            value = given.get(option)
            if is_by_file(option, value):
                if unknown := [key for key in given[option] if key not in names]:
                    raise ValueError(
                        f"{option}= names {listing(unknown)}; choose from {listing(names, 30)}."
                    )
                value = given[option].get(name)
            elif name == COVARIATES and option in ("columns", "header_row", "long"):
                value = None  # These describe the views, unless they address the sheet by name.
            if value is not None:
                chosen[option] = _texts(value) if option in _LISTS else value
        return cls(**chosen)


def is_by_file(option: str, value: Any) -> bool:
    """Whether a value is a mapping from files. That of ``long`` is a mapping in any case."""
    if not isinstance(value, Mapping):
        return False
    return option != "long" or any(isinstance(inner, Mapping) for inner in value.values())


def _texts(value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(str(item) for item in (value if several else [value]))


def matching(labels: Collection[str], patterns: Collection[str]) -> Array:
    """Which labels are among the patterns, in which ``*`` stands for any text."""
    if not patterns:
        return np.zeros(len(labels), bool)
    plain = set(patterns)
    # Brackets and question marks are common in real names, and so mean only themselves.
    wild = [fnmatch.translate(re.sub(r"([\[?])", r"[\1]", p)) for p in patterns if "*" in p]
    fits = re.compile("|".join(wild) or "(?!)").match
    return np.array([label in plain or bool(fits(label)) for label in labels], bool)


def patterns_for(chosen: Mapping[str, str], labels: Collection[str]) -> list[str]:
    """A short list that matches just the ``chosen`` labels, each of which comes with a pattern."""
    others = [label for label in labels if label not in chosen]
    exact = {x for x in set(chosen.values()) if "*" not in x or not matching(others, [x]).any()}
    return list(dict.fromkeys(x if x in exact else label for label, x in chosen.items()))
