"""Users' labels, made short enough to draw while they can still be told apart."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import zip_longest

WIDTH = 36
"""Characters. At 8 points that is about two inches, a third of a panel."""
_DOTS = "\u2026"
_TAIL = 14


def _short(full: str) -> str:
    if len(full) <= WIDTH:
        return full
    # A lineage, such as "d__Bacteria;p__Firmicutes;...;g__Blautia", is known by its last ranks.
    starts = [match.end() for match in re.finditer(r"[;|]", full)]
    tails = [full[at:] for at in starts if _TAIL // 2 < len(full) - at < WIDTH]
    if len(starts) > 2 and tails:
        return _DOTS + tails[0]
    return full[: WIDTH - _TAIL - 1] + _DOTS + full[-_TAIL:]


def _told_apart(shorts: dict[str, str]) -> None:
    """Where labels were shortened alike, show where they first differ, or else number them."""
    alike = defaultdict(list)
    for full, short in shorts.items():
        alike[short].append(full)
    for group in (group for group in alike.values() if len(group) > 1):
        columns = enumerate(zip_longest(*group))
        start = max(next(at for at, letters in columns if len({*letters}) > 1) - 6, 0)
        for full in group:
            rest = full[start:]
            rest = rest if len(rest) <= WIDTH - 8 else rest[: WIDTH - 16] + _DOTS + rest[-7:]
            shorts[full] = full[:start] + rest if start <= 8 else full[:7] + _DOTS + rest
    counts, numbers = Counter(shorts.values()), Counter[str]()
    for full, short in shorts.items():
        if counts[short] > 1:
            numbers[short] += 1
            shorts[full] = f"{short[: WIDTH - 5]} #{numbers[short]}"


def _plain(label: object) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_plain, label))
    return f"{label:.7g}" if isinstance(label, float) else str(label)


def texts(labels: Iterable[object]) -> list[str]:
    """Labels, shortened, and safe from being read as mathematics or hidden in a legend."""
    fulls = [_plain(label) for label in labels]
    shorts = {full: _short(full) for full in fulls}
    _told_apart(shorts)
    return [" " * full.startswith("_") + shorts[full].replace("$", r"\$") for full in fulls]


def text(label: object) -> str:
    return texts([label])[0]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
