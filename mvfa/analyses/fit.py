"""The one fit function, behind the accessor, the estimator and the command line."""

import copy
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.analyses.checks import check_identified, check_ranks
from mvfa.analyses.select_ranks import choose_automatically
from mvfa.analyses.study import Options, Study
from mvfa.core.blocks import Layout
from mvfa.core.data import Data
from mvfa.core.linalg import inverse
from mvfa.core.ml.estimate import Estimate, Settings, estimate
from mvfa.core.ml.summaries import posterior_and_shares, shrinkage
from mvfa.core.posterior import Parameters
from mvfa.engines.products import FittedView, check_scattered_memory
from mvfa.engines.reduction import Reduction
from mvfa.engines.resources import check_memory
from mvfa.engines.runner import Runner
from mvfa.labels.blocks import parse_ranks, ranks_by_label, with_empty_blocks
from mvfa.labels.covariates import Covariates
from mvfa.results.fit import SIFAResult
from mvfa.results.model import Model, Training, ViewModel
from mvfa.results.rank_selection import RankSelection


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
    with Progress(progress, "SIFA") as bar, solving(study, ranks, bar, checkpoint) as solution:
        result = assemble(study, solution)
        bar.likelihood(result.log_likelihood)
    return result


@dataclass(frozen=True)
class Solution:
    """A maximum of the likelihood, beside the reduced data that it was found on."""

    reduction: Reduction
    settings: Settings
    estimate: Estimate
    selection: RankSelection | None


@contextmanager
def solving(
    study: Study,
    ranks: Any,
    bar: Progress,
    checkpoint: str | os.PathLike[str] | None = None,
    unit: Array | None = None,
) -> Iterator[Solution]:
    """Read the views, choose the ranks if asked to, and maximise."""
    automatic = isinstance(ranks, str) and ranks == "auto"
    layout = planned_layout(study, {} if automatic else ranks)
    asked = "auto" if automatic else _ranks(study, layout)
    store = None if checkpoint is None else study.checkpoint(checkpoint, asked)
    sizes = [8] if automatic else [len(own) for own in layout.of_view]
    with study.reduced(Runner(bar, store), sizes, unit) as reduction:
        settings, selection = study.settings(bar, reduction), None
        if automatic:
            found, selection = choose_automatically(study, reduction, settings, partial=False)
            if not found.layout.n_factors:
                warn(selection.reason)
        else:
            found = _maximise(study, reduction, layout, settings)
        if not found.converged:
            from sklearn.exceptions import ConvergenceWarning

            warn(
                f"The fit stopped after {found.n_iter} E-steps without converging. Raise max_iter "
                f"(now {settings.max_iter}) or tol, or lower the ranks.",
                ConvergenceWarning,
            )
        yield Solution(reduction, settings, found, selection)


def _ranks(study: Study, layout: Layout) -> dict[str, int]:
    return ranks_by_label(with_empty_blocks(layout.blocks, layout.n_views), study.names)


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


def _maximise(study: Study, reduction: Reduction, layout: Layout, settings: Settings) -> Estimate:
    data = reduction.data
    check_identified(data, layout, study.names)
    if data.scattered:
        widest = max(view.width for view in data.views)
        check_scattered_memory(data.n_samples, widest, layout.n_factors)

    def step(data: Data, warm: Estimate | None) -> Estimate:
        return estimate(data, layout, settings, warm)

    return reduction.solve(step, settings)


def assemble(study: Study, solution: Solution) -> SIFAResult:
    """Lift an estimate to the features and samples, and fix the sign of each factor."""
    reduction, found = solution.reduction, solution.estimate
    data, layout, parameters = reduction.data, found.layout, found.on(reduction.data)
    posterior, shares = posterior_and_shares(data, layout, parameters)
    lifted = lift_views(study, reduction, parameters)
    signs = _signs(layout, lifted)
    dof = np.nan_to_num(found.function.dof, nan=layout.n_factors)
    views = {}
    for k, (view, own) in enumerate(zip(lifted, layout.of_view, strict=True)):
        matrix = shrinkage(
            data, layout, parameters, posterior, k, dof[own].sum() / max(len(own), 1)
        )
        flips = np.outer(signs[own], signs[own])
        views[study.names[k]] = replace(
            view, loadings=view.loadings * signs[own], shrinkage=matrix * flips
        )
    model = Model(
        views=views,
        blocks=with_empty_blocks(layout.blocks, layout.n_views),
        factor_variance=np.diagonal(parameters.covariance),
        noise_variance=parameters.noise,
        function=found.function.affine(np.diag(signs), np.zeros_like(signs)),
        coding=study.design.coding,
    )
    sampling_variance = np.diagonal(inverse(data.groups.total(posterior.information)))
    if reduction.pooled:
        means = model.function(study.design.matrix)
        inferred, _ = model.infer(beside_data(study, views.values()), means, reduction.runner)
        factors, factors_std = inferred.factors, inferred.factors_std
    else:
        factors, means = posterior.factors * signs, posterior.means * signs
        factors_std = posterior.factors_std
    reduction.runner.verify(reduction.request.sources)
    asked = _ranks(study, layout) if solution.selection is None else "auto"
    training = Training(
        samples=study.samples,
        design=study.design.matrix,
        factors=factors,
        factors_std=factors_std,
        factor_means=means,
        sampling_variance=sampling_variance,
        shares=shares,
        history=np.array(found.history) + reduction.log_jacobian,
        n_iter=found.n_iter,
        n_passes=reduction.runner.n_passes,
        converged=bool(found.converged),
        options=study.describe() | {"ranks": asked},
    )
    return SIFAResult(model, training, solution.selection)


def lift_views(study: Study, reduction: Reduction, parameters: Parameters) -> list[ViewModel]:
    """Each view's parameters over its own features, with no shrinkage yet."""
    pairs = zip(parameters.loadings, parameters.offsets, strict=True)
    originals = {str(name): array for name, array in study.ds.data_vars.items()}
    views = []
    for k, both in enumerate(reduction.lift([np.column_stack(pair) for pair in pairs])):
        view, survey, original = study.views[k], reduction.surveys[k], originals[study.names[k]]
        mean = np.where(survey.count > 0, survey.mean, np.nan) + survey.scale * both[:, -1]
        model = ViewModel(
            features=view.features,
            loadings=view.by_feature(both[:, :-1]),
            mean=view.by_feature(mean),
            scale=view.by_feature(survey.scale),
            used=view.by_feature(survey.used),
            shrinkage=np.eye(both.shape[1] - 1),
            sample_axis=original.dims.index(study.options.sample_dim),
            attrs=copy.deepcopy(original.attrs),
            chunked=view.source.lazy,
        )
        views.append(model)
    return views


def beside_data(study: Study, views: Iterable[ViewModel]) -> list[FittedView | None]:
    pairs = zip(views, study.views, strict=True)
    return [fitted.beside(view.source, view.order) for fitted, view in pairs]


def _signs(layout: Layout, views: list[ViewModel]) -> Array:
    """Make each factor's largest loading positive; among near ties, the first one."""
    largest, signs = np.zeros(layout.n_factors), np.zeros(layout.n_factors)
    for own, view in zip(layout.of_view, views, strict=True):
        for column, j in enumerate(own):
            largest[j] = max(largest[j], np.abs(view.loadings[:, column]).max())
    for own, view in zip(layout.of_view, views, strict=True):
        for column, j in enumerate(own):
            near = np.flatnonzero(np.abs(view.loadings[:, column]) >= (1 - 1e-9) * largest[j])
            if len(near) and not signs[j]:
                signs[j] = np.sign(view.loadings[near[0], column])
    return np.where(signs, signs, 1.0)
