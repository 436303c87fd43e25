"""Exact reductions of views in one pass: held whole, as a Gram matrix, or pooled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import significant_eigenpairs
from mvfa.core.ml.data import Data, Pool
from mvfa.core.ml.view_forms import DenseView, MaskedView, View
from mvfa.core.scoring.patterns import Patterns
from mvfa.engines.jobs.survey import Scaling, Survey, centre, survey_arrays, surveyed
from mvfa.engines.passes.job import Job, Partials, Piece
from mvfa.engines.passes.tiling import Source

_ASPECT = 8
"""In a piece this many times as long as wide, a Gram product outweighs adding up its output."""
_LARGEST_PIECE = 2**23
"""Entries: 64 MB in float64."""
_LONGEST_SQUARE = 4096
"""A square piece may pass that size up to this length, since a shorter one would be too slow."""


def _long_enough(short: int) -> int:
    """The least length of a piece, for the Gram matrix of a side of length ``short``."""
    affordable = max(_LARGEST_PIECE // short, min(short, _LONGEST_SQUARE))
    return min(_ASPECT * short, affordable)


def held_view(source: Source, block: Array, scaling: Scaling) -> tuple[View, Survey]:
    """A view in memory, centred and scaled, and without the features that are left out."""
    piece = Piece((block,), (source.name,), 0, 0)
    values, moments, observed = centre(piece)
    survey = Survey.of(survey_arrays(surveyed(piece, moments, observed)), scaling)
    values = np.compress(survey.used, values, axis=1)
    values /= survey.scale[survey.used]
    mask = ~np.isnan(block)[:, survey.used]
    present = np.count_nonzero(mask, axis=1) > 0
    if not mask[present].all():
        return MaskedView.holding(values, mask), survey
    return DenseView(values, present, survey.n_features), survey


def _gram(
    piece: Piece, *, by_feature: bool, training: Array, used: Array | bool = True
) -> Partials:
    """The survey of some whole columns, and their part of YY' and of the sum of log(scale)."""
    values, moments, observed = centre(piece)
    if not np.all(used):
        values *= used
    log_scale = 0.0
    if by_feature:
        in_training = moments
        if not training.all():
            _, in_training, _ = centre(replace(piece, blocks=(piece.blocks[0][training],)))
        deviation = np.sqrt(in_training.squares / np.maximum(in_training.count, 1))
        varies = (deviation > 0) & used
        values *= np.divide(1.0, deviation, out=np.zeros_like(deviation), where=varies)
        log_scale = np.log(deviation[varies]).sum()
    sums = {("gram",): values @ values.T, ("log_scale",): np.array(log_scale)}
    return surveyed(piece, moments, observed) | sums


def gram_job(
    source: Source, scaling: Scaling, training: Array | None = None, used: Array | None = None
) -> Job:
    """YY' over the ``used`` features, which are scaled by their spread in the ``training`` rows."""

    def finish(partials: Partials) -> dict[str, Array]:
        return survey_arrays(partials) | {name: partials[name,] for name in ("gram", "log_scale")}

    n = source.shape[0]
    rows = {"training": np.ones(n, bool) if training is None else training}
    kernel = partial(_gram, by_feature=scaling == "feature")
    columns = {} if used is None else {"used": used}
    return Job((source,), kernel, finish, "columns", rows, columns, least_piece=_long_enough(n))


def gram_view(gram: Array, survey: Survey) -> DenseView:
    """Z with ZZ' = YY'. Its columns are orthogonal, so Q = Y'Z (Z'Z)^-1."""
    values, vectors = significant_eigenpairs(gram)
    scores = vectors * np.sqrt(values) * survey.present[:, None]
    if survey.scaling == "view":
        scores /= survey.scale[0]
    return DenseView(np.ascontiguousarray(scores), survey.present, survey.n_features)


@dataclass(frozen=True)
class _Comoments:
    """Of the columns [basis, views], over the samples of one pool."""

    count: int
    mean: Array
    centred: Array
    """The cross-products about ``mean``."""

    def __add__(self, other: "_Comoments") -> "_Comoments":
        # C = C1 + C2 + (m2 - m1)(m2 - m1)' n1 n2 / (n1 + n2), so no large mean is squared.
        count = self.count + other.count
        gap = other.mean - self.mean
        centred = np.outer(gap * (self.count * other.count / count), gap)
        centred += self.centred
        centred += other.centred
        return _Comoments(count, self.mean + gap * (other.count / count), centred)


def _pooled(
    piece: Piece, *, expand: Callable[[Array], Array], design: Array, unit: Array
) -> Partials:
    """The survey of some whole rows, and the `_Comoments` of each of their pools."""
    # Join [basis, views], each centred on its mean in this piece.
    basis = expand(design)
    edges = np.cumsum([basis.shape[1], *(block.shape[1] for block in piece.blocks)])
    columns = [slice(edges[k], edges[k + 1]) for k in range(len(piece.blocks))]
    joined = piece.scratch(len(basis), edges[-1])
    basis_mean = basis.mean(axis=0)
    joined[:, : edges[0]] = basis - basis_mean
    moments = []
    observed = []
    for k, of_view in enumerate(columns):
        _, view_moments, view_observed = centre(piece, k, out=joined[:, of_view])
        moments.append(view_moments)
        observed.append(view_observed)
    mean = np.concatenate([basis_mean, *(view.mean for view in moments)])

    # One pool for each pair of a pattern of absent views and a unit.
    present = [count > 0 for count in observed]
    patterns = Patterns.of_views(present, np.ones(len(basis)))
    labels = patterns.index * (unit.max() + 1) + unit
    partials: Partials = {}
    squares = np.zeros(len(mean))
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        rows = joined
        shift = np.zeros(len(mean))  # The pool's mean, less the piece's.
        if len(members) < len(joined):
            rows = joined[members]
            shift = rows.mean(axis=0)
            rows -= shift
        pool = _Comoments(len(rows), mean + shift, rows.T @ rows)
        squares += pool.centred.diagonal() + len(rows) * shift**2
        pattern = tuple(bool(in_view[members[0]]) for in_view in present)
        partials["pool", int(unit[members[0]]), pattern] = pool

    for k, of_view in enumerate(columns):
        partials |= surveyed(piece, replace(moments[k], squares=squares[of_view]), observed[k], k)
    return partials


def pool_job(
    sources: Sequence[Source], design: Array, expand: Callable[[Array], Array], unit: Array
) -> Job:
    """Cross-products of [basis, views] of tall data, for each unit and pattern of absent views."""

    def finish(partials: Partials) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        for k in range(len(sources)):
            arrays |= survey_arrays(partials, k)
        keys = sorted(key for key in partials if key[0] == "pool")
        arrays["unit"] = np.array([unit for _, unit, _ in keys])
        arrays["present"] = np.array([pattern for _, _, pattern in keys])
        for name in ("count", "mean", "centred"):
            arrays[name] = np.array([getattr(partials[key], name) for key in keys])
        return arrays

    width = sum(source.shape[1] for source in sources)
    kernel = partial(_pooled, expand=expand)
    rows = {"design": design, "unit": unit}
    return Job(tuple(sources), kernel, finish, "rows", rows, least_piece=_long_enough(width))


def pooled_data(arrays: dict[str, Array], surveys: Sequence[Survey]) -> Data:
    """Centre and scale the outputs of `pool_job`, drop unused features, and make rows of them."""
    widths = [len(survey.mean) for survey in surveys]
    n_basis = arrays["mean"].shape[1] - sum(widths)
    overall_mean = np.concatenate([np.zeros(n_basis), *(survey.mean for survey in surveys)])
    weight = np.concatenate([np.ones(n_basis), *(survey.weight for survey in surveys)])
    kept = np.flatnonzero(weight)
    pools = []
    for i, present in enumerate(arrays["present"]):
        count = int(arrays["count"][i])
        in_pool = np.repeat([True, *present], [n_basis, *widths])
        pool_weight = np.where(in_pool, weight, 0.0)[kept]
        # About the view's mean, the cross-products of (1, x) are n (1, m)(1, m)' + C.
        mean = np.append(1.0, (arrays["mean"][i] - overall_mean)[kept] * pool_weight)
        gram = count * np.outer(mean, mean)
        centred = arrays["centred"][i][np.ix_(kept, kept)]
        gram[1:, 1:] += centred * np.outer(pool_weight, pool_weight)
        pools.append(Pool(gram, count, tuple(present), int(arrays["unit"][i])))
    return Data.of_pools(pools, [survey.n_features for survey in surveys])
