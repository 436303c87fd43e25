"""The variance of each block or factor, split among the terms that drive it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.missing_covariates.filled_design import Filled
from mvfa.core.regression.formula_function import FormulaFunction
from mvfa.core.statistics.driven_variance import split
from mvfa.labels.formula_terms import parametric_gaps
from mvfa.labels.frames import avoiding
from mvfa.labels.groups import groups_of
from mvfa.labels.ranks import block_label
from mvfa.results.effects.adjustment import Adjusted, adjusted_blocks
from mvfa.results.effects.mixed_blocks import mixed_blocks
from mvfa.results.model import Model, Training

MOST_UNSURE = 0.5
"""Of a factor's random variance, left by a sample's counts. Here the bias reaches nine points."""
LEAST_SHARE = 0.2
"""A factor that the covariates hardly drive has little to overstate, and gets no warning."""
_CHUNK_ENTRIES = 2**22


class Effects:
    """The shares of one fit, ``by`` block or factor."""

    def __init__(self, model: Model, training: Training, by: str) -> None:
        if model.formula is not None and not model.formula.terms.flexible:
            model, training = _as_linear(model.formula, model, training)
        self.model, self.training, self.by = model, training, by
        terms, layout = model.terms, model.layout
        member = np.array(model.coding.columns.terms, dtype=object) == np.c_[terms].astype(object)
        self.member = member.reshape(len(terms), training.design.shape[1])
        """``(term, design column)``. With smooth or random terms, only its length is used."""
        weight = np.ones(layout.n_factors)
        if training.options["estimation"] == "bayes" and by == "block":
            # Length 1 in the data's units would let the view with the largest units decide.
            weight = training.factor_shares.sum(axis=0) / np.maximum(model.total_variance, 1e-300)
        self.weight = weight

    def _pooled(self, values: Array) -> Array:
        """From factors to the rows of the table."""
        if self.by == "factor":
            return values
        return np.tensordot(self.model.layout.membership.T * self.weight, values, 1)

    def _shares(self, driven: Array, total: Array) -> Array:
        shares = driven / np.where(total > 0, total, 1.0)[:, None]
        return np.column_stack([shares, 1 - shares.sum(axis=1)])

    @cached_property
    def _filled(self) -> Filled:
        return Filled.of(self.training.design, self.training.unknown, self.model.coding.positions)

    def blocks(self, mixing: Array | None = None) -> list[Adjusted]:
        if self.model.formula is not None:
            mixed = mixed_blocks(self.model, self.training, self.model.formula.terms)
            return [block.adjusted() for block in mixed]
        return adjusted_blocks(self.model, self.training, self._filled, self.member, mixing)

    @cached_property
    def _fitted_blocks(self) -> list[Adjusted]:
        return self.blocks()

    @cached_property
    def adjusted_total(self) -> Array | None:
        """``(factor,)``: the adjusted share of all terms together, if the fit has such a share."""
        if not self.model.coding.terms or not adjustable(self.training):
            return None
        if not np.isfinite(self.model.function.dof).all():
            return None
        shares = [block.driven.sum(axis=(1, 2)) / block.total for block in self._fitted_blocks]
        return np.concatenate([np.empty(0), *shares])

    def adjusted(self, blocks: Sequence[Adjusted], raw: Array | None = None) -> Array:
        """Where the terms are not told apart, they divide their sum as they do in ``raw``."""
        shape = (0, len(self.member), len(self.member))
        parts = [np.empty(shape)]
        for block, own in zip(blocks, self.model.layout.slices, strict=True):
            driven = block.driven
            if not block.by_term:
                assert raw is not None
                sums = raw[own].sum(axis=(1, 2), keepdims=True)
                driven = driven * raw[own] / np.where(sums > 0, sums, np.inf)
            parts.append(driven)
        driven = self._pooled(np.concatenate(parts))
        total = self._pooled(np.concatenate([np.empty(0), *(block.total for block in blocks)]))
        known = np.where(np.isfinite(total), 1.0, np.nan)[:, None]
        return self._shares(known * split(np.nan_to_num(driven)), total)

    def table(self) -> xr.Dataset:
        model, training = self.model, self.training
        covariance = _contribution_covariance(model, training, self.member)
        driven = np.maximum(split(self._pooled(covariance)), 0)
        total = driven.sum(axis=1) + self._pooled(model.factor_variance)
        adjusted = share = self._shares(driven, total)
        if not adjustable(training):
            chance = _chance_variance(model, training, self.member, covariance)
            adjusted = self._shares(driven - self._pooled(chance.T), total)
        elif covariance.size:
            adjusted = self.adjusted(self._fitted_blocks, covariance)
        renames = avoiding(model.terms, ["unexplained"])
        terms = [*(renames.get(term, term) for term in model.terms), "unexplained"]
        names = [block_label(block, list(model.views)) for block in model.layout.blocks]
        blocks = xr.Dataset(coords={"block": np.array(names, dtype=str)})
        rows = blocks if self.by == "block" else model.factors().labels
        coords = rows.assign_coords(term=terms).coords
        dims = (self.by, "term")
        return xr.Dataset({"share": (dims, share), "adjusted_share": (dims, adjusted)}, coords)


def _as_linear(
    formula: FormulaFunction, model: Model, training: Training
) -> tuple[Model, Training]:
    """A fit of parametric terms, as the linear one on their columns that it is."""
    design = formula.terms.parametric_columns(training.design)
    unknown = parametric_gaps(formula.terms, training.unknown)
    linear = replace(model, function=formula.linear, coding=model.parametric_coding)
    return linear, replace(training, design=design, unknown=unknown)


def adjustable(training: Training) -> bool:
    """A version 1 archive keeps the figure that it gave, which allows for f's freedom alone."""
    return training.agreement is not None


def from_covariates(effects: Effects) -> tuple[str, Array]:
    """A heading, and ``(factor,)`` the share of all terms together."""
    if effects.adjusted_total is not None:
        return "from covariates", effects.adjusted_total
    driven = effects.training.factor_means.var(axis=0)
    total = driven + effects.model.factor_variance
    return "from covariates, unadjusted", driven / np.where(total > 0, total, 1)


def warn_of_few_counts(model: Model, training: Training) -> None:
    """Shares come out too high for factors that rest on a handful of counts in each sample."""
    gaussian_or_binary = np.zeros(model.layout.n_factors, bool)
    for view, own in zip(model.views.values(), model.layout.of_view, strict=True):
        gaussian_or_binary[own] |= not view.kind.has_depth
    unsure = np.median(training.factors_std**2, axis=0) > MOST_UNSURE * model.factor_variance
    driven = model.factor_variance < (1 - LEAST_SHARE) * model.total_variance
    if (marks := unsure & driven & ~gaussian_or_binary).any():
        warn(
            f"The factors {listing(model.factors().labels['factor'].values[marks])} rest on few "
            "counts in each sample. Their shares from covariates may be too high by ten points "
            "or more."
        )


def by_group(model: Model, training: Training) -> xr.DataArray:
    options = training.options
    if training.group_shares is None:
        raise ValueError('by="group" needs a fit with groups=, the name of a coordinate.')
    labels = groups_of(training.samples.labels, options["groups"], options["sample_dim"])[1]
    coords = model.factors().labels.assign_coords(group=labels, view=list(model.views)).coords
    dims = "group", "view", "factor"
    return xr.DataArray(training.group_shares, coords, dims, "variance_explained")


def _contribution_covariance(model: Model, training: Training, member: Array) -> Array:
    """``(factor, term, term)``. ``member`` marks the columns of each term."""
    n, n_factors = training.factor_means.shape
    if len(member) < 2:
        variance = training.factor_means.var(axis=0)[:, None, None]
        return variance * np.ones((len(member),) * 2)
    centre = training.design.mean(axis=0)
    first = np.zeros((n_factors, len(member), 1))
    second = np.zeros((n_factors, len(member), len(member)))
    for rows in np.array_split(training.design, 1 + n * first.size // _CHUNK_ENTRIES):
        parts = _contributions(model, rows, centre, member).transpose(2, 0, 1)
        first += parts.sum(axis=2, keepdims=True) / n
        second += parts @ parts.transpose(0, 2, 1) / n
    return second - first @ first.transpose(0, 2, 1)


def _contributions(model: Model, design: Array, centre: Array, member: Array) -> Array:
    """``(term, sample, factor)``, adding up to f less a constant.

    A term contributes the average of what it adds first and what it adds last, so an interaction
    of two terms is halved between them. What higher interactions leave is shared evenly.
    """
    function = model.function
    if model.formula is not None:  # Its terms simply add up.
        at_centre = model.formula.contributions(centre[None])
        return np.array(model.formula.contributions(design)) - at_centre
    if (coefficients := function.coefficients) is not None:
        return np.array([(design - centre)[:, own] @ coefficients[own] for own in member])
    full, empty = function(design), function(centre[None])
    first = np.array([function(np.where(own, design, centre)) - empty for own in member])
    last = np.array([full - function(np.where(own, centre, design)) for own in member])
    parts = (first + last) / 2
    active = np.ptp(parts, axis=1, keepdims=True) > 1e-12 * np.abs(full).max(axis=0)
    parts *= active
    return parts + active * (full - empty - parts.sum(axis=0)) / np.maximum(active.sum(axis=0), 1)


def _chance_variance(model: Model, training: Training, member: Array, covariance: Array) -> Array:
    """``(term, factor)``: each degree of freedom fits one sampling variance from noise alone."""
    dof, n = model.function.dof, len(training.design)
    if (coefficients := model.function.coefficients) is not None:
        columns = member @ (coefficients != 0).astype(float)
    else:
        columns = member.sum(axis=1)[:, None] * (np.einsum("ftt->tf", covariance) > 0)
    unbiased = training.sampling_variance * n / np.maximum(n - 1 - dof, 1)
    return columns / np.maximum(columns.sum(axis=0), 1) * dof * unbiased
