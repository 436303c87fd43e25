"""The terms of a formula: what each makes of the columns of a design.

The design holds each covariate once, and a random effect's levels as one column of numbers. So a
gap is a gap in one covariate, however many terms use it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from mvfa._messages import check_choice
from mvfa._typing import Array

TermKind = Literal["parametric", "smooth", "deviation", "random"]
PartKind = Literal["columns", "levels", "kernel"]
_CHUNK_ROWS = 8192
"""Rows expanded at once: 33 MB for the 500 columns of a default map."""


def in_chunks(n_rows: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK_ROWS) for start in range(0, n_rows, _CHUNK_ROWS))


def matern(x: Array, points: Array, extent: float) -> Array:
    """``(row, point)``: the Matern correlation at the distance d, in units of ``extent``.

    Along a line it is (1 + d) exp(-d), of smoothness 3/2, which over a long range is the prior of
    a cubic spline. In a plane it is exp(-d), of smoothness 1/2, since tissues have sharp borders.
    """
    from scipy.spatial.distance import cdist

    distance = cdist(x, points) / extent
    decay = np.exp(-distance)
    return decay * (1 + distance) if x.shape[1] == 1 else decay


@dataclass(frozen=True)
class Part:
    """What one covariate, or one pair of places, brings to a term: features @ matrix + shift.

    The features are its columns, the indicators of its level numbers, or its `matern` kernel.
    """

    kind: PartKind
    columns: tuple[int, ...]
    """Of the design."""
    matrix: Array
    shift: Array
    points: Array
    """``(landmark, column)``; empty but for a kernel."""
    extent: float = 1.0

    def __call__(self, design: Array) -> Array:
        return self.through(design, self.matrix) + self.shift

    def through(self, design: Array, matrix: Array) -> Array:
        """The features times any matrix."""
        values = design[:, self.columns]
        if self.kind == "levels":
            return matrix[level_codes(values[:, 0])]
        if self.kind == "kernel":
            return matern(values, self.points, self.extent) @ matrix
        return values @ matrix


def level_codes(values: Array) -> Array:
    """Level numbers, which a design holds as floats. They start at 1, and 0 is an unknown level."""
    return np.rint(values).astype(int)


@dataclass(frozen=True)
class Term:
    """A parametric or smooth term. Its columns are all products of one column from each part."""

    name: str
    kind: TermKind
    parts: tuple[Part, ...]
    labels: tuple[str, ...] = ()
    """Of the columns of a parametric term."""
    n_skipped: int = 0
    """1 if the first product is left out, because all together would repeat the intercept."""

    @property
    def width(self) -> int:
        return math.prod(len(part.shift) for part in self.parts) - self.n_skipped

    @property
    def columns(self) -> list[int]:
        """Those of the design that it reads."""
        return [column for part in self.parts for column in part.columns]

    def __call__(self, design: Array) -> Array:
        products = self.parts[0](design)
        for part in self.parts[1:]:
            outer = products[:, :, None] * part(design)[:, None, :]
            products = outer.reshape(len(design), outer.shape[1] * outer.shape[2])
        return products[:, self.n_skipped :]

    def times(self, design: Array, weights: Array) -> Array:
        """Its columns times ``(column, factor)`` weights, without forming those of a smooth."""
        if self.kind != "smooth":
            return self(design) @ weights
        (part,) = self.parts
        return part.through(design, part.matrix @ weights) + part.shift @ weights


@dataclass(frozen=True)
class RandomTerm:
    """An effect for each level. Its indicator columns are never formed."""

    name: str
    column: int
    """Of the design, where the level numbers are."""
    width: int
    """The number of levels."""

    @property
    def columns(self) -> list[int]:
        return [self.column]


@dataclass(frozen=True)
class Terms:
    """All terms of a formula. Their columns are numbered through, in the order of these fields."""

    parametric: tuple[Term, ...]
    smooth: tuple[Term, ...]
    """The deviations of ``by=`` are among them."""
    random: tuple[RandomTerm, ...]

    @property
    def every(self) -> tuple[Term | RandomTerm, ...]:
        return (*self.parametric, *self.smooth, *self.random)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.every]

    @property
    def flexible(self) -> bool:
        """Whether any term needs a prior."""
        return bool(self.smooth or self.random)

    @cached_property
    def owner(self) -> Array:
        """``(column,)``: the position of each one's term."""
        widths = np.array([term.width for term in self.every], int)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def n_parametric(self) -> int:
        """The number of parametric columns."""
        return sum(term.width for term in self.parametric)

    def parametric_columns(self, design: Array) -> Array:
        """In the covariates' own units."""
        return _side_by_side(self.parametric, design)

    def dense_columns(self, design: Array) -> Array:
        """The parametric columns, and then the smooth ones."""
        return _side_by_side(self.parametric + self.smooth, design)

    def codes(self, design: Array) -> Array:
        """``(sample, random term)``: see `level_codes`."""
        return level_codes(design[:, [term.column for term in self.random]])

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON-ready settings and numeric arrays, from which `restore` rebuilds the terms."""
        arrays = {}
        described = []
        for t, term in enumerate(self.parametric + self.smooth):
            parts = []
            for p, part in enumerate(term.parts):
                parts.append({"kind": part.kind, "columns": [*part.columns], "extent": part.extent})
                for field in ("matrix", "shift", "points"):
                    arrays[f"{field}_{t}_{p}"] = getattr(part, field)
            described.append(vars(term) | {"parts": parts, "labels": [*term.labels]})
        return {"terms": described, "random": [dict(vars(x)) for x in self.random]}, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> "Terms":
        terms = []
        for t, item in enumerate(settings["terms"]):
            check_choice("The archive's kind of term", item["kind"], get_args(TermKind))
            parts = []
            for p, part in enumerate(item["parts"]):
                check_choice("The archive's kind of part", part["kind"], get_args(PartKind))
                numbers = [arrays[f"{field}_{t}_{p}"] for field in ("matrix", "shift", "points")]
                matrix, shift, points = numbers
                columns = tuple(part["columns"])
                parts.append(Part(part["kind"], columns, matrix, shift, points, part["extent"]))
            terms.append(Term(**item | {"parts": tuple(parts), "labels": tuple(item["labels"])}))
        return cls(
            parametric=tuple(term for term in terms if term.kind == "parametric"),
            smooth=tuple(term for term in terms if term.kind != "parametric"),
            random=tuple(RandomTerm(**item) for item in settings["random"]),
        )


def _side_by_side(terms: tuple[Term, ...], design: Array) -> Array:
    columns = np.empty((len(design), sum(term.width for term in terms)))
    start = 0
    for term in terms:
        for rows in in_chunks(len(design)):
            columns[rows, start : start + term.width] = term(design[rows])
        start += term.width
    return columns
