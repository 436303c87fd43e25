"""Which columns of a wide table hold the view's values, and which only describe its rows."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import compress, groupby

import numpy as np

from mvfa._messages import listing, warn
from mvfa.inputs import spelling
from mvfa.inputs.formats import names
from mvfa.inputs.likeness import Scale, follows, is_statistic_of
from mvfa.inputs.quantities import one_for_each_sample
from mvfa.inputs.read_options import matching
from mvfa.inputs.spelling import KnownSamples
from mvfa.inputs.table import Table


@dataclass
class ColumnRoles:
    values: list[int]
    notes: list[int]
    """Annotations, which become coordinates. What is in neither list is left out."""
    renamed: dict[int, str] = field(default_factory=dict)


def choose(table: Table, turned: bool, samples: KnownSamples) -> ColumnRoles:
    header = table.header
    rest = [j for j in table.columns if j != table.label and j not in table.row_numbers]

    def among(keys: Collection[str]) -> set[int]:
        return {j for j in rest if spelling.key(header[j]) in keys} if turned and keys else set()

    listed = among(samples.listed)
    certain = listed | (among(samples.certain) - table.text_columns)
    describes = _describes_features if turned else _describes_samples
    notes = ({j for j in rest if j in table.text_columns} | describes(table, rest)) - certain
    notes |= {j for j in rest if j < table.layout.annotation_columns}
    notes |= {j for j in rest[:1] if j == 0 and not header[j]}  # Row names that label nothing.
    picked = matching(header, table.options.columns)
    if picked[rest].any():
        values = [j for j in rest if picked[j]]
        whole = _quantity(table, values) if turned else {}
        renamed = whole if len(whole) == len(values) else {}
        return ColumnRoles(values, sorted(notes - set(values)), renamed)
    if table.layout.annotation_columns:
        notes = {j for j in rest if j < table.layout.annotation_columns}
        return ColumnRoles([j for j in rest if j not in notes], sorted(notes))
    values = [j for j in rest if j not in notes]
    if turned and (quantity := _quantity(table, values)) and listed <= _of_samples(table, quantity):
        notes = set(rest) - _of_samples(table, quantity)
        table.report.append(f"The values are the columns like {header[min(quantity)]!r}.")
        values = one_for_each_sample(table, list(quantity), samples)
        # A table of nothing else has been cut down by hand, and its labels are as they were meant.
        return ColumnRoles(values, sorted(notes), quantity if len(values) < len(rest) else {})
    shared, unsure = among(samples.shared), set[int]()
    if turned:
        named_alike, unsure = _samples_among(table, notes, values, shared)
        notes -= named_alike
        values = one_for_each_sample(table, sorted({*values, *named_alike}), samples)
    known = (certain | shared).intersection(values)
    strays = _strays(table, values, known, bool(listed))
    values = [j for j in values if j not in strays]
    _check(table, turned, values, known)
    if not certain:
        _doubt_edges(table, values, turned)
    # Text among the values may be a measurement that failed.
    inside = [j for j in notes & table.text_columns if values[0] < j < values[-1]]
    mixed = [j for j in notes & table.text_columns if np.isfinite(table.grid.values[-50:, j]).any()]
    series = {_series(header[j]) for j in values[:50] + values[-50:]}
    alike = [j for j in notes & table.text_columns if _series(header[j]) in series]
    unknown = {j for j in inside + mixed + alike if not names.describes_features(header[j])}
    if guessed := sorted(strays | unknown | (unsure if turned else notes - table.text_columns)):
        warn(
            f"{table.path}: the columns {listing(header[j] for j in guessed)} were set aside as "
            f"annotations, and are not {'samples' if turned else 'features'}. If they are, pick "
            "the columns with columns=, and declare any words that mark gaps with missing=."
        )
    return ColumnRoles(values, sorted(notes | strays))


def _describes_features(table: Table, rest: list[int]) -> set[int]:
    found = {j for j in rest if names.describes_features(table.header[j])}
    # RT, SD and FC may be initials, if the other samples go by such.
    short = {j for j in rest if len(table.header[j]) <= 3 and table.header[j].isalpha()}
    if 2 * len(short - found) > len(rest) - len(found):
        found -= {j for j in short if table.header[j].isupper() and table.header[j] != "ID"}
    letters = {j for j in rest if table.header[j] in ("t", "B", "F", "p", "q", "z", "P")}
    if sum(len(table.header[j]) == 1 for j in rest) > len(letters):
        return found  # The samples are called A, B and C.
    return found | {j for j in letters if {j - 1, j + 1} & found}


def _samples_among(
    table: Table, notes: set[int], values: list[int], shared: set[int]
) -> tuple[set[int], set[int]]:
    """The samples that are named like annotations, as Pvalb_1 and Start are; and doubtful ones.

    Such a column has numbers like those of the other samples. It also is numbered as they are,
    stands among them, or is one of the columns that another view has ``shared``.
    """
    header, counts = table.header, Counter(table.header)
    numeric = [j for j in notes - table.text_columns if header[j] and counts[header[j]] == 1]
    numeric = [j for j in numeric if not names.marks_features(header[j])]
    series = Counter(_series(header[j]) for j in numeric)
    in_series = {j for j in numeric if series[_series(header[j])] > 1}
    if not values or not numeric:
        return in_series, set()
    samples = table.some_values(values)
    scales = [Scale.of(column) for column in samples.T]
    shapes = {_shape(header[j]) for j in values}
    rows = np.arange(table.top, len(table.grid.values))
    found, unsure = set(), set()
    for j in numeric:
        column = table.some_values([j])[:, 0]
        numbered_alike = "0" in _shape(header[j]) and _shape(header[j]) in shapes
        if not any(map(Scale.of(column).is_like, scales)):
            unsure.update([j] if numbered_alike else [])
        elif numbered_alike or j in in_series:
            found.add(j)
        elif follows(column, samples) and not is_statistic_of(table.grid.values.T, j, values, rows):
            (found if j in shared or values[0] < j < values[-1] else unsure).add(j)
    return found, unsure


def _series(heading: str) -> str:
    """The same for S1 and S20."""
    return re.sub(r"\d+", "0", heading)


def _describes_samples(table: Table, rest: list[int]) -> set[int]:
    """Numbers that lead a table and are no features. Age may be one, unless text stands beside."""
    found, annotated = set(), any(j in table.text_columns for j in rest)
    for run in (rest, rest[::-1]):
        for j in run:
            name = table.header[j]
            coded = names.names_groups(name) or names.names_sample_ids(name)
            coded |= names.bare(name) in ("batch", "injectionorder", "runorder")
            if not (
                coded or j in table.text_columns or (annotated and names.describes_samples(name))
            ):
                break
            found.add(j)
    return found


def _quantity(table: Table, columns: list[int]) -> dict[int, str]:
    """The columns of the best quantity that there is for each sample, and the samples' names."""
    for pattern in names.QUANTITIES:
        found = {j: match[1] for j in columns if (match := pattern.fullmatch(table.header[j]))}
        if len(found) > 1:
            return found
    return {}


def _of_samples(table: Table, quantity: dict[int, str]) -> set[int]:
    """The columns of this and every other quantity of these samples."""
    sample = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, quantity.values()))})(?!\w)")
    return {j for j, name in enumerate(table.header) if sample.search(name)} | set(quantity)


def _shape(label: str) -> str:
    """The pattern of a label: both S01 and ctrl_7 are letters, then digits."""
    return _series(re.sub(r"\D+", "a", names.bare(label)))


def _strays(table: Table, values: list[int], known: set[int], listed: bool) -> set[int]:
    """Columns of numbers that stand apart from the values, and are not named like them.

    The values run from the first to the last known sample, or else between annotations.
    """
    numeric = set(values)
    runs = [list(run) for inside, run in groupby(table.columns, numeric.__contains__) if inside]
    run = max(runs, key=lambda run: (len(known.intersection(run)), len(run)), default=[])
    if not run or (not known and 2 * len(run) < len(values)):
        return set()
    shape = {j: _shape(table.header[j]) for j in values}
    core = known or run
    # The sheet's samples may be a series, such as S1 to S9; then other names are not of it.
    letters = {j: _series(names.bare(table.header[j])) for j in values}
    series = listed and 2 * len({letters[j] for j in known}) <= len(known)
    shape = letters if series else shape
    usual = {shape[j] for j in core}
    span = range(min(core), max(core) + 1)
    outside = [j for j in values if j not in span]
    # Three numbered names of one pattern are samples that the other tables lack.
    counts = Counter(shape[j] for j in outside)
    usual |= {x for x, count in counts.items() if count > 2 and "0" in x}
    if series:
        return {j for j in outside if shape[j] not in usual}
    if "a" in usual:  # Plain words tell nothing, so only an annotation in between sets them apart.
        return {j for j in outside if shape[j] not in usual - {"a"} and not run[0] <= j <= run[-1]}
    # A sample among the others may well be named in another way, but it is numbered as they are.
    beside = range(run[0], run[-1] + 1)
    return {j for j in outside if shape[j] not in usual and (shape[j] == "a" or j not in beside)}


def _check(table: Table, turned: bool, values: list[int], known: set[int]) -> None:
    found = [table.header[j] for j in values]
    if not values:
        raise ValueError(
            f"{table.path} has no column of measurements: {listing(table.header)} are labels, "
            "text or statistics. Pick the values with columns=; or give long= if there is a row "
            "for each sample and feature, or header_row= if the table starts lower."
        )
    if turned and not known and 2 * sum(map(names.names_quantities, found)) >= len(found):
        raise ValueError(
            f"{table.path} holds one sample: {listing(found)} are quantities, and no sample names. "
            "Join the files of all samples into one table, with a column for each sample. If "
            "these are samples after all, pick them with columns=."
        )


def _doubt_edges(table: Table, values: list[int], turned: bool) -> None:
    """Warn of a few columns at either end that are unlike the rest. They stay among the values."""
    found = [table.header[j] for j in values]
    numbered = [any(map(str.isdigit, name)) for name in found]
    odd = _edges(found, numbered)
    if not turned:
        # Gene symbols with and without digits mix freely; a series such as OTU1, OTU2 does not.
        if odd and len({re.sub(r"\d+", "", name) for name in compress(found, numbered)}) > 1:
            odd = []
        odd = odd or _edges(found, [bool(names.FEATURE_LABEL.match(name)) for name in found])
        odd = odd or _edges(found, [not names.describes_samples(name) for name in found])
    if odd:
        warn(
            f"{table.path}: the columns {listing(odd)} are not named like the others, but were "
            f"taken as {'samples' if turned else 'features'}. If they are annotations, drop them "
            "with drop_columns=."
        )


def _edges(headings: list[str], usual: list[bool]) -> list[str]:
    """The headings before and after the usual ones, if those are the most and in one run."""
    count = sum(usual)
    if count < max(3, len(usual) / 2):
        return []
    start = usual.index(True)
    in_one_run = all(usual[start : start + count])
    return headings[:start] + headings[start + count :] if in_one_run else []
