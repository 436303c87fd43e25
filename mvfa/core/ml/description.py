"""What a result needs from the training data: variance shares and the shrinkage of each view."""

import numpy as np
from scipy.special import ndtr

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale, inverse, symmetric_power
from mvfa.core.ml.data import Data
from mvfa.core.ml.e_step import project_all
from mvfa.core.ml.parameters import Parameters
from mvfa.core.scoring.posterior import Evidence, Posterior


def posterior_and_shares(
    data: Data, layout: Layout, parameters: Parameters
) -> tuple[Posterior, Array]:
    """An E-step, and the ``(view, block)`` shares of each view's observed sum of squares.

    The blocks of a view add up to the share of its fitted signal. Where their parts are not
    orthogonal, the cross terms are spread in proportion to the parts' own sums of squares.
    """
    projections = project_all(data, parameters)
    evidence = Evidence.combine([*projections], parameters.noise, layout, data.patterns)
    posterior = Posterior.given(evidence, parameters.means, parameters.covariance)
    shares = np.zeros((layout.n_views, len(layout.blocks)))
    for k, (view, own) in enumerate(zip(projections, layout.of_view, strict=True)):
        factors = posterior.factors[:, own] * view.present[:, None]
        if (gram := view.gram).ndim == 2:
            products = factors.T @ factors * gram
        else:
            products = np.einsum("ni,nij,nj->ij", factors, gram, factors)
        within = (products * layout.within[layout.squares[k]]).sum(axis=1)
        parts = np.array([within[(own >= b.start) & (own < b.stop)].sum() for b in layout.slices])
        if parts.sum() > 0:
            shares[k] = parts / parts.sum() * products.sum() / view.squares
    return posterior, shares


def shrinkage(
    data: Data, layout: Layout, parameters: Parameters, posterior: Posterior, k: int, dof: float
) -> Array:
    """M such that U (V M)' has less squared error than U V' in view ``k``.

    This is the optimal shrinker of Gavish & Donoho (2017) for a component of energy a in an
    n x p matrix of unit noise, sqrt((a - n - p)^2 - 4np), where n and p count only the freedom
    that the fit had to follow the noise. Without covariates and other views it is their rule
    exactly. ``dof`` is the degrees of freedom of f for one factor.
    """
    view, own, loadings = data.views[k], layout.of_view[k], parameters.loadings[k]
    n, p = data.n_present[k], view.n_features
    # Work with factors in units of their measurement error, and along their principal axes.
    precision = loadings.T @ loadings / parameters.noise[k] * data.n_entries[k] / (n * p)
    scale = diagonal_scale(precision)
    root = symmetric_power(precision / scale[:, None] / scale, 0.5) * scale
    scores = posterior.factors[:, own][view.present] @ root.T
    fitted, axes = np.linalg.eigh(scores.T @ scores)
    fitted = np.maximum(fitted, 1e-100)
    spread = posterior.spread[layout.squares[k]]
    spread = root @ data.patterns.total(spread, view.present[data.patterns.first]) @ root.T
    uncertain = np.maximum(np.sum(axes * (spread @ axes), axis=0), 0.0)
    energy = fitted + uncertain
    # The noise is free to follow in the covariates' directions, and in the others so far as the
    # factors are uncertain. With r the reliability fitted / energy, it follows in r p features.
    rows, columns = dof + max(n - dof, 0) * uncertain / n, p * fitted / energy
    # Maximum likelihood takes the noise too low, by the samples that each feature's fit uses up.
    # The lower bound only keeps a fit with more parameters than entries finite.
    bias = max(1 - (1 + len(own)) * p / data.n_entries[k], 0.1)
    excess = np.maximum(bias * energy - rows - columns, 0.0)
    kept = np.minimum(np.sqrt(np.maximum(excess**2 - 4 * rows * columns, 0)) / (bias * fitted), 1)
    return np.linalg.solve(root, (axes * kept) @ axes.T @ root)


def false_sign_rates(
    data: Data,
    layout: Layout,
    parameters: Parameters,
    posterior: Posterior,
    k: int,
    loadings: Array,
    count: Array,
) -> Array:
    """Phi(-|v| / s) for a view's loadings: each one's chance of the other sign, with a flat prior.

    s^2 is noise * E[U'U]^-1 on the diagonal, and larger by n / count for a feature with gaps.
    """
    present, own = data.views[k].present, layout.of_view[k]
    scores, ones = posterior.factors[:, own][present], data.rows.ones[present]
    scores = scores - np.outer(ones, ones @ scores / data.n_present[k])
    spread = data.patterns.total(posterior.spread[layout.squares[k]], present[data.patterns.first])
    error = np.sqrt(parameters.noise[k] * np.diagonal(inverse(scores.T @ scores + spread)))
    sizes = np.abs(loadings, dtype=np.float32) / error.astype(np.float32)
    sizes *= np.sqrt(count / data.n_present[k])[:, None]
    return ndtr(-sizes, out=sizes)
