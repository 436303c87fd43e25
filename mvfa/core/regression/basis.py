"""Functions that are linear in a basis: the standardised covariates, then radial features."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from mvfa._typing import Array
from mvfa.core.regression.covariate_model import Rows

_CHUNK_ROWS = 16384
"""Rows expanded at once: 65 MB for the 500 columns of the widest default basis."""
SMALLEST_SQUARES = 1e-14
"""Of a sum of squares, relative to what it was taken from. Any less is rounding error."""


@dataclass(frozen=True)
class ModelOptions:
    """The base of the built-in models, whose fields are their options."""

    name: ClassVar[str]

    def describe(self) -> dict[str, Any]:
        fields = {key: np.asarray(value).tolist() for key, value in asdict(self).items()}
        return {"name": self.name, **fields}


@dataclass(frozen=True)
class Radial:
    """Features k(x, points) @ transform, whose coefficients have the roughness penalty |a|^2.

    k is Gaussian with the given bandwidth, or the cube of the distance if that is 0.
    """

    columns: tuple[int, ...]
    bandwidth: float
    points: Array
    """``(point, column)``, in standard units."""
    transform: Array
    """``(point, feature)``."""

    def __call__(self, standardised: Array) -> Array:
        return radial(standardised[:, self.columns], self.points, self.bandwidth) @ self.transform


def radial(x: Array, points: Array, bandwidth: float) -> Array:
    """``(row, point)``: the k of `Radial`."""
    from scipy.spatial.distance import cdist

    distance = cdist(x, points)
    return np.exp(-0.5 * (distance / bandwidth) ** 2) if bandwidth else distance**3


@dataclass(frozen=True)
class Basis:
    """The design's columns in standard units, followed by the features of each `Radial`."""

    centre: Array
    scale: Array
    """Infinite for a constant column, which so becomes 0."""
    radials: tuple[Radial, ...] = ()

    @classmethod
    def standardising(cls, design: Array) -> "Basis":
        varies = np.ptp(design, axis=0) > 0
        return cls(design.mean(axis=0), np.where(varies, design.std(axis=0), np.inf))

    @property
    def groups(self) -> list[Array]:
        """The columns of each set of radial features."""
        edges = np.cumsum([len(self.centre), *(part.transform.shape[1] for part in self.radials)])
        return [np.arange(start, stop) for start, stop in pairwise(edges)]

    def __call__(self, design: Array) -> Array:
        standardised = (design - self.centre) / self.scale
        return np.hstack([standardised, *(part(standardised) for part in self.radials)])


@dataclass(frozen=True)
class BasisFunction:
    """f(x) = basis(x) @ weights + intercept."""

    basis: Basis
    weights: Array
    """``(basis column, factor)``."""
    intercept: Array
    dof: Array
    linear: bool
    """Whether the basis is the covariates alone, so that the weights are their coefficients."""

    @property
    def coefficients(self) -> Array | None:
        return self.weights / self.basis.scale[:, None] if self.linear else None

    def __call__(self, design: Array) -> Array:
        chunks = np.array_split(design, 1 + len(design) // _CHUNK_ROWS)
        return np.vstack([self.basis(chunk) @ self.weights + self.intercept for chunk in chunks])

    def on_rows(self, rows: Rows) -> Array:
        return rows.basis @ self.weights + np.outer(rows.ones, self.intercept)

    def affine(self, matrix: Array, shift: Array) -> "BasisFunction":
        return replace(
            self,
            weights=self.weights @ matrix,
            intercept=self.intercept @ matrix + shift,
            dof=self.dof @ np.abs(matrix),
        )

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {
            "centre": self.basis.centre,
            "scale": self.basis.scale,
            "weights": self.weights,
            "intercept": self.intercept,
            "dof": self.dof,
        }
        radials = []
        for j, part in enumerate(self.basis.radials):
            arrays[f"points_{j}"] = part.points
            arrays[f"transform_{j}"] = part.transform
            radials.append({"columns": list(part.columns), "bandwidth": part.bandwidth})
        return {"kind": "linear" if self.linear else "basis", "radials": radials}, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> "BasisFunction":
        radials = tuple(
            Radial(
                columns=tuple(part["columns"]),
                bandwidth=part["bandwidth"],
                points=arrays[f"points_{j}"],
                transform=arrays[f"transform_{j}"],
            )
            for j, part in enumerate(settings["radials"])
        )
        return cls(
            basis=Basis(arrays["centre"], arrays["scale"], radials),
            weights=arrays["weights"],
            intercept=arrays["intercept"],
            dof=arrays["dof"],
            linear=settings["kind"] == "linear",
        )


@dataclass(frozen=True)
class Centred:
    """A weighted regression with the intercept taken out, and targets of norm 1."""

    basis: Array
    """``(row, basis column)``."""
    targets: Array
    """``(row, target)``."""
    n: int
    """The number of samples that the rows stand for."""


Solver = Callable[[Centred], tuple[Array, Array]]
"""Gives the ``(basis column, target)`` coefficients, and each target's degrees of freedom."""


@dataclass(frozen=True)
class BasisLearner:
    """A `Learner` that sees to the weights and the intercept, and leaves the rest to a solver."""

    basis: Basis
    solve: Solver
    linear: bool = False
    poolable: bool = True

    def expand(self, design: Array) -> Array:
        return self.basis(design)

    def fit(self, rows: Rows, targets: Array, weights: Array) -> BasisFunction:
        coefficients = np.zeros((rows.basis.shape[1], targets.shape[1]))
        intercept = np.zeros(targets.shape[1])
        dof = np.zeros(targets.shape[1])
        for factors, weight in _alike(weights):
            # Rows times the roots of their weights make it a plain least-squares problem.
            kept = weight > 0
            root_weight = np.sqrt(weight[kept, None])
            ones = rows.ones[kept, None] * root_weight
            basis = rows.basis[kept] * root_weight
            values = (targets[kept] * root_weight)[:, factors]

            basis_mean = ones.T @ basis / np.sum(ones**2)
            target_mean = ones.T @ values / np.sum(ones**2)
            x = basis - ones @ basis_mean
            y = values - ones @ target_mean
            constant = np.sum(x**2, axis=0) <= SMALLEST_SQUARES * np.sum(basis**2, axis=0)
            x[:, constant] = 0.0

            norms = np.maximum(np.linalg.norm(y, axis=0), 1e-150)
            problem = Centred(x, y / norms, round(rows.count[kept].sum()))
            solution, dof[factors] = self.solve(problem)
            coefficients[:, factors] = solution * norms
            intercept[factors] = (target_mean - basis_mean @ coefficients[:, factors])[0]
        return BasisFunction(self.basis, coefficients, intercept, dof, self.linear)


def _alike(weights: Array) -> Iterator[tuple[Array, Array]]:
    """Sets of factors whose weights are proportional, and those weights."""
    relative = weights / weights.max(axis=0)
    remaining = np.arange(weights.shape[1])
    while len(remaining):
        first = relative[:, remaining[0]]
        same = np.abs(relative[:, remaining] - first[:, None]).max(axis=0) < 1e-12
        yield remaining[same], first
        remaining = remaining[~same]
