"""The three ways to choose ranks: penalised likelihood, variance threshold, cross-validation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, warn
from mvfa._progress import Progress, ProgressOption
from mvfa.core.blocks import Block, Layout
from mvfa.core.ml import detection
from mvfa.core.ml.estimate import estimate, first_span
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.rank_search import Ranks, allowed, first_guess, search
from mvfa.engines.ml.folds import fold
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.checks import check_identified, check_views_linked
from mvfa.fitting.choice import plan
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
    with study.reduced(Runner(bar), unit=np.zeros(study.samples.shape, np.int32)) as reduction:
        check_views_linked([view.present for view in reduction.data.views], study.names)
        spectra = detection.variance_spectra(reduction.data)
    *own, total = (detection.variance_rank(values, threshold) for values in spectra)
    joint, individual = detection.two_step(own, total)
    if (most := study.options.max_rank) is not None:
        joint = min(joint, most)
        individual = [min(rank, most - joint) for rank in individual]
    blocks = parse_ranks([joint, *individual], study.names)
    label = "total" + "_" * ("total" in study.names)
    signal = dict(zip([*study.names, label], [*own, total], strict=True))
    reason = (
        f"Components that hold {threshold:.4g} of the variance: {in_words(signal)}. The ranks "
        "follow by the two-step rule of Li & Jung (2017)."
    )
    shares = {"share": [values / values.sum() for values in spectra]}
    return record("variance", reason, study.names, blocks, signal, shares)._made_with(
        study.describe()
    )


def _by_cross_validation(
    study: Study, candidates: Iterable[Any] | None, n_folds: int, partial: bool, bar: Progress
) -> RankSelection:
    (n_samples,), names = study.samples.shape, study.names
    unit, given = study.folds(n_folds), None
    if candidates is not None:
        given = [Layout(parse_ranks(ranks, names), len(names)).blocks for ranks in candidates]
        if not given:
            raise ValueError("candidates is empty; give some ranks, or None to search for them.")
    scores: dict[Ranks, list[float]] = {}
    with study.reduced(Runner(bar), unit=unit) as reduction:
        data, settings = reduction.data, study.settings(bar, reduction)
        settings = replace(settings, tol=max(settings.tol, 1e-3), report=lambda value: None)
        folds = [fold(reduction, number) for number in range(n_folds)]

        def mean_score(ranks: Ranks) -> float:
            layout = Layout(ranks, len(names))
            if given is None and not all(
                allowed(part.training, ranks, settings.max_rank) for part in folds
            ):
                return -np.inf
            for part in folds:
                check_identified(part.training, layout, names)
            bar.note("candidate", f"candidate {len(scores) + 1}")
            try:
                fits = [estimate(part.training, layout, settings) for part in folds]
            except NoNoiseError:
                if given is None:
                    return -np.inf
                raise
            if not all(fit.converged for fit in fits):
                warn(f"Some folds did not converge at {ranks_by_label(ranks, names)}.")
            scores[ranks] = [-part.score(fit) for part, fit in zip(folds, fits, strict=True)]
            return -float(np.mean(scores[ranks]))

        own = [
            min(
                detection.signal_rank(data, k),
                settings.max_rank or n_samples,
                *(detection.rank_limit(part.training, k) for part in folds),
            )
            for k in range(len(names))
        ]
        if given is None:
            check_views_linked([view.present for view in data.views], names)
            start = first_guess(data, own, first_span(data, settings, own))
            chosen: tuple[Block, ...] = search(data, start, mean_score, partial)
        else:
            chosen = max(dict.fromkeys(given), key=mean_score)
        spectra = noise_spectra(data, own)
    values = np.array(list(scores.values())).T
    table = xr.DataArray(
        values, dims=("fold", "candidate"), coords={"fold": 1 + np.arange(n_folds)}
    )
    reason = (
        f"The lowest mean negative log-likelihood of held-out samples over {n_folds} folds"
        f"{lead_of(values.mean(axis=0))}."
    )
    signal = dict(zip(names, own, strict=True))
    selection = record("lcv", reason, names, chosen, signal, spectra, list(scores), table)
    return selection._made_with(study.describe())
