"""Named sets of features, from a GMT file or a mapping, and how their names match a view's."""

import gzip
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from mvfa._messages import listing

Sets = str | os.PathLike[str] | Mapping[Any, Iterable[Any]]
MOST_BYTES = 2**28
"""Of a GMT file's text. All of MSigDB is about a tenth of that."""
FEW = 0.1
"""Sets often cover a whole genome and a view only a part, or the reverse. So names match badly only
if under this share of the shorter list does."""
_ENSEMBL = re.compile(r"ENS[A-Z]*[GTP]\d{6}")


def _read_gmt(path: Path) -> dict[str, list[str]]:
    """A line has a set's name, a description and the members, separated by tabs."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except (EOFError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is cut short or damaged: {error}.") from None
    if len(content) > MOST_BYTES:
        raise ValueError(f"{path} has over {MOST_BYTES:,} bytes of text; split it.")
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", content.decode(encoding, "replace")), 1):
        name, *rest = (word.strip().strip('"') for word in line.split("\t"))
        if not name and not any(rest):
            continue
        if not rest:
            raise ValueError(
                f"Line {number} of {path} has no tab. A GMT file has a line for each set, with its "
                "name, a description and its members, separated by tabs."
            )
        members = [word for word in rest[1:] if word]
        if {*sets.setdefault(name, members)} != {*members}:
            raise ValueError(f"{path} has two different sets called {name!r}; rename one.")
    return sets


def as_text(label: Any) -> str:
    """The same for the Entrez identifiers 7157, 7157.0 and "7157"."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def read_sets(sets: Sets) -> dict[str, list[str]]:
    if isinstance(sets, str | os.PathLike):
        found = _read_gmt(Path(sets).expanduser())
    elif isinstance(sets, Mapping):
        if lone := [name for name, members in sets.items() if isinstance(members, str)]:
            raise TypeError(f"Each set must be a list of names, but {listing(lone)} is one text.")
        found = {str(name): [*map(as_text, members)] for name, members in sets.items()}
    else:
        raise TypeError(f"sets must be a GMT file or a mapping, not a {type(sets).__name__}.")
    if not any(found.values()):
        raise ValueError("sets holds no set that has any member.")
    return found


def membership(sets: Mapping[str, list[str]], names: list[str]) -> scipy.sparse.csr_array:
    """``(set, feature)``. Features that have the same name, such as probes of a gene, all count."""
    codes, distinct = pd.factorize(np.array(names, object))
    members = [pd.unique(np.array(x, object)) for x in sets.values()]
    rows = np.repeat(np.arange(len(sets)), [len(x) for x in members])
    columns = pd.Index(distinct).get_indexer(pd.Index(np.concatenate(members)))
    known = columns >= 0
    by_name = scipy.sparse.csr_array(
        (np.ones(known.sum()), (rows[known], columns[known])), (len(sets), len(distinct))
    )
    return by_name[:, codes].tocsr()


def matches_well(names: set[str], members: set[str]) -> bool:
    return len(names & members) >= max(FEW * min(len(names), len(members)), 1)


def _kind(names: set[str]) -> str:
    if sum(map(bool, map(_ENSEMBL.match, names))) > len(names) / 2:
        return "Ensembl identifiers"
    if sum(map(str.isdigit, names)) > len(names) / 2:
        return "numbers, such as Entrez identifiers"
    return "symbols or other names"


def why_few_match(names: set[str], members: set[str], others: Mapping[str, set[str]]) -> str:
    """``others`` are the values of the view's other coordinates."""
    for coordinate, values in others.items():
        if matches_well(values, members):
            return f"The coordinate {coordinate!r} matches better; pass label={coordinate!r}."
    examples = f"{listing(sorted(names), 2)}; the sets have {listing(sorted(members), 2)}"
    if matches_well(*({re.sub(r"\.\d+$", "", x) for x in side} for side in (names, members))):
        return f"Remove the version suffixes, such as '.12'. The view has {examples}."
    if matches_well(*({x.casefold() for x in side} for side in (names, members))):
        return f"They differ in case, as those of mouse and human do. The view has {examples}."
    if _kind(names) != _kind(members):
        return (
            f"The view has {_kind(names)}, and the sets have {_kind(members)}. Add a coordinate "
            f"with the latter to the features, and name it in label=. The view has {examples}."
        )
    return f"Check that the sets are for this species and kind of feature. The view has {examples}."
