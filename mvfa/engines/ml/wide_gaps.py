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
from mvfa.core.linalg import (
    diagonal_scale,
    orthonormal_basis,
    packed_outer,
    significant_eigenpairs,
    unpack,
)
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.view_forms import DenseView, ProjectedView
from mvfa.engines.jobs.products import standardised
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.gap_regression import FeatureRegression, polished, regressions
from mvfa.engines.ml.gap_rounds import ROUGH_ASPECT, Round, square_enough
from mvfa.engines.ml.stream import padded
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source


def _regress_columns(
    piece: Piece,
    *,
    regression: FeatureRegression,
    noise: float,
    factors: Array,
    moments: Array,
    mean: Array,
    weight: Array,
) -> Partials:
    """``factors`` holds E[a] and ``moments`` the packed E[aa'] of each sample, a = (u, 1)."""
    values, seen = standardised(piece, 0, mean, weight)
    mask = seen.astype(float)
    packed = (moments.T @ mask).T
    weights, count = regression.weights((factors.T @ values).T, packed), packed[:, -1].clip(1)
    outputs: Partials = {
        ("weights", piece.column): weights,
        ("observed",): seen.sum(axis=1),
        ("scores",): values @ weights,
        ("grams",): mask @ packed_outer(weights),
    }
    values -= np.matmul(factors, weights.T, out=mask)
    # A residual moves a feature's loadings by G_j^-1, which is inversely as its count. This
    # matrix only steers, so float32 will do; in units of the noise it cannot overflow.
    values *= np.sqrt(regression.second[-1, -1] / count / noise)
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

    def plain_step(self, last: Round, settings: Settings) -> Estimate:
        return last.estimate

    def extrapolated(self, last: Round, settings: Settings) -> None:
        """The stand-in has nearly the true curvature, so its proposal goes far enough."""

    def read(self, data: Data, at: Estimate, settings: Settings) -> Round:
        steps = regressions(data, at, [*self.sources], settings.orthogonal)
        jobs = [self._job(k, at, *step) for k, step in zip(self.sources, steps, strict=True)]
        views, bases, weights = list(data.views), {}, {}
        for k, job, outputs in zip(self.sources, jobs, self.runner.run(jobs), strict=True):
            factors, noise = job.by_row["factors"], at.parameters.noise[k]
            views[k], bases[k], weights[k] = _projected(outputs, self.surveys[k], factors, noise)
        exact = [view.exact_part() if isinstance(view, ProjectedView) else view for view in views]
        found = padded(polished(data, exact, at, weights, settings), views)
        return Round(replace(data, views=tuple(views)), found, bases=bases)

    def _job(
        self, k: int, at: Estimate, regression: FeatureRegression, factors: Array, moments: Array
    ) -> Job:
        survey, noise = self.surveys[k], float(at.parameters.noise[k])
        kernel = partial(_regress_columns, regression=regression, noise=noise)
        by_row = {"factors": factors, "moments": moments}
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
