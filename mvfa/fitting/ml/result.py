"""From a maximum of the likelihood on reduced data to a result over the features and samples."""

from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import inverse
from mvfa.core.ml.description import false_sign_rates, posterior_and_shares, shrinkage
from mvfa.core.ml.e_step import project_all
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.parameters import Parameters
from mvfa.core.scoring.posterior import Posterior
from mvfa.core.scoring.sample_model import agreement, detailed_samples
from mvfa.engines.ml.reduction import Reduction
from mvfa.fitting.assembly import aligned_views, signs_of, view_model
from mvfa.fitting.checks import check_cancelling
from mvfa.fitting.study import Study
from mvfa.labels.ranks import with_empty_blocks
from mvfa.results.model import DETAILED_SAMPLES, Anchors, Model, Training, ViewModel, split_shares


def assemble(study: Study, reduction: Reduction, found: Estimate) -> tuple[Model, Training]:
    """Lift an estimate to the features and samples, and fix the sign of each factor."""
    data = reduction.data
    layout = found.layout
    parameters = found.on(data)
    posterior, shares = posterior_and_shares(data, layout, parameters)
    check_cancelling(posterior, layout)
    views, signs = _signed_views(study, reduction, found, parameters, posterior)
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

    present = [reduction.surveys[k].present for k in range(layout.n_views)]
    detailed = detailed_samples(present, DETAILED_SAMPLES)
    if reduction.pooled:  # Its rows are not samples, so the views are read again.
        aligned = aligned_views(study, list(views.values()))
        findings = model.infer(aligned, means, reduction.runner, detailed)
        missing_signs = np.ones_like(signs)
    else:
        projections = project_all(data, parameters)
        findings = model.of_samples().by_view(projections, np.flatnonzero(detailed))
        findings["factors"] = posterior.factors * signs
        findings["factors_std"] = posterior.factors_std
        missing_signs = signs  # Each view's own findings are from before the signs were fixed.
    reduction.runner.verify(reduction.request.sources)
    history = np.array(found.history) + reduction.log_jacobian
    training = Training(
        samples=study.samples,
        design=study.design.matrix,
        factors=findings["factors"],
        factors_std=findings["factors_std"],
        factor_means=means,
        sampling_variance=np.diagonal(inverse(posterior.total_information)),
        shares=shares,
        history=history,
        n_iter=found.n_iter,
        n_passes=reduction.runner.n_passes,
        converged=bool(found.converged),
        options=study.describe(),
        log_likelihood=float(history[-1]),
        factor_shares=split_shares(model, findings["factors"], shares),
        agreement=agreement(findings, layout),
    )
    turns = [np.diag(missing_signs[view_factors]) for view_factors in layout.of_view]
    anchors = Anchors.of(training.design, detailed, findings, turns)
    return replace(model, anchors=anchors), training


def _signed_views(
    study: Study,
    reduction: Reduction,
    found: Estimate,
    parameters: Parameters,
    posterior: Posterior,
) -> tuple[dict[str, ViewModel], Array]:
    """The views of the result, and the sign that each factor has been given in them."""
    data = reduction.data
    layout = found.layout
    lifted = lift_views(study, reduction, parameters)
    signs = signs_of(layout, [view.loadings for view in lifted])
    dof = np.nan_to_num(found.function.dof, nan=layout.n_factors)  # A regressor reports none.
    views = {}
    for k, view in enumerate(lifted):
        view_factors = layout.of_view[k]
        view_signs = signs[view_factors]
        mean_dof = dof[view_factors].sum() / max(len(view_factors), 1)
        matrix = shrinkage(data, layout, parameters, posterior, k, mean_dof)
        count = study.views[k].by_feature(reduction.surveys[k].count)
        rates = false_sign_rates(data, layout, parameters, posterior, k, view.loadings, count)
        views[study.names[k]] = replace(
            view,
            loadings=view.loadings * view_signs,
            shrinkage=matrix * np.outer(view_signs, view_signs),
            false_sign_rate=rates,
        )
    return views, signs


def lift_views(study: Study, reduction: Reduction, parameters: Parameters) -> list[ViewModel]:
    """Each view's parameters over its own features, with no shrinkage yet."""
    lifted = reduction.lift([parameters.weights(k) for k in range(len(parameters.loadings))])
    views = []
    for k, weights in enumerate(lifted):
        survey = reduction.surveys[k]
        mean = survey.mean + survey.scale * weights[:, -1]
        views.append(view_model(study, k, survey, weights[:, :-1], mean, survey.used))
    return views
