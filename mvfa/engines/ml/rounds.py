"""What all fits in rounds of passes have in common: their outcome, and when they stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.view_forms import View

Fit = Callable[[Data, Estimate | None], Estimate]
"""Fits some data, from fresh starts and from an earlier estimate if one is given."""
MAX_READS = 100
"""Ten are usual; this only bounds a fit that creeps."""

# Passes are dear, so they stop at a multiple of ``tol``: 0.001 by default, and later 0.02.
# Both are far below the 0.5 by which one standard error lowers a log-likelihood.
_EARLY_ROUNDS = 5
_EARLY_TOLERANCE = 1e3
_LATE_TOLERANCE = 2e4
_TOLERANCE_PER_LOADING = 0.1
"""Among millions of loadings, a factor that is lost in the noise creeps on for ever.

A gain of 1e-7 for each loading moves the average one by a two-thousandth of its standard error.
"""


@dataclass(frozen=True)
class Round:
    """Small data that stand in for the views, and an estimate in their coordinates."""

    data: Data
    estimate: Estimate
    excess: float = 0.0
    """The true log-likelihood of the estimate, less that on ``data``."""
    bases: dict[int, Array] = field(default_factory=dict)
    """Of wide and streamed views: Q, ``(feature, coordinate)``, for their exact coordinates."""
    unshifted: Data | None = None
    """Of tall views: the stand-in of plain EM."""

    @property
    def log_likelihood(self) -> float:
        """The true one."""
        return self.estimate.log_likelihood + self.excess


def pass_tolerance(tol: float, n_rounds: int, n_loadings: int = 0) -> float:
    """The gain in log-likelihood that is not worth another pass, after ``n_rounds``."""
    if n_rounds < _EARLY_ROUNDS:
        return tol * _EARLY_TOLERANCE
    return tol * max(_LATE_TOLERANCE, _TOLERANCE_PER_LOADING * n_loadings)


def padded(estimate: Estimate, views: Sequence[View]) -> Estimate:
    """The same estimate, with zeros for the coordinates that the views have gained."""
    weights = {}
    for k, view in enumerate(views):
        old = estimate.parameters.weights(k)
        weights[k] = np.pad(old, [(0, view.width - len(old)), (0, 0)])
    return replace(estimate, parameters=estimate.parameters.with_weights(weights))
