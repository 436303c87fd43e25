"""A view's own factors, as the search compares them with those of other views."""

from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.linalg import orthonormal_basis


@dataclass(frozen=True)
class Residualiser:
    """Takes the covariates, and whatever else is known, out of scores on a view's samples."""

    present: Array
    known: Array
    """Orthonormal columns that are 0 for absent samples."""

    @classmethod
    def of(cls, present: Array, *columns: Array) -> "Residualiser":
        known = np.column_stack([present, *columns]) * present[:, None]
        return cls(present, orthonormal_basis(known))

    @property
    def freedom(self) -> int:
        return int(self.present.sum()) - self.known.shape[1]

    def __call__(self, scores: Array) -> Array:
        scores = scores * self.present[:, None]
        known = self.known.astype(scores.dtype, copy=False)
        scores -= known @ (known.T @ scores)
        return scores


@dataclass(frozen=True, eq=False)
class Signal:
    """What is left of the factors that a view has by itself."""

    residualiser: Residualiser
    basis: Array
    """Orthonormal residual scores."""
    scores: Array
    """The same combinations of the factors, with the part that the residualiser takes out."""
    energy: Array
    """The view's cross-products along the basis, B' Y Y' B."""
    taken: Array
    """The scores of the directions that it has given to shared blocks."""

    @classmethod
    def of(
        cls, scores: Array, matrix: Array, residualiser: Residualiser, whitened: Array | None = None
    ) -> "Signal":
        """If the scores come ``whitened`` too, those make the basis."""
        compared = scores if whitened is None else whitened
        basis, sizes, axes = np.linalg.svd(residualiser(compared), full_matrices=False)
        keep = sizes > 1e-7 * np.linalg.norm(compared)
        loadings = basis[:, keep].T @ matrix
        scores = scores @ axes[keep].T / sizes[keep]
        return cls(residualiser, basis[:, keep], scores, loadings @ loadings.T, scores[:, :0])

    @property
    def present(self) -> Array:
        return self.residualiser.present

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def components(self) -> Array:
        """The principal components, each as long as the part of the view that it holds."""
        values, axes = np.linalg.eigh(self.energy)
        return self.basis @ axes * np.sqrt(np.maximum(values, 0))

    def leading(self, count: int) -> Array:
        """The scores of the directions that hold most of the view."""
        return self.scores @ np.linalg.eigh(self.energy)[1][:, ::-1][:, :count]

    def version(self, direction: Array) -> Array:
        """The scores that come nearest to a direction."""
        return self.scores @ (self.basis.T @ direction)

    def without(self, direction: Array) -> "Signal":
        rest = np.linalg.svd((self.basis.T @ direction)[:, None])[0][:, 1:]
        energy = rest.T @ self.energy @ rest
        taken = np.column_stack([self.taken, self.version(direction)])
        return Signal(self.residualiser, self.basis @ rest, self.scores @ rest, energy, taken)


def ridge_weights(energies: Array, n_samples: int) -> Array:
    """sqrt(e / (e + ridge)), which plays weak directions down, as ridge CCA does."""
    few = max(n_samples // tuning.SAMPLES_A_DIRECTION, tuning.LEAST_DIRECTIONS)
    ridge = np.sort(energies)[-1 - few] if len(energies) > few else 0.0
    return np.sqrt(energies / (energies + ridge))
