"""The E-step inside a task, for many samples with scattered gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import masked_grams
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior, Projection
from mvfa.engines.jobs.products import standardised
from mvfa.engines.passes.job import Piece


@dataclass(frozen=True)
class RowModel:
    """(y - centre) * weight = offset + loadings u + noise, for each view of a piece."""

    centres: Sequence[Array]
    weights: Sequence[Array]
    loadings: Sequence[Array]
    offsets: Sequence[Array]
    noise: Array
    covariance: Array
    layout: Layout

    def infer(self, piece: Piece, means: Array) -> tuple[Posterior, list[tuple[Array, Array]]]:
        """The posterior of the piece's samples, and each view as `standardised` gives it."""
        projections: list[Projection | None] = []
        views = []
        for k in range(self.layout.n_views):
            values, seen = standardised(piece, k, self.centres[k], self.weights[k])
            gram = masked_grams(seen.astype(float), self.loadings[k])
            centred = values - seen * self.offsets[k]
            squares = float(np.vdot(centred, centred))
            present = np.asarray(seen.any(axis=1))
            scores = centred @ self.loadings[k]
            projections.append(Projection(scores, gram, squares, present, int(seen.sum())))
            views.append((values, seen))
        patterns = Patterns.singletons(np.ones(len(means)))
        evidence = Evidence.combine(projections, self.noise, self.layout, patterns)
        return Posterior.given(evidence, means, self.covariance), views
