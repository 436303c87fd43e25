"""From full views to the small `Data` that EM sees, and from its loadings back to features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.spectrum import principal_scores
from mvfa.core.ml.view_forms import DenseView, View
from mvfa.core.regression.covariate_model import Learner
from mvfa.engines.jobs.parts import part_job
from mvfa.engines.jobs.products import product_norms, products, spread_out
from mvfa.engines.jobs.survey import Scaling, Survey
from mvfa.engines.ml import compress
from mvfa.engines.ml.gap_rounds import (
    MAX_READS,
    Fit,
    Round,
    maximise_in_rounds,
    pass_tolerance,
)
from mvfa.engines.ml.routes import SMALL_ENTRIES, Route, Strategy, plan_routes
from mvfa.engines.ml.stream import SPARE_DIRECTIONS, Subspace, padded, settled, sketch_job, trimmed
from mvfa.engines.ml.streamed_gaps import StreamedGaps
from mvfa.engines.ml.tall_gaps import TallGaps
from mvfa.engines.ml.tall_rows import TallRows
from mvfa.engines.ml.wide_gaps import WideGaps
from mvfa.engines.passes.job import Job
from mvfa.engines.passes.resources import TooLargeError, check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

LONGEST_SHORT_SIDE = 5000
"""Up to this, views with gaps are compressed: an eigendecomposition a round saves ten passes."""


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
        self._in_rounds: Callable[[Fit, Settings], Round] | None = None
        self._round: Round | None = None
        self._strategy = request.strategy
        self._read()

    def _read(self) -> None:
        request = self.request
        self.routes = self._plan(request.learner.poolable)
        if self.pooled and self._pool():
            return
        self._reduce([k for k in range(len(self.routes)) if k not in self._views])
        unheld = [k for k in range(len(self.routes)) if self._large_with_gaps(k)]
        if unheld and "stream" in self.routes and self._compressible(unheld):
            self._strategy = "compress"
            self.subspaces.clear()
            self._views.clear()
            return self._read()
        self._basis = request.learner.expand(request.design)
        if unheld and "stream" in self.routes:
            return self._stream_gaps(sorted({*unheld, *self.subspaces}))
        self._extend(dict.fromkeys(self.subspaces))
        if unheld:
            sources = {k: request.sources[k] for k in unheld}
            wide = WideGaps(self.data, sources, self.surveys, self.runner)
            self._in_rounds = partial(maximise_in_rounds, wide)

    @property
    def pooled(self) -> bool:
        """Whether the rows of `data` stand for pools of samples."""
        return self.routes[0] == "pool"

    @property
    def log_jacobian(self) -> float:
        """Add this to a log-likelihood of `data` to put it in the views' own units."""
        excess = self._round.excess if self._round else 0.0
        return excess + sum(survey.log_jacobian for survey in self.surveys.values())

    def _record(self, k: int, survey: Survey) -> None:
        if k not in self.surveys:
            self.request.inspect(k, survey)
        self.surveys[k] = survey

    def _plan(self, poolable: bool, strategy: Strategy | None = None) -> list[Route]:
        request = self.request
        n_basis = request.learner.expand(request.design[:1]).shape[1] if poolable else None
        if request.unit is None:
            return plan_routes(
                request.sources, strategy or self._strategy, n_basis, 1, 'Use strategy="stream".'
            )
        remedy = "This analysis needs the views compressed; run it on fewer samples or features."
        return plan_routes(request.sources, "compress", n_basis, request.unit.max() + 1, remedy)

    def _pool(self) -> bool:
        """Pool tall views. Small ones with scattered gaps are held, and the others planned anew."""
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
        if any(map(self._large_with_gaps, self.surveys)):
            expand = request.learner.expand
            tall = TallGaps(TallRows(request.sources, surveys, request.design, expand, self.runner))
            self.data, self._in_rounds = tall.data, partial(maximise_in_rounds, tall)
            return True
        self.routes = self._plan(poolable=False)
        for k, survey in enumerate(surveys):
            if survey.scattered:
                self._hold(k)
        return False

    def _reduce(self, views: list[int]) -> None:
        request = self.request
        if any(self.routes[k] == "stream" for k in views):
            sketch = self._sketch()
        jobs: dict[int, Job] = {}
        for k in views:
            if self.routes[k] == "hold":
                jobs[k] = part_job(request.sources[k])
            elif self.routes[k] == "gram":
                jobs[k] = compress.gram_job(request.sources[k], request.scaling)
            else:
                jobs[k] = sketch_job(request.sources[k], sketch)
        for k, arrays in zip(jobs, self.runner.run(list(jobs.values())), strict=True):
            source = request.sources[k]
            if self.routes[k] == "hold":
                self._views[k], survey = compress.held_view(source, arrays["part"], request.scaling)
                self._record(k, survey)
                continue
            self._record(k, survey := Survey.of(arrays, request.scaling))
            if survey.scattered and not self._large_with_gaps(k):
                self._hold(k)
            elif self.routes[k] == "gram":
                if survey.squares[~survey.used].any():  # Rounding error went into the matrix.
                    again = compress.gram_job(source, request.scaling, used=survey.used)
                    (arrays,) = self.runner.run([again])
                self._views[k] = compress.gram_view(arrays["gram"], survey)
            elif not survey.scattered:
                self.subspaces[k] = Subspace(source, survey, sketch, arrays["left"])

    def _sketch(self) -> Array:
        """Where streaming starts: the covariates, or mixtures of them, and random directions."""
        request, generator = self.request, np.random.default_rng(self.request.seed)
        basis, rank = request.learner.expand(request.design), max(request.ranks)
        # Spare directions save passes, but beyond 200,000 lines their memory counts for more.
        spare = 20 if max(max(source.shape) for source in request.sources) < 200_000 else 4
        if basis.shape[1] > rank + spare:
            basis = basis @ generator.standard_normal((basis.shape[1], rank + spare))
        random = generator.standard_normal((len(basis), max(spare, rank + 2)))
        return np.linalg.qr(np.hstack([basis - basis.mean(axis=0), random]))[0]

    def _large_with_gaps(self, k: int) -> bool:
        """Whether a view has scattered gaps, and is to stay out of core all the same."""
        request = self.request
        small = request.sources[k].array.size <= 4 * SMALL_ENTRIES and request.strategy != "stream"
        held = small or request.unit is not None or self.routes[k] == "hold"
        return self.surveys[k].scattered and not held

    def _compressible(self, unheld: list[int]) -> bool:
        """Whether to give up streaming, which was planned before the gaps were known."""
        sources = self.request.sources
        if self._strategy != "auto" or any(min(s.shape) > LONGEST_SHORT_SIDE for s in sources):
            return False
        try:
            routes = self._plan(self.request.learner.poolable, "compress")
        except TooLargeError:
            return False
        return all(routes[k] != "hold" for k in unheld)

    def _hold(self, k: int) -> None:
        source = self.request.sources[k]
        check_memory(
            64 * source.array.size,  # Values and mask in float64, and their copies in a resample.
            f"Resampling view {source.name!r}, which has scattered gaps,",
            "Run this analysis on fewer samples or features.",
        )
        self.routes[k] = "hold"
        self._reduce([k])

    def _stream_gaps(self, views: list[int]) -> None:
        """A complete view that is streamed joins those with gaps, so that all share each pass."""
        self.subspaces.clear()
        sources = {k: self.request.sources[k] for k in views}
        streamed = StreamedGaps(sources, self.surveys, self.runner)
        sketched, bases = streamed.sketched(self._sketch())
        self._views |= sketched
        self._extend({})
        self._in_rounds = partial(streamed.maximise, self.data, bases)

    def _extend(self, wanted: dict[int, Array | None]) -> None:
        jobs = {k: self.subspaces[k].job(rows) for k, rows in wanted.items()}
        for k, outputs in zip(jobs, self.runner.run(list(jobs.values())), strict=True):
            self.subspaces[k].absorb(jobs[k], outputs)
            self._views[k] = self.subspaces[k].view
        self.data = Data.of_samples([self._views[k] for k in range(len(self.routes))], self._basis)

    def solve(self, fit: Fit, settings: Settings) -> Estimate:
        """Call ``fit`` once, or after each further pass until the likelihood settles."""
        if self._in_rounds is not None:
            self._round = self._in_rounds(fit, settings)
            self.data = self._round.data
            return self._round.estimate
        estimate = fit(self.data, None)
        return self._stream(estimate, fit, settings.tol) if self.subspaces else estimate

    def _stream(self, estimate: Estimate, fit: Fit, tol: float) -> Estimate:
        """Extend each subspace by Y'E[U], the direction of EM's own step, and fit inside it."""
        # Where a direction takes two passes to count, compare every second likelihood.
        stride = 1 + any(subspace.lags for subspace in self.subspaces.values())
        history, before = [estimate.log_likelihood], estimate
        for extension in range(MAX_READS):
            factors, wanted = estimate.posterior(self.data).factors, {}
            for k, subspace in self.subspaces.items():
                own = factors[:, estimate.layout.of_view[k]]
                leading = principal_scores(subspace.scores, own.shape[1] + SPARE_DIRECTIONS)
                wanted[k] = np.hstack([own, leading[:, own.shape[1] :]])
                estimate = trimmed(estimate, before, k, subspace, wanted[k].shape[1])
            self._extend({**wanted})
            before = padded(estimate, self.data.views)
            estimate = fit(self.data, before)
            if estimate.layout.blocks != before.layout.blocks:
                history.clear()
            history.append(estimate.log_likelihood)
            slack = pass_tolerance(tol, extension // stride)
            if settled(history[::-stride][::-1], slack, bool(estimate.layout.n_factors)):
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
            elif self._round and k in self._round.bases:
                basis = self._round.bases[k]  # The estimate is 0 in all other coordinates.
                lifted[k] = basis @ matrix[: basis.shape[1]]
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
