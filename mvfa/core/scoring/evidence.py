"""The first half of the E-step: each view times its loadings, which is all that it says."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import WELL_CONDITIONED, cholesky, triangular_inverse
from mvfa.core.scoring.patterns import Patterns


@dataclass(frozen=True)
class Projection:
    """One view y, less its offset, seen through its loadings W."""

    scores: Array
    """``(row, factor of the view)``: W'y."""
    gram: Array
    """W'W over the observed features: one matrix, or with scattered gaps one for each row."""
    squares: float
    """The sum of |y|^2 over the rows."""
    present: Array
    """``(row,)``: whether the row has the view."""
    n_entries: float
    """The number of observed entries."""


@dataclass(frozen=True)
class LeastSquares:
    """The factors as the views alone give them."""

    factors: Array
    """``(row, factor)``: z = Delta^-1 b."""
    error: Array
    """``(factor, factor)``: their covariance, Delta^-1."""
    log_determinant: float
    """log |Delta|."""
    explained: float
    """The sum of z'b over the rows."""


@dataclass(frozen=True)
class Evidence:
    """All that the likelihood needs from the views, for loadings V and noise covariance N."""

    scores: Array
    """``(row, factor)``: b = V' N^-1 y."""
    precision: Array
    """``(pattern, factor, factor)``: Delta = V' N^-1 V."""
    constant: float
    """Minus twice the log-likelihood of a model with no factors."""
    patterns: Patterns

    @classmethod
    def combine(
        cls,
        projections: Sequence[Projection | None],
        noise: Array,
        layout: Layout,
        patterns: Patterns,
    ) -> "Evidence":
        """Add up the views, each over its noise variance. None stands for a view not given."""
        scores = np.zeros((len(patterns.index), layout.n_factors))
        precision = np.zeros((len(patterns.count), layout.n_factors, layout.n_factors))
        constant = 0.0
        for k, view in enumerate(projections):
            if view is None:
                continue
            scores[:, layout.of_view[k]] += view.scores / noise[k]
            gram = view.gram / noise[k]
            if gram.ndim == 2:  # One matrix serves every pattern that has the view.
                gram = np.where(view.present[patterns.first, None, None], gram, 0.0)
            for among_all, among_view in layout.tiles(k):
                precision[among_all] += gram[among_view]
            constant += view.squares / noise[k] + view.n_entries * np.log(2 * np.pi * noise[k])
        return cls(scores, precision, constant, patterns)

    @cached_property
    def total_precision(self) -> Array:
        """The sum of Delta over the samples."""
        return self.patterns.total(self.precision)

    @cached_property
    def least_squares(self) -> LeastSquares | None:
        """None unless all samples have the same Delta, and that is far from singular."""
        if len(self.precision) != 1:
            return None
        root = cholesky(self.precision[0], WELL_CONDITIONED)
        if root is None:
            return None
        # With Delta = LL', z = L'^-1 (L^-1 b) and z'b = |L^-1 b|^2.
        inverse_root = triangular_inverse(root)
        whitened = self.scores @ inverse_root.T
        return LeastSquares(
            factors=whitened @ inverse_root,
            error=inverse_root.T @ inverse_root,
            log_determinant=2 * np.log(root.diagonal()).sum(),
            explained=float(np.vdot(whitened, whitened)),
        )
