"""Headings that repeat a pattern for each sample, as in S1_raw, S1_scaled, S2_raw, S2_scaled.

The columns may be several quantities of each sample, or else samples of a crossed design, such as
P1_before and P1_after. The other tables and the values tell which, and a doubt is said.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs import spelling
from mvfa.inputs.likeness import differ_in_kind, is_statistic_of
from mvfa.inputs.read_options import matching, patterns_for
from mvfa.inputs.spelling import KnownSamples
from mvfa.inputs.table import Table

_SEPARATOR = re.compile(
    r"[\W_]+|(?<=\d)(?=[A-Za-z]{3}|[A-Za-z]$)|(?<=[a-z]{3})(?=[A-Z])|(?<=[A-Za-z]{3})(?=\d)"
)
"""Punctuation, or the joint in S1raw, S1M, rawS1 and raw1."""
_MOST_CUTS = 12  # More words than a heading has; it bounds the work on any text.
_REPLICATE = re.compile(
    r"[*]?[\W_]?((rep|replicate|r)[\W_]?)?(\d+|[a-h])[\W_]?[*]?|[*][a-z]", re.IGNORECASE
)
"""As in WT_1, WT_rep2, WT_c or P1T, with either part as the sample's name."""
_COMPARED = 12  # Samples of a kind, enough for its typical value.
_COMPARED_FEATURES = 1000  # Enough for a correlation to two digits.
_MOST_ROWS = 2000  # Tables with more samples in their rows are of cells, with one row for each.


@dataclass(frozen=True)
class _Crossing:
    """Every one of the ``stems`` in every one of the ``kinds``, such as ``*_raw``."""

    stems: list[str]
    kinds: list[str]
    columns: list[list[int]]
    """By kind, and then by stem."""
    bare: list[int]
    """The columns of the one kind that only names the samples, as S1 and Intensity S1 do."""

    @property
    def is_of_replicates(self) -> bool:
        return _number_replicates(self.stems) or _number_replicates(self.kinds)


def _number_replicates(parts: list[str]) -> bool:
    """Numbers that start in the hundreds are rather the names of samples."""
    large = all(re.search(r"[1-9]\d\d", part) for part in parts)
    return all(map(_REPLICATE.fullmatch, parts)) and not large


def one_for_each_sample(table: Table, columns: list[int], known: KnownSamples) -> list[int]:
    """The columns of one quantity, where it is plain which; otherwise all of them."""
    crossings = _crossings(table.header, columns)
    if not crossings:
        return columns
    found = max(crossings, key=lambda crossing: _evidence(table, crossing, known))
    bare = found.bare
    marked = {j for own in found.columns for j in own} - set(bare)
    headings = [table.header[j] for j in marked]
    if _are_among(headings, known.certain):
        return columns
    seen = f"{table.path} has the columns {listing(found.kinds)} for {listing(found.stems, 3)}"
    if bare and _is_total(table, found, bare):
        table.report.append("Of each sample's total and its parts, the total was taken.")
        return [j for j in columns if j not in marked]
    if bare and _are_among(found.stems, known.listed):
        warn(
            f"{seen}. Only those that the sample sheet lists were taken. If the others are "
            "samples too, add them to the sheet."
        )
        return [j for j in columns if j not in marked]
    if not bare and _are_among(found.stems, known.certain | known.shared):
        raise ValueError(f"{seen}, which are samples. Pick one, as with {_advice(table, found)}.")
    likely_samples = found.is_of_replicates or _are_among(headings, known.shared)
    has_total = any(_is_total(table, found, own) for own in found.columns[:_MOST_CUTS])
    if not likely_samples or has_total or _differ(table.some_values, found):
        warn(
            f"{seen}, and every column was taken as a sample. If they are several quantities of "
            f"each sample, pick one, as with {_advice(table, found)}. If they are samples, list "
            "them in a sample sheet."
        )
    return columns


def doubt_rows(table: Table, labels: list[str], values: Array, known: KnownSamples) -> None:
    """Warn if the rows of ``(sample, feature)`` values seem to be quantities of fewer samples."""
    if len(labels) > _MOST_ROWS or _are_among(labels, known.listed):
        return
    crossings = _crossings(labels, list(range(len(labels))))
    # The numbered visits of one subject may well differ as much as two quantities do.
    crossings = [found for found in crossings if not found.is_of_replicates]
    for found in sorted(crossings, key=lambda crossing: len(crossing.kinds)):
        if _differ(lambda rows: values[rows[:_COMPARED], :_COMPARED_FEATURES].T, found):
            warn(
                f"{table.path} has the rows {listing(found.kinds)} for {listing(found.stems, 3)}, "
                "whose values differ in kind, and every row was taken as a sample. If they are "
                "several quantities of each sample, keep one, as with "
                f"drop_rows={_all_but_first_kind(labels, found)!r}. If they are samples, list them "
                "in a sample sheet."
            )
            return


def _crossings(header: list[str], columns: list[int]) -> list[_Crossing]:
    """The ways to read most headings as one of several stems, in one of several kinds."""
    by_stem = defaultdict[str, dict[str, int]](dict)
    for j in columns:
        heading = header[j]
        by_stem[heading]["*"] = j
        for cut in islice(_SEPARATOR.finditer(heading), _MOST_CUTS):
            by_stem[heading[: cut.start()]]["*" + heading[cut.start() :]] = j
            by_stem[heading[cut.end() :]][heading[: cut.end()] + "*"] = j
    by_kinds = defaultdict[frozenset[str], list[str]](list)
    for stem, kinds in by_stem.items():
        if stem and len(kinds) > 1:
            by_kinds[frozenset(kinds)].append(stem)
    found = []
    for stems in by_kinds.values():
        order = list(by_stem[stems[0]])
        if len(stems) > 1 and 2 * len(stems) * len(order) > len(columns):
            first = spelling.stem(stems[0])
            grouped = [[by_stem[stem][kind] for stem in stems] for kind in order]
            bare = [own for own in grouped if spelling.stem(header[own[0]]) == first]
            found.append(_Crossing(stems, order, grouped, bare[0] if len(bare) == 1 else []))
    return found


def _evidence(table: Table, found: _Crossing, known: KnownSamples) -> tuple[int, ...]:
    """What speaks for the stems being the samples, the weightiest first."""
    return (
        _are_among(found.stems, known.certain | known.shared),
        bool(found.bare),
        not all(re.search(r"\d", kind) for kind in found.kinds),
        len(found.stems) >= len(found.kinds),
        _differ(table.some_values, found),
        found.kinds[0].startswith("*"),
        len(found.stems),
    )


def _are_among(labels: list[str], keys: Collection[str]) -> bool:
    """Whether the labels are most of the known samples, or most of them are known."""
    return 2 * spelling.count(labels, keys) > min(len(labels), len(keys)) > 0


def _differ(values_at: Callable[[list[int]], Array], found: _Crossing) -> bool:
    """Whether the values of any kind are unlike those of the first."""
    first, *others = map(values_at, found.columns[:_MOST_CUTS])
    return any(differ_in_kind(first, other) for other in others)


def _is_total(table: Table, found: _Crossing, kind: list[int]) -> bool:
    """Whether the first sample's column of one kind sums up its others, as in MaxQuant's sites."""
    own = [columns[0] for columns in found.columns]
    total = own.pop(found.columns.index(kind))
    named = kind == found.bare
    rows = np.arange(table.top, len(table.grid.values))
    return len(own) > 1 and is_statistic_of(table.grid.values.T, total, own, rows, named)


def _advice(table: Table, found: _Crossing) -> str:
    """An option that leaves just the first kind."""
    picked = np.flatnonzero(matching(table.header, found.kinds[:1]))
    if set(picked) == set(found.columns[0]):
        return f"columns={found.kinds[0]!r}"
    return f"drop_columns={_all_but_first_kind(table.header, found)!r}"


def _all_but_first_kind(labels: list[str], found: _Crossing) -> list[str]:
    """Patterns that match the labels of the other kinds."""
    pairs = list(zip(found.kinds, found.columns, strict=True))
    others = {labels[j]: kind for kind, own in pairs[1:] for j in own}
    return patterns_for(others, [labels[j] for own in found.columns for j in own])
