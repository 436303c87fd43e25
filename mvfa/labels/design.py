"""The ``covariates`` argument, in any of its forms, as columns aligned with the samples."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.regression.terms import Terms
from mvfa.engines.passes.resources import check_memory
from mvfa.labels.cf import decoded, without_unwritten
from mvfa.labels.coding import Coding, Table
from mvfa.labels.foreign_tables import as_column, as_pandas
from mvfa.labels.formula import Formula, TermRequest, is_formula, parse
from mvfa.labels.formula_terms import (
    build_terms,
    check_variables,
    parametric_coding,
    parametric_gaps,
    warn_of_coded_groups,
)
from mvfa.labels.samples import check_samples, rows_for

Covariates: TypeAlias = (
    str | Sequence[str] | xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | None
)
_DESIGN_BYTES = 24  # For each entry: the design, its centred copy, and the basis of any estimator.
MANY_LEVELS = 100
"""A categorical term with this many levels names subjects, and is best seen as a random effect."""
MOST_INDICATORS = 10**8
"""The entries of such a term that are held as a dense matrix, which then needs some 6 GB. A larger
one is fitted as the sparse random effect of a formula."""


@dataclass(frozen=True)
class Design:
    matrix: Array
    """``(sample, covariate)`` in the covariates' own units, never NaN.

    A gap holds its mean given the sample's other covariates, which owes nothing to the views.
    """
    coding: Coding
    taken: tuple[Hashable, ...]
    """Variables of the Dataset that serve as covariates, and so are no views."""
    unknown: Array | None = None
    """``(sample, covariate)``: the gaps, if there are any."""
    formula: Formula | None = None

    def build_terms(self) -> Terms | None:
        """None if the covariates enter just as they are."""
        if self.formula is None or self.formula.only_main_effects:
            return None
        return build_terms(self.formula, self.coding, self.matrix)

    def parametric(self, terms: Terms | None) -> "Design":
        """The design that the parametric ones of these terms would be, as a list of covariates."""
        if terms is None:
            return self
        matrix = terms.parametric_columns(self.matrix)
        unknown = parametric_gaps(terms, self.unknown)
        return Design(matrix, parametric_coding(terms, self.coding), self.taken, unknown)


def build_design(
    ds: xr.Dataset, covariates: Covariates, sample_dim: str, groups: str | None = None
) -> Design:
    """The term that is also ``groups`` holds labels, even if they are whole numbers."""
    check_samples(ds, sample_dim)
    formula = None
    if is_formula(covariates, ds.variables):
        formula = parse(str(covariates))
        names = {str(name): name for name in _along(ds, sample_dim)}
        formula.check_names(names)
        table = _aligned({x: ds[names[x]] for x in formula.variables}, ds, sample_dim)
    else:
        table = covariate_table(ds, covariates, sample_dim)
    labels = table.get(str(groups)) if groups is not None else None
    if isinstance(labels, pd.Series) and labels.dtype.kind in "iuf" and not (labels % 1).any():
        table[str(groups)] = labels.astype("category")
    coding = Coding.learn(table, formula.grouping if formula else ())
    if (sparse := _with_sparse_levels(formula, coding, ds.sizes[sample_dim])) is not None:
        formula = sparse
        coding = Coding.learn(table, formula.grouping)
    # A column that only shares its name with a view must not make that view vanish.
    shapes = {term: values.ndim for term, values in table.items()}
    taken = tuple(name for name, data in ds.data_vars.items() if shapes.get(str(name)) == data.ndim)
    if width := len(coding.labels):
        needed = _DESIGN_BYTES * width * ds.sizes[sample_dim]
        check_memory(needed, "The covariates", coding.advice_on_width())
    matrix = coding.encode(table, ds.sizes[sample_dim])
    if formula is not None and not formula.only_main_effects:
        check_variables(formula, coding, matrix)
        warn_of_coded_groups(formula, coding, table)
    if not (unknown := np.isnan(matrix)).any():
        return Design(matrix, coding, taken, formula=formula)
    filled = coding.distribution(matrix, unknown).expected(matrix, unknown)
    return Design(filled, coding, taken, unknown, formula)


def _with_sparse_levels(formula: Formula | None, coding: Coding, n_samples: int) -> Formula | None:
    """The same covariates, with a random effect for each category that is too large to hold.

    None if there is no such category. The Bayesian estimator shrinks its levels in either form.
    """
    least_levels = max(MANY_LEVELS, MOST_INDICATORS / max(n_samples, 1))
    plain = [x for x in coding.variables if x.kind == "categorical" and x.column is None]
    large = {x.term for x in plain if len(x.levels) >= least_levels}
    if not large:
        return None
    if formula is None:
        formula = Formula("", tuple(TermRequest(x, "parametric", (x,)) for x in coding.terms))
    large -= {name for term in formula.terms if len(term.variables) > 1 for name in term.variables}
    kept = [term for term in formula.terms if term.name not in large]
    random = [replace(term, kind="random") for term in formula.terms if term.name in large]
    return replace(formula, terms=(*kept, *random)) if random else None


def design_for(
    ds: xr.Dataset,
    covariates: Covariates,
    coding: Coding,
    sample_dim: str,
    hidden: str | None = None,
    subjects: Collection[str] = (),
) -> Array:
    """The fitted design at new samples, with NaN for what is unknown, as the term ``hidden`` is.

    By default the terms are looked up in ``ds``. In the terms that name ``subjects``, a new level
    is no mistake, but one whose effect is unknown.
    """
    table = _table_for(ds, covariates, coding, sample_dim, hidden)
    for variable in coding.variables:
        values = table.get(variable.term)
        if variable.term in subjects and variable.levels and isinstance(values, pd.Series):
            table[variable.term] = values.astype(object).where(variable.knows(values))
    return coding.encode(table, ds.sizes[sample_dim])


def has_any_term(ds: xr.Dataset, covariates: Covariates, coding: Coding, sample_dim: str) -> bool:
    return not _table_for(ds, covariates, coding, sample_dim).keys().isdisjoint(coding.terms)


def _table_for(
    ds: xr.Dataset,
    covariates: Covariates,
    coding: Coding,
    sample_dim: str,
    hidden: str | None = None,
) -> Table:
    table: Table = {}
    if coding.terms:
        source = ds if covariates is None or is_formula(covariates, ds.variables) else covariates
        if isinstance(source, xr.Dataset):
            names = [name for name in source.variables if str(name) in coding.terms]
            terms = {name: source[name] for name in names if str(name) != hidden}
            table = _aligned(terms, ds, sample_dim)
        else:
            table = covariate_table(ds, source, sample_dim, unnamed=coding.terms[0])
        if not isinstance(source, xr.Dataset | xr.DataArray):
            table |= _gathered(table, coding)
    return {term: values for term, values in table.items() if term != hidden}


def _gathered(table: Table, coding: Coding) -> Table:
    """The 2-D terms that a DataFrame holds as columns, called ``genotype[PC1]`` or ``PC1``."""
    found: dict[str, dict[str, Any]] = {}
    for variable in coding.variables:
        if variable.column is not None:
            column = table.get(variable.label, table.get(variable.column))
            if column is not None:
                found.setdefault(variable.term, {})[variable.column] = column
    return {term: pd.DataFrame(columns) for term, columns in found.items()}


def add_coordinates(ds: xr.Dataset, table: pd.DataFrame | None, sample_dim: str) -> None:
    """Put in the columns of a table whose rows are the samples, for a formula to name."""
    for label, values in () if table is None else table.items():
        name = str(label)
        if name in ds.dims or (name in ds.variables and ds[name].dims != (sample_dim,)):
            raise ValueError(f"The covariate {name!r} is named like a view or an axis; rename it.")
        ordered = isinstance(values.dtype, pd.CategoricalDtype)  # Its first level is the baseline.
        ds.coords[name] = sample_dim, values.array if ordered else values.to_numpy()


def samples_of(covariates: Any, sample_dim: str) -> xr.Dataset:
    """A Dataset with the samples of some covariates, to predict for."""
    covariates = as_pandas(covariates, labels=sample_dim)
    if isinstance(covariates, pd.Series | pd.DataFrame):
        index = covariates.index
        if isinstance(index, pd.MultiIndex):
            return xr.Dataset(coords=xr.Coordinates.from_pandas_multiindex(index, sample_dim))
        return xr.Dataset(coords={sample_dim: index.rename(sample_dim)})
    if isinstance(covariates, xr.DataArray):
        return xr.Dataset({object(): covariates})
    if isinstance(covariates, xr.Dataset):
        return covariates
    raise TypeError(
        "covariates must be a DataFrame, Series, Dataset or DataArray, not "
        f"{type(covariates).__name__}."
    )


def covariate_table(
    ds: xr.Dataset, covariates: Covariates, sample_dim: str, unnamed: str = "covariate"
) -> Table:
    """Each term as a Series, or as a DataFrame if it is 2-D, with the samples as its index."""
    terms: dict[Any, Any]
    if (table := as_pandas(covariates, labels=sample_dim)) is not covariates:
        covariates = _with_labels(table, ds.get_index(sample_dim), sample_dim)
    if covariates is None:
        terms = {}
    elif isinstance(covariates, xr.DataArray | pd.Series):
        terms = {unnamed if covariates.name is None else covariates.name: covariates}
    elif isinstance(covariates, pd.DataFrame):
        _check_distinct(list(covariates.columns))
        terms = dict(covariates.items())
    elif isinstance(covariates, xr.Dataset):
        names = list(covariates.data_vars) or _along(covariates, sample_dim, covariates.xindexes)
        terms = {name: covariates[name] for name in names}
    elif isinstance(covariates, str | list | tuple | pd.Index):
        names = [covariates] if isinstance(covariates, str) else list(covariates)
        terms = {name: _named(ds, name, sample_dim) for name in _check_distinct(names)}
    else:
        raise TypeError(
            "covariates must be names in the Dataset, or a DataFrame, Series, Dataset or DataArray"
            f" with sample labels, not {type(covariates).__name__}."
        )
    return _aligned(terms, ds, sample_dim)


def _with_labels(table: Any, samples: pd.Index, sample_dim: str) -> Any:
    """Label the rows of a polars or Arrow table by position, if it has no labels of its own."""
    if table.index.name is not None or not isinstance(table.index, pd.RangeIndex):
        return table
    if len(table) != len(samples):
        raise ValueError(
            f"covariates has {len(table)} rows for {len(samples)} samples. To match them by "
            f"label, give it a column called {sample_dim!r}."
        )
    return table.set_axis(samples)


def _check_distinct(names: list[Any]) -> list[Any]:
    if not all(
        isinstance(name, str | int | tuple) or pd.api.types.is_scalar(name) for name in names
    ):
        raise TypeError("A list of covariates holds names; put arrays in a Dataset or DataFrame.")
    labels = pd.Index([str(name) for name in names])
    if not labels.is_unique:
        raise ValueError(f"covariates has {listing(labels[labels.duplicated()])} more than once.")
    return names


def _along(ds: xr.Dataset, sample_dim: str, exclude: Any = ()) -> list[Hashable]:
    variables = ds.variables.items()
    return [name for name, data in variables if sample_dim in data.dims and name not in exclude]


def _named(ds: xr.Dataset, name: Any, sample_dim: str) -> xr.DataArray:
    if name not in ds.variables:
        valid = listing(_along(ds, sample_dim, [sample_dim]), 30)
        like_a_formula = set(str(name)) & set("(*+:")
        advice = " A formula is one string that starts with ~." if like_a_formula else ""
        raise ValueError(f"Unknown covariate {name!r}; choose from {valid}.{advice}")
    return ds[name]


def _aligned(terms: Mapping[Any, Any], ds: xr.Dataset, sample_dim: str) -> Table:
    samples, table = ds.get_index(sample_dim), {}
    for name, values in terms.items():
        owner = f"Covariate {name!r}"
        if isinstance(values, xr.DataArray):
            labelled = sample_dim in values.indexes
            values = _to_pandas(values, owner, sample_dim)
            if not labelled and len(values) == len(samples):
                values = values.set_axis(samples)
        if not values.index.equals(samples):
            values = values.iloc[rows_for(samples, values.index, owner)]
        table[str(name)] = values.set_axis(samples)
    return table


def _to_pandas(values: xr.DataArray, owner: str, sample_dim: str) -> Any:
    if sample_dim not in values.dims or values.ndim > 2:
        raise ValueError(
            f"{owner} has the dimensions {listing(values.dims)}; it needs {sample_dim!r} and at "
            "most one more."
        )
    index = values.get_index(sample_dim)
    if isinstance(values.dtype, np.dtype):
        values = without_unwritten(decoded(values).compute(), owner)
    if values.ndim == 1:
        return as_column(values.variable, index)
    values = values.transpose(sample_dim, ...)
    return pd.DataFrame(values.to_numpy(), index=index, columns=values.get_index(values.dims[1]))
