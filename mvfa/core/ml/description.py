"""What a result needs from the training data: variance shares, shrinkage and false sign rates."""

import numpy as np
from scipy.special import ndtr

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale, inverse, symmetric_power
from mvfa.core.ml.data import Data
from mvfa.core.ml.e_step import project_all
from mvfa.core.ml.moments import summed_spread
from mvfa.core.ml.parameters import Parameters
from mvfa.core.scoring.posterior import Evidence, Posterior

_LEAST_ENERGY = 1e-100
"""Of a component, in units of the noise, so that one with none can still be divided by."""
_LEAST_NOISE_BIAS = 0.1
"""This bound only keeps a fit finite that has more parameters than entries."""


def posterior_and_shares(
    data: Data, layout: Layout, parameters: Parameters
) -> tuple[Posterior, Array]:
    """An E-step, and the ``(view, block)`` shares of each view's observed sum of squares.

    The blocks of a view add up to the share of its fitted signal. Where their parts are not
    orthogonal, the cross terms are spread in proportion to the parts' own sums of squares.
    """
    projections = project_all(data, parameters)
    evidence = Evidence.combine(projections, parameters.noise, layout, data.patterns)
    posterior = Posterior.given(evidence, parameters.means, parameters.covariance)
    shares = np.zeros((layout.n_views, len(layout.blocks)))
    for k, view in enumerate(projections):
        view_factors = layout.of_view[k]
        factors = posterior.factors[:, view_factors] * view.present[:, None]
        # The inner products of the factors' parts u_f v_f', over the observed entries.
        if view.gram.ndim == 2:
            products = factors.T @ factors * view.gram
        else:
            products = np.einsum("ni,nij,nj->ij", factors, view.gram, factors)
        by_factor = np.sum(products * layout.within[layout.squares[k]], axis=1)
        by_block = by_factor @ layout.membership[view_factors]
        if by_block.sum() > 0:
            shares[k] = by_block / by_block.sum() * products.sum() / view.squares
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
    view = data.views[k]
    view_factors = layout.of_view[k]
    loadings = parameters.loadings[k]
    n = data.n_present[k]
    p = view.n_features

    # Work with factors in units of their measurement error, and along their principal axes.
    precision = loadings.T @ loadings / parameters.noise[k] * data.n_entries[k] / (n * p)
    scale = diagonal_scale(precision)
    root = symmetric_power(precision / scale[:, None] / scale, 0.5) * scale
    scores = posterior.factors[:, view_factors][view.present] @ root.T
    fitted, axes = np.linalg.eigh(scores.T @ scores)
    fitted = np.maximum(fitted, _LEAST_ENERGY)
    spread = root @ summed_spread(data, layout, k, posterior) @ root.T
    uncertain = np.maximum(np.sum(axes * (spread @ axes), axis=0), 0.0)
    energy = fitted + uncertain

    # The noise is free to follow in the covariates' directions, and in the others so far as the
    # factors are uncertain. With r the reliability fitted / energy, it follows in r p features.
    rows = dof + max(n - dof, 0) * uncertain / n
    columns = p * fitted / energy
    # Maximum likelihood takes the noise too low, by the samples that each feature's fit uses up.
    bias = max(1 - (1 + len(view_factors)) * p / data.n_entries[k], _LEAST_NOISE_BIAS)
    excess = np.maximum(bias * energy - rows - columns, 0.0)
    optimal = np.sqrt(np.maximum(excess**2 - 4 * rows * columns, 0))
    kept = np.minimum(optimal / (bias * fitted), 1)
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

    ``loadings`` is ``(feature, factor of the view)``, and ``count`` gives each feature's observed
    entries. s^2 is noise * E[U'U]^-1 on the diagonal, and larger by n / count where there are gaps.
    """
    present = data.views[k].present
    ones = data.rows.ones[present]
    scores = posterior.factors[:, layout.of_view[k]][present]
    scores = scores - np.outer(ones, ones @ scores / data.n_present[k])
    second = scores.T @ scores + summed_spread(data, layout, k, posterior)
    error = np.sqrt(parameters.noise[k] * np.diagonal(inverse(second)))
    z_scores = np.abs(loadings, dtype=np.float32) / error.astype(np.float32)
    z_scores *= np.sqrt(count / data.n_present[k])[:, None]
    return ndtr(-z_scores, out=z_scores)
