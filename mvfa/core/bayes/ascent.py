"""The loop of variational EM. A step that would lower the bound is never taken."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.expansion import expansion
from mvfa.core.bayes.factor_prior import fit_prior
from mvfa.core.bayes.factor_step import Problem, State, evaluate, factor_move, view_information
from mvfa.core.bayes.loading_step import update_loadings
from mvfa.core.bayes.state import Factors, Loadings, Structure

START_VARIANCE = 0.01
"""Of starting scores of variance 1. They are taken almost as known, so that loadings can grow."""
PATIENCE = 3
"""A run has converged when this many steps together gain less than the tolerance."""
MOMENTUM = 0.7
"""The share of the last move that is repeated, which speeds up weak factors."""
LEAST_WORTH = 0.005
"""For each sample. With thousands of them, EM would take for ever to shrink a useless factor."""
LEAST_LOG_BAYES_FACTOR = 1.0
"""Fitted weights always gain a little, so below this a factor does not load on a view."""


def sweep(
    problem: Problem,
    structure: Structure,
    factors: Factors,
    loadings: Sequence[Loadings],
    ratios: Array | None = None,
    damping: float = 1.0,
    first: bool = False,
) -> State:
    """From any factors and rough loadings: update the priors and q(V), and evaluate the bound."""
    prior = fit_prior(problem.design, factors, structure.depth, ratios)
    updated, information = [], []
    for view, old, own in zip(problem.views, loadings, structure.own, strict=True):
        new, total_weight = update_loadings(
            view, old, factors, own, structure.depth[own], damping, first
        )
        updated.append(new)
        information.append(view_information(view, new, total_weight))
    return evaluate(problem, structure, factors, prior, updated, information)


def restructured(
    problem: Problem, state: State, support: Array, added: Array | None = None
) -> State:
    """One step from the same factors with another support. Those that load nowhere go.

    ``added`` holds the scores of new factors, whose support comes last.
    """
    added = np.empty((problem.n_samples, 0)) if added is None else added
    more, old = [(0, 0), (0, added.shape[1])], state.structure
    structure, order = Structure(support, np.pad(old.depth, more[1])).in_order()
    loadings = []
    for before, own, fitted in zip(
        np.pad(old.support, more), structure.own, state.loadings, strict=True
    ):
        loadings.append(fitted.take(np.where(before, np.cumsum(before) - 1, -1)[order[own]]))
    mean = np.hstack([state.factors.mean + factor_move(problem, state), added])
    variance = np.pad(state.factors.variance, more, constant_values=START_VARIANCE)
    ratios = np.pad(state.prior.ratios, more[::-1], constant_values=1.0)
    factors = Factors.at(mean[:, order], variance[:, order])
    return sweep(problem, structure, factors, loadings, ratios[order])


def log_bayes_factors(state: State) -> Array:
    """``(view, factor)``: what the bound would lose without the factor's loadings in the view."""
    gains = np.zeros(state.structure.support.shape)
    for row, loadings, own in zip(gains, state.loadings, state.structure.own, strict=True):
        row[own] = loadings.log_bayes_factors
    return gains


def worth(problem: Problem, state: State) -> Array:
    """``(factor,)``: its loadings' log Bayes factor, less the divergence of its own posterior."""
    prior, variance = state.prior, state.factors.variance / state.prior.variance
    residuals = (state.factors.mean - prior.means(problem.design)) ** 2 / prior.variance
    divergence = np.sum(residuals + variance - np.log(variance) - 1, axis=0) / 2 + prior.cost
    return log_bayes_factors(state).sum(axis=0) - divergence


def _useful_support(problem: Problem, state: State, partial: bool) -> Array:
    """Drop the worse half of the factors that lower the bound; the rest may then be worth more."""
    support = state.structure.support & (log_bayes_factors(state) > LEAST_LOG_BAYES_FACTOR)
    if not partial:
        support |= support.sum(axis=0) > 1
    value = worth(problem, state) - LEAST_WORTH * problem.n_samples
    losing = np.argsort(value)[: np.sum(value < 0)]
    support[:, losing[: -(-len(losing) // 2)]] = False
    return support


class Ascent:
    """One run. ``history`` holds the bound since the last change of the structure."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        report: Callable[[float], None] | None = None,
        partial: bool = True,
    ) -> None:
        self.problem, self.report, self.partial = problem, report, partial
        self.n_iter, self.converged = 1, False
        self._restart(state)

    def _restart(self, state: State) -> None:
        self.state, self.history = state, [state.bound]
        self._previous: Array | None = None
        self._boldness = 1.0

    def run(
        self, tolerance: float, max_steps: int, prune: bool = False, frugal: bool = False
    ) -> "Ascent":
        """Climb until converged. With ``prune``, drop factors that lower the bound on the way.

        A ``frugal`` run, whose steps read data from afar, trusts a single step or a forecast.
        Gaussian views then need no acceleration, since a pilot has settled their rotation.
        """
        self.converged, self._last = False, self.n_iter + max_steps
        patience, tolerance = (1, tolerance / PATIENCE) if frugal else (PATIENCE, tolerance)
        accelerate = not (frugal and all(view.likelihood.quadratic for view in self.problem.views))
        while not self.converged and self.n_iter < self._last:
            if frugal and self._forecast() < tolerance:
                self.converged = True
                break
            stuck = not self._step(accelerate) and self.n_iter < self._last
            gains = np.diff(self.history[-1 - patience :])
            self.converged = stuck or (len(gains) == patience and gains.sum() < tolerance)
            # The first steps are too rough to judge a factor by.
            if prune and (self.converged or 3 < self.n_iter < self._last):
                support = _useful_support(self.problem, self.state, self.partial)
                if (support != self.state.structure.support).any():
                    self._restart(restructured(self.problem, self.state, support))
                    self.n_iter, self.converged = self.n_iter + 1, False
            if self.report is not None:
                self.report(self.state.bound)
        return self

    def _forecast(self) -> float:
        """What the factors' step will gain. Only complete Gaussian loadings are at their best."""
        if not all(view.complete for view in self.problem.views):
            return np.inf
        return float(np.vdot(self.state.gradient, self.state.newton_step)) / 2

    def _step(self, accelerate: bool) -> bool:
        """Try the accelerated step, the plain one, then shorter ones. Say whether one climbed."""
        state, move = self.state, factor_move(self.problem, self.state)
        plain = replace(state.factors, mean=state.factors.mean + move)
        loadings: Sequence[Loadings]
        factors, loadings, previous = (
            self._accelerated(plain) if accelerate else (plain, state.loadings, None)
        )
        damping = 1.0
        for attempt in range(min(4, self._last - self.n_iter)):
            self.n_iter += 1
            trial = sweep(
                self.problem, state.structure, factors, loadings, state.prior.ratios, damping
            )
            if trial.bound >= state.bound:
                self.state, self._previous = trial, previous
                self._boldness = self._boldness / 2 if attempt else min(1.2 * self._boldness, 1.0)
                self.history.append(trial.bound)
                return True
            damping = 0.4 ** (attempt + (not accelerate))
            factors = replace(plain, mean=state.factors.mean + damping * move)
            loadings, previous = state.loadings, factors.mean
        return False

    def _accelerated(self, plain: Factors) -> tuple[Factors, Sequence[Loadings], Array]:
        """Add momentum and expand. Also returns the plain means in the new basis."""
        state, mean = self.state, plain.mean
        prior = fit_prior(self.problem.design, plain, state.structure.depth, state.prior.ratios)
        step = self._boldness * expansion(self.problem, state, plain, prior)
        matrix, level = np.eye(len(step)) + step, mean.mean(axis=0)
        turned = (mean - level) @ matrix
        ahead = turned
        if self._previous is not None:
            ahead = turned + self._boldness * MOMENTUM * (mean - self._previous) @ matrix
        inverse = np.linalg.inv(matrix)
        pairs = zip(state.loadings, state.structure.own, strict=True)
        loadings = [old.mixed(inverse[own[:, None], own], level[own]) for old, own in pairs]
        return Factors(ahead, matrix.T @ plain.basis, plain.scales), loadings, turned
