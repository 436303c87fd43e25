"""The factors of any samples, from their full views and a fitted model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.observed_view import LARGEST_SINGLE_VALUE, SINGLE_PRECISION_FEATURES
from mvfa.core.likelihoods import LIKELIHOODS, Likelihood
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.scoring import laplace
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Projection
from mvfa.core.scoring.sample_model import Findings, SampleModel
from mvfa.engines.jobs.products import FittedView, first_projections, project_views
from mvfa.engines.jobs.survey import check_domain, gaps_in
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import slices

SLAB_ENTRIES = 2**20
"""Of the r x r matrices of the samples that are solved together; an E-step holds a dozen such."""


@dataclass(frozen=True)
class NonGaussianView(FittedView):
    """Its likelihood sees (y - mean) * weight, and eta = offset + intercept + loadings u."""

    likelihood: Likelihood
    intercept: Array
    parameter: Array
    offset: Array
    depth_variance: float


def _rows_of(piece: Piece, i: int, view: FittedView, own: Array, offset: Array) -> laplace.ViewRows:
    """``view.weight`` of a Gaussian view must bring its noise to 1."""
    used = view.weight > 0
    block = piece.blocks[i]
    gaps = None if np.isfinite(block).all() else gaps_in(piece, i)[:, used]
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
    else:  # Small counts are exact in float32, which is twice as fast.
        wide = used.sum() > SINGLE_PRECISION_FEATURES
        single = wide and np.nanmax(block, initial=0) <= LARGEST_SINGLE_VALUE
        values = block.astype(np.float32 if single else float)
    observed = None
    if gaps is not None and gaps.any():
        values[gaps] = 0
        observed = (~gaps).astype(values.dtype)
    return laplace.ViewRows(likelihood, values, observed, offset, *model, own)


def _by_rows(
    piece: Piece,
    *,
    views: dict[int, FittedView],
    model: SampleModel,
    means: Array,
    offsets: Array,
    detailed: Array | None = None,
    unknown: Unknown | None = None,
    design: Array | None = None,
    mask: Array | None = None,
) -> Partials:
    """``unknown`` comes without samples; its ``design`` and ``mask`` are those of the piece."""
    layout, parts = model.layout, []
    for down in slices(0, len(means), max(SLAB_ENTRIES // (layout.n_factors + 1) ** 2, 1)):
        slab = replace(
            piece, blocks=tuple(x[down] for x in piece.blocks), row=piece.row + down.start
        )
        rows = [
            _rows_of(slab, i, view, layout.of_view[k], offsets[down, k])
            for i, (k, view) in enumerate(views.items())
        ]
        ones, centre, lacking = np.ones(len(means[down])), means[down], None
        whole = all(view.observed is None and view.likelihood.constant_weight for view in rows)
        patterns = Patterns.of_views([], ones) if whole else Patterns.singletons(ones)
        if unknown is not None and design is not None and mask is not None:
            lacking = replace(unknown, design=design[down], mask=mask[down])
            if not all(view.likelihood.constant_weight for view in rows):
                # A link is to be expanded where the mixture puts the factors. That is the mode
                # under a prior about E[f(x) | y], which a first expansion under a wide one gives.
                rough = laplace.projections_at_mode(rows, centre, model.total_variance)[0]
                by_view = [*map(dict(zip(views, rough, strict=True)).get, range(layout.n_views))]
                centre = model.findings(by_view, patterns, centre, None, lacking)["means"]
        found, depth = laplace.projections_at_mode(rows, centre, model.variance)
        projections: list[Projection | None] = [None] * layout.n_views
        corrected, jacobian = offsets[down].copy(), 0.0
        for i, (k, view) in enumerate(views.items()):
            projections[k] = found[i]
            corrected[:, k] += depth[:, i]
            jacobian += float(rows[i].count @ np.log(view.weight[view.weight > 0]))
        marks = None if detailed is None else detailed[down]
        findings = model.findings(projections, patterns, means[down], marks, lacking)
        findings["log_likelihood"] += jacobian
        if whole and "precision" in findings:
            # Each slab numbers its groups from 0, so only a matrix for each sample can be joined.
            findings["precision"] = findings["precision"][findings["group"]]
        parts.append(findings | {"offsets": corrected})
    return {(name, piece.row): np.concatenate([part[name] for part in parts]) for name in parts[0]}


def infer_samples(
    views: list[FittedView | None],
    model: SampleModel,
    means: Array,
    runner: Runner,
    detailed: Array | None = None,
    unknown: Unknown | None = None,
) -> Findings:
    """The log-likelihood is in the views' own units; ``offsets`` are log size factors, by view.

    Gaussian views are only summed over, which suits any shape. A link needs a sample's entries
    together, and many samples with gaps have too many matrices to hold; both go row by row.
    """
    given = {k: view for k, view in enumerate(views) if view is not None}
    offsets = np.zeros((len(means), len(views)))

    def by_rows() -> Findings:
        plain = {}
        for k, view in given.items():
            deviation = np.sqrt(model.noise[k])
            scaled = {"weight": view.weight / deviation, "loadings": view.loadings / deviation}
            plain[k] = replace(view, source=None, **scaled)  # type: ignore[arg-type]
            if isinstance(view, NonGaussianView):
                offsets[:, k] = view.offset
                plain[k] = replace(plain[k], offset=view.offset[:0])  # type: ignore[call-arg]
        kernel = partial(_by_rows, views=plain, model=replace(model, noise=np.ones(len(views))))
        operands = {"means": means, "offsets": offsets}
        operands |= {} if detailed is None else {"detailed": detailed}
        if unknown is not None:
            if unknown.keep_evidence:
                size = 32 * unknown.mask.any(axis=1).sum() * model.layout.n_factors**2
                check_memory(int(size), "Inferring the unknown covariates", "Use fewer samples.")
            kernel = partial(kernel, unknown=unknown.take(slice(0)))
            operands |= {"design": unknown.design, "mask": unknown.mask}
        sources = tuple(view.source for view in given.values())
        (found,) = runner.run([Job(sources, kernel, concatenated, "rows", operands)])
        return found | {"log_likelihood": found["log_likelihood"].sum(keepdims=True)}

    if any(isinstance(view, NonGaussianView) for view in given.values()):
        return by_rows()
    tall = len(means) > sum(view.source.shape[1] for view in given.values())
    if tall and means.size > SLAB_ENTRIES:
        return by_rows()
    first = first_projections(views, runner)
    if first[1] and tall and means.size * model.layout.n_factors > SLAB_ENTRIES:
        del first
        return by_rows()
    projections, patterns, jacobian = project_views(views, model.layout.n_factors, runner, first)
    found = model.findings(projections, patterns, means, detailed, unknown)
    return found | {"log_likelihood": found["log_likelihood"] + jacobian, "offsets": offsets}
