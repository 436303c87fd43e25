"""A view that a sample lacks, predicted by ridge regression on the views that it has.

The model takes the individual factors of different views for independent. In real data they
still correlate a little, each too weakly to be called shared, and together that predicts well.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import symmetric_power
from mvfa.core.missing_covariates.distribution import patterns
from mvfa.core.regression.ridge import RidgePath
from mvfa.core.scoring.sample_model import Findings
from mvfa.results.model import Model, ViewModel

PENALTIES = np.logspace(-4, 1.5, 23)
"""Times the predictors' whole sum of squares: from almost none to nothing left."""
COVARIATE_WEIGHTS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
"""The covariates' total variance, in units of one view's."""
LEAST_ANCHORS = 8
"""With fewer samples of a view, leaving one out cannot choose a penalty."""
_LEAST_SIZE = 1e-300  # Keeps the penalty above 0 where no predictor varies.


def signal_metric(view: ViewModel, standardised: bool) -> Array:
    """M such that |u M| is the size of the signal of u, in a mean square over the features."""
    loadings = view.loadings[view.used]
    if standardised and view.unit is not None:
        loadings = loadings / view.unit[view.used, None]
    return symmetric_power(loadings.T @ loadings / len(loadings), 0.5)


def _tuned(signals: Array, covariates: Array, targets: Array) -> tuple[float, float]:
    """The covariates' weight and the one of the `PENALTIES` that best predict samples left out."""
    errors = dict[tuple[float, float], float]()
    for weight in COVARIATE_WEIGHTS if covariates.size else (0.0,):
        path = RidgePath(np.hstack([signals, np.sqrt(weight) * covariates]), targets)
        size = max(path.eigenvalues.sum(), _LEAST_SIZE)
        for penalty in PENALTIES:
            errors[weight, penalty] = np.sum(path.left_out_residuals(penalty * size) ** 2)
    return min(errors, key=errors.__getitem__)


def predicted_scores(model: Model, k: int, design: Array, found: Findings, scores: Array) -> Array:
    """``scores`` of view k, with those of the samples that lack it predicted from their others."""
    anchors = model.anchors
    assert anchors is not None
    rows = np.isfinite(anchors.scores[k]).all(axis=1)
    if rows.sum() < LEAST_ANCHORS or not scores.shape[1]:
        return scores
    views = list(model.views.values())
    present = found["present"]
    lacking = np.flatnonzero(~present[:, k])
    metric = signal_metric(views[k], standardised=False)

    # The anchors stand above the new samples, and the covariates after all the views' signals.
    covariates = np.vstack([anchors.design[rows], design[lacking]])
    spread = anchors.design.std(axis=0) * np.sqrt(design.shape[1])
    means = np.zeros((len(covariates), model.layout.n_factors))
    if model.formula is not None:  # No line in the covariates would do; f is taken out instead.
        means = model.formula(covariates)
        spread = np.zeros_like(spread)
    of_anchors, of_lacking = np.split(means[:, model.layout.of_view[k]], [rows.sum()])
    residuals = anchors.scores[k][rows] - of_anchors
    level = residuals.mean(axis=0)
    targets = (residuals - level) @ metric
    parts = []
    for j, view in enumerate(views):
        alone = np.vstack([anchors.scores[j][rows], found[f"alone{j}"][lacking]])
        alone -= means[:, model.layout.of_view[j]]
        parts.append(np.nan_to_num(alone) @ signal_metric(view, standardised=True))
    parts.append(covariates / np.where(spread > 0, spread, np.inf))
    owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    is_covariate = owner == len(views)
    stacked = np.hstack(parts)
    known, new = np.split(stacked - stacked[: len(targets)].mean(axis=0), [len(targets)])
    gram = known.T @ known
    cross = known.T @ targets

    def columns_of(pattern: Array) -> Array:
        return np.isin(owner, np.flatnonzero(pattern)) & (owner != k)

    scores = scores.copy()
    for tuning_views, alike in patterns(anchors.tuned_on(present[lacking])):
        weight, penalty = _tuned(
            known[:, columns_of(tuning_views)], known[:, is_covariate], targets
        )
        for pattern, own in patterns(present[lacking[alike]]):
            if not columns_of(pattern).any():
                continue
            used = columns_of(pattern) | is_covariate
            roots = np.where(is_covariate[used], np.sqrt(weight), 1.0)
            system = gram[np.ix_(used, used)] * np.outer(roots, roots)
            system += penalty * max(np.trace(system), _LEAST_SIZE) * np.eye(len(system))
            slopes = np.linalg.solve(system, roots[:, None] * cross[used])
            predicted = new[np.ix_(alike[own], used)] * roots @ slopes
            expected = level + of_lacking[alike[own]]
            scores[lacking[alike[own]]] = expected + np.linalg.solve(metric, predicted.T).T
    return scores
