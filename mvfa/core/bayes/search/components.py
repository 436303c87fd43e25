"""Principal components of a view whose noise has been levelled."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.observed_view import View
from mvfa.core.dependence import null_of_values
from mvfa.core.likelihoods.noise_prior import moderated
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.pca import leading

SHOWN_BEYOND = 10
"""Components past the most that a search may keep, so that a scree plot shows the noise too."""


def weighted_rows(view: View, matrix: Array) -> Array:
    """A noisy sample pulled in, until its noise is that of a usual one."""
    root = view.entries.root_weight
    return matrix if root is None else matrix * root[:, None].astype(matrix.dtype)


def linearised(view: View) -> Array:
    """A held view as centred columns of variance near 1, with 0 in the gaps."""
    values = view.entries.matrix()
    seen = ~np.isnan(values)
    intercept, dispersion = view.likelihood.start(view.margins, view.unit)
    if view.likelihood.identity_link:
        values = np.where(
            seen, view.likelihood.completed(values, intercept, dispersion.parameter), 0
        )
        weight = weighted_rows(view, np.ones((len(values), 1)))[:, 0] ** 2
        weight = weight.astype(values.dtype)
        mean = weight @ values / (weight @ seen)
        values -= mean
        values *= seen
        return weighted_rows(view, values)
    offset = np.zeros(len(values)) if view.offset is None else view.offset
    predictor = np.add.outer(offset, intercept, dtype=values.dtype)
    result = view.likelihood.linearise(values, predictor)
    result[~seen] = 0
    # No transform of small counts is free of depth, so a quadratic in it is taken out.
    trend = orthonormal_basis(offset[:, None] ** np.arange(3) * view.present[:, None])
    trend = trend.astype(result.dtype)
    result -= (
        trend
        @ (trend.T @ result / (view.margins.count / view.n_present)).astype(result.dtype)
        * seen
    )
    # A feature that is rarely above 0 must not be scaled up into a spike.
    squares = np.einsum("ij,ij->j", result, result) + tuning.RARE_EVENTS
    result /= np.sqrt(squares / view.margins.count)
    return result


def null_directions(view: View, matrix: Array) -> Array:
    """The contrasts of the samples that are 0 in every feature of the linearised ``matrix``."""
    if view.null is not None:
        return view.null
    return null_of_values(np.where(np.isnan(view.entries.matrix()), np.nan, matrix))


@dataclass(frozen=True)
class Components:
    """The leading components of a view, once each feature is divided by its noise."""

    scores: Array
    """Orthonormal columns."""
    values: Array
    """Squared singular values, over the largest that noise would give."""
    edge_share: float
    """That largest one, as a share of the whole sum of squares."""
    noise: Array
    """Each feature's variance outside the components above the edge."""
    residual_squares: Array
    """The sum of squares that this was estimated from, as if it had all of `Margins.dof`."""

    @property
    def rank(self) -> int:
        return int(np.sum(self.values > 1))


def levelled_components(view: View, matrix: Array, limit: int, freedom: float) -> Components:
    """Alternate between the components above the noise edge and the noise that they leave.

    Unit noise in an n x p matrix has no squared singular value above (sqrt(n) + sqrt(p))^2.
    """
    rows = matrix[view.present]
    squares = np.einsum("ij,ij->j", rows, rows, dtype=float)
    dof = view.margins.dof
    edge = (np.sqrt(freedom) + np.sqrt(view.n_features)) ** 2
    noise = squares / dof if view.likelihood.identity_link else np.ones(view.n_features)
    scores = None
    for _ in range(tuning.LEVELLING_ROUNDS):
        # With gaps at 0, a column's sum of squares is that of its observed entries alone.
        weight = np.sqrt(freedom / (dof * np.maximum(noise, 1e-7)))
        values, scores = leading(rows * weight.astype(rows.dtype), limit + SHOWN_BEYOND, scores)
        rank = min(int(np.sum(values > edge)), limit)
        loadings = scores[:, :rank].T.astype(rows.dtype) @ rows
        # The components also take a share of the noise: through the samples, and from each
        # feature its leverage. Left out, that would send a narrow view's variances to 0.
        leverage = 1 / values[:rank] @ (loadings * weight) ** 2
        left = np.maximum(squares - np.sum(loadings**2, axis=0), 1e-7 * squares)
        left = left / (1 - rank / freedom) + leverage * dof * noise
        if view.likelihood.identity_link:
            noise = moderated(left * view.unit**2, dof) / view.unit**2
        else:  # The columns have a variance near 1, of which a tenth at least is sampling noise.
            noise = np.maximum(1 - (squares - left) / dof, 0.1)
    assert scores is not None
    of_all_samples = np.zeros((len(matrix), scores.shape[1]))
    of_all_samples[view.present] = scores
    edge_share = edge / float(squares @ weight**2)
    return Components(of_all_samples, values / edge, edge_share, noise, left)
