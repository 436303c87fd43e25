"""Stand-ins for wide views with scattered gaps, from passes over whole columns.

Given the factors, features are independent. So one task regresses its features on the factors
(an exact M-step), and returns its share of what the next E-step needs from the new loadings W.
That makes the likelihood exact within the span of W. The Gram matrix of the residuals adds the
directions in which W may still move.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.data import Data
from mvfa.core.linalg import (
    diagonal_scale,
    orthonormal_basis,
    pack,
    packed_outer,
    significant_eigenpairs,
    unpack,
    with_norms,
)
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.estimate import Estimate, estimate
from mvfa.core.ml.feature_regression import RarePrior, solve_features
from mvfa.core.ml.moments import sample_moments, view_moments
from mvfa.core.ml.prior_steps import update_covariance
from mvfa.core.posterior import Posterior
from mvfa.core.views import DenseView, ProjectedView
from mvfa.engines.gap_rounds import ROUGH_ASPECT, Round, square_enough
from mvfa.engines.graph import Job, Partials, Piece, concatenated
from mvfa.engines.products import standardised
from mvfa.engines.runner import Runner
from mvfa.engines.stream import padded
from mvfa.engines.survey import Survey
from mvfa.engines.tiling import Source


def _regress_columns(
    piece: Piece,
    *,
    second: Array,
    multiplier: Array,
    prior: RarePrior,
    noise: float,
    factors: Array,
    moments: Array,
    mean: Array,
    weight: Array,
) -> Partials:
    """``factors`` holds E[a] and ``moments`` the packed E[aa'] of each sample, a = (u, 1)."""
    values, seen = standardised(piece, 0, mean, weight)
    mask = seen.astype(float)
    by_feature = unpack((moments.T @ mask).T, len(second))
    count = np.maximum(by_feature[:, -1, -1], 1)
    # A feature that is left out has c = 0, and so gets w = 0 whatever its G.
    normal = by_feature + prior.penalties(by_feature)
    normal += ~prior.rare(by_feature)[:, None, None] * multiplier
    weights = solve_features(normal, (factors.T @ values).T, second)
    outputs: Partials = {
        ("weights", piece.column): weights,
        ("observed",): seen.sum(axis=1),
        ("scores",): values @ weights,
        ("grams",): mask @ packed_outer(weights),
    }
    values -= np.matmul(factors, weights.T, out=mask)
    # A residual moves a feature's loadings by G_j^-1, which is inversely as its count. This
    # matrix only steers, so float32 will do; in units of the noise it cannot overflow.
    values *= np.sqrt(second[-1, -1] / count / noise)
    residuals = np.multiply(values, seen, dtype=np.float32)
    return outputs | {("residuals",): (residuals @ residuals.T).astype(float)}


@dataclass(frozen=True)
class WideGaps:
    """The views in ``sources`` are read in each round; the others stay as they are in ``data``."""

    data: Data
    sources: dict[int, Source]
    surveys: dict[int, Survey]
    runner: Runner

    def rough(self) -> Data:
        views = list(self.data.views)
        for k in self.sources:
            view, survey = views[k], self.surveys[k]
            assert isinstance(view, DenseView)
            # With shares s_i observed, gaps shrink y_i'y_j by s_i s_j, but y_i'y_i only by s_i.
            share = np.where(survey.present, survey.observed / survey.observed.max(), 1.0)
            gram = view.values @ view.values.T / np.outer(share, share)
            gram[np.diag_indices_from(gram)] *= share
            n_features = min(view.n_features, ROUGH_ASPECT * len(share))
            views[k] = DenseView(_square_root(gram, view.present), view.present, n_features)
        return replace(self.data, views=tuple(views))

    def cautious(self, last: Round, settings: Settings) -> Estimate:
        return last.estimate

    def read(self, data: Data, at: Estimate, settings: Settings) -> Round:
        # This lifts a variance of zero to its floor, so that the factor keeps its loadings.
        posterior = update_covariance(at.posterior(data), at.layout.slices)
        jobs = [self._job(k, data, at, posterior, settings.orthogonal) for k in self.sources]
        views, bases = list(data.views), {}
        loadings, offsets = list(at.parameters.loadings), list(at.parameters.offsets)
        for k, job, outputs in zip(self.sources, jobs, self.runner.run(jobs), strict=True):
            factors, noise = job.by_row["factors"], at.parameters.noise[k]
            views[k], bases[k], weights = _projected(outputs, self.surveys[k], factors, noise)
            loadings[k], offsets[k] = weights[:, :-1], weights[:, -1]
            if settings.orthogonal:
                loadings[k] = with_norms(loadings[k], at.layout.norms[at.layout.of_view[k]])
        start = replace(at.parameters, loadings=(*loadings,), offsets=(*offsets,))
        exact = [view.exact_part() if isinstance(view, ProjectedView) else view for view in views]
        polished = estimate(
            replace(data, views=tuple(exact)),
            at.layout,
            replace(settings, n_starts=0),
            replace(at, parameters=start),
        )
        return Round(replace(data, views=tuple(views)), padded(polished, views), bases=bases)

    def _job(self, k: int, data: Data, at: Estimate, posterior: Posterior, orthogonal: bool) -> Job:
        survey, layout = self.surveys[k], at.layout
        covariances = posterior.spread[layout.squares[k]][data.groups.index]
        own = posterior.factors[:, layout.of_view[k]]
        factors, moments = sample_moments(own, covariances, survey.present)
        second, noise = moments.sum(axis=0), float(at.parameters.noise[k])
        multiplier = np.zeros_like(second)
        if orthogonal:
            # Under the constraint, c_j - G_j w_j = L w_j for a Lagrange multiplier L.
            known = view_moments(data, layout, k, posterior.factors, posterior)
            weights = np.column_stack([at.parameters.loadings[k], at.parameters.offsets[k]])
            slope = known.cross - known.times(weights)
            found = np.linalg.lstsq(weights[:, :-1], slope[:, :-1])[0]
            multiplier[:-1, :-1] = (found + found.T) / 2
        prior = RarePrior.of(second, noise, data.views[k].squares / data.n_entries[k])
        kernel = partial(
            _regress_columns, second=second, multiplier=multiplier, prior=prior, noise=noise
        )
        by_row = {"factors": factors, "moments": pack(moments)}
        by_column = {"mean": survey.mean, "weight": survey.weight}
        least = square_enough(len(factors))
        return Job((self.sources[k],), kernel, concatenated, "columns", by_row, by_column, least)


def _projected(
    outputs: dict[str, Array], survey: Survey, factors: Array, noise: float
) -> tuple[ProjectedView, Array, Array]:
    """The view after a pass, its basis Q = W A for the span of W, and W in its coordinates."""
    weights = outputs["weights"]
    gram = weights.T @ weights
    scale = diagonal_scale(gram)
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    keep = values > 1e-8  # Below this, A would cost the likelihood half of its digits.
    to_basis = vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]
    coordinates = to_basis.T @ gram
    scores = outputs["scores"] @ to_basis
    exact_gram = to_basis.T @ unpack(outputs["grams"], len(gram)) @ to_basis

    observed = outputs["observed"]
    mean_share = observed[survey.present].mean() / survey.n_features
    # The residuals' part within the span, RQ, is in the exact coordinates already.
    inside = scores - np.einsum("nij,nj->ni", exact_gram, factors @ coordinates.T)
    rest = outputs["residuals"] * (noise * mean_share) - inside @ inside.T
    # After an exact M-step the slope out of the span is zero. Projecting off the factors says so.
    frame = orthonormal_basis(factors)
    rest -= frame @ (frame.T @ rest)
    rest -= (rest @ frame) @ frame.T
    rest = _square_root(rest, survey.present)
    both = np.hstack([scores, rest - frame @ (frame.T @ rest)])
    outside = survey.total - float(np.vdot(both, both))
    view = ProjectedView(
        both, survey.present, survey.n_features, outside, exact_gram=exact_gram, observed=observed
    )
    return view, weights @ to_basis, coordinates


def _square_root(gram: Array, present: Array) -> Array:
    """Z with ZZ' = the positive part of ``gram``."""
    values, vectors = significant_eigenpairs(gram)
    return np.ascontiguousarray(vectors * np.sqrt(values) * present[:, None])
