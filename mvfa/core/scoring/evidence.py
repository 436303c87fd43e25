"""The first half of the E-step: each view times its loadings, which is all that it says."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import WELL_CONDITIONED, cholesky, triangular_inverse
from mvfa.core.scoring.patterns import Patterns


@dataclass(frozen=True)
class Projection:
    """One view, less its offset, seen through its loadings W."""

    scores: Array
    """W'y for each row."""
    gram: Array
    """W'W over the observed features: ``(d, d)``, or one for each row with scattered gaps."""
    squares: float
    present: Array
    n_entries: float

    @classmethod
    def less_offset(
        cls,
        products: Array,
        gram: Array,
        squares: float,
        ones: Array,
        present: Array,
        n_entries: float,
    ) -> "Projection":
        """From B'y, B'B and |y|^2 with B = (W, m), where the offset m counts ``ones`` times a row.

        W'(y - m) = W'y - W'm, and |y - m|^2 = |y|^2 - m'y - m'(y - m).
        """
        last, rest = gram[..., -1], gram[..., :-1, :-1]
        centred = products - ones[:, None] * last
        squares = squares - ones @ (products[:, -1] + centred[:, -1])
        return cls(centred[:, :-1], rest, squares, present, n_entries)

    def add_gram(
        self, precision: Array, noise: float, layout: Layout, k: int, patterns: Patterns
    ) -> None:
        """Add W'W / ``noise`` to each group's precision of all the factors."""
        gram = self.gram / noise
        gram = gram if gram.ndim == 3 else self.present[patterns.first, None, None] * gram
        for among_all, among_own in layout.tiles(k):
            precision[among_all] += gram[among_own]


@dataclass(frozen=True)
class LeastSquares:
    """The factors as the views alone give them."""

    factors: Array
    """z = Delta^-1 b for each row."""
    error: Array
    """Their covariance, Delta^-1."""
    log_determinant: float
    """Of Delta."""
    explained: float
    """The sum of z'b."""


@dataclass(frozen=True)
class Evidence:
    """All that the likelihood needs from the views, with N the noise covariance."""

    scores: Array
    """V' N^-1 y for each row."""
    precision: Array
    """Delta = V' N^-1 V for each group."""
    constant: float
    """Minus twice the log-likelihood of a model with no factors."""
    patterns: Patterns

    @cached_property
    def total_precision(self) -> Array:
        return self.patterns.total(self.precision)

    @cached_property
    def least_squares(self) -> LeastSquares | None:
        """None unless all samples have the same Delta, and that is far from singular."""
        if len(self.precision) != 1:
            return None
        if (root := cholesky(self.precision[0], WELL_CONDITIONED)) is None:
            return None
        half, log_determinant = triangular_inverse(root), 2 * np.log(root.diagonal()).sum()
        whitened = self.scores @ half.T
        explained = float(np.vdot(whitened, whitened))
        return LeastSquares(whitened @ half, half.T @ half, log_determinant, explained)

    @classmethod
    def combine(
        cls, projections: list[Projection | None], noise: Array, layout: Layout, patterns: Patterns
    ) -> "Evidence":
        scores = np.zeros((len(patterns.index), layout.n_factors))
        precision = np.zeros((len(patterns.count), layout.n_factors, layout.n_factors))
        constant = 0.0
        for k, view in enumerate(projections):
            if view is not None:
                scores[:, layout.of_view[k]] += view.scores / noise[k]
                view.add_gram(precision, noise[k], layout, k, patterns)
                constant += view.squares / noise[k] + view.n_entries * np.log(2 * np.pi * noise[k])
        return cls(scores, precision, constant, patterns)
