"""Permutation tests of each term's effect on each block, and on each factor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import xarray as xr

from mvfa._messages import check_integer, listing, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.core.bayes.mixed_design import MixedDesign
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.statistics.grouping import group_sums
from mvfa.core.statistics.permutation import Outcome, PartialRegression, between_groups, calibrated
from mvfa.fitting.choice import plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.inheritance import named_as_in
from mvfa.fitting.mixed_terms import MixedTerm
from mvfa.fitting.options import Options
from mvfa.fitting.outcome import fitted
from mvfa.fitting.study import Study
from mvfa.fitting.term_free import Scores
from mvfa.labels.design import Covariates
from mvfa.labels.groups import constant_within, naming_groups
from mvfa.labels.ranks import block_label
from mvfa.results.covariate_test import CovariateTest
from mvfa.results.model import Model

LEAST_WEIGHT = 1e-4
"""A sample with less has none of the block's views."""
LEAST_MATCH = 0.5
"""A factor whose match correlates less than this with it is another factor, and is not tested."""
LEAST_SAMPLES = 3
"""An intercept and a term fit any two samples exactly."""


@dataclass(frozen=True)
class _Term:
    """One term, the columns that are held fixed beside it, and how it may be permuted."""

    columns: Array
    """``(sample, column)``, as are the ``others``."""
    others: Array
    groups: Array | None = None
    between: bool = False
    """Whether it is constant within the groups."""

    @classmethod
    def of(cls, study: Study, basis: Array, name: str) -> "_Term":
        coding = study.parametric.coding
        tested = np.array(coding.columns.terms, dtype=object) == name
        if study.groups is None:
            return cls(basis[:, tested], basis[:, ~tested])
        known = _fully_known(study)
        design = study.parametric.matrix[known]
        naming = naming_groups(coding, design, study.groups[known])
        if naming[tested].any():  # Its null is that the groups are alike, and so are all samples.
            return cls(basis[:, tested], basis[:, ~tested])
        between = bool(constant_within(study.groups[known], design)[tested].all())
        # The groups' own term would absorb any other between them.
        return cls(basis[:, tested], basis[:, ~tested & ~naming], study.groups, between)

    def take(self, rows: Array) -> "_Term":
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, columns=self.columns[rows], others=self.others[rows], groups=groups)


@dataclass(frozen=True)
class _Results:
    """The arrays of a `CovariateTest`: ``(block, term)`` for two, and then ``(factor, term)``."""

    statistic: Array
    p_value: Array
    factor_statistic: Array
    factor_p_value: Array
    factor_match: Array

    @classmethod
    def empty(cls, n_blocks: int, n_factors: int, n_terms: int) -> "_Results":
        by_block = np.empty((2, n_blocks, n_terms))
        by_factor = np.empty((3, n_factors, n_terms))
        return cls(*by_block, *by_factor)

    def enter(self, block: int, factors: Array, term: int, outcome: Outcome, match: Array) -> None:
        matched = match >= LEAST_MATCH
        self.statistic[block, term] = outcome.statistic
        self.p_value[block, term] = outcome.p_value
        self.factor_statistic[factors, term] = np.where(matched, outcome.factor_statistic, np.nan)
        self.factor_p_value[factors, term] = np.where(matched, outcome.factor_p_value, np.nan)
        self.factor_match[factors, term] = match

    def labelled(self, study: Study, model: Model, n_permutations: int) -> xr.Dataset:
        blocks = [block_label(block, study.names) for block in model.layout.blocks]
        variables = {
            "statistic": (("block", "term"), self.statistic),
            "p_value": (("block", "term"), self.p_value),
            "factor_statistic": (("factor", "term"), self.factor_statistic),
            "factor_p_value": (("factor", "term"), self.factor_p_value),
            "factor_match": (("factor", "term"), self.factor_match),
        }
        coords = {
            "block": np.array(blocks, dtype=str),
            "term": study.term_names,
            "factor": model.factors().labels["factor"].values,
        }
        attrs = {"n_permutations": n_permutations, "options": study.describe()}
        return xr.Dataset(variables, coords, attrs)


def permutation_test(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    n_permutations: int,
    progress: ProgressOption,
) -> CovariateTest:
    """See `SIFAAccessor.test_covariates`."""
    check_integer("n_permutations", n_permutations, 1)
    planned = plan(ds, covariates, ranks, options, Progress(False, ""), drawing=True)
    study = planned.study
    known = _fully_known(study)
    _check_testable(study, known)
    warn_of_copied_covariates(planned)
    one_pool = np.zeros(len(known), np.int32)
    bar = Progress(progress, "SIFA test", len(study.term_names))
    with bar, fitted(planned, one_pool) as (fit, solution):
        layout = fit._model.layout
        present = np.column_stack(solution.present)
        blocks = []
        for factors, above in zip(layout.slices, layout.above, strict=True):
            # Under the orthogonal conditions, the loadings alone tell the blocks apart.
            held_fixed = above if options.conditions == "general" else above[:0]
            positions = np.arange(factors.start, factors.stop)
            blocks.append(_Block(positions, held_fixed, fit._training.factors, present, known))
        results = _Results.empty(len(blocks), layout.n_factors, len(study.term_names))
        for t, (term, other_columns) in enumerate(_terms(study, known) if blocks else ()):
            scores = solution.scores_without(layout, other_columns)
            for b, block in enumerate(blocks):
                outcome, match = block.test(scores, term, n_permutations, (study.seed, b))
                results.enter(b, block.factors, t, outcome, match)
            bar.advance()
    _warn_of_untestable_terms(study, results.p_value)
    return CovariateTest(results.labelled(study, named_as_in(ranks, fit)._model, n_permutations))


def _terms(study: Study, known: Array) -> Iterator[tuple[_Term | MixedTerm, Array]]:
    """Each term, and marks for the estimator's columns of all the others."""
    if study.terms is not None and study.terms.flexible:
        design = MixedDesign.of(study.terms, study.design.matrix)
        for t in range(design.n_terms):
            yield MixedTerm.of(study, study.terms, design, t, known), design.term != t
        return
    basis = study.learner.expand(study.design.matrix)
    owners = study.parametric.coding.columns.terms
    for name in study.term_names:
        yield _Term.of(study, basis, name), np.array([owner != name for owner in owners])


def _fully_known(study: Study) -> Array:
    """``(sample,)``: marks those that have no gap in any covariate."""
    if study.design.unknown is None:
        return np.ones(len(study.design.matrix), bool)
    return study.design.unknown.sum(axis=1) == 0


def _check_testable(study: Study, known: Array) -> None:
    if not study.design.coding.labels:
        raise ValueError("test_covariates needs covariates that vary.")
    if not study.linear:
        raise ValueError(
            "test_covariates tests linear effects, so covariate_model must be 'linear'. To test "
            "a curve, give a formula such as '~ s(age)'."
        )
    # What stands in a covariate's gaps was drawn given the views, so those samples are not tested.
    if not known.any():
        raise ValueError("test_covariates needs samples whose covariates are all known.")
    if not known.all():
        warn(
            f"Only the {known.sum():,} of {len(known):,} samples whose covariates are all known "
            "are tested. Leave out a term with many gaps to test the others on more samples."
        )


def _warn_of_untestable_terms(study: Study, p_values: Array) -> None:
    untestable = np.array(study.term_names, dtype=object)[np.isnan(p_values).any(axis=0)]
    if not len(untestable):
        return
    message = f"The terms {listing(untestable)} add nothing to the others, and cannot be tested."
    if study.groups is None:
        message += " If another term names subjects, give it as groups= too."
    warn(message)


@dataclass(frozen=True)
class _Block:
    """One block of the fit with all terms, on which each term is tested in turn."""

    factors: Array
    """The positions of its factors."""
    above: Array
    """The factors of wider blocks. The model tells this block from them only by its residuals, so
    a term's effect on it is what the term adds once they are held fixed."""
    fitted: Array
    """``(sample, factor)``: all factors of the fit."""
    present: Array
    """``(sample, view)``. Only samples, or groups, that have the same views are exchanged."""
    known: Array
    """``(sample,)``: marks those that may be tested."""

    def test(
        self, scores: Scores, term: _Term | MixedTerm, count: int, seed: tuple[int, ...]
    ) -> tuple[Outcome, Array]:
        """The outcome of ``count`` permutations, and how well the scores match each factor."""
        n_factors = len(self.factors)
        weights = np.where(self.known, scores.weights(self.factors), 0.0)
        rows = np.flatnonzero(weights > LEAST_WEIGHT)
        if len(rows) < LEAST_SAMPLES:
            return Outcome.uniform(n_factors, np.nan, np.nan), np.full(n_factors, np.nan)
        weights = weights[rows]
        values = scores.values[np.ix_(rows, self.factors)]
        shared = scores.values[np.ix_(rows, self.above)]
        order, match = _matched(self.fitted[np.ix_(rows, self.factors)], values, shared, weights)
        error = scores.mean_error(rows, weights)[self.above]
        if isinstance(term, MixedTerm):
            error = error[:, [*self.above, *self.factors[order]]]
            return term.test(values[:, order], shared, error, rows, weights, count, seed), match
        term = term.take(rows)
        generator = np.random.default_rng(seed)
        if len(self.above):
            error = error[:, [*self.above, *self.factors]]
            values, shared = calibrated(values, shared, error, term.columns, term.others, weights)

        regression, permuted = _permutations(
            values[:, order], shared, term, weights, self.present[rows], count, generator
        )
        if not regression.term.size:
            without_shared = PartialRegression.of(values, term.columns, term.others, weights)
            if without_shared.term.size:  # The wider blocks carry all of the term.
                return Outcome.uniform(n_factors, statistic=0.0, p_value=1.0), match
        return regression.test(permuted), match


def _permutations(
    scores: Array,
    shared: Array,
    term: _Term,
    weights: Array,
    present: Array,
    count: int,
    generator: np.random.Generator,
) -> tuple[PartialRegression, Iterator[Array]]:
    """The regression of some scores on a term, and its statistics as the term's null shuffles."""
    fixed = np.column_stack([term.others, shared])
    if term.groups is None:
        regression = PartialRegression.of(scores, term.columns, fixed, weights)
        return regression, regression.permuting_samples(_strata(present), count, generator)
    _, first, groups = np.unique(term.groups, return_index=True, return_inverse=True)
    if not term.between:
        regression = PartialRegression.of(scores, term.columns, fixed, weights, within=groups)
        strata = _strata(present) * len(first) + groups  # One for each pattern in each group.
        return regression, regression.permuting_samples(strata, count, generator)
    regression = PartialRegression.of(scores, term.columns, fixed, weights)
    others_by_group = term.others[first][:, constant_within(groups, term.others)]
    values = between_groups(term.columns[first], others_by_group)
    strata = _strata(group_sums(groups, weights) @ present > 0)
    return regression, regression.permuting_groups(groups, values, strata, count, generator)


def _strata(present: Array) -> Array:
    """A number for each row, which is the same for rows that have the same views."""
    return Patterns.of_views([*present.T], np.ones(len(present))).index


def _matched(factors: Array, scores: Array, shared: Array, weights: Array) -> tuple[Array, Array]:
    """The score that stands for each factor, and their correlation given the wider blocks."""

    def unit_residuals(columns: Array) -> Array:
        regression = PartialRegression.of(columns, columns[:, :0], shared, weights)
        return regression.residuals @ regression.factors

    correlation = np.abs(unit_residuals(factors).T @ unit_residuals(scores))
    rows, columns = scipy.optimize.linear_sum_assignment(correlation**2, maximize=True)
    return columns, correlation[rows, columns]
