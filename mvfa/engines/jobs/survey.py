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
_OF_ITS_MEAN_IN_FLOAT32 = 4e-6
"""32 units in the last place. It counts only together with the next."""
_OF_ITS_PEERS_IN_FLOAT32 = 1e-4
"""Without this, real variation would be lost in a view that lies far from zero as a whole."""


class InfiniteValueError(ValueError):
    """Its arguments are the view's name, the row and the column."""


class InvalidValueError(InfiniteValueError):
    """A value that a likelihood cannot have. The value and the likelihood's name follow."""


def check_domain(piece: Piece, k: int, likelihood: Likelihood) -> None:
    """Refuse a value in the ``k``-th block that the likelihood cannot have."""
    if likelihood.constant_weight:  # Normal noise allows any value.
        return
    block = piece.blocks[k]
    invalid = likelihood.invalid(block) & ~np.isnan(block)
    if invalid.any():
        row, column = np.argwhere(invalid)[0].tolist()
        value = float(block[row, column])
        raise InvalidValueError(
            piece.names[k], piece.row + row, piece.column + column, value, likelihood.name
        )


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
    """The sum of squares about the mean."""
    cross: Array | None = None
    """``(column, thin column)``: (Y - mean)'L for some thin matrix L."""
    left_sum: Array | float = 0.0
    """The sum of L's rows, over the rows that are not wholly missing."""

    def __add__(self, other: "FeatureMoments") -> "FeatureMoments":
        # Chan, Golub & LeVeque: S = S1 + S2 + (m2 - m1)^2 n1 n2 / (n1 + n2).
        count = self.count + other.count
        difference = other.mean - self.mean
        share = other.count / np.where(count > 0, count, 1)
        move = difference * share  # m - m1
        squares = self.squares + other.squares + difference * (move * self.count)
        cross = None
        if self.cross is not None:
            # (Y1 - m)'L1 = (Y1 - m1)'L1 - (m - m1) 1'L1, and likewise for the other part.
            cross = self.cross + other.cross
            cross -= np.outer(move, self.left_sum)
            cross += np.outer(difference * (1 - share), other.left_sum)
        left_sum = self.left_sum + other.left_sum
        return FeatureMoments(count, self.mean + move, squares, cross, left_sum)


def centre(
    piece: Piece, k: int = 0, out: Array | None = None
) -> tuple[Array, FeatureMoments, Array]:
    """A block in float64 less its column means, with 0 in gaps; its moments; entries per row.

    A large mean costs no accuracy, and a constant column comes out exactly zero. With ``out`` the
    sums of squares are left to the caller, who gets them from a Gram matrix.
    """
    block = piece.blocks[k]
    height, width = block.shape
    values = np.empty_like(block, dtype=np.float64, subok=False) if out is None else out
    mean = _centre_complete(block, values)
    if np.isfinite(mean).all():
        count = np.full(width, height)
        observed = np.full(height, width)
    else:
        gaps = gaps_in(piece, k)
        count = height - gaps.sum(axis=0)
        observed = width - gaps.sum(axis=1)
        mean = _centre_with_gaps(block, gaps, count, values)
    squares = np.einsum("ij,ij->j", values, values) if out is None else np.zeros(width)
    return values, FeatureMoments(count, mean, squares), observed


def _centre_complete(block: Array, out: Array) -> Array:
    """Write the centred block to ``out``, and return its means. A gap makes its column's NaN."""
    with np.errstate(invalid="ignore"):
        if block.itemsize <= 4:  # Narrow types add up exactly enough in float64.
            mean = block.mean(axis=0, dtype=np.float64)
            np.subtract(block, mean, out=out, dtype=np.float64)
            return mean
        # Wide ones first lose a value of their own, so that only small numbers are added up.
        pivot = block[0].astype(np.float64)
        np.subtract(block, pivot, out=out, dtype=np.float64)
        shift = out.mean(axis=0)
        if np.isfinite(shift).all():  # Otherwise the caller starts again.
            out -= shift
        return pivot + shift


def _centre_with_gaps(block: Array, gaps: Array, count: Array, out: Array) -> Array:
    """The same, with 0 in the gaps. ``count`` is the number of values in each column."""
    first_seen = block[gaps.argmin(axis=0), np.arange(block.shape[1])]
    pivot = np.nan_to_num(first_seen.astype(np.float64))
    np.subtract(block, pivot, out=out)
    np.copyto(out, 0.0, where=gaps)
    shift = out.sum(axis=0) / np.maximum(count, 1)
    out -= shift
    np.copyto(out, 0.0, where=gaps)
    return pivot + shift


@dataclass(frozen=True)
class Range:
    """Of each column, over the entries seen so far; NaN if there are none."""

    least: Array
    greatest: Array

    @classmethod
    def of(cls, block: Array) -> "Range":
        return cls(np.fmin.reduce(block), np.fmax.reduce(block))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.fmin(self.least, other.least), np.fmax(self.greatest, other.greatest))


def surveyed(piece: Piece, moments: FeatureMoments, observed: Array, k: int = 0) -> Partials:
    """What a kernel returns of `centre`, for the ``k``-th view of its job."""
    block = piece.blocks[k]
    add = np.sum if observed.min() == block.shape[1] else np.nansum
    with np.errstate(over="ignore", invalid="ignore"):
        row_sums = add(block, axis=1, dtype=None if block.dtype == np.float32 else float)
    return {
        (f"moments{k}", piece.column): moments,
        (f"range{k}", piece.column): Range.of(block),
        (f"observed{k}", piece.row): observed,
        (f"row_sums{k}", piece.row): row_sums.astype(float),
        (f"float32{k}",): np.array([block.dtype == np.float32]),
    }


def survey_arrays(partials: Partials, k: int = 0) -> dict[str, Array]:
    """What `surveyed` emitted, as the plain arrays that a checkpoint stores; see `Survey.of`."""
    moments = ordered(partials, f"moments{k}")
    ranges = ordered(partials, f"range{k}")
    return {
        f"count{k}": np.concatenate([part.count for part in moments]),
        f"mean{k}": np.concatenate([part.mean for part in moments]),
        f"squares{k}": np.concatenate([part.squares for part in moments]),
        f"least{k}": np.concatenate([part.least for part in ranges], dtype=float),
        f"greatest{k}": np.concatenate([part.greatest for part in ranges], dtype=float),
        f"observed{k}": np.concatenate(ordered(partials, f"observed{k}")),
        f"row_sums{k}": np.concatenate(ordered(partials, f"row_sums{k}")),
        f"float32{k}": partials[f"float32{k}",],
    }


@dataclass(frozen=True)
class Survey:
    """What the first pass finds of a whole view."""

    count: Array
    """``(feature,)``: how many values each has."""
    mean: Array
    squares: Array
    """``(feature,)``: the sum of squares about the mean."""
    least: Array
    greatest: Array
    """``(feature,)``; NaN for one without values."""
    observed: Array
    """``(sample,)``: how many values each has."""
    row_sums: Array
    """``(sample,)``."""
    scaling: Scaling
    float32: bool = False
    """Whether the view is stored in single precision."""

    @classmethod
    def of(cls, arrays: dict[str, Array], scaling: Scaling, k: int = 0) -> "Survey":
        """From the `survey_arrays` of the ``k``-th view of a job."""
        return cls(
            count=arrays[f"count{k}"],
            mean=arrays[f"mean{k}"],
            squares=arrays[f"squares{k}"],
            least=arrays[f"least{k}"],
            greatest=arrays[f"greatest{k}"],
            observed=arrays[f"observed{k}"],
            row_sums=arrays[f"row_sums{k}"],
            scaling=scaling,
            float32=bool(np.any(arrays.get(f"float32{k}", False))),
        )

    @cached_property
    def used(self) -> Array:
        """The features that vary by more than rounding error. The others are left out."""
        deviation = np.sqrt(self.squares / np.maximum(self.count, 1))
        size = np.abs(self.mean)
        varies = deviation > _OF_ITS_MEAN * size
        peers = deviation[varies & np.isfinite(deviation)]
        typical = np.median(peers) if len(peers) else 0.0
        varies &= deviation > _OF_ITS_PEERS * typical
        if self.float32:
            above_rounding = deviation > _OF_ITS_MEAN_IN_FLOAT32 * size
            like_its_peers = deviation > _OF_ITS_PEERS_IN_FLOAT32 * typical
            varies &= above_rounding | like_its_peers
        return varies

    @property
    def two_valued(self) -> bool:
        """Whether every feature has two values at most, as calls of mutations do.

        Only then is the variance (mean - least) (greatest - mean) (Bhatia & Davis 2000).
        """
        most = self.count * (self.mean - self.least) * (self.greatest - self.mean)
        return bool(np.allclose(self.squares[self.used], most[self.used], atol=0))

    @cached_property
    def present(self) -> Array:
        """``(sample,)``: marks those that have any value."""
        return self.observed > 0

    @property
    def n_features(self) -> int:
        """Of those that are `used`."""
        return int(self.used.sum())

    @property
    def complete(self) -> bool:
        """Whether there is no gap at all."""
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
        return np.where(self.used, 1 / self.scale, 0.0)

    @property
    def total(self) -> float:
        """The sum of squares after scaling."""
        return float(self.squares @ self.weight**2)

    @property
    def log_jacobian(self) -> float:
        """What turns the log-likelihood of the scaled view into that of the view itself."""
        return -float(np.where(self.used, self.count, 0) @ np.log(self.scale))
