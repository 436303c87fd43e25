"""Sample labels that other programs have respelled, and how to know them again."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import combinations

from mvfa.inputs.formats import names

# A label is sought in a longer one of at most this many parts, which bounds the search.
_MOST_PARTS = 24
_R_NAME = re.compile(r"[^\W\d_][\w.]*")
_TELLING_SEPARATORS = re.compile(r"[-_. /:](?<=\d.)[-_. /:]*(?=\d)|-$")
_SEPARATORS = str.maketrans("", "", "-_. /:")


@dataclass(frozen=True)
class KnownSamples:
    """The keys of the samples that the other files have."""

    listed: set[str]
    """In the sample sheet."""
    certain: set[str]
    """Those, and any others that cannot be annotations, such as the labels of a view's rows."""
    shared: set[str]
    """In the headers of views, where they may yet be annotations."""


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
