"""Each block's variance, split among the terms that drive it."""

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.core.linalg import symmetric_power
from mvfa.labels.blocks import block_label
from mvfa.labels.frames import avoiding
from mvfa.results.model import Model, Training

_CHUNK_ENTRIES = 2**22


def covariate_effects(model: Model, training: Training) -> xr.Dataset:
    """With G the covariance of the terms' contributions, a term gets (G^1/2 1)^2.

    These are the variances of the uncorrelated contributions nearest to the real ones that have
    the same sum. They are never negative, and uncorrelated terms keep their own variances.
    """
    terms, layout = model.coding.terms, model.layout
    member = np.array(model.coding.columns.terms, dtype=object) == np.c_[terms].astype(object)
    member = member.reshape(len(terms), training.design.shape[1])
    covariance = _contribution_covariance(model, training, member)
    chance = _chance_variance(model, training, member, covariance)
    weight = np.ones(layout.n_factors)
    if training.options["estimation"] == "bayes":
        # Length 1 in the data's units would let the view with the largest units decide.
        weight = training.factor_shares.sum(axis=0) / np.maximum(model.total_variance, 1e-300)
    covariance, chance = covariance * weight[:, None, None], chance * weight
    shares = np.empty((2, len(layout.blocks), len(terms) + 1))
    for b, own in enumerate(layout.slices):
        joint = covariance[own].sum(axis=0)
        active = np.diagonal(joint) > 0
        driven = np.zeros(len(terms))
        driven[active] = symmetric_power(joint[active][:, active], 0.5, 0.0).sum(axis=1) ** 2
        total = driven.sum() + model.factor_variance[own] @ weight[own] or 1.0
        shares[0, b, :-1] = driven / total
        shares[1, b, :-1] = (driven - chance[:, own].sum(axis=1)) / total
    shares[..., -1] = 1 - shares[..., :-1].sum(axis=-1)
    renames = avoiding(terms, ["unexplained"])
    coords = {
        "block": np.array([block_label(b, list(model.views)) for b in layout.blocks], dtype=str),
        "term": [*(renames.get(term, term) for term in terms), "unexplained"],
    }
    dims = ("block", "term")
    return xr.Dataset({"share": (dims, shares[0]), "adjusted_share": (dims, shares[1])}, coords)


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
