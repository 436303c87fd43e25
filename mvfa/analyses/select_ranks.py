"""The three ways to choose ranks: penalised likelihood, variance threshold, cross-validation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, listing, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.core.blocks import Block, Layout
from mvfa.core.ml import detection
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, estimate, first_span
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.rank_search import Choice, Ranks, allowed, choose_ranks, first_guess, search
from mvfa.core.ml.spectrum import spectrum
from mvfa.core.statistics.grouping import Grouping
from mvfa.engines.ml.folds import fold
from mvfa.engines.ml.reduction import Reduction
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.checks import check_identified, check_power, check_views_linked, thinly_linked
from mvfa.fitting.choice import plan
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
        if planned.bayes is not None:
            with planned.bayes.reading_views():
                return planned.bayes.select(partial)[1]
        if method == "variance":
            return _by_variance(study, threshold, bar)
        if method == "lcv":
            return _by_cross_validation(study, candidates, n_folds, partial, bar)
        with study.reduced(Runner(bar)) as reduction:
            settings = study.settings(bar, reduction)
            rough = replace(settings, n_starts=1, tol=max(settings.tol, 1e-3))
            return choose_automatically(study, reduction, rough, partial, strictly=True)[1]


def choose_automatically(
    study: Study, reduction: Reduction, settings: Settings, partial: bool, strictly: bool = False
) -> tuple[Estimate, RankSelection]:
    """Choose ranks and fit them. Streamed views are searched again as their subspaces grow.

    Views too small for all that the others share are left out of a block, unless ``strictly``.
    """
    present = [reduction.surveys[k].present for k in range(len(study.names))]
    most_shared = _most_shared(study, reduction.runner, present)
    choices: list[Choice] = []

    def step(data: Data, warm: Estimate | None) -> Estimate:
        choice = choose_ranks(data, settings, partial, most_shared)
        choices.append(choice if strictly else replace(choice, ranks=choice.with_partial))
        layout = Layout(choices[-1].ranks, len(study.names))
        same = warm is not None and warm.layout.blocks == layout.blocks
        return estimate(data, layout, settings, warm if same else None)

    found = reduction.solve(step, settings)
    check_power(present, study.groups, found.layout, study.names)
    choice = next(made for made in choices[::-1] if made.ranks == found.layout.blocks)
    data = reduction.data
    likelihood, penalty = np.array(
        [[t.log_likelihood, t.penalty] for t in choice.trials.values()]
    ).T
    likelihood = likelihood + reduction.log_jacobian
    coords = {"log_likelihood": ("candidate", likelihood), "penalty": ("candidate", penalty)}
    scores = xr.DataArray(penalty - likelihood, dims="candidate", coords=coords)
    signal = dict(zip(study.names, choice.signal_ranks, strict=True))
    if choice.ranks:
        reason = (
            f"Components above each view's own noise: {_pairs(signal)}. A search from there kept "
            f"the factors that gain more likelihood than noise could{_margin(scores.values)}."
        )
    else:
        reason = "No factor stands out from the noise in any view, so every rank is 0."
    if choice.n_copies:
        reason += f" {choice.n_copies} samples only repeat others, and were not counted again."
    if choice.too_small:
        small = listing(study.names[k] for k in choice.too_small)
        reason += (
            f" The other views share more factors than {small} has room for, with so few "
            "features or samples"
        )
        if strictly:
            warn(reason := reason + "; use partial=True to find them.")
        else:
            reason += ", so those have a block of their own."
    sizes = map(len, found.layout.of_view)
    full = [
        study.names[k]
        for k, size in enumerate(sizes)
        if 1 < detection.rank_limit(data, k) <= size and k not in choice.too_small
    ]
    if full:
        reason += (
            f" The search stopped at its limit in {listing(full)}, whose spectrum has no flat "
            "noise floor. If the features differ in scale, try scale='feature'; or set the ranks."
        )
        warn(reason)
    spectra = _noise_spectra(data, choice.signal_ranks)
    tried = list(choice.trials)
    selection = record("auto", reason, study.names, choice.ranks, signal, spectra, tried, scores)
    return found, selection._made_with(study.describe())


def _most_shared(study: Study, runner: Runner, present: list[Array]) -> Array | None:
    """``(view, view)``: the most factors that two views may share, if shuffles must tell.

    The penalised likelihood judges chance as for many independent samples. Groups, or a few
    samples in common, agree far better than that; the Bayesian search allows for both.
    """
    if len(present) < 2 or not (Grouping.of(study.groups) or _overlap_in_few(present)):
        return None
    run = BayesRun(study, runner)
    with run.reading_views():
        support = run.estimator.search().state.structure.support.astype(int)
    return support @ support.T


def _overlap_in_few(present: list[Array]) -> bool:
    """Whether two views have factors that the few samples in common cannot pin down."""
    return any((present[k] != present[j]).any() for k, j in thinly_linked(present))


def _pairs(ranks: dict[str, int]) -> str:
    return ", ".join(f"{name} {rank}" for name, rank in ranks.items())


def _margin(scores: Array) -> str:
    if len(scores) < 2:
        return ""
    best, second = np.sort(scores)[:2]
    return f"; the best of {len(scores)} candidates leads by {second - best:.1f}"


def _noise_spectra(data: Data, signal_ranks: list[int]) -> dict[str, list[Array]]:
    spectra: dict[str, list[Array]] = {"share": [], "noise_level": []}
    for k, rank in enumerate(signal_ranks):
        values, levels = detection.thresholds(data, k, rank + 10)
        spectra["share"].append(values / spectrum(data, k, 1).total)
        spectra["noise_level"].append(levels / spectrum(data, k, 1).total)
    return spectra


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
        f"Components that hold {threshold:.4g} of the variance: {_pairs(signal)}. The ranks "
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
        spectra = _noise_spectra(data, own)
    values = np.array(list(scores.values())).T
    table = xr.DataArray(
        values, dims=("fold", "candidate"), coords={"fold": 1 + np.arange(n_folds)}
    )
    reason = (
        f"The lowest mean negative log-likelihood of held-out samples over {n_folds} folds"
        f"{_margin(values.mean(axis=0))}."
    )
    signal = dict(zip(names, own, strict=True))
    selection = record("lcv", reason, names, chosen, signal, spectra, list(scores), table)
    return selection._made_with(study.describe())
