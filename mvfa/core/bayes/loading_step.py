"""Given q(U), update a view's loadings, intercepts, mixture weights and dispersion.

The likelihood of each feature is expanded to second order. One round of coordinate ascent then
goes through the factors, for all features at once. Where that expansion is not exact, a feature's
move is checked against the entries, and shortened.
"""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.mixture import Mixture, Shrunk, shrink
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.operands import SpreadParts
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
    """``(factor, feature)``, as are the next and ``centre``."""
    precision: Array
    correlation: Array
    """``(factor, factor)``."""
    centre: Array
    """The factors' mean under each feature's weights."""
    total_weight: Array
    """``(feature,)``, as are the next two."""
    intercept_step: Array
    expected: Array
    """The value at the present means, without their variances, and at the best intercept."""
    statistics: Array
    """For `Likelihood.refit`."""


@dataclass(frozen=True)
class Step:
    """What a sweep asks of one view."""

    own: Array
    """The positions of its factors."""
    depth: Array
    """Marks those of them whose loadings are fixed at 1."""
    damping: float = 1.0
    """What every move is multiplied by."""
    first: bool = False
    """Whether the factors are only a start."""
    unfitted: bool = False
    """Whether some of its features have no loadings yet."""


def update_loadings(
    view: View, old: Loadings, factors: Factors, step: Step
) -> tuple[Loadings, Array]:
    """One sweep over the view's factors. Also returns each feature's total weight."""
    model = _quadratic(view, old, factors, step.own)
    if view.complete and step.unfitted and not step.first:
        model, old = _at_least_squares(view, old, model)
    prior = Mixture(view.grid, old.next_weights, step.depth)
    new = _coordinate_ascent(view, old, model, prior)
    curvature = _by_feature(model.correlation @ new.scaled_moves, new.scaled_moves)
    length = np.full(view.n_features, step.damping)
    if view.uneven:
        best, curvature = _line_search(view, old, factors, step.own, model, new, curvature)
        length *= np.where(best < tuning.SAFE_STEP, best, 1.0)
    new = _shortened(old, new, prior, length)

    move = new.mean - old.mean
    intercept = old.intercept + length * model.intercept_step - _by_feature(model.centre, move)
    gain = _by_feature(model.gradient, move) - _by_feature(model.precision, new.variance) / 2
    # Gaps make the modelled curvature a sample of the true one. Three of its standard errors are
    # added, since a noise variance that is too low does far more harm than one too high.
    curvature *= 1 + 3 * np.sqrt(2 / view.margins.count - 2 / view.n_present)
    expected = model.expected + gain - length**2 * curvature / 2
    if step.first:  # Starting factors fit the noise too, so no noise variance may fall yet.
        expected = np.minimum(expected, -view.margins.count / 2)
    # Only the Gaussian's refit is exact. Another's may be what made a full step fail.
    dispersion = old.dispersion
    if step.damping == 1 or view.likelihood.constant_weight:
        dispersion = view.likelihood.refit(
            dispersion, view.margins, view.unit, expected, model.statistics
        )
    total_weight = model.total_weight
    if view.likelihood.constant_weight:
        total_weight = total_weight * dispersion.parameter / old.dispersion.parameter
    loadings = Loadings(
        mean=new.mean,
        variance=new.variance,
        slope=new.slope,
        centre=model.centre,
        precision=new.precision,
        intercept=intercept,
        next_weights=new.next_weights,
        dispersion=dispersion,
        weights=old.next_weights,
        divergence=float(new.divergence.sum()),
        log_bayes_factors=new.log_bayes_factors,
    )
    return loadings, total_weight


def _by_feature(first: Array, second: Array) -> Array:
    """The products of two ``(factor, feature)`` arrays, summed over the factors."""
    return np.einsum("fj,fj->j", first, second)


def _quadratic(view: View, old: Loadings, factors: Factors, own: Array) -> _Quadratic:
    axes = factors.axes(own)[1]
    along_axes = old.along(axes)
    columns = old.operands(None if view.likelihood.constant_weight else along_axes)
    sums = view.entries.derivatives("features", factors.operands(own, view), columns)
    weighted = SpreadParts.of(sums.weight, len(own))
    total_weight = weighted.constant[:, 0] + TINY
    centre = weighted.linear.T / total_weight
    precision = np.maximum(weighted.squares.T - centre * weighted.linear.T, TINY)
    slope = sums.slope.T[:-1]
    intercept_slope = sums.slope[:, -1]
    intercept_step = intercept_slope / total_weight

    # The factors' covariance costs v' A diag(sum of w scales) A' v / 2, which pulls v towards 0.
    pull = weighted.axes.T * along_axes
    gradient = slope - centre * intercept_slope - axes.astype(pull.dtype) @ pull
    expected = sums.log_likelihood + intercept_step * intercept_slope / 2
    if view.likelihood.constant_weight:  # Its sums hold no variance; add the factors'.
        expected -= _by_feature(pull, along_axes) / 2
    else:  # They hold both; take out the loadings'.
        expected += _by_feature(precision, old.variance) / 2
    return _Quadratic(
        gradient=gradient,
        precision=precision,
        correlation=_correlation(view, factors, own).astype(old.mean.dtype),
        centre=centre,
        total_weight=total_weight,
        intercept_step=intercept_step,
        expected=expected,
        statistics=np.column_stack([sums.statistics, intercept_slope, total_weight]),
    )


def _correlation(view: View, factors: Factors, own: Array) -> Array:
    """Of the factors under q(U), with each sample weighted by its share of the entries."""
    columns, axes = factors.axes(own)
    share = view.sample_shares
    deviations = factors.mean[:, own].astype(float)
    deviations -= share @ deviations
    scales = np.einsum("i,if", share, factors.scales)[columns]
    covariance = deviations.T * share @ deviations + axes * scales @ axes.T
    size = np.sqrt(np.diagonal(covariance))
    return covariance / np.outer(size, size)


def _coordinate_ascent(view: View, old: Loadings, model: _Quadratic, prior: Mixture) -> Shrunk:
    """Update the factors' loadings in turn.

    Without a factor's loadings, a noise variance would grow to take their place. Their log Bayes
    factor allows for that, or a chance correlation of two features would pass for a factor. Where a
    feature has two values, only the entries of the rarer one count there: two rare mutations that
    meet in two samples correlate perfectly, and are no evidence of a factor.
    """
    share = 0.5 if view.rarer_share is None else view.rarer_share
    return shrink(
        prior,
        old.mean,
        model.gradient,
        model.precision,
        model.correlation,
        most_gain=view.margins.count * share if view.likelihood.identity_link else None,
        # One step is a mean over the features, and so can be taken in parts.
        n_refits=1 if view.wide else tuning.WEIGHT_REFITS,
    )


def _shortened(old: Loadings, new: Shrunk, prior: Mixture, length: Array) -> Shrunk:
    """Take the features whose ``length`` is below 1 only that far from ``old`` towards ``new``.

    A posterior must come from a score, so it is the score that goes part of the way.
    """
    short = np.flatnonzero(length < 1)
    if not len(short):
        return new
    start = old.mean[:, short]
    new_precision = new.precision[:, short]
    new_score = new_precision * new.mean[:, short] + new.slope[:, short]
    old_precision = np.where(old.precision[:, short] > 0, old.precision[:, short], new_precision)
    old_score = old_precision * start + old.slope[:, short]
    precision = old_precision + length[short] * (new_precision - old_precision)
    score = old_score + length[short] * (new_score - old_score)
    between = shrink(prior, start, score - precision * start, precision)
    new = replace(new, precision=new.precision.copy())  # It was the model's.
    for name in "precision", "mean", "variance", "slope", "divergence":
        getattr(new, name)[..., short] = getattr(between, name)
    return new


def _at_least_squares(view: View, old: Loadings, model: _Quadratic) -> tuple[_Quadratic, Loadings]:
    """Start features that have no loadings yet from least squares, and from the noise it leaves.

    That moves by H^-1 g and gains g' H^-1 g / 2. The sweep is then nearly final, which saves reads.
    """
    root = np.sqrt(model.precision)
    move = times((model.gradient / root).T, inverse(model.correlation.astype(float))).T / root
    expected = model.expected + _by_feature(move, model.gradient) / 2
    # Least squares leaves 1 - r / n of the noise.
    unbiased = expected / max(1 - len(move) / view.n_present, 0.1)
    dispersion = view.likelihood.refit(
        old.dispersion, view.margins, view.unit, unbiased, model.statistics
    )
    ratio = (dispersion.parameter / old.dispersion.parameter).astype(move.dtype)
    intercept = old.intercept - _by_feature(model.centre, move)
    at_best = replace(
        model,
        gradient=np.broadcast_to(move.dtype.type(0), move.shape),
        precision=model.precision * ratio,
        total_weight=model.total_weight * ratio,
        expected=expected * ratio,
    )
    return at_best, replace(old, mean=old.mean + move, intercept=intercept, dispersion=dispersion)


def _line_search(
    view: View,
    old: Loadings,
    factors: Factors,
    own: Array,
    model: _Quadratic,
    new: Shrunk,
    modelled: Array,
) -> tuple[Array, Array]:
    """The best length of each feature's move, and the exact curvature along it.

    The move is the best one under the ``modelled`` curvature, so the length is modelled / exact.
    """
    rows = factors.operands(own, view)
    columns = old.operands(old.along(factors.axes(own)[1]))
    move = new.mean - old.mean
    shift = model.intercept_step - _by_feature(model.centre, move)
    of_entropy = TINY
    if view.likelihood.identity_link:
        rows = replace(rows, move=rows.mean)
        columns = replace(columns, move=np.vstack([move, shift]).T)
    else:
        # A variance s acts on a small expected value as s / 2 on the predictor would, so eta moves
        # by u'move + shift + growth'(u - centre)^2 / 2. The growth also brings the curvature of
        # the entropy, which no weight changes.
        growth = np.where(old.precision > 0, new.variance - old.variance, 0)
        parts = SpreadParts.of(rows.spread, len(own))
        rows = replace(rows, move=np.hstack([parts.squares, parts.linear, parts.constant]))
        linear = move - growth * model.centre
        constant = shift + np.sum(growth * model.centre**2, axis=0) / 2
        columns = replace(columns, move=np.vstack([growth / 2, linear, constant]).T)
        relative = growth / (np.maximum(new.variance, old.variance) + TINY)
        of_entropy += np.sum(relative**2, axis=0) / 2
    sums = view.entries.curvature("features", rows, columns)
    of_intercept = model.total_weight * model.intercept_step**2
    # The entries measure the means of the factors alone. Their variances add to the diagonal.
    factor_variance = view.sample_shares @ factors.variance[:, own]
    exact = sums.curvature + factor_variance @ move**2 * model.total_weight
    length = (modelled + of_intercept + of_entropy) / (exact + of_entropy)
    return within_reach(length, view, sums.reach), np.maximum(exact - of_intercept, 0.0)


def within_reach(length: Array, view: View, reach: Array) -> Array:
    """Under a link, shorten steps whose largest squared move of a predictor is ``reach``."""
    if view.likelihood.identity_link:
        return length
    return np.minimum(length, tuning.MAX_REACH / np.sqrt(reach + TINY))
