"""A view that a sample lacks, predicted by ridge regression on the views that it has.

The model takes the individual factors of different views for independent. In real data they
still correlate a little, each too weakly to be called shared, and together that predicts well.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import symmetric_power
from mvfa.core.sample_model import Findings
from mvfa.results.model import Model, ViewModel

PENALTIES = np.logspace(-4, 1.5, 23)
"""Times the predictors' whole sum of squares: from almost none to nothing left."""
COVARIATE_WEIGHTS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
"""The covariates' total variance, in units of one view's."""
LEAST_ANCHORS = 8


def _metric(view: ViewModel, standardised: bool) -> Array:
    """M such that |u M| is the size of the signal of u, in a mean square over the features."""
    loadings = view.loadings[view.used]
    if standardised and view.unit is not None:
        loadings = loadings / view.unit[view.used, None]
    return symmetric_power(loadings.T @ loadings / len(loadings), 0.5)


def _ridge(predictors: Array, targets: Array) -> tuple[Array, Array]:
    """Coefficients and leave-one-out errors, ``(penalty, ..., target)``, for centred columns.

    With the hat matrix H, a sample that is left out has the residual e_i / (1 - H_ii).
    """
    left, values, right = np.linalg.svd(predictors, full_matrices=False)
    cross, squares = left.T @ targets, values**2
    coefficients, errors = [], []
    for penalty in PENALTIES * max(squares.sum(), 1e-300):
        kept = squares / (squares + penalty)
        residuals = targets - left * kept @ cross
        residuals /= np.maximum(1 - left**2 @ kept - 1 / len(left), 1e-8)[:, None]
        errors.append(np.sum(residuals**2, axis=0))
        coefficients.append(right.T * (values / (squares + penalty)) @ cross)
    return np.array(coefficients), np.array(errors)


def predicted_scores(model: Model, k: int, design: Array, found: Findings, scores: Array) -> Array:
    """``scores`` of view k, with those of the samples that lack it predicted from their others."""
    anchors, views = model.anchors, list(model.views.values())
    assert anchors is not None
    rows = np.isfinite(anchors.scores[k]).all(axis=1)
    if rows.sum() < LEAST_ANCHORS or not scores.shape[1]:
        return scores
    # Principal axes of the view's signal, so that an error counts as it does in the data.
    metric = _metric(views[k], standardised=False)
    targets = anchors.scores[k][rows] @ metric
    level = targets.mean(axis=0)
    axes = np.linalg.svd(targets - level, full_matrices=False)[2]
    targets = (targets - level) @ axes.T
    spread = anchors.design.std(axis=0) * np.sqrt(design.shape[1])
    covariates = [
        (x - anchors.design.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
        for x in (anchors.design[rows], design)
    ]
    scores, present = scores.copy(), found["present"]
    for pattern in np.unique(present[~present[:, k]], axis=0):
        others = [j for j in np.flatnonzero(pattern) if anchors.scores[j].shape[1]]
        if not others:
            continue
        wanted = (present == pattern).all(axis=1)
        metrics = [_metric(views[j], standardised=True) for j in others]
        known = np.hstack(
            [
                np.nan_to_num(anchors.scores[j][rows]) @ m
                for j, m in zip(others, metrics, strict=True)
            ]
        )
        new = np.hstack(
            [found[f"alone{j}"][wanted] @ m for j, m in zip(others, metrics, strict=True)]
        )
        guesses, errors = [], []
        for weight in COVARIATE_WEIGHTS if design.size else (0.0,):
            x = np.hstack([known, covariates[0] * weight**0.5])
            coefficients, error = _ridge(x - x.mean(axis=0), targets)
            guesses.append(
                (np.hstack([new, covariates[1][wanted] * weight**0.5]) - x.mean(axis=0))
                @ coefficients
            )
            errors.append(error)
        guess = _combine(np.concatenate(guesses), np.concatenate(errors), len(targets))
        scores[wanted] = np.linalg.solve(metric, (guess @ axes + level).T).T
    return scores


def _combine(guesses: Array, errors: Array, n: int) -> Array:
    import os

    T = float(os.environ.get("T", 0))
    if not T:
        return guesses[errors.sum(axis=1).argmin()]
    tot = np.log(errors.sum(axis=1))[:, None]
    logw = -n / 2 * (np.log(errors) / T + float(os.environ.get("G", 1)) * tot)
    w = np.exp(logw - logw.max(axis=0))
    return np.einsum("cit,ct->it", guesses, w / w.sum(axis=0))
