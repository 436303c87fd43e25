"""Samples that belong together, such as the visits of a subject or the cells of a donor."""

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.labels.coding import Coding, find_gaps
from mvfa.labels.design import MANY_LEVELS, covariate_table

LEAST_GROUPS = 5
"""Fewer groups have too few different resamples to show a spread."""


def groups_of(
    ds: xr.Dataset, name: str, sample_dim: str, whole: bool = False
) -> tuple[Array, pd.Index]:
    """The number of each sample's group, and the groups' labels, sorted where they can be.

    A sample without a label is a group by itself, unless the labels must be ``whole``.
    """
    valid = [key for key, x in ds.variables.items() if x.dims == (sample_dim,)]
    if name not in valid:
        raise ValueError(
            f"groups={name!r} is no coordinate along {sample_dim!r}; choose from "
            f"{listing(valid, 30)}."
        )
    (values,) = covariate_table(ds, name, sample_dim).values()
    gaps = find_gaps(values)
    if whole and gaps.any():
        raise ValueError(
            f"groups={name!r} is missing for the samples {listing(values.index[gaps])}. Give a "
            "sample that belongs with no other a label of its own."
        )
    codes = np.empty(len(values), int)
    codes[~gaps], labels = pd.factorize(values[~gaps], sort=True)
    codes[gaps] = len(labels) + np.arange(gaps.sum())
    alone = [f"unknown ({sample})" for sample in values.index[gaps]]
    return codes, pd.Index([*labels, *alone] if alone else np.asarray(labels))


def dealt(groups: Array, n_hands: int, generator: np.random.Generator) -> Array:
    """Deal whole groups in turn to ``n_hands`` folds or pools, and give each sample's."""
    return (generator.permutation(groups.max() + 1) % n_hands)[groups]


def constant_within(groups: Array, columns: Array) -> Array:
    """``(column,)``: whether no group has two values."""
    _, first, index = np.unique(groups, return_index=True, return_inverse=True)
    return np.all(columns == columns[first[index]], axis=0)


def many_levels(coding: Coding) -> list[str]:
    return [x.term for x in coding.variables if x.column is None and len(x.levels) >= MANY_LEVELS]


def naming_groups(coding: Coding, design: Array, groups: Array | None) -> Array:
    """``(column,)``: marks the terms that have a level for each group.

    Among a very few groups such a term may as well be a treatment, and is not marked.
    """
    if groups is None or groups.max() + 1 < LEAST_GROUPS:
        return np.zeros(design.shape[1], bool)
    fixed, owners = constant_within(groups, design), np.array(coding.columns.terms, dtype=object)
    terms = [x.term for x in coding.variables if len(x.levels) == groups.max() + 1]
    return np.isin(owners, [term for term in terms if fixed[owners == term].all()])


def level_numbers(indicators: Array) -> Array:
    """Each sample's level of a categorical term, with 0 for the baseline."""
    return (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(int)


def random_term(coding: Coding, design: Array) -> str | None:
    """The term that stands for subjects, if there is one.

    It is the categorical term with the most levels, if those are many, or if another term is
    constant within them, as diet is within infants. Least squares could not tell the two apart.
    """
    candidates = [x for x in coding.variables if x.column is None and len(x.levels) > 2]
    if not candidates:
        return None
    term = max(candidates, key=lambda x: len(x.levels)).term
    owners = np.array(coding.columns.terms, dtype=object)
    levels = level_numbers(design[:, owners == term])
    rest, others = design[:, owners != term], owners[owners != term]
    fixed, varies = constant_within(levels, rest), np.ptp(rest, axis=0) > 0
    nests = any(
        fixed[others == other].all() and 0 < varies[others == other].sum() < levels.max()
        for other in set(others)
    )
    repeated = len(np.unique(levels)) < len(levels)
    return term if repeated and (nests or term in many_levels(coding)) else None
