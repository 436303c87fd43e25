"""The variance that each factor explains in each group of samples, from one more pass."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.statistics.driven_variance import group_sums
from mvfa.engines.bayes.streamed_entries import explained_job
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.study import Study
from mvfa.results.model import Model, Training


def with_group_shares(
    study: Study, runner: Runner, nulls: Sequence[Array], model: Model, training: Training
) -> Training:
    """``nulls`` are each view's intercepts in a model without factors, over its columns."""
    if study.groups is None:
        return training
    n, jobs = len(study.groups), []
    for k, (view, own) in enumerate(zip(model.views.values(), model.layout.of_view, strict=True)):
        at, offsets = study.views[k].order, training.offsets
        rows = {
            "scores": training.factors[:, own],
            "offset": np.zeros(n) if offsets is None else offsets[:, k],
        }
        columns = {
            "loadings": view.loadings[at],
            "centre": np.nan_to_num(view.mean[at]),
            "null": nulls[k],
            "weight": (view.used / view.scale)[at],
            "parameter": view.parameter[at],
        }
        jobs.append(explained_job(study.views[k].source, view.kind, rows, columns))
    shares = []
    for found, overall in zip(runner.run(jobs), training.factor_shares, strict=True):
        sums = group_sums(study.groups, (found["totals"][:, 1] > 0) * 1.0)
        explained, total = (sums @ found["totals"]).T
        # A group's share is divided as the whole is, by how much of each factor the group holds.
        squares = sums @ training.factors**2
        parts = overall * squares / np.maximum(squares.sum(axis=0), 1e-300)
        parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        shares.append(
            parts * np.clip(explained / np.where(total > 0, total, np.nan), 0, 1)[:, None]
        )
    return replace(training, group_shares=np.stack(shares, axis=1), n_passes=runner.n_passes)
