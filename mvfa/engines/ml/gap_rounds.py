"""Maximum likelihood for views with scattered gaps that are too large to hold.

Gaps rule out one exact compression, and plain EM would read the views in every step. So each
round reads them once, at the present estimate, and builds a small stand-in whose likelihood has
the true one's slope there and nearly its curvature. The whole fit, choice of ranks included, runs
on the stand-in, and proposes the next estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Block
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.core.ml.loading_steps import NoNoiseError

Fit = Callable[[Data, Estimate | None], Estimate]
"""Fits some data, from fresh starts and from an earlier estimate if one is given."""
MAX_READS = 100
BOLD_TRIES = 2
"""A bold step that overshoots shows by how much, so a second one from there usually lands."""
ROUGH_ASPECT = 2
"""The first stand-in claims a long side of only this many times its short side.

It is made with no model of the gaps. With its true size, a search would fit its errors.
"""


def pass_tolerance(tol: float, n_done: int, n_loadings: int = 0) -> float:
    """Passes are dear, so they stop this near the maximum: 0.001 by default, then 0.02.

    Both are far below the 0.5 by which one standard error lowers a log-likelihood. Among millions
    of loadings, a factor that is lost in the noise creeps on for ever. So the later passes also
    stop at 1e-7 for each, which moves the average one by a two-thousandth of its standard error.
    """
    return tol * (1e3 if n_done < 5 else max(2e4, n_loadings / 10))


def square_enough(short: int) -> int:
    """The least length of piece. These kernels hold several copies of it, so it is no longer than
    it must be for the Gram product to outweigh the adding up of its output."""
    return min(short, 2048)


@dataclass(frozen=True)
class Round:
    """A stand-in, and an estimate in its coordinates whose true log-likelihood is known."""

    data: Data
    estimate: Estimate
    excess: float = 0.0
    """The true log-likelihood of the estimate, less that on ``data``."""
    bases: dict[int, Array] = field(default_factory=dict)
    """Of wide and streamed views: Q for their exact coordinates."""
    unshifted: Data | None = None
    """Of tall views: the stand-in of plain EM."""

    @property
    def log_likelihood(self) -> float:
        return self.estimate.log_likelihood + self.excess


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
    """The last round. Its history has one true log-likelihood a pass, less its ``excess``."""
    rough = reader.rough()
    best = reader.read(rough, fit(rough, None), settings)
    history, tried = [best.log_likelihood], [best.estimate.layout.blocks]
    converged, gain = False, np.inf
    while not converged and len(tried) < MAX_READS:
        settings.report(best.estimate.log_likelihood + best.excess)
        blocks, of_view = best.estimate.layout.blocks, best.estimate.layout.of_view
        sizes = (
            view.n_features * len(own) for view, own in zip(best.data.views, of_view, strict=True)
        )
        tolerance = pass_tolerance(settings.tol, len(tried), sum(sizes))
        proposal = _propose(best, fit, settings, tried)
        same = proposal is None or proposal.layout.blocks == blocks
        promised = proposal.log_likelihood - best.estimate.log_likelihood if proposal else np.inf
        # A stand-in's promise holds only near where it was made, so the last step must be short.
        if same and promised < tolerance and gain < 1e3 * tolerance:
            converged = True
            break
        if proposal and same and (further := _bold_round(reader, best, settings, tried)):
            gain = further.log_likelihood - history[-1]
            best, history = further, [*history, further.log_likelihood]
            continue
        found = reader.read(best.data, proposal, settings) if proposal else None
        if found is None or (same and found.log_likelihood < history[-1] - tolerance):
            found = reader.read(best.data, reader.plain_step(best, settings), settings)
            tried.append(blocks)
        tried.append(found.estimate.layout.blocks)
        gain = found.log_likelihood - history[-1]
        converged = same and gain < tolerance
        if gain > 0 or not same:  # Likelihoods under other ranks are no part of this history.
            best, history = found, [*(history if same else ()), found.log_likelihood]
    relative = tuple(value - best.excess for value in history)
    converged &= best.estimate.converged
    return replace(best, estimate=replace(best.estimate, history=relative, converged=converged))


def _bold_round(
    reader: GapReader,
    best: Round,
    settings: Settings,
    tried: list[tuple[Block, ...]],
) -> Round | None:
    """A round at the reader's `bolder` estimate, if that is higher. Each pass joins ``tried``."""
    last = best
    for _ in range(BOLD_TRIES):
        if (bolder := reader.extrapolated(last, settings)) is None:
            break
        last = reader.read(last.data, bolder, settings)
        tried.append(bolder.layout.blocks)
        if last.log_likelihood > best.log_likelihood:
            return last
    return None


def _propose(
    last: Round, fit: Fit, settings: Settings, tried: list[tuple[Block, ...]]
) -> Estimate | None:
    """The maximum of a stand-in, or None if it has none, as may happen far from the truth."""
    layout = last.estimate.layout
    try:
        proposal = fit(last.data, last.estimate)
        if proposal.layout.blocks != layout.blocks and tried.count(proposal.layout.blocks) > 1:
            return estimate(last.data, layout, settings, last.estimate)  # Ranks must not cycle.
    except NoNoiseError:
        return None
    return proposal
