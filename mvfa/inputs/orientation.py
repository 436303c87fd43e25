"""Which side of each table holds the samples. Nothing is guessed in silence.

Labels that the tables share are the best evidence. Failing them, a table's own words may tell.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from mvfa._messages import listing, warn
from mvfa.inputs import spelling
from mvfa.inputs.formats import names
from mvfa.inputs.table import Table

ROWS, HEADER = 0, 1
_SAMPLED = 200  # Labels enough to tell what kind they are.
_LONG = 500  # More rows than most studies have samples, and fewer than most assays have features.


@dataclass(frozen=True)
class Hint:
    """Where a table's own words put the samples, if they agree."""

    side: int | None = None
    certain: bool = False
    """The evidence is in its structure, and so cannot be a matter of naming."""
    overruled: str = ""
    """A corner cell that says otherwise, against labels that are only likely to be features."""


def headings(table: Table) -> list[str]:
    """The labels along the header, without those of annotations."""
    return [
        table.header[j]
        for j in table.columns
        if j != table.label and j not in table.text_columns and j not in table.row_numbers
        if not names.marks_features(table.header[j])
    ]


def side_labels(table: Table, side: int) -> list[str]:
    return headings(table) if side == HEADER else list(table.labels)


def _mostly(pattern: re.Pattern[str], labels: Sequence[str]) -> bool:
    some = labels[:: len(labels) // _SAMPLED + 1]
    return 2 * sum(bool(pattern.match(label)) for label in some) > len(some)


def hint(table: Table) -> Hint:
    if table.layout.features_in_rows is not None:
        return Hint(int(table.layout.features_in_rows), certain=True)
    sides = side_labels(table, ROWS), side_labels(table, HEADER)
    corner = table.header[table.label]
    by_labels, accessions = set(), False
    for side, labels in enumerate(sides):
        # DepMap writes TP53 (7157), and Firehose TP53|7157.
        genes = names.COMMON_GENES.intersection(re.split("[ |]", " ".join(labels).upper()))
        if _mostly(names.SAMPLE_LABEL, labels):
            by_labels.add(side)
            accessions = True
        elif _mostly(names.FEATURE_LABEL, labels) or len(genes) > 1:
            by_labels.add(1 - side)
    by_structure = _by_structure(table, sides)
    by_corner = {ROWS} if names.names_samples(corner) else set()
    by_corner |= (
        {HEADER} if names.names_features(corner) or names.mentions_features(corner) else set()
    )
    if names.bare(corner) in ("sample", "samples"):
        # Xena and MetaboAnalyst write this of the header, and most people of the first column.
        alike = [_mostly(names.LIKE_A_SAMPLE, labels) for labels in sides]
        long = len(sides[ROWS]) > max(_LONG, len(sides[HEADER]))
        doubt = alike[HEADER] or long or table.top
        if (by_structure and (table.top or table.text_columns - {table.label})) or (
            doubt and not alike[ROWS]
        ):
            by_corner = set()
    votes = by_labels or by_structure | by_corner
    if len(votes) != 1:
        return Hint()
    contrary = by_corner and not votes & by_corner and not accessions
    return Hint(min(votes), votes == by_structure, corner if contrary else "")


def _by_structure(table: Table, sides: tuple[list[str], list[str]]) -> set[int]:
    """Annotations lie along the side that they describe."""
    others = [j for j in table.columns if j != table.label]
    texts = [table.header[j] for j in others if j in table.text_columns]
    every = [table.header[j] for j in table.columns]
    features_in_rows = (
        any(names.marks_features(table.header[j]) for j in others)
        or any(map(names.names_features, texts))
        or (any(map(names.names_places, every)) and any(map(names.names_starts, every)))
        or any(names.marks_samples(x) or _groups_samples(x) for x in table.column_notes)
        or any(map(names.COUNTING_SUMMARY.fullmatch, sides[ROWS][:5] + sides[ROWS][-5:]))
    )
    samples_in_rows = (
        any(names.marks_samples(x) or names.names_sample_ids(x) for x in texts)
        or any(map(names.marks_features, table.column_notes))
        or any(map(names.COUNTING_SUMMARY.fullmatch, sides[HEADER][:5] + sides[HEADER][-5:]))
    )
    return {side for side, shown in enumerate((samples_in_rows, features_in_rows)) if shown}


def _groups_samples(title: str) -> bool:
    return names.names_groups(title) and names.bare(title) != "class"  # Lipids have classes too.


def _best(counts: Sequence[int]) -> list[int]:
    return [side for side, count in enumerate(counts) if count and 2 * count > max(counts)]


def _sides(table: Table, known: Collection[str]) -> list[int]:
    """The sides on which a table has many of the ``known`` labels."""
    return _best([spelling.count(side_labels(table, side), known) for side in (ROWS, HEADER)])


def _seek(table: Table, known: Collection[str], allowed: Collection[int]) -> list[int]:
    """The same, but the labels may be in another column or row, or inside longer ones."""
    if found := [side for side in _sides(table, known) if side in allowed]:
        return found
    told = hint(table)
    enough = max(min(len(table.labels), len(table.header), len(known)) // 4, 1)
    if ROWS in allowed and (told.side, told.certain) != (HEADER, True):
        counts = {j: spelling.count(table.text(j), known) for j in table.candidates()}
        if max(counts.values(), default=0) > enough:
            table.label = max(counts, key=counts.__getitem__)
            return [ROWS]
    for title, row in table.column_notes.items() if HEADER in allowed else ():
        if spelling.count(row, known) > enough:
            table.use_as_header(title)
            return [HEADER]
    inside = [
        {spelling.embedded(label, known) for label in side_labels(table, side)[:_SAMPLED]} - {None}
        if side in allowed and told.side in (None, side)
        else set()
        for side in (ROWS, HEADER)
    ]
    return _best([len(found) * (len(found) > 1) for found in inside])


def orient(
    tables: dict[str, Table], known: set[str], given: Collection[str] | None
) -> dict[str, int]:
    """The side of each table's samples. ``known`` has the keys of labels that are surely samples.

    ``given`` names the tables that have their features in rows, if the user has said.
    """
    sides, waiting, known = {}, dict(tables), set(known)
    if not known and tables:
        hints = {name: hint(table) for name, table in tables.items()}
        first = max(tables, key=lambda name: (hints[name].certain, hints[name].side is not None))
        leader = waiting.pop(first)
        if given is None:
            sides[first] = _lead(first, leader, hints[first], list(waiting.values()))
        else:
            sides[first] = int(first in given)
        known = spelling.keys(side_labels(leader, sides[first])) if waiting else set()
    while waiting:
        # A table may share its samples only with one that comes later.
        for name, table in waiting.items():
            found = _seek(table, known, (ROWS, HEADER) if given is None else [int(name in given)])
            if found:
                break
        else:
            name = next(iter(waiting))
        table = waiting.pop(name)
        if given is not None:
            sides[name] = int(name in given)
        elif len(found) == 1:
            sides[name] = found[0]
        else:
            sides[name] = _by_hint(name, table, hint(table), both=bool(found))
        if waiting:
            known |= spelling.keys(side_labels(table, sides[name]))
    return sides


def _lead(name: str, table: Table, told: Hint, others: list[Table]) -> int:
    """The side of the first table, where no sample is known yet."""
    if told.certain or not others:
        return _by_hint(name, table, told, both=False)
    own = [spelling.keys(side_labels(table, side)) for side in (ROWS, HEADER)]
    links = [[bool(_sides(other, labels)) for other in others] for labels in own]

    def linked(test: Callable[[list[bool]], bool]) -> list[int]:
        return [side for side in (ROWS, HEADER) if test(links[side])]

    shared = linked(all) or linked(any)
    if len(shared) != 1:
        return _by_hint(name, table, told, both=bool(shared))
    (side,) = shared
    if told.side == ROWS and side == HEADER:
        raise ValueError(
            f"No sample label links the tables: {name!r} says that its rows are samples, but "
            "only its header matches the others. Check the labels, or set features_in_rows=."
        )
    # Tables of the same features and as many samples, labelled in two ways, also share one side.
    lengths = [[len(side_labels(x, s)) for s in (ROWS, HEADER)] for x in (table, *others)]
    twins = len({x[1 - side] for x in lengths}) == 1 and lengths[0][side] > _LONG
    alike = [_mostly(names.LIKE_A_SAMPLE, side_labels(table, s)) for s in (side, 1 - side)]
    if told.side == 1 - side or (told.side is None and (twins or alike == [False, True])):
        warn(
            f"{listing(side_labels(table, side), 3)} were taken as the samples of {name!r}, since "
            "they are all that the tables share, but they may be features. If so, make the sample "
            "labels agree; features_in_rows= says which side they are on."
        )
    return side


def _by_hint(name: str, table: Table, told: Hint, both: bool) -> int:
    if told.side is not None:
        if told.overruled:
            warn(
                f"{listing(side_labels(table, 1 - told.side), 3)} look like features, and were "
                f"taken as those of {name!r}, although the corner of {table.path} says "
                f"{told.overruled!r}. features_in_rows= says which side they are on."
            )
        return told.side
    doubt = (
        "Both the rows and the columns match the other tables, so nothing" if both else "Nothing"
    )
    warn(
        f"{doubt} shows the orientation of {name!r} ({table.path}). Its rows, "
        f"{listing(table.labels, 3)}, were taken as the samples. If they are features, give "
        f"features_in_rows=[{name!r}], and list with it every other view that has its features in "
        "rows. If none has, features_in_rows=False says so."
    )
    return ROWS
