"""Changes that every kernel sees in a view's pieces. The user's array stays as it is."""

from dataclasses import dataclass, field

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods.censored import NOT_DETECTED


def _nowhere() -> Array:
    return np.empty(0, int)


@dataclass(frozen=True)
class Edits:
    rows: Array = field(default_factory=_nowhere)
    columns: Array = field(default_factory=_nowhere)
    """The entries that count as not measured, in the order of their rows."""
    censored: Array | None = None
    """``(sample,)``: marks those whose other gaps are non-detects."""

    def applied(self, block: Array, rows: Array, columns: Array) -> Array:
        """``block`` holds these ascending rows and columns of the view. It is copied if need be."""
        near = slice(*np.searchsorted(self.rows, [rows[0], rows[-1] + 1]))
        inside = np.isin(self.rows[near], rows) & np.isin(self.columns[near], columns)
        if not inside.any() and self.censored is None:
            return block
        block = block.astype(np.result_type(block.dtype, np.float32))
        if self.censored is not None:
            block[np.isnan(block) & self.censored[rows, None]] = NOT_DETECTED
        down = np.searchsorted(rows, self.rows[near][inside])
        across = np.searchsorted(columns, self.columns[near][inside])
        block[down, across] = np.nan
        return block
