"""The accelerated loop: L-BFGS with the EM step as its preconditioner.

The EM step is a gradient scaled by the complete-data information. It is right in most
directions and far too short in a few, which a short history of gradients corrects
(Jamshidian & Jennrich 1997). A trial point that lowers the likelihood is never accepted.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.data import Data
from mvfa.core.linalg import EPSILON, polar, symmetric_power
from mvfa.core.ml.identify import centred, subspace_distance
from mvfa.core.ml.loading_steps import Gradient, maximise
from mvfa.core.ml.prior_steps import update_covariance, update_means
from mvfa.core.posterior import Parameters, Posterior, posterior_of

MEMORY = 10
MAX_REACH = 0.5
"""The trust region of a quasi-Newton step, as a relative change of the parameters."""
EM_REACH = 0.15
"""While EM itself moves further than this, the likelihood is too far from quadratic to model."""
SAME_BASIN = 0.05
"""Different maxima disagree about a whole direction, which is a `subspace_distance` near 1."""
HOPELESS = 500
"""A run is dropped if at its present pace it needs this many steps to catch up with the best."""
PATIENCE = 3
"""The run has converged when this many steps together gain less than the tolerance."""


@dataclass(frozen=True)
class Problem:
    """A likelihood to maximise, with f(X) free in the orthonormal columns of ``span``."""

    data: Data
    layout: Layout
    span: Array
    orthogonal: bool


@dataclass(frozen=True)
class _Point:
    parameters: Parameters
    posterior: Posterior
    proposal: Parameters
    position: Array
    step: Array
    """From here to the EM proposal."""
    gradient: Array
    """Covers the leading part of ``position``: f(X) and Sigma are profiled out."""

    @property
    def height(self) -> float:
        return self.posterior.log_likelihood


class _Chart:
    """Parameters as one vector that does not depend on the units of the views."""

    def __init__(self, problem: Problem, like: Parameters) -> None:
        self.problem = problem
        noise = np.sqrt(like.noise)
        self.units = [*(np.ones_like(noise) if problem.orthogonal else noise), *noise]
        arrays = [*like.loadings, *like.offsets, like.noise, like.covariance, like.means]
        self.shapes = [array.shape for array in arrays]
        self.cuts = np.cumsum([array.size for array in arrays])[:-1]

    def position(self, at: Parameters) -> Array:
        scaled = [a / unit for a, unit in zip(at.loadings + at.offsets, self.units, strict=True)]
        return np.concatenate([*scaled, np.log(at.noise), at.covariance, at.means], axis=None)

    def slope(self, of: Gradient) -> Array:
        scaled = [a * unit for a, unit in zip(of.loadings + of.offsets, self.units, strict=True)]
        return np.concatenate([*scaled, of.log_noise], axis=None)

    def parameters(self, position: Array) -> Parameters:
        """The valid parameters nearest to a vector."""
        layout = self.problem.layout
        parts = zip(np.split(position, self.cuts), self.shapes, strict=True)
        *scaled, log_noise, sigma, means = (part.reshape(shape) for part, shape in parts)
        weights = [array * unit for array, unit in zip(scaled, self.units, strict=True)]
        loadings, offsets = weights[: layout.n_views], weights[layout.n_views :]
        if self.problem.orthogonal:
            norms = [layout.norms[own] for own in layout.of_view]
            loadings = [polar(w / norm) * norm for w, norm in zip(loadings, norms, strict=True)]
        covariance = np.zeros_like(sigma)
        for block in layout.slices:
            covariance[block, block] = symmetric_power(sigma[block, block], 1.0)
        return Parameters(tuple(loadings), tuple(offsets), np.exp(log_noise), covariance, means)

    def reach(self, move: Array, position: Array) -> float:
        """The largest relative change that a move makes to a view's loadings or noise."""
        n_views = self.problem.layout.n_views
        moves, here = np.split(move, self.cuts), np.split(position, self.cuts)
        turns = [
            np.sqrt(a @ a / (b @ b)) for a, b in zip(moves, here[:n_views], strict=False) if len(b)
        ]
        return max([*turns, *np.abs(moves[2 * n_views])])


class Ascent:
    """One run from one start. It can be resumed with a tighter tolerance."""

    def __init__(self, problem: Problem, start: Parameters, report: Callable[[float], None]):
        self.problem, self.report = problem, report
        self.chart = _Chart(problem, start)
        self.n_iter = 0
        self.converged = False
        self.point = self._evaluate(start)
        self.history = [self.point.height]
        self.pairs: deque[tuple[Array, Array, Array, float]] = deque(maxlen=MEMORY)

    @property
    def log_likelihood(self) -> float:
        return self.history[-1]

    def run(self, tol: float, max_iter: int, rival: "Ascent | None" = None) -> "Ascent":
        """Climb until converged, or until it is plain that this run will not beat ``rival``."""
        data = self.problem.data
        squares = np.array([view.squares for view in data.views])
        self.converged = False
        while not self.converged and self.n_iter < max_iter and not self._trails(rival):
            rounding = 8 * EPSILON * np.sum(squares / self.point.parameters.noise)
            point = self._accelerated(max_iter, rounding)
            if point is None:
                if self.n_iter >= max_iter:
                    break
                self.pairs.clear()
                point = self._evaluate(self.point.proposal)
            if (fall := self.log_likelihood - point.height) > 0:
                # EM cannot fall. A trace is rounding error at the maximum; more is a breakdown.
                self.converged = bool(fall < 1e-4 + 1e-8 * data.n_samples + 100 * rounding)
                break
            self._move(point)
            if len(self.history) > PATIENCE:
                gain = self.history[-1] - self.history[-1 - PATIENCE]
                self.converged = bool(gain < tol + rounding)
        return self

    def _trails(self, rival: "Ascent | None") -> bool:
        if rival is None or not rival.converged or self.log_likelihood > rival.log_likelihood:
            return False
        if len(self.history) > PATIENCE:
            deficit = rival.log_likelihood - self.log_likelihood
            if deficit > HOPELESS * (self.history[-1] - self.history[-1 - PATIENCE]) / PATIENCE:
                return True
        ours, theirs = self.point.parameters, rival.point.parameters
        return subspace_distance(ours, theirs, self.problem.layout) < SAME_BASIN

    def _evaluate(self, parameters: Parameters) -> _Point:
        """One E-step, the exact updates of f(X) and Sigma, and the M-step's proposal."""
        data, layout = self.problem.data, self.problem.layout
        self.n_iter += 1
        posterior = update_means(posterior_of(data, layout, parameters), self.problem.span)
        posterior = update_covariance(posterior, layout.slices)
        parameters = replace(parameters, means=posterior.means, covariance=posterior.covariance)
        parameters = centred(parameters, layout, data)
        proposal, gradient = maximise(data, layout, parameters, posterior, self.problem.orthogonal)
        position = self.chart.position(parameters)
        step = self.chart.position(proposal) - position
        return _Point(parameters, posterior, proposal, position, step, self.chart.slope(gradient))

    def _accelerated(self, max_iter: int, rounding: float) -> _Point | None:
        """A higher point along the quasi-Newton direction, if two tries find one."""
        if not self.pairs:
            return None
        here, direction = self.point, self._direction()
        direction *= MAX_REACH / max(self.chart.reach(direction, here.position), MAX_REACH)
        slope = float(here.gradient @ direction[: len(here.gradient)])
        for _ in range(2):
            if not slope > rounding or self.n_iter >= max_iter:
                break
            trial = self._evaluate(self.chart.parameters(here.position + direction))
            if trial.height >= here.height:
                return trial
            cut = max(0.05, slope / (2 * (slope + here.height - trial.height)))
            direction, slope = cut * direction, cut * slope
        return None

    def _direction(self) -> Array:
        """The two-loop recursion, where differences of EM steps stand for H0 y."""
        gradient, direction = self.point.gradient.copy(), self.point.step.copy()
        free, weights = len(gradient), []
        for move, bend, scaled_bend, curvature in reversed(self.pairs):
            weights.append(move[:free] @ gradient / curvature)
            gradient -= weights[-1] * bend
            direction -= weights[-1] * scaled_bend
        _, bend, scaled_bend, curvature = self.pairs[-1]
        expected = bend @ scaled_bend[:free]
        if expected > 0:
            direction *= min(max(curvature / expected, 1.0), 20.0)
        for (move, bend, _, curvature), weight in zip(self.pairs, weights[::-1], strict=True):
            direction += move * (weight - bend @ direction[:free] / curvature)
        return direction

    def _move(self, point: _Point) -> None:
        move, bend = point.position - self.point.position, self.point.gradient - point.gradient
        curvature = float(move[: len(bend)] @ bend)
        if self.chart.reach(self.point.step, self.point.position) > EM_REACH:
            self.pairs.clear()
        elif curvature > 0:
            self.pairs.append((move, bend, self.point.step - point.step, curvature))
        self.point = point
        self.history.append(point.height)
        self.report(point.height)
