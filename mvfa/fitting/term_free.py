"""Scores that owe nothing to a term: those of the model fitted again without it."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale
from mvfa.core.scoring.posterior import Evidence

RIDGE = 1e-12
"""It gives a huge variance, and so no weight, to a score that a sample cannot supply."""


@dataclass(frozen=True)
class Scores:
    """Least-squares scores. Unlike posterior means, they borrow nothing from the covariates."""

    values: Array
    """``(sample, factor)``."""
    error: Array
    """``(pattern, factor, factor)``: the covariance of their errors."""
    pattern: Array
    """``(sample,)``: the pattern of each. Samples that observe the same entries share one."""
    variance: Array
    """``(pattern, factor)``: the error's and the factor's own, together."""

    @classmethod
    def of(cls, evidence: Evidence, variance: Array, kept: Array) -> "Scores":
        """The scores of the ``kept`` factors. ``variance`` is each factor's, under its prior.

        For loadings V and noise covariance N, the ``evidence`` holds V'N^-1 y for each sample y,
        and the precision Delta = V'N^-1 V for each pattern. The scores are Delta^-1 V'N^-1 y, and
        their errors have the covariance Delta^-1.
        """
        # Delta is scaled to a unit diagonal, so that the ridge is the same in any units.
        scale = diagonal_scale(evidence.precision.mean(axis=0))
        units = np.outer(scale, scale)
        scaled_precision = evidence.precision / units + RIDGE * np.eye(len(scale))
        error = np.linalg.inv(scaled_precision) / units
        values = evidence.patterns.apply(error, evidence.scores)[:, kept]
        total = (np.diagonal(error, axis1=1, axis2=2) + variance)[:, kept]
        return cls(values, error[:, kept[:, None], kept], evidence.patterns.index, total)

    def weights(self, factors: Array) -> Array:
        """``(sample,)``: the relative precision of some factors' scores, at most 1."""
        variance = self.variance[:, factors]
        weights = 1 / np.mean(variance / variance.min(axis=0), axis=1)
        return (weights / weights.max())[self.pattern]

    def mean_error(self, rows: Array, weights: Array) -> Array:
        """``(factor, factor)``: the weighted average of the ``error`` over some samples."""
        share = np.bincount(self.pattern[rows], weights, len(self.error)) / weights.sum()
        return np.tensordot(share, self.error, 1)
