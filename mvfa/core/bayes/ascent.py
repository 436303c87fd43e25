"""The loop of variational EM. A step that would lower the bound is never taken."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.acceleration import Acceleration
from mvfa.core.bayes.factor_prior import fit_prior
from mvfa.core.bayes.factor_step import Problem, State, evaluate, factor_move, forecast
from mvfa.core.bayes.loading_step import Step
from mvfa.core.bayes.state import Factors, Loadings, Structure
from mvfa.core.bayes.view_step import update_view


def sweep(
    problem: Problem,
    structure: Structure,
    factors: Factors,
    loadings: Sequence[Loadings],
    ratios: Array | None = None,
    damping: float = 1.0,
    first: bool = False,
) -> State:
    """From any factors and rough loadings: update the priors and q(V), and evaluate the bound.

    ``ratios`` start the factors' prior; for ``damping`` and ``first`` see `Step`.
    """
    problem.on_sweep()
    prior = fit_prior(problem.design, factors, structure.depth, ratios)
    updated = []
    for view, old, own in zip(problem.views, loadings, structure.own, strict=True):
        unfitted = len(own) > 0 and not old.precision.any(axis=0).all()
        step = Step(own, structure.depth[own], damping, first, unfitted)
        updated.append(update_view(view, old, factors, step))
    return evaluate(problem, structure, factors, prior, updated)


def restructured(
    problem: Problem, state: State, support: Array, added: Array | None = None
) -> State:
    """One step from the same factors with another support. Those that load nowhere go.

    ``added`` holds the scores of new factors, whose support comes last.
    """
    added = np.empty((problem.n_samples, 0)) if added is None else added
    n_added = added.shape[1]
    more_columns = [(0, 0), (0, n_added)]
    structure, order = Structure(support, np.pad(state.structure.depth, (0, n_added))).in_order()
    loadings = []
    for k, had in enumerate(np.pad(state.structure.support, more_columns)):
        old_position = np.where(had, np.cumsum(had) - 1, -1)  # Among the view's own; -1 if new.
        loadings.append(state.loadings[k].take(old_position[order[structure.own[k]]]))
    mean = np.hstack([state.factors.mean + factor_move(problem, state), added])
    variance = np.pad(state.factors.variance, more_columns, constant_values=tuning.START_VARIANCE)
    ratios = np.pad(state.prior.ratios, [(0, n_added), (0, 0)], constant_values=1.0)
    factors = Factors.at(mean[:, order], variance[:, order])
    return sweep(problem, structure, factors, loadings, ratios[order])


def log_bayes_factors(state: State) -> Array:
    """``(view, factor)``: what the bound would lose without the factor's loadings in the view."""
    table = np.zeros(state.structure.support.shape)
    for row, loadings, own in zip(table, state.loadings, state.structure.own, strict=True):
        row[own] = loadings.log_bayes_factors
    return table


def gains(problem: Problem, state: State) -> Array:
    """``(factor,)``: what it adds to the bound.

    That is its loadings' log Bayes factor, less the divergence of its own posterior from its prior.
    """
    prior = state.prior
    variance = state.factors.variance / prior.variance
    residuals = (state.factors.mean - prior.means(problem.design)) ** 2 / prior.variance
    divergence = np.sum(residuals + variance - np.log(variance) - 1, axis=0) / 2 + prior.cost
    return log_bayes_factors(state).sum(axis=0) - divergence


def _useful_support(problem: Problem, state: State, partial: bool) -> Array:
    """Drop the worse half of the factors that lower the bound; the rest may then gain more."""
    support = state.structure.support & (log_bayes_factors(state) > tuning.LEAST_LOG_BAYES_FACTOR)
    if not partial:
        support |= support.sum(axis=0) > 1
    surplus = gains(problem, state) - tuning.LEAST_GAIN * problem.n_samples
    losing = np.argsort(surplus)[: np.sum(surplus < 0)]
    support[:, losing[: math.ceil(len(losing) / 2)]] = False
    # Factors that have split one signal among them all look useless, so the best few always stay.
    spared = np.argsort(-surplus)[: len(surplus) // tuning.SPARED]
    spared = spared[~support[:, spared].any(axis=0)]
    support[:, spared] = state.structure.support[:, spared]
    if any(view.robust for view in problem.views):
        support[:, _of_one_sample(state)] = False
    return support


def _signal_shares(state: State) -> Array:
    """``(factor,)``: its largest share of the signal of any of its views."""
    squares = np.einsum("if,if->f", state.factors.mean, state.factors.mean, dtype=float)
    share = np.zeros(len(squares))
    for loadings, own in zip(state.loadings, state.structure.own, strict=True):
        signal = squares[own] * np.einsum("fj,fj->f", loadings.mean, loadings.mean)
        share[own] = np.maximum(share[own], signal / max(signal.sum(), 1e-300))
    return share


def _of_one_sample(state: State) -> Array:
    """``(factor,)``: whether it is mostly one sample, and says little of the others.

    Such a factor raises the bound by fitting that sample's noise, and predicts its gaps wildly.
    One of n normal scores has a share of their squares that is beta(1/2, n/2 - 1) times 1 - 1/n.
    """
    squares = (state.factors.mean - state.factors.mean.mean(axis=0)) ** 2
    n = max(len(squares), 3)
    largest = squares.max(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
    by_chance = (1 - 1 / n) * special.betaincinv(0.5, n / 2 - 1, 1 - tuning.ONE_SAMPLE_LEVEL / n)
    of_others = (1 - largest) * _signal_shares(state)
    mostly_one = largest > max(by_chance, 0.5)
    return mostly_one & (of_others < tuning.MAJOR_SHARE) & ~state.structure.depth


def _movement(state: State, earlier: Array) -> float:
    """The most by which a factor's correlation with its earlier means falls short of 1."""
    now = state.factors.mean
    squares = np.einsum("if,if->f", now, now, dtype=float)
    share = _signal_shares(state)
    lengths = np.sqrt(squares * np.einsum("if,if->f", earlier, earlier, dtype=float))
    correlation = np.einsum("if,if->f", now, earlier, dtype=float) / np.maximum(lengths, 1e-300)
    idle = log_bayes_factors(state).sum(axis=0) < tuning.LEAST_LOG_BAYES_FACTOR
    importance = np.minimum(share / tuning.MINOR_SHARE, 1) ** 2
    return float(np.max((1 - correlation) * importance, where=~idle, initial=0))


class Ascent:
    """One run. ``history`` holds the bound since the last change of the structure.

    Shared factors that are ``pinned`` still turn among themselves, but keep the span that the
    search gave them. Real views agree only in part. Over hundreds of steps, the prior of the
    loadings would turn a shared factor into whichever factor of a single view lies nearest, and
    which one that is changes with a handful of samples.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        report: Callable[[float], None] = lambda bound: None,
        pinned: bool = False,
    ) -> None:
        self.problem = problem
        self.report = report
        self.pinned = pinned
        self.n_iter = 1
        self.converged = False
        self._restart(state)

    def _restart(self, state: State) -> None:
        self.state = state
        self.history = [state.bound]
        self._acceleration = Acceleration()

    def run(self, tolerance: float, max_steps: int) -> "Ascent":
        """Climb until the last steps together gain less than ``tolerance``."""
        last = self.n_iter + max_steps
        self.converged = False
        while not self.converged and self.n_iter < last:
            if not self._step(last):
                return self._stuck(tolerance, last)
            self.converged = self._recent_gain() < tolerance
        return self

    def prune(self, tolerance: float, max_steps: int, partial: bool) -> "Ascent":
        """As `run`, but drop the factors that lower the bound on the way."""
        last = self.n_iter + max_steps
        while self.n_iter < last:
            climbed = self._step(last)
            ended = self._recent_gain() < tolerance if climbed else self.n_iter < last
            # The first steps are too rough to judge a factor by.
            if ended or tuning.PATIENCE < self.n_iter < last:
                support = _useful_support(self.problem, self.state, partial)
                if (support != self.state.structure.support).any():
                    self._restart(restructured(self.problem, self.state, support))
                    self.n_iter += 1
                elif ended:
                    break
        return self

    def settle(self, tolerance: float, max_steps: int) -> "Ascent":
        """Climb until the bound gains less than ``tolerance`` an entry, and the factors stand:
        their correlations with what they were some steps before are as near as that to 1."""
        last = self.n_iter + max_steps
        least_gain = tolerance * self.problem.n_entries
        self.converged = False
        while not self.converged and self.n_iter < last:
            earlier = self.state.factors.mean
            for _ in range(tuning.SETTLING_STEPS):
                if not self._step(last):
                    return self._stuck(least_gain, last)
            still = _movement(self.state, earlier) < tolerance
            self.converged = still and self._recent_gain() < least_gain
        return self

    def run_on_streams(self, tolerance: float, max_steps: int) -> "Ascent":
        """As `run`, for steps that read the data from afar: it trusts one step, or a forecast.

        Gaussian views need no acceleration, since a pilot has settled their rotation. Only the
        loadings of complete ones are at their best, and have nothing to add to a forecast.
        """
        last = self.n_iter + max_steps
        tolerance /= tuning.PATIENCE
        accelerate = not all(view.likelihood.constant_weight for view in self.problem.views)
        forecasts = all(view.complete for view in self.problem.views)
        self.converged = False
        while not self.converged and self.n_iter < last:
            if forecasts and forecast(self.state) < tolerance:
                self.converged = True
            elif self._step(last, accelerate):
                self.converged = self.history[-1] - self.history[-2] < tolerance
            else:
                return self._stuck(tolerance, last)
        return self

    def _recent_gain(self) -> float:
        if len(self.history) <= tuning.PATIENCE:
            return np.inf
        return self.history[-1] - self.history[-1 - tuning.PATIENCE]

    def _stuck(self, tolerance: float, last: int) -> "Ascent":
        """No step has climbed. That is convergence only if there was nothing left to gain."""
        self.converged = self.n_iter < last and forecast(self.state, self.pinned) < tolerance
        return self

    def _step(self, last: int, accelerate: bool = True) -> bool:
        """Try the accelerated step, the plain one, then shorter ones. Say whether one climbed."""
        if self.n_iter >= last:
            return False
        state = self.state
        move = factor_move(self.problem, state, self.pinned)
        if accelerate:
            plain = replace(state.factors, mean=state.factors.mean + move)
            if self._climbs(*self._acceleration.proposal(self.problem, state, plain)):
                return True
            self._acceleration.failed()
        for damping in tuning.DAMPINGS[: last - self.n_iter]:
            factors = replace(state.factors, mean=state.factors.mean + damping * move)
            if self._climbs(factors, state.loadings, damping):
                return True
        return False

    def _climbs(self, factors: Factors, loadings: Sequence[Loadings], damping: float = 1.0) -> bool:
        """Make a sweep from there, and keep it unless the bound falls."""
        self.n_iter += 1
        state = self.state
        trial = sweep(self.problem, state.structure, factors, loadings, state.prior.ratios, damping)
        if climbed := trial.bound >= state.bound:
            self.state = trial
            self.history.append(trial.bound)
            self.report(trial.bound)
        return climbed
