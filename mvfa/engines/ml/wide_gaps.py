"""Stand-ins for wide views with scattered gaps, from passes over whole columns.

Given the factors, features are independent. So one task regresses its features on the factors
(an exact M-step), and returns its share of what the next E-step needs from the new loadings W.
That makes the likelihood exact within the span of W. The Gram matrix of the residuals adds the
directions in which W may still move.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import (
    diagonal_scale,
    orthonormal_basis,
    packed_outer,
    significant_eigenpairs,
    times_rows,
    unpack,
)
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate, nearest_maximum
from mvfa.core.ml.view_forms import DenseView, ProjectedView, View
from mvfa.engines.jobs.products import standardised
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.gap_regression import (
    FeatureRegression,
    FeatureStep,
    feature_steps,
    with_new_weights,
)
from mvfa.engines.ml.gap_rounds import ROUGH_ASPECT, SQUARE_PIECE
from mvfa.engines.ml.rounds import Round, padded
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

_LEAST_EIGENVALUE = 1e-8
"""Of W'W with unit diagonal. A direction below it would cost the likelihood half of its digits."""


def _regress_columns(
    piece: Piece,
    *,
    regression: FeatureRegression,
    noise: float,
    first: Array,
    packed_second: Array,
    mean: Array,
    weight: Array,
) -> Partials:
    """``first`` and ``packed_second`` are those of `SampleMoments`. See `_ColumnSums`."""
    values, seen = standardised(piece, 0, mean, weight)
    mask = seen.astype(float)
    cross = (first.T @ values).T
    by_feature = (packed_second.T @ mask).T
    weights = regression.weights(cross, by_feature)
    outputs: Partials = {
        ("weights", piece.column): weights,
        ("observed",): seen.sum(axis=1),
        ("scores",): values @ weights,
        ("packed_grams",): mask @ packed_outer(weights),
    }
    fitted = np.matmul(first, weights.T, out=mask)  # The mask has served, and lends its memory.
    values -= fitted
    # A residual moves a feature's loadings by G_j^-1, which is inversely as its count. This
    # matrix only steers, so float32 will do; in units of the noise it cannot overflow.
    n_samples = regression.second[-1, -1]
    count = np.maximum(by_feature[:, -1], 1)
    values *= np.sqrt(n_samples / count / noise)
    residuals = np.multiply(values, seen, dtype=np.float32)
    outputs["residual_gram",] = (residuals @ residuals.T).astype(float)
    return outputs


@dataclass(frozen=True)
class _ColumnSums:
    """What a pass returns for one view Y, whose i-th sample has the mask M_i."""

    weights: Array
    """``(feature, a)``: the new W, with the offset as its last column."""
    observed: Array
    """``(sample,)``: the number of observed entries."""
    scores: Array
    """``(sample, a)``: YW."""
    packed_grams: Array
    """W'M_iW, packed into a row for each sample."""
    residual_gram: Array
    """``(sample, sample)``: RR' for the residuals R, over the noise and their features' shares."""


@dataclass(frozen=True)
class _Projected:
    """A view after a pass."""

    view: ProjectedView
    basis: Array
    """``(feature, exact coordinate)``: an orthonormal Q that spans W."""
    weights: Array
    """``(exact coordinate, a)``: Q'W."""


@dataclass(frozen=True)
class WideGaps:
    """A `GapReader` of the views in ``sources``. The others stay as they are in ``data``."""

    data: Data
    sources: dict[int, Source]
    surveys: dict[int, Survey]
    runner: Runner

    def rough(self) -> Data:
        """Complete stand-ins to start from, which cost no pass.

        Each view in ``data`` has the Gram matrix YY' of its values with 0 in the gaps. That is
        scaled up to what complete samples would give, and a square root of it is the stand-in.
        """
        views: dict[int, View] = {}
        for k in self.sources:
            view = self.data.views[k]
            survey = self.surveys[k]
            # With shares s_i observed, gaps shrink y_i'y_j by s_i s_j, but y_i'y_i only by s_i.
            share = np.where(survey.present, survey.observed / survey.observed.max(), 1.0)
            gram = view.values @ view.values.T / np.outer(share, share)
            gram[np.diag_indices_from(gram)] *= share
            n_features = min(view.n_features, ROUGH_ASPECT * len(share))
            views[k] = DenseView(_square_root(gram, view.present), view.present, n_features)
        return self.data.with_views(views)

    def plain_step(self, last: Round, settings: Settings) -> Estimate:
        """Every pass makes an exact M-step."""
        return last.estimate

    def extrapolated(self, last: Round, settings: Settings) -> None:
        """The stand-in has nearly the true curvature, so its proposal goes far enough."""

    def read(self, data: Data, at: Estimate, settings: Settings) -> Round:
        steps = feature_steps(data, at, list(self.sources), settings.orthogonal)
        noise = at.parameters.noise
        jobs = [self._job(k, step, float(noise[k])) for k, step in steps.items()]
        projected = {}
        for k, outputs in zip(steps, self.runner.run(jobs), strict=True):
            sums = _ColumnSums(**outputs)
            projected[k] = _project(sums, self.surveys[k], steps[k].samples.first, noise[k])

        # The maximum within the span of W, where the likelihood is the true one.
        exact = data.with_views({k: part.view.exact_part() for k, part in projected.items()})
        weights = {k: part.weights for k, part in projected.items()}
        start = with_new_weights(at, weights, settings.orthogonal)
        found = nearest_maximum(exact, start, settings)

        stand_in = data.with_views({k: part.view for k, part in projected.items()})
        bases = {k: part.basis for k, part in projected.items()}
        return Round(stand_in, padded(found, stand_in.views), bases=bases)

    def _job(self, k: int, step: FeatureStep, noise: float) -> Job:
        source = self.sources[k]
        survey = self.surveys[k]
        return Job(
            sources=(source,),
            kernel=partial(_regress_columns, regression=step.regression, noise=noise),
            finish=concatenated,
            whole="columns",
            by_row={"first": step.samples.first, "packed_second": step.samples.packed_second},
            by_column={"mean": survey.mean, "weight": survey.weight},
            least_piece=min(source.shape[0], SQUARE_PIECE),
        )


def _project(sums: _ColumnSums, survey: Survey, first: Array, noise: float) -> _Projected:
    """The stand-in of one view. ``first`` is each sample's E[a], as the pass had it."""
    # The exact coordinates are Q = W A, where A'W'WA = I.
    gram = sums.weights.T @ sums.weights
    scale = diagonal_scale(gram)
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    keep = values > _LEAST_EIGENVALUE
    to_basis = vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]  # A
    weights = to_basis.T @ gram  # Q'W
    scores = sums.scores @ to_basis  # YQ
    exact_gram = to_basis.T @ unpack(sums.packed_grams, len(gram)) @ to_basis  # Q'M_iQ

    # The other coordinates are a root of RR' - RQQ'R', since RQ is in the exact ones already.
    mean_share = sums.observed[survey.present].mean() / survey.n_features
    inside = scores - times_rows(exact_gram, first @ weights.T)  # RQ
    rest_gram = sums.residual_gram * (noise * mean_share) - inside @ inside.T
    # After an exact M-step the slope out of the span is zero. Projecting off the factors says so.
    frame = orthonormal_basis(first)
    rest_gram -= frame @ (frame.T @ rest_gram)
    rest_gram -= (rest_gram @ frame) @ frame.T
    rest = _square_root(rest_gram, survey.present)
    rest -= frame @ (frame.T @ rest)

    coordinates = np.hstack([scores, rest])
    view = ProjectedView(
        values=coordinates,
        present=survey.present,
        n_features=survey.n_features,
        outside=survey.total - float(np.vdot(coordinates, coordinates)),
        exact_gram=exact_gram,
        observed=sums.observed,
    )
    return _Projected(view, sums.weights @ to_basis, weights)


def _square_root(gram: Array, present: Array) -> Array:
    """Z with ZZ' = the positive part of ``gram``."""
    values, vectors = significant_eigenpairs(gram)
    return np.ascontiguousarray(vectors * np.sqrt(values) * present[:, None])
