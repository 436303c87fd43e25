"""Views with scattered gaps that are large both ways: the exact likelihood in a moving subspace.

For loadings in the span of an orthonormal Q, the likelihood needs only YQ and each sample's
Q'M_iQ, where M_i is its mask. A round takes two passes. The first makes EM's step for every
feature. The second projects onto the old and the new loadings and a few spare directions. Both
only add up, so any chunking will do.
"""

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis, packed_outer, times_rows, unpack
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.spectrum import principal_scores
from mvfa.core.ml.view_forms import DenseView, ProjectedView, View
from mvfa.engines.jobs.products import products
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.gap_regression import feature_steps, with_new_weights
from mvfa.engines.ml.stream_rounds import SPARE_DIRECTIONS
from mvfa.engines.passes.job import Job
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

POWER_STEPS = 2
"""Of the subspace iteration that gives a start. The rounds go on from there, and do better."""


class StreamedGaps:
    """A `Stream` of the views in ``sources``. Construction takes two passes a power step."""

    reads_per_round = 2
    stride = 1

    def __init__(
        self,
        sources: dict[int, Source],
        surveys: dict[int, Survey],
        sketch: Array,
        others: dict[int, View],
        basis: Array,
        runner: Runner,
    ) -> None:
        """The subspace iteration starts from the ``(sample, direction)`` matrix ``sketch``.

        ``others`` are the views that are not streamed, and ``basis`` that of the covariates.
        """
        self._sources = sources
        self._surveys = surveys
        self._runner = runner
        self.bases: dict[int, Array] = {}
        views = others | self._sketched(sketch)
        self.data = Data.of_samples([views[k] for k in sorted(views)], basis)
        self.exact = False

    def advance(self, estimate: Estimate, settings: Settings) -> Estimate:
        """Take EM's step, and move each subspace to where that leads."""
        weights = self._move_bases(estimate, settings.orthogonal)
        self.data = self.data.with_views(self._projected())
        self.exact = True
        return with_new_weights(estimate, weights, settings.orthogonal)

    def _job(self, k: int, **thin: Array) -> Job:
        survey = self._surveys[k]
        return products(self._sources[k], survey.mean, survey.weight, False, None, **thin)

    def _run(self, jobs: dict[int, Job]) -> dict[int, dict[str, Array]]:
        return dict(zip(jobs, self._runner.run(list(jobs.values())), strict=True))

    def _sketched(self, sketch: Array) -> dict[int, View]:
        """Rough views near the leading components, as if their gaps were noise. Sets Q."""
        scores = dict.fromkeys(self._sources, sketch)
        for _ in range(POWER_STEPS):
            jobs = {k: self._job(k, left=orthonormal_basis(left)) for k, left in scores.items()}
            self.bases = {k: orthonormal_basis(out["left"]) for k, out in self._run(jobs).items()}
            jobs = {k: self._job(k, right=basis) for k, basis in self.bases.items()}
            scores = {k: out["right"] for k, out in self._run(jobs).items()}
        views: dict[int, View] = {}
        for k, values in scores.items():
            survey = self._surveys[k]
            # Zeros in the gaps shrink the signal by the share of the entries that is observed.
            share = survey.count[survey.used].mean() / survey.present.sum()
            outside = max(survey.total - float(np.vdot(values, values)), 0.0) / share**2
            views[k] = DenseView(values / share, survey.present, survey.n_features, outside)
        return views

    def _move_bases(self, at: Estimate, orthogonal: bool) -> dict[int, Array]:
        """The first pass of a round. Sets Q, and returns EM's new weights in its coordinates."""
        steps = feature_steps(self.data, at, list(self._sources), orthogonal)
        jobs = {}
        for k, step in steps.items():
            first = step.samples.first
            spare = _leading_residuals(self.data.views[k], first @ at.parameters.weights(k).T)
            self._check_memory(k, 2 * first.shape[1] + spare.shape[1])
            spare_by_first = (spare[:, :, None] * first[:, None]).reshape(len(spare), -1)
            left = np.hstack([first, spare])
            mask_left = np.hstack([step.samples.packed_second, spare_by_first])
            jobs[k] = self._job(k, left=left, mask_left=mask_left)

        weights = {}
        for k, outputs in self._run(jobs).items():
            samples = steps[k].samples
            size = samples.first.shape[1]
            # Each is a feature's sum, over the samples that observe it, of the like-named operand.
            cross, spare_cross = np.split(outputs["left"], [size], axis=1)
            second, spare_by_first = np.split(outputs["mask"], [samples.packed_second.shape[1]], 1)
            new = steps[k].regression.weights(cross, second)
            # The residuals times the spare scores L: Y'L less the sum of M_ij L_i a_i'w_j.
            fitted = times_rows(spare_by_first.reshape(*spare_cross.shape, size), new)
            old = self.bases[k] @ at.parameters.weights(k)
            basis = orthonormal_basis(np.hstack([new, old, spare_cross - fitted]))
            self.bases[k] = basis * self._surveys[k].used[:, None]
            weights[k] = self.bases[k].T @ new
        return weights

    def _projected(self) -> dict[int, View]:
        """The second pass of a round: YQ, and each sample's Q'M_iQ."""
        jobs = {}
        for k, basis in self.bases.items():
            # The column of ones counts each sample's observed entries.
            mask_right = np.column_stack([packed_outer(basis), np.ones(len(basis))])
            jobs[k] = self._job(k, right=basis, mask_right=mask_right)
        views: dict[int, View] = {}
        for k, outputs in self._run(jobs).items():
            survey = self._surveys[k]
            values = outputs["right"]
            views[k] = ProjectedView(
                values=values,
                present=survey.present,
                n_features=survey.n_features,
                outside=survey.total - float(np.vdot(values, values)),
                exact_gram=unpack(outputs["mask"][:, :-1], values.shape[1]),
                observed=outputs["mask"][:, -1],
            )
        return views

    def _check_memory(self, k: int, width: int) -> None:
        n, p = self._sources[k].shape
        check_memory(
            8 * (4 * n + p) * width**2,  # The old and the new Q'M_iQ, and packed copies.
            f"Scattered gaps in view {self._sources[k].name!r}, which has {n:,} samples,",
            "Use fewer factors, or estimation='bayes'.",
        )


def _leading_residuals(view: View, fitted: Array) -> Array:
    """Orthonormal scores of what ``fitted``, which has no gaps, leaves in a view's coordinates."""
    assert isinstance(view, DenseView)
    if isinstance(view, ProjectedView):
        fitted = times_rows(view.exact_gram, fitted)
    return orthonormal_basis(principal_scores(view.values - fitted, SPARE_DIRECTIONS))
