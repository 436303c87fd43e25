"""One spelling of each sample across all tables, whatever their order.

A label is renamed in every table that has it, so tables that agree on a sample go on agreeing.
R's changes and file endings are always undone. Looser likenesses count only between tables that
share no label, not even through others, since a1 and A1 may well be two samples.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from mvfa._messages import listing, warn
from mvfa.inputs.read_options import patterns_for
from mvfa.inputs.spelling import embedded, key, r_name, stem

Renames = dict[str, str]
_SAMPLED = 50  # Labels enough to tell whether a program has changed them.


@dataclass(eq=False)
class SampleLabels:
    """The samples of one table."""

    owner: object
    labels: list[str]
    written: Sequence[str] = ()
    """The labels as the option `dropped_by` knows them, if the table has such an option."""
    dropped_by: str = ""


Group = list[SampleLabels]


def harmonise(tables: Sequence[SampleLabels]) -> None:
    """Respell the labels in place. Of two spellings that are as good, the earlier table's stays."""
    before = [table.labels for table in tables]
    ordered = sorted(tables, key=_changed)
    groups = _merged([[table] for table in ordered], _share_labels)
    for k, table in enumerate(ordered):
        _rename(ordered, _undone(table.labels, _all_labels(ordered[:k])))
    for match in (_match_by_key, _match_inside):
        groups = _merged(groups, match)
    for table, labels in zip(tables, before, strict=True):
        pairs = zip(labels, table.labels, strict=True)
        if renamed := [f"{old!r} as {new!r}" for old, new in pairs if old != new]:
            warn(
                f"{table.owner}: {len(renamed)} of the sample labels differ only in spelling from "
                "another table's, as when R's read.csv has put in dots or an X, or a program has "
                f"added a file's ending. They were matched: {', '.join(renamed[:3])}."
            )


def _changed(table: SampleLabels) -> tuple[bool, bool]:
    """Whether the labels have a program's additions, and whether R seems to have been at them."""
    some = table.labels[:_SAMPLED]
    dotted = any("." in label or re.match(r"X\d", label) for label in some)
    mangled = dotted and all(r_name(label) == label for label in some)
    return any(stem(label) != label for label in some), mangled


def _all_labels(group: Iterable[SampleLabels]) -> list[str]:
    return list(dict.fromkeys(label for table in group for label in table.labels))


def _merged(groups: list[Group], match: Callable[[Group, Group], bool]) -> list[Group]:
    """Join groups until no two match. Two that did not may do so once one has grown."""
    while pair := next((pair for pair in combinations(groups, 2) if match(*pair)), None):
        earlier, later = pair
        earlier.extend(later)
        groups.remove(later)
    return groups


def _share_labels(earlier: Group, later: Group) -> bool:
    return not set(_all_labels(earlier)).isdisjoint(_all_labels(later))


def _rename(group: Group, renames: Renames) -> None:
    """Two labels that stand in one table are two samples, and never become one."""
    for table in group if renames else ():
        own = set(table.labels)
        renames = {old: new for old, new in renames.items() if not (old in own and new in own)}
    for table in group if renames else ():
        table.labels = [renames.get(label, label) for label in table.labels]


def _pairs(labels: list[str], reference: list[str], form: Callable[[str], str]) -> Renames:
    """The labels whose form only one label on either side has."""

    def single(side: list[str]) -> dict[str, str]:
        forms = [form(label) for label in side]
        counts = Counter(forms)
        return {x: label for x, label in zip(forms, side, strict=True) if counts[x] == 1}

    if set(labels) <= set(reference) or set(reference) <= set(labels):
        return {}
    theirs = single(reference)
    return {old: theirs[x] for x, old in single(labels).items() if theirs.get(x, old) != old}


def _undone(labels: list[str], reference: list[str]) -> Renames:
    """One must be what R made of the other: CD4+ and CD4- both give CD4., and are not the same."""
    pairs = _pairs(labels, reference, lambda label: r_name(stem(label)))
    return {old: new for old, new in pairs.items() if _is_made_of(stem(old), stem(new))}


def _is_made_of(one: str, other: str) -> bool:
    return one in (other, r_name(other)) or other == r_name(one)


def _match_by_key(earlier: Group, later: Group) -> bool:
    """Match labels that differ in case and punctuation."""
    _rename(later, _pairs(_all_labels(later), _all_labels(earlier), key))
    return _share_labels(earlier, later)


def _match_inside(earlier: Group, later: Group) -> bool:
    """Match labels that hold the other group's, as S01_counts holds S01."""
    for longer, shorter in ((later, earlier), (earlier, later)):
        if renames := _inside(_all_labels(longer), _all_labels(shorter)):
            for table in longer:
                _check_distinct(table, renames)
            _rename(longer, _trimmed_alike(_all_labels(longer), renames) | renames)
            return True
    return False


def _inside(labels: list[str], reference: list[str]) -> Renames:
    counts = Counter(map(key, reference))
    known = {k: label for label in reference if counts[k := key(label)] == 1}
    found = {label: known[part] for label in labels if (part := embedded(label, known))}
    return found if 2 * len(found) >= min(len(labels), len(reference)) else {}


def _trimmed_alike(labels: list[str], renames: Renames) -> Renames:
    """If all matched labels lose the same text, so do those that the other group lacks.

    That keeps S09_rna and S09_protein one sample where the sample sheet ends at S08.
    """
    lost = {old.partition(new)[::2] for old, new in renames.items() if new in old}
    if len(lost) != 1:
        return {}
    prefix, suffix = map(re.escape, lost.pop())
    rest = (re.fullmatch(f"{prefix}(.+){suffix}", x) for x in labels if x not in renames)
    taken = set(renames.values())
    return {match[0]: match[1] for match in rest if match and match[1] not in taken}


def _check_distinct(table: SampleLabels, renames: Renames) -> None:
    """Refuse a table in which several labels hold the same sample's."""
    samples = [renames.get(label, label) for label in table.labels]
    sample, times = Counter(samples).most_common(1)[0]
    if times == 1:
        return
    rivals = [label for label in table.labels if renames.get(label, label) == sample]
    remedy = "Give the tables the same labels, with a row of the sample sheet for each"
    if table.dropped_by:
        pairs = list(zip(table.written, samples, strict=True))
        kinds = [label.replace(own, "*") for label, own in pairs]
        counts = Counter(kinds)
        kept: dict[str, str] = {}
        for k in sorted(range(len(pairs)), key=lambda k: (-counts[kinds[k]], kinds[k])):
            kept.setdefault(samples[k], table.written[k])
        extra = [k for k, (label, own) in enumerate(pairs) if kept[own] != label]
        dropped = patterns_for({table.written[k]: kinds[k] for k in extra}, table.written)
        remedy += f", or keep one of each with {table.dropped_by}={dropped!r}"
    raise ValueError(
        f"{table.owner}: {listing(rivals)} all hold the sample label {sample!r}. {remedy}."
    )
