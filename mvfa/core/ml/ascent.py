"""The accelerated loop: L-BFGS with the EM step as its preconditioner.

The EM step is a gradient scaled by the complete-data information. It is right in most
directions and far too short in a few, which a short history of gradients corrects
(Jamshidian & Jennrich 1997). A trial point that lowers the likelihood is never accepted.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import daxpy

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import EPSILON, cholesky, symmetric_power, with_norms
from mvfa.core.ml.data import Data
from mvfa.core.ml.e_step import posterior_of
from mvfa.core.ml.identify import centred
from mvfa.core.ml.loading_steps import Gradient, maximise
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.prior_steps import update_covariance, update_means
from mvfa.core.regression.covariate_model import Learner
from mvfa.core.scoring.posterior import Posterior

MEMORY, MEMORY_ENTRIES = 10, 2**17
"""Secant pairs kept, but only half if they would hold more numbers each way than this.

Each costs three copies of the loadings. Ten take 5% fewer steps than five on small problems, and no
fewer on large ones, where they no longer fit in the cache.
"""
TRUST_RADIUS = 0.5
"""The longest quasi-Newton step, as a relative change of a view's loadings or noise."""
QUADRATIC_RADIUS = 0.15
"""While EM itself moves further than this, the likelihood is too far from quadratic to model."""
MAX_SCALING = 20.0
"""The most by which one secant pair may stretch the whole EM step; it saw only one direction."""
PATIENCE = 3
"""Converged once this many steps together gain less than the tolerance; one may be poor."""


@dataclass(frozen=True)
class Settings:
    """How to fit. ``linear`` says that f is any combination of the basis, with no tuning."""

    learner: Learner
    linear: bool
    orthogonal: bool
    n_starts: int
    tol: float
    max_iter: int
    seed: int
    report: Callable[[float], None] = lambda log_likelihood: None
    max_rank: int | None = None
    """The most factors that a search may give a view."""


@dataclass(frozen=True)
class Problem:
    """A likelihood to maximise, with f(X) free in the orthonormal columns of ``span``."""

    data: Data
    layout: Layout
    span: Array
    orthogonal: bool


@dataclass(frozen=True)
class Point:
    """An E-step and an M-step at some parameters."""

    parameters: Parameters
    posterior: Posterior
    proposal: Parameters
    position: Array
    em_step: Array
    """From here to the EM proposal."""
    gradient: Array
    """Covers the leading part of ``position``: f(X) and Sigma are profiled out."""
    log_likelihood: float


@dataclass(frozen=True)
class _SecantPair:
    """In the notation of Nocedal & Wright, who minimise: s, y, H0 y and s'y."""

    step: Array
    gradient_change: Array
    em_step_change: Array
    curvature: float


class _ParameterVector:
    """Parameters as one vector that does not depend on the units of the views.

    It holds the loadings, the offsets, log(noise), the blocks of Sigma, and f(X) in the span.
    """

    def __init__(self, problem: Problem, like: Parameters) -> None:
        self.problem = problem
        noise = np.sqrt(like.noise)
        self.units = [*(np.ones_like(noise) if problem.orthogonal else noise), *noise]
        arrays = self._arrays(like)
        self.shapes = [array.shape for array in arrays]
        edges = np.cumsum([0, *(array.size for array in arrays)])
        self.parts = [slice(edges[j], edges[j + 1]) for j in range(len(arrays))]

    def _arrays(self, at: Parameters) -> list[Array]:
        scaled = [a / unit for a, unit in zip(at.loadings + at.offsets, self.units, strict=True)]
        sigma = at.covariance[self.problem.layout.within]
        return [*scaled, np.log(at.noise), sigma, self.problem.span.T @ at.means]

    def position(self, at: Parameters) -> Array:
        return np.concatenate(self._arrays(at), axis=None)

    def gradient(self, of: Gradient) -> Array:
        scaled = [a * unit for a, unit in zip(of.loadings + of.offsets, self.units, strict=True)]
        return np.concatenate([*scaled, of.log_noise], axis=None)

    def parameters(self, position: Array) -> Parameters:
        """The valid parameters nearest to a vector."""
        layout = self.problem.layout
        parts = zip(self.parts, self.shapes, strict=True)
        *scaled, log_noise, sigma, means = (position[part].reshape(shape) for part, shape in parts)
        weights = [array * unit for array, unit in zip(scaled, self.units, strict=True)]
        loadings, offsets = weights[: layout.n_views], weights[layout.n_views :]
        if self.problem.orthogonal:
            pairs = zip(loadings, layout.of_view, strict=True)
            loadings = [with_norms(matrix, layout.norms[own]) for matrix, own in pairs]
        covariance = np.zeros(layout.within.shape)
        covariance[layout.within] = sigma
        covariance = (covariance + covariance.T) / 2
        for block in layout.slices:
            if cholesky(covariance[block, block]) is None:  # Clip its negative eigenvalues.
                covariance[block, block] = symmetric_power(covariance[block, block], 1.0)
        means = self.problem.span @ means
        return Parameters(tuple(loadings), tuple(offsets), np.exp(log_noise), covariance, means)

    def relative_size(self, step: Array, position: Array) -> float:
        """The largest relative change that a step makes to a view's loadings or noise."""
        n_views = self.problem.layout.n_views
        pairs = ((step[part], position[part]) for part in self.parts[:n_views])
        of_loadings = [np.sqrt(a @ a / (b @ b)) for a, b in pairs if len(b)]
        return max([*of_loadings, *np.abs(step[self.parts[2 * n_views]])])


class Ascent:
    """One run from one start. It can be resumed with a tighter tolerance."""

    def __init__(self, problem: Problem, start: Parameters, report: Callable[[float], None]):
        self.problem, self.report = problem, report
        self.vector = _ParameterVector(problem, start)
        self.n_iter = 0
        self.converged = self._stopped = False
        self.point = self._evaluate(start)
        self.history = [self.point.log_likelihood]
        large = MEMORY * len(self.point.position) > MEMORY_ENTRIES
        self.pairs: deque[_SecantPair] = deque(maxlen=MEMORY // 2 if large else MEMORY)

    @property
    def log_likelihood(self) -> float:
        return self.history[-1]

    def run(self, tol: float, max_iter: int) -> "Ascent":
        """Climb until converged."""
        self.converged = self._stopped = False
        while not self.finished(max_iter):
            self.step(tol, max_iter)
        return self

    def finished(self, max_iter: int) -> bool:
        return self.converged or self._stopped or self.n_iter >= max_iter

    def step(self, tol: float, max_iter: int) -> None:
        """A quasi-Newton step, or failing that a plain one."""
        data = self.problem.data
        # The log-likelihood is a difference of terms as large as squares / noise.
        squares = np.array([view.squares for view in data.views])
        rounding = 8 * EPSILON * np.sum(squares / self.point.parameters.noise)
        point = self._line_search(max_iter, rounding)
        if point is None:
            if self.n_iter >= max_iter:
                return
            self.pairs.clear()
            point = self._evaluate(self.point.proposal)
        if (fall := self.log_likelihood - point.log_likelihood) > 0:
            # EM cannot fall. A trace is rounding error at the maximum, or the cost of the
            # variance floor, which grows with the samples; more is a breakdown.
            self.converged = bool(fall < 1e-4 + 1e-8 * data.n_samples + 100 * rounding)
            self._stopped = True
            return
        self._accept(point)
        self.converged = bool(PATIENCE * self.pace < tol + rounding)

    @property
    def pace(self) -> float:
        """What each of the last few steps has gained."""
        if len(self.history) <= PATIENCE:
            return np.inf
        return (self.history[-1] - self.history[-1 - PATIENCE]) / PATIENCE

    def _evaluate(self, parameters: Parameters) -> Point:
        """An E-step, the exact updates of f(X) and Sigma, and the M-step's proposal."""
        data, layout = self.problem.data, self.problem.layout
        posterior = posterior_of(data, layout, parameters)
        self.n_iter += 1
        posterior = update_means(posterior, self.problem.span)
        posterior = update_covariance(posterior, layout.slices)
        parameters = replace(parameters, means=posterior.means, covariance=posterior.covariance)
        parameters = centred(parameters, layout, data)
        proposal, slopes = maximise(data, layout, parameters, posterior, self.problem.orthogonal)
        position, gradient = self.vector.position(parameters), self.vector.gradient(slopes)
        em_step = self.vector.position(proposal) - position
        vectors = position, em_step, gradient
        return Point(parameters, posterior, proposal, *vectors, posterior.log_likelihood)

    def _line_search(self, max_iter: int, rounding: float) -> Point | None:
        """A higher point along the quasi-Newton direction, if two tries find one."""
        if not self.pairs:
            return None
        here, step = self.point, self._direction()
        step *= TRUST_RADIUS / max(self.vector.relative_size(step, here.position), TRUST_RADIUS)
        slope = float(here.gradient @ step[: len(here.gradient)])
        for _ in range(2):
            if not slope > rounding or self.n_iter >= max_iter:
                break
            trial = self._evaluate(self.vector.parameters(here.position + step))
            if (fall := here.log_likelihood - trial.log_likelihood) <= 0:
                return trial
            # The top of the parabola with this slope at 0 and this fall at 1; not too near 0.
            cut = max(0.05, slope / (2 * (slope + fall)))
            step, slope = cut * step, cut * slope
        return None

    def _direction(self) -> Array:
        """The two-loop recursion. H0 g is the EM step, so differences of EM steps are H0 y."""
        gradient, direction = self.point.gradient.copy(), self.point.em_step.copy()
        free, alphas = len(gradient), []
        for pair in reversed(self.pairs):
            alphas.append(pair.step[:free] @ gradient / pair.curvature)
            gradient = daxpy(pair.gradient_change, gradient, a=-alphas[-1])  # In place.
            direction = daxpy(pair.em_step_change, direction, a=-alphas[-1])
        last = self.pairs[-1]
        if (expected := last.gradient_change @ last.em_step_change[:free]) > 0:
            direction *= min(max(last.curvature / expected, 1.0), MAX_SCALING)  # s'y / y'H0y
        for pair, alpha in zip(self.pairs, alphas[::-1], strict=True):
            beta = pair.gradient_change @ direction[:free] / pair.curvature
            direction = daxpy(pair.step, direction, a=alpha - beta)
        return direction

    def _accept(self, point: Point) -> None:
        old = self.point
        step, change = point.position - old.position, old.gradient - point.gradient
        curvature = float(step[: len(change)] @ change)
        if self.vector.relative_size(old.em_step, old.position) > QUADRATIC_RADIUS:
            self.pairs.clear()
        elif curvature > 0:
            self.pairs.append(_SecantPair(step, change, old.em_step - point.em_step, curvature))
        self.point = point
        self.history.append(point.log_likelihood)
        self.report(point.log_likelihood)
