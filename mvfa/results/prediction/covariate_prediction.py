"""A covariate predicted from the views: its posterior when it is unknown, calibrated."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale, inverse, symmetric_power
from mvfa.core.missing_covariates.calibration import (
    Influence,
    best_blend,
    blend,
    left_out,
    tempered,
)
from mvfa.core.missing_covariates.distribution import evenly, patterns
from mvfa.core.missing_covariates.integration import some_of
from mvfa.core.missing_covariates.levels import expected_given_others
from mvfa.core.regression.ridge import N_FOLDS
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior, Projection
from mvfa.core.scoring.sample_model import kept_evidence
from mvfa.labels.coding import Variable
from mvfa.labels.design import Covariates
from mvfa.labels.frames import Frame
from mvfa.labels.groups import LEAST_GROUPS, constant_within
from mvfa.results.model import Anchors, Model, Training
from mvfa.results.prediction.new_samples import Inference, infer

LEAST_ANCHORS = 12
TUNING_ANCHORS = 500
"""Plenty to tune two numbers on."""
VIEW_WEIGHT = 4.0
"""In standard deviations of a covariate. A view has many factors, and none may drown in it."""


def predict(
    model: Model, training: Training, ds: xr.Dataset, term: str, covariates: Covariates
) -> xr.DataArray:
    """See `SIFAResult.predict_covariate`."""
    coding, term = model.coding, str(term)
    if term not in coding.terms:
        known = f"choose from {listing(coding.terms, 30)}" if coding.terms else "the fit has none"
        raise ValueError(f"Unknown covariate {term!r}; {known}.")
    variables = [variable for variable in coding.variables if variable.term == term]
    if len(variables) > 1 and any(variable.kind == "categorical" for variable in variables):
        raise ValueError(
            f"Covariate {term!r} has several categorical columns. To predict them, fit them as "
            "separate terms."
        )
    if variables[0].kind == "label":
        raise ValueError(
            f"Covariate {term!r} has a random effect, whose levels are not predicted. To predict "
            "them, fit it as an ordinary term."
        )
    found = infer(model, training, ds, covariates, hidden=term)
    wanted = np.array([owner == term for owner in coding.columns.terms], bool)
    values = found.design[:, wanted]
    if model.anchors is not None and values.size and model.layout.n_factors:
        evidence = kept_evidence(found.findings)
        for views, rows in patterns(model.anchors.tuned_on(found.findings["present"])):
            calibrated = _calibrated(model, training, found, evidence, wanted, views, rows)
            values[rows] = values[rows] if calibrated is None else calibrated
    return _labelled(values, variables, found.samples).rename(term)


def _prior_precision(model: Model, k: int) -> Array:
    """That under which view k's scores ``alone`` were found."""
    return np.diag(diagonal_scale(np.diag(model.total_variance))[model.layout.of_view[k]] ** -2)


def _as_if_new(model: Model, training: Training, anchors: Anchors) -> Anchors:
    """The anchors' scores as loadings that were fitted without them would give them.

    Loadings lean towards a sample's own noise in proportion to its factors u, and so to its
    covariates. For least squares on p features that adds p E[U'U]^-1 u to V' N^-1 y. The
    Bayesian estimator keeps no factor that is mere noise, and gains nothing by this.
    """
    if model.uncertainty is not None:
        return anchors
    scores = []
    for k, (view, own) in enumerate(zip(model.views.values(), model.layout.of_view, strict=True)):
        alone, precision = anchors.scores[k], anchors.precisions[k]
        present, at = np.isfinite(alone).all(axis=1), np.ix_(anchors.rows, own)
        factors = training.factors[at]
        second = factors[present].T @ factors[present]
        second += np.diag(np.sum(training.factors_std[at][present] ** 2, axis=0))
        lean = view.used.sum() * len(alone) / len(training.factors) * inverse(second)
        scores.append(alone - factors @ lean @ inverse(precision + _prior_precision(model, k)))
    return replace(anchors, scores=tuple(scores))


def _anchors_evidence(model: Model, anchors: Anchors, rows: Array, views: Array) -> Evidence:
    """What some views say of some anchors: scores = (Delta + 1 / total variance) alone."""
    layout, projections = model.layout, list[Projection | None]()
    for k, gram in enumerate(anchors.precisions):
        alone, prior = anchors.scores[k][rows], _prior_precision(model, k)
        present = np.isfinite(alone).all(axis=1) & views[k]
        scores = np.where(present[:, None], alone, 0.0) @ (gram + prior)
        projections.append(Projection(scores, gram, 0.0, present, 0.0))
    patterns = Patterns.of_views([x.present for x in projections if x], np.ones(len(rows)))
    return Evidence.combine(projections, np.ones(layout.n_views), layout, patterns)


def _predictors(model: Model, scores: Sequence[Array], evidence: Evidence, views: Array) -> Array:
    """The scores of some views, each as large as the signal in its standardised features.

    Those of a view that a sample lacks are what the ``evidence`` of its other views makes them.
    """
    prior = np.diag(diagonal_scale(np.diag(model.total_variance)) ** 2)
    factors = Posterior.given(evidence, np.zeros_like(evidence.scores), prior).factors
    parts = []
    for k, view in compress(enumerate(model.views.values()), views):
        filled = np.where(np.isnan(scores[k]), factors[:, model.layout.of_view[k]], scores[k])
        loadings = view.loadings[view.used]
        if view.unit is not None:
            loadings = loadings / view.unit[view.used, None]
        else:
            signal = np.mean(loadings**2 @ model.total_variance[model.layout.of_view[k]])
            loadings = loadings / np.sqrt(signal + model.noise_variance[k])
        parts.append(filled @ symmetric_power(loadings.T @ loadings / len(loadings), 0.5))
    return VIEW_WEIGHT * np.hstack(parts)


def _groups(training: Training, rows: Array, values: Array) -> Array | None:
    """Those of some samples, if each has one value, which its members would give away."""
    if (groups := training.groups) is None:
        return None
    groups = np.unique(groups[rows], return_inverse=True)[1]
    # A term with a level for each group has no others to learn from.
    enough = groups.max() + 1 >= max(LEAST_GROUPS, values.shape[1] + 2)
    return groups if enough and constant_within(groups, values).all() else None


def _calibrated(
    model: Model,
    training: Training,
    found: Inference,
    evidence: Evidence,
    wanted: Array,
    views: Array,
    rows: Array,
) -> Array | None:
    """The ``wanted`` columns of ``rows``, tuned on ``views``; None if few anchors have those."""
    anchors, unknown, variance = model.anchors, found.unknown, model.factor_variance
    assert anchors is not None and unknown is not None
    held = np.column_stack([np.isfinite(x).all(axis=1) for x in anchors.scores])
    usable = anchors.tuned_on(held)[:, views].all(axis=1)
    usable &= unknown.distribution.known[anchors.rows][:, wanted].all(axis=1)
    if usable.sum() < LEAST_ANCHORS:
        return None
    in_sample, anchors = anchors, _as_if_new(model, training, anchors)
    # A random effect has been fitted to the anchors themselves, so they stand for new subjects.
    of_levels = np.isin(np.arange(len(wanted)), model.coding.level_columns)
    columns, design = np.flatnonzero(wanted), np.where(of_levels, 0.0, anchors.design[usable])
    of_anchors = _anchors_evidence(model, anchors, np.flatnonzero(usable), views)
    scores = [x[usable] for x in anchors.scores]
    known = np.hstack([design, _predictors(model, scores, of_anchors, views)])
    # A covariate that was inferred from the views is no predictor of its own.
    gaps = ~unknown.distribution.known[anchors.rows[usable]]
    extra = [(0, 0), (0, known.shape[1] - len(wanted))]
    groups = _groups(training, anchors.rows[usable], design[:, columns])
    ridge = model.coding.distribution(known, np.pad(gaps, extra), columns[0], groups)

    # Only samples that are tuned on can be taken out of f, and a group must go whole.
    some = evenly(np.arange(len(design)), TUNING_ANCHORS if groups is None else len(design))
    at = np.flatnonzero(usable)[some]
    seen = _anchors_evidence(model, in_sample, at, np.ones_like(views))
    posterior = Posterior.given(seen, model.function(design[some]), np.diag(variance))
    weights = np.diagonal(posterior.information, axis1=1, axis2=2)[seen.patterns.index]
    residuals = posterior.gradient / np.where(weights > 1e-8 * weights.max(axis=0), weights, np.inf)
    by_model = left_out(
        replace(unknown, design=design[some], mask=gaps[some] | wanted | of_levels),
        some_of(of_anchors, some),
        variance,
        Influence.of(np.where(of_levels, 0.0, training.design), residuals, model.function.dof),
        columns,
        (np.arange(len(some)) if groups is None else groups) % N_FOLDS,
    )
    by_ridge = ridge.left_out(np.pad(wanted, extra[1]))[np.ix_(some, columns)]
    categorical = model.coding.columns.indicator[columns[0]]
    power, share = best_blend(by_model, by_ridge, design[np.ix_(some, columns)], categorical)

    unknown = unknown.take(rows)
    evidence = some_of(evidence, rows)
    (by_model,) = tempered(unknown, evidence, variance, np.array([power]), columns)
    alone = [found.findings[f"alone{k}"][rows] for k in range(len(views))]
    new = np.hstack([unknown.design, _predictors(model, alone, evidence, views)])
    by_ridge = expected_given_others(ridge, new, np.pad(unknown.mask, extra), columns, categorical)
    # After g groups, the next is unlike them all with a chance of 1 / (g + 1).
    doubt = 0.0 if groups is None else 1 / (groups.max() + 2)
    blended = blend(by_model, by_ridge, share, categorical)
    return blended + doubt * (design[:, columns].mean(axis=0) - blended)


def _labelled(values: Array, variables: list[Variable], samples: Frame) -> xr.DataArray:
    first = variables[0]
    if first.kind == "categorical":
        values = np.column_stack([1 - values.sum(axis=1), values]).clip(0, 1)
        dim, labels = "level", list(first.levels)
    else:
        if first.kind != "numeric":  # The design holds days, or days since 1970.
            values = (values * 86400e3).astype("timedelta64[ms]")
            values = values + np.datetime64("1970-01-01") if first.kind == "datetime" else values
        if first.column is None:
            return samples.label(values[:, 0])
        dim, labels = "covariate", [variable.label for variable in variables]
    return samples.label_with(
        Frame((dim,), (len(labels),), xr.Dataset(coords={dim: labels})), values
    )
