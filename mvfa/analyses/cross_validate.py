"""Hide some values, fit the rest, and score the predictions."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, check_integer, held_warnings, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.analyses.fit import fit
from mvfa.core.likelihoods import Likelihood
from mvfa.core.statistics.grouping import group_sums
from mvfa.engines.jobs.parts import part_job
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.inheritance import inherit
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study
from mvfa.labels.design import Covariates

LEAST_EXPECTED = 1e-3
"""Expected counts and probabilities are kept this far from impossible, so that no single entry
can decide a score."""


def held_out_score(likelihood: Likelihood, values: Array, hidden: Array, predicted: Array) -> float:
    """1 - deviance / null deviance on the hidden entries; NaN if there is nothing to explain."""
    kept = np.isfinite(values) & ~hidden
    known = np.where(kept, values, 0.0)
    null = np.broadcast_to(known.sum(axis=0) / np.maximum(kept.sum(axis=0), 1), values.shape)
    scored = hidden & kept.any(axis=0)
    if likelihood.has_depth:
        expected = kept @ null[0]
        depth = known.sum(axis=1) / np.where(expected > 0, expected, 1.0)
        depth[expected == 0] = np.median(depth[expected > 0])
        null, scored = null * depth[:, None], scored & (null > 0)
    lowest, highest = likelihood.mean_range
    means = np.clip(
        [predicted[scored], null[scored]], lowest + LEAST_EXPECTED, highest - LEAST_EXPECTED
    )
    fitted, total = (likelihood.deviance(values[scored], mean).sum() for mean in means)
    return float(1 - fitted / total) if total > 0 else np.nan


def _folds(study: Study, matrices: list[Array], task: str, n_folds: int) -> list[Array]:
    """For each view, the fold that hides each entry or sample; -1 for none."""
    generator = np.random.default_rng(study.seed)
    if task == "entries":
        return [generator.integers(n_folds, size=x.shape, dtype=np.int16) for x in matrices]
    present = np.column_stack([np.isfinite(x).any(axis=1) for x in matrices])
    groups, folds = study.groups, np.full(present.shape, -1)
    # Samples are dealt in turn to the folds, and within a fold to the views that they have.
    turn = generator.permutation(len(present) if groups is None else groups.max() + 1)
    if groups is not None:  # A group loses a view in all its samples, or they would give it away.
        study.folds(n_folds)
        turn, present = (
            turn[groups],
            (group_sums(groups, np.ones(len(groups))) @ present)[groups] > 0,
        )
    place = turn // n_folds % np.maximum(present.sum(axis=1), 1)
    loses = present & (np.cumsum(present, axis=1) - 1 == place[:, None])
    folds = np.where(loses, (turn % n_folds)[:, None], folds)
    return [column[:, None] for column in folds.T]


def cross_validate(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    task: str,
    n_folds: int,
    progress: ProgressOption,
) -> xr.DataArray:
    """See `SIFAAccessor.cross_validate`."""
    check_choice("task", task, ["entries", "views"])
    study = Study(ds, covariates, inherit(ds, ranks, options)[1])
    if check_integer("n_folds", n_folds, 2) > min(n := study.samples.shape[0], 1000):
        raise ValueError(f"n_folds={n_folds} is more than 1,000, or than the {n} samples.")
    check_memory(
        80 * sum(view.source.array.size for view in study.views),
        "Cross-validation, which holds the views in memory,",
        "Run it on fewer samples or features.",
    )
    held = Runner().run([part_job(view.source) for view in study.views])
    matrices = [
        view.by_feature(x["part"].T.astype(float)).T
        for view, x in zip(study.views, held, strict=True)
    ]
    folds, scores = _folds(study, matrices, task, n_folds), np.empty((n_folds, len(matrices)))
    options = replace(study.options, views=study.names, random_state=study.seed)
    with (
        Progress(progress, "SIFA cross-validation", n_folds) as bar,
        held_warnings() as caught,
    ):
        for number in range(n_folds):
            hidden = [
                (fold == number) & np.isfinite(x) for fold, x in zip(folds, matrices, strict=True)
            ]
            training = study.ds.copy()
            for array, x, mask in zip(study.arrays.values(), matrices, hidden, strict=True):
                training[array.name] = array.dims, np.where(mask, np.nan, x).reshape(array.shape)
            filled = fit(training, covariates, ranks, options, progress=False).impute(
                training, covariates
            )
            for k, (name, array) in enumerate(study.arrays.items()):
                predicted = filled[array.name].to_numpy().reshape(n, -1)
                scores[number, k] = held_out_score(
                    study.likelihoods[name], matrices[k], hidden[k], predicted
                )
            bar.advance()
    # Each warning comes once. A fold's own gaps make features constant, which says nothing.
    for message, category in dict.fromkeys(caught):
        if "constant features" not in message:
            warn(message, category)
    coords = {"fold": 1 + np.arange(n_folds), "view": study.names}
    return xr.DataArray(scores, coords, ("fold", "view"), "held_out_score", {"task": task})
