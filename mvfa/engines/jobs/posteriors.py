"""The factors of any samples, from their full views and a fitted model."""

from dataclasses import replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.scoring.sample_model import Findings, SampleModel
from mvfa.engines.jobs.projections import FittedView, TooManyPatternsError, project_views
from mvfa.engines.jobs.whole_rows import NonGaussianView, WholeRows, for_tasks
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import slices

SLAB_ENTRIES = 2**20
"""Of the r x r matrices of the samples that are solved together; an E-step holds a dozen such."""
WIDE_SLABS = 16
"""A dozen arrays of so many slabs take 1.6 GB."""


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
    layout = model.layout
    parts = []
    for down in slices(0, len(means), max(SLAB_ENTRIES // (layout.n_factors + 1) ** 2, 1)):
        blocks = tuple(block[down] for block in piece.blocks)
        slab = replace(piece, blocks=blocks, row=piece.row + down.start)
        rows = WholeRows(slab, views, layout, offsets[down])
        centre = means[down]
        lacking = None
        if unknown is not None and design is not None and mask is not None:
            lacking = replace(unknown, design=design[down], mask=mask[down])
            if not rows.quadratic:
                # A link is to be expanded where the mixture puts the factors. That is the mode
                # under a prior about E[f(x) | y], which a first expansion under a wide one gives.
                rough, _ = rows.project(centre, model.total_variance)
                centre = model.findings(rough, rows.patterns, centre, None, lacking)["means"]
        projections, depth_errors = rows.project(centre, model.variance)
        marks = None if detailed is None else detailed[down]
        findings = model.findings(projections, rows.patterns, means[down], marks, lacking)
        findings["log_likelihood"] += rows.log_jacobian
        if rows.alike and "precision" in findings:
            # Each slab numbers its patterns from 0, so only a matrix a sample can be joined.
            findings["precision"] = findings["precision"][findings["group"]]
        parts.append(
            findings | {"offsets": offsets[down] + depth_errors, "sample_noise": rows.noise}
        )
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
            plain[k] = for_tasks(view, model.noise[k])
            if isinstance(view, NonGaussianView):
                offsets[:, k] = view.offset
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
    # Whole rows cost a wide view further reads, so it may hold more matrices at once.
    room = SLAB_ENTRIES if tall else WIDE_SLABS * SLAB_ENTRIES
    n_factors = model.layout.n_factors
    try:
        projected = project_views(views, n_factors, runner, room / max(n_factors, 1) ** 2)
    except TooManyPatternsError:
        return by_rows()
    found = model.findings(projected.projections, projected.patterns, means, detailed, unknown)
    found["log_likelihood"] += projected.log_jacobian
    return found | {"offsets": offsets, "sample_noise": projected.sample_noise}
