"""A checked request, and the choice of the estimator that is to carry it out."""

import os
from dataclasses import dataclass
from typing import Any

import xarray as xr

from mvfa._messages import listing
from mvfa._progress import Progress
from mvfa.core.bayes.search.equal_noise import has_unequal_noise
from mvfa.core.blocks import Layout
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.bayes.estimator import BayesEstimator
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.checks import check_ranks, check_ranks_under_a_prior
from mvfa.fitting.covariate_gaps import draw_gaps
from mvfa.fitting.inheritance import inherit, warn_of_options_left_behind
from mvfa.fitting.interface import Estimator
from mvfa.fitting.ml.estimator import LikelihoodEstimator
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study
from mvfa.labels.design import Covariates
from mvfa.labels.groups import many_levels
from mvfa.labels.ranks import parse_ranks, ranks_by_label, with_empty_blocks
from mvfa.results.fit_result import SIFAResult
from mvfa.results.rank_selection import RankSelection


@dataclass(frozen=True)
class Plan:
    """A study, its ranks, and the estimator that is to fit them."""

    study: Study
    layout: Layout | None
    """None if the ranks are to be chosen."""
    runner: Runner
    estimator: Estimator
    searched: bool
    """Whether the ranks are those that an earlier search found."""


def plan(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    bar: Progress,
    checkpoint: str | os.PathLike[str] | None = None,
    ml_because: str | None = None,
    drawing: bool = False,
    all_samples: bool = True,
) -> Plan:
    """Check a request and choose its estimator; only the test of the noise reads the views.

    With ``drawing``, so does `draw_gaps`, if the covariates have any. ``ml_because`` is a clause
    that says why only maximum likelihood will do, if that is so. See `BayesRun` for
    ``all_samples``.
    """
    earlier = ranks if isinstance(ranks, SIFAResult | RankSelection) else None
    inherited = earlier is not None
    searched = isinstance(earlier, RankSelection)
    ranks, options = inherit(ds, ranks, options)
    study = Study(ds, covariates, options)
    if isinstance(earlier, SIFAResult):
        searched = earlier.rank_selection is not None
        warn_of_options_left_behind(earlier, study)

    automatic = isinstance(ranks, str) and ranks == "auto"
    layout = _planned_layout(study, {} if automatic else ranks, inherited)
    blocks = with_empty_blocks(layout.blocks, layout.n_views)
    asked = "auto" if automatic else ranks_by_label(blocks, study.names)
    runner = Runner(bar, None if checkpoint is None else study.checkpoint(checkpoint, asked))
    if options.conditions == "orthogonal":
        ml_because = "the conditions are orthogonal"
    if drawing:
        draw_gaps(study, runner)
    estimator = _choose(BayesRun(study, runner, all_samples), ml_because, automatic, inherited)
    return Plan(study, None if automatic else layout, runner, estimator, searched)


def _planned_layout(study: Study, ranks: Any, inherited: bool) -> Layout:
    """The blocks that ``ranks`` asks for, checked before any data is read."""
    layout = Layout(parse_ranks(ranks, study.names), len(study.names))
    shapes = [view.source.shape for view in study.views]
    if not study.needs_bayes:
        _check_ranks_without_a_prior(layout, study.names, shapes)
    elif not inherited:
        check_ranks_under_a_prior(layout, study.names, shapes)
    max_rank = study.options.max_rank
    for name, factors in zip(study.names, layout.of_view, strict=True):
        if max_rank is not None and len(factors) > max_rank:
            raise ValueError(
                f"The ranks give view {name!r} {len(factors)} factors, but max_rank={max_rank}."
            )
    # A feature has its loadings and about four more numbers, in the estimate and in the result.
    # A sample has about six numbers for each factor.
    n_numbers = 6 * study.samples.shape[0] * layout.n_factors
    for (_, n_features), factors in zip(shapes, layout.of_view, strict=True):
        n_numbers += 2 * n_features * (len(factors) + 4)
    check_memory(8 * n_numbers, f"A result with {layout.n_factors} factors", "Lower the ranks.")
    return layout


def _check_ranks_without_a_prior(
    layout: Layout, names: list[str], shapes: list[tuple[int, int]]
) -> None:
    """Refuse ranks that are too high for maximum likelihood, and say if a prior allows them."""
    try:
        check_ranks(layout, names, shapes)
    except ValueError as refusal:
        try:
            check_ranks_under_a_prior(layout, names, shapes)
        except ValueError:
            raise refusal from None
        raise ValueError(
            f"{refusal} Or pass estimation='bayes', under which a narrow view may share more "
            "factors than it has features."
        ) from None


def _choose(run: BayesRun, ml_because: str | None, automatic: bool, inherited: bool) -> Estimator:
    """The first rule that applies decides. The ``run`` has read nothing yet."""
    study = run.study
    asked = study.options.estimation
    non_gaussian = [name for name, kind in study.likelihoods.items() if not kind.constant_weight]
    if non_gaussian and (asked == "ml" or ml_because):
        cause = "estimation='ml' was given" if asked == "ml" else ml_because
        kinds = " or ".join(dict.fromkeys(study.likelihoods[name].name for name in non_gaussian))
        raise ValueError(
            f"The views {listing(non_gaussian)} are {kinds}, which only estimation='bayes' "
            f"can fit; but that cannot be used, as {cause}."
        )
    if study.flexible and (asked == "ml" or ml_because):
        cause = ml_because or f"estimation='ml' was given{', or came with the ranks' * inherited}"
        raise ValueError(
            f"The smooth or random terms {listing(study.flexible)} need estimation='bayes'; but "
            f"that cannot be used, as {cause}."
        )
    if asked == "bayes" and ml_because:
        raise ValueError(
            f"estimation='bayes' cannot be used, as {ml_because}; use estimation='ml'."
        )
    if asked != "auto":
        study.decide(asked, "the ranks came from it" if inherited else "it was asked for")
    elif non_gaussian:
        verb = "is" if len(non_gaussian) == 1 else "are"
        study.decide("bayes", f"{listing(non_gaussian)} {verb} not Gaussian")
    elif study.flexible:
        study.decide("bayes", f"the term {study.flexible[0]!r} needs a prior")
    elif ml_because or not automatic:
        study.decide("ml", ml_because or "the ranks were given")
    elif many := many_levels(study.design.coding):
        study.decide("bayes", f"{many[0]!r} has so many levels that it needs a random effect")
    else:
        return _by_the_data(run)
    if study.estimation == "bayes":
        return BayesEstimator(run)
    return LikelihoodEstimator(study, run.runner)


def _by_the_data(run: BayesRun) -> Estimator:
    """The paper's estimator, unless some view shows that it would not suit."""
    study = run.study
    with run.reading_views():
        for name, read in zip(study.names, run.reading.read, strict=True):
            if read.screening is not None and read.screening.dirty:
                study.decide("bayes", f"{name!r} has gross entries or very noisy samples")
                return BayesEstimator(run)
        for name, single_view in zip(study.names, run.stages.single_views, strict=True):
            run.note(f"comparing the noise of the features of {name!r}")
            if has_unequal_noise(single_view):
                study.decide("bayes", f"the features of {name!r} differ in their noise")
                return BayesEstimator(run)
    for name, view in zip(study.names, run.reading.views, strict=True):
        if view.mostly_gaps:
            study.decide("bayes", f"{name!r} is mostly gaps, so its loadings need a prior")
            return BayesEstimator(run)
    study.decide("ml", "the noise within each view is equal")
    return LikelihoodEstimator(study, run.runner, noise_checked=True)
