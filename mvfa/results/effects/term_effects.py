"""The partial effect of a formula's term, on a grid over its covariates, with a 95% band.

f is linear in its coefficients, so each point of the grid is one contrast of them.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import MOST_VALUES, evenly
from mvfa.core.regression.basis import Basis, BasisFunction
from mvfa.core.regression.formula_function import FormulaFunction
from mvfa.core.regression.terms import Term, Terms, in_chunks
from mvfa.engines.passes.resources import check_memory
from mvfa.labels.coding import Coding, Variable
from mvfa.labels.formula import FormulaError, parse
from mvfa.labels.formula_terms import build_terms
from mvfa.labels.frames import Frame, avoiding
from mvfa.labels.groups import constant_within
from mvfa.results.effects.mixed_blocks import mixed_blocks
from mvfa.results.model import Model, Training

MOST_BACKGROUND = 256
"""Settings of the other covariates that an interaction is averaged over."""
QUARTILES = 0.25, 0.5, 0.75
"""Where a number that modifies another covariate's effect is held."""


@dataclass(frozen=True)
class _Axis:
    """One covariate's points."""

    name: str
    columns: Array
    points: Array
    settings: Array
    """``(point, column)``: as the design holds them."""


def term_effect(model: Model, training: Training, term: str, n_points: int) -> xr.DataArray | None:
    """None for a fit without a formula, and for a name that is no term or 1-D covariate of it."""
    function = _function(model, training)
    if function is None:
        return None
    names = _covariates(function.terms, model.coding, term)
    if not names:
        return None
    axes = _axes(model.coding, training, function.terms, names, n_points)
    shape = tuple(len(axis.points) for axis in axes)
    n_numbers = len(function.weights) - sum(x.width for x in function.terms.random)
    n_numbers += training.design.shape[1] + model.layout.n_factors
    check_memory(32 * math.prod(shape) * n_numbers, f"The effect of {term!r}", "Lower n_points.")

    grid = np.zeros((math.prod(shape), training.design.shape[1]))
    for axis, index in zip(axes, np.indices(shape), strict=True):
        grid[:, axis.columns] = axis.settings[index.ravel()]
    columns = np.concatenate([axis.columns for axis in axes])
    effect, half_width = _on_grid(model, training, function, grid, columns)

    coords = {axis.name: axis.points for axis in axes}
    frame = Frame(tuple(coords), shape, xr.Dataset(coords=coords))
    found = frame.label_with(model.factors(), effect.reshape(*shape, effect.shape[1]))
    found = found.rename(avoiding(found.dims, ["lower", "upper"]))
    half_width = half_width.reshape(found.shape)
    ends = {"lower": found.values - half_width, "upper": found.values + half_width}
    return found.assign_coords({end: (found.dims, x) for end, x in ends.items()}).rename(
        "partial_effect"
    )


def _function(model: Model, training: Training) -> FormulaFunction | None:
    """A formula of main effects was fitted as the list that it is, and gets its terms only here."""
    options = training.options
    if model.formula is not None or "formula" not in options:
        return model.formula
    if options["covariate_model"]["name"] != "linear" or not model.coding.labels:
        return None
    assert isinstance(model.function, BasisFunction)
    terms = build_terms(parse(options["formula"]), model.coding, training.design)
    return FormulaFunction.parametric(terms, model.function)


def _covariates(terms: Terms, coding: Coding, wanted: str) -> list[str]:
    """Those of the term that is meant. A covariate stands for the fullest smooth along it."""
    owners = coding.columns.terms
    by_name = {x.name: list(dict.fromkeys(owners[j] for j in x.columns)) for x in terms.every}
    if wanted not in by_name and wanted not in coding.terms:
        with contextlib.suppress(FormulaError, IndexError):  # It may be spelled with other spaces.
            wanted = parse(f"~{wanted}").terms[-1].name
    if wanted in by_name:
        names = by_name[wanted]
    elif wanted in coding.terms:
        along = [x for x in terms.smooth if wanted in (owners[j] for j in x.parts[0].columns)]
        names = max((by_name[x.name] for x in along), key=len, default=[wanted])
    else:
        return []
    wide = [name for name in names if len(coding.named(name)) > 1]
    if wide and len(names) > 1:
        raise ValueError(
            f"The covariates {listing(wide)} have several columns, so {wanted!r} has no grid to "
            "be shown on. Read its coefficients, or give the columns as separate covariates."
        )
    return [] if wide else names


def _axes(
    coding: Coding, training: Training, terms: Terms, names: list[str], n_points: int
) -> list[_Axis]:
    """The covariates of a smooth, or else the first continuous one, are sampled finely and lead."""
    values = {}
    for name in names:
        column = coding.columns_of(name)[0]
        known = slice(None) if training.unknown is None else ~training.unknown[:, column]
        values[name] = training.design[known, column]
    owners = coding.columns.terms
    fields = [[owners[j] for j in term.parts[0].columns] for term in terms.smooth]
    continuous = [x for x in names if not coding.named(x)[0].levels and len(set(values[x])) > 2]
    fine = next((x for x in fields if x == names[: len(x)] and len(x) > 1), continuous[:1])
    ordered = [*fine, *(name for name in names if name not in fine)]
    return [
        _axis(coding.named(x)[0], coding.columns_of(x), values[x], n_points * (x in fine))
        for x in ordered
    ]


def _axis(variable: Variable, columns: Array, values: Array, n_points: int) -> _Axis:
    """Without ``n_points``, a number is taken at its few values or at its quartiles."""
    levels = np.array(variable.levels)
    if variable.kind == "label":
        return _Axis(variable.term, columns, levels, 1.0 + np.arange(len(levels))[:, None])
    if variable.kind == "categorical":
        return _Axis(variable.term, columns, levels, np.eye(len(levels))[:, 1:])
    numbers = np.unique(values)
    if n_points:
        numbers = np.linspace(numbers[0], numbers[-1], n_points)
    elif len(numbers) > MOST_VALUES:
        numbers = np.unique(np.quantile(values, QUARTILES))
    return _Axis(variable.term, columns, variable.in_own_type(numbers), numbers[:, None])


def _contrasts(term: Term, design: Array, grid: Array, columns: Array) -> Array:
    """``(point, column)``: a term's average with ``columns`` set as on the grid, less its mean."""
    others = np.setdiff1d(term.columns, columns)
    averages_to_zero = term.kind == "deviation" and term.parts[1].columns[0] in others
    if len(others) == len(term.columns) or averages_to_zero:
        return np.zeros((len(grid), term.width))
    background, counts = np.unique(design[:, others], axis=0, return_counts=True)
    if len(background) > MOST_BACKGROUND:
        background = evenly(np.repeat(background, counts, axis=0), MOST_BACKGROUND)
        counts = np.ones(len(background), int)
    rows = grid.copy()
    average = np.zeros((len(grid), term.width))
    for setting, count in zip(background, counts, strict=True):
        rows[:, others] = setting
        average += term(rows) * count / counts.sum()
    total = sum(term(design[chunk]).sum(axis=0) for chunk in in_chunks(len(design)))
    return average - total / len(design)


def _on_grid(
    model: Model, training: Training, function: FormulaFunction, grid: Array, columns: Array
) -> tuple[Array, Array]:
    """``(point, factor)``: the effect, and half the width of its band."""
    terms = function.terms
    design = training.design
    dense = [_contrasts(term, design, grid, columns) for term in terms.parametric + terms.smooth]
    contrasts = np.hstack([grid[:, :0], *dense])
    effect = contrasts @ function.weights[: contrasts.shape[1]]
    on_grid = function.contributions(grid, len(dense))
    in_samples = function.contributions(design, len(dense))
    for term, at_points, at_samples in zip(terms.random, on_grid, in_samples, strict=True):
        if term.column in columns:
            effect += at_points - at_samples.mean(axis=0)

    # A difference between groups is known only as well as their number allows.
    groups = training.groups
    numbers = design[:, np.setdiff1d(columns, model.coding.level_columns)]
    between = groups is not None and constant_within(groups, numbers).any()
    most_freedom = groups.max() - 1 if groups is not None and between else np.inf
    contrasts[:, : terms.n_parametric] /= Basis.standardising(
        terms.parametric_columns(design)
    ).scale
    blocks = mixed_blocks(model, training, terms)
    widths = [block.half_widths(contrasts, terms.codes(grid), most_freedom) for block in blocks]
    return effect, np.hstack([effect[:, :0], *widths])
