"""A view too large on both sides to compress: a subspace Q that grows by Y'E[U] each pass."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.spectrum import principal_scores
from mvfa.core.ml.view_forms import DenseView, View
from mvfa.engines.jobs.products import products
from mvfa.engines.jobs.survey import Survey, centre, survey_arrays, surveyed
from mvfa.engines.passes.job import Job, Partials, Piece, ordered
from mvfa.engines.passes.tiling import PIECE_ENTRIES, Source, Whole, plan_tiles

SPARE_DIRECTIONS = 6
"""Streamed beside the factors, so that a component just behind them can still overtake."""
BASIS_ENTRIES = 2**24
"""Q and Z are cut back to their most useful directions when either outgrows this, 128 MB."""
_MOST_DIRECTIONS = 400
"""Or when they have this many, beyond which EM inside them costs more than a pass."""
_LEAST_STRIPE = 32
"""Rows or columns in a piece. With fewer, its products are too thin to run at speed."""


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


class Subspace:
    """An orthonormal Q over the features, and Z = YQ.

    With whole columns a pass finds new directions Y'L and their scores at once. Otherwise it
    scores the directions that the passes before it found, and finds the next ones.
    """

    def __init__(self, source: Source, survey: Survey, left: Array, image: Array) -> None:
        self.source, self.survey, self.whole = source, survey, stripes(source)
        self.basis, self.scores = np.empty((source.shape[1], 0)), np.empty((source.shape[0], 0))
        self._known = deque([(left, image * survey.weight[:, None])], maxlen=4)
        """Recent pairs (L, Y'L). The factors move slowly, so older ones add little."""

    @property
    def view(self) -> DenseView:
        survey = self.survey
        outside = max(survey.total - float(np.vdot(self.scores, self.scores)), 0.0)
        return DenseView(self.scores, survey.present, survey.n_features, outside)

    @property
    def lags(self) -> bool:
        """Whether a new direction takes two passes to show in the likelihood."""
        return self.whole is None

    def job(self, wanted: Array | None) -> Job:
        """The pass that brings Y' @ ``wanted`` into Q; at first, the sketch's directions.

        A new direction D needs two products: D = Y'L to find it, and YD to score it. Whole columns
        give both in one pass. Otherwise D must be known before the pass, so ``wanted`` is
        regressed on the recent L, and the same mixture of their Y'L stands in for Y' @ ``wanted``.
        The pass scores that (``right``), and finds the true product for the next one (``left``).
        """
        survey, whole = self.survey, self.whole
        thin = {}
        if wanted is not None:
            wanted = thin["left"] = orthonormal_basis(self._centred(wanted))
        if wanted is None:
            thin["right"] = self._new_directions(self._known[0][1])[0]
            whole = "rows" if whole == "rows" else None
        elif whole != "columns":
            lefts, images = zip(*self._known, strict=True)
            mix = np.linalg.lstsq(self._centred(np.hstack(lefts)), wanted, rcond=1e-9)[0]
            parts = np.split(mix, np.cumsum([left.shape[1] for left in lefts])[:-1])
            image = np.asarray(sum(image @ part for image, part in zip(images, parts, strict=True)))
            thin["right"] = self._new_directions(image)[0]
        return products(self.source, survey.mean, survey.weight, survey.complete, whole, **thin)

    def absorb(self, job: Job, outputs: dict[str, Array]) -> None:
        """Append the directions of a finished `job` to Q, and their scores to Z."""
        if job.whole == "columns":
            # D = (Y'L - Q A) M, so YD = (YY'L - Z A) M.
            directions, old, mix = self._new_directions(outputs["left"])
            scores = (outputs["back"] - self.scores @ old) @ mix
        else:
            directions, scores = job.by_column["right"], outputs["right"]
            if "left" in outputs:
                self._known.append((job.by_row["left"], outputs["left"]))
            if "back" in outputs:
                norms = np.maximum(np.linalg.norm(scores, axis=0), 1e-150)
                self._known.append((scores / norms, outputs["back"] / norms))
        self.basis = np.hstack([self.basis, directions])
        self.scores = np.hstack([self.scores, scores])

    def trim(self, keep: Array, block: int) -> Array | None:
        """If Q is too large, cut it to ``keep`` and the leading components; return the map."""
        if self.basis.shape[1] <= max(
            3 * block, min(BASIS_ENTRIES // max(self.source.shape), _MOST_DIRECTIONS)
        ):
            return None
        leading = principal_scores(self.scores.T, block)
        rotation = orthonormal_basis(np.hstack([keep, leading]), 1e-12)
        self.basis, self.scores = self.basis @ rotation, self.scores @ rotation
        return rotation.T

    def _centred(self, rows: Array) -> Array:
        present = self.survey.present
        return (rows - rows[present].mean(axis=0)) * present[:, None]

    def _new_directions(self, image: Array) -> tuple[Array, Array, Array]:
        """Orthonormal D = (``image`` - Q A) M, outside the span of Q; with A and M."""
        norms = np.maximum(np.linalg.norm(image, axis=0), 1e-150)
        old = self.basis.T @ image
        rest = image - self.basis @ old
        # Gram-Schmidt twice is enough for orthogonality to rounding error.
        again = self.basis.T @ rest
        rest -= self.basis @ again
        directions, values, axes = np.linalg.svd(rest / norms, full_matrices=False)
        keep = values > 1e-7  # M divides by these, and the scores must keep nine digits.
        return directions[:, keep], old + again, axes[keep].T / values[keep] / norms[:, None]


def settled(history: list[float], tol: float, any_factors: bool) -> bool:
    """Whether the gains, continued as a geometric series, add up to less than ``tol``."""
    if len(history) < (3 if any_factors else 5):  # With none yet, a weak factor may still emerge.
        return False
    # With gains that fall by a ratio q, those to come add up to last q / (1 - q). Two gains
    # estimate q poorly, so that multiple is kept between 0.1 and 19.
    previous, last = np.diff(history[-3:])
    ratio = min(last / previous, 0.95) if previous > 0 else 0.5
    return bool(last * max(ratio / (1 - ratio), 0.1) < tol)


def trimmed(estimate: Estimate, before: Estimate, k: int, space: Subspace, block: int) -> Estimate:
    """Let a subspace shrink around the present and the previous loadings."""
    now = estimate.parameters
    keep = np.column_stack([now.loadings[k], now.offsets[k], before.parameters.loadings[k]])
    rotation = space.trim(keep, block)
    if rotation is None:
        return estimate
    loadings, offsets = list(now.loadings), list(now.offsets)
    loadings[k], offsets[k] = rotation @ loadings[k], rotation @ offsets[k]
    return replace(estimate, parameters=replace(now, loadings=(*loadings,), offsets=(*offsets,)))


def padded(estimate: Estimate, views: Sequence[View]) -> Estimate:
    """The same estimate, with zeros for the coordinates that the views have gained."""
    now = estimate.parameters
    gained = [(0, view.width - len(old)) for view, old in zip(views, now.offsets, strict=True)]
    loadings = (np.pad(old, [new, (0, 0)]) for old, new in zip(now.loadings, gained, strict=True))
    offsets = (np.pad(old, new) for old, new in zip(now.offsets, gained, strict=True))
    return replace(estimate, parameters=replace(now, loadings=(*loadings,), offsets=(*offsets,)))
