"""The E-step inside a task, for many samples with scattered gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.data import Groups
from mvfa.core.linalg import packed_outer, unpack
from mvfa.core.posterior import Evidence, Posterior, Projection
from mvfa.engines.graph import Piece
from mvfa.engines.products import standardised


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
    given: Sequence[int] | None = None
    """The views of the layout that a piece holds, if not all."""

    def infer(self, piece: Piece, means: Array) -> tuple[Posterior, list[tuple[Array, Array]]]:
        """The posterior of the piece's samples, and each view as `standardised` gives it."""
        projections: list[Projection | None] = [None] * self.layout.n_views
        views = []
        for i, k in enumerate(self.given or range(self.layout.n_views)):
            values, seen = standardised(piece, i, self.centres[i], self.weights[i])
            both = np.column_stack([self.loadings[i], self.offsets[i]])
            gram = unpack(seen.astype(float) @ packed_outer(both), both.shape[1])
            squares, present = float(np.vdot(values, values)), np.asarray(seen.any(axis=1))
            projections[k] = Projection.less_offset(
                values @ both, gram, squares, present, present, int(np.count_nonzero(seen))
            )
            views.append((values, seen))
        groups = Groups.singletons(np.ones(len(means)))
        evidence = Evidence.combine(projections, self.noise, self.layout, groups)
        return Posterior.given(evidence, means, self.covariance), views
