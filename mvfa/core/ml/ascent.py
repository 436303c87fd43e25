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
from mvfa.core.linalg import EPSILON
from mvfa.core.ml.data import Data
from mvfa.core.ml.e_step import posterior_of
from mvfa.core.ml.identify import centred
from mvfa.core.ml.loading_steps import maximise
from mvfa.core.ml.parameter_vector import ParameterVector
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.prior_steps import update_covariance, update_means
from mvfa.core.regression.covariate_model import Learner
from mvfa.core.scoring.posterior import Posterior

MEMORY = 10
"""Secant pairs kept. Each costs three copies of the loadings, and more would save few steps."""
MEMORY_ENTRIES = 2**17
"""Only half of the pairs are kept if their steps would hold more numbers, and outgrow the cache."""
TRUST_RADIUS = 0.5
"""The longest quasi-Newton step, as a relative change of a view's loadings or noise."""
QUADRATIC_RADIUS = 0.15
"""While EM itself moves further than this, the likelihood is too far from quadratic to model."""
MAX_SCALING = 20.0
"""The most by which one secant pair may stretch the whole EM step; it saw only one direction."""
LINE_SEARCH_TRIES = 2
"""Each costs as much as a plain EM step, which is sure to climb."""
LEAST_CUT = 0.05
"""The second try keeps this share of the first. A shorter step would tell next to nothing."""
PATIENCE = 3
"""Converged once this many steps together gain less than the tolerance; one may be poor."""


@dataclass(frozen=True)
class Settings:
    """How to fit."""

    learner: Learner
    linear: bool
    """Whether f is any combination of the basis, with no tuning."""
    orthogonal: bool
    """Whether the paper's orthogonal conditions hold, and not only its general ones."""
    n_starts: int
    tol: float
    max_iter: int
    seed: int
    report: Callable[[float], None] = lambda log_likelihood: None
    max_rank: int | None = None
    """The most factors that a search may give a view."""


@dataclass(frozen=True)
class Problem:
    """A likelihood to maximise."""

    data: Data
    layout: Layout
    span: Array
    """``(row, column)``: orthonormal columns, of which f(X) may be any combination."""
    orthogonal: bool


@dataclass(frozen=True)
class Point:
    """An E-step and an M-step at some parameters."""

    parameters: Parameters
    posterior: Posterior
    proposal: Parameters
    """Where the M-step leads."""
    position: Array
    """The parameters as a `ParameterVector`."""
    em_step: Array
    """From here to the proposal."""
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


class Ascent:
    """One run from one start. It can be resumed with a tighter tolerance."""

    def __init__(self, problem: Problem, start: Parameters, report: Callable[[float], None]):
        self.problem = problem
        self.report = report
        self.vector = ParameterVector(start, problem.layout, problem.span, problem.orthogonal)
        self.n_iter = 0
        self.converged = False
        self._stopped = False
        self.point = self._evaluate(start)
        self.history = [self.point.log_likelihood]
        large = MEMORY * len(self.point.position) > MEMORY_ENTRIES
        self.pairs: deque[_SecantPair] = deque(maxlen=MEMORY // 2 if large else MEMORY)

    @property
    def log_likelihood(self) -> float:
        return self.history[-1]

    @property
    def pace(self) -> float:
        """What each of the last few steps has gained."""
        if len(self.history) <= PATIENCE:
            return np.inf
        return (self.history[-1] - self.history[-1 - PATIENCE]) / PATIENCE

    def run(self, tol: float, max_iter: int) -> "Ascent":
        """Climb until converged."""
        self.converged = False
        self._stopped = False
        while not self.finished(max_iter):
            self.step(tol, max_iter)
        return self

    def finished(self, max_iter: int) -> bool:
        return self.converged or self._stopped or self.n_iter >= max_iter

    def step(self, tol: float, max_iter: int) -> None:
        """A quasi-Newton step, or failing that a plain one."""
        data = self.problem.data
        # The log-likelihood is a difference of terms as large as squares / noise, each of which
        # is exact to a few units in its last place.
        squares = np.array([view.squares for view in data.views])
        rounding = 8 * EPSILON * np.sum(squares / self.point.parameters.noise)
        point = self._line_search(max_iter, rounding)
        if point is None:
            if self.n_iter >= max_iter:
                return
            self.pairs.clear()
            point = self._evaluate(self.point.proposal)
        fall = self.log_likelihood - point.log_likelihood
        if fall > 0:
            # EM cannot fall. A trace is rounding error at the maximum, or the cost of the
            # variance floor, which grows with the samples; more is a breakdown.
            harmless = 1e-4 + 1e-8 * data.n_samples + 100 * rounding
            self.converged = bool(fall < harmless)
            self._stopped = True
            return
        self._accept(point)
        self.converged = bool(PATIENCE * self.pace < tol + rounding)

    def _evaluate(self, parameters: Parameters) -> Point:
        """An E-step, the exact updates of f(X) and Sigma, and the M-step's proposal."""
        data = self.problem.data
        layout = self.problem.layout
        self.n_iter += 1
        posterior = posterior_of(data, layout, parameters)
        posterior = update_means(posterior, self.problem.span)
        posterior = update_covariance(posterior, layout.slices)
        parameters = replace(parameters, means=posterior.means, covariance=posterior.covariance)
        parameters = centred(parameters, layout, data)
        proposal, slopes = maximise(data, layout, parameters, posterior, self.problem.orthogonal)
        position = self.vector.position(parameters)
        return Point(
            parameters=parameters,
            posterior=posterior,
            proposal=proposal,
            position=position,
            em_step=self.vector.position(proposal) - position,
            gradient=self.vector.gradient(slopes),
            log_likelihood=posterior.log_likelihood,
        )

    def _line_search(self, max_iter: int, rounding: float) -> Point | None:
        """A higher point along the quasi-Newton direction, if a few tries find one."""
        if not self.pairs:
            return None
        here = self.point
        step = self._direction()
        step *= TRUST_RADIUS / max(self.vector.relative_size(step, here.position), TRUST_RADIUS)
        slope = float(here.gradient @ step[: len(here.gradient)])
        for _ in range(LINE_SEARCH_TRIES):
            if not slope > rounding or self.n_iter >= max_iter:
                break
            trial = self._evaluate(self.vector.parameters(here.position + step))
            fall = here.log_likelihood - trial.log_likelihood
            if fall <= 0:
                return trial
            # The top of the parabola with this slope at 0 and this fall at 1.
            cut = max(LEAST_CUT, slope / (2 * (slope + fall)))
            step = cut * step
            slope = cut * slope
        return None

    def _direction(self) -> Array:
        """The two-loop recursion. H0 g is the EM step, so differences of EM steps are H0 y."""
        gradient = self.point.gradient.copy()
        direction = self.point.em_step.copy()
        n_free = len(gradient)
        alphas = []
        for pair in reversed(self.pairs):
            alpha = pair.step[:n_free] @ gradient / pair.curvature
            gradient = daxpy(pair.gradient_change, gradient, a=-alpha)  # g -= alpha y, in place.
            direction = daxpy(pair.em_step_change, direction, a=-alpha)
            alphas.append(alpha)

        # Scale H0 by s'y / y'H0y, the curvature that it expects over the one that was last met.
        last = self.pairs[-1]
        expected = last.gradient_change @ last.em_step_change[:n_free]
        if expected > 0:
            direction *= min(max(last.curvature / expected, 1.0), MAX_SCALING)

        for pair, alpha in zip(self.pairs, reversed(alphas), strict=True):
            beta = pair.gradient_change @ direction[:n_free] / pair.curvature
            direction = daxpy(pair.step, direction, a=alpha - beta)
        return direction

    def _accept(self, point: Point) -> None:
        """Move to ``point``, and remember the curvature on the way there."""
        old = self.point
        step = point.position - old.position
        gradient_change = old.gradient - point.gradient
        curvature = float(step[: len(gradient_change)] @ gradient_change)
        if self.vector.relative_size(old.em_step, old.position) > QUADRATIC_RADIUS:
            self.pairs.clear()
        elif curvature > 0:
            em_step_change = old.em_step - point.em_step
            self.pairs.append(_SecantPair(step, gradient_change, em_step_change, curvature))
        self.point = point
        self.history.append(point.log_likelihood)
        self.report(point.log_likelihood)
