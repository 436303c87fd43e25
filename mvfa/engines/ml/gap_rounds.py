"""Maximum likelihood for views with scattered gaps that are too large to hold.

Gaps rule out one exact compression, and plain EM would read the views in every step. So each
round reads them once, at the present estimate, and builds a small stand-in whose likelihood has
the true one's slope there and nearly its curvature. The whole fit, choice of ranks included, runs
on the stand-in, and proposes the next estimate.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.rank_search import Ranks
from mvfa.engines.ml.rounds import MAX_READS, Fit, Round, pass_tolerance

EXTRAPOLATION_TRIES = 2
"""A step that overshoots shows by how much, so a second one from there usually lands."""
ROUGH_ASPECT = 2
"""The first stand-in claims a long side of only this many times its short side.

It is made with no model of the gaps. With its true size, a search would fit its errors.
"""
SQUARE_PIECE = 2048
"""A piece is as long as the view's short side, up to this.

Its Gram product then outweighs the adding up of the output. A longer one would cost memory, since
the kernels of a round hold several copies of it.
"""
_SHORT_STEP = 1e3
"""Times the tolerance. A stand-in's promise holds only near where it was made.

So a promise of no gain ends the rounds only if the step that led there gained less than this.
"""


class GapReader(Protocol):
    """Makes the stand-ins, for wide or for tall views."""

    @property
    def data(self) -> Data:
        """The views in their true sizes, with each feature's mean in its gaps."""

    def rough(self) -> Data:
        """The first stand-in."""

    def read(self, data: Data, at: Estimate, settings: Settings) -> Round:
        """One pass, at an estimate that was fitted to ``data``."""

    def plain_step(self, last: Round, settings: Settings) -> Estimate:
        """An estimate at which `read` makes a plain EM step, which cannot lower the likelihood."""

    def extrapolated(self, last: Round, settings: Settings) -> Estimate | None:
        """An estimate that should lie beyond the stand-in's maximum, if there is one."""


def maximise_in_rounds(reader: GapReader, fit: Fit, settings: Settings) -> Round:
    """The last round. Its history has one true log-likelihood a step, less its ``excess``."""
    passes = _Passes(reader, settings)
    rough = reader.rough()
    best = passes.read(rough, fit(rough, None))
    history = [best.log_likelihood]
    gain = np.inf
    converged = False
    while not converged and len(passes.ranks) < MAX_READS:
        settings.report(best.log_likelihood)
        tolerance = pass_tolerance(settings.tol, len(passes.ranks), _n_loadings(best))
        proposal = _propose(best, fit, settings, passes.ranks)
        if proposal is not None and proposal.layout.blocks != best.estimate.layout.blocks:
            best = passes.read(best.data, proposal)
            gain = best.log_likelihood - history[-1]
            history = [best.log_likelihood]  # Those under other ranks are no part of it.
            continue

        found = None
        if proposal is not None:
            promised = proposal.log_likelihood - best.estimate.log_likelihood
            if promised < tolerance and gain < _SHORT_STEP * tolerance:
                converged = True
                break
            found = passes.extrapolate(best)
        extrapolated = found is not None
        if found is None:
            found = passes.step(best, proposal, tolerance)
        gain = found.log_likelihood - best.log_likelihood
        # An extrapolation may gain little because it overshot, so it never ends the rounds.
        converged = gain < tolerance and not extrapolated
        if gain > 0:
            best = found
            history.append(best.log_likelihood)

    final = replace(
        best.estimate,
        history=tuple(value - best.excess for value in history),
        converged=converged and best.estimate.converged,
    )
    return replace(best, estimate=final)


class _Passes:
    """The ways to get from one round to the next, and a record of their passes."""

    def __init__(self, reader: GapReader, settings: Settings) -> None:
        self._reader = reader
        self._settings = settings
        self.ranks: list[Ranks] = []
        """Of the estimate at which each pass was made."""

    def read(self, data: Data, at: Estimate) -> Round:
        self.ranks.append(at.layout.blocks)
        return self._reader.read(data, at, self._settings)

    def extrapolate(self, best: Round) -> Round | None:
        """A higher round at an extrapolated estimate, if a few tries find one."""
        last = best
        for _ in range(EXTRAPOLATION_TRIES):
            ahead = self._reader.extrapolated(last, self._settings)
            if ahead is None:
                break
            last = self.read(last.data, ahead)
            if last.log_likelihood > best.log_likelihood:
                return last
        return None

    def step(self, best: Round, proposal: Estimate | None, tolerance: float) -> Round:
        """The round at a proposal. If there is none, or the likelihood falls, a plain EM step."""
        if proposal is not None:
            found = self.read(best.data, proposal)
            if found.log_likelihood >= best.log_likelihood - tolerance:
                return found
        return self.read(best.data, self._reader.plain_step(best, self._settings))


def _n_loadings(last: Round) -> int:
    of_view = last.estimate.layout.of_view
    return sum(view.n_features * len(of_view[k]) for k, view in enumerate(last.data.views))


def _propose(last: Round, fit: Fit, settings: Settings, tried: list[Ranks]) -> Estimate | None:
    """The maximum of a stand-in, or None if it has none, as may happen far from the truth."""
    layout = last.estimate.layout
    try:
        proposal = fit(last.data, last.estimate)
        if proposal.layout.blocks != layout.blocks and tried.count(proposal.layout.blocks) > 1:
            return estimate(last.data, layout, settings, last.estimate)  # Ranks must not cycle.
    except NoNoiseError:
        return None
    return proposal
