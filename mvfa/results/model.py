"""The state behind a result: plain read-only arrays, with the frames that label them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.core.blocks import Block, Layout
from mvfa.core.posterior import Posterior
from mvfa.core.regression.protocol import Function
from mvfa.engines.inference import SampleFactors, infer_factors
from mvfa.engines.products import FittedView
from mvfa.engines.runner import Runner
from mvfa.engines.tiling import Source
from mvfa.labels.blocks import factor_frame
from mvfa.labels.coding import Coding
from mvfa.labels.frames import Frame


class _ReadOnly:
    """Gives a dataclass's arrays one memory order, so that reloaded ones compute alike."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value = np.ascontiguousarray(value).view()
                value.flags.writeable = False
                object.__setattr__(self, field.name, value)


@dataclass(frozen=True, eq=False)
class ViewModel(_ReadOnly):
    """One view: y = mean + scale * (loadings @ u + noise), over its flattened features."""

    features: Frame
    loadings: Array
    mean: Array
    """NaN for a feature that was never observed."""
    scale: Array
    used: Array
    shrinkage: Array
    sample_axis: int
    attrs: Mapping[Hashable, Any]
    chunked: bool

    @property
    def shown_loadings(self) -> Array:
        """The loadings, with NaN for the features that were never observed."""
        unseen = np.isnan(self.mean)
        return np.where(unseen[:, None], np.nan, self.loadings) if unseen.any() else self.loadings

    def weights(self, shrink: bool, with_mean: bool) -> Array:
        """W such that [u, 1] @ W' is the view in its own units."""
        loadings = self.loadings @ self.shrinkage if shrink else self.loadings
        return np.column_stack([loadings * self.scale[:, None], self.mean * with_mean])

    def beside(self, source: Source, positions: Array) -> FittedView:
        """Line up with the columns of new data; a column at position -1 is ignored."""
        used = self.used[positions] & (positions >= 0)
        mean = np.where(used, self.mean[positions], 0.0)
        loadings = self.loadings[positions] * used[:, None]
        return FittedView(source, mean, used / self.scale[positions], loadings)


@dataclass(frozen=True, eq=False)
class Model(_ReadOnly):
    """All that applies to new samples."""

    views: Mapping[str, ViewModel]
    blocks: tuple[Block, ...]
    factor_variance: Array
    noise_variance: Array
    function: Function
    coding: Coding

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.blocks, len(self.views))

    def source_of(self, block: Block) -> str:
        if len(block.views) == len(self.views):
            return "joint"
        return "individual" if len(block.views) == 1 else "partial"

    @property
    def sources(self) -> list[str]:
        """Whether each factor is joint, partial or individual."""
        return [self.source_of(block) for block in self.blocks for _ in range(block.rank)]

    def by_source(self, shares: Array) -> xr.DataArray:
        """Add up ``(view, block)`` shares by source; the noise has the rest."""
        of_block = np.array([self.source_of(block) for block in self.layout.blocks])
        sources = ["joint", *["partial"] * ("partial" in self.sources), "individual"]
        parts = [shares[:, of_block == source].sum(axis=1) for source in sources]
        coords = {"view": list(self.views), "source": [*sources, "noise"]}
        values = np.column_stack([*parts, 1 - np.sum(parts, axis=0)])
        return xr.DataArray(values, coords, ("view", "source"), "variance_explained")

    def factors(self, view: int | None = None) -> Frame:
        return factor_frame(self.blocks, list(self.views), view)

    def infer(
        self, views: list[FittedView | None], means: Array, runner: Runner
    ) -> tuple[Posterior | SampleFactors, float]:
        """The E-step on full views, and their log-likelihood in their own units."""
        covariance = np.diag(self.factor_variance)
        return infer_factors(views, self.layout, self.noise_variance, means, covariance, runner)


@dataclass(frozen=True, eq=False)
class Training(_ReadOnly):
    """All that belongs to the samples of the fit."""

    samples: Frame
    design: Array
    factors: Array
    factors_std: Array
    factor_means: Array
    sampling_variance: Array
    """``(factor,)``: the variance of the estimate of a factor's average."""
    shares: Array
    """``(view, block)`` of the sum of squares, over the blocks of positive rank."""
    history: Array
    n_iter: int
    n_passes: int
    converged: bool
    options: Mapping[str, Any]
