"""Jobs that multiply a standardised view, (Y - mean) * weight, by thin matrices."""

from dataclasses import dataclass
from functools import partial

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
    piece: Piece, *, complete: bool, whole: Whole, mean: Array, weight: Array, **thin: Array
) -> Partials:
    values = np.subtract(piece.blocks[0], mean, dtype=np.float64)
    if not complete:
        gaps = np.isnan(values)
        np.copyto(values, 0.0, where=gaps)
    weight = weight[:, None]

    def right(matrix: Array) -> Array:
        return values @ (matrix * weight)

    def left(matrix: Array) -> Array:
        return (matrix.T @ values).T * weight

    by_row, by_column = {}, {}
    if "right" in thin:
        by_row["right"] = right(thin["right"])
        if whole == "rows":
            by_column["back"] = left(by_row["right"])
    if "left" in thin:
        by_column["left"] = left(thin["left"])
        if whole == "columns":
            by_row["back"] = right(by_column["left"])
    if "mask_right" in thin:
        by_row["mask"] = ~gaps @ (thin["mask_right"] * (weight > 0))
    if "mask_left" in thin:
        by_column["mask"] = (thin["mask_left"].T @ ~gaps).T
    rows: Partials = {(name, piece.row): x for name, x in by_row.items()}
    return rows | {(name, piece.column): x for name, x in by_column.items()}


def products(
    source: Source, mean: Array, weight: Array, complete: bool, whole: Whole = None, **thin: Array
) -> Job:
    """Y @ ``right`` and Y' @ ``left``; or ``mask_right``, ``mask_left`` for the mask of Y.

    With whole rows the pass also gives Y'Y @ ``right``, and with whole columns YY' @ ``left``,
    as ``"back"``.
    """
    by_row = {name: x for name, x in thin.items() if name.endswith("left")}
    by_column = {name: x for name, x in thin.items() if name.endswith("right")}
    kernel = partial(_products, complete=complete, whole=whole)
    by_column |= {"mean": mean, "weight": weight}
    return Job((source,), kernel, concatenated, whole, by_row, by_column)


def standardised(piece: Piece, k: int, mean: Array, weight: Array) -> tuple[Array, Array]:
    """(Y - mean) * weight with 0 in the gaps, and the entries that count: observed and used."""
    seen = ~np.isnan(piece.blocks[k]) & (weight > 0)
    values = np.subtract(piece.blocks[k], mean, dtype=np.float64)
    np.copyto(values, 0.0, where=~seen)
    values *= weight
    return values, seen


def _norms(piece: Piece, *, mean: Array, weight: Array, left: Array) -> Partials:
    thin = {"mean": mean, "weight": weight, "left": left.reshape(len(left), -1)}
    image = _products(piece, complete=False, whole=None, **thin)["left", piece.column]
    return {("norms", piece.column): np.linalg.norm(image.reshape(-1, *left.shape[1:]), axis=-1)}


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
    loadings: Array


def _projection(piece: Piece, *, mean: Array, weight: Array, loadings: Array) -> Partials:
    values = np.subtract(piece.blocks[0], mean, dtype=np.float64)
    used = weight > 0
    observed, count = np.full(len(values), used.sum()), len(values) * used
    squares = np.einsum("ij,ij->j", values, values)
    if not np.isfinite(squares).all():
        seen = ~gaps_in(piece) & used
        np.copyto(values, 0.0, where=~seen)
        observed, count = seen.sum(axis=1), seen.sum(axis=0)
        squares = np.einsum("ij,ij->j", values, values)
    totals = [squares @ weight**2, count @ np.log(np.where(used, weight, 1.0))]
    return {
        ("scores", piece.row): values @ (loadings * weight[:, None]),
        ("observed", piece.row): observed,
        ("totals",): np.array(totals),
    }


def first_projections(
    views: list[FittedView | None], runner: Runner
) -> tuple[dict[int, dict[str, Array]], dict[int, FittedView]]:
    """One pass: each given view's outputs, and the views that turn out to have scattered gaps."""
    given = {k: view for k, view in enumerate(views) if view is not None}
    jobs = [
        Job(
            (view.source,),
            _projection,
            concatenated,
            by_column={"mean": view.mean, "weight": view.weight, "loadings": view.loadings},
        )
        for view in given.values()
    ]
    outputs = dict(zip(given, runner.run(jobs), strict=True))
    scattered = {
        k: view
        for k, view in given.items()
        if not np.isin(outputs[k]["observed"], [0, int(np.count_nonzero(view.weight))]).all()
    }
    return outputs, scattered


def project_views(
    views: list[FittedView | None],
    n_factors: int,
    runner: Runner,
    first: tuple[dict[int, dict[str, Array]], dict[int, FittedView]] | None = None,
) -> tuple[list[Projection | None], Patterns, float]:
    """What an E-step needs from any samples, and the log-Jacobian of the scaling.

    This takes the pass of `first_projections`, and a second for a view with scattered gaps.
    """
    outputs, scattered = first or first_projections(views, runner)
    ones = np.ones(len(next(iter(outputs.values()))["observed"]))
    grams = {k: view.loadings.T @ view.loadings for k, view in enumerate(views) if view}
    if scattered:
        check_scattered_memory(len(ones), 0, n_factors)
        jobs = [
            products(v.source, v.mean, v.weight, False, None, mask_right=packed_outer(v.loadings))
            for v in scattered.values()
        ]
        for k, out in zip(scattered, runner.run(jobs), strict=True):
            grams[k] = unpack(out["mask"], len(grams[k]))
    projections: list[Projection | None] = [None] * len(views)
    for k, out in outputs.items():
        observed, squares = out["observed"], out["totals"][0]
        projections[k] = Projection(out["scores"], grams[k], squares, observed > 0, observed.sum())
    present = [out["observed"] > 0 for out in outputs.values()]
    patterns = Patterns.singletons(ones) if scattered else Patterns.of_views(present, ones)
    return projections, patterns, float(sum(out["totals"][1] for out in outputs.values()))


def check_scattered_memory(n_samples: int, n_features: int, n_factors: int) -> None:
    """Scattered gaps give each sample, and each feature, small matrices of its own."""
    check_memory(
        # The E-step holds about twelve for each sample, and the M-step three for each feature.
        8 * (12 * n_samples + 3 * n_features) * (n_factors + 1) ** 2,
        f"Scattered gaps, with {n_samples:,} samples and {n_factors} factors,",
        "Use fewer factors, or drop the features or samples that have the gaps.",
    )
