"""The f of a formula: a sum over its parametric, smooth and random terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.regression.basis import BasisFunction
from mvfa.core.regression.covariate_model import Learner, Rows
from mvfa.core.regression.terms import RandomTerm, Terms, in_chunks, level_codes


@dataclass(frozen=True)
class FormulaFunction:
    terms: Terms
    linear: BasisFunction
    """Of the parametric columns. It holds the intercept and the degrees of freedom of all f."""
    flexible: Array
    """``(column, factor)``: the coefficients of the smooth columns, then each level's effect."""
    variances: Array
    """``(term, factor)``: the prior variance of a coefficient, for the smooth and random terms."""

    @classmethod
    def parametric(cls, terms: Terms, linear: BasisFunction) -> "FormulaFunction":
        nothing = np.empty((0, len(linear.intercept)))
        return cls(terms, linear, nothing, nothing)

    @property
    def dof(self) -> Array:
        return self.linear.dof

    @property
    def coefficients(self) -> Array | None:
        """Those of the parametric columns, if there are any; not those of the design's."""
        return self.linear.coefficients if self.terms.n_parametric else None

    @property
    def weights(self) -> Array:
        """``(column, factor)``, over the columns of all terms, in their own units."""
        return np.vstack([self.linear.weights / self.linear.basis.scale[:, None], self.flexible])

    def contributions(self, design: Array, first: int = 0) -> list[Array]:
        """``(sample, factor)`` for each term from the ``first`` on, up to a constant."""
        weights = self.weights
        found = []
        for t, term in enumerate(self.terms.every[first:], first):
            own = weights[self.terms.owner == t]
            if isinstance(term, RandomTerm):
                with_unknown = np.pad(own, [(1, 0), (0, 0)])
                found.append(with_unknown[level_codes(design[:, term.column])])
            else:
                found.append(term.times(design, own))
        return found

    def __call__(self, design: Array) -> Array:
        means = np.empty((len(design), len(self.dof)))
        for rows in in_chunks(len(design)):
            means[rows] = self.linear(self.terms.parametric_columns(design[rows]))
            for part in self.contributions(design[rows], len(self.terms.parametric)):
                means[rows] += part
        return means

    def level_variance(self, n_columns: int) -> Array:
        """``(design column, factor)``: what f may vary by, if the level there is a new one."""
        variance = np.zeros((n_columns, len(self.dof)))
        of_levels = [term.column for term in self.terms.random]
        for term, prior in zip(self.terms.smooth + self.terms.random, self.variances, strict=True):
            variance[np.intersect1d(term.columns, of_levels).astype(int)] += prior
        return variance

    def on_rows(self, rows: Rows) -> Array:
        """Only maximum likelihood has expanded rows, and it takes parametric terms alone."""
        assert not self.terms.flexible
        return self.linear.on_rows(rows)

    def affine(self, matrix: Array, shift: Array) -> "FormulaFunction":
        return replace(
            self,
            linear=self.linear.affine(matrix, shift),
            flexible=self.flexible @ matrix,
            variances=self.variances @ matrix**2,
        )

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        settings, arrays = self.terms.state()
        arrays |= self.linear.state()[1]
        arrays |= {"flexible": self.flexible, "variances": self.variances}
        return {"kind": "formula", **settings}, arrays

    @classmethod
    def restore(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> "FormulaFunction":
        terms = Terms.restore(settings, arrays)
        linear = BasisFunction.restore({"kind": "linear", "radials": []}, arrays)
        n_weights = len(linear.weights) + len(arrays["flexible"])
        if sum(term.width for term in terms.every) != n_weights:
            raise ValueError("The archive is damaged: its terms do not match their coefficients.")
        return cls(terms, linear, arrays["flexible"], arrays["variances"])


@dataclass(frozen=True)
class FormulaLearner:
    """Least squares on the parametric columns of a formula."""

    terms: Terms
    linear: Learner
    poolable: bool = True

    def expand(self, design: Array) -> Array:
        return self.linear.expand(self.terms.parametric_columns(design))

    def fit(self, rows: Rows, targets: Array, weights: Array) -> FormulaFunction:
        fitted = self.linear.fit(rows, targets, weights)
        assert isinstance(fitted, BasisFunction)
        return FormulaFunction.parametric(self.terms, fitted)
