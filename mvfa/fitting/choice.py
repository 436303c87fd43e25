"""Which estimator runs, and the warning when the paper's one is asked for and does not suit."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.core.bayes.search.equal_noise import CLEARLY_UNEQUAL, has_unequal_noise, spread_exceeds
from mvfa.core.blocks import Layout
from mvfa.core.linalg import unit_columns
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.checks import check_ranks
from mvfa.fitting.covariate_gaps import draw_gaps
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study
from mvfa.labels.design import Covariates
from mvfa.labels.groups import many_levels
from mvfa.labels.ranks import parse_ranks, ranks_by_label, with_empty_blocks
from mvfa.results.fit_result import SIFAResult
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection

INSPECTED_SHAPE = 400, 400
"""The samples and features whose residuals are looked at for unequal noise: plenty to see it."""
SPARE_COMPONENTS = 8
"""Taken out of those residuals, so that ranks that are too low do not pass for unequal noise."""


@dataclass(frozen=True)
class Plan:
    """A study, its ranks, and the estimator that is to fit them."""

    study: Study
    layout: Layout | None
    """None if the ranks are to be chosen."""
    runner: Runner
    bayes: BayesRun | None
    """None for maximum likelihood."""
    inherited: bool
    """Whether the ranks are those that an earlier search found."""
    noise_unchecked: bool
    """Whether the estimator was chosen without a look at the noise."""


def plan(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    bar: Progress,
    checkpoint: str | os.PathLike[str] | None = None,
    ml_because: str | None = None,
    drawing: bool = False,
) -> Plan:
    """Check a request and choose its estimator; only the test of the noise reads the views.

    With ``drawing``, so does `draw_gaps`, if the covariates have any.
    """
    inherited = isinstance(ranks, SIFAResult | RankSelection)
    searched = inherited and (isinstance(ranks, RankSelection) or ranks.rank_selection is not None)
    ranks, options = inherit(ds, ranks, options)
    study = Study(ds, covariates, options)
    automatic = isinstance(ranks, str) and ranks == "auto"
    layout = _planned_layout(study, {} if automatic else ranks, inherited)
    blocks = with_empty_blocks(layout.blocks, layout.n_views)
    asked = "auto" if automatic else ranks_by_label(blocks, study.names)
    runner = Runner(bar, None if checkpoint is None else study.checkpoint(checkpoint, asked))
    if options.conditions == "orthogonal":
        ml_because = "the conditions are orthogonal"
    if drawing:
        draw_gaps(study, runner)
    bayes = _choose(study, runner, ml_because, automatic, inherited)
    unchecked = bool(options.estimation != "auto" or ml_because or not automatic)
    return Plan(study, None if automatic else layout, runner, bayes, searched, unchecked)


def inherit(ds: xr.Dataset, ranks: Any, options: Options) -> tuple[Any, Options]:
    """An earlier result's ranks, and its options wherever the caller has left the default."""
    if not isinstance(ranks, SIFAResult | RankSelection):
        return ranks, options
    earlier = ranks._inheritance(ds)
    unset = {name: x for name, x in earlier.items() if getattr(options, name) in (None, "auto")}
    return ranks.ranks, replace(options, **unset)


def _planned_layout(study: Study, ranks: Any, inherited: bool) -> Layout:
    """The blocks that ``ranks`` asks for, checked before any data is read."""
    layout = Layout(parse_ranks(ranks, study.names), len(study.names))
    shapes, most = [view.source.shape for view in study.views], study.options.max_rank
    # A search may have let many shared factors load on a narrow view, which a prior allows.
    if not (inherited and study.options.estimation == "bayes"):
        check_ranks(layout, study.names, shapes)
    for name, own in zip(study.names, layout.of_view, strict=True):
        if most is not None and len(own) > most:
            raise ValueError(
                f"The ranks give view {name!r} {len(own)} factors, but max_rank={most}."
            )
    loadings = sum(p * (len(own) + 4) for (_, p), own in zip(shapes, layout.of_view, strict=True))
    check_memory(
        8 * (2 * loadings + 6 * shapes[0][0] * layout.n_factors),
        f"A result with {layout.n_factors} factors",
        "Lower the ranks.",
    )
    return layout


def _choose(
    study: Study, runner: Runner, ml_because: str | None, automatic: bool, inherited: bool
) -> BayesRun | None:
    """The first rule that applies decides."""
    asked = study.options.estimation
    linked = [name for name, kind in study.likelihoods.items() if not kind.quadratic]
    if linked and (asked == "ml" or ml_because):
        cause = "estimation='ml'" if asked == "ml" else ml_because
        raise ValueError(
            f"The views {listing(linked)} are counts or binary, which only estimation='bayes' "
            f"can fit; but that cannot be used, as {cause}{' was given' * (asked == 'ml')}."
        )
    if asked == "bayes" and ml_because:
        raise ValueError(
            f"estimation='bayes' cannot be used, as {ml_because}; use estimation='ml'."
        )
    if asked != "auto":
        study.decide(asked, "the ranks came from it" if inherited else "it was asked for")
    elif linked:
        study.decide(
            "bayes", f"{listing(linked)} {'is' if len(linked) < 2 else 'are'} not Gaussian"
        )
    elif ml_because or not automatic:
        study.decide("ml", ml_because or "the ranks were given")
    elif many := many_levels(study.design.coding):
        study.decide("bayes", f"{many[0]!r} has so many levels that it needs a random effect")
    else:
        run = BayesRun(study, runner)
        with run.reading_views():
            pairs = zip(study.names, run.estimator.alone, strict=True)
            unequal = next((name for name, alone in pairs if has_unequal_noise(alone)), None)
            views = zip(study.names, run.reading.views, strict=True)
            gappy = next((name for name, view in views if view.mostly_gaps), None)
        if unequal is None and gappy is not None:
            study.decide("bayes", f"{gappy!r} is mostly gaps, so its loadings need a prior")
            return run
        if unequal is None:
            study.decide("ml", "the noise within each view is equal")
            return None
        study.decide("bayes", f"the features of {unequal!r} differ in their noise")
        return run
    return BayesRun(study, runner) if study.estimation == "bayes" else None


def check_equal_noise(
    study: Study, model: Model, training: Training, surveys: dict[int, Survey]
) -> None:
    """Warn if a fit by maximum likelihood leaves clearly unequal residuals."""
    unequal = []
    for k, name in enumerate(study.names):
        if not study.views[k].source.lazy:
            found = _residual_squares(study, model, training, surveys[k], k)
        elif study.options.conditions == "general" and not surveys[k].scattered:
            found = _implied_squares(study, model, training, surveys[k], k)
        else:  # It would take another read.
            continue
        if len(found[0]) > 1 and spread_exceeds(*found, CLEARLY_UNEQUAL):
            unequal.append(name)
    if unequal:
        warn(
            f"The features of {listing(unequal)} clearly differ in their noise, but the paper's "
            "estimator gives a view one noise variance, and spends factors on the noisiest "
            'features. Pass estimation="bayes", which gives each feature its own.'
        )


def _spaced(marks: Array, most: int) -> Array:
    positions = np.flatnonzero(marks)
    return positions[:: -(-len(positions) // most) or 1]


def _residual_squares(
    study: Study, model: Model, training: Training, survey: Survey, k: int
) -> tuple[Array, Array]:
    """Each feature's residual sum of squares and its degrees of freedom, on a part of the view."""
    view, own = model.views[study.names[k]], model.layout.of_view[k]
    rows = _spaced(survey.present, INSPECTED_SHAPE[0])
    columns = _spaced(survey.used & (survey.count > 3 * (len(own) + 2)), INSPECTED_SHAPE[1])
    at = study.views[k].order[columns]
    loadings, values = view.loadings[at], study.views[k].source.array[np.ix_(rows, columns)]
    residuals = (values - view.mean[at]) / view.scale[at] - training.factors[rows][
        :, own
    ] @ loadings.T
    count, residuals = np.isfinite(residuals).sum(axis=0), np.nan_to_num(residuals)
    # Missed factors show in the correlations. Covariances would lead with the noisiest features.
    levelled = unit_columns(residuals)
    values, axes = np.linalg.eigh(levelled.T @ levelled)
    spare = np.flatnonzero(values > (1 + np.sqrt(len(at) / len(rows))) ** 2)
    spare = spare[::-1][: min(SPARE_COMPONENTS, min(residuals.shape) // 3)]
    values, axes = values[spare], axes[:, spare]
    squares = np.sum(residuals**2, axis=0) * (1 - axes**2 @ values)
    # A feature with a large leverage has lent much of its noise to the factors.
    leverage = np.sum(loadings @ np.linalg.pinv(view.loadings.T @ view.loadings) * loadings, axis=1)
    kept = 1 - leverage - np.sum(axes**2, axis=1)
    enough = (kept > 0.25) & (count > 2) & (squares > 0)
    dof = (count - 1) * np.maximum(
        1 - (len(own) + len(spare)) / np.maximum(survey.count[columns], 1), 0.25
    )
    return (squares / np.maximum(kept, 0.25))[enough], dof[enough]


def _implied_squares(
    study: Study, model: Model, training: Training, survey: Survey, k: int
) -> tuple[Array, Array]:
    """At the maximum, a feature's expected residual sum of squares is |y|^2 - v' E[U'U] v."""
    view, own = model.views[study.names[k]], model.layout.of_view[k]
    columns, rows = _spaced(survey.used, 10 * INSPECTED_SHAPE[1]), survey.present
    scores, loadings = training.factors[rows][:, own], view.loadings[study.views[k].order[columns]]
    scores = scores - scores.mean(axis=0)
    second = scores.T @ scores + np.diag(np.sum(training.factors_std[rows][:, own] ** 2, axis=0))
    total = (survey.squares * survey.weight**2)[columns]
    squares = np.maximum(total - np.sum(loadings @ second * loadings, axis=1), 1e-12 * total)
    return squares, np.full(len(columns), max(rows.sum() - len(own) - 1.0, 1.0))
