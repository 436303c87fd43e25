"""The three ways to choose ranks: penalised likelihood, variance threshold, cross-validation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, warn
from mvfa._progress import Progress, ProgressOption
from mvfa.core.blocks import Layout
from mvfa.core.ml import detection
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.estimate import estimate, first_span
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.rank_search import Ranks, allowed, first_guess, search
from mvfa.engines.ml.folds import fold
from mvfa.engines.ml.reduction import Reduction
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.checks import check_identified, check_views_linked
from mvfa.fitting.choice import plan
from mvfa.fitting.ml.estimator import ROUGH_TOLERANCE
from mvfa.fitting.ml.ranks import in_words, lead_of, noise_spectra
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study
from mvfa.labels.design import Covariates
from mvfa.labels.ranks import parse_ranks, ranks_by_label
from mvfa.results.rank_selection import RankSelection, record


def select_ranks(
    ds: xr.Dataset,
    covariates: Covariates,
    options: Options,
    method: str,
    threshold: float,
    candidates: Iterable[Any] | None,
    n_folds: int,
    partial: bool,
    progress: ProgressOption,
) -> RankSelection:
    """See `SIFAAccessor.select_ranks`."""
    check_choice("method", method, ["auto", "variance", "lcv"])
    if candidates is not None and method != "lcv":
        raise ValueError(f"candidates= goes with method='lcv', not {method!r}.")
    if partial and method == "variance":
        raise ValueError("The variance rule cannot find partly shared blocks; use method='auto'.")
    with Progress(progress, "SIFA ranks") as bar:
        because = None if method == "auto" else f"method={method!r} is the paper's"
        planned = plan(ds, covariates, "auto", options, bar, ml_because=because, drawing=True)
        study = planned.study
        if method == "variance":
            return _by_variance(study, threshold, bar)
        if method == "lcv":
            return _by_cross_validation(study, candidates, n_folds, partial, bar)
        return planned.estimator.select(partial)


def _by_variance(study: Study, threshold: float, bar: Progress) -> RankSelection:
    if not isinstance(threshold, float | np.floating) or not 0 < threshold < 1:
        raise ValueError(f"threshold must lie strictly between 0 and 1, not {threshold!r}.")
    one_pool = np.zeros(study.samples.shape, np.int32)
    with study.reduced(Runner(bar), unit=one_pool) as reduction:
        check_views_linked([view.present for view in reduction.data.views], study.names)
        spectra = detection.variance_spectra(reduction.data)  # Of each view, then of all together.
    *view_ranks, total_rank = (detection.variance_rank(values, threshold) for values in spectra)
    joint, individual = detection.two_step(view_ranks, total_rank)
    max_rank = study.options.max_rank
    if max_rank is not None:
        joint = min(joint, max_rank)
        individual = [min(rank, max_rank - joint) for rank in individual]
    blocks = parse_ranks([joint, *individual], study.names)
    signal = dict(zip(study.names, view_ranks, strict=True))
    signal["total_" if "total" in signal else "total"] = total_rank
    reason = (
        f"Components that hold {threshold:.4g} of the variance: {in_words(signal)}. The ranks "
        "follow by the two-step rule of Li & Jung (2017)."
    )
    shares = {"share": [values / values.sum() for values in spectra]}
    selection = record("variance", reason, study.names, blocks, signal, shares)
    return selection._made_with(study.describe())


class _Folds:
    """Scores ranks by the likelihood of held-out samples, and remembers those that it has tried."""

    def __init__(self, study: Study, reduction: Reduction, n_folds: int, bar: Progress) -> None:
        self.names = study.names
        self.bar = bar
        self.data = reduction.data
        settings = study.settings(bar, reduction)
        tol = max(settings.tol, ROUGH_TOLERANCE)
        self.settings: Settings = replace(settings, tol=tol, report=lambda value: None)
        self.folds = [fold(reduction, number) for number in range(n_folds)]
        self.losses: dict[Ranks, list[float]] = {}
        """The negative log-likelihood of each fold's held-out samples."""

    def signal_rank(self, k: int) -> int:
        """That of view k, as far as ``max_rank`` and every fold allow."""
        limits = [detection.rank_limit(part.training, k) for part in self.folds]
        if self.settings.max_rank is not None:
            limits.append(self.settings.max_rank)
        return min(detection.signal_rank(self.data, k), *limits)

    def score(self, ranks: Ranks) -> float:
        """The mean held-out log-likelihood. Ranks that cannot be fitted are refused."""
        layout = Layout(ranks, len(self.names))
        for part in self.folds:
            check_identified(part.training, layout, self.names)
        self.bar.note("candidate", f"candidate {len(self.losses) + 1}")
        fits = [estimate(part.training, layout, self.settings) for part in self.folds]
        if not all(fit.converged for fit in fits):
            warn(f"Some folds did not converge at {ranks_by_label(ranks, self.names)}.")
        self.losses[ranks] = [-part.score(fit) for part, fit in zip(self.folds, fits, strict=True)]
        return -float(np.mean(self.losses[ranks]))

    def score_in_a_search(self, ranks: Ranks) -> float:
        """The `score`, but ranks that are too high only lose."""
        if not all(allowed(part.training, ranks, self.settings.max_rank) for part in self.folds):
            return -np.inf
        try:
            return self.score(ranks)
        except NoNoiseError:
            return -np.inf


def _by_cross_validation(
    study: Study, candidates: Iterable[Any] | None, n_folds: int, partial: bool, bar: Progress
) -> RankSelection:
    names = study.names
    fold_of_sample = study.folds(n_folds)
    given = None
    if candidates is not None:
        given = [Layout(parse_ranks(ranks, names), len(names)).blocks for ranks in candidates]
        if not given:
            raise ValueError("candidates is empty; give some ranks, or None to search for them.")
    with study.reduced(Runner(bar), unit=fold_of_sample) as reduction:
        data = reduction.data
        folds = _Folds(study, reduction, n_folds, bar)
        signal_ranks = [folds.signal_rank(k) for k in range(len(names))]
        if given is None:
            check_views_linked([view.present for view in data.views], names)
            span = first_span(data, folds.settings, signal_ranks)
            start = first_guess(data, signal_ranks, span)
            chosen = search(data, start, folds.score_in_a_search, partial)
        else:
            chosen = max(dict.fromkeys(given), key=folds.score)
        spectra = noise_spectra(data, signal_ranks)
    losses = np.array(list(folds.losses.values())).T
    table = xr.DataArray(
        losses, dims=("fold", "candidate"), coords={"fold": 1 + np.arange(n_folds)}
    )
    reason = (
        f"The lowest mean negative log-likelihood of held-out samples over {n_folds} folds"
        f"{lead_of(losses.mean(axis=0))}."
    )
    signal = dict(zip(names, signal_ranks, strict=True))
    selection = record("lcv", reason, names, chosen, signal, spectra, list(folds.losses), table)
    return selection._made_with(study.describe())
