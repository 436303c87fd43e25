"""Gaussian views seen through their fitted loadings, by passes that only add up."""

from dataclasses import dataclass, field

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import masked_grams, pack, unpack
from mvfa.core.scoring.evidence import Projection
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.sample_noise import SampleNoise
from mvfa.engines.jobs.survey import gaps_in
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source


@dataclass(frozen=True)
class FittedView:
    """A view of any samples, with the fitted parameters of its columns."""

    source: Source
    mean: Array
    weight: Array
    """``(column,)``: 1 / scale, and 0 for a column that the fit does not use."""
    loadings: Array
    """``(column, factor of the view)``."""
    sample_noise: SampleNoise | None = field(default=None, kw_only=True)
    """If samples have noise levels of their own. The view's noise must then be 1."""


def _project(piece: Piece, *, mean: Array, weight: Array, loadings: Array) -> Partials:
    """The fields of `ViewScores`. A piece is searched for gaps only if its sums show some."""
    centred = np.subtract(piece.blocks[0], mean, dtype=np.float64)
    used = weight > 0
    with np.errstate(invalid="ignore"):
        centred *= weight
    squares = np.einsum("ij,ij->i", centred, centred)
    if np.isfinite(squares).all():
        by_sample = np.full(len(centred), used.sum())
        by_feature = np.where(used, len(centred), 0)
    else:
        seen = ~gaps_in(piece) & used
        np.copyto(centred, 0.0, where=~seen)
        squares = np.einsum("ij,ij->i", centred, centred)
        by_sample = seen.sum(axis=1)
        by_feature = seen.sum(axis=0)
    return {
        ("scores", piece.row): centred @ loadings,
        ("observed", piece.row): by_sample,
        ("squares", piece.row): squares,
        ("log_jacobian",): np.array([by_feature @ np.log(np.where(used, weight, 1.0))]),
    }


@dataclass(frozen=True)
class ViewScores:
    """What one pass finds of a standardised view Y, with 0 in its gaps."""

    scores: Array
    """``(sample, factor of the view)``: Y @ loadings."""
    observed: Array
    """``(sample,)``: how many of the features in use each one has."""
    squares: Array
    """``(sample,)``."""
    log_jacobian: Array
    """One number, which turns the log-likelihood of Y into that of the view in its own units."""


@dataclass(frozen=True)
class Projected:
    """What an E-step needs from any samples."""

    projections: list[Projection | None]
    patterns: Patterns
    log_jacobian: float
    sample_noise: Array
    """``(sample, view)``; 1 in a view that has no `SampleNoise`."""


class TooManyPatternsError(Exception):
    """The samples need a matrix each, and should be taken a few at a time."""


def _scores(views: dict[int, FittedView], runner: Runner) -> dict[int, ViewScores]:
    jobs = []
    for view in views.values():
        operands = {"mean": view.mean, "weight": view.weight, "loadings": view.loadings}
        jobs.append(Job((view.source,), _project, concatenated, by_column=operands))
    return {k: ViewScores(**found) for k, found in zip(views, runner.run(jobs), strict=True)}


def project_views(
    views: list[FittedView | None], n_factors: int, runner: Runner, most_patterns: float = np.inf
) -> Projected:
    """This takes one pass, and a second for a view with scattered gaps."""
    given = {k: view for k, view in enumerate(views) if view is not None}
    scores = _scores(given, runner)
    ones = np.ones(len(scores[min(given)].observed))
    grams = {k: view.loadings.T @ view.loadings for k, view in given.items()}
    scattered = {
        k: view
        for k, view in given.items()
        if not np.isin(scores[k].observed, [0, int(np.count_nonzero(view.weight))]).all()
    }
    if scattered:
        if len(ones) > most_patterns:
            raise TooManyPatternsError
        check_scattered_memory(len(ones), 0, n_factors)
        grams |= _grams_by_sample(scattered, runner)
    projections = {}
    noise = np.ones((len(ones), len(views)))
    for k, found in scores.items():
        present = found.observed > 0
        totals = found.squares, found.observed
        projection = Projection(
            found.scores, grams[k], found.squares.sum(), present, found.observed.sum()
        )
        if (model := given[k].sample_noise) is not None:
            noise[:, k] = model.multipliers(projection, *totals)
            if len(ones) > most_patterns and noise.max() > 1:
                raise TooManyPatternsError
            projection = model.weighted(projection, *totals, noise[:, k])
        projections[k] = projection
    if any(projection.gram.ndim == 3 for projection in projections.values()):
        patterns = Patterns.singletons(ones)
    else:
        patterns = Patterns.of_views([view.present for view in projections.values()], ones)
    log_jacobian = float(sum(found.log_jacobian[0] for found in scores.values()))
    return Projected([projections.get(k) for k in range(len(views))], patterns, log_jacobian, noise)


def _observed_grams(piece: Piece, *, weight: Array, loadings: Array) -> Partials:
    seen = ~np.isnan(piece.blocks[0]) & (weight > 0)
    return {("grams", piece.row): pack(masked_grams(seen, loadings))}


def _grams_by_sample(views: dict[int, FittedView], runner: Runner) -> dict[int, Array]:
    """``(sample, factor, factor)`` for each view: V'V over the features that a sample has."""
    jobs = []
    for view in views.values():
        operands = {"weight": view.weight, "loadings": view.loadings}
        jobs.append(Job((view.source,), _observed_grams, concatenated, by_column=operands))
    return {
        k: unpack(found["grams"], view.loadings.shape[1])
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
