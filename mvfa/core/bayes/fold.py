"""A shared factor gets all the variance that it explains.

The sparse prior prefers individual factors that correlate with shared ones, so they absorb shared
variance. The fold regresses each factor g on the wider ones f, which load wherever it does,

    u_g' = u_g - sum_f c_fg u_f,        v_f' = v_f + sum_g c_fg v_g,

which leaves U V' as it is. The result's model is the one in this basis, in which the factors are
as uncorrelated as their prior takes them to be.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtr

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_prior import RidgeDesign, fit_prior, prior_from_sums
from mvfa.core.bayes.factor_step import Problem, State
from mvfa.core.bayes.state import Factors, Loadings, times
from mvfa.core.linalg import inverse
from mvfa.core.statistics.grouping import Grouping


@dataclass(frozen=True)
class Fold:
    """The arrays are ``(f, g)``, and 0 unless f is wider than g."""

    coefficients: Array
    variance: Array
    """Of each coefficient."""
    chance: Array
    """The probability that it is in truth 0."""

    @classmethod
    def of(cls, problem: Problem, state: State, groups: Array | None) -> "Fold":
        structure = state.structure
        coefficients, variance, chance = np.zeros((3, *structure.contains.shape))
        visible = ~structure.depth
        for views, own in structure.blocks.items():
            wider = structure.contains[:, own[0]] & ~structure.contains[own[0]] & visible
            if not wider.any() or not visible[own].any():
                continue
            narrower = own[visible[own]]
            at = np.ix_(wider, narrower)
            rows = np.any([problem.views[k].present for k in views], axis=0)
            scores = _BlockScores.of(problem.design, state.factors, rows)
            grouping = Grouping.of(groups, rows)
            slopes, errors = scores.regression(np.flatnonzero(wider), narrower, grouping)
            squares = slopes**2 / errors
            kept = 1 - tuning.CHANCE_SQUARE / np.maximum(squares, tuning.CHANCE_SQUARE)
            coefficients[at] = kept * slopes
            variance[at] = np.where(kept > 0, errors, 0.0)
            # Schwarz's approximation to the Bayes factor, at even odds.
            chance[at] = expit((np.log(rows.sum()) - squares) / 2)
        return cls(coefficients, variance, chance)

    def applied(self, problem: Problem, state: State) -> State:
        """The posterior in the new basis, with its prior fitted again. It only describes a fit."""
        if not self.coefficients.any():
            return state
        structure = state.structure
        old = state.factors
        matrix = np.eye(len(self.coefficients)) - self.coefficients
        factors = Factors(times(old.mean, matrix), matrix.T @ old.basis, old.scales)
        growth = factors.squares / old.squares
        loadings = []
        information = []
        for k, own in enumerate(structure.own):
            back = self._back(own)
            loadings.append(self._loadings(state.loadings[k], own, growth[own]))
            information.append(back @ state.information[k] @ back.T)
        return replace(
            state,
            factors=factors,
            prior=fit_prior(problem.design, factors, structure.depth),
            loadings=tuple(loadings),
            information=tuple(information),
        )

    def _back(self, own: Array) -> Array:
        """(I - C)^-1, which takes a view's loadings to the new basis."""
        return np.linalg.inv(np.eye(len(own)) - self.coefficients[np.ix_(own, own)])

    def _loadings(self, old: Loadings, own: Array, growth: Array) -> Loadings:
        back = self._back(own)
        matrix = np.eye(len(own)) - self.coefficients[np.ix_(own, own)]
        return replace(
            old,
            mean=times(old.mean.T, back.T).T,
            variance=times(old.variance.T, back.T**2).T,
            centre=times(old.centre.T, matrix).T,
            precision=old.precision * growth[:, None].astype(old.precision.dtype),
        )

    def false_sign_rates(self, fitted: Loadings, own: Array, rates: Array) -> Array:
        """``(factor, feature)``: those of a view's folded loadings, from its fitted ones'.

        A loading is 0 if each of its parts is, and a part's false sign rate stands for that chance.
        Otherwise it is taken as normal, with the moments that are left.
        """
        mean = fitted.mean.astype(float)
        variance = fitted.variance.astype(float)
        zero = rates.astype(float)
        rates = rates.copy()
        at = np.ix_(own, own)
        for f in np.flatnonzero(self.coefficients[at].any(axis=1))[::-1]:  # The narrowest first.
            parts = np.flatnonzero(self.coefficients[at][f])
            c = self.coefficients[at][f, parts]
            error = self.variance[at][f, parts]
            chance = self.chance[at][f, parts]
            variance[f] += c**2 @ variance[parts] + error @ (mean[parts] ** 2 + variance[parts])
            mean[f] += c @ mean[parts]
            zero[f] *= np.prod(1 - (1 - chance[:, None]) * (1 - zero[parts]), axis=0)
            # With P(v = 0) = p: E[v | v != 0] = m / (1 - p), and likewise for E[v^2].
            rest = np.maximum((1 - zero[f]) * variance[f] - zero[f] * mean[f] ** 2, 1e-300)
            rates[f] = zero[f] + (1 - zero[f]) * ndtr(-np.abs(mean[f]) / np.sqrt(rest))
        return rates


@dataclass(frozen=True)
class _BlockScores:
    """The factors of the samples that have a block's views, about their mean."""

    design: RidgeDesign
    scores: Array
    second: Array
    """E[U'U]."""
    cross: Array
    """E[U'X]."""

    @classmethod
    def of(cls, design: RidgeDesign, factors: Factors, rows: Array) -> "_BlockScores":
        design = design.of_rows(rows)
        scores = factors.mean[rows] - factors.mean[rows].mean(axis=0, dtype=float)
        covariance = factors.basis * factors.scales[rows].sum(axis=0, dtype=float) @ factors.basis.T
        second = scores.T @ scores + covariance
        return cls(design, scores, second, design.cross(scores))

    def regression(
        self, wider: Array, own: Array, grouping: Grouping | None
    ) -> tuple[Array, Array]:
        """``(wider, own)``: the slopes in u_g = U_f c + X b + e, with b shrunk; their variances."""
        found = [self._of_factor(wider, g, grouping) for g in own]
        slopes, errors = np.transpose(found, (1, 2, 0))
        return slopes, errors

    def _of_factor(self, wider: Array, g: int, grouping: Grouping | None) -> tuple[Array, Array]:
        both = np.append(wider, g)
        n = len(self.scores)
        second = self.second[np.ix_(both, both)]
        cross = self.cross[both]
        effects = np.zeros_like(cross)
        left = second
        for _ in range(tuning.FOLD_ROUNDS if self.design.term.size else 0):
            weights = _residual_weights(left)
            sums = (weights @ cross)[None], np.array([weights @ second @ weights])
            ratios = prior_from_sums(self.design, *sums, n, np.zeros(1, bool)).ratios
            # With b integrated out, U'U becomes U'U - U'X (X'X + 1 / ratio)^-1 X'U.
            effects = self.design.ridge(cross, np.repeat(ratios, len(both), axis=0)).coefficients
            left = second - effects @ cross.T
        weights = _residual_weights(left)
        precision = inverse(left[:-1, :-1])
        noise = max(weights @ left @ weights, 1e-12 * second[-1, -1]) / max(n - len(both), 1)
        errors = np.maximum(noise * np.diagonal(precision), 1e-300)
        if grouping is not None:
            residuals = self.scores[:, both] - self.design.times(effects)
            # What each sample adds to each slope's error.
            influence = residuals[:, :-1] @ precision * (residuals @ weights)[:, None]
            errors *= grouping.design_effect(influence)
        return -weights[:-1], errors


def _residual_weights(second: Array) -> Array:
    """(-c, 1), for the regression of the last variable on the others."""
    return np.append(-inverse(second[:-1, :-1]) @ second[:-1, -1], 1.0)
