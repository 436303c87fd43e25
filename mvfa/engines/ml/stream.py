"""A view too large on both sides to compress: a subspace Q that grows by Y'E[U] each pass."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import TINY, orthonormal_basis
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.spectrum import principal_scores
from mvfa.core.ml.view_forms import DenseView, View
from mvfa.engines.jobs.products import products
from mvfa.engines.jobs.survey import Survey, centre, survey_arrays, surveyed
from mvfa.engines.ml.rounds import padded
from mvfa.engines.ml.stream_rounds import SPARE_DIRECTIONS
from mvfa.engines.passes.job import Job, Partials, Piece, ordered
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import PIECE_ENTRIES, Source, Whole, plan_tiles

BASIS_ENTRIES = 2**24
"""Q and Z are cut back to their most useful directions when either outgrows this, 128 MB."""
_MOST_DIRECTIONS = 400
"""Or when they have this many, beyond which EM inside them costs more than a pass."""
_LEAST_BLOCKS = 3
"""A cut keeps up to three passes' worth of directions, so a smaller Q is left alone."""
_LEAST_STRIPE = 32
"""Rows or columns in a piece. With fewer, its products are too thin to run at speed."""
_KNOWN_PRODUCTS = 4
"""The factors move slowly, so products that are older than these add little."""
_LEAST_NEW = 1e-7
"""Of a direction, outside Q. Its scores are divided by this, and must keep nine digits."""
_COLLINEAR = 1e-9
"""Recent L are nearly alike. A difference below this share would only magnify rounding error."""
_ROUNDING = 1e-12
"""A cut drops a direction of the loadings only if it is as small as this."""


def _sketch(piece: Piece, *, left: Array) -> Partials:
    values, moments, observed = centre(piece)
    moments = replace(moments, cross=(left.T @ values).T, left_sum=(observed > 0) @ left)
    return surveyed(piece, moments, observed)


def sketch_job(source: Source, left: Array) -> Job:
    """The first pass: the survey, and Y' @ ``left`` for the centred view."""

    def finish(partials: Partials) -> dict[str, Array]:
        cross = np.concatenate([part.cross for part in ordered(partials, "moments0")])
        return survey_arrays(partials) | {"left": cross}

    return Job((source,), _sketch, finish, by_row={"left": left})


def stripes(source: Source) -> Whole:
    """The side that tiles can hold whole, so that one read serves a product and its return."""
    sides: list[tuple[Whole, int]] = [("columns", source.shape[0]), ("rows", source.shape[1])]
    for whole, breadth in sides:
        if _LEAST_STRIPE * breadth <= PIECE_ENTRIES and plan_tiles((source,), whole).rereads == 1:
            return whole
    return None


@dataclass(frozen=True)
class _Product:
    left: Array
    """``(sample, direction)``: some L."""
    image: Array
    """``(feature, direction)``: Y'L."""


@dataclass(frozen=True)
class _NewDirections:
    """Orthonormal D = (X - Q A) M, which span what some X has outside Q."""

    directions: Array
    """D."""
    inside: Array
    """A."""
    mixture: Array
    """M."""


class Subspace:
    """An orthonormal Q over the features, and Z = YQ.

    With whole columns a pass finds new directions Y'L and their scores at once. Otherwise it
    scores the directions that the passes before it found, and finds the next ones.
    """

    def __init__(self, source: Source, survey: Survey, left: Array, image: Array) -> None:
        """``image`` is Y' @ ``left`` from `sketch_job`, for the view before it is scaled."""
        self.source = source
        self.survey = survey
        self.whole = stripes(source)
        self.basis = np.empty((source.shape[1], 0))
        self.scores = np.empty((source.shape[0], 0))
        sketch = _Product(left, image * survey.weight[:, None])
        self._known = deque([sketch], maxlen=_KNOWN_PRODUCTS)

    @property
    def view(self) -> DenseView:
        survey = self.survey
        outside = max(survey.total - float(np.vdot(self.scores, self.scores)), 0.0)
        return DenseView(self.scores, survey.present, survey.n_features, outside)

    def first_job(self) -> Job:
        """The pass that scores the sketch's directions."""
        whole: Whole = "rows" if self.whole == "rows" else None
        return self._job(whole, right=self._new(self._known[0].image).directions)

    def next_job(self, wanted: Array) -> Job:
        """The pass that brings Y' @ ``wanted`` into Q, for a ``(sample, direction)`` matrix.

        A new direction D needs two products: D = Y'L to find it, and YD to score it. Whole columns
        give both in one pass. Otherwise D must be known before the pass, so ``wanted`` is
        regressed on the recent L, and the same mixture of their Y'L stands in for Y' @ ``wanted``.
        The pass scores that (``right``), and finds the true product for the next one (``left``).
        """
        wanted = orthonormal_basis(self._centred(wanted))
        if self.whole == "columns":
            return self._job(self.whole, left=wanted)
        lefts = self._centred(np.hstack([known.left for known in self._known]))
        mixture = np.linalg.lstsq(lefts, wanted, rcond=_COLLINEAR)[0]
        image = np.zeros((len(self.basis), wanted.shape[1]))
        start = 0
        for known in self._known:  # One at a time, since joining the images would copy them.
            stop = start + known.left.shape[1]
            image += known.image @ mixture[start:stop]
            start = stop
        return self._job(self.whole, left=wanted, right=self._new(image).directions)

    def absorb(self, job: Job, outputs: dict[str, Array]) -> None:
        """Append the directions of a finished job to Q, and their scores to Z."""
        if job.whole == "columns":
            # D = (Y'L - Q A) M, so YD = (YY'L - Z A) M.
            new = self._new(outputs["left"])
            directions = new.directions
            scores = (outputs["back"] - self.scores @ new.inside) @ new.mixture
        else:
            directions = job.by_column["right"]
            scores = outputs["right"]
            if "left" in outputs:
                self._known.append(_Product(job.by_row["left"], outputs["left"]))
            if "back" in outputs:
                norms = np.maximum(np.linalg.norm(scores, axis=0), TINY)
                self._known.append(_Product(scores / norms, outputs["back"] / norms))
        self.basis = np.hstack([self.basis, directions])
        self.scores = np.hstack([self.scores, scores])

    def trim(self, keep: Array, block: int) -> Array | None:
        """If Q is too large, cut it to the span of ``keep`` and ``block`` leading components.

        ``keep`` is in the old coordinates. Returns the matrix that takes those to the new ones.
        """
        affordable = min(BASIS_ENTRIES // max(self.source.shape), _MOST_DIRECTIONS)
        if self.basis.shape[1] <= max(_LEAST_BLOCKS * block, affordable):
            return None
        leading = principal_scores(self.scores.T, block)
        rotation = orthonormal_basis(np.hstack([keep, leading]), _ROUNDING)
        self.basis = self.basis @ rotation
        self.scores = self.scores @ rotation
        return rotation.T

    def _job(self, whole: Whole, **thin: Array) -> Job:
        survey = self.survey
        return products(self.source, survey.mean, survey.weight, survey.complete, whole, **thin)

    def _centred(self, rows: Array) -> Array:
        present = self.survey.present
        return (rows - rows[present].mean(axis=0)) * present[:, None]

    def _new(self, image: Array) -> _NewDirections:
        norms = np.maximum(np.linalg.norm(image, axis=0), TINY)
        inside = self.basis.T @ image
        rest = image - self.basis @ inside
        # Gram-Schmidt twice is enough for orthogonality to rounding error.
        again = self.basis.T @ rest
        rest -= self.basis @ again
        directions, values, axes = np.linalg.svd(rest / norms, full_matrices=False)
        keep = values > _LEAST_NEW
        mixture = axes[keep].T / values[keep] / norms[:, None]
        return _NewDirections(directions[:, keep], inside + again, mixture)


class StreamedViews:
    """A `Stream` of views without scattered gaps. Construction takes one pass."""

    exact = True
    reads_per_round = 1

    def __init__(
        self, subspaces: dict[int, Subspace], others: dict[int, View], basis: Array, runner: Runner
    ) -> None:
        """``others`` are the views that are not streamed, and ``basis`` that of the covariates."""
        self._subspaces = subspaces
        self._others = others
        self._covariate_basis = basis
        self._runner = runner
        self._previous: Parameters | None = None
        # Without whole rows or columns, one pass finds a direction and the next one scores it.
        lags = any(subspace.whole is None for subspace in subspaces.values())
        self.stride = 2 if lags else 1
        self.data = self._read({k: subspace.first_job() for k, subspace in subspaces.items()})

    @property
    def bases(self) -> dict[int, Array]:
        return {k: subspace.basis for k, subspace in self._subspaces.items()}

    def advance(self, estimate: Estimate, settings: Settings) -> Estimate:
        """Extend each subspace by Y'E[U], the direction of EM's own step."""
        factors = estimate.posterior(self.data).factors
        parameters = estimate.parameters
        previous = self._previous or parameters
        jobs = {}
        for k, subspace in self._subspaces.items():
            view_factors = factors[:, estimate.layout.of_view[k]]
            rank = view_factors.shape[1]
            spare = principal_scores(subspace.scores, rank + SPARE_DIRECTIONS)[:, rank:]
            wanted = np.hstack([view_factors, spare])
            # With the previous loadings, the subspace keeps the direction of the last move.
            weights = parameters.weights(k)
            rotation = subspace.trim(np.hstack([weights, previous.loadings[k]]), wanted.shape[1])
            if rotation is not None:
                parameters = parameters.with_weights({k: rotation @ weights})
            jobs[k] = subspace.next_job(wanted)
        self.data = self._read(jobs)
        start = padded(replace(estimate, parameters=parameters), self.data.views)
        self._previous = start.parameters
        return start

    def _read(self, jobs: dict[int, Job]) -> Data:
        views = dict(self._others)
        for k, outputs in zip(jobs, self._runner.run(list(jobs.values())), strict=True):
            self._subspaces[k].absorb(jobs[k], outputs)
            views[k] = self._subspaces[k].view
        return Data.of_samples([views[k] for k in sorted(views)], self._covariate_basis)
