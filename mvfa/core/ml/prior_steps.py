"""Updates of f(X) and Sigma that climb the observed likelihood itself, on small matrices."""

from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import diagonal_scale, eigh, inverse
from mvfa.core.posterior import Posterior

VARIANCE_FLOOR = 1e-10
"""The least factor variance while iterating, in units of the factor's measurement error.

A factor with no variance and no mean would drop out of the regression for its loadings.
"""


def update_means(posterior: Posterior, span: Array, max_steps: int = 8) -> Posterior:
    """Generalised least squares for the means, along the orthonormal columns of ``span``.

    Preconditioned conjugate gradients: every step raises the likelihood, and with complete
    data the first one is the exact regression of the GLS scores on ``span``.
    """
    groups, information = posterior.evidence.groups, posterior.information
    preconditioner = inverse(groups.total(information) / groups.count.sum())
    residual = span.T @ posterior.gradient
    direction = residual @ preconditioner
    if len(groups.count) == 1:
        return posterior.with_means(posterior.means + span @ direction)
    change = np.zeros_like(direction)
    size = first_size = np.vdot(residual, direction)
    for _ in range(max_steps):
        image = span.T @ groups.apply(information, span @ direction)
        curvature = np.vdot(direction, image)
        if size <= 1e-3 * first_size or curvature <= 0:
            break
        change += size / curvature * direction
        residual = residual - size / curvature * image
        steepest = residual @ preconditioner
        size, previous = np.vdot(residual, steepest), size
        direction = steepest + size / previous * direction
    return posterior.with_means(posterior.means + span @ change)


def update_covariance(
    posterior: Posterior, blocks: Sequence[slice], floor: float = VARIANCE_FLOOR
) -> Posterior:
    """One Fisher scoring step on the diagonal blocks of Sigma, halved until it climbs.

    With complete data under the orthogonal conditions this lands on the maximum. Unlike EM
    it reaches a variance of zero at once.
    """
    target = np.zeros_like(posterior.covariance)
    total = posterior.evidence.groups.total(posterior.information)
    for block in blocks:
        target[block, block] = _scored_block(posterior, total[block, block], block, floor)
    slack = 1e-15 * abs(posterior.evidence.constant) + floor * posterior.evidence.groups.count.sum()
    for _ in range(4):
        trial = Posterior.given(posterior.evidence, posterior.means, target)
        if trial.log_likelihood >= posterior.log_likelihood - slack:
            return trial
        target = (target + posterior.covariance) / 2
    return posterior


def _scored_block(posterior: Posterior, total: Array, block: slice, floor: float) -> Array:
    """Sigma + Omega^-1 G Omega^-1 / n, clipped to be positive in the metric of Omega."""
    count = posterior.evidence.groups.count
    scale = diagonal_scale(total)
    values, vectors = eigh(total / scale[:, None] / scale)
    roots = np.sqrt(np.maximum(values, 1e-14))
    whiten, colour = vectors / roots / scale[:, None], vectors * roots * scale[:, None]
    n_effective = count[0]
    if len(count) > 1:
        shares = np.einsum("gij,ij->g", posterior.information[:, block, block], whiten @ whiten.T)
        n_effective = (count @ shares) ** 2 / max(count @ shares**2, 1e-300) or 1.0
    current = colour.T @ posterior.covariance[block, block] @ colour / n_effective
    step = whiten.T @ posterior.covariance_gradient[block, block] @ whiten
    values, vectors = eigh(current + step)
    axes = whiten @ vectors
    return n_effective * (axes * np.maximum(values, floor)) @ axes.T
