"""Jobs that multiply a standardised view, (Y - mean) * weight, by thin matrices."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import packed_outer, unpack
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Projection
from mvfa.engines.jobs.survey import Survey, gaps_in
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source, Whole


def _products(
    piece: Piece,
    *,
    complete: bool,
    whole: Whole,
    mean: Array,
    weight: Array,
    right: Array | None = None,
    left: Array | None = None,
    mask_right: Array | None = None,
    mask_left: Array | None = None,
) -> Partials:
    """See `products`. The weights go into the thin matrices, which spares a pass over the piece."""
    centred = np.subtract(piece.blocks[0], mean, dtype=np.float64)
    if not complete:
        gaps = np.isnan(centred)
        np.copyto(centred, 0.0, where=gaps)
    weight = weight[:, None]

    def times(matrix: Array) -> Array:
        return centred @ (matrix * weight)

    def transpose_times(matrix: Array) -> Array:
        return (matrix.T @ centred).T * weight

    outputs: Partials = {}
    if right is not None:
        product = times(right)
        outputs["right", piece.row] = product
        if whole == "rows":
            outputs["back", piece.column] = transpose_times(product)
    if left is not None:
        product = transpose_times(left)
        outputs["left", piece.column] = product
        if whole == "columns":
            outputs["back", piece.row] = times(product)
    if mask_right is not None:
        outputs["mask", piece.row] = ~gaps @ np.where(weight > 0, mask_right, 0)
    if mask_left is not None:
        outputs["mask", piece.column] = (mask_left.T @ ~gaps).T
    return outputs


def products(
    source: Source, mean: Array, weight: Array, complete: bool, whole: Whole = None, **thin: Array
) -> Job:
    """Products with the standardised view Y, or with its mask M of observed entries.

    The ``thin`` matrix ``right`` gives Y @ right as ``"right"``, and ``left`` gives Y' @ left as
    ``"left"``. Either ``mask_right`` or ``mask_left`` gives the like product of M as ``"mask"``.

    With whole rows the pass also gives Y'Y @ ``right``, and with whole columns YY' @ ``left``,
    as ``"back"``. A view that is ``complete`` is not searched for gaps, and has no mask.
    """
    by_row = {name: x for name, x in thin.items() if name in ("left", "mask_left")}
    by_column = {name: x for name, x in thin.items() if name not in by_row}
    by_column |= {"mean": mean, "weight": weight}
    kernel = partial(_products, complete=complete, whole=whole)
    return Job((source,), kernel, concatenated, whole, by_row, by_column)


def standardised(piece: Piece, k: int, mean: Array, weight: Array) -> tuple[Array, Array]:
    """(Y - mean) * weight with 0 in the gaps, and the entries that count: observed and used."""
    seen = ~np.isnan(piece.blocks[k]) & (weight > 0)
    values = np.subtract(piece.blocks[k], mean, dtype=np.float64)
    np.copyto(values, 0.0, where=~seen)
    values *= weight
    return values, seen


def _norms(piece: Piece, *, mean: Array, weight: Array, left: Array) -> Partials:
    flat = left.reshape(len(left), -1)
    outputs = _products(piece, complete=False, whole=None, mean=mean, weight=weight, left=flat)
    product = outputs["left", piece.column].reshape(-1, *left.shape[1:])
    return {("norms", piece.column): np.linalg.norm(product, axis=-1)}


def product_norms(source: Source, survey: Survey, left: Array) -> Job:
    """The norms along the last axis of Y' @ ``left``, which is never held whole."""
    columns = {"mean": survey.mean, "weight": survey.weight}
    return Job((source,), _norms, concatenated, "columns", {"left": left}, columns)


def spread_out(used: Array, values: Array) -> Array:
    """Rows for the used features only, with zeros put in for the rest."""
    full = np.zeros((len(used), *values.shape[1:]))
    full[used] = values
    return full


@dataclass(frozen=True)
class FittedView:
    """A view of any samples, with the fitted parameters of its columns."""

    source: Source
    mean: Array
    weight: Array
    """``(column,)``: 1 / scale, and 0 for a column that the fit does not use."""
    loadings: Array
    """``(column, factor of the view)``."""


def _project(piece: Piece, *, mean: Array, weight: Array, loadings: Array) -> Partials:
    """The fields of `ViewScores`. A piece is searched for gaps only if its sums show some."""
    centred = np.subtract(piece.blocks[0], mean, dtype=np.float64)
    used = weight > 0
    squares = np.einsum("ij,ij->j", centred, centred)
    if np.isfinite(squares).all():
        by_sample = np.full(len(centred), used.sum())
        by_feature = np.where(used, len(centred), 0)
    else:
        seen = ~gaps_in(piece) & used
        np.copyto(centred, 0.0, where=~seen)
        squares = np.einsum("ij,ij->j", centred, centred)
        by_sample = seen.sum(axis=1)
        by_feature = seen.sum(axis=0)
    return {
        ("scores", piece.row): centred @ (loadings * weight[:, None]),
        ("observed", piece.row): by_sample,
        ("squares",): np.array([squares @ weight**2]),
        ("log_jacobian",): np.array([by_feature @ np.log(np.where(used, weight, 1.0))]),
    }


@dataclass(frozen=True)
class ViewScores:
    """What one pass finds of a standardised view Y, with 0 in its gaps."""

    scores: Array
    """``(sample, factor of the view)``: Y @ loadings."""
    observed: Array
    """``(sample,)``: how many of the features in use each one has."""
    squares: float
    log_jacobian: float
    """What turns the log-likelihood of Y into that of the view in its own units."""


class FirstProjections(NamedTuple):
    """Both are keyed by the position of the view."""

    scores: dict[int, ViewScores]
    scattered: dict[int, FittedView]
    """The views that turn out to have scattered gaps."""


def first_projections(views: list[FittedView | None], runner: Runner) -> FirstProjections:
    """One pass over the views that are given."""
    given = {k: view for k, view in enumerate(views) if view is not None}
    jobs = []
    for view in given.values():
        operands = {"mean": view.mean, "weight": view.weight, "loadings": view.loadings}
        jobs.append(Job((view.source,), _project, concatenated, by_column=operands))
    first = FirstProjections({}, {})
    for (k, view), found in zip(given.items(), runner.run(jobs), strict=True):
        first.scores[k] = ViewScores(
            found["scores"], found["observed"], found["squares"][0], found["log_jacobian"][0]
        )
        all_or_none = np.isin(found["observed"], [0, int(np.count_nonzero(view.weight))])
        if not all_or_none.all():
            first.scattered[k] = view
    return first


def project_views(
    views: list[FittedView | None],
    n_factors: int,
    runner: Runner,
    first: FirstProjections | None = None,
) -> tuple[list[Projection | None], Patterns, float]:
    """What an E-step needs from any samples, and the log-Jacobian of the scaling.

    This takes the pass of `first_projections`, and a second for a view with scattered gaps.
    """
    if first is None:
        first = first_projections(views, runner)
    present = {k: found.observed > 0 for k, found in first.scores.items()}
    ones = np.ones(len(next(iter(present.values()))))
    grams = {k: view.loadings.T @ view.loadings for k, view in enumerate(views) if view}
    if first.scattered:
        check_scattered_memory(len(ones), 0, n_factors)
        grams |= _grams_by_sample(first.scattered, runner)
    projections: list[Projection | None] = [None] * len(views)
    for k, found in first.scores.items():
        n_entries = found.observed.sum()
        projections[k] = Projection(found.scores, grams[k], found.squares, present[k], n_entries)
    if first.scattered:
        patterns = Patterns.singletons(ones)
    else:
        patterns = Patterns.of_views(list(present.values()), ones)
    log_jacobian = float(sum(found.log_jacobian for found in first.scores.values()))
    return projections, patterns, log_jacobian


def _grams_by_sample(views: dict[int, FittedView], runner: Runner) -> dict[int, Array]:
    """``(sample, factor, factor)`` for each view: V'V over the features that a sample has."""
    jobs = []
    for view in views.values():
        outer = packed_outer(view.loadings)
        jobs.append(products(view.source, view.mean, view.weight, complete=False, mask_right=outer))
    return {
        k: unpack(found["mask"], view.loadings.shape[1])
        for (k, view), found in zip(views.items(), runner.run(jobs), strict=True)
    }


def check_scattered_memory(n_samples: int, n_features: int, n_factors: int) -> None:
    """Scattered gaps give each sample, and each feature, small matrices of its own."""
    # The E-step holds about twelve for each sample, and the M-step three for each feature.
    n_matrices = 12 * n_samples + 3 * n_features
    check_memory(
        8 * n_matrices * (n_factors + 1) ** 2,
        f"Scattered gaps, with {n_samples:,} samples and {n_factors} factors,",
        "Use fewer factors, or drop the features or samples that have the gaps.",
    )
