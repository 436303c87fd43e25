"""Functions that are linear in a basis: the standardised covariates, then radial features."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mvfa._typing import Array
from mvfa.core.regression.covariate_model import Rows

_CHUNK_ROWS = 16384
"""Rows expanded at once: 65 MB for the 500 columns of the widest default basis."""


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
    transform: Array

    def __call__(self, standardised: Array) -> Array:
        return radial(standardised[:, self.columns], self.points, self.bandwidth) @ self.transform


def radial(x: Array, points: Array, bandwidth: float) -> Array:
    from scipy.spatial.distance import cdist

    distance = cdist(x, points)
    return np.exp(-0.5 * (distance / bandwidth) ** 2) if bandwidth else distance**3


@dataclass(frozen=True)
class Basis:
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
        return [np.arange(edges[j], edges[j + 1]) for j in range(len(self.radials))]

    def __call__(self, design: Array) -> Array:
        standardised = (design - self.centre) / self.scale
        return np.hstack([standardised, *(part(standardised) for part in self.radials)])


@dataclass(frozen=True)
class BasisFunction:
    """f(x) = basis(x) @ weights + intercept."""

    basis: Basis
    weights: Array
    intercept: Array
    dof: Array
    linear: bool

    @property
    def coefficients(self) -> Array | None:
        return self.weights / self.basis.scale[:, None] if self.linear else None

    def __call__(self, design: Array) -> Array:
        chunks = np.array_split(design, 1 + len(design) // _CHUNK_ROWS)
        return np.vstack([self.basis(chunk) @ self.weights + self.intercept for chunk in chunks])

    def on_rows(self, rows: Rows) -> Array:
        return rows.basis @ self.weights + np.outer(rows.ones, self.intercept)

    def affine(self, matrix: Array, shift: Array) -> "BasisFunction":
        weights, intercept = self.weights @ matrix, self.intercept @ matrix + shift
        return replace(self, weights=weights, intercept=intercept, dof=self.dof @ np.abs(matrix))

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        basis = self.basis
        arrays = {"centre": basis.centre, "scale": basis.scale, "weights": self.weights}
        arrays |= {"intercept": self.intercept, "dof": self.dof}
        for j, part in enumerate(basis.radials):
            arrays |= {f"points_{j}": part.points, f"transform_{j}": part.transform}
        radials = [{"columns": [*r.columns], "bandwidth": r.bandwidth} for r in basis.radials]
        return {"kind": "linear" if self.linear else "basis", "radials": radials}, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> "BasisFunction":
        radials = tuple(
            Radial(
                (*r["columns"],), r["bandwidth"], arrays[f"points_{j}"], arrays[f"transform_{j}"]
            )
            for j, r in enumerate(settings["radials"])
        )
        basis = Basis(arrays["centre"], arrays["scale"], radials)
        parts = arrays["weights"], arrays["intercept"], arrays["dof"]
        return cls(basis, *parts, settings["kind"] == "linear")


@dataclass(frozen=True)
class Centred:
    """A weighted regression with the intercept taken out, and targets of norm 1."""

    basis: Array
    targets: Array
    n: int


Solver = Callable[[Centred], tuple[Array, Array]]
"""Gives the ``(basis column, target)`` coefficients, and each target's degrees of freedom."""


@dataclass(frozen=True)
class BasisLearner:
    basis: Basis
    solve: Solver
    linear: bool = False
    poolable: bool = True

    def expand(self, design: Array) -> Array:
        return self.basis(design)

    def fit(self, rows: Rows, targets: Array, weights: Array) -> BasisFunction:
        coefficients = np.zeros((rows.basis.shape[1], targets.shape[1]))
        intercept, dof = np.zeros((2, targets.shape[1]))
        for factors, weight in _alike(weights):
            keep, root = weight > 0, np.sqrt(weight[weight > 0, None])
            ones, raw, y = (
                rows.ones[keep, None] * root,
                rows.basis[keep] * root,
                targets[keep] * root,
            )
            centre, level = (ones.T @ x / np.sum(ones**2) for x in (raw, y[:, factors]))
            x, y = raw - ones @ centre, y[:, factors] - ones @ level
            # A column that centring reduces to rounding error is constant in these rows.
            x *= np.sum(x**2, axis=0) > 1e-14 * np.sum(raw**2, axis=0)
            norms = np.maximum(np.linalg.norm(y, axis=0), 1e-150)
            found, dof[factors] = self.solve(Centred(x, y / norms, round(rows.count[keep].sum())))
            coefficients[:, factors] = found * norms
            intercept[factors] = (level - centre @ coefficients[:, factors])[0]
        return BasisFunction(self.basis, coefficients, intercept, dof, self.linear)


def _alike(weights: Array) -> Iterator[tuple[Array, Array]]:
    """Sets of factors whose weights are proportional, and those weights."""
    relative, left = weights / weights.max(axis=0), np.arange(weights.shape[1])
    while len(left):
        same = np.abs(relative[:, left] - relative[:, left[:1]]).max(axis=0) < 1e-12
        yield left[same], relative[:, left[0]]
        left = left[~same]
