"""The doubtful samples of a fit: noisy, extreme, or with a view that is another sample's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.scoring.sample_model import Findings, relative_noise
from mvfa.core.scoring.sample_noise import SampleNoise
from mvfa.core.statistics import doubtful, mismatch
from mvfa.engines.jobs.projections import FittedView
from mvfa.engines.passes.runner import Runner
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.results.findings.fitted_data import fitted_views
from mvfa.results.findings.leading import LEAST_SHARE
from mvfa.results.model import Doubts, Model, Training, ViewModel
from mvfa.results.prediction.absent_views import signal_metric
from mvfa.results.prediction.new_samples import edited

FINDINGS = "noisy", "extreme", "mismatch"
NOISY, EXTREME, MISMATCH = range(3)
LEVEL = 0.05
"""The chance that sound data get any finding at all."""
MOST_PATTERNS = 32
"""Of absent views, the commonest, among whose samples mismatches are looked for."""


def check_screened(training: Training, name: str) -> Array:
    """The samples' noise levels, which older archives lack."""
    if training.sample_noise is None:
        raise ValueError(
            f"This result comes from an archive of version 1 or 2, which does not hold what {name} "
            "needs. Fit the model again."
        )
    return training.sample_noise


def diagnose(model: Model, training: Training, ds: xr.Dataset) -> tuple[Doubts, Array]:
    """The doubts about all samples, and their noise levels, whether or not the fit used any."""
    given = fitted_views(model, training, ds)
    views = dict(model.views)
    if training.doubts is None:
        views = {name: _with_sample_noise(model, k) for k, name in enumerate(views)}
    sources = [LabelledSource.of(name, given[name]) for name in views]
    everyone = np.ones(len(training.factors), bool)
    with Progress("auto", "SIFA") as bar, naming_culprits(sources, training.samples):
        runner = Runner(bar)
        aligned: list[FittedView | None] = []
        for k, (view, labelled) in enumerate(zip(views.values(), sources, strict=True)):
            source = edited(view, labelled.source, labelled.order, runner)
            offset = None if training.offsets is None else training.offsets[:, k]
            aligned.append(view.aligned_with(source, labelled.order, offset))
        found = replace(model, views=views).infer(aligned, training.factor_means, runner, everyone)
    rows = np.flatnonzero(everyone)
    return doubts(model, training.factor_shares, found, rows), relative_noise(found)


def _with_sample_noise(model: Model, k: int) -> ViewModel:
    """View k, with a weak prior for its samples' noise, which a fit that is not robust lacks."""
    view = list(model.views.values())[k]
    if not view.kind.constant_weight:
        return view
    noise = np.full(len(view.used), model.noise_variance[k]) if view.noise is None else view.noise
    deviation = np.sqrt(model.total_variance[model.layout.of_view[k]])
    return replace(view, noise=noise, sample_noise=SampleNoise(tuning.CLEARLY_UNEQUAL, deviation))


def doubts(model: Model, shares: Array, found: Findings, rows: Array) -> Doubts:
    """From findings that are detailed for ``rows``. ``shares`` is ``(view, factor)``."""
    present = found["present"]
    # Bonferroni's adjustment, over the tests for noise, extremes, and two kinds of mismatch.
    adjustment = np.log(4 * present.sum())
    threshold = np.log(LEVEL) - adjustment
    of_noise = _noisy(model, found)
    # Of millions of samples, only the detailed and the noisy ones are tabulated.
    listed = np.union1d(rows, np.flatnonzero((of_noise < threshold).any(axis=1)))
    detailed = np.searchsorted(listed, rows)
    log_p = np.zeros((len(FINDINGS), len(listed), present.shape[1]))
    log_p[NOISY] = of_noise[listed]
    for k, own in enumerate(model.layout.of_view):
        seen = present[rows, k]
        scores = found[f"alone{k}"][seen][:, shares[k, own] >= LEAST_SHARE]
        log_p[EXTREME, detailed[seen], k] = doubtful.extreme(scores)
    tested = _mismatches(model, found, present[rows])
    swapped = tested.as_a_pair < threshold
    matches = np.full(log_p.shape[1:], -1)
    matches[detailed] = rows[np.where(swapped, tested.partner, tested.best)]

    # A swap explains why a sample looks extreme. Else a noisy or extreme view matches nothing.
    log_p[EXTREME, detailed[swapped.any(axis=1)]] = 0
    sound = (log_p[:, detailed] >= threshold).all(axis=(0, 2))
    log_p[MISMATCH, detailed] = np.minimum(tested.as_a_pair, tested.by_itself * sound[:, None])
    holds = log_p < threshold
    log_p += adjustment
    row, view_of = np.nonzero(holds.any(axis=0))
    finding = holds[:, row, view_of].argmax(axis=0)
    worst = np.argsort(log_p[finding, row, view_of], kind="stable")
    row, view_of, finding = (column[worst] for column in (row, view_of, finding))
    match = np.where(finding == MISMATCH, matches[row, view_of], -1)
    return Doubts(listed[row], view_of, finding, np.exp(log_p[finding, row, view_of]), match)


def _noisy(model: Model, found: Findings) -> Array:
    """``(sample, view)``: the logarithms of p-values, and 0 where a view is absent."""
    log_p = relative_noise(found)  # Each column is replaced in turn.
    for k, view in enumerate(model.views.values()):
        seen = found["present"][:, k]
        dof = max(view.used.sum() - len(model.layout.of_view[k]), 1)
        if seen.any():
            log_p[seen, k] = doubtful.noisy(log_p[seen, k], dof)
        log_p[~seen, k] = 0.0
    return log_p


def _mismatches(model: Model, found: Findings, present: Array) -> mismatch.Mismatches:
    """``(sample, view)``. A sample is judged among all that have at least its views."""
    tested = mismatch.Mismatches.none(*present.shape)
    patterns, index, sizes = np.unique(present, axis=0, return_inverse=True, return_counts=True)
    for number in np.argsort(-sizes)[:MOST_PATTERNS]:
        views = np.flatnonzero(patterns[number]).tolist()
        among = np.flatnonzero(present[:, views].all(axis=1))
        judged = index.ravel()[among] == number
        estimates = {k: _estimates(model, found, k, among) for k in views}
        for k in views if len(views) > 1 else ():
            others = [estimates[j] for j in views if j != k]
            side_by_side = mismatch.Estimates(
                np.hstack([other.mean for other in others]),
                np.hstack([other.excess_variance for other in others]),
            )
            of_view = mismatch.mismatches(estimates[k], side_by_side)
            of_view = of_view._replace(best=among[of_view.best], partner=among[of_view.partner])
            for of_all, values in zip(tested, of_view, strict=True):
                of_all[among[judged], k] = values[judged]
    return mismatch.blamed(tested, present.sum(axis=1) == 2)


def _estimates(model: Model, found: Findings, k: int, rows: Array) -> mismatch.Estimates:
    """From all of view k's factors: even individual ones may correlate faintly with other views.

    Every view gets the same total variance.
    """
    scores = found[f"alone{k}"][rows]
    variance = found[f"alone_variance{k}"][rows]
    metric = signal_metric(list(model.views.values())[k], standardised=True)
    metric /= np.sqrt(np.sum((scores @ metric).var(axis=0))) or 1.0
    excess = np.maximum(variance - np.median(variance, axis=0), 0)
    return mismatch.Estimates(scores @ metric, excess @ metric**2)


def as_table(model: Model, training: Training, found: Doubts) -> pd.DataFrame:
    matches = training.samples.at(np.maximum(found.match, 0))
    return pd.DataFrame(
        {
            "sample": training.samples.at(found.row),
            "view": [list(model.views)[k] for k in found.view],
            "finding": [FINDINGS[number] for number in found.finding],
            "p_adjusted": found.p_adjusted,
            "matches": pd.Series(matches, dtype=object).where(found.match >= 0, None),
        }
    )


def gross_table(model: Model, training: Training) -> pd.DataFrame:
    """See `SIFAResult.gross_entries`."""
    rows = []
    for k, (name, view) in enumerate(model.views.items() if training.gross else ()):
        gross = training.gross[k]
        factors = training.factors[gross.rows][:, model.layout.of_view[k]]
        signal = np.sum(factors * view.loadings[gross.columns], axis=1)
        expected = view.mean[gross.columns] + view.scale[gross.columns] * signal
        labels = training.samples.at(gross.rows), view.features.at(gross.columns)
        rows += [(name, *entry) for entry in zip(*labels, gross.values, expected, strict=True)]
    table = pd.DataFrame(rows, columns=["view", "sample", "feature", "value", "expected"])
    return table.astype({"value": float, "expected": float})
