"""One view as it was read from a file, before it is joined with the others."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.inputs.text.numbers import value_of


@dataclass
class TableView:
    path: Path
    values: Any
    """``(sample, feature)``, dense or sparse."""
    samples: pd.Index
    features: pd.Index
    sample_notes: dict[str, Any] = field(default_factory=dict)
    feature_notes: dict[str, Any] = field(default_factory=dict)
    report: list[str] = field(default_factory=list)
    """Sentences that say how the file was read, and what was set aside."""
    source: str = ""
    """The name under which its file was given."""
    samples_dropped_by: str = ""
    """The option that leaves samples out, if there is one."""
    written: Sequence[str] = ()
    """The samples' labels as that option knows them."""

    def annotations(self) -> list[str]:
        kinds = {"features": self.feature_notes, "samples": self.sample_notes}
        return [
            f"Set aside as annotations of the {kind}: {listing(notes)}."
            for kind, notes in kinds.items()
            if notes
        ]

    def keep_features(self, kept: Array) -> None:
        self.values = self.values[:, kept]
        self.features = self.features[kept]
        self.feature_notes = {name: x[kept] for name, x in self.feature_notes.items()}

    def settle_duplicates(self, rule: str) -> None:
        """Make the features unique, by one of the rules of ``duplicates=``."""
        repeated = self.features.duplicated()
        if not repeated.any():
            return
        self.report.append(f"Repeated features ({repeated.sum()}) were settled by {rule!r}.")
        if rule == "keep":
            self.features = pd.Index(numbered(self.features), dtype=object)
            return
        if not isinstance(self.values, np.ndarray) and rule != "first":
            raise ValueError(f"{self.path} is sparse, so give duplicates='keep' or 'first'.")
        if rule == "first":
            self.keep_features(~repeated)
            return
        shared = self.features.duplicated(keep=False)
        groups = pd.DataFrame(self.values[:, shared].T).groupby(self.features[shared])
        combined = groups.sum(min_count=1) if rule == "sum" else groups.mean()
        self.keep_features(~repeated)
        self.values = self.values.astype(float, copy=False)
        self.values[:, self.features.get_indexer(combined.index)] = combined.T


def numbered(labels: Collection[str]) -> list[str]:
    """Labels made unique: the second A becomes A_2, unless that is taken too."""
    taken, counts, unique = set(labels), dict[str, int](), []
    for label in labels:
        name, counts[label] = label, counts.get(label, 0) + 1
        while counts[label] > 1 and (name := f"{label}_{counts[label]}") in taken:
            counts[label] += 1
        taken.add(name)
        unique.append(name)
    return unique


def blank_codes(values: Array, missing: Collection[str], where: object, mark: str) -> list[str]:
    """Turn the numbers in ``missing`` into gaps, in place; return a warning if codes remain."""
    for code in {value_of(text, m) for text in missing for m in (mark, ".")}:
        if np.isfinite(code):
            values[values == code] = np.nan
    codes = [repr(code).removesuffix(".0") for code in _sentinels(values)]
    message = (
        f"{where} has the value {' and '.join(codes)}, far from all others, which was read as a "
        f"measurement. If it marks a gap, give missing=[{', '.join(codes)}]."
    )
    return [message] if codes else []


def _sentinels(values: Array) -> list[float]:
    """Extreme values that are spelled like a code, as -9999 is, and lie apart from the rest."""
    found: list[float] = []
    low, high = _span(values, True)
    while codes := [x for x in (low, high) if _like_a_code(x) and low < high]:
        low, high = _span(values, ~np.isin(values, found + codes))
        # Apart means beyond twice the rest's reach, or below zero where nothing else is.
        reach = max(abs(low), abs(high))
        apart = [x for x in codes if abs(x) > 2 * reach or x < 0 <= low or x < 10 * low < 0]
        if not apart:
            break
        found += apart
    return found


def _span(values: Array, where: Any) -> tuple[float, float]:
    return (
        float(np.fmin.reduce(values, axis=None, initial=np.inf, where=where)),
        float(np.fmax.reduce(values, axis=None, initial=-np.inf, where=where)),
    )


def _like_a_code(value: float) -> bool:
    """Runs of one digit, PLINK's -9, the ends of 16-bit integers, and fill values such as 1e30."""
    pattern = r"-9|-99(\.9+)?|-?([6-9])\2{2,}(\.\2+)?|-3276[78]|32767|65535|-10{3,}"
    fills = r"-?(1|9\.9+|9\.969\d*|3\.40\d*)e\+[23]\d"
    return bool(re.fullmatch(f"{pattern}|{fills}", repr(value).removesuffix(".0")))
