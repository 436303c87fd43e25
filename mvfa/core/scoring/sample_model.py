"""What a fitted model says of any samples, from each view's `Projection` of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale
from mvfa.core.missing_covariates.integration import Integrated, Unknown, some_of
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior, Projection

Findings: TypeAlias = dict[str, Array]
"""Arrays with one row for each sample, or for each that was asked for in detail.

``factors`` and ``factors_std``; ``log_likelihood``, one number; ``present``, by view. On request,
``cautious`` factors; and in detail, for each view k, its factors as it sees them ``alone{k}``
(NaN if it is absent), and as the ``others{k}`` do (NaN if they are, or do not share them).
``information{k}`` adds up, along its first axis, to the view's precision over those samples.
With unknown covariates, the expected ``design`` and ``means``.
"""


@dataclass(frozen=True)
class SampleModel:
    """u ~ N(f(x), diag(variance)), and views whose projections have the given noise."""

    layout: Layout
    noise: Array
    variance: Array
    total_variance: Array
    """Of each factor, with the covariates' part."""
    uncertainty: Array | None = None
    """For ``cautious`` factors: E[v^2] / E[v]^2 - 1 over each factor's loadings."""

    def findings(
        self,
        projections: list[Projection | None],
        patterns: Patterns,
        means: Array,
        detailed: Array | None = None,
        unknown: Unknown | None = None,
    ) -> Findings:
        """``means`` is f(X), and ``detailed`` marks some of the samples."""
        evidence = Evidence.combine(projections, self.noise, self.layout, patterns)

        def given(evidence: Evidence) -> Posterior | Integrated:
            plain = Posterior.given(evidence, means, np.diag(self.variance))
            return plain if unknown is None else unknown.integrate(plain)

        posterior = given(evidence)
        absent = np.zeros(len(means), bool)
        found = {
            "factors": posterior.factors,
            "factors_std": posterior.factors_std,
            "log_likelihood": np.array([posterior.log_likelihood]),
            "present": np.column_stack([absent if x is None else x.present for x in projections]),
        }
        if isinstance(posterior, Integrated):
            found |= {"design": posterior.design, "means": posterior.means}
        if unknown is not None and unknown.keep_evidence:
            own = some_of(evidence, np.flatnonzero(unknown.mask.any(axis=1)))
            singly = len(own.precision) == len(own.scores)
            precision = own.precision[own.patterns.index] if singly else own.precision
            found |= {"scores": own.scores, "precision": precision, "group": own.patterns.index}
        if self.uncertainty is not None:
            # The loadings were fitted to these samples' noise too. Their own variances add to
            # the precision, as they do in the variational fit, and undo that.
            precision = evidence.precision * (1 + np.diag(self.uncertainty))
            found["cautious"] = given(replace(evidence, precision=precision)).factors
        if detailed is not None:
            found |= self.by_view(projections, np.flatnonzero(detailed))
        return found

    def by_view(self, projections: Sequence[Projection | None], rows: Array) -> Findings:
        """Each view's own estimate of its factors, with no help from the covariates."""
        layout, found = self.layout, {}
        deviation = diagonal_scale(np.diag(self.total_variance))
        shared = np.flatnonzero(layout.norms < 1)
        # What each view says of the shared factors, its individual ones integrated out.
        precisions = np.zeros((layout.n_views, len(rows), len(shared), len(shared)))
        scores = np.zeros(precisions.shape[:3])
        for k, (view, own) in enumerate(zip(projections, layout.of_view, strict=True)):
            found[f"alone{k}"] = alone = np.full((len(rows), len(own)), np.nan)
            found[f"information{k}"] = np.zeros((1, len(own), len(own)))
            if view is None or not (seen := view.present[rows]).any():
                continue
            unit, at = deviation[own], own[np.isin(own, shared)]
            gram = view.gram
            gram = gram[rows[seen]] if gram.ndim == 3 else gram[None]
            found[f"information{k}"] += gram.mean(axis=0) * seen.sum() / self.noise[k]
            covariance = np.linalg.inv(
                gram * np.outer(unit, unit) / self.noise[k] + np.eye(len(own))
            )
            score = view.scores[rows[seen]] * unit / self.noise[k]
            mean = score @ covariance[0] if len(gram) == 1 else _times(covariance, score)
            alone[seen] = mean * unit
            marginal = np.linalg.inv(covariance[:, : len(at), : len(at)])
            precisions[k][np.ix_(seen, at, at)] = marginal - np.eye(len(at))
            scores[k][np.ix_(seen, at)] = _times(marginal, mean[:, : len(at)])
        for k, own in enumerate(layout.of_view):
            precision, score = (np.delete(x, k, axis=0).sum(axis=0) for x in (precisions, scores))
            mean = np.linalg.solve(precision + np.eye(len(shared)), score[..., None])[..., 0]
            mean = np.where(np.einsum("iff->if", precision) != 0, mean * deviation[shared], np.nan)
            found[f"others{k}"] = others = np.full((len(rows), len(own)), np.nan)
            others[:, np.isin(own, shared)] = mean[:, own[np.isin(own, shared)]]
        return found


def kept_evidence(found: Findings) -> Evidence:
    """See `Unknown.keep_evidence`. Findings that came slab by slab have a matrix a sample."""
    scores, precision = found["scores"], found["precision"]
    if len(precision) == len(scores):
        return Evidence(scores, precision, 0.0, Patterns.singletons(np.ones(len(scores))))
    _, first, count = np.unique(found["group"], return_index=True, return_counts=True)
    return Evidence(scores, precision, 0.0, Patterns(found["group"], first, count))


def _times(matrices: Array, rows: Array) -> Array:
    return (matrices @ rows[..., None])[..., 0]


def agreement(found: Findings, layout: Layout) -> Array:
    """``(factor, view)``: the correlation of ``alone`` with ``others``, where there are both."""
    result = np.full((layout.n_factors, layout.n_views), np.nan)
    for k, own in enumerate(layout.of_view):
        for factor, *pair in zip(own, found[f"alone{k}"].T, found[f"others{k}"].T, strict=True):
            both = np.array(pair)[:, np.isfinite(pair).all(axis=0)]
            if both.shape[1] > 2 and np.all(both.std(axis=1) > 0):
                result[factor, k] = np.corrcoef(both / both.std(axis=1, keepdims=True))[0, 1]
    return result


def detailed_samples(present: Sequence[Array], most: int) -> Array:
    """Marks samples that are evenly spaced among those of each view, ``most`` or so for each."""
    marks = np.zeros(len(present[0]), bool)
    for rows in map(np.flatnonzero, sorted(present, key=np.sum)):
        if marks[rows].sum() < min(most // 2, len(rows)):
            marks[rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]] = True
    return marks
