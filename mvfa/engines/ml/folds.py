"""Training and test rows for cross-validation, scaled by the training rows alone."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.view_forms import DenseView, View
from mvfa.engines.ml.compress import gram_job, gram_view
from mvfa.engines.ml.reduction import Reduction

_CONSTANT = 1e-12
"""A column has variance 1 over all samples, so less than this in a fold is rounding error."""


@dataclass(frozen=True)
class HeldOutFold:
    training: Data
    test: Data
    log_jacobian: float
    """What puts a log-likelihood of ``test`` in the views' own units."""

    def score(self, estimate: Estimate) -> float:
        """The log-likelihood of the test rows, in the views' own units."""
        return estimate.posterior(self.test).log_likelihood + self.log_jacobian


def fold(reduction: Reduction, number: int) -> HeldOutFold:
    """Hold out one unit. The means are parameters of the model, so they need no care here.

    Only a wide view with scaled features is read again: its Gram matrix hides the features.
    """
    request = reduction.request
    data = reduction.data
    assert request.unit is not None
    unit = data.unit if reduction.pooled else request.unit
    held_out = unit == number
    log_jacobian = 0.0
    if request.scaling:
        views, log_jacobian = _rescaled(reduction, held_out)
        data = data.with_views(views)
    training = data.take(np.flatnonzero(~held_out))
    if request.learner.poolable:
        training = training.pooled()
    return HeldOutFold(training, data.take(np.flatnonzero(held_out)), log_jacobian)


def _rescaled(reduction: Reduction, held_out: Array) -> tuple[dict[int, View], float]:
    """The views over their spread in the training rows, and the test rows' log-Jacobian."""
    request = reduction.request
    data = reduction.data
    training = data.take(np.flatnonzero(~held_out))
    test = data.take(np.flatnonzero(held_out))
    views: dict[int, View] = {}
    log_jacobian = 0.0
    for k, survey in reduction.surveys.items():
        if request.scaling == "view":
            deviation = np.sqrt(_column_variances(training, k).sum())
            views[k] = data.views[k].divided(deviation)
            log_jacobian -= test.n_entries[k] * np.log(deviation * survey.scale[0])
        elif reduction.routes[k] == "gram":
            job = gram_job(request.sources[k], "feature", ~held_out, survey.used)
            (arrays,) = reduction.runner.run([job])
            views[k] = gram_view(arrays["gram"], survey)
            log_jacobian -= test.n_present[k] * float(arrays["log_scale"])
        else:
            variance = _column_variances(training, k)
            varies = variance > _CONSTANT
            deviation = np.sqrt(np.where(varies, variance, np.inf))  # A constant column becomes 0.
            views[k] = data.views[k].divided(deviation)
            scale = deviation * survey.scale[survey.used]
            log_jacobian -= _column_counts(test, k)[varies] @ np.log(scale[varies])
    return views, log_jacobian


def _column_counts(data: Data, k: int) -> Array:
    """The number of observed entries in each column of a view."""
    view = data.views[k]
    return np.full(view.width, data.n_present[k]) if isinstance(view, DenseView) else view.count


def _column_variances(data: Data, k: int) -> Array:
    values = data.views[k].values
    count = np.maximum(_column_counts(data, k), 1)
    mean = data.rows.ones @ values / count
    return np.sum(values**2, axis=0) / count - mean**2
