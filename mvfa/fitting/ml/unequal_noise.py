"""The warning when the paper's estimator is asked for, and the noise does not suit it."""

import numpy as np

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.search.equal_noise import spread_exceeds
from mvfa.core.linalg import unit_columns
from mvfa.engines.jobs.survey import Survey
from mvfa.fitting.study import Study
from mvfa.results.model import Model, Training

INSPECTED_SHAPE = 400, 400
"""The samples and features whose residuals are looked at for unequal noise: plenty to see it."""
SPARE_COMPONENTS = 8
"""Taken out of those residuals, so that ranks that are too low do not pass for unequal noise."""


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
        if len(found[0]) > 1 and spread_exceeds(*found, tuning.CLEARLY_UNEQUAL):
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
