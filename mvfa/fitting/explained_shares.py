"""The variance that a result explains in each sample, and so in each group, from one more pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.observed_view import exact_type
from mvfa.core.likelihoods import Likelihood
from mvfa.core.likelihoods.explained import explained_and_total
from mvfa.core.statistics.grouping import group_sums
from mvfa.engines.jobs.survey import Range
from mvfa.engines.passes.job import Job, Partials, Piece, ordered
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.study import Study
from mvfa.labels.sources import LabelledSource
from mvfa.results.model import Model, Training, ViewModel

MOST_OVERSHOOT = 2.0
"""A sound fit may expect somewhat more than a feature's greatest count, but not twice as much."""


def _of_piece(
    piece: Piece, *, likelihood: Likelihood, n_features: int, **operands: Array
) -> Partials:
    block = piece.blocks[0]
    if likelihood.has_depth:
        block = block.astype(exact_type(block, n_features), copy=False)
        operands = {name: array.astype(block.dtype) for name, array in operands.items()}
    signal = operands.pop("scores") @ operands.pop("loadings").T
    totals = explained_and_total(likelihood, block, signal, **operands)
    partials: Partials = {("totals", piece.row): totals}
    if likelihood.has_depth:
        observed = block * np.exp(-operands["offset"])[:, None]
        fitted = np.where(np.isnan(block), np.nan, likelihood.mean(signal + operands["intercept"]))
        partials["observed", piece.column] = Range.of(observed)
        partials["fitted", piece.column] = Range.of(fitted)
    return partials


def _joined(partials: Partials) -> dict[str, Array]:
    observed, fitted = (
        np.concatenate([np.empty(0), *(part.greatest for part in ordered(partials, name))])
        for name in ("observed", "fitted")
    )
    borne_out = (fitted > observed) & (fitted < MOST_OVERSHOOT * observed)
    return {
        "totals": np.concatenate(ordered(partials, "totals")),
        "ceiling": np.where(borne_out, fitted, observed),
    }


def explained_job(
    labelled: LabelledSource, view: ViewModel, scores: Array, offset: Array, null: Array
) -> Job:
    """Its ``totals`` are those of `explained_and_total`, and its ``ceiling`` is that of `Depth`.

    ``null`` is over the view's columns.
    """
    at = labelled.order
    by_column = {
        "loadings": view.loadings[at],
        "intercept": np.nan_to_num(view.mean[at]),
        "null": null,
        "weight": (view.used / view.scale)[at],
    }
    if view.parameter is not None:
        by_column["parameter"] = view.parameter[at]
    if view.noise is not None:
        by_column["noise"] = view.noise[at]
    by_row = {"scores": scores, "offset": offset}
    kernel = partial(_of_piece, likelihood=view.kind, n_features=len(at))
    return Job((labelled.source,), kernel, _joined, None, by_row, by_column, elementwise=True)


def with_group_shares(
    study: Study, runner: Runner, nulls: Sequence[Array], model: Model, training: Training
) -> Training:
    """``nulls`` are each view's intercepts in a model without factors, over its columns."""
    if study.groups is None:
        return training
    offsets = training.offsets
    if offsets is None:
        offsets = np.zeros((len(study.groups), len(nulls)))
    jobs = []
    for k, view in enumerate(model.views.values()):
        scores = training.factors[:, model.layout.of_view[k]]
        jobs.append(explained_job(study.views[k], view, scores, offsets[:, k], nulls[k]))
    shares = []
    assert training.sample_noise is not None
    by_view = zip(runner.run(jobs), training.factor_shares, training.sample_noise.T, strict=True)
    for found, overall, noise in by_view:
        present = found["totals"][:, 1] > 0
        sums = group_sums(study.groups, np.where(present, 1 / np.fmax(noise, 1), 0.0))
        explained, total = (sums @ found["totals"]).T
        of_group = np.clip(explained / np.where(total > 0, total, np.nan), 0, 1)
        # A group's share is divided as the whole is, by how much of each factor the group holds.
        squares = sums @ training.factors**2
        parts = overall * squares / np.maximum(squares.sum(axis=0), 1e-300)
        parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        shares.append(parts * of_group[:, None])
    return replace(training, group_shares=np.stack(shares, axis=1), n_passes=runner.n_passes)
