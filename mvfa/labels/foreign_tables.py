"""Tables and columns of other libraries as pandas ones, and pandas columns as coordinates."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_CATEGORIES = "categories"
_NUMBERS: dict[str, Any] = {"boolean": "boolean", "decimal": float}


def as_pandas(table: Any, labels: str | None = None) -> Any:
    """A polars or Arrow table as a DataFrame, a polars Series as a Series; all else as it is.

    These tables have no index, so their column ``labels``, if they have it, becomes one.
    """
    library = type(table).__module__.partition(".")[0]
    if library == "polars":
        table = table.collect() if hasattr(table, "collect") else table
        if not hasattr(table, "get_columns"):
            return _polars_column(table)
        frame = pd.DataFrame({x.name: _polars_column(x) for x in table.get_columns()})
    elif library == "pyarrow" and hasattr(table, "column_names"):
        frame = table.to_pandas()
    else:
        return table
    for name, kind in frame.dtypes.items():  # Booleans with gaps and decimals come as objects.
        if kind == "object" and (plain := _NUMBERS.get(pd.api.types.infer_dtype(frame[name]))):
            frame[name] = frame[name].astype(plain)
    return frame.set_index(labels) if labels is not None and labels in frame else frame


def _polars_column(column: Any) -> pd.Series:
    """Through NumPy, since polars' own ``to_pandas`` needs pyarrow."""
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        values = pd.Categorical(values, column.dtype.categories.to_list())
    return pd.Series(values, name=column.name or None)


def as_coordinate(column: pd.Series, dim: Hashable) -> xr.Variable:
    """A column as a NumPy variable, since xarray can neither chunk nor save a Categorical.

    The order of the levels is kept in an attribute, from which `as_column` restores it.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return xr.Variable(dim, column.to_numpy())
    levels, codes = column.cat.categories, column.cat.codes.to_numpy()
    gaps, table = codes < 0, levels.to_numpy()
    if table.dtype.kind not in ("iuf" if gaps.any() else "iufb"):
        table = np.array([_text(level) for level in levels], dtype=object)
    if gaps.any():  # Code -1 picks the last entry.
        table = np.append(table, np.nan)
    names = [str(level) for level in table[: len(levels)].tolist()]
    return xr.Variable(dim, table[codes], {_CATEGORIES: names} if names else {})


def _text(level: Any) -> str:
    return level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)


def as_column(variable: xr.Variable, index: pd.Index) -> pd.Series:
    """A one-dimensional variable as a Series, and a Categorical if it was made from one."""
    if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
        return pd.Series(getattr(variable.data, "array", variable.data), index=index)
    column = pd.Series(variable.to_numpy(), index=index)
    if _CATEGORIES not in variable.attrs:
        return column
    order = {str(name): k for k, name in enumerate(np.atleast_1d(variable.attrs[_CATEGORIES]))}
    levels = column.dropna().drop_duplicates().tolist()
    # Attributes outlive arithmetic and astype(float), whose results are no longer levels.
    if column.dtype.kind not in "Ob" and not all(str(level) in order for level in levels):
        return column
    levels.sort(key=lambda level: (order.get(str(level), len(order)), str(level)))
    return column.astype(pd.CategoricalDtype(levels))
