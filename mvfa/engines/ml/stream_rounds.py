"""Maximum likelihood for views that are large both ways, in subspaces that move with the fit.

For loadings within a subspace of its features, a view's exact likelihood needs little memory.
Each round reads the views, to bring EM's next step into the subspaces. The whole fit, choice of
ranks included, then runs inside them.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.engines.ml.rounds import MAX_READS, Fit, Round, pass_tolerance

SPARE_DIRECTIONS = 6
"""Streamed beside the factors, so that a component just behind them can still overtake."""
_LEAST_ROUNDS = 3
"""Their likelihoods give two gains, and so the ratio by which the gains fall."""
_LEAST_ROUNDS_WITHOUT_FACTORS = 5
"""With no factor yet, a weak one may still emerge."""

# Two gains estimate their ratio poorly, so the gain to come is kept between 0.1 and 19 times
# the last one.
_LEAST_MULTIPLE = 0.1
_LARGEST_RATIO = 0.95


class Stream(Protocol):
    """Views in subspaces of their features, with or without scattered gaps."""

    data: Data
    """All the views, with the streamed ones in their present subspaces."""
    exact: bool
    """Whether ``data`` has the true likelihood of loadings in those subspaces."""
    reads_per_round: int
    stride: int
    """The rounds that it takes a new direction to show in the likelihood."""

    @property
    def bases(self) -> dict[int, Array]:
        """For each streamed view, the orthonormal ``(feature, coordinate)`` Q of its subspace."""

    def advance(self, estimate: Estimate, settings: Settings) -> Estimate:
        """Move the subspaces, and return a start in them that is as good as ``estimate``."""


def maximise_in_subspaces(stream: Stream, fit: Fit, settings: Settings) -> Round:
    """The last round. Its history has one log-likelihood a round, since the ranks last changed."""
    estimate = fit(stream.data, None)
    history = [estimate.log_likelihood] if stream.exact else []
    for n_rounds in range(MAX_READS // stream.reads_per_round):
        start = stream.advance(estimate, settings)
        estimate = fit(stream.data, start)
        if estimate.layout.blocks != start.layout.blocks:
            history.clear()
        history.append(estimate.log_likelihood)
        newest_first = history[:: -stream.stride]
        tolerance = pass_tolerance(settings.tol, n_rounds // stream.stride)
        if _settled(newest_first, tolerance, estimate.layout.n_factors):
            break
    else:
        estimate = replace(estimate, converged=False)
    return Round(stream.data, replace(estimate, history=tuple(history)), bases=stream.bases)


def _settled(newest_first: list[float], tolerance: float, n_factors: int) -> bool:
    """Whether the gains of some log-likelihoods, continued geometrically, add up to little."""
    if len(newest_first) < (_LEAST_ROUNDS if n_factors else _LEAST_ROUNDS_WITHOUT_FACTORS):
        return False
    last, previous = -np.diff(newest_first[:3])
    # With gains that fall by a ratio q, those to come add up to last q / (1 - q).
    ratio = min(last / previous, _LARGEST_RATIO) if previous > 0 else 0.5
    return bool(last * max(ratio / (1 - ratio), _LEAST_MULTIPLE) < tolerance)
