"""Given q(U), update a view's loadings, intercepts, mixture weights and dispersion."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.entries import View
from mvfa.core.bayes.mixture import NormalMeans, Shrunk, batches
from mvfa.core.bayes.state import Factors, Loadings, times
from mvfa.core.linalg import inverse

TINY = 1e-10
"""Keeps a precision positive where a feature says nothing about a factor."""


@dataclass(frozen=True)
class _Quadratic:
    """Each feature's expected log-likelihood about the present loadings, less its intercept.

    Its curvature is modelled as D C D: the exact diagonal D^2 = ``precision``, and one
    correlation matrix C for all features. Without gaps, in a Gaussian view, that is exact.
    """

    gradient: Array
    precision: Array
    correlation: Array
    centre: Array
    total_weight: Array
    intercept_step: Array
    expected: Array
    """The value at the present means, without their variances, and at the best intercept."""
    statistics: Array


def _quadratic(view: View, old: Loadings, factors: Factors, own: Array) -> _Quadratic:
    columns, axes = factors.axes(own)
    rows = factors.operands(own, view)
    sums = view.entries.sums("derivatives", "features", rows, old.operands(axes))
    cuts = np.cumsum([len(columns), len(own), len(own)])
    scales, second, first, (total,) = np.split(sums["weight"].T, cuts)
    slope, total = sums["slope"].T, total + TINY
    centre, turned = first / total, times(old.mean.T, axes).T
    scales = scales * turned
    gradient = slope[:-1] - centre * slope[-1] - times(scales.T, axes.T).T
    precision = np.maximum(second - centre * first, TINY)
    step = slope[-1] / total
    expected = sums["log_likelihood"] + (step * slope[-1] - np.sum(scales * turned, axis=0)) / 2

    del rows
    share, deviations = view.observed / view.n_entries, factors.mean[:, own].astype(float)
    deviations -= share @ deviations
    gram = (
        deviations.T * share @ deviations
        + axes * np.einsum("i,if", share, factors.scales)[columns] @ axes.T
    )
    size = np.sqrt(np.diagonal(gram))
    statistics = np.column_stack([sums["statistics"], slope[-1], total])
    correlation = (gram / np.outer(size, size)).astype(old.mean.dtype)
    return _Quadratic(gradient, precision, correlation, centre, total, step, expected, statistics)


def update_loadings(
    view: View,
    old: Loadings,
    factors: Factors,
    own: Array,
    depth: Array,
    damping: float = 1.0,
    first: bool = False,
) -> tuple[Loadings, Array]:
    """One sweep over the view's factors. Also returns each feature's total weight."""
    model = _quadratic(view, old, factors, own)
    if view.complete and not first and len(own) and not old.precision.any(axis=0).all():
        model, old = _at_least_squares(view, old, model)
    precision, root = model.precision, np.sqrt(model.precision)
    mean, weights = old.mean.copy(), old.next_weights.copy()
    variance, divergence, moved = (np.zeros_like(mean) for _ in range(3))
    score, evidence = precision * mean + model.gradient, np.full(len(own), np.inf)
    free = np.flatnonzero(~depth)
    for batch in batches(free, view.n_features):
        means = NormalMeans(precision[batch], view.grid, weights[batch])
        for i, f in enumerate(batch.tolist()):
            # Coordinate ascent: the gradient has changed by -D C D (the moves so far).
            score[f] -= root[f] * (model.correlation[f, :f] @ moved[:f])
            means.observe(score[f], i)
            moved[f] = root[f] * (means.mean(i) - mean[f])
        found = means.posterior()
        mean[batch], variance[batch], divergence[batch] = (
            found.mean,
            found.variance,
            found.divergence,
        )
        weights[batch], evidence[batch] = means.refitted_weights(), _evidence(view, found)
        del means, found  # In a wide view they are the largest arrays of the fit.

    curvature = np.einsum("fj,fj->j", model.correlation @ moved, moved)
    del root, moved
    length = np.full(view.n_features, damping)
    if view.uneven:
        best, curvature = _line_search(view, old, factors, own, model, mean, variance, curvature)
        length *= np.where(best < tuning.SAFE_STEP, best, 1.0)
    if (short := np.flatnonzero(length < 1)).size:
        # A posterior must come from a score, so it is the score that goes part of the way.
        was = np.where(old.precision > 0, old.precision, precision)[:, short]
        before, precision = was * old.mean[:, short] + old.slope[:, short], precision.copy()
        score[:, short] = before + length[short] * (score[:, short] - before)
        precision[:, short] = was + length[short] * (precision[:, short] - was)
        for batch in batches(free, len(short)):
            at = np.ix_(batch, short)
            means = NormalMeans(precision[at], view.grid, old.next_weights[batch])
            means.observe(score[at])
            found = means.posterior()
            mean[at], variance[at], divergence[at] = found.mean, found.variance, found.divergence

    move = mean - old.mean
    intercept = old.intercept + length * model.intercept_step - np.sum(model.centre * move, axis=0)
    gain = np.sum(model.gradient * move - model.precision * variance / 2, axis=0)
    # Gaps make the modelled curvature a sample of the true one. Three of its standard errors are
    # added, since a noise variance that is too low does far more harm than one too high.
    curvature *= 1 + 3 * np.sqrt(2 / view.margins.count - 2 / view.n_present)
    expected = model.expected + gain - length**2 * curvature / 2
    if first:  # Starting factors fit the noise too, so no noise variance may fall yet.
        expected = np.minimum(expected, -view.margins.count / 2)
    dispersion = view.likelihood.refit(
        old.dispersion, view.margins, view.unit, expected, model.statistics
    )
    slope, total = score - precision * mean, model.total_weight
    if view.likelihood.quadratic:
        total = total * dispersion.parameter / old.dispersion.parameter
    fields = mean, variance, slope, model.centre, precision, intercept, weights, dispersion
    return Loadings(*fields, old.next_weights, float(divergence.sum(dtype=float)), evidence), total


def _at_least_squares(view: View, old: Loadings, model: _Quadratic) -> tuple[_Quadratic, Loadings]:
    """Start features that have no loadings yet from least squares, and from the noise it leaves.

    That moves by H^-1 g and gains g' H^-1 g / 2. The sweep is then nearly final, which saves reads.
    """
    root = np.sqrt(model.precision)
    move = times((model.gradient / root).T, inverse(model.correlation.astype(float))).T / root
    expected = model.expected + np.einsum("fj,fj->j", move, model.gradient) / 2
    unbiased = expected / max(1 - len(move) / view.n_present, 0.1)
    dispersion = view.likelihood.refit(
        old.dispersion, view.margins, view.unit, unbiased, model.statistics
    )
    ratio = (dispersion.parameter / old.dispersion.parameter).astype(move.dtype)
    intercept = old.intercept - np.einsum("fj,fj->j", model.centre, move)
    weighted = {"precision": model.precision * ratio, "total_weight": model.total_weight * ratio}
    return (
        replace(
            model,
            gradient=np.broadcast_to(move.dtype.type(0), move.shape),
            expected=expected * ratio,
            **weighted,
        ),
        replace(old, mean=old.mean + move, intercept=intercept, dispersion=dispersion),
    )


def _evidence(view: View, found: Shrunk) -> Array:
    """What the bound would lose without each factor's loadings.

    A noise variance would grow to take their place, which turns a loss g into N log(1 + g / N),
    with N half the feature's entries. Else a chance correlation of two features would pass.
    """
    gain, half = found.log_bayes_factor, view.margins.count / 2
    if view.likelihood.quadratic:
        gain = np.minimum(gain, half * np.log1p(np.maximum(gain, 0) / half))
    return gain.sum(axis=1)


def _line_search(
    view: View,
    old: Loadings,
    factors: Factors,
    own: Array,
    model: _Quadratic,
    mean: Array,
    variance: Array,
    modelled: Array,
) -> tuple[Array, Array]:
    """The best length of each feature's move, and the exact curvature along it."""
    rows, columns = factors.operands(own, view), old.operands(factors.axes(own)[1])
    move = mean - old.mean
    shift = model.intercept_step - np.sum(model.centre * move, axis=0)
    rows["move"], columns["move"], entropy = rows["mean"], np.vstack([move, shift]).T, TINY
    if not view.likelihood.quadratic:
        # A variance s acts on a small expected value as s / 2 on the predictor would. It also
        # brings the curvature of the entropy, which no weight changes.
        growth = (variance - old.variance) * (old.precision > 0)
        rows["move"] = rows["spread"][:, -2 * len(own) - 1 :]
        constant = shift + np.sum(growth * model.centre**2, axis=0) / 2
        columns["move"] = np.vstack([growth / 2, move - growth * model.centre, constant]).T
        entropy += np.sum((growth / (np.maximum(variance, old.variance) + TINY)) ** 2, axis=0) / 2
    sums = view.entries.sums("curvature", "features", rows, columns)
    of_intercept = model.total_weight * model.intercept_step**2
    # The entries measure the means of the factors alone. Their variances add to the diagonal.
    uncertain = factors.variance[view.present][:, own].mean(axis=0) @ move**2 * model.total_weight
    exact = sums["curvature"] + uncertain
    length = (modelled + of_intercept + entropy) / (exact + entropy)
    return within_reach(length, view, sums["reach"]), np.maximum(exact - of_intercept, 0.0)


def within_reach(length: Array, view: View, reach: Array) -> Array:
    """Shorten steps whose largest squared move of a predictor is ``reach``."""
    if view.likelihood.quadratic:
        return length
    return np.minimum(length, tuning.MAX_REACH / np.sqrt(reach + TINY))
