"""Exact reductions of views in one pass: held whole, as a Gram matrix, or pooled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import significant_eigenpairs
from mvfa.core.ml.data import Data, Pool
from mvfa.core.ml.view_forms import DenseView, MaskedView, View
from mvfa.core.scoring.patterns import Patterns
from mvfa.engines.jobs.survey import Scaling, Survey, centre, survey_arrays, surveyed
from mvfa.engines.passes.job import Job, Partials, Piece
from mvfa.engines.passes.tiling import Source


def _long_enough(short: int) -> int:
    """The length of piece at which a Gram product outweighs the adding up of its output.

    That is eight times the short side, or less where such a piece would pass 64 MB in float64.
    """
    return min(8 * short, max(2**23 // short, min(short, 4096)))


def held_view(source: Source, block: Array, scaling: Scaling) -> tuple[View, Survey]:
    values, moments, observed = centre(Piece((block,), (source.name,), 0, 0))
    float32 = block.dtype == np.float32
    survey = Survey(moments.count, moments.mean, moments.squares, observed, scaling, float32)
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
    values, moments, observed = centre(piece)
    if not np.all(used):
        values *= used
    if by_feature:
        deviation = np.sqrt(moments.squares / np.maximum(moments.count, 1))
        if not training.all():
            _, own, _ = centre(replace(piece, blocks=(piece.blocks[0][training],)))
            deviation = np.sqrt(own.squares / np.maximum(own.count, 1))
        deviation *= used
        values *= (deviation > 0) / np.where(deviation > 0, deviation, 1.0)
        logs = np.log(deviation[deviation > 0]).sum()
    else:
        logs = 0.0
    sums = {("gram",): values @ values.T, ("log_scale",): np.array(logs)}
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
    count: int
    mean: Array
    centred: Array

    def __add__(self, other: "_Comoments") -> "_Comoments":
        # C = C1 + C2 + (m2 - m1)(m2 - m1)' n1 n2 / (n1 + n2), so no large mean is squared.
        count, gap = self.count + other.count, other.mean - self.mean
        centred = np.outer(gap * (self.count * other.count / count), gap)
        centred += self.centred
        centred += other.centred
        return _Comoments(count, self.mean + gap * (other.count / count), centred)


def _pooled(
    piece: Piece, *, expand: Callable[[Array], Array], design: Array, unit: Array
) -> Partials:
    basis = expand(design)
    edges = np.cumsum([basis.shape[1], *(block.shape[1] for block in piece.blocks)])
    joined, means = piece.scratch(len(basis), edges[-1]), [basis.mean(axis=0)]
    joined[:, : edges[0]] = basis - means[0]
    views = [slice(*pair) for pair in pairwise(edges)]
    found = [centre(piece, k, out=joined[:, own])[1:] for k, own in enumerate(views)]
    mean = np.concatenate([*means, *(moments.mean for moments, _ in found)])
    present = [observed > 0 for _, observed in found]
    # One pool for each pair of a pattern of absent views and a unit.
    labels = Patterns.of_views(present, np.ones(len(basis))).index * (unit.max() + 1) + unit
    partials: Partials = {}
    squares = np.zeros(len(mean))
    for label in np.unique(labels):
        members, shift, rows = np.flatnonzero(labels == label), np.zeros(len(mean)), joined
        if len(members) < len(joined):
            shift = (rows := joined[members]).mean(axis=0)
            rows -= shift
        pool = _Comoments(len(rows), mean + shift, rows.T @ rows)
        squares += pool.centred.diagonal() + len(rows) * shift**2
        pattern = tuple(bool(seen[members[0]]) for seen in present)
        partials["pool", int(unit[members[0]]), pattern] = pool
    for k, (own, (moments, observed)) in enumerate(zip(views, found, strict=True)):
        partials |= surveyed(piece, replace(moments, squares=squares[own]), observed, k)
    return partials


def pool_job(
    sources: Sequence[Source], design: Array, expand: Callable[[Array], Array], unit: Array
) -> Job:
    """Cross-products of [basis, views] of tall data, for each unit and pattern of absent views."""

    def finish(partials: Partials) -> dict[str, Array]:
        arrays = {n: x for k in range(len(sources)) for n, x in survey_arrays(partials, k).items()}
        keys = sorted(key for key in partials if key[0] == "pool")
        arrays |= {"unit": np.array([key[1] for key in keys])}
        arrays |= {"present": np.array([key[2] for key in keys])}
        for name in ("count", "mean", "centred"):
            arrays[name] = np.array([getattr(partials[key], name) for key in keys])
        return arrays

    width = sum(source.shape[1] for source in sources)
    kernel, rows = partial(_pooled, expand=expand), {"design": design, "unit": unit}
    return Job(tuple(sources), kernel, finish, "rows", rows, least_piece=_long_enough(width))


def pooled_data(arrays: dict[str, Array], surveys: Sequence[Survey]) -> Data:
    """Centre and scale the cross-products, drop unused features, and make rows of them."""
    n_basis = arrays["mean"].shape[1] - sum(len(survey.mean) for survey in surveys)
    centre_ = np.concatenate([np.zeros(n_basis), *(survey.mean for survey in surveys)])
    weight = np.concatenate([np.ones(n_basis), *(survey.weight for survey in surveys)])
    widths, kept = [len(survey.mean) for survey in surveys], np.flatnonzero(weight)
    pools = []
    fields = (arrays[name] for name in ("count", "mean", "centred", "present", "unit"))
    for count, mean, centred, present, unit in zip(*fields, strict=True):
        live = (weight * np.repeat([True, *present], [n_basis, *widths]))[kept]
        # About the view's mean, the cross-products of (1, x) are n (1, m)(1, m)' + C.
        first = np.concatenate([[1.0], (mean - centre_)[kept] * live])
        gram = count * np.outer(first, first)
        gram[1:, 1:] += centred[np.ix_(kept, kept)] * np.outer(live, live)
        pools.append(Pool(gram, int(count), tuple(present), int(unit)))
    return Data.of_pools(pools, [survey.n_features for survey in surveys])
