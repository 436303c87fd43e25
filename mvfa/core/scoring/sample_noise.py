"""Each sample's own noise level in a Gaussian view, from what the view's loadings leave of it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.linalg import times_rows
from mvfa.core.scoring.evidence import Projection


@dataclass(frozen=True)
class SampleNoise:
    """A sample's noise variances are its features' times one multiplier m."""

    freedom: float
    """Of the prior, m ~ freedom / chi-squared(freedom). Infinity holds a usual sample at 1."""
    deviation: Array
    """The standard deviation of each of the view's factors."""

    def multipliers(self, view: Projection, squares: Array, count: Array) -> Array:
        """``(sample,)``, for a projection with unit noise, and each row's |y|^2 and entries.

        With G = D W'W D for the factors' deviations D, and S = (I + G)^-1, the residual of the
        fit u = S D W'y has |y|^2 - u'D W'y - u'u, whose mean is m (count - tr(I - S)).
        """
        scores = view.scores * self.deviation
        identity = np.eye(len(self.deviation))
        spread = np.linalg.inv(identity + view.gram * np.outer(self.deviation, self.deviation))
        fitted = scores @ spread if spread.ndim == 2 else times_rows(spread, scores)
        residual = np.maximum(squares - np.sum(fitted * (scores + fitted), axis=1), 0)
        dof = np.maximum(count - np.trace(identity - spread, axis1=-2, axis2=-1), 1e-6)
        shrunk = np.ones(len(count))
        if np.isfinite(self.freedom):
            shrunk = (self.freedom + residual) / (self.freedom + dof)
        # The prior was fitted to other samples, and cannot rule out a failure among these.
        failed = residual > tuning.NOISY * dof
        failed[failed] = special.chdtrc(dof[failed], residual[failed]) < tuning.FAILURE_BY_CHANCE
        return np.where(failed, residual / np.maximum(dof, 1), shrunk)

    def weighted(self, view: Projection, squares: Array, count: Array, noise: Array) -> Projection:
        """The projection with each sample's variance times ``noise``, where that is above 1."""
        noise = np.maximum(noise, 1)
        if noise.max() == 1:
            return view
        return replace(
            view,
            scores=view.scores / noise[:, None],
            gram=view.gram / noise[:, None, None],
            squares=float(np.sum(squares / noise + count * np.log(noise))),
        )
