"""From a maximum of the likelihood on reduced data to a result over the features and samples."""

from dataclasses import replace

import numpy as np

from mvfa.core.linalg import inverse
from mvfa.core.ml.description import false_sign_rates, posterior_and_shares, shrinkage
from mvfa.core.ml.e_step import project_all
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.parameters import Parameters
from mvfa.core.scoring.sample_model import agreement, detailed_samples
from mvfa.engines.ml.reduction import Reduction
from mvfa.fitting.assembly import aligned_views, signs_of, view_model
from mvfa.fitting.checks import check_cancelling
from mvfa.fitting.study import Study
from mvfa.labels.ranks import with_empty_blocks
from mvfa.results.model import DETAILED_SAMPLES, Anchors, Model, Training, ViewModel, split_shares


def assemble(study: Study, reduction: Reduction, found: Estimate) -> tuple[Model, Training]:
    """Lift an estimate to the features and samples, and fix the sign of each factor."""
    data, layout, parameters = reduction.data, found.layout, found.on(reduction.data)
    posterior, shares = posterior_and_shares(data, layout, parameters)
    check_cancelling(posterior, layout)
    lifted = lift_views(study, reduction, parameters)
    signs = signs_of(layout, [view.loadings for view in lifted])
    dof = np.nan_to_num(found.function.dof, nan=layout.n_factors)
    views = {}
    for k, (view, own) in enumerate(zip(lifted, layout.of_view, strict=True)):
        matrix = shrinkage(
            data, layout, parameters, posterior, k, dof[own].sum() / max(len(own), 1)
        )
        flips = np.outer(signs[own], signs[own])
        count = study.views[k].by_feature(reduction.surveys[k].count)
        rates = false_sign_rates(data, layout, parameters, posterior, k, view.loadings, count)
        views[study.names[k]] = replace(
            view,
            loadings=view.loadings * signs[own],
            shrinkage=matrix * flips,
            false_sign_rate=rates,
        )
    function = found.function.affine(np.diag(signs), np.zeros_like(signs))
    means = function(study.design.matrix) if reduction.pooled else posterior.means * signs
    model = Model(
        views=views,
        blocks=with_empty_blocks(layout.blocks, layout.n_views),
        factor_variance=np.diagonal(parameters.covariance),
        noise_variance=parameters.noise,
        function=function,
        coding=study.design.coding,
        total_variance=np.diagonal(parameters.covariance) + means.var(axis=0),
    )
    sampling_variance = np.diagonal(inverse(posterior.total_information))
    present = [reduction.surveys[k].present for k in range(layout.n_views)]
    detailed = detailed_samples(present, DETAILED_SAMPLES)
    if reduction.pooled:
        seen = model.infer(
            aligned_views(study, [*views.values()]), means, reduction.runner, detailed
        )
    else:
        seen = model.of_samples().by_view(project_all(data, parameters), np.flatnonzero(detailed))
        seen |= {"factors": posterior.factors * signs, "factors_std": posterior.factors_std}
    reduction.runner.verify(reduction.request.sources)
    history = np.array(found.history) + reduction.log_jacobian
    training = Training(
        samples=study.samples,
        design=study.design.matrix,
        factors=seen["factors"],
        factors_std=seen["factors_std"],
        factor_means=means,
        sampling_variance=sampling_variance,
        shares=shares,
        history=history,
        n_iter=found.n_iter,
        n_passes=reduction.runner.n_passes,
        converged=bool(found.converged),
        options=study.describe(),
        log_likelihood=float(history[-1]),
        factor_shares=split_shares(model, seen["factors"], shares),
        agreement=agreement(seen, layout),
    )
    turns = [np.diag(signs[own] ** (not reduction.pooled)) for own in layout.of_view]
    return replace(model, anchors=Anchors.of(training.design, detailed, seen, turns)), training


def lift_views(study: Study, reduction: Reduction, parameters: Parameters) -> list[ViewModel]:
    """Each view's parameters over its own features, with no shrinkage yet."""
    pairs = zip(parameters.loadings, parameters.offsets, strict=True)
    views = []
    for k, both in enumerate(reduction.lift([np.column_stack(pair) for pair in pairs])):
        survey = reduction.surveys[k]
        mean = survey.mean + survey.scale * both[:, -1]
        views.append(view_model(study, k, survey, both[:, :-1], mean, survey.used))
    return views
