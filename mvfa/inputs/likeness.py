"""What the numbers of a row or a column show of it, whatever it is called."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvfa._typing import Array

Positions = Sequence[int] | Array
_COMPARED = 12  # So many cells do not all agree by chance.
_LEAST_DISTINCT = 4  # Fewer small counts may equal the medians of their columns by chance.
_ROUNDING = 5e-3  # A spreadsheet shows about three digits, or else up to two decimals.
_MOST_ROUNDING = 0.05  # Numbers that are rounded more coarsely would pass for any statistic.
_DEPTHS = 4.0  # The samples of one study seldom differ more in their typical value.
_MAD_TO_DEVIATION = 1.4826  # R's mad() multiplies by this, to match a normal's deviation.
_CORRELATED = 0.5  # Raw abundances of one kind correlate far above this, and centred ones below.


@dataclass(frozen=True)
class Scale:
    size: float
    """The median size of the values other than 0."""
    whole: bool

    @classmethod
    def of(cls, values: Array) -> "Scale":
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        return cls(float(np.median(sizes)) if sizes.size else 0.0, not (sizes % 1).any())

    def is_like(self, other: "Scale") -> bool:
        smaller, larger = sorted([self.size, other.size])
        return self.whole == other.whole and larger <= _DEPTHS * smaller


def follows(column: Array, samples: Array) -> bool:
    """Whether a column rises and falls with ``(feature, sample)`` values as those do together."""
    ranks = pd.DataFrame(np.column_stack([column, samples[:, :_COMPARED]])).rank()
    correlations = ranks.corr().fillna(0).to_numpy()
    among = correlations[1:, 1:][np.triu_indices(len(correlations) - 1, 1)]
    usual = np.median(among) if among.size else 0.0
    # Centred samples hardly correlate, and then nothing can be asked of one more.
    return bool(usual < _CORRELATED or np.median(correlations[0, 1:]) > usual / 2)


def differ_in_kind(first: Array, other: Array) -> bool:
    """Whether two sets of ``(feature, sample)`` values cannot well be of one quantity."""
    if not Scale.of(first).is_like(Scale.of(other)):
        return True
    return not (follows(other[:, 0], first) or follows(other[:, -1], first))


def is_statistic_of(
    values: Array, row: int, others: Positions, columns: Positions, named: bool = True
) -> bool:
    """Whether a row holds the same statistic of some other rows in each of the columns.

    A row that is not ``named`` like a summary must show more than chance could.
    """
    cells = values[row, columns]
    # Zeros are the least and the median of many a column.
    telling = np.flatnonzero(np.isfinite(cells) & (cells != 0))
    telling = telling[:: len(telling) // _COMPARED + 1]
    if not len(others) or len(set(cells[telling])) < (1 if named else _LEAST_DISTINCT):
        return False
    shown = cells[telling]
    step = next((10.0**-d for d in range(3) if (shown == shown.round(d)).all()), 0.0)
    fits = np.array(True)
    for k in telling.tolist():
        column = values[np.asarray(others), columns[k]]
        present = column[np.isfinite(column)].astype(float)
        if not present.size:
            continue
        statistics = np.array([present.sum(), present.mean(), np.median(present)])
        statistics = np.append(statistics, _deviations(present))
        size = abs(cells[k])
        tolerance = _ROUNDING * size + min(step / 2, _MOST_ROUNDING * size)
        if named:
            statistics = np.append(statistics, _rarer_statistics(present, len(column)))
        else:
            tolerance = min(tolerance, _ROUNDING * present.std())
        fits = fits & (np.abs(statistics - cells[k]) < tolerance)
        if not fits.any():
            return False
    return fits.ndim > 0


def _deviations(present: Array) -> Array:
    """The standard deviation, over n and over n - 1."""
    n = len(present)
    return present.std() * np.sqrt([1, n / max(n - 1, 1)])


def _rarer_statistics(present: Array, size: int) -> Array:
    """Of a column of whose ``size`` cells some are ``present``."""
    n = len(present)
    deviations = _deviations(present)
    detected = np.count_nonzero(present)
    counts = np.array([n, size - n, detected, size - detected])
    shares = np.append(counts / size, deviations / (abs(present.mean()) or np.inf))
    least, lower, median, upper, most = np.quantile(present, [0, 0.25, 0.5, 0.75, 1])
    geometric_mean = np.exp(np.log(present).mean()) if least > 0 else np.nan
    levels = [least, lower, upper, most, geometric_mean]
    ranges = [most - least, upper - lower]
    absolute = np.median(np.abs(present - median)) * np.array([1, _MAD_TO_DEVIATION])
    spreads = [*ranges, *absolute, *deviations**2, *deviations / np.sqrt(n)]
    return np.concatenate([levels, spreads, counts, shares, 100 * shares])
