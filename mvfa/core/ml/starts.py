"""Starting values. Local maxima differ in which directions they call shared."""

from collections.abc import Iterator

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import TINY, inverse, polar, unit_columns
from mvfa.core.ml.data import Data
from mvfa.core.ml.identify import loading_gram, whitened
from mvfa.core.ml.loading_steps import NOISE_FLOOR, NoNoiseError
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.spectrum import Spectrum, spectrum
from mvfa.core.ml.view_forms import DenseView

SPARE_COMPONENTS = 5
"""Beyond a view's rank, since a shared factor need not be among the view's own largest."""
_REGRESSED_OUT = 0.999
"""Of the covariates' part of some scores. A trace stays, in case they have no other part."""


def starts(
    data: Data, layout: Layout, span: Array, orthogonal: bool, n_starts: int, seed: int
) -> Iterator[Parameters]:
    """Yield starts that split the views' principal components in different ways.

    Shared factors come in turn from the views' score bases once the covariates are regressed
    out, from the joined views, from the plain score bases, and from random reweightings.
    """
    if not n_starts:
        return
    ranks = [len(view_factors) for view_factors in layout.of_view]
    spectra = [spectrum(data, k, rank + SPARE_COMPONENTS) for k, rank in enumerate(ranks)]
    noise = np.array([_noise(data, k, spectra[k], rank) for k, rank in enumerate(ranks)])
    units = np.ones(len(ranks)) if orthogonal else np.sqrt(noise)
    scaled = [view.scores / unit for view, unit in zip(spectra, units, strict=True)]
    leading = [view.scores[:, :rank] for view, rank in zip(spectra, ranks, strict=True)]
    no_span = span[:, :0]
    has_covariates = span.shape[1] > 1
    generator = np.random.default_rng(seed)
    for number in range(n_starts):
        if number == 0:
            factors = _split(layout, leading, leading, span, whiten=True)
        elif number == 1:
            factors = _split(layout, scaled, scaled, no_span, whiten=False)
        elif number == 2 and has_covariates:
            factors = _split(layout, leading, leading, no_span, whiten=True)
        else:
            weights = generator.lognormal(size=max(ranks) + SPARE_COMPONENTS)
            reweighted = [unit_columns(scores) * weights[: scores.shape[1]] for scores in scaled]
            factors = _split(layout, reweighted, leading, no_span, whiten=False)
        yield _parameters(data, layout, factors, spectra, noise, orthogonal)


def _noise(data: Data, k: int, view: Spectrum, rank: int) -> float:
    """Probabilistic PCA's estimate: the mean of the eigenvalues that are left."""
    residual = view.total - view.values[:rank].sum()
    if len(view.values) < rank or not residual > NOISE_FLOOR * view.total:
        raise NoNoiseError(k)
    return residual / data.n_entries[k] / (1 - rank / data.views[k].n_features)


def off_span(matrix: Array, span: Array) -> Array:
    """Regress out an orthonormal ``span``."""
    return matrix - _REGRESSED_OUT * (span @ (span.T @ matrix))


def _split(
    layout: Layout, shared: list[Array], individual: list[Array], span: Array, whiten: bool
) -> Array:
    """``(row, factor)``: for each block, the leading directions that its views have left.

    Each view offers the scores ``shared`` to shared blocks, and ``individual`` to its own. They
    are compared outside ``span``. With ``whiten`` they get equal lengths first, so that agreement
    between views counts and size does not.
    """
    factors = np.zeros((len(span), layout.n_factors))
    for block, position in zip(layout.blocks, layout.slices, strict=True):
        offered = individual if len(block.views) == 1 else shared
        candidates = []
        for k in block.views:
            # Regress out the factors that earlier blocks have given this view.
            view_factors = layout.of_view[k]
            taken = factors[:, view_factors[view_factors < position.start]]
            slopes = np.linalg.lstsq(off_span(taken, span), off_span(offered[k], span))[0]
            scores = offered[k] - taken @ slopes
            if whiten:
                _, values, axes = np.linalg.svd(off_span(scores, span), full_matrices=False)
                n_left = len(view_factors) - taken.shape[1]
                scores = scores @ axes[:n_left].T / np.maximum(values[:n_left], TINY)
            candidates.append(scores)
        joined = np.hstack(candidates)
        _, _, axes = np.linalg.svd(off_span(joined, span), full_matrices=False)
        factors[:, position] = unit_columns(joined @ axes[: block.rank].T)
    return factors


def _parameters(
    data: Data,
    layout: Layout,
    factors: Array,
    spectra: list[Spectrum],
    noise: Array,
    orthogonal: bool,
) -> Parameters:
    """Regress each view on its factors. The first E-step sets f(X) and refines Sigma."""
    loadings = []
    for view, view_factors, components in zip(data.views, layout.of_view, spectra, strict=True):
        scores = factors[:, view_factors] * view.present[:, None]
        cross = view.values.T @ scores
        observed = data.rows.ones if isinstance(view, DenseView) else view.mask.T
        score_sums = observed @ scores
        # (Y - mean)'U (U'U)^-1, where the mean counts only in the entries that are observed.
        weights = (cross - components.mean[:, None] * score_sums) @ inverse(scores.T @ scores)
        loadings.append(weights)
    offsets = tuple(components.mean for components in spectra)
    covariance = factors.T @ factors * layout.within / data.n_samples
    start = Parameters(tuple(loadings), offsets, noise, covariance, np.zeros_like(factors))
    if not orthogonal:
        return whitened(start, layout)
    # Move each factor's size from its loadings into Sigma.
    size = np.sqrt(np.diagonal(loading_gram(start, layout, np.ones(len(noise)))))
    loadings = [
        polar(weights * size[view_factors]) * layout.norms[view_factors]
        for weights, view_factors in zip(loadings, layout.of_view, strict=True)
    ]
    covariance = covariance * np.outer(size, size)
    return Parameters(tuple(loadings), offsets, noise, covariance, start.means)
