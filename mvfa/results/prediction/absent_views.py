"""A view that a sample lacks, predicted by ridge regression on the views that it has.

The model takes the individual factors of different views for independent. In real data they
still correlate a little, each too weakly to be called shared, and together that predicts well.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import symmetric_power
from mvfa.core.regression.ridge import RidgePath
from mvfa.core.scoring.sample_model import Findings
from mvfa.results.model import Model, ViewModel

PENALTIES = np.logspace(-4, 1.5, 23)
"""Times the predictors' whole sum of squares: from almost none to nothing left."""
COVARIATE_WEIGHTS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
"""The covariates' total variance, in units of one view's."""
LEAST_ANCHORS = 8
"""With fewer samples of a view, leaving one out cannot choose a penalty."""


def _metric(view: ViewModel, standardised: bool) -> Array:
    """M such that |u M| is the size of the signal of u, in a mean square over the features."""
    loadings = view.loadings[view.used]
    if standardised and view.unit is not None:
        loadings = loadings / view.unit[view.used, None]
    return symmetric_power(loadings.T @ loadings / len(loadings), 0.5)


def _ridge(predictors: Array, targets: Array, new: Array) -> tuple[float, Array]:
    """The least leave-one-out error over the penalties, and that fit's predictions for ``new``."""
    centre = predictors.mean(axis=0)
    level = targets.mean(axis=0)
    path = RidgePath(predictors - centre, targets - level)

    def error(penalty: float) -> float:
        return float(np.sum(path.left_out_residuals(penalty) ** 2))

    best = min(PENALTIES * max(path.eigenvalues.sum(), 1e-300), key=error)
    return error(best), level + (new - centre) @ path.coefficients(best)


def predicted_scores(model: Model, k: int, design: Array, found: Findings, scores: Array) -> Array:
    """``scores`` of view k, with those of the samples that lack it predicted from their others."""
    anchors, views = model.anchors, list(model.views.values())
    assert anchors is not None
    rows = np.isfinite(anchors.scores[k]).all(axis=1)
    if rows.sum() < LEAST_ANCHORS or not scores.shape[1]:
        return scores
    metric, inputs = _metric(views[k], standardised=False), [_metric(x, True) for x in views]
    targets, n_known = anchors.scores[k][rows] @ metric, rows.sum()
    spread = anchors.design.std(axis=0) * np.sqrt(design.shape[1])
    scores, present = scores.copy(), found["present"]
    # The views that a sample has decide how far each of them is to be trusted.
    for pattern in np.unique(present[~present[:, k]], axis=0):
        others = [j for j in np.flatnonzero(pattern) if anchors.scores[j].shape[1]]
        if not others:
            continue
        wanted = (present == pattern).all(axis=1)
        stacked = [np.vstack([anchors.scores[j][rows], found[f"alone{j}"][wanted]]) for j in others]
        signals = np.hstack(
            [np.nan_to_num(x) @ inputs[j] for j, x in zip(others, stacked, strict=True)]
        )
        covariates = np.vstack([anchors.design[rows], design[wanted]])
        covariates = covariates / np.where(spread > 0, spread, np.inf)
        fits = []
        for weight in COVARIATE_WEIGHTS if design.size else (0.0,):
            predictors = np.hstack([signals, np.sqrt(weight) * covariates])
            fits.append(_ridge(predictors[:n_known], targets, predictors[n_known:]))
        scores[wanted] = np.linalg.solve(metric, min(fits, key=lambda fit: fit[0])[1].T).T
    return scores
