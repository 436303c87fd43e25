"""From full views to the small `Data` that EM sees, and from its loadings back to features."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.view_forms import DenseView, View
from mvfa.core.regression.covariate_model import Learner
from mvfa.engines.jobs.parts import Part, keeping_part, part_job
from mvfa.engines.jobs.products import product_norms, products, spread_out
from mvfa.engines.jobs.survey import Scaling, Survey
from mvfa.engines.ml import compress
from mvfa.engines.ml.gap_rounds import maximise_in_rounds
from mvfa.engines.ml.rounds import Fit, Round
from mvfa.engines.ml.routes import SMALL_ENTRIES, Route, Strategy, plan_routes
from mvfa.engines.ml.stream import StreamedViews, Subspace, sketch_job
from mvfa.engines.ml.stream_rounds import Stream, maximise_in_subspaces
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
_HELD_WITH_GAPS = 4
"""Times `SMALL_ENTRIES`. Gaps cost many passes, so a larger view is worth holding."""
_MASKED_BYTES = 64
"""For an entry held with gaps: value and mask in float64, and their copies in a resample."""
_PART_ENTRIES = 2**18
"""Of a view, that are inspected. A usual cohort's view is smaller, and is inspected whole."""
_SKETCH_SPARE = 20
"""Random directions in the first pass of a stream. More of them save passes."""
_LONG_SKETCH_SPARE = 4
_LONG_SIDE = 200_000
"""From this many samples or features on, the memory of spare directions counts for more."""


@dataclass(frozen=True)
class Request:
    """What to reduce, and how."""

    sources: tuple[Source, ...]
    design: Array
    """``(sample, covariate column)``."""
    learner: Learner
    scaling: Scaling
    strategy: Strategy
    seed: int
    ranks: tuple[int, ...]
    """The number of factors expected in each view."""
    inspect: Callable[[int, Survey, Array], None]
    """Called once for each view, with its survey and a part of it; it may refuse the view."""
    unit: Array | None = None
    """To resample rows later, the unit of each sample. Every view is then reduced exactly."""


class Reduction:
    """Reads the views on construction: once, or a few times if they are to be fitted in rounds."""

    data: Data
    """What EM sees. For a fit in rounds it is a first approximation, which `solve` replaces."""
    routes: list[Route]

    def __init__(self, request: Request, runner: Runner) -> None:
        self.request = request
        self.runner = runner
        self.surveys: dict[int, Survey] = {}
        self.parts: dict[int, Part] = {}
        """Evenly spaced entries of each view, which its first pass keeps to be inspected."""
        self._views: dict[int, View] = {}
        self._subspaces: dict[int, Subspace] = {}
        self._in_rounds: Callable[[Fit, Settings], Round] | None = None
        self._last_round: Round | None = None
        self._strategy = request.strategy
        self._read()

    def _read(self) -> None:
        """Plan the routes, and follow them as far as the gaps that turn up allow."""
        request = self.request
        self.routes = self._plan(request.learner.poolable)
        if self.pooled and self._pool():
            return
        every = range(len(self.routes))
        self._reduce([k for k in every if k not in self._views])
        with_gaps = [k for k in every if self._large_with_gaps(k)]
        streamed = "stream" in self.routes
        if with_gaps and streamed and self._compressible(with_gaps):
            self._strategy = "compress"
            self._subspaces.clear()
            self._views.clear()
            self._read()
            return

        basis = request.learner.expand(request.design)
        if streamed:
            stream = self._stream(with_gaps, basis)
            self.data = stream.data
            self._in_rounds = partial(maximise_in_subspaces, stream)
            return
        self.data = Data.of_samples([self._views[k] for k in every], basis)
        if with_gaps:
            sources = {k: request.sources[k] for k in with_gaps}
            wide = WideGaps(self.data, sources, self.surveys, self.runner)
            self._in_rounds = partial(maximise_in_rounds, wide)

    @property
    def pooled(self) -> bool:
        """Whether the rows of `data` stand for pools of samples."""
        return self.routes[0] == "pool"

    @property
    def log_jacobian(self) -> float:
        """Add this to a log-likelihood of `data` to put it in the views' own units."""
        excess = self._last_round.excess if self._last_round else 0.0
        return excess + sum(survey.log_jacobian for survey in self.surveys.values())

    def _keeping_part(self, job: Job, k: int, position: int = 0) -> Job:
        """``position`` is that of view k among the job's."""
        return job if k in self.parts else keeping_part(job, position, *self._part_marks(k))

    def _part_marks(self, k: int) -> tuple[Array, Array]:
        n, p = self.request.sources[k].shape
        height = max(_PART_ENTRIES // p, int(_PART_ENTRIES**0.5))
        rows = np.arange(n) % math.ceil(n / height) == 0
        return rows, np.arange(p) % math.ceil(p * rows.sum() / _PART_ENTRIES) == 0

    def _record(self, k: int, survey: Survey, arrays: dict[str, Array], position: int = 0) -> None:
        if k not in self.surveys:
            self.parts[k] = Part(arrays[f"part{position}"], *self._part_marks(k))
            self.request.inspect(k, survey, self.parts[k].block)
        self.surveys[k] = survey

    def _plan(self, poolable: bool, strategy: Strategy | None = None) -> list[Route]:
        request = self.request
        n_basis = request.learner.expand(request.design[:1]).shape[1] if poolable else None
        if request.unit is None:
            strategy = strategy or self._strategy
            n_units = 1
            remedy = 'Use strategy="stream".'
        else:
            strategy = "compress"
            n_units = request.unit.max() + 1
            remedy = (
                "This analysis needs the views compressed; run it on fewer samples or features."
            )
        return plan_routes(request.sources, strategy, n_basis, n_units, remedy)

    def _pool(self) -> bool:
        """Pool tall views, and say whether that has settled `data`.

        It has not if the views have scattered gaps but are small. Those that have them are then
        held, and the others planned anew.
        """
        request = self.request
        unit = np.zeros(len(request.design), np.int32) if request.unit is None else request.unit
        job = compress.pool_job(request.sources, request.design, request.learner.expand, unit)
        for k in range(len(self.routes)):
            job = self._keeping_part(job, k, position=k)
        (arrays,) = self.runner.run([job])
        surveys = [Survey.of(arrays, request.scaling, k) for k in range(len(self.routes))]
        for k, survey in enumerate(surveys):
            self._record(k, survey, arrays, position=k)
        if not any(survey.scattered for survey in surveys):
            self.data = compress.pooled_data(arrays, surveys)
            return True
        if any(map(self._large_with_gaps, self.surveys)):
            expand = request.learner.expand
            tall = TallGaps(TallRows(request.sources, surveys, request.design, expand, self.runner))
            self.data = tall.data
            self._in_rounds = partial(maximise_in_rounds, tall)
            return True
        self.routes = self._plan(poolable=False)
        for k, survey in enumerate(surveys):
            if survey.scattered:
                self._hold(k)
        return False

    def _reduce(self, views: list[int]) -> None:
        """The first pass of some views, each by its own route."""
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
            jobs[k] = self._keeping_part(jobs[k], k)
        for k, arrays in zip(jobs, self.runner.run(list(jobs.values())), strict=True):
            source = request.sources[k]
            if self.routes[k] == "hold":
                view, survey = compress.held_view(source, arrays["part"], request.scaling)
                self._views[k] = view
                self._record(k, survey, arrays)
                continue
            survey = Survey.of(arrays, request.scaling)
            self._record(k, survey, arrays)
            if survey.scattered and not self._large_with_gaps(k):
                self._hold(k)
            elif self.routes[k] == "gram":
                if survey.squares[~survey.used].any():  # Rounding error went into the matrix.
                    again = compress.gram_job(source, request.scaling, used=survey.used)
                    (arrays,) = self.runner.run([again])
                self._views[k] = compress.gram_view(arrays["gram"], survey)
            elif not survey.scattered:
                self._subspaces[k] = Subspace(source, survey, sketch, arrays["left"])

    def _sketch(self) -> Array:
        """Where streaming starts: the covariates, or mixtures of them, and random directions."""
        request = self.request
        generator = np.random.default_rng(request.seed)
        basis = request.learner.expand(request.design)
        rank = max(request.ranks)
        longest = max(max(source.shape) for source in request.sources)
        spare = _SKETCH_SPARE if longest < _LONG_SIDE else _LONG_SKETCH_SPARE
        if basis.shape[1] > rank + spare:
            basis = basis @ generator.standard_normal((basis.shape[1], rank + spare))
        random = generator.standard_normal((len(basis), max(spare, rank + 2)))
        return np.linalg.qr(np.hstack([basis - basis.mean(axis=0), random]))[0]

    def _large_with_gaps(self, k: int) -> bool:
        """Whether a view has scattered gaps, and is to stay out of core all the same."""
        request = self.request
        if not self.surveys[k].scattered or request.unit is not None or self.routes[k] == "hold":
            return False
        large = request.sources[k].array.size > _HELD_WITH_GAPS * SMALL_ENTRIES
        return large or request.strategy == "stream"

    def _compressible(self, with_gaps: list[int]) -> bool:
        """Whether to give up streaming, which was planned before the gaps were known."""
        sources = self.request.sources
        if self._strategy != "auto" or any(min(s.shape) > LONGEST_SHORT_SIDE for s in sources):
            return False
        try:
            routes = self._plan(self.request.learner.poolable, "compress")
        except TooLargeError:
            return False
        return all(routes[k] != "hold" for k in with_gaps)

    def _hold(self, k: int) -> None:
        source = self.request.sources[k]
        check_memory(
            _MASKED_BYTES * source.array.size,
            f"Resampling view {source.name!r}, which has scattered gaps,",
            "Run this analysis on fewer samples or features.",
        )
        self.routes[k] = "hold"
        self._reduce([k])

    def _stream(self, with_gaps: list[int], basis: Array) -> Stream:
        """If any view has gaps, the complete ones that are streamed join it, to share each pass."""
        if not with_gaps:
            return StreamedViews(self._subspaces, self._views, basis, self.runner)
        sources = {k: self.request.sources[k] for k in sorted({*with_gaps, *self._subspaces})}
        self._subspaces.clear()
        return StreamedGaps(sources, self.surveys, self._sketch(), self._views, basis, self.runner)

    def solve(self, fit: Fit, settings: Settings) -> Estimate:
        """Call ``fit`` once, or after each further pass until the likelihood settles."""
        if self._in_rounds is None:
            return fit(self.data, None)
        self._last_round = self._in_rounds(fit, settings)
        self.data = self._last_round.data
        return self._last_round.estimate

    def lift(self, coordinates: Sequence[Array]) -> list[Array]:
        """Q @ ``coordinates`` for each view, over all its features; one pass for wide views."""
        bases = self._last_round.bases if self._last_round else {}
        lifted = {}
        jobs = {}
        for k, (view, matrix) in enumerate(zip(self.data.views, coordinates, strict=True)):
            source = self.request.sources[k]
            survey = self.surveys[k]
            if k in bases:
                n_exact = bases[k].shape[1]  # The estimate is 0 in all other coordinates.
                lifted[k] = bases[k] @ matrix[:n_exact]
                lifted[k][~survey.used] = 0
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
        norms = {}
        jobs = {}
        for k, (view, stack) in enumerate(zip(self.data.views, stacks, strict=True)):
            if self.routes[k] == "gram" and stack.size:
                left = _dual(view, stack)
                jobs[k] = product_norms(self.request.sources[k], self.surveys[k], left)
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
    # Q = Y'Z (Z'Z)^-1, and Z'Z is diagonal.
    return np.tensordot(view.values / np.sum(view.values**2, axis=0), coordinates, 1)
