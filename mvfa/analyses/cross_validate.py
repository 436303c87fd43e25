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
from mvfa.labels.sources import HIDDEN

LEAST_EXPECTED = 1e-3
"""Expected counts and probabilities are kept this far from impossible, so that no single entry
can decide a score."""
MOST_FOLDS = 1000
"""Each is a whole fit. The limit also lets the fold of every entry be kept in two bytes."""
BYTES_PER_ENTRY = 80
"""About ten copies in float64: the views, a fold's training data, its fit and its predictions."""


def held_out_score(likelihood: Likelihood, values: Array, hidden: Array, predicted: Array) -> float:
    """1 - deviance / null deviance on the hidden entries; NaN if there is nothing to explain.

    The arrays are ``(sample, feature)``. The null model predicts each feature's mean over the
    entries that were kept, and for counts multiplies it by the sample's depth.
    """
    kept = np.isfinite(values) & ~hidden
    known = np.where(kept, values, 0.0)
    feature_means = known.sum(axis=0) / np.maximum(kept.sum(axis=0), 1)
    null = np.broadcast_to(feature_means, values.shape)
    scored = hidden & kept.any(axis=0)
    if likelihood.has_depth:
        expected = kept @ feature_means
        depth = known.sum(axis=1) / np.where(expected > 0, expected, 1.0)
        depth[expected == 0] = np.median(depth[expected > 0])
        null = null * depth[:, None]
        scored &= null > 0

    def deviance(means: Array) -> float:
        lowest, highest = likelihood.mean_range
        possible = np.clip(means[scored], lowest + LEAST_EXPECTED, highest - LEAST_EXPECTED)
        return likelihood.deviance(values[scored], possible).sum()

    null_deviance = deviance(null)
    return float(1 - deviance(predicted) / null_deviance) if null_deviance > 0 else np.nan


def _folds(study: Study, matrices: list[Array], task: str, n_folds: int) -> list[Array]:
    """For each view, the fold that hides each entry or sample; -1 for none."""
    generator = np.random.default_rng(study.seed)
    if task == "entries":
        return [generator.integers(n_folds, size=x.shape, dtype=np.int16) for x in matrices]
    present = np.column_stack([np.isfinite(x).any(axis=1) for x in matrices])
    groups = study.groups
    if groups is None:
        turn = generator.permutation(len(present))
    else:  # A group loses a view in all its samples, or they would give it away.
        study.check_n_folds(n_folds)
        turn = generator.permutation(groups.max() + 1)[groups]
        present_in_group = group_sums(groups, np.ones(len(groups))) @ present > 0
        present = present_in_group[groups]
    # Samples are dealt in turn to the folds, and within a fold to the views that they have.
    turn_in_fold, fold = np.divmod(turn, n_folds)
    lost_place = turn_in_fold % np.maximum(present.sum(axis=1), 1)
    place_of_view = np.cumsum(present, axis=1) - 1  # Among those that the sample has.
    loses = present & (place_of_view == lost_place[:, None])
    folds = np.where(loses, fold[:, None], -1)
    return [column[:, None] for column in folds.T]


def _in_memory(study: Study) -> list[Array]:
    """Each view as a ``(sample, feature)`` matrix, with the features in their own order."""
    check_memory(
        BYTES_PER_ENTRY * sum(view.source.array.size for view in study.views),
        "Cross-validation, which holds the views in memory,",
        "Run it on fewer samples or features.",
    )
    held = Runner().run([part_job(view.source, dtype=float) for view in study.views])
    return [view.by_feature(x["part"].T).T for view, x in zip(study.views, held, strict=True)]


def _with_hidden(study: Study, matrices: list[Array], hidden: list[Array]) -> xr.Dataset:
    """The study's Dataset, with NaN in the hidden entries of each view."""
    ds = study.ds.copy()
    for array, values, mask in zip(study.arrays.values(), matrices, hidden, strict=True):
        kept = np.where(mask, np.nan, values).reshape(array.shape)
        ds[array.name] = array.dims, kept, array.attrs
        if study.likelihoods[str(array.name)].gaps_are_low:
            ds[array.name].encoding[HIDDEN] = mask
    return ds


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
    _, options = inherit(ds, ranks, options)
    study = Study(ds, covariates, options)
    n_samples = study.samples.shape[0]
    check_integer("n_folds", n_folds, 2)
    if n_folds > min(n_samples, MOST_FOLDS):
        raise ValueError(
            f"n_folds={n_folds} is more than {MOST_FOLDS:,}, or than the {n_samples} samples."
        )
    matrices = _in_memory(study)
    folds = _folds(study, matrices, task, n_folds)
    options = replace(options, views=study.names, random_state=study.seed)
    scores = np.empty((n_folds, len(matrices)))
    with (
        Progress(progress, "SIFA cross-validation", n_folds) as bar,
        held_warnings() as caught,
    ):
        for number in range(n_folds):
            hidden = [
                (fold == number) & np.isfinite(x) for fold, x in zip(folds, matrices, strict=True)
            ]
            training = _with_hidden(study, matrices, hidden)
            result = fit(training, covariates, ranks, options, progress=False)
            filled = result.impute(training, covariates)
            for k, (name, array) in enumerate(study.arrays.items()):
                predicted = filled[array.name].to_numpy().reshape(n_samples, -1)
                scores[number, k] = held_out_score(
                    study.likelihoods[name], matrices[k], hidden[k], predicted
                )
            bar.advance()
    # Each warning comes once. A fold's own gaps make features constant, which says nothing.
    for message, category in dict.fromkeys(caught):
        if "constant features" not in message:
            warn(message, category)
    coords = {"fold": 1 + np.arange(n_folds), "view": study.names}
    return xr.DataArray(
        scores, coords, ("fold", "view"), name="held_out_score", attrs={"task": task}
    )
