"""A quick fit of low rank, by which to judge samples and entries that it has not adapted to."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.linalg import masked_grams
from mvfa.core.pca import leading

RIDGE = 1e-3
"""Of a regression on orthonormal columns, so that one with few observed values is determined."""


@dataclass(frozen=True)
class RoughFit:
    expected: Array
    """``(sample, feature)``. That of a gap owes nothing to the value that was there."""
    noise: Array
    """``(sample,)``: the residual variance, relative to the median sample's."""
    dof: Array
    """``(sample,)``: its degrees of freedom."""


def rough_fit(values: Array) -> RoughFit:
    """``values`` is standardised, with NaN in the gaps. Every row and column has some entry.

    A sample gets the weight 1 / noise. With the leverage h, a residual is 1 - h times what it
    would be in a fit without that sample, and the latter has the variance noise + h / (w (1 - h)).
    The last term is taken off only at the end. Until then it keeps the weight of a sample low that
    has a component to itself, so that the component goes.
    """
    seen = ~np.isnan(values)
    filled = np.where(seen, values, 0.0)
    n_seen = seen.sum(axis=1)
    noise = _relative(np.einsum("ij,ij->i", filled, filled) / n_seen)
    level = 1.0
    for _ in range(tuning.SCREENING_ROUNDS):
        weight = 1 / np.maximum(noise, tuning.QUIETEST_SAMPLE, dtype=values.dtype)
        expected, leverage, rank = _low_rank(filled, seen, weight, level)
        residuals = filled - expected
        residuals *= seen
        filled = expected + residuals
        dof = np.maximum(n_seen - rank, 0)
        spread = weight @ residuals**2 / seen.sum(axis=0)
        level = float(spread.mean()) / ((1 - rank / len(values)) * (1 - rank / len(spread)))
        residuals /= np.sqrt(spread + tuning.LEAST_RESIDUAL_SHARE * spread.mean() + 1e-12)
        in_sample = np.einsum("ij,ij->i", residuals, residuals) / np.maximum(dof, 1)
        left_out = in_sample / (1 - leverage) ** 2
        noise = _relative(left_out)
    of_prediction = leverage / (weight * (1 - leverage))
    usual = np.median(left_out / (1 + of_prediction)) or 1.0
    # A noisy sample loses that term, and a quiet one its share of it.
    noise = np.maximum(left_out / usual - of_prediction, left_out / usual / (1 + of_prediction))
    independent = _independent_share(residuals * np.sqrt(weight)[:, None], rank)
    return RoughFit(expected, noise, dof * independent)


def _relative(variances: Array) -> Array:
    return variances / (np.median(variances) or 1.0)


def _low_rank(filled: Array, seen: Array, weight: Array, level: float) -> tuple[Array, Array, int]:
    """The fit by the components that stand above noise of this ``level``; leverages; its rank."""
    n, p = filled.shape
    root = np.sqrt(weight)[:, None]
    centre = weight @ filled / weight.sum()
    most = min(n // 3, p // 2, tuning.SCREENING_RANK)
    scores = np.empty((n, 0))
    if most:
        values, scores = leading(root * (filled - centre), most)
        edge = max(level, 1e-9) * (np.sqrt(n) + np.sqrt(p)) ** 2
        scores = scores[:, values > edge]
    basis = np.hstack([root / np.linalg.norm(root), scores])
    loadings = _regressed((root * filled).T, seen.T, basis.astype(filled.dtype))
    centre = loadings[:, 0] / np.linalg.norm(root)
    axes = np.linalg.qr(loadings[:, 1:])[0]
    expected = centre + _regressed(filled - centre, seen, axes) @ axes.T
    return expected, np.minimum(np.sum(basis**2, axis=1), 1 - 1e-3), axes.shape[1]


def _regressed(rows: Array, seen: Array, basis: Array) -> Array:
    """The coefficients of each row on an orthonormal basis, from its observed entries."""
    coefficients = (rows * seen) @ basis
    gappy = np.flatnonzero(~seen.all(axis=1))
    size = basis.shape[1]
    if len(gappy) and size:
        grams = masked_grams(seen[gappy], basis)
        grams += RIDGE * (np.eye(size) - grams)
        coefficients[gappy] = np.linalg.solve(grams, coefficients[gappy, :, None])[..., 0]
    return coefficients


def _independent_share(residuals: Array, rank: int) -> float:
    """Correlated features count as fewer: tr(C)^2 / tr(C^2), by Satterthwaite.

    Only a view with more samples than features shows its C. Chance adds tr(C)^2 / n to tr(C^2).
    """
    n, p = residuals.shape
    gram = residuals.T @ residuals if p < n else np.zeros((1, 1))
    if not gram.any():
        return 1.0
    inverse = np.vdot(gram, gram) / np.trace(gram) ** 2 - 1 / n
    return 1 / max(inverse * (p - rank), 1.0)
