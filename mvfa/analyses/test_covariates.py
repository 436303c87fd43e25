"""Permutation tests of each term's effect on each block, and on each factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import xarray as xr

from mvfa._messages import check_integer, listing, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.statistics.grouping import group_sums
from mvfa.core.statistics.permutation import Partial, between_groups, calibrated
from mvfa.fitting.choice import plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.options import Options
from mvfa.fitting.outcome import fitted
from mvfa.fitting.study import Study
from mvfa.fitting.term_free import Scores
from mvfa.labels.design import Covariates
from mvfa.labels.groups import constant_within, naming_groups
from mvfa.labels.ranks import block_label
from mvfa.results.covariate_test import CovariateTest

LEAST_WEIGHT = 1e-4
"""A sample with less has none of the block's views."""
LEAST_MATCH = 0.5
"""A factor whose match correlates less than this with it is another factor, and is not tested."""


@dataclass(frozen=True)
class _Term:
    """One term, the columns that are held fixed beside it, and how it may be permuted."""

    columns: Array
    others: Array
    groups: Array | None
    between: bool
    """Whether it is constant within the groups."""

    @classmethod
    def of(cls, study: Study, basis: Array, name: str) -> "_Term":
        owners = np.array(study.design.coding.columns.terms, dtype=object)
        tested, groups = owners == name, study.groups
        if groups is None:
            return cls(basis[:, tested], basis[:, ~tested], None, False)
        unknown = study.design.unknown
        known = slice(None) if unknown is None else ~unknown.any(axis=1)
        fixed = constant_within(groups[known], study.design.matrix[known])
        own = naming_groups(study.design.coding, study.design.matrix[known], groups[known])
        if own[tested].any():  # Its null is that the groups are alike, and so are all samples.
            return cls(basis[:, tested], basis[:, ~tested], None, False)
        # The groups' own term would absorb any other between them.
        return cls(basis[:, tested], basis[:, ~tested & ~own], groups, bool(fixed[tested].all()))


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
    study, coding = planned.study, planned.study.design.coding
    if not coding.labels:
        raise ValueError("test_covariates needs covariates that vary.")
    if not study.linear:
        raise ValueError(
            "test_covariates tests linear effects, so covariate_model must be 'linear'. To test "
            "a curve, pass its basis, such as powers of the covariate, as one 2-D term."
        )
    warn_of_copied_covariates(planned)
    terms, basis = coding.terms, study.learner.expand(study.design.matrix)
    # What stands in a covariate's gaps was drawn given the views, so those samples are not tested.
    known = np.ones(len(basis), bool)
    if study.design.unknown is not None:
        known &= ~study.design.unknown.any(axis=1)
    if not known.any():
        raise ValueError("test_covariates needs samples whose covariates are all known.")
    if not known.all():
        warn(
            f"Only the {known.sum():,} of {len(known):,} samples whose covariates are all known "
            "are tested. Leave out a term with many gaps to test the others on more samples."
        )
    bar = Progress(progress, "SIFA test", len(terms))
    with bar, fitted(planned, np.zeros(len(basis), np.int32)) as (fit, full):
        model, layout = fit._model, fit._model.layout
        by_block = np.empty((2, len(layout.blocks), len(terms)))
        by_factor = np.empty((3, layout.n_factors, len(terms)))
        for t, name in enumerate(terms if layout.n_factors else ()):
            kept = np.array([owner != name for owner in coding.columns.terms])
            scores, term = full.scores_without(layout, kept), _Term.of(study, basis, name)
            for b, own in enumerate(layout.slices):
                above = layout.above[b][: None if options.conditions == "general" else 0]
                block = _Block(np.arange(own.start, own.stop), above, np.column_stack(full.present))
                generator = np.random.default_rng([study.seed, b])
                by_block[:, b, t], by_factor[:, own, t] = block.test(
                    scores, term, fit._training.factors, known, n_permutations, generator
                )
            bar.advance()
    if untestable := [t for t, p in zip(terms, by_block[1].T, strict=True) if np.isnan(p).any()]:
        warn(
            f"The terms {listing(untestable)} add nothing to the others, and cannot be tested."
            + " If another term names subjects, give it as groups= too." * (study.groups is None)
        )
    blocks = np.array([block_label(block, study.names) for block in layout.blocks], dtype=str)
    names = "statistic", "p_value", "match"
    table = xr.Dataset(
        {name: (("block", "term"), x) for name, x in zip(names, by_block, strict=False)}
        | {f"factor_{n}": (("factor", "term"), x) for n, x in zip(names, by_factor, strict=True)},
        coords={"block": blocks, "term": terms, "factor": model.factors().labels["factor"].values},
        attrs={"n_permutations": n_permutations, "options": study.describe()},
    )
    return CovariateTest(table)


@dataclass(frozen=True)
class _Block:
    own: Array
    above: Array
    """The factors of wider blocks. The model tells this block from them only by its residuals, so
    a term's effect on it is what the term adds once they are held fixed."""
    present: Array
    """``(sample, view)``. Only samples, or groups, that have the same views are exchanged."""

    def test(
        self,
        scores: Scores,
        term: _Term,
        factors: Array,
        known: Array,
        count: int,
        generator: np.random.Generator,
    ) -> tuple[Array, Array]:
        """The block's statistic and p-value; and those of its factors, with their matches."""
        weights = scores.weights(self.own) * known
        rows = np.flatnonzero(weights > LEAST_WEIGHT)
        if len(rows) < 3:
            return np.full(2, np.nan), np.full((3, len(self.own)), np.nan)
        weights, present = weights[rows], self.present[rows]
        values, shared = (scores.values[np.ix_(rows, x)] for x in (self.own, self.above))
        columns, others = term.columns[rows], term.others[rows]
        order, match = _matched(factors[np.ix_(rows, self.own)], values, shared, weights)
        if len(self.above):
            share = np.bincount(scores.pattern[rows], weights, len(scores.error)) / weights.sum()
            error = np.tensordot(share, scores.error, 1)[self.above][:, [*self.above, *self.own]]
            values, shared = calibrated(values, shared, error, columns, others, weights)
        regression = values[:, order], columns, np.c_[others, shared], weights
        if term.groups is None:
            partial = Partial.of(*regression)
            permuted = partial.of_samples(_strata(present), count, generator)
        else:
            _, first, groups = np.unique(term.groups[rows], return_index=True, return_inverse=True)
            partial = Partial.of(*regression, within=None if term.between else groups)
            if term.between:
                fixed = others[first][:, constant_within(groups, others)]
                strata = _strata(group_sums(groups, weights) @ present > 0)
                permuted = partial.of_groups(
                    groups, between_groups(columns[first], fixed), strata, count, generator
                )
            else:
                strata = _strata(present) * len(first) + groups
                permuted = partial.of_samples(strata, count, generator)
        outcome = partial.test(permuted)
        if not partial.term.size and Partial.of(values, columns, others, weights).term.size:
            outcome[:] = [[0.0], [1.0]]  # The wider blocks carry all of the term.
        single = np.where(match >= LEAST_MATCH, outcome[:, 1:], np.nan)
        return outcome[:, 0], np.vstack([single, match])


def _strata(present: Array) -> Array:
    return Patterns.of_views([*present.T], np.ones(len(present))).index


def _matched(factors: Array, scores: Array, shared: Array, weights: Array) -> tuple[Array, Array]:
    """The score that stands for each factor, and their correlation given the wider blocks."""
    parts = [Partial.of(x, x[:, :0], shared, weights) for x in (factors, scores)]
    one, other = (part.residuals @ part.factors for part in parts)
    correlation = np.abs(one.T @ other)
    rows, columns = scipy.optimize.linear_sum_assignment(correlation**2, maximize=True)
    return columns, correlation[rows, columns]
