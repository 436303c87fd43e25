"""The E-step on full views. With many samples and scattered gaps, it runs inside the tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.data import Groups
from mvfa.core.linalg import packed_outer, unpack
from mvfa.core.posterior import Evidence, Posterior, Projection
from mvfa.engines.graph import Job, Partials, Piece, concatenated
from mvfa.engines.products import FittedView, first_projections, project_views, standardised
from mvfa.engines.runner import Runner

HELD_MATRIX_ENTRIES = 2**21
"""An E-step holds a dozen r x r matrices a sample, which is 200 MB at this many n r^2."""


@dataclass(frozen=True)
class RowModel:
    """(y - centre) * weight = offset + loadings u + noise, for each view of a piece."""

    centres: Sequence[Array]
    weights: Sequence[Array]
    loadings: Sequence[Array]
    offsets: Sequence[Array]
    noise: Array
    covariance: Array
    layout: Layout
    given: Sequence[int] | None = None
    """The views of the layout that a piece holds, if not all."""

    def infer(self, piece: Piece, means: Array) -> tuple[Posterior, list[tuple[Array, Array]]]:
        """The posterior of the piece's samples, and each view as `standardised` gives it."""
        projections: list[Projection | None] = [None] * self.layout.n_views
        views = []
        for i, k in enumerate(self.given or range(self.layout.n_views)):
            values, seen = standardised(piece, i, self.centres[i], self.weights[i])
            both = np.column_stack([self.loadings[i], self.offsets[i]])
            gram = unpack(seen.astype(float) @ packed_outer(both), both.shape[1])
            squares, present = float(np.vdot(values, values)), np.asarray(seen.any(axis=1))
            projections[k] = Projection.less_offset(
                values @ both, gram, squares, present, present, int(np.count_nonzero(seen))
            )
            views.append((values, seen))
        groups = Groups.singletons(np.ones(len(means)))
        evidence = Evidence.combine(projections, self.noise, self.layout, groups)
        return Posterior.given(evidence, means, self.covariance), views


@dataclass(frozen=True)
class SampleFactors:
    """What is kept of a `Posterior` that was never held whole."""

    factors: Array
    factors_std: Array


def _infer_rows(piece: Piece, *, model: RowModel, means: Array) -> Partials:
    posterior = model.infer(piece, means)[0]
    return {
        ("factors", piece.row): posterior.factors,
        ("factors_std", piece.row): posterior.factors_std,
        ("log_likelihood",): np.array([posterior.log_likelihood]),
    }


def infer_factors(
    views: list[FittedView | None],
    layout: Layout,
    noise: Array,
    means: Array,
    covariance: Array,
    runner: Runner,
) -> tuple[Posterior | SampleFactors, float]:
    """The factors of any samples, and their log-likelihood in the views' own units."""
    outputs, scattered = first = first_projections(views, runner)
    given = [view for view in views if view is not None]
    sources = tuple(view.source for view in given)
    many = means.size * layout.n_factors > HELD_MATRIX_ENTRIES
    tall = len(means) > sum(source.shape[1] for source in sources)
    if not (scattered and many and tall):
        projections, groups, jacobian = project_views(views, layout.n_factors, runner, first)
        evidence = Evidence.combine(projections, noise, layout, groups)
        posterior = Posterior.given(evidence, means, covariance)
        return posterior, posterior.log_likelihood + jacobian
    model = RowModel(
        centres=[view.mean for view in given],
        weights=[view.weight for view in given],
        loadings=[view.loadings for view in given],
        offsets=[np.zeros(len(view.mean)) for view in given],
        noise=noise,
        covariance=covariance,
        layout=layout,
        given=list(outputs),
    )
    job = Job(sources, partial(_infer_rows, model=model), concatenated, "rows", {"means": means})
    jacobian = sum(out["totals"][1] for out in outputs.values())
    del outputs, first
    (found,) = runner.run([job])
    log_likelihood = float(found["log_likelihood"][0] + jacobian)
    return SampleFactors(found["factors"], found["factors_std"]), log_likelihood
