"""Updates of f(X) and Sigma that climb the observed likelihood itself, on small matrices."""

from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import (
    RELATIVE_FLOOR,
    TINY,
    cholesky,
    diagonal_scale,
    eigh,
    inverse,
    triangular_inverse,
)
from mvfa.core.scoring.posterior import Posterior

VARIANCE_FLOOR = 1e-10
"""The least factor variance while iterating, in units of the factor's measurement error.

A factor with no variance and no mean would drop out of the regression for its loadings.
"""
_CG_STEPS = 8
"""The means need not be exact, since the next EM step goes on from them."""
_CG_REDUCTION = 1e-3
"""For the same reason, conjugate gradients stop once this share of the gain is left."""
_HALVINGS = 4
"""If an eighth of a scoring step does not climb either, the M-step's own update takes over."""


def update_means(posterior: Posterior, span: Array) -> Posterior:
    """Generalised least squares for the means, along the orthonormal columns of ``span``.

    The change C solves span' Omega(span C) = span' gradient, by conjugate gradients with the
    average Omega as the preconditioner. Every step raises the likelihood, and with complete data
    the first is exact.
    """
    patterns = posterior.evidence.patterns
    if len(patterns.count) == 1:
        return posterior.with_means(posterior.means + span @ posterior.mean_step(span))
    preconditioner = inverse(posterior.total_information / patterns.count.sum())
    residual = span.T @ posterior.gradient
    direction = residual @ preconditioner
    change = np.zeros_like(direction)
    size = np.vdot(residual, direction)
    enough = _CG_REDUCTION * size
    for _ in range(_CG_STEPS):
        if size <= enough:
            break
        image = span.T @ patterns.apply(posterior.information, span @ direction)
        curvature = np.vdot(direction, image)
        if curvature <= 0:
            break
        change += size / curvature * direction
        residual = residual - size / curvature * image
        steepest = residual @ preconditioner
        previous = size
        size = np.vdot(residual, steepest)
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
    for block in blocks:
        target[block, block] = _scoring_step(posterior, block, floor)
    # A step may lose rounding error, and what it costs to lift a variance to the floor.
    evidence = posterior.evidence
    slack = 1e-15 * abs(evidence.constant) + floor * evidence.patterns.count.sum()
    for _ in range(_HALVINGS):
        trial = posterior.with_covariance(target)
        if trial.log_likelihood >= posterior.log_likelihood - slack:
            return trial
        target = (target + posterior.covariance) / 2
    return posterior


def _scoring_step(posterior: Posterior, block: slice, floor: float) -> Array:
    """One block of Sigma after a step of Fisher scoring, clipped to be positive.

    Let T be the sum of the samples' Omega_i, and G twice the gradient in Sigma. The Fisher
    information takes a change D to the sum of Omega_i D Omega_i. With Omega_i taken as a share
    s_i of T, that is T D T / m, where m = (sum s_i)^2 / sum s_i^2 is Kish's effective number of
    samples. So the step is D = m T^-1 G T^-1. With T = RR', the new block is m R'^-1 B R^-1 for

        B = R' Sigma R / m + R^-1 G R'^-1,

    whose eigenvalues are variances in units of the measurement error, and are clipped.
    """
    count = posterior.evidence.patterns.count
    root, whiten = _roots(posterior.total_information[block, block])
    n_effective = count[0]
    if len(count) > 1:
        # s_i is proportional to tr(Omega_i T^-1).
        shares = np.einsum("gij,ij->g", posterior.information[:, block, block], whiten @ whiten.T)
        n_effective = (count @ shares) ** 2 / max(count @ shares**2, TINY**2)
        if n_effective == 0:  # No sample says anything of this block.
            n_effective = 1.0
    scaled = root.T @ posterior.covariance[block, block] @ root / n_effective
    scaled += whiten.T @ posterior.covariance_gradient[block, block] @ whiten
    if cholesky(scaled - floor * np.eye(len(scaled))) is None:
        values, vectors = eigh(scaled)
        axes = whiten @ vectors
        return n_effective * (axes * np.maximum(values, floor)) @ axes.T
    return n_effective * whiten @ ((scaled + scaled.T) / 2) @ whiten.T


def _roots(total: Array) -> tuple[Array, Array]:
    """R with RR' = ``total``, and R'^-1. If that is singular, eigenvalues are raised a little."""
    root = cholesky(total)
    if root is not None:
        return root, triangular_inverse(root).T
    scale = diagonal_scale(total)
    values, vectors = eigh(total / scale[:, None] / scale)
    roots = np.sqrt(np.maximum(values, RELATIVE_FLOOR))
    return vectors * roots * scale[:, None], vectors / roots / scale[:, None]
