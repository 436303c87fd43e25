"""The one fit function, behind the accessor, the estimator and the command line."""

import copy
import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.checks import check_identified, check_ranks
from mvfa.core.blocks import Layout
from mvfa.core.data import Data
from mvfa.core.estimate import Estimate, Settings, estimate
from mvfa.core.posterior import Evidence, Posterior, project_all
from mvfa.core.summaries import shrinkage, variance_shares
from mvfa.engines.products import check_scattered_memory
from mvfa.engines.reduction import Reduction
from mvfa.engines.resources import check_memory
from mvfa.engines.runner import Runner
from mvfa.labels.blocks import parse_ranks, ranks_by_label, with_empty_blocks
from mvfa.labels.covariates import Covariates
from mvfa.model import Model, Training, ViewModel
from mvfa.result import SIFAResult
from mvfa.selection.methods import choose_automatically
from mvfa.study import Options, Study


def fit(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: ProgressOption = "auto",
) -> SIFAResult:
    """See `SIFAAccessor.fit`."""
    study = Study(ds, covariates, options)
    automatic = isinstance(ranks, str) and ranks == "auto"
    layout = planned_layout(study, {} if automatic else ranks)
    if not automatic:
        ranks = ranks_by_label(with_empty_blocks(layout.blocks, layout.n_views), study.names)
    store = None if checkpoint is None else study.checkpoint(checkpoint, ranks)
    sizes = [8] if automatic else [len(own) for own in layout.of_view]
    with Progress(progress, "SIFA") as bar, study.reduced(Runner(bar, store), sizes) as reduction:
        settings, selection = study.settings(bar, reduction), None
        if automatic:
            found, selection = choose_automatically(study, reduction, settings, partial=False)
        else:
            found = solve(study, reduction, layout, settings)
        model, training = assemble(study, reduction, found, ranks)
        reduction.runner.verify(reduction.request.sources)
        training = replace(training, n_passes=reduction.runner.n_passes)
        bar.likelihood(training.history[-1])
    if selection is not None and not found.layout.n_factors:
        warn(selection.reason)
    if not found.converged:
        from sklearn.exceptions import ConvergenceWarning

        warn(
            f"The fit stopped after {found.n_iter} E-steps without converging. Raise max_iter "
            f"(now {options.max_iter}) or tol, or lower the ranks.",
            ConvergenceWarning,
        )
    return SIFAResult(model, training, selection)


def planned_layout(study: Study, ranks: Any) -> Layout:
    """The blocks that ``ranks`` asks for, checked before any data is read."""
    layout = Layout(parse_ranks(ranks, study.names), len(study.names))
    shapes = [view.source.shape for view in study.views]
    check_ranks(layout, study.names, shapes)
    loadings = sum(p * (len(own) + 4) for (_, p), own in zip(shapes, layout.of_view, strict=True))
    check_memory(
        8 * (2 * loadings + 6 * shapes[0][0] * layout.n_factors),
        f"A result with {layout.n_factors} factors",
        "Lower the ranks.",
    )
    return layout


def solve(study: Study, reduction: Reduction, layout: Layout, settings: Settings) -> Estimate:
    data = reduction.data
    check_identified(data, layout, study.names)
    if data.scattered:
        widest = max(view.width for view in data.views)
        check_scattered_memory(data.n_samples, widest, layout.n_factors)

    def step(data: Data, warm: Estimate | None) -> Estimate:
        return estimate(data, layout, settings, warm)

    return reduction.solve(step, settings.tol)


def assemble(
    study: Study, reduction: Reduction, found: Estimate, ranks: Any
) -> tuple[Model, Training]:
    """Lift an estimate to the features and samples, and fix the sign of each factor."""
    data, layout = reduction.data, found.layout
    parameters = found.on(data)
    projections = project_all(data, parameters)
    evidence = Evidence.combine([*projections], parameters.noise, layout, data.groups)
    posterior = Posterior.given(evidence, parameters.means, parameters.covariance)
    shares = variance_shares(layout, posterior, projections)

    pairs = zip(parameters.loadings, parameters.offsets, strict=True)
    lifted = reduction.lift([np.column_stack(pair) for pair in pairs])
    lifted = [view.by_feature(both) for view, both in zip(study.views, lifted, strict=True)]
    signs = _signs(layout, lifted)
    dof = np.nan_to_num(found.function.dof, nan=layout.n_factors)
    views = {}
    for k, (name, own) in enumerate(zip(study.names, layout.of_view, strict=True)):
        view, survey = study.views[k], reduction.surveys[k]
        scale = view.by_feature(survey.scale)
        mean = view.by_feature(np.where(survey.count > 0, survey.mean, np.nan))
        matrix = shrinkage(
            data, layout, parameters, posterior, k, dof[own].sum() / max(len(own), 1)
        )
        original = next(array for key, array in study.ds.data_vars.items() if str(key) == name)
        views[name] = ViewModel(
            features=view.features,
            loadings=lifted[k][:, :-1] * signs[own],
            mean=mean + scale * lifted[k][:, -1],
            scale=scale,
            used=view.by_feature(survey.used),
            shrinkage=matrix * np.outer(signs[own], signs[own]),
            sample_axis=original.dims.index(study.options.sample_dim),
            attrs=copy.deepcopy(original.attrs),
            chunked=view.source.lazy,
        )
    model = Model(
        views=views,
        blocks=with_empty_blocks(layout.blocks, layout.n_views),
        factor_variance=np.diagonal(parameters.covariance),
        noise_variance=parameters.noise,
        function=found.function.affine(np.diag(signs), np.zeros_like(signs)),
        coding=study.design.coding,
    )
    if reduction.pooled:
        pairs_ = zip(views.values(), study.views, strict=True)
        full = [fitted.beside(view.source, view.order) for fitted, view in pairs_]
        posterior, _ = model.infer([*full], model.function(study.design.matrix), reduction.runner)
        signs = np.ones_like(signs)
    training = Training(
        samples=study.samples,
        design=study.design.matrix,
        factors=posterior.factors * signs,
        factors_std=posterior.factors_std,
        factor_means=posterior.means * signs,
        shares=shares,
        history=np.array(found.history) + reduction.log_jacobian,
        n_iter=found.n_iter,
        n_passes=0,
        converged=bool(found.converged),
        options=study.describe() | {"ranks": ranks},
    )
    return model, training


def _signs(layout: Layout, loadings: list[Array]) -> Array:
    """Make each factor's largest loading positive; among near ties, the first one."""
    largest, signs = np.zeros(layout.n_factors), np.zeros(layout.n_factors)
    for own, matrix in zip(layout.of_view, loadings, strict=True):
        for column, j in enumerate(own):
            largest[j] = max(largest[j], np.abs(matrix[:, column]).max())
    for own, matrix in zip(layout.of_view, loadings, strict=True):
        for column, j in enumerate(own):
            near = np.flatnonzero(np.abs(matrix[:, column]) >= (1 - 1e-9) * largest[j])
            if len(near) and not signs[j]:
                signs[j] = np.sign(matrix[near[0], column])
    return np.where(signs, signs, 1.0)
