"""Maximum likelihood for given ranks: several starts, and rounds for tuned covariate models."""

from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.ml.ascent import Ascent, Problem, Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.e_step import posterior_of
from mvfa.core.ml.identify import centred, change_basis, normalised
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.prior_steps import update_covariance, update_means
from mvfa.core.ml.race import climb
from mvfa.core.ml.rare_features import (
    common_features,
    only_features,
    rare_features,
    restricted,
    shrunk,
    widened,
)
from mvfa.core.ml.spectrum import spectrum
from mvfa.core.regression.covariate_model import Function
from mvfa.core.scoring.posterior import Posterior

MAX_ROUNDS = 60
"""Of a tuned covariate model. Ten are usual; this only bounds a fit that creeps."""
ROUND_TOLERANCE = 1e3
"""Times ``tol``. Tuning picks from grids, so a round's score is not smooth on a finer scale."""
RARE_SWEEPS = 3
"""The factors were inferred with the wild loadings of rare features, and recover in a few steps."""
STALLED_ROUNDS = 2
"""Tuning ends once this many rounds in a row fail to beat the best; one may be a detour."""
MAX_SCORING_STEPS = 20
"""Scoring the variances takes a handful of steps; this only bounds a stray case."""
_LEAST_VARIATION = 1e-7
"""A column that varies by less than this share is constant, but for a Gram matrix's rounding."""
_LEAST_INFORMATION = 1e-10
"""Times the most that any sample has on a factor. Less is the rounding error of none."""


@dataclass(frozen=True)
class Estimate:
    """Normalised parameters, in the coordinates of the data that they were fitted to."""

    layout: Layout
    parameters: Parameters
    function: Function
    """f."""
    history: tuple[float, ...]
    """The log-likelihood after each step, round or pass."""
    n_iter: int
    converged: bool

    @property
    def log_likelihood(self) -> float:
        return self.history[-1]

    def on(self, data: Data) -> Parameters:
        """The parameters, with f evaluated on the rows of ``data``."""
        return replace(self.parameters, means=self.function.on_rows(data.rows))

    def posterior(self, data: Data) -> Posterior:
        return posterior_of(data, self.layout, self.on(data))


def estimate(
    data: Data, layout: Layout, settings: Settings, warm: Estimate | None = None
) -> Estimate:
    """Fit from ``settings.n_starts`` fresh starts, and from ``warm`` if it is given."""
    if settings.orthogonal:
        kept = common_features(data, layout)
        if kept:
            return _rare_features_last(data, layout, settings, warm, kept)
    if settings.learner.poolable:
        data = data.pooled()
    given = [] if warm is None else [warm.on(data)]
    if given and not settings.linear:
        span = span_of(data, given[0].means)
    else:
        span = first_span(data, settings, [len(factors) for factors in layout.of_view])
    problem = Problem(data, layout, span, settings.orthogonal)
    ascent = climb(problem, settings, given)
    if not settings.linear and layout.n_factors:
        return _alternate(ascent, settings)
    parameters = _settle(ascent)
    function = settings.learner.fit(data.rows, parameters.means, np.ones_like(parameters.means))
    final = Estimate(layout, parameters, function, (), ascent.n_iter, ascent.converged)
    return replace(final, history=(*ascent.history[:-1], final.posterior(data).log_likelihood))


def nearest_maximum(data: Data, start: Estimate, settings: Settings) -> Estimate:
    """Climb from an earlier estimate alone, with no fresh starts."""
    return estimate(data, start.layout, replace(settings, n_starts=0), start)


def _rare_features_last(
    data: Data,
    layout: Layout,
    settings: Settings,
    warm: Estimate | None,
    kept: dict[int, Array],
) -> Estimate:
    """The orthogonal conditions fix each factor's norm in each view. Rare features could take up
    any of it at no cost, which would lift the conditions from the rest, so they join afterwards.
    """
    if warm is not None:
        warm = replace(warm, parameters=restricted(warm.parameters, kept, layout))
    common = only_features(data, kept)
    found = estimate(common, layout, settings, warm)
    parameters = widened(found.on(common), kept)
    parameters = shrunk(data, layout, parameters, found.posterior(common), orthogonal=True)
    final = replace(found, parameters=parameters)
    return replace(final, history=(final.posterior(data).log_likelihood,))


def span_of(data: Data, columns: Array) -> Array:
    """An orthonormal basis of the intercept and ``columns``."""
    ones = data.rows.ones / np.sqrt(data.n_samples)
    varying = columns - np.outer(ones, ones @ columns)
    keep = np.linalg.norm(varying, axis=0) > _LEAST_VARIATION * np.linalg.norm(columns, axis=0)
    return np.column_stack([ones, orthonormal_basis(varying[:, keep])])


def first_span(data: Data, settings: Settings, ranks: list[int]) -> Array:
    """Where f(X) may lie at first: for a tuned model, its fit to the principal components."""
    if settings.linear:
        if "span" not in data.cache:
            data.cache["span"] = span_of(data, data.rows.basis)
        return data.cache["span"]
    scores = [spectrum(data, k, rank).scores for k, rank in enumerate(ranks)]
    present = np.column_stack([view.present for view in data.views])
    weights = np.repeat(present, [part.shape[1] for part in scores], axis=1).astype(float)
    function = settings.learner.fit(data.rows, np.hstack(scores), weights)
    return span_of(data, function.on_rows(data.rows))


def _settle(ascent: Ascent) -> Parameters:
    """Shrink the features that are rarely seen, let variances at their floor reach 0, normalise."""
    problem = ascent.problem
    data = problem.data
    layout = problem.layout
    parameters = ascent.point.parameters
    posterior = ascent.point.posterior
    n_sweeps = RARE_SWEEPS if rare_features(data, layout) else 0
    for _ in range(n_sweeps):
        parameters = shrunk(data, layout, parameters, posterior, problem.orthogonal)
        posterior = update_means(posterior_of(data, layout, parameters), problem.span)
        posterior = update_covariance(posterior, layout.slices)
        parameters = replace(parameters, means=posterior.means, covariance=posterior.covariance)
        parameters = centred(parameters, layout, data)
    covariance = update_covariance(posterior, layout.slices, floor=0.0).covariance
    return normalised(replace(parameters, covariance=covariance), layout)


def _alternate(ascent: Ascent, settings: Settings) -> Estimate:
    """Alternate a tuned regression of each factor with EM inside the span of the fits.

    The regression comes last in a round, so that its zeros survive. Rounds are scored by the
    log-likelihood less the degrees of freedom, and end when two in a row fail to beat the
    best, so tuning cannot cycle.
    """
    data = ascent.problem.data
    layout = ascent.problem.layout
    best = None
    best_score = -np.inf
    stalled = 0
    n_iter = 0
    history: list[float] = []
    for _ in range(MAX_ROUNDS):
        n_iter += ascent.n_iter
        parameters, function, log_likelihood = _regress(data, layout, _settle(ascent), settings)
        score = log_likelihood - np.nansum(function.dof)
        improved = score > best_score + ROUND_TOLERANCE * settings.tol
        stalled = 0 if improved else stalled + 1
        if best is None or improved:
            history.append(log_likelihood)
            best = Estimate(layout, parameters, function, tuple(history), 0, ascent.converged)
            best_score = score
        if stalled == STALLED_ROUNDS or not ascent.converged:
            break
        problem = replace(ascent.problem, span=span_of(data, parameters.means))
        ascent = Ascent(problem, parameters, settings.report).run(settings.tol, settings.max_iter)
    assert best is not None
    return replace(best, n_iter=n_iter, converged=best.converged and stalled == STALLED_ROUNDS)


def _regress(
    data: Data, layout: Layout, parameters: Parameters, settings: Settings
) -> tuple[Parameters, Function, float]:
    """Fit f to each factor's working response, then maximise over the diagonal of Sigma.

    As in iteratively reweighted least squares, the response is the mean plus its Newton step,
    m + gradient / Omega_jj, and its weight is Omega_jj, which is 0 where a sample says nothing.
    """
    posterior = posterior_of(data, layout, parameters)
    weights = np.diagonal(posterior.information, axis1=1, axis2=2)[data.patterns.index]
    informed = weights > _LEAST_INFORMATION * weights.max(axis=0)
    weights = np.where(informed, weights, 0.0)
    newton_step = np.divide(posterior.gradient, weights, out=np.zeros_like(weights), where=informed)
    function = settings.learner.fit(data.rows, parameters.means + newton_step, weights)

    fitted = function.on_rows(data.rows)
    posterior = posterior.with_means(fitted)
    diagonal = [slice(j, j + 1) for j in range(layout.n_factors)]
    intercept = span_of(data, fitted[:, :0])
    for _ in range(MAX_SCORING_STEPS):
        before = posterior.log_likelihood
        posterior = update_means(posterior, intercept)
        posterior = update_covariance(posterior, diagonal, floor=0.0)
        if posterior.log_likelihood - before < settings.tol:
            break
    parameters = replace(parameters, means=posterior.means, covariance=posterior.covariance)

    # Sort each block by falling variance, and move the average of f into the offsets.
    variance = np.diagonal(posterior.covariance)
    order = [block.start + np.argsort(-variance[block], kind="stable") for block in layout.slices]
    reorder = np.eye(layout.n_factors)[:, np.concatenate(order)]
    function = function.affine(reorder, -data.rows.ones @ fitted @ reorder / data.n_samples)
    parameters = change_basis(centred(parameters, layout, data), layout, reorder)
    return parameters, function, posterior.log_likelihood
