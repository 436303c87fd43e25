"""How covariates become the columns of a design matrix, for the fit and for new samples."""

from collections import Counter
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import CovariateDistribution
from mvfa.core.regression.covariate_model import Columns
from mvfa.labels.frames import Frame

Table = dict[str, Any]
"""A Series for each term, or a DataFrame if the term is 2-D."""
Kind = Literal["numeric", "datetime", "timedelta", "categorical", "label", "product"]
"""A ``label`` is a category with a random effect. It takes one column, of level numbers from 1 up.
A ``product`` is a column of an interaction, which no design holds: see `parametric_coding`."""

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["floating", "integer", "mixed-integer-float", "decimal"], "numeric"),
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], "datetime"),
    **dict.fromkeys(["timedelta64", "timedelta"], "timedelta"),
    **dict.fromkeys(["string", "bytes", "boolean", "categorical", "interval"], "categorical"),
}


def _text(value: Any) -> str:
    """A label as text, the same for 1 and 1.0."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _kind(values: Any, label: str) -> Kind:
    inferred = pd.api.types.infer_dtype(values)
    if inferred in _KINDS:
        return _KINDS[inferred]
    if all(hasattr(value, "calendar") for value in values):
        return "datetime"
    types = sorted({type(value).__name__ for value in values})
    raise TypeError(
        f"Covariate {label!r} holds values of type {listing(types)}. Make them all real numbers, "
        "all dates or all strings."
    )


def _numbers(values: Any, kind: Kind) -> Array:
    """Numbers as they are; dates as days since 1970; durations as days."""
    if kind == "numeric":
        return values.to_numpy(dtype=float)
    if kind == "timedelta":
        return (pd.to_timedelta(values) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if hasattr(first := values.iloc[0], "calendar"):
        epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array([(value - epoch).total_seconds() / 86400 for value in values])
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    times = pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy()
    return (times - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def find_gaps(values: Any) -> Array:
    """Which entries of a Series are missing. Blank text is, since netCDF stores a gap so."""
    if values.dtype.kind in "fiubMm":
        return values.isna().to_numpy()
    codes, seen = pd.factorize(values)
    blank = [isinstance(value, str | bytes) and not value.strip() for value in seen]
    return np.array([*blank, True])[codes]  # Code -1, for NaN, picks the last entry.


@dataclass(frozen=True)
class Variable:
    """A 1-D term, or one column of a 2-D term."""

    term: str
    column: str | None
    kind: Kind
    levels: tuple[str, ...] = ()
    """The first level is the baseline."""

    @classmethod
    def learn(cls, term: str, column: str | None, values: Any, random: bool = False) -> "Variable":
        label = cls(term, column, "numeric").label
        if (gaps := find_gaps(values)).any():
            if gaps.all():
                raise ValueError(f"Covariate {label!r} is missing for every sample; leave it out.")
            values = values[~gaps]
        kind = _kind(values, label)
        kind = "label" if random else kind
        if kind not in ("categorical", "label"):
            return cls(term, column, kind)
        levels = pd.Categorical(values).remove_unused_categories().categories
        return cls(term, column, kind, tuple(dict.fromkeys(map(_text, levels))))

    @property
    def label(self) -> str:
        if self.kind == "product":
            return str(self.column)
        return self.term if self.column is None else f"{self.term}[{self.column}]"

    @property
    def labels(self) -> list[str]:
        if self.kind == "categorical":
            return [f"{self.label}[{level}]" for level in self.levels[1:]]
        return [self.label]

    def in_own_type(self, numbers: Array) -> Array:
        """Values of a design's column, as the dates or the durations that they may stand for."""
        if self.kind == "numeric":
            return numbers
        durations = np.round(numbers * 86_400e6).astype("timedelta64[us]")
        return durations + np.datetime64("1970-01-01") if self.kind == "datetime" else durations

    def knows(self, values: Any) -> Array:
        """Which values are among the levels."""
        codes, seen = pd.factorize(values)
        return np.append(pd.Index([*map(_text, seen)]).isin(self.levels), False)[codes]

    def encode(self, values: Any) -> Array:
        """``(sample, column)``, with NaN in the gaps."""
        # A fit from an archive of version 1 may have blank text among its levels.
        blank_level = not all(level.strip() for level in self.levels)
        gaps = values.isna().to_numpy() if blank_level else find_gaps(values)
        if not gaps.any():
            return self._encode(values)
        matrix = np.full((len(values), len(self.labels)), np.nan)
        if not gaps.all():
            matrix[~gaps] = self._encode(values[~gaps])
        return matrix

    def _encode(self, values: Any) -> Array:
        if self.kind == "label":  # A new level is no mistake, but one whose effect is unknown.
            codes, seen = pd.factorize(values)
            positions = pd.Index(self.levels).get_indexer(pd.Index([*map(_text, seen)]))
            return np.where(positions < 0, np.nan, positions + 1.0)[codes, None]
        if self.kind == "categorical":
            codes, seen = pd.factorize(values)
            names = [_text(value) for value in seen]
            if unknown := sorted(set(names) - set(self.levels)):
                raise ValueError(
                    f"Covariate {self.label!r} has the levels {listing(unknown)}, which the fit "
                    f"has not seen; it knows {listing(self.levels, 30)}."
                )
            positions = pd.Index(self.levels).get_indexer(pd.Index(names))[codes]
            return positions[:, None] == np.arange(1, len(self.levels))
        if (kind := _kind(values, self.label)) != self.kind:
            raise TypeError(f"Covariate {self.label!r} was {self.kind} in the fit but is {kind}.")
        numbers = _numbers(values, self.kind)
        if (infinite := np.isinf(numbers)).any():
            raise ValueError(
                f"Covariate {self.label!r} is infinite for the samples "
                f"{listing(values.index[infinite])}. Correct it, or drop those samples."
            )
        return numbers[:, None]


def _columns(term: str, values: Any) -> dict[str | None, Any]:
    if values.ndim == 1:
        return {None: values}
    columns: dict[str | None, Any] = {_text(name): column for name, column in values.items()}
    if len(columns) < values.shape[1]:
        repeated = values.columns[values.columns.duplicated()]
        raise ValueError(f"Covariate {term!r} has duplicate column labels: {listing(repeated)}.")
    return columns


@dataclass(frozen=True)
class Coding:
    """Numbers and dates enter as they are; strings, booleans and categoricals as indicators."""

    variables: tuple[Variable, ...]

    @classmethod
    def learn(cls, table: Table, random: Collection[str] = ()) -> "Coding":
        """``random`` names the terms that have a random effect."""
        return cls(
            tuple(
                Variable.learn(term, name, column, term in random)
                for term, values in table.items()
                for name, column in _columns(term, values).items()
            )
        )

    @classmethod
    def restore(cls, state: list[dict[str, Any]]) -> "Coding":
        return cls(tuple(replace(Variable(**item), levels=tuple(item["levels"])) for item in state))

    def state(self) -> list[dict[str, Any]]:
        return [asdict(item) | {"levels": list(item.levels)} for item in self.variables]

    @property
    def terms(self) -> list[str]:
        return list(dict.fromkeys(variable.term for variable in self.variables))

    @property
    def labels(self) -> list[str]:
        return [label for variable in self.variables for label in variable.labels]

    @property
    def owners(self) -> list[Variable]:
        """The variable behind each column."""
        return [variable for variable in self.variables for _ in variable.labels]

    @property
    def positions(self) -> list[Array]:
        """The columns of each variable."""
        edges = np.cumsum([0, *(len(variable.labels) for variable in self.variables)])
        return [np.arange(start, stop) for start, stop in pairwise(edges)]

    def named(self, term: str) -> list[Variable]:
        return [variable for variable in self.variables if variable.term == term]

    def columns_of(self, term: str) -> Array:
        return np.flatnonzero([owner.term == term for owner in self.owners])

    @property
    def level_columns(self) -> list[int]:
        """The columns that hold level numbers, which are no quantities."""
        return [j for j, owner in enumerate(self.owners) if owner.kind == "label"]

    def distribution(
        self, design: Array, unknown: Array | None, first: int = -1, groups: Array | None = None
    ) -> CovariateDistribution:
        """That of a design with these columns, and any further ones that only predict."""
        labels = self.level_columns
        return CovariateDistribution(design, unknown, self.positions, first, groups, labels)

    def advice_on_width(self) -> str:
        """What to do about a design that has too many columns."""
        term, width = Counter(self.columns.terms).most_common(1)[0]
        return (
            f"The covariate {term!r} takes {width:,} columns, one for each level if it has levels. "
            "Leave it out, or merge its levels; if it names subjects, give it only as groups=."
        )

    def count_gaps(self, unknown: Array) -> str:
        """The terms that a mask marks, and in how many samples, in words."""
        terms = np.array(self.columns.terms, dtype=object)
        counts = {term: unknown[:, terms == term].any(axis=1).sum() for term in self.terms}
        parts = [f"{term!r} for {count:,}" for term, count in counts.items() if count]
        return (
            f"Covariates are unknown for {unknown.any(axis=1).sum():,} of {len(unknown):,} samples "
            f"({', '.join(parts[:10])}{', ...' * (len(parts) > 10)})."
        )

    @property
    def columns(self) -> Columns:
        owners = self.owners
        return Columns(
            tuple(owner.term for owner in owners),
            tuple(owner.kind == "categorical" for owner in owners),
        )

    def frame(self) -> Frame:
        """The labels of the columns, with the term of each."""
        labels, terms = np.array(self.labels, dtype=str), np.array(self.columns.terms, dtype=str)
        coords = {"covariate": labels, "term": ("covariate", terms)}
        return Frame(("covariate",), labels.shape, xr.Dataset(coords=coords))

    def decoded(self, design: Array, sample_dim: str) -> xr.Dataset:
        """Covariates that give this design again, NaN in its gaps, under numbers for names."""
        terms: dict[str, list[Array]] = {term: [] for term in self.terms}
        for variable, columns in zip(self.variables, self.positions, strict=True):
            values = design[:, columns]
            if variable.kind == "categorical":
                # Equal widths make the numbers sort as the levels do.
                labels = np.array([f"{level:09}" for level in range(len(variable.levels))], object)
                levels = np.nan_to_num(values) @ np.arange(1, len(labels))
                known = np.isfinite(values).all(axis=1)
                terms[variable.term].append(np.where(known, labels[levels.astype(int)], ""))
            elif variable.kind == "label":
                numbers = [f"{level:09.0f}" if level > 0 else "" for level in values[:, 0]]
                terms[variable.term].append(np.array(numbers, object))
            else:
                terms[variable.term].append(values[:, 0])
        variables = {}
        for number, parts in enumerate(terms.values()):
            name = f"term {number}"
            values = parts[0] if len(parts) == 1 else np.column_stack(parts)
            variables[name] = (sample_dim, f"columns of {name}")[: values.ndim], values
        return xr.Dataset(variables)

    def encode(self, table: Table, n_samples: int) -> Array:
        """The design, with NaN in the gaps and for a term that the table lacks."""
        given = {term: _columns(term, table[term]) for term in self.terms if term in table}
        present = [item for item in self.variables if item.term in given]
        if lacking := [item.label for item in present if item.column not in given[item.term]]:
            raise ValueError(f"The covariates lack the fitted columns {listing(lacking)}.")
        parts = [
            item.encode(given[item.term][item.column])
            if item.term in given
            else np.full((n_samples, len(item.labels)), np.nan)
            for item in self.variables
        ]
        # Column by column in memory, which is how a long design is read.
        return np.vstack([np.empty((0, n_samples)), *(part.T for part in parts)]).T
