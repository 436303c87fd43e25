"""Sample labels that other programs have respelled, and how to know them again."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import combinations

from mvfa._messages import listing, warn
from mvfa.inputs.formats import names

# A label is sought in a longer one of at most this many parts, which bounds the search.
_MOST_PARTS = 24
_R_NAME = re.compile(r"[^\W\d_][\w.]*")
_TELLING_SEPARATORS = re.compile(r"[-_. /:](?<=\d.)[-_. /:]*(?=\d)|-$")
_SEPARATORS = str.maketrans("", "", "-_. /:")


def r_name(label: str) -> str:
    """What R's make.names, and so read.csv, makes of a heading."""
    if _R_NAME.fullmatch(label):
        return label
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", label) else "X"
    return prefix + re.sub(r"[^\w.]", ".", label)


def stem(label: str) -> str:
    """A sample's name without the quantity, the folder and the file type around it."""
    label = label.strip("'")  # deepTools quotes its headings so.
    if names.SPEAKS_OF_QUANTITY.search(label.lower()):
        quantity = next(filter(None, (x.fullmatch(label) for x in names.QUANTITIES)), None)
        label = quantity[1] if quantity else label
    if "." in label and (ending := names.FILE_ENDING.search(label)):
        return re.split(r"[/\\]", label[: ending.start()])[-1] or label
    return label


def key(label: str) -> str:
    """The same for all spellings of a label. 1-11 and 11-1 stay apart, and so do CD4+ and CD4-."""
    if label.isalnum() and label[0] not in "xX":
        return label.casefold()
    text = stem(label).casefold()
    text = text[1:] if text[:1] == "x" and text[1:2].isdigit() else text
    return _TELLING_SEPARATORS.sub("\t", text).translate(_SEPARATORS)


def keys(labels: Iterable[str]) -> set[str]:
    """The keys of labels, and of what R would make of them."""
    return {key(x) for label in labels if label for x in {label, r_name(label)}}


def count(labels: Iterable[str], known: Collection[str]) -> int:
    """How many distinct labels have a ``known`` key."""
    return len({k for k in map(key, labels) if k in known})


def embedded(label: str, known: Collection[str]) -> str | None:
    """The longest known key that stands in a label between separators, as S01 in S01_counts."""
    parts = list(re.finditer(r"[^\W_]+", label))[:_MOST_PARTS]
    spans = [(x, x) for x in parts] + list(combinations(parts, 2))
    pieces = (key(label[first.start() : last.end()]) for first, last in spans)
    # Short numbers occur in any label by chance.
    found = [x for x in pieces if x in known and not re.fullmatch(r"\d{1,2}", x)]
    return max(found, key=len, default=None)


def respell(
    labels: list[str], reference: list[str], owner: object, loosely: bool = True
) -> list[str]:
    """Labels in the spelling of the reference, wherever one label can only mean one other.

    R's changes and file endings are always undone. Looser likenesses count only between tables
    that would otherwise share no sample, since a1 and A1 may well be two samples.
    """
    ours, theirs = set(labels), set(reference)
    if ours <= theirs or theirs <= ours:
        return labels
    renamed = _pairs(labels, reference, lambda label: r_name(stem(label)))
    # One must be what R made of the other: CD4+ and CD4- both give CD4., and are not the same.
    renamed = {old: new for old, new in renamed.items() if _is_made_of(stem(old), stem(new))}
    if loosely and not renamed and not ours & theirs:
        renamed = _pairs(labels, reference, key) or _inside(labels, reference, owner)
    renamed = {old: new for old, new in renamed.items() if old not in theirs and new not in ours}
    if renamed:
        examples = ", ".join(f"{old!r} as {new!r}" for old, new in list(renamed.items())[:3])
        warn(
            f"{owner}: {len(renamed)} of the sample labels differ only in spelling from another "
            "table's, as when R's read.csv has put in dots or an X, or a program has added a "
            f"file's ending. They were matched: {examples}."
        )
    return [renamed.get(label, label) for label in labels]


def _is_made_of(one: str, other: str) -> bool:
    return one in (other, r_name(other)) or other == r_name(one)


def _pairs(labels: list[str], reference: list[str], form: Callable[[str], str]) -> dict[str, str]:
    def single(side: list[str]) -> dict[str, str]:
        forms = [form(label) for label in side]
        counts = Counter(forms)
        return {x: label for x, label in zip(forms, side, strict=True) if counts[x] == 1}

    theirs = single(reference)
    return {label: theirs[x] for x, label in single(labels).items() if x in theirs}


def _inside(labels: list[str], reference: list[str], owner: object) -> dict[str, str]:
    counts = Counter(map(key, reference))
    known = {k: label for label in reference if counts[k := key(label)] == 1}
    found = {label: known[part] for label in labels if (part := embedded(label, known))}
    if 2 * len(found) < min(len(labels), len(reference)):
        return {}
    sample, times = Counter(found.values()).most_common(1)[0]
    if times > 1:
        rivals = [label for label in found if found[label] == sample]
        raise ValueError(
            f"{owner}: {listing(rivals)} all hold the sample label {sample!r}. Pick one kind with "
            f"columns={rivals[0].replace(sample, '*')!r}, or drop the others with drop_rows=."
        )
    return found
