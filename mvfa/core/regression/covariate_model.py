"""What a covariate model must offer to the fit.

A `CovariateModel` holds options. Shown the design matrix it gives a `Learner`, which expands
covariates into a basis and regresses each factor on it. The outcome is a `Function`: f(x).
"""

from dataclasses import dataclass
from typing import Any, Protocol

from mvfa._typing import Array


@dataclass(frozen=True)
class Columns:
    """The columns of a design matrix."""

    terms: tuple[str, ...]
    """The variable that each column comes from."""
    indicator: tuple[bool, ...]
    """Whether each column codes a level of a categorical term."""


@dataclass(frozen=True)
class Rows:
    """The left side of a regression.

    A row is either one sample (``ones`` and ``count`` are 1) or one of a group of pooled rows:
    fewer rows that have the same cross-products of ``[ones, basis, targets]`` as the group's
    samples. Weights are constant within a group, so weighted least squares cannot tell.
    """

    basis: Array
    """``(row, basis column)``, from `Learner.expand`; not centred."""
    ones: Array
    """``(row,)``: the intercept's column."""
    count: Array
    """``(row,)``: how many samples each row stands for."""


class Function(Protocol):
    """A fitted f, from covariates to the means of all factors."""

    @property
    def dof(self) -> Array:
        """``(factor,)``: effective degrees of freedom, without the intercept; NaN if unknown."""

    @property
    def coefficients(self) -> Array | None:
        """``(covariate, factor)`` in the covariates' own units, if the model is linear in them."""

    def __call__(self, design: Array) -> Array:
        """f at each row of a design matrix, ``(sample, factor)``, in bounded memory."""

    def on_rows(self, rows: Rows) -> Array:
        """f on rows that are already expanded, ``(row, factor)``."""

    def affine(self, matrix: Array, shift: Array) -> "Function":
        """The function ``f(x) @ matrix + shift``, where ``matrix`` is a signed permutation."""

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON-ready settings and numeric arrays, from which `restore` rebuilds the function."""


class Learner(Protocol):
    """A covariate model that has seen the design matrix."""

    @property
    def poolable(self) -> bool:
        """Whether `fit` accepts pooled rows."""

    def expand(self, design: Array) -> Array:
        """The basis at each row of a design matrix, with columns of order 1."""

    def fit(self, rows: Rows, targets: Array, weights: Array) -> Function:
        """Tune and fit each column of ``targets`` with an intercept, deterministically.

        ``weights`` has the shape of ``targets`` and holds relative precisions; it is 0 where a
        row says nothing about a factor.
        """


class CovariateModel(Protocol):
    """The options of a covariate model."""

    def prepare(self, design: Array, columns: Columns, seed: int) -> Learner:
        """Fix whatever depends on the covariates alone, such as knots."""

    def describe(self) -> dict[str, Any]:
        """The model's ``name`` and options, ready for JSON."""
