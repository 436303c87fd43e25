"""The methods that Li & Jung (2017) compare SIFA with, for complete views that fit in memory.

Each takes a Dataset, and ``views``, ``sample_dim``, ``covariates`` and ``ranks`` as
``ds.sifa.fit`` does. Features are centred and never scaled.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, check_integer, warn
from mvfa._typing import Array
from mvfa.core.blocks import Block, Layout
from mvfa.core.linalg import orthonormal_basis, polar
from mvfa.core.ml.spectrum import principal_scores
from mvfa.engines.passes.resources import check_memory
from mvfa.fitting.checks import check_design, check_ranks
from mvfa.labels.design import Covariates, build_design
from mvfa.labels.frames import Frame
from mvfa.labels.ranks import factor_frame, parse_ranks
from mvfa.labels.rows import densified
from mvfa.labels.views import select_views

__all__ = ["Decomposition", "cov_jive", "jive", "pca", "supsvd"]


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """A baseline's ``factors`` and ``loadings``, labelled as in a `mvfa.SIFAResult`."""

    factors: xr.DataArray
    loadings: dict[str, xr.DataArray]
    _parts: dict[str, xr.Dataset]

    def reconstruct(self, part: str = "signal") -> xr.Dataset:
        """The fitted views, or their ``"joint"`` or ``"individual"`` part.

        The signal includes the feature means and, for `cov_jive`, the regression on covariates.
        """
        check_choice("part", part, list(self._parts))
        return self._parts[part].copy(deep=True)

    def __repr__(self) -> str:
        return (
            f"<mvfa.baselines.Decomposition: {self.factors.shape[1]} factors of {[*self.loadings]}>"
        )


class _Input:
    """The views joined and centred, with what is needed to label a decomposition of them."""

    def __init__(
        self, ds: xr.Dataset, covariates: Covariates, views: Iterable[str] | None, sample_dim: str
    ) -> None:
        design = build_design(ds, covariates, sample_dim)
        if design.formula is not None and design.formula.flexible:
            raise ValueError(
                f"The baselines take no smooth or random terms, such as "
                f"{design.formula.flexible[0]!r}."
            )
        self.design = design.parametric(design.build_terms())
        if self.design.unknown is not None:
            gaps = self.design.coding.count_gaps(self.design.unknown)
            raise ValueError(f"{gaps} The baselines need them all; drop those samples.")
        arrays = select_views(ds, views, sample_dim, self.design.taken)
        size = sum(array.size for array in arrays.values())
        check_memory(64 * size, "This baseline", "Use fewer samples or features.")
        matrices = [
            np.asarray(densified(x.data), float).reshape(len(x), -1) for x in arrays.values()
        ]
        for name, matrix in zip(arrays, matrices, strict=True):
            if not np.isfinite(matrix).all():
                raise ValueError(f"View {name!r} has NaN or infinite values; baselines need none.")
        self.names, self.shapes = list(arrays), [matrix.shape for matrix in matrices]
        self.samples = Frame.of(ds, (sample_dim,))
        self.features = [Frame.of(array, array.dims[1:]) for array in arrays.values()]
        self.owner = np.repeat(np.arange(len(matrices)), [p for _, p in self.shapes])
        self.means = np.hstack(matrices).mean(axis=0)
        self.centred = np.hstack(matrices) - self.means

    def one_block(self, rank: int) -> Layout:
        if check_integer("rank", rank, 0) > (limit := min(len(self.centred) - 1, len(self.means))):
            raise ValueError(f"rank={rank} is too large for these views; the most is {limit}.")
        return Layout([Block(tuple(range(len(self.names))), rank)], len(self.names))

    def labelled(
        self, layout: Layout, scores: Array, loadings: Array, fixed: Any = 0
    ) -> Decomposition:
        signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(layout.n_factors)])
        factors = factor_frame(layout.blocks, self.names)
        shared = factors.labels["block"].values == "joint"
        joint, own = (scores[:, part] @ loadings[:, part].T for part in (shared, ~shared))
        parts = {"signal": self.means + fixed + joint + own, "joint": joint, "individual": own}
        by_view, datasets = {}, {name: xr.Dataset() for name in parts}
        for k, (name, frame) in enumerate(zip(self.names, self.features, strict=True)):
            values = (loadings * signs)[self.owner == k][:, layout.of_view[k]]
            values = values.reshape(*frame.shape, values.shape[1])
            by_view[name] = frame.label_with(factor_frame(layout.blocks, self.names, k), values)
            for part, matrix in parts.items():
                values = matrix[:, self.owner == k].reshape(len(matrix), *frame.shape)
                datasets[part][name] = self.samples.label_with(frame, values)
        return Decomposition(self.samples.label_with(factors, scores * signs), by_view, datasets)


def _leading(matrix: Array, rank: int) -> tuple[Array, Array]:
    """The scores and orthonormal loadings of the best approximation of some rank."""
    directions = np.linalg.qr(principal_scores(matrix.T, rank))[0]
    return matrix @ directions, directions


def pca(
    ds: xr.Dataset, *, rank: int, views: Iterable[str] | None = None, sample_dim: str = "sample"
) -> Decomposition:
    """Principal components of the joined views; all its factors are labelled joint."""
    data = _Input(ds, None, views, sample_dim)
    return data.labelled(data.one_block(rank), *_leading(data.centred, rank))


def supsvd(
    ds: xr.Dataset,
    covariates: Covariates,
    *,
    rank: int,
    views: Iterable[str] | None = None,
    sample_dim: str = "sample",
) -> Decomposition:
    """Supervised SVD (Li et al. 2016) of the joined views: SIFA with one view."""
    data = _Input(ds, covariates, views, sample_dim)
    layout = data.one_block(rank)
    joined = xr.Dataset({"joined": (("sample", "feature"), data.centred)})
    design = xr.DataArray(
        data.design.matrix, {"column": data.design.coding.labels}, ("sample", "column")
    )
    fit = joined.sifa.fit(design, ranks={"joint": rank}, n_starts=1)
    return data.labelled(layout, fit.factors.values, fit.loadings["joined"].values)


def jive(
    ds: xr.Dataset, *, ranks: Any, views: Iterable[str] | None = None, sample_dim: str = "sample"
) -> Decomposition:
    """JIVE (Lock et al. 2013): least squares, with individual scores orthogonal to joint ones."""
    return cov_jive(ds, None, ranks=ranks, views=views, sample_dim=sample_dim)


def cov_jive(
    ds: xr.Dataset,
    covariates: Covariates,
    *,
    ranks: Any,
    views: Iterable[str] | None = None,
    sample_dim: str = "sample",
) -> Decomposition:
    """`jive` on what is left of the views after a linear regression on the covariates."""
    data = _Input(ds, covariates, views, sample_dim)
    check_design(data.design, linear=True)
    layout = Layout(parse_ranks(ranks, data.names), len(data.names))
    check_ranks(layout, data.names, data.shapes)
    if any(1 < len(block.views) < layout.n_views for block in layout.blocks):
        raise ValueError("JIVE has no partly shared blocks; give joint and individual ranks.")
    design = data.design.matrix[:, np.ptp(data.design.matrix, axis=0) > 0]
    span = orthonormal_basis(design - design.mean(axis=0))
    fixed = span @ (span.T @ data.centred)
    return data.labelled(layout, *_jive(data.centred - fixed, data.owner, layout), fixed)


def _jive(matrix: Array, owner: Array, layout: Layout) -> tuple[Array, Array]:
    """Lock's alternation, with each SVD replaced by a power step from the one before."""
    scores, loadings = (np.zeros((size, layout.n_factors)) for size in matrix.shape)
    shared = sum(block.rank for block in layout.blocks if len(block.views) == layout.n_views)
    joint, rest = slice(0, shared), slice(shared, None)
    pairs = zip(layout.blocks, layout.slices, strict=True)
    views = [(own, owner == block.views[0]) for block, own in pairs if own.start >= shared]
    parts = [np.ascontiguousarray(matrix[:, columns]) for _, columns in views]

    def outside_joint(values: Array) -> Array:
        span = np.linalg.qr(scores[:, joint])[0]
        return values - span @ (span.T @ values)

    scores[:, joint], loadings[:, joint] = _leading(matrix, shared)
    for (own, columns), part in zip(views, parts, strict=True):
        scores[:, own], loadings[columns, own] = _leading(outside_joint(part), own.stop - own.start)
    total, loss = np.vdot(matrix, matrix), np.inf
    for _ in range(20_000):
        u, v = scores[:, rest], loadings[:, rest]
        loadings[:, joint] = polar(matrix.T @ scores[:, joint] - v @ (u.T @ scores[:, joint]))
        seen = matrix @ loadings[:, joint]
        scores[:, joint] = seen - u @ (v.T @ loadings[:, joint])
        for (own, columns), part in zip(views, parts, strict=True):
            loadings[columns, own] = polar(part.T @ outside_joint(scores[:, own]))
            scores[:, own] = outside_joint(part @ loadings[columns, own])
        fitted = 2 * np.vdot(seen, scores[:, joint]) - np.sum(scores[:, joint] ** 2)
        loss, before = total - fitted - np.sum(scores[:, rest] ** 2), loss
        if abs(before - loss) <= 1e-9 * loss + 1e-14 * total:
            break
    else:
        warn("JIVE stopped after 20,000 iterations without converging.")
    for own in layout.slices:
        axes = np.linalg.svd(scores[:, own], full_matrices=False)[2].T
        scores[:, own], loadings[:, own] = scores[:, own] @ axes, loadings[:, own] @ axes
    return scores, loadings
