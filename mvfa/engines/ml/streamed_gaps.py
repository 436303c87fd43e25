"""Views with scattered gaps that are large both ways: the exact likelihood in a moving subspace.

For loadings in the span of an orthonormal Q, the likelihood needs only YQ and each sample's
Q'M_iQ, where M_i is its mask. A round takes two passes. The first makes EM's step for every
feature. The second projects onto the old and the new loadings and a few spare directions, and the
fit goes to its maximum there. Both only add up, so any chunking will do.
"""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis, packed_outer, unpack
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.spectrum import principal_scores
from mvfa.core.ml.view_forms import DenseView, ProjectedView, View
from mvfa.engines.jobs.products import products
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.gap_regression import polished, regressions
from mvfa.engines.ml.gap_rounds import MAX_READS, Fit, Round, pass_tolerance
from mvfa.engines.ml.stream import SPARE_DIRECTIONS, settled
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

POWER_STEPS = 2
"""Of the subspace iteration that gives a start. The rounds go on from there, and do better."""


@dataclass(frozen=True)
class StreamedGaps:
    """The views in ``sources`` are read in each round; the others stay as they are."""

    sources: dict[int, Source]
    surveys: dict[int, Survey]
    runner: Runner

    def _products(self, thin: dict[int, dict[str, Array]]) -> dict[int, dict[str, Array]]:
        """One pass; see `products`."""
        jobs = [
            products(source, self.surveys[k].mean, self.surveys[k].weight, False, None, **thin[k])
            for k, source in self.sources.items()
        ]
        return dict(zip(self.sources, self.runner.run(jobs), strict=True))

    def sketched(self, left: Array) -> tuple[dict[int, View], dict[int, Array]]:
        """Rough views near the leading components, as if their gaps were noise; and their Q."""
        scores = dict.fromkeys(self.sources, left)
        for _ in range(POWER_STEPS):
            images = self._products({k: {"left": orthonormal_basis(x)} for k, x in scores.items()})
            bases = {k: orthonormal_basis(out["left"]) for k, out in images.items()}
            outputs = self._products({k: {"right": basis} for k, basis in bases.items()})
            scores = {k: out["right"] for k, out in outputs.items()}
        views: dict[int, View] = {}
        for k, values in scores.items():
            survey = self.surveys[k]
            # Zeros in the gaps shrink the signal by the share of the entries that is observed.
            share = survey.count[survey.used].mean() / survey.present.sum()
            outside = max(survey.total - float(np.vdot(values, values)), 0.0) / share**2
            views[k] = DenseView(values / share, survey.present, survey.n_features, outside)
        return views, bases

    def maximise(self, data: Data, bases: dict[int, Array], fit: Fit, settings: Settings) -> Round:
        """From the `sketched` views. Other starts and ranks are tried once a fit has settled."""
        last, history = Round(data, fit(data, None), bases=bases), list[float]()
        for done in range(MAX_READS // 2):
            last, slack = self._round(last, settings), pass_tolerance(settings.tol, done)
            found = last.estimate
            history.append(found.log_likelihood)
            if settled(history, slack, bool(found.layout.n_factors)):
                last = replace(last, estimate=(rival := fit(last.data, found)))
                if rival.layout.blocks != found.layout.blocks:
                    history.clear()
                elif rival.log_likelihood < history[-1] + slack:
                    history[-1] = rival.log_likelihood
                    return replace(last, estimate=replace(rival, history=tuple(history)))
        final = fit(last.data, last.estimate)
        return replace(last, estimate=replace(final, converged=False))

    def _round(self, last: Round, settings: Settings) -> Round:
        data, at, thin, old = last.data, last.estimate, {}, {}
        steps = regressions(data, at, [*self.sources], settings.orthogonal)
        for k, (_, factors, moments) in zip(self.sources, steps, strict=True):
            old[k] = np.column_stack([at.parameters.loadings[k], at.parameters.offsets[k]])
            spare = _leading_residuals(data.views[k], factors @ old[k].T)
            self._check_memory(k, 2 * factors.shape[1] + spare.shape[1])
            mixed = (spare[:, :, None] * factors[:, None]).reshape(len(spare), -1)
            thin[k] = {
                "left": np.hstack([factors, spare]),
                "mask_left": np.hstack([moments, mixed]),
            }

        bases, weights = {}, {}
        for (k, out), (step, _, moments) in zip(self._products(thin).items(), steps, strict=True):
            cross, images = np.split(out["left"], [len(step.second)], axis=1)
            packed, mixed = np.split(out["mask"], [moments.shape[1]], axis=1)
            new = step.weights(cross, packed)
            # The residuals times the spare scores L: Y'L less the sum of M_ij L_i a_i'w_j.
            images = images - np.einsum("jsf,jf->js", mixed.reshape(*images.shape, len(new.T)), new)
            directions = np.hstack([new, last.bases[k] @ old[k], images])
            bases[k] = orthonormal_basis(directions) * self.surveys[k].used[:, None]
            weights[k] = bases[k].T @ new
            counted = np.column_stack([packed_outer(bases[k]), np.ones(len(new))])
            thin[k] = {"right": bases[k], "mask_right": counted}

        views = list(data.views)
        for k, out in self._products(thin).items():
            survey, values = self.surveys[k], out["right"]
            outside = survey.total - float(np.vdot(values, values))
            exact_gram, observed = unpack(out["mask"][:, :-1], values.shape[1]), out["mask"][:, -1]
            described = survey.present, survey.n_features, outside
            views[k] = ProjectedView(values, *described, exact_gram=exact_gram, observed=observed)
        found = polished(data, views, at, weights, settings)
        return Round(replace(data, views=tuple(views)), found, bases=bases)

    def _check_memory(self, k: int, width: int) -> None:
        n, p = self.sources[k].shape
        check_memory(
            8 * (4 * n + p) * width**2,  # The old and the new Q'M_iQ, and packed copies.
            f"Scattered gaps in view {self.sources[k].name!r}, which has {n:,} samples,",
            "Use fewer factors, or estimation='bayes'.",
        )


def _leading_residuals(view: View, fitted: Array) -> Array:
    """Orthonormal scores of what ``fitted``, which has no gaps, leaves in a view's coordinates."""
    assert isinstance(view, DenseView)
    if isinstance(view, ProjectedView):
        fitted = np.einsum("nij,nj->ni", view.exact_gram, fitted)
    return orthonormal_basis(principal_scores(view.values - fitted, SPARE_DIRECTIONS))
