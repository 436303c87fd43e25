"""A Bayesian fit's result: its model, and what that says of the samples of the fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.estimate import Estimate
from mvfa.core.scoring.sample_model import Findings, agreement, detailed_samples, relative_noise
from mvfa.engines.jobs.dirty import GrossEntries
from mvfa.fitting.bayes.fitted_model import described, scored
from mvfa.fitting.bayes.run import BayesRun
from mvfa.fitting.explained_shares import explained_job
from mvfa.results.findings.diagnosis import doubts
from mvfa.results.model import DETAILED_SAMPLES, Anchors, Model, Training


def _explained(run: BayesRun, model: Model, found: Findings, k: int) -> tuple[float, Array | None]:
    """The share of view k's sum of squares, or of its deviance, that the result explains; and the
    `Depth.ceiling` of counts, which comes from the same pass."""
    view = list(model.views.values())[k]
    read = run.reading.read[k]
    labelled = run.study.views[k]
    scores = found["factors"][:, model.layout.of_view[k]]
    weight = read.survey.present * (1.0 if read.root_weight is None else read.root_weight**2)
    ceiling = None
    if view.kind.identity_link and not view.kind.gaps_are_low and not read.survey.scattered:
        # It needs no pass.
        explained = np.vdot(scores.T * weight @ scores, view.loadings.T @ view.loadings)
        total = read.survey.total
    else:
        job = explained_job(labelled, view, scores, found["offsets"][:, k], read.intercept)
        (sums,) = run.runner.run([job])
        explained, total = weight @ sums["totals"]
        if view.kind.has_depth:
            ceiling = labelled.by_feature(sums["ceiling"])
    return float(np.clip(explained / total, 0, 1)), ceiling


def _with_ceilings(model: Model, ceilings: Sequence[Array | None]) -> Model:
    views = dict(model.views)
    for (name, view), ceiling in zip(model.views.items(), ceilings, strict=True):
        if view.depth is not None:
            views[name] = replace(view, depth=replace(view.depth, ceiling=ceiling))
    return replace(model, views=views)


def _gross(run: BayesRun, k: int) -> GrossEntries:
    """By feature, in an order that the chunks do not change."""
    screening = run.reading.read[k].screening
    gross = GrossEntries.none() if screening is None else screening.gross
    features = run.study.views[k].order[gross.columns]
    order = np.lexsort((features, gross.rows))
    return GrossEntries(gross.rows[order], features[order], gross.values[order])


def _in_order(model: Model, moved: Array) -> Model:
    """With the factors at the positions ``moved``, each of which stays in its block."""
    views = {}
    for (name, view), own in zip(model.views.items(), model.layout.of_view, strict=True):
        views[name] = view.with_factors(np.searchsorted(own, moved[own]))
    assert model.uncertainty is not None
    return replace(
        model,
        views=views,
        factor_variance=model.factor_variance[moved],
        function=model.function.affine(np.eye(len(moved))[:, moved], np.zeros(len(moved))),
        total_variance=model.total_variance[moved],
        uncertainty=model.uncertainty[moved],
    )


def assemble(run: BayesRun, estimate: Estimate) -> tuple[Model, Training]:
    """The factors are found once more, as `SIFAResult.transform` would find them."""
    study = run.study
    reads = run.reading.read
    design = study.design.matrix
    model, divided = described(run, estimate)
    layout = model.layout
    run.note("scoring the samples")
    detailed = detailed_samples([read.survey.present for read in reads], DETAILED_SAMPLES)
    offsets = [read.offset for read in reads]
    found = scored(run, model, detailed)
    explained = [_explained(run, model, found, k) for k in range(len(reads))]
    shares = divided * np.array([share for share, _ in explained])[:, None]
    run.runner.verify([view.source for view in study.views])

    # Only now are the views' shares known, which order the factors of a shared block.
    moved = np.lexsort((-shares.sum(axis=0), np.nonzero(layout.membership)[1]))
    model = _with_ceilings(model, [ceiling for _, ceiling in explained])
    if (np.diff(moved) < 0).any():
        model = _in_order(model, moved)
    shares = shares[:, moved]
    variance = model.factor_variance
    turns = [1.0 * (own[:, None] == moved[own]) for own in layout.of_view]
    factors = found.pop("factors").take(moved, axis=1)
    factors_std = found.pop("factors_std").take(moved, axis=1)
    informed = len(design) - np.einsum("if,if->f", factors_std, factors_std) / variance
    training = Training(
        samples=study.samples,
        design=design,
        factors=factors,
        factors_std=factors_std,
        factor_means=model.function(design),
        sampling_variance=variance / np.maximum(informed, 1e-12),
        shares=shares @ layout.membership,
        history=np.array(estimate.history) + run.log_jacobian,
        n_iter=estimate.n_iter,
        n_passes=run.runner.n_passes,
        converged=bool(estimate.converged),
        options=study.describe(),
        log_likelihood=float(found["log_likelihood"][0]),
        factor_shares=shares,
        agreement=agreement(found, layout)[moved],
        offsets=None if all(x is None for x in offsets) else found["offsets"] * found["present"],
        sample_noise=relative_noise(found),
        gross=tuple(_gross(run, k) for k in range(len(reads))),
    )
    if study.options.robust:
        for k, turn in enumerate(turns):
            found[f"alone_variance{k}"] = found[f"alone_variance{k}"] @ turn
        turned = {f"alone{k}": found[f"alone{k}"] @ turn for k, turn in enumerate(turns)}
        doubtful = doubts(model, shares, found | turned, np.flatnonzero(detailed))
        training = replace(training, doubts=doubtful)
    return replace(model, anchors=Anchors.of(design, detailed, found, turns)), training
