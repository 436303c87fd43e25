"""From full views to the small `Data` that EM sees, and from its loadings back to features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.regression.protocol import Learner
from mvfa.core.spectrum import principal_scores
from mvfa.core.views import DenseView, MaskedView, View
from mvfa.engines import compress
from mvfa.engines.graph import Job
from mvfa.engines.plan import SMALL_ENTRIES, Route, Strategy, plan_routes
from mvfa.engines.products import StreamedEntries, product_norms, products, spread_out
from mvfa.engines.resources import check_memory
from mvfa.engines.runner import Runner
from mvfa.engines.stream import Subspace, sketch_job
from mvfa.engines.survey import Scaling, Survey
from mvfa.engines.tiling import Source

MAX_EXTENSIONS = 100
SPARE_DIRECTIONS = 6
PASS_TOLERANCE = 1e3
"""Passes are dear, so streaming stops within this many times ``tol`` of the maximum.

From the eighth pass on, it settles for 20 times as much.
"""


@dataclass(frozen=True)
class Request:
    """What to reduce, and how."""

    sources: tuple[Source, ...]
    design: Array
    learner: Learner
    scaling: Scaling
    strategy: Strategy
    seed: int
    ranks: tuple[int, ...]
    """The number of factors expected in each view."""
    inspect: Callable[[int, Survey], None]
    """Called once for each view, as soon as it is surveyed; it may refuse the view."""
    unit: Array | None = None
    """To resample rows later, the unit of each sample. Every view is then reduced exactly."""


class Reduction:
    """Reads the views once on construction, or twice where they are streamed."""

    def __init__(self, request: Request, runner: Runner) -> None:
        self.request, self.runner = request, runner
        self.surveys: dict[int, Survey] = {}
        self.subspaces: dict[int, Subspace] = {}
        self._views: dict[int, View] = {}
        self.routes = self._plan(request.learner.poolable)
        if self.pooled and self._pool():
            return
        self._reduce([k for k in range(len(self.routes)) if k not in self._views])
        self._basis = request.learner.expand(request.design)
        self._extend(dict.fromkeys(self.subspaces))

    @property
    def pooled(self) -> bool:
        """Whether the rows of `data` stand for pools of samples."""
        return self.routes[0] == "pool"

    @property
    def log_jacobian(self) -> float:
        """Add this to a log-likelihood of `data` to put it in the views' own units."""
        return sum(survey.log_jacobian for survey in self.surveys.values())

    def _record(self, k: int, survey: Survey) -> None:
        if k not in self.surveys:
            self.request.inspect(k, survey)
        self.surveys[k] = survey

    def _plan(self, poolable: bool) -> list[Route]:
        request = self.request
        n_basis = request.learner.expand(request.design[:1]).shape[1] if poolable else None
        if request.unit is None:
            return plan_routes(
                request.sources, request.strategy, n_basis, 1, 'Use strategy="stream".'
            )
        remedy = "This analysis needs the views compressed; run it on fewer samples or features."
        return plan_routes(request.sources, "compress", n_basis, request.unit.max() + 1, remedy)

    def _pool(self) -> bool:
        """Pool tall views. Scattered gaps rule that out, and then the routes are planned anew."""
        request = self.request
        unit = np.zeros(len(request.design), np.int32) if request.unit is None else request.unit
        job = compress.pool_job(request.sources, request.design, request.learner.expand, unit)
        arrays = self.runner.run([job])[0]
        surveys = [Survey.of(arrays, request.scaling, k) for k in range(len(self.routes))]
        for k, survey in enumerate(surveys):
            self._record(k, survey)
        if not any(survey.scattered for survey in surveys):
            self.data = compress.pooled_data(arrays, surveys)
            return True
        self.routes = self._plan(poolable=False)
        for k, survey in enumerate(surveys):
            if survey.scattered:
                self._scattered(k)
        return False

    def _reduce(self, views: list[int]) -> None:
        request = self.request
        if any(self.routes[k] == "stream" for k in views):
            sketch = self._sketch()
        jobs: dict[int, Job] = {}
        for k in views:
            if self.routes[k] == "hold":
                jobs[k] = compress.hold_job(request.sources[k])
            elif self.routes[k] == "gram":
                jobs[k] = compress.gram_job(request.sources[k], request.scaling)
            else:
                jobs[k] = sketch_job(request.sources[k], sketch)
        for k, arrays in zip(jobs, self.runner.run(list(jobs.values())), strict=True):
            source = request.sources[k]
            if self.routes[k] == "hold":
                self._views[k], survey = compress.held_view(
                    source, arrays["block"], request.scaling
                )
                self._record(k, survey)
                continue
            self._record(k, survey := Survey.of(arrays, request.scaling))
            if survey.scattered:
                self._scattered(k)
            elif self.routes[k] == "gram":
                self._views[k] = compress.gram_view(arrays["gram"], survey)
            else:
                self.subspaces[k] = Subspace(source, survey, sketch, arrays["left"])

    def _sketch(self) -> Array:
        """Where streaming starts: the covariates, or mixtures of them, and random directions."""
        request, generator = self.request, np.random.default_rng(self.request.seed)
        basis, rank = request.learner.expand(request.design), max(request.ranks)
        spare = 20 if max(max(source.shape) for source in request.sources) < 200_000 else 4
        if basis.shape[1] > rank + spare:
            basis = basis @ generator.standard_normal((basis.shape[1], rank + spare))
        random = generator.standard_normal((len(basis), max(spare, rank + 2)))
        return np.linalg.qr(np.hstack([basis - basis.mean(axis=0), random]))[0]

    def _scattered(self, k: int) -> None:
        """Hold a view with scattered gaps if it is small, and read it at every step if not."""
        request, source, survey = self.request, self.request.sources[k], self.surveys[k]
        small = source.array.size <= 4 * SMALL_ENTRIES and request.strategy != "stream"
        if small or request.unit is not None:
            check_memory(
                64 * source.array.size,
                f"Resampling view {source.name!r}, which has scattered gaps,",
                "Run this analysis on fewer samples or features.",
            )
            self.routes[k] = "hold"
            self._reduce([k])
            return
        entries, observed = StreamedEntries(source, survey, self.runner), survey.observed
        if survey.count[~survey.used].any():
            ones = np.ones((survey.n_features, 1))
            observed = entries.right(ones, ones)[1][:, 0]
        self.routes[k] = "stream"
        self._views[k] = MaskedView(entries, observed, survey.n_features, survey.total)

    def _extend(self, wanted: dict[int, Array | None]) -> None:
        jobs = {k: self.subspaces[k].job(rows) for k, rows in wanted.items()}
        for k, outputs in zip(jobs, self.runner.run(list(jobs.values())), strict=True):
            self.subspaces[k].absorb(jobs[k], outputs)
            self._views[k] = self.subspaces[k].view
        self.data = Data.of_samples([self._views[k] for k in range(len(self.routes))], self._basis)

    def solve(self, fit: Callable[[Data, Estimate | None], Estimate], tol: float) -> Estimate:
        """Call ``fit`` once, or after every extension of the streamed views until they settle."""
        estimate = fit(self.data, None)
        if not self.subspaces:
            return estimate
        stride = 1 + any(subspace.lags for subspace in self.subspaces.values())
        history, before = [estimate.log_likelihood], estimate
        for extension in range(MAX_EXTENSIONS):
            factors, wanted = estimate.posterior(self.data).factors, {}
            for k, subspace in self.subspaces.items():
                own = factors[:, estimate.layout.of_view[k]]
                leading = principal_scores(subspace.scores, own.shape[1] + SPARE_DIRECTIONS)
                wanted[k] = np.hstack([own, leading[:, own.shape[1] :]])
                estimate = _trimmed(estimate, before, k, subspace, wanted[k].shape[1])
            self._extend({**wanted})
            before = _padded(estimate, self.data.views)
            estimate = fit(self.data, before)
            if estimate.layout.blocks != before.layout.blocks:
                history.clear()
            history.append(estimate.log_likelihood)
            slack = tol * PASS_TOLERANCE * (1 if extension < 5 * stride else 20)
            if _settled(history[::-stride][::-1], slack, bool(estimate.layout.n_factors)):
                break
        else:
            estimate = replace(estimate, converged=False)
        return replace(estimate, history=tuple(history))

    def lift(self, coordinates: Sequence[Array]) -> list[Array]:
        """Q @ ``coordinates`` for each view, over all its features; one pass for wide views."""
        lifted, jobs = {}, {}
        for k, (view, matrix) in enumerate(zip(self.data.views, coordinates, strict=True)):
            source, survey = self.request.sources[k], self.surveys[k]
            if k in self.subspaces:
                lifted[k] = self.subspaces[k].basis @ matrix * survey.used[:, None]
            elif self.routes[k] == "gram":
                left = _dual(view, matrix)
                jobs[k] = products(source, survey.mean, survey.weight, survey.complete, left=left)
            else:
                lifted[k] = spread_out(survey.used, matrix)
        outputs = self.runner.run(list(jobs.values()))
        lifted |= {k: out["left"] for k, out in zip(jobs, outputs, strict=True)}
        return [lifted[k] for k in range(len(coordinates))]

    def lift_norms(self, stacks: Sequence[Array]) -> list[Array]:
        """The norms along the last axis of Q @ ``stacks``, for views that are reduced exactly."""
        norms, jobs = {}, {}
        for k, (view, stack) in enumerate(zip(self.data.views, stacks, strict=True)):
            if self.routes[k] == "gram" and stack.size:
                jobs[k] = product_norms(
                    self.request.sources[k], self.surveys[k], _dual(view, stack)
                )
            elif stack.size:
                norms[k] = spread_out(self.surveys[k].used, np.linalg.norm(stack, axis=-1))
            else:
                norms[k] = np.empty((len(self.surveys[k].used), 0))
        outputs = self.runner.run(list(jobs.values()))
        norms |= {k: out["norms"] for k, out in zip(jobs, outputs, strict=True)}
        return [norms[k] for k in range(len(stacks))]


def _dual(view: View, coordinates: Array) -> Array:
    """L with Y'L = Q @ ``coordinates``, for a view made from its Gram matrix."""
    assert isinstance(view, DenseView)
    return np.tensordot(view.values / np.sum(view.values**2, axis=0), coordinates, 1)


def _settled(history: list[float], tol: float, any_factors: bool) -> bool:
    """Whether the gains, continued as a geometric series, add up to less than ``tol``."""
    if len(history) < (3 if any_factors else 5):
        return False
    previous, last = np.diff(history[-3:])
    ratio = min(last / previous, 0.95) if previous > 0 else 0.5
    return bool(last * max(ratio / (1 - ratio), 0.1) < tol)


def _trimmed(estimate: Estimate, before: Estimate, k: int, space: Subspace, block: int) -> Estimate:
    """Let a subspace shrink around the present and the previous loadings."""
    now = estimate.parameters
    keep = np.column_stack([now.loadings[k], now.offsets[k], before.parameters.loadings[k]])
    rotation = space.trim(keep, block)
    if rotation is None:
        return estimate
    loadings, offsets = list(now.loadings), list(now.offsets)
    loadings[k], offsets[k] = rotation @ loadings[k], rotation @ offsets[k]
    return replace(estimate, parameters=replace(now, loadings=(*loadings,), offsets=(*offsets,)))


def _padded(estimate: Estimate, views: Sequence[View]) -> Estimate:
    """The same estimate, with zeros for the coordinates that the views have gained."""
    now = estimate.parameters
    gained = [(0, view.width - len(old)) for view, old in zip(views, now.offsets, strict=True)]
    loadings = (np.pad(old, [new, (0, 0)]) for old, new in zip(now.loadings, gained, strict=True))
    offsets = (np.pad(old, new) for old, new in zip(now.offsets, gained, strict=True))
    return replace(estimate, parameters=replace(now, loadings=(*loadings,), offsets=(*offsets,)))
