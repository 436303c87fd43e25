"""The state behind a result: plain read-only arrays, with the frames that label them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.core.blocks import Block, Layout
from mvfa.core.likelihoods import LIKELIHOODS, Likelihood
from mvfa.core.missing_covariates.distribution import CovariateDistribution
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.regression.covariate_model import Function
from mvfa.core.regression.formula_function import FormulaFunction
from mvfa.core.scoring.sample_model import Findings, SampleModel
from mvfa.core.scoring.sample_noise import SampleNoise
from mvfa.core.screening.limits import Limits
from mvfa.engines.jobs.dirty import GrossEntries
from mvfa.engines.jobs.posteriors import infer_samples
from mvfa.engines.jobs.projections import FittedView
from mvfa.engines.jobs.whole_rows import NonGaussianView
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source
from mvfa.labels.coding import Coding
from mvfa.labels.formula_terms import parametric_coding
from mvfa.labels.frames import Frame
from mvfa.labels.groups import groups_of
from mvfa.labels.ranks import factor_frame

DETAILED_SAMPLES = 2000
"""Enough for a correlation to two digits, and for a regression on some dozens of factors."""
MOST_VIEWS_TUNED_APART = 4
"""Up to here each of the 15 sets of views that a sample may have gets a tuning of its own. Beyond,
nearly every sample may have another set, and one view more or less matters little."""


class _ReadOnly:
    """Gives a dataclass's arrays one memory order, so that reloaded ones compute alike."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value = np.ascontiguousarray(value).view()
                value.flags.writeable = False
                object.__setattr__(self, field.name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickling and copying give arrays that can be written to."""
        self.__dict__.update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Depth(_ReadOnly):
    """How a view of counts gets its size factors, which are 1 for the median training sample."""

    abundance: Array | None
    """Each feature's mean count at the median depth; None if the size factors were given."""
    variance: float
    """Of the error in an estimated log size factor, which is corrected along with the factors."""
    median: float
    """Of the given size factors."""
    coordinate: str | None
    """The name that they had."""
    ceiling: Array | None = None
    """Each feature's greatest count at the median depth, or the fit's if that is a little more.
    An expected count stays below it: the log link would carry an unusual sample's far beyond its
    total. Version 2 has none."""


@dataclass(frozen=True, eq=False)
class Spread(_ReadOnly):
    """The uncertainty of a view's loadings, which under a link changes the expected value.

    The predictor is N(intercept + loadings u, variance'(u - centre)^2), feature by feature.
    """

    variance: Array
    centre: Array
    intercept: Array
    null: Array
    """The intercept of the model without factors."""
    null_weight: Array
    """The weight of that model in a prediction. After k entries above 0, the next is unlike them
    all with a chance of 1 / (k + 1); and loadings learned from a few events would rule it out."""

    def weights(self) -> Array:
        """W such that [u^2, u, 1] @ W' is the variance of the predictor."""
        shifted = self.variance * self.centre
        return np.column_stack([self.variance, -2 * shifted, np.sum(shifted * self.centre, axis=1)])


@dataclass(frozen=True, eq=False)
class Anchors(_ReadOnly):
    """Some training samples, from which to learn how views predict another view or a covariate."""

    design: Array
    scores: tuple[Array, ...]
    """Each view's factors as it sees them alone; NaN where it is absent."""
    rows: Array
    """Their positions among the training samples."""
    precisions: tuple[Array, ...]
    """What each view tells of its factors, V' N^-1 V, on average over the anchors that have it."""
    tuned_apart: bool
    """Whether a prediction is tuned for each set of views. In version 2 it always was."""

    @classmethod
    def of(cls, design: Array, marks: Array, found: Findings, turns: list[Array]) -> "Anchors":
        """From the detailed findings; ``turns`` take each view's factors to their final order."""
        scores = []
        precisions = []
        for k, turn in enumerate(turns):
            scores.append(found[f"alone{k}"] @ turn)
            count = max(np.isfinite(scores[k]).all(axis=1).sum(), 1)
            precisions.append(turn.T @ found[f"information{k}"].sum(axis=0) @ turn / count)
        apart = len(turns) <= MOST_VIEWS_TUNED_APART
        return cls(design[marks], tuple(scores), np.flatnonzero(marks), tuple(precisions), apart)

    def tuned_on(self, present: Array) -> Array:
        """The views for which a prediction is tuned, of samples that have the ``present`` ones."""
        if self.tuned_apart:
            return present
        return np.broadcast_to(present.any(axis=-1, keepdims=True), present.shape)


@dataclass(frozen=True, eq=False)
class Doubts(_ReadOnly):
    """The doubtful views of samples, the worst first."""

    row: Array
    view: Array
    finding: Array
    """Its position in `diagnosis.FINDINGS`."""
    p_adjusted: Array
    match: Array
    """The row that a mismatched view suits better, and otherwise -1."""


@dataclass(frozen=True, eq=False)
class ViewModel(_ReadOnly):
    """One view: y = mean + scale * (loadings @ u + noise), over its flattened features.

    Counts and binary values have that form on their link scale, without the noise.
    """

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
    false_sign_rate: Array | None = None
    """None if it came from a version 1 archive."""
    likelihood: str = "gaussian"
    noise: Array | None = None
    """Each used feature's variance, or alpha; None if all have the view's noise variance."""
    unit: Array | None = None
    """The standard deviation that the Bayesian estimator gave each feature."""
    depth: Depth | None = None
    spread: Spread | None = None
    parameter: Array | None = None
    """Of a likelihood other than the Gaussian: each feature's own, as the estimator had them."""
    shift: Array | None = None
    """Of such a likelihood, if it is standardised: it sees (y - shift) / (scale * unit)."""
    limits: Limits | None = None
    """Of a view that was screened: a value beyond them is set aside."""
    sample_noise: SampleNoise | None = None
    """Of such a view: the model of each sample's own noise level."""

    @property
    def kind(self) -> Likelihood:
        return LIKELIHOODS[self.likelihood]

    @property
    def mean_noise(self) -> float:
        assert self.noise is not None
        return float(self.noise[self.used].mean())

    def with_factors(self, at: Array) -> "ViewModel":
        """With its factors in another order."""
        rates = self.false_sign_rate
        spread = self.spread
        if spread is not None:
            spread = replace(spread, variance=spread.variance[:, at], centre=spread.centre[:, at])
        noise = self.sample_noise
        return replace(
            self,
            loadings=self.loadings.take(at, axis=1),
            shrinkage=self.shrinkage[np.ix_(at, at)],
            false_sign_rate=None if rates is None else rates.take(at, axis=1),
            spread=spread,
            sample_noise=None if noise is None else replace(noise, deviation=noise.deviation[at]),
        )

    def shown(self, values: Array) -> Array:
        """An array like the loadings, with NaN for the features that were never observed."""
        unseen = np.isnan(self.mean)
        return np.where(unseen[:, None], np.nan, values) if unseen.any() else values

    def weights(self, shrink: bool, with_mean: bool) -> Array:
        """W such that [u, 1] @ W' is the view in its own units."""
        loadings = self.loadings @ self.shrinkage if shrink else self.loadings
        return np.column_stack([loadings * self.scale[:, None], self.mean * with_mean])

    def aligned_with(
        self, source: Source, positions: Array, offset: Array | None = None
    ) -> FittedView:
        """Line up with the columns of new data; a column at position -1 is ignored."""
        used = self.used[positions] & (positions >= 0)
        mean = np.where(used, self.mean[positions], 0.0)
        loadings = self.loadings.take(positions, axis=0)
        loadings *= used[:, None]
        weight = used / self.scale[positions]
        if self.parameter is not None:
            shift = np.zeros(len(used))
            if self.shift is not None and self.unit is not None:
                shift = np.where(used, self.shift[positions], 0.0)
                weight = weight / self.unit[positions]
                loadings = loadings / self.unit[positions, None]
            return NonGaussianView(
                source=source,
                mean=shift,
                weight=weight,
                loadings=loadings,
                likelihood=self.kind,
                intercept=(mean - shift) * weight,
                parameter=self.parameter[positions],
                offset=np.zeros(source.shape[0]) if offset is None else offset,
                depth_variance=self.depth.variance if self.depth else 0.0,
            )
        if self.noise is None:
            return FittedView(source, mean, weight, loadings)
        # This brings each feature's noise to 1.
        root = np.sqrt(1 / np.where(used, self.noise[positions], 1.0))
        loadings *= root[:, None]
        return FittedView(source, mean, weight * root, loadings, sample_noise=self.sample_noise)


@dataclass(frozen=True, eq=False)
class Model(_ReadOnly):
    """All that applies to new samples."""

    views: Mapping[str, ViewModel]
    blocks: tuple[Block, ...]
    factor_variance: Array
    noise_variance: Array
    function: Function
    coding: Coding
    total_variance: Array
    """Of each factor in the training samples, with the covariates' part."""
    uncertainty: Array | None = None
    """See `SampleModel.uncertainty`. It comes from the Bayesian estimator."""
    anchors: Anchors | None = None
    """None if it came from a version 1 archive."""
    names: tuple[str, ...] | None = None
    """Of all factors, if any has been renamed or flipped."""

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.blocks, len(self.views))

    @property
    def formula(self) -> FormulaFunction | None:
        """f, if it is more than a function of the covariates as they stand."""
        return self.function if isinstance(self.function, FormulaFunction) else None

    @property
    def terms(self) -> list[str]:
        """The names of all terms. Without such a formula, each covariate is one."""
        return self.coding.terms if self.formula is None else self.formula.terms.names

    @property
    def parametric_coding(self) -> Coding:
        """The columns that the coefficients of f belong to."""
        if self.formula is None:
            return self.coding
        return parametric_coding(self.formula.terms, self.coding)

    def unknown(
        self, design: Array, mask: Array, distribution: CovariateDistribution, keep_evidence: bool
    ) -> Unknown:
        """What is needed to integrate out the covariates in ``mask``."""
        variance = None if self.formula is None else self.formula.level_variance(design.shape[1])
        parts = design, mask, distribution, self.function, keep_evidence
        return Unknown(*parts, level_variance=variance)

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
        frame = factor_frame(self.blocks, list(self.views), view)
        if self.names is None:
            return frame
        names = np.array(self.names, str)[
            slice(None) if view is None else self.layout.of_view[view]
        ]
        return replace(frame, labels=frame.labels.assign_coords(factor=names))

    @property
    def factor_names(self) -> list[str]:
        return self.factors().labels["factor"].values.tolist()

    def view_frame(self) -> Frame:
        return Frame(("view",), (len(self.views),), xr.Dataset(coords={"view": list(self.views)}))

    def of_samples(self, cautious: bool = False) -> SampleModel:
        """The model of the views as `ViewModel.aligned_with` presents them."""
        noise = np.where([x.noise is None for x in self.views.values()], self.noise_variance, 1.0)
        variances = self.factor_variance, self.total_variance
        return SampleModel(self.layout, noise, *variances, self.uncertainty if cautious else None)

    def infer(
        self,
        views: list[FittedView | None],
        means: Array,
        runner: Runner,
        detailed: Array | None = None,
        cautious: bool = False,
        unknown: Unknown | None = None,
    ) -> Findings:
        """The E-step on full views, and their log-likelihood in their own units."""
        return infer_samples(views, self.of_samples(cautious), means, runner, detailed, unknown)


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
    log_likelihood: float
    factor_shares: Array
    """``(view, factor)``; those of a block add up to its ``shares``."""
    agreement: Array | None
    """``(factor, view)``; None if it came from a version 1 archive."""
    offsets: Array | None = None
    """``(sample, view)``: log size factors, if any view has them."""
    group_shares: Array | None = None
    """``(group, view, factor)``, if the fit had groups."""
    unknown: Array | None = None
    """Like ``design``: its gaps, if any. They hold their means given the sample's views too."""
    folded: bool = True
    """Whether shared factors hold all the variance that they explain. Those of a Bayesian fit from
    a version 2 archive do not."""
    sample_noise: Array | None = None
    """``(sample, view)``: relative to the median sample's, and NaN where the view is absent.
    Archives of versions 1 and 2 have none."""
    gross: tuple[GrossEntries, ...] = ()
    """By view, with the flat positions of the features as columns; empty if none was screened."""
    doubts: Doubts | None = None
    """Of a robust fit. Beyond the anchors, only noise was tested."""
    warnings: tuple[str, ...] = ()
    """What the fit warned of."""

    @property
    def groups(self) -> Array | None:
        """``(sample,)``: the number of each one's group, if the fit had groups."""
        if not (name := self.options.get("groups")):
            return None
        return groups_of(self.samples.labels, name, self.options["sample_dim"])[0]

    @property
    def units(self) -> Array:
        """``(sample,)``: what is independent, which is the group if there are any."""
        groups = self.groups
        return np.arange(len(self.factors)) if groups is None else groups


def split_shares(model: Model, factors: Array, shares: Array) -> Array:
    """Divide each block's share of a view among its factors, by their own sums of squares."""
    layout = model.layout
    sizes = np.zeros((len(model.views), model.layout.n_factors))
    for row, view, own in zip(sizes, model.views.values(), layout.of_view, strict=True):
        row[own] = np.einsum("jf,jf->f", view.loadings, view.loadings)
    sizes *= np.einsum("if,if->f", factors, factors)
    return shares @ layout.membership.T * sizes / np.maximum(sizes @ layout.within, 1e-300)
