"""The choice of ranks by penalised likelihood, and its record."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.ml import detection
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.core.ml.rank_search import Choice, choose_ranks
from mvfa.core.ml.spectrum import spectrum
from mvfa.core.statistics.grouping import Grouping
from mvfa.engines.ml.reduction import Reduction
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.checks import check_power, thinly_linked
from mvfa.fitting.study import Study
from mvfa.results.rank_selection import RankSelection, record

NOISE_COMPONENTS = 10
"""Recorded beyond each view's signal rank: enough for a plot to show the noise floor."""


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
        if not strictly:
            choice = replace(choice, ranks=choice.with_partial)
        choices.append(choice)
        layout = Layout(choice.ranks, len(study.names))
        same = warm is not None and warm.layout.blocks == layout.blocks
        return estimate(data, layout, settings, warm if same else None)

    found = reduction.solve(step, settings)
    check_power(present, study.groups, found.layout, study.names)
    choice = next(made for made in choices[::-1] if made.ranks == found.layout.blocks)
    reason = _explain(study, reduction, choice, strictly)
    signal = dict(zip(study.names, choice.signal_ranks, strict=True))
    spectra = noise_spectra(reduction.data, choice.signal_ranks)
    tried = list(choice.trials)
    scores = _scores(choice, reduction.log_jacobian)
    selection = record("auto", reason, study.names, choice.ranks, signal, spectra, tried, scores)
    return found, selection._made_with(study.describe())


def _scores(choice: Choice, log_jacobian: float) -> xr.DataArray:
    """Each candidate's penalty less its log-likelihood, in the views' own units."""
    trials = choice.trials.values()
    likelihood = np.array([trial.log_likelihood for trial in trials]) + log_jacobian
    penalty = np.array([trial.penalty for trial in trials])
    coords = {"log_likelihood": ("candidate", likelihood), "penalty": ("candidate", penalty)}
    return xr.DataArray(penalty - likelihood, dims="candidate", coords=coords)


def _explain(study: Study, reduction: Reduction, choice: Choice, strictly: bool) -> str:
    """The reason for a choice, in sentences. It is also a warning if a limit decided it."""
    signal = dict(zip(study.names, choice.signal_ranks, strict=True))
    scores = _scores(choice, reduction.log_jacobian)
    if choice.ranks:
        reason = (
            f"Components above each view's own noise: {in_words(signal)}. A search from there "
            "kept the factors that gain more likelihood than noise "
            f"could{lead_of(scores.values)}."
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
            reason += "; use partial=True to find them."
            warn(reason)
        else:
            reason += ", so those have a block of their own."
    sizes = map(len, Layout(choice.ranks, len(study.names)).of_view)
    full = [
        study.names[k]
        for k, size in enumerate(sizes)
        if 1 < detection.rank_limit(reduction.data, k) <= size and k not in choice.too_small
    ]
    if full:
        reason += (
            f" The search stopped at its limit in {listing(full)}, whose spectrum has no flat "
            "noise floor. If the features differ in scale, try scale='feature'; or set the ranks."
        )
        warn(reason)
    return reason


def _most_shared(study: Study, runner: Runner, present: list[Array]) -> Array | None:
    """``(view, view)``: the most factors that two views may share, if shuffles must tell.

    The penalised likelihood judges chance as for many independent samples. Groups, or a few
    samples in common, agree far better than that; the Bayesian search allows for both.
    """
    if len(present) < 2 or not (Grouping.of(study.groups) or _overlap_in_few(present)):
        return None
    run = BayesRun(study, runner)
    with run.reading_views():
        support = run.stages.search().state.structure.support.astype(int)
    return support @ support.T


def _overlap_in_few(present: list[Array]) -> bool:
    """Whether two views have factors that the few samples in common cannot pin down."""
    return any((present[k] != present[j]).any() for k, j in thinly_linked(present))


def in_words(ranks: dict[str, int]) -> str:
    return ", ".join(f"{name} {rank}" for name, rank in ranks.items())


def lead_of(scores: Array) -> str:
    """A clause that says by how much the lowest score wins."""
    if len(scores) < 2:
        return ""
    best, second = np.sort(scores)[:2]
    return f"; the best of {len(scores)} candidates leads by {second - best:.1f}"


def noise_spectra(data: Data, signal_ranks: list[int]) -> dict[str, list[Array]]:
    """By view, the leading components' shares of variance, and what noise could reach."""
    spectra: dict[str, list[Array]] = {"share": [], "noise_level": []}
    for k, rank in enumerate(signal_ranks):
        values, levels = detection.thresholds(data, k, rank + NOISE_COMPONENTS)
        total = spectrum(data, k, 1).total
        spectra["share"].append(values / total)
        spectra["noise_level"].append(levels / total)
    return spectra
