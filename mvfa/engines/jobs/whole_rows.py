"""The E-step inside a task that holds whole rows: from its blocks to each view's `Projection`."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.observed_view import exact_type
from mvfa.core.blocks import Layout
from mvfa.core.likelihoods import LIKELIHOODS, Likelihood
from mvfa.core.scoring import laplace
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Projection
from mvfa.engines.jobs.projections import FittedView
from mvfa.engines.jobs.survey import check_domain, gaps_in
from mvfa.engines.passes.job import Piece


@dataclass(frozen=True)
class NonGaussianView(FittedView):
    """Its likelihood sees (y - mean) * weight, and eta = offset + intercept + loadings u."""

    likelihood: Likelihood
    intercept: Array
    parameter: Array
    offset: Array
    depth_variance: float


def for_tasks(view: FittedView, noise: float) -> FittedView:
    """A view as `WholeRows` takes it: scaled to unit noise, and with nothing about its samples."""
    deviation = np.sqrt(noise)
    view = replace(view, weight=view.weight / deviation, loadings=view.loadings / deviation)
    if isinstance(view, NonGaussianView):
        view = replace(view, offset=view.offset[:0])
    return replace(view, source=None)  # type: ignore[arg-type]


def _rows_of(piece: Piece, i: int, view: FittedView, own: Array, offset: Array) -> laplace.ViewRows:
    """The ``i``-th block of a piece, over the features that are used."""
    used = view.weight > 0
    block = piece.blocks[i]
    gaps = None
    if not np.isfinite(block).all():
        censored = isinstance(view, NonGaussianView) and view.likelihood.gaps_are_low
        gaps = (np.isnan(block) if censored else gaps_in(piece, i)).compress(used, axis=1)
    if not used.all():
        block = block.compress(used, axis=1)
    if isinstance(view, NonGaussianView):
        check_domain(piece, i, view.likelihood)
        likelihood = view.likelihood
        model = view.intercept[used], view.loadings[used], view.parameter[used], view.depth_variance
    else:
        likelihood = LIKELIHOODS["gaussian"]
        model = np.zeros(used.sum()), view.loadings[used], np.ones(used.sum()), 0.0
    if likelihood.standardised:
        values = np.subtract(block, view.mean[used], dtype=float)
        values *= view.weight[used]
    else:
        values = block.astype(exact_type(block, block.shape[1]))
    observed = None
    if gaps is not None and gaps.any():
        values[gaps] = 0
        observed = (~gaps).astype(values.dtype)
    return laplace.ViewRows(likelihood, values, observed, offset, *model, own)


class WholeRows:
    """The samples of one piece, under a fitted model."""

    def __init__(
        self, piece: Piece, views: dict[int, FittedView], layout: Layout, offsets: Array
    ) -> None:
        """``views`` come from `for_tasks`, in the order of the piece's blocks.

        ``offsets`` is ``(sample, view)``: the log size factors, or 0.
        """
        self._n_views = layout.n_views
        self.views: dict[int, laplace.ViewRows] = {}
        self.log_jacobian = 0.0
        """What puts a log-likelihood of these rows in the views' own units."""
        for i, (k, view) in enumerate(views.items()):
            self.views[k] = rows = _rows_of(piece, i, view, layout.of_view[k], offsets[:, k])
            if rows.likelihood.standardised:
                log_weight = np.log(view.weight[view.weight > 0])
                self.log_jacobian += float(rows.count @ log_weight)

        self._gaussian: dict[int, Projection] = {}
        self.noise = np.ones(offsets.shape)
        """``(sample, view)``: the multipliers of the noise, in the views that have any."""
        for k, rows in self.views.items():
            if not rows.likelihood.constant_weight:
                continue
            projection = rows.gaussian_projection()
            if (model := views[k].sample_noise) is not None:
                totals = np.einsum("ij,ij->i", rows.values, rows.values), rows.row_count
                self.noise[:, k] = model.multipliers(projection, *totals)
                projection = model.weighted(projection, *totals, self.noise[:, k])
            self._gaussian[k] = projection

        self.quadratic = len(self._gaussian) == len(self.views)
        """Whether the projections are the same wherever they are made."""
        self.alike = self.quadratic and all(x.gram.ndim == 2 for x in self._gaussian.values())
        """Whether all the rows have one precision, and so are one pattern."""
        ones = np.ones(len(offsets))
        self.patterns = Patterns.of_views([], ones) if self.alike else Patterns.singletons(ones)

    def project(self, means: Array, variance: Array) -> tuple[list[Projection | None], Array]:
        """Each view with unit noise, at the mode under the prior N(means, diag(variance)).

        With them come the ``(sample, view)`` errors of the log size factors.
        """
        others = [k for k in self.views if k not in self._gaussian]
        found, errors = laplace.projections_at_mode(
            [self.views[k] for k in others],
            [(self.views[k].own, projection) for k, projection in self._gaussian.items()],
            means,
            variance,
        )
        projections = self._gaussian | dict(zip(others, found, strict=True))
        depth_errors = np.zeros((len(means), self._n_views))
        depth_errors[:, others] = errors
        return [projections.get(k) for k in range(self._n_views)], depth_errors
