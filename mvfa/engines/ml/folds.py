"""Training and test rows for cross-validation, scaled by the training rows alone."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.view_forms import DenseView
from mvfa.engines.ml.compress import gram_job, gram_view
from mvfa.engines.ml.reduction import Reduction


@dataclass(frozen=True)
class HeldOutFold:
    training: Data
    test: Data
    log_jacobian: float

    def score(self, estimate: Estimate) -> float:
        """The log-likelihood of the test rows, in the views' own units."""
        return estimate.posterior(self.test).log_likelihood + self.log_jacobian


def fold(reduction: Reduction, number: int) -> HeldOutFold:
    """Hold out one unit. The means are parameters of the model, so they need no care here.

    Only a wide view with scaled features is read again: its Gram matrix hides the features.
    """
    request, data = reduction.request, reduction.data
    assert request.unit is not None
    held_out = (data.unit if reduction.pooled else request.unit) == number
    training, test = data.take(np.flatnonzero(~held_out)), data.take(np.flatnonzero(held_out))
    views, jacobian = list(data.views), 0.0
    for k, survey in reduction.surveys.items() if request.scaling else ():
        if request.scaling == "feature" and reduction.routes[k] == "gram":
            job = gram_job(request.sources[k], "feature", ~held_out, survey.used)
            (arrays,) = reduction.runner.run([job])
            views[k] = gram_view(arrays["gram"], survey)
            jacobian -= test.n_present[k] * float(arrays["log_scale"])
            continue
        variance = _column_moments(training, k)[1]
        if request.scaling == "view":
            deviation = np.sqrt(variance.sum())
            jacobian -= test.n_entries[k] * np.log(deviation * survey.scale[0])
        else:  # The columns have variance 1 over all samples; one may be constant in this fold.
            varies = variance > 1e-12
            deviation = np.sqrt(np.where(varies, variance, np.inf))
            scale = (deviation * survey.scale[survey.used])[varies]
            jacobian -= _column_moments(test, k)[0][varies] @ np.log(scale)
        views[k] = views[k].divided(deviation)
    if request.scaling:
        data = Data(tuple(views), data.rows, data.unit)
        training, test = data.take(np.flatnonzero(~held_out)), data.take(np.flatnonzero(held_out))
    return HeldOutFold(training.pooled() if request.learner.poolable else training, test, jacobian)


def _column_moments(data: Data, k: int) -> tuple[Array, Array]:
    """The number of observed entries in each column, and their variance."""
    view = data.views[k]
    values = view.values
    count = np.full(view.width, data.n_present[k]) if isinstance(view, DenseView) else view.count
    divisor = np.maximum(count, 1)
    return count, np.sum(values**2, axis=0) / divisor - (data.rows.ones @ values / divisor) ** 2
