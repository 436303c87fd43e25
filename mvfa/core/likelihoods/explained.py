"""How much of a view a fit explains, by the measure that suits its likelihood."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.likelihoods.likelihood import Likelihood


def explained_and_total(
    likelihood: Likelihood,
    values: Array,
    signal: Array,
    *,
    offset: Array,
    intercept: Array,
    null: Array,
    weight: Array,
    noise: Array | None = None,
    parameter: Array | None = None,
) -> Array:
    """``(sample, 2)``: the sum of squares, or the deviance, that a fit explains; and all of it.

    ``signal`` is U V', and ``values`` has NaN in the gaps. The samples have an ``offset``. The
    features have an ``intercept`` in the fit and a ``null`` one in the model without factors, and
    a ``weight`` that takes their values to the units of the signal, or is 0 if they do not count.
    Their ``noise`` variance is in those units.
    """
    seen = ~np.isnan(values) & (weight > 0)
    if likelihood.gaps_are_low:  # The detected values alone would show only part of the variance.
        assert noise is not None
        return np.sum([signal**2, signal**2 + noise], axis=2, where=seen).T
    if likelihood.identity_link:
        squares = signal**2, ((values - null) * weight) ** 2
        return np.sum(squares, axis=2, where=seen).T
    values = np.where(seen, values, 0.0)

    def deviance(predictor: Array) -> Array:
        mean = likelihood.mean(offset[:, None] + predictor)
        return np.sum(likelihood.deviance(values, mean, parameter) * seen, axis=1, dtype=float)

    total = deviance(null)
    return np.column_stack([total - deviance(signal + intercept), total])
