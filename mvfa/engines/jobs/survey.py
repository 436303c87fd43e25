"""Means, variances and gaps of a view, gathered piece by piece during its first pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods import Likelihood
from mvfa.engines.passes.job import Partials, Piece, ordered

Scaling = Literal["view", "feature"] | None

# A feature is constant up to rounding if its standard deviation is below any of these.
_OF_ITS_MEAN = 1e-13
"""Some hundred units in the last place of float64, as a chain of operations leaves."""
_OF_ITS_PEERS = 1e-14
"""Times the view's median deviation: what is left of a constant that has been centred."""
_IN_FLOAT32 = 4e-6, 1e-4
"""Times its mean (32 units in the last place) and times the median deviation, both at once.

The first alone could be real variation, in a view that lies far from zero as a whole.
"""


class InfiniteValueError(ValueError):
    """Its arguments are the view's name, the row and the column."""


class InvalidValueError(InfiniteValueError):
    """A value that a likelihood cannot have. The value and the likelihood's name follow."""


def check_domain(piece: Piece, k: int, likelihood: Likelihood) -> None:
    if not likelihood.constant_weight:  # Normal noise allows any value.
        block = piece.blocks[k]
        if (invalid := likelihood.invalid(block) & ~np.isnan(block)).any():
            row, column = np.argwhere(invalid)[0].tolist()
            place = piece.names[k], piece.row + row, piece.column + column
            raise InvalidValueError(*place, float(block[row, column]), likelihood.name)


def gaps_in(piece: Piece, k: int = 0) -> Array:
    """Where a block is NaN. An infinite value is refused."""
    infinite = np.isinf(piece.blocks[k])
    if infinite.any():
        row, column = np.argwhere(infinite)[0].tolist()
        raise InfiniteValueError(piece.names[k], piece.row + row, piece.column + column)
    return np.isnan(piece.blocks[k])


@dataclass(frozen=True)
class FeatureMoments:
    """Of each column, over the entries seen so far. Adding two re-centres both exactly."""

    count: Array
    mean: Array
    squares: Array
    cross: Array | None = None
    """(Y - mean)'L for some matrix L."""
    left_sum: Array | float = 0.0
    """The sum of L's rows, over the rows that are not wholly missing."""

    def __add__(self, other: "FeatureMoments") -> "FeatureMoments":
        # Chan, Golub & LeVeque: S = S1 + S2 + (m2 - m1)^2 n1 n2 / (n1 + n2).
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap * (gap * share * self.count)
        cross = None
        if self.cross is not None:
            # (Y1 - m)'L1 = (Y1 - m1)'L1 - (m - m1) 1'L1, and likewise for the other part.
            cross = self.cross + other.cross
            cross -= np.outer(gap * share, self.left_sum)
            cross += np.outer(gap * (1 - share), other.left_sum)
        mean = self.mean + gap * share
        return FeatureMoments(count, mean, squares, cross, self.left_sum + other.left_sum)


def centre(
    piece: Piece, k: int = 0, out: Array | None = None
) -> tuple[Array, FeatureMoments, Array]:
    """A block in float64 less its column means, with 0 in gaps; its moments; entries per row.

    A large mean costs no accuracy, and a constant column comes out exactly zero. With ``out`` the
    sums of squares are left to the caller, who gets them from a Gram matrix.
    """
    block = piece.blocks[k]
    height, width = block.shape
    # Narrow types add up exactly enough in float64. Wide ones first lose an observed value.
    narrow = block.itemsize <= 4
    with np.errstate(invalid="ignore"):
        pivot = block.mean(axis=0, dtype=np.float64) if narrow else block[0].astype(np.float64)
        values = np.subtract(block, pivot, out=out, dtype=np.float64)
        shift = np.zeros(width) if narrow else values.mean(axis=0)
    if np.isfinite(pivot + shift).all():
        count, observed = np.full(width, height), np.full(height, width)
        if not narrow:
            values -= shift
    else:
        gaps = gaps_in(piece, k)
        count, observed = height - gaps.sum(axis=0), width - gaps.sum(axis=1)
        pivot = np.nan_to_num(block[gaps.argmin(axis=0), np.arange(width)].astype(np.float64))
        np.subtract(block, pivot, out=values)
        np.copyto(values, 0.0, where=gaps)
        shift = values.sum(axis=0) / np.maximum(count, 1)
        values -= shift
        np.copyto(values, 0.0, where=gaps)
    squares = np.einsum("ij,ij->j", values, values) if out is None else np.zeros(width)
    return values, FeatureMoments(count, pivot + shift, squares), observed


def surveyed(piece: Piece, moments: FeatureMoments, observed: Array, k: int = 0) -> Partials:
    return {
        (f"moments{k}", piece.column): moments,
        (f"observed{k}", piece.row): observed,
        (f"float32{k}",): np.array([piece.blocks[k].dtype == np.float32]),
    }


def survey_arrays(partials: Partials, k: int = 0) -> dict[str, Array]:
    """What `surveyed` emitted for the ``k``-th view of a job, as whole arrays."""
    parts = ordered(partials, f"moments{k}")
    arrays = {f"observed{k}": np.concatenate(ordered(partials, f"observed{k}"))}
    arrays[f"float32{k}"] = partials[f"float32{k}",]
    for name in ("count", "mean", "squares"):
        arrays[f"{name}{k}"] = np.concatenate([getattr(part, name) for part in parts])
    return arrays


@dataclass(frozen=True)
class Survey:
    """A whole view: ``count``, ``mean`` and ``squares`` by feature, ``observed`` by sample."""

    count: Array
    mean: Array
    squares: Array
    observed: Array
    scaling: Scaling
    float32: bool = False
    """Whether the view is stored in single precision."""

    @classmethod
    def of(cls, arrays: dict[str, Array], scaling: Scaling, k: int = 0) -> "Survey":
        count, mean, squares = (arrays[f"{name}{k}"] for name in ("count", "mean", "squares"))
        float32 = bool(np.any(arrays.get(f"float32{k}", False)))
        return cls(count, mean, squares, arrays[f"observed{k}"], scaling, float32)

    @cached_property
    def used(self) -> Array:
        """The features that vary by more than rounding error. The others are left out."""
        deviation, size = np.sqrt(self.squares / np.maximum(self.count, 1)), np.abs(self.mean)
        varies = deviation > _OF_ITS_MEAN * size
        finite = deviation[varies & np.isfinite(deviation)]
        typical = np.median(finite) if len(finite) else 0.0
        varies &= deviation > _OF_ITS_PEERS * typical
        if self.float32:
            varies &= deviation > np.minimum(_IN_FLOAT32[0] * size, _IN_FLOAT32[1] * typical)
        return varies

    @cached_property
    def present(self) -> Array:
        return self.observed > 0

    @property
    def n_features(self) -> int:
        return int(self.used.sum())

    @property
    def complete(self) -> bool:
        return bool((self.count == len(self.observed)).all())

    @property
    def scattered(self) -> bool:
        """Whether there are gaps besides absent samples and empty features."""
        return bool((self.count[self.count > 0] != self.present.sum()).any())

    @cached_property
    def scale(self) -> Array:
        """What each feature is divided by: a view, or a feature, gets a total variance of 1."""
        variance = self.squares / np.maximum(self.count, 1)
        if self.scaling == "view":
            variance = np.full_like(variance, variance[self.used].sum() or 1.0)
        elif self.scaling == "feature":
            variance = np.where(self.used, variance, 1.0)
        else:
            variance = np.ones_like(variance)
        return np.sqrt(variance)

    @property
    def weight(self) -> Array:
        """1 / scale, and 0 for a feature that is left out."""
        return self.used / self.scale

    @property
    def total(self) -> float:
        """The sum of squares after scaling."""
        return float(self.squares @ self.weight**2)

    @property
    def log_jacobian(self) -> float:
        """What turns the log-likelihood of the scaled view into that of the view itself."""
        return -float((self.count * self.used) @ np.log(self.scale))
