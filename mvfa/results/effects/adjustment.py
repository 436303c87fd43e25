"""What the covariates would explain of a fit's factors in new samples.

A fit flatters its covariates in four ways. Their coefficients follow the factors' random part.
The loadings follow each sample's noise where it suits the covariates. Maximum likelihood mixes
shared factors into individual ones, and turns each block, by the residuals of these very samples.
Each has a correction in closed form, so the views are not needed again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.missing_covariates.filled_design import Filled
from mvfa.core.statistics.driven_variance import Regression, own_noise_share, unspread
from mvfa.labels.groups import level_numbers, random_term
from mvfa.results.model import Model, Training

LEAST_WEIGHT = 0.02
"""A sample that says less of a factor than this share of the best one's has no score on it."""
MOST_COLUMNS = 0.8
"""For each sample. With more, least squares is too noisy, and the fit's own f is judged."""
LEAST_TOTAL = 0.5
"""Of the fitted residual variance. It keeps a factor that is mere noise from giving 0 / 0."""


@dataclass(frozen=True)
class Adjusted:
    """One block's variances."""

    driven: Array
    """``(factor, term, term)``: the covariance of the terms' contributions; or 1 x 1, their sum."""
    left: Array
    """``(factor,)``: the residual variance of the scores, without that of a random term."""
    error: Array
    """``(factor,)``: the part of it that is the views' noise, or is driven by unknown values."""
    least: Array
    regression: Regression | None = None
    random: tuple[int, float] | None = None
    """The position of a random term, and the share of its variance that its levels here span."""
    by_term: bool = True
    """Whether the terms are told apart."""

    @property
    def total(self) -> Array:
        total = self.driven.sum(axis=(1, 2)) + np.maximum(self.left - self.error, 0)
        return np.maximum(total, self.least)

    def given(self, driven: Array, components: Array) -> "Adjusted":
        if self.random is None:
            return replace(self, driven=driven, left=components.sum(axis=0))
        term, spanned = self.random
        driven[:, term, term] = components[1] * spanned
        return replace(self, driven=driven, left=components[0])

    def draws(self, count: int, generator: np.random.Generator) -> Iterator["Adjusted"]:
        assert self.regression is not None
        return (self.given(*drawn) for drawn in self.regression.draws(count, generator))


@dataclass(frozen=True)
class BlockScores:
    """One block's scores as loadings fitted without each sample would give them."""

    rows: Array
    weights: Array
    values: Array
    error: Array
    hidden: Array
    """The residual variance that ``values`` lack: a factor without a random part shows none."""
    least: Array

    def mixed(self, matrix: Array) -> "BlockScores":
        error, hidden, least = np.array([self.error, self.hidden, self.least]) @ matrix**2
        return replace(self, values=self.values @ matrix, error=error, hidden=hidden, least=least)


def block_scores(model: Model, training: Training, own: slice, known: Array) -> BlockScores:
    variance, means = model.factor_variance[own], training.factor_means[:, own]
    random, ml = variance > 0, training.options["estimation"] == "ml"
    reliability = random * (1 - training.factors_std[:, own] ** 2 / np.where(random, variance, 1))
    reliability = np.maximum(reliability, 0)  # Rounding takes a factor that has died out below 0.
    if training.unknown is not None:
        # An unknown covariate widens a posterior, though the views say as much as of any sample.
        lacking = np.any(training.unknown, axis=1, keepdims=True)
        moved = np.abs(training.factors[:, own] - means) > 1e-6 * np.sqrt(variance)
        like = ~lacking & (reliability > LEAST_WEIGHT * reliability.max(axis=0))
        usual = np.sum(reliability, axis=0, where=like) / np.maximum(like.sum(axis=0), 1)
        reliability = np.maximum(reliability, usual * (lacking & moved))
    best = np.maximum(reliability[known].max(axis=0), 1e-12)
    weights = np.mean((reliability / best)[:, random], axis=1) if random.any() else known * 1.0
    informed = weights >= LEAST_WEIGHT * weights[known].max()
    n, rows = informed.sum(), np.flatnonzero(informed & known)
    weights = weights[rows] / weights[rows].mean() if weights[rows].any() else np.ones(len(rows))
    reliability = np.maximum(reliability[rows], LEAST_WEIGHT * best)
    factors, means = training.factors[rows, own], means[rows]
    # Undo the posterior's shrinkage towards f(x).
    residuals = random * (factors - means) / reliability
    dof = model.function.dof[own]
    hidden = np.zeros(len(variance))
    error = variance * np.maximum(weights @ (1 / reliability) / len(rows) - 1, 1e-12)
    if ml:
        # With gaps in the covariates the spread is that of a fit to draws, and only a last resort.
        spread, exact = n * training.sampling_variance[own], ~random | (training.unknown is None)
        hidden = exact * np.maximum(spread - weights @ residuals**2 / len(rows), 0)
        error = np.where(exact, np.maximum(spread - variance, 1e-12 * spread), error)
        pairs = zip(model.views.values(), model.layout.of_view, strict=True)
        sizes = np.array([[view.used.sum(), len(its)] for view, its in pairs if own.start in its])
        freedom = np.sum(sizes[:, 0] - len(variance))
        # Maximum likelihood takes the noise too low, by the samples that a feature's fit uses up.
        error /= max(1 - (1 + sizes[:, 1].mean()) / n, 0.1)
    energy = n * model.total_variance[own] / error
    if not ml:
        assert model.uncertainty is not None
        freedom = model.uncertainty[own] * energy
    average = variance / (variance + error)
    c = own_noise_share(freedom, energy, np.minimum(np.nan_to_num(dof), n), average, n)
    # Without a random part it is the views' noise alone, whose estimate owes nothing to f.
    hidden *= np.where(random, (1 - c * average) ** 2 * n / np.maximum(n - 1 - dof, 1), 1.0)
    # The residual variance is known to no better than two standard errors of the noise in it.
    least = np.maximum(LEAST_TOTAL * (1 - c) ** 2 * variance, 2 * error * np.sqrt(2 / n))
    return BlockScores(rows, weights, means + residuals - c * factors, error, hidden, least)


def _of_fitted_function(model: Model, training: Training, own: slice) -> Adjusted:
    """An adjusted R-squared, with the degrees of freedom of the fitted f."""
    scores = block_scores(model, training, own, np.ones(len(training.design), bool))
    n, root = len(scores.rows), np.sqrt(scores.weights)[:, None]
    means, values = (
        root * (x - scores.weights @ x / n)
        for x in (training.factor_means[scores.rows, own], scores.values)
    )
    dof = model.function.dof[own]
    # Only ever scaled down, as the scores are: scaling up would undo a penalty that dof counts.
    slope = np.sum(means * values, axis=0) / np.maximum(np.sum(means**2, axis=0), 1e-300)
    free = np.maximum(n - 1 - dof, 1)
    left = np.sum((values - np.clip(slope, 0, 1) * means) ** 2, axis=0) / free + scores.hidden
    total = (np.sum(values**2, axis=0) + free * scores.hidden) / max(n - 1, 1)
    driven = (total - left)[:, None, None]
    return Adjusted(driven, left, scores.error, scores.least, by_term=False)


def adjusted_blocks(
    model: Model, training: Training, filled: Filled, member: Array, mixing: Array | None = None
) -> list[Adjusted]:
    """``member`` marks the columns of each term. With ``mixing``, the factors are U @ that."""
    # The fit's own values for a covariate's gaps come from the factors, and would agree with them.
    options, layout, design = training.options, model.layout, filled.matrix
    gaps = np.zeros(design.shape, bool) if training.unknown is None else training.unknown
    whole, known = ~gaps.any(axis=1), np.ones(len(design), bool)
    groups = training.groups
    random = None
    if whole.any() and (found := random_term(model.coding, design[whole])):
        position = model.coding.terms.index(found)
        known, kept = gaps[:, member[position]].sum(axis=1) == 0, ~member[position]
        groups = level_numbers(design[:, ~kept])
        random = position, 1 - np.sum((np.bincount(groups[known]) / known.sum()) ** 2)
        filled, member = filled.only(kept), member[:, kept]
    linear = model.function.coefficients is not None
    free = options["estimation"] == "ml" and options["covariate_model"]["name"] == "linear"
    mixed = options["estimation"] == "ml" and options["conditions"] == "general"
    blocks = []
    for own, above in zip(layout.slices, layout.above, strict=True):
        scores = block_scores(model, training, own, known) if linear else None
        if scores is None or member.shape[1] + 1 > MOST_COLUMNS * len(scores.rows):
            blocks.append(_of_fitted_function(model, training, own))
            continue
        rows, scores = scores.rows, scores if mixing is None else scores.mixed(mixing[own, own])
        regress = partial(
            Regression.fit,
            filled.matrix[rows],
            member * 1.0,
            scores.values,
            groups=None if groups is None else np.unique(groups[rows], return_inverse=True)[1],
            adjusted_for=training.factors[np.ix_(rows, above)] if mixed else None,
        )
        regression, of_gaps = filled.calibrated(regress, rows, scores.weights)
        components = regression.components + np.outer([1, 0], scores.hidden)
        if free and random is None:  # The factors are then the eigenvectors of their residuals.
            spread = components.sum(axis=0)
            components *= unspread(spread, regression.dof) / np.where(spread > 0, spread, 1)
        regression, error = replace(regression, components=components), scores.error + of_gaps
        block = Adjusted(np.empty(0), np.empty(0), error, scores.least, regression, random)
        blocks.append(block.given(regression.covariance, components))
    return blocks
