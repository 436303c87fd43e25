"""Principal components of a view whose noise has been levelled, and their rotation by varimax."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.entries import HeldEntries, View
from mvfa.core.likelihoods.gaussian import moderated
from mvfa.core.linalg import orthonormal_basis, polar

EXACT_SIZE = 400
"""Up to this size a full eigendecomposition is quicker than subspace iteration."""
RANK_SIZE = 1500
"""The most samples whose linear dependence is looked for, at the cube of their number."""


def linearised(view: View) -> Array:
    """A held view as centred columns of variance near 1, with 0 in the gaps."""
    assert isinstance(view.entries, HeldEntries)
    values = view.entries.values
    seen = ~np.isnan(values)
    if view.likelihood.quadratic:
        return np.where(seen, values - np.nanmean(values, axis=0), 0.0)
    offset = np.zeros(len(values)) if view.offset is None else view.offset
    intercept = view.likelihood.start(view.margins, view.unit)[0]
    result = np.where(seen, view.likelihood.linearise(values, offset[:, None] + intercept), 0.0)
    # No transform of small counts is free of depth, so a quadratic in it is taken out.
    trend = orthonormal_basis(offset[:, None] ** np.arange(3) * view.present[:, None])
    result -= trend @ (trend.T @ result) / seen[view.present].mean(axis=0) * seen
    # A feature that is rarely above 0 must not be scaled up into a spike.
    return result / np.sqrt((np.sum(result**2, axis=0) + tuning.RARE_EVENTS) / view.margins.count)


def null_directions(view: View, matrix: Array) -> Array:
    """Orthonormal contrasts of the samples that are 0 in every feature, the mean among them.

    Centring by batch leaves one for each batch. Only a wide view without gaps can show them.
    """
    n, ones = view.n_present, view.present[:, None] / np.sqrt(view.n_present)
    if n > min(view.n_features, RANK_SIZE) or view.n_entries < n * view.n_features:
        return ones
    values, vectors = np.linalg.eigh(matrix[view.present] @ matrix[view.present].T)
    # Noise alone gives eigenvalues down to (1 - sqrt(n / p))^2 of the mean; rounding to a few
    # digits leaves far less. A view without noise has few that are large, and is not meant.
    least = np.median(values[values > 1e-6 * values.mean()]) * 1e-4 * (1 - n / view.n_features) ** 2
    null = values < max(least, 1e-12 * values.mean())
    if not 1 < null.sum() <= 0.75 * n:
        return ones
    result = np.zeros((len(matrix), null.sum()))
    result[view.present] = vectors[:, null]
    return result


def leading(matrix: Array, size: int, guess: Array | None = None) -> tuple[Array, Array]:
    """Up to ``size`` squared singular values, largest first, and their left vectors."""
    n, p = matrix.shape
    if min(n, p) <= max(EXACT_SIZE, 2 * size):
        values, vectors = np.linalg.eigh(matrix @ matrix.T if n <= p else matrix.T @ matrix)
        values, vectors = np.maximum(values[::-1][:size], 1e-300), vectors[:, ::-1][:, :size]
        return values, vectors if n <= p else matrix @ vectors / np.sqrt(values)
    single = matrix.astype(np.float32, copy=False)
    if guess is None:  # Unlike random vectors, the longest rows owe nothing to the order.
        longest = np.argsort(-np.einsum("ij,ij->i", matrix, matrix))[:size]
        guess = np.linalg.qr(single @ single[longest].T)[0]
    for _ in range(2):
        guess = np.linalg.qr(single @ (single.T @ guess.astype(np.float32)))[0]
    image = (single.T @ guess).astype(float)
    values, axes = np.linalg.eigh(image.T @ image)
    return np.maximum(values[::-1], 1e-300), guess @ axes[:, ::-1]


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
    freedom: float
    """The dimensions in which the samples vary."""

    @property
    def rank(self) -> int:
        return int(np.sum(self.values > 1))


def levelled_components(view: View, matrix: Array, limit: int, freedom: float) -> Components:
    """Alternate between the components above the noise edge and the noise that they leave.

    Unit noise in an n x p matrix has no squared singular value above (sqrt(n) + sqrt(p))^2.
    """
    count, p, rows = view.margins.count, view.n_features, matrix[view.present]
    squares, dof = (
        np.einsum("ij,ij->j", rows, rows),
        np.maximum(count - 1, 1) * view.margins.freedom,
    )
    noise, edge, scores = squares / dof, (np.sqrt(freedom) + np.sqrt(p)) ** 2, None
    units = view.unit**2
    if not view.likelihood.quadratic:
        noise = np.ones(p)
    for _ in range(tuning.LEVELLING_ROUNDS):
        # With gaps at 0, a column's sum of squares is that of its observed entries alone.
        weight = np.sqrt(freedom / (dof * np.maximum(noise, 1e-7)))
        values, scores = leading(rows * weight, limit + 10, scores)
        rank = min(int(np.sum(values > edge)), limit)
        loadings = scores[:, :rank].T @ rows
        # The components also take a share of the noise: through the samples, and from each
        # feature its leverage. Left out, that would send a narrow view's variances to 0.
        leverage = 1 / values[:rank] @ (loadings * weight) ** 2
        left = np.maximum(squares - np.sum(loadings**2, axis=0), 1e-7 * squares)
        left = left / (1 - rank / freedom) + leverage * dof * noise
        noise = moderated(left * units, dof) / units
        if not view.likelihood.quadratic:
            noise = np.maximum(1 - (squares - left) / dof, 0.1)
    assert scores is not None
    full = np.zeros((len(matrix), scores.shape[1]))
    full[view.present] = scores
    return Components(full, values / edge, edge / float(squares @ weight**2), noise, freedom)


def varimax(scores: Array, matrix: Array) -> Array:
    """An orthonormal basis of ``scores``, turned so that the loadings of ``matrix`` are sparse.

    It maximises the variance of the squared loadings (Kaiser 1958), from the principal axes.
    """
    basis = orthonormal_basis(scores)
    if basis.shape[1] < 2:
        return basis
    loadings = matrix.T @ basis
    turn, before = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1], 0.0
    for _ in range(50):
        turned = loadings @ turn
        squared = turned * turned
        slope = loadings.T @ (turned * (squared - squared.mean(axis=0)))
        criterion, turn = np.vdot(slope, turn), polar(slope)
        if criterion - before < 1e-4 * criterion:
            break
        before = criterion
    return basis @ turn
