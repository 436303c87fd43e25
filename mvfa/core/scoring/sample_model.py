"""What a fitted model says of any samples, from each view's `Projection` of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale, times_rows
from mvfa.core.missing_covariates.integration import Integrated, Unknown, some_of
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior, Projection

Findings: TypeAlias = dict[str, Array]
"""Arrays with one row for each sample, or for each that was asked for in detail.

``factors`` and ``factors_std``; ``log_likelihood``, one number; ``present`` and the
multiplier ``sample_noise``, by view. On request,
``cautious`` factors; and in detail, for each view k, its factors as it sees them ``alone{k}``
(NaN if it is absent) with their ``alone_variance{k}``,
and as the ``others{k}`` do (NaN if they are, or do not share them).
``information{k}`` adds up, along its first axis, to the view's precision over those samples.
With unknown covariates, the expected ``design`` and ``means``; and on request the ``scores``,
the ``precision`` and the pattern (``group``) of the samples that lack any, for `kept_evidence`.

They are the outputs of a pass, which a checkpoint stores by name.
"""


@dataclass(frozen=True)
class _ViewAlone:
    """What one view says of its factors, in units of their standard deviations."""

    mean: Array
    """``(sample, factor of the view)``."""
    covariance: Array
    """``(sample, factor, factor)``, or one such matrix for all the samples."""
    information: Array
    """W'W / noise, summed over the samples, in the factors' own units."""


@dataclass(frozen=True)
class SampleModel:
    """u ~ N(f(x), diag(variance)), and views whose projections have the given noise."""

    layout: Layout
    noise: Array
    """``(view,)``."""
    variance: Array
    """``(factor,)``."""
    total_variance: Array
    """Of each factor, with the covariates' part."""
    uncertainty: Array | None = None
    """For ``cautious`` factors: E[v^2] / E[v]^2 - 1 over each factor's loadings."""

    def findings(
        self,
        projections: Sequence[Projection | None],
        patterns: Patterns,
        means: Array,
        detailed: Array | None = None,
        unknown: Unknown | None = None,
    ) -> Findings:
        """``means`` is f(X), and ``detailed`` marks some of the samples."""
        evidence = Evidence.combine(projections, self.noise, self.layout, patterns)

        def given(evidence: Evidence) -> Posterior | Integrated:
            plain = Posterior.independent(evidence, means, self.variance)
            return plain if unknown is None else unknown.integrate(plain)

        posterior = given(evidence)
        absent = np.zeros(len(means), bool)
        present = [absent if view is None else view.present for view in projections]
        found = {
            "factors": posterior.factors,
            "factors_std": posterior.factors_std,
            "log_likelihood": np.array([posterior.log_likelihood]),
            "present": np.column_stack(present),
        }
        if isinstance(posterior, Integrated):
            found |= {"design": posterior.design, "means": posterior.means}
        if unknown is not None and unknown.keep_evidence:
            kept = some_of(evidence, np.flatnonzero(unknown.mask.any(axis=1)))
            found["scores"] = kept.scores
            found["group"] = kept.patterns.index
            found["precision"] = kept.precision
            if len(kept.precision) == len(kept.scores):  # Put them in the order of the samples.
                found["precision"] = kept.precision[kept.patterns.index]
        if self.uncertainty is not None:
            # The loadings were fitted to these samples' noise too. Their own variances add to
            # the precision, as they do in the variational fit, and undo that.
            precision = evidence.precision * (1 + np.diag(self.uncertainty))
            found["cautious"] = given(replace(evidence, precision=precision)).factors
        if detailed is not None:
            found |= self.by_view(projections, np.flatnonzero(detailed))
        return found

    def by_view(self, projections: Sequence[Projection | None], rows: Array) -> Findings:
        """Each view's estimate of its factors, and the others', with no help from covariates."""
        layout = self.layout
        deviation = diagonal_scale(np.diag(self.total_variance))
        # Shared factors come first, both among all the factors and among those of a view.
        n_shared = sum(block.rank for block in layout.blocks if len(block.views) > 1)
        # What each view says of the shared factors, its individual ones integrated out.
        precisions = np.zeros((layout.n_views, len(rows), n_shared, n_shared))
        scores = np.zeros((layout.n_views, len(rows), n_shared))
        found = {}
        for k, view in enumerate(projections):
            view_factors = layout.of_view[k]
            found[f"alone{k}"] = np.full((len(rows), len(view_factors)), np.nan)
            found[f"alone_variance{k}"] = np.full((len(rows), len(view_factors)), np.nan)
            found[f"information{k}"] = np.zeros((1, len(view_factors), len(view_factors)))
            if view is None or not view.present[rows].any():
                continue
            seen = view.present[rows]
            alone = _view_alone(view, rows[seen], self.noise[k], deviation[view_factors])
            found[f"alone{k}"][seen] = alone.mean * deviation[view_factors]
            variance = np.diagonal(alone.covariance, axis1=1, axis2=2)
            found[f"alone_variance{k}"][seen] = variance * deviation[view_factors] ** 2
            found[f"information{k}"][0] = alone.information
            # The marginal precision of the shared factors, less the prior's, is the view's own.
            shared = view_factors[view_factors < n_shared]
            marginal = np.linalg.inv(alone.covariance[:, : len(shared), : len(shared)])
            precisions[k][np.ix_(seen, shared, shared)] = marginal - np.eye(len(shared))
            scores[k][np.ix_(seen, shared)] = times_rows(marginal, alone.mean[:, : len(shared)])

        for k, view_factors in enumerate(layout.of_view):
            precision = np.delete(precisions, k, axis=0).sum(axis=0)
            score = np.delete(scores, k, axis=0).sum(axis=0)
            mean = np.linalg.solve(precision + np.eye(n_shared), score[..., None])[..., 0]
            informed = np.diagonal(precision, axis1=1, axis2=2) != 0
            mean = np.where(informed, mean * deviation[:n_shared], np.nan)
            shared = view_factors[view_factors < n_shared]
            found[f"others{k}"] = np.full((len(rows), len(view_factors)), np.nan)
            found[f"others{k}"][:, : len(shared)] = mean[:, shared]
        return found


def _view_alone(view: Projection, rows: Array, noise: float, deviation: Array) -> _ViewAlone:
    """The posterior of some rows under the prior N(0, diag(deviation^2))."""
    gram = view.gram[rows] if view.gram.ndim == 3 else view.gram[None]
    # With D = diag(deviation), S = (I + D W'W D / noise)^-1, and the mean is S D W'y / noise.
    precision = gram * np.outer(deviation, deviation) / noise
    covariance = np.linalg.inv(precision + np.eye(len(deviation)))
    scores = view.scores[rows] * deviation / noise
    mean = scores @ covariance[0] if len(gram) == 1 else times_rows(covariance, scores)
    return _ViewAlone(mean, covariance, gram.mean(axis=0) * len(rows) / noise)


def kept_evidence(found: Findings) -> Evidence:
    """See `Unknown.keep_evidence`. Findings that came slab by slab have a matrix a sample."""
    scores = found["scores"]
    precision = found["precision"]
    if len(precision) == len(scores):
        return Evidence(scores, precision, 0.0, Patterns.singletons(np.ones(len(scores))))
    _, first, count = np.unique(found["group"], return_index=True, return_counts=True)
    return Evidence(scores, precision, 0.0, Patterns(found["group"], first, count))


def agreement(found: Findings, layout: Layout) -> Array:
    """``(factor, view)``: the correlation of ``alone`` with ``others``, where there are both."""
    result = np.full((layout.n_factors, layout.n_views), np.nan)
    for k, view_factors in enumerate(layout.of_view):
        for column, factor in enumerate(view_factors):
            pair = np.array([found[f"alone{k}"][:, column], found[f"others{k}"][:, column]])
            pair = pair[:, np.isfinite(pair).all(axis=0)]
            if pair.shape[1] > 2 and np.all(pair.std(axis=1) > 0):  # Any two points lie on a line.
                result[factor, k] = np.corrcoef(pair / pair.std(axis=1, keepdims=True))[0, 1]
    return result


def relative_noise(found: Findings) -> Array:
    """``(sample, view)``: the multipliers over their median, and NaN where a view is absent.

    The samples of a fit have lent some of their noise to its loadings, so that median is below 1.
    """
    noise = np.where(found["present"], found["sample_noise"], np.nan)
    for column in noise.T:
        if np.isfinite(column).any():
            column /= np.nanmedian(column)
    return noise


def detailed_samples(present: Sequence[Array], most: int) -> Array:
    """Marks samples that are evenly spaced among those of each view, ``most`` or so for each."""
    marks = np.zeros(len(present[0]), bool)
    # The rarest view chooses first, and a later one adds none if half as many are marked already.
    for in_view in sorted(present, key=np.sum):
        rows = np.flatnonzero(in_view)
        if marks[rows].sum() < min(most // 2, len(rows)):
            spaced = np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)
            marks[rows[spaced]] = True
    return marks
