"""Views and covariates in memory, joined by sample label into one Dataset."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from mvfa._messages import check_choice, listing, warn
from mvfa._typing import Array
from mvfa.labels.samples import check_unique

Join = Literal["outer", "inner", "exact"]
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Matrix:
    """``(sample, feature)`` values: NumPy, dask or SciPy sparse."""

    values: Any
    samples: pd.Index | None = None
    features: pd.Index | None = None


def from_arrays(
    views: Mapping[str, Any], covariates: Any = None, *, join: Join = "outer"
) -> xr.Dataset:
    """Build a Dataset of views, with the covariates as coordinates.

    Parameters
    ----------
    views
        By name, a DataFrame, or a NumPy, dask or sparse array, with samples in rows. View
        ``gene`` gets the dimensions ``(sample, gene_id)``. A sparse one becomes a dask array
        that is made dense block by block.
    covariates
        A DataFrame, Series or mapping of columns; or an array, which is called ``covariates``.
    join
        Samples are matched by label, and by position if nothing has labels. ``"outer"`` keeps
        every sample, with NaN where it is absent; ``"inner"`` keeps those that have every view
        and the covariates; ``"exact"`` refuses any difference. A warning says who is missing.

    Examples
    --------
    >>> import numpy as np
    >>> ds = from_arrays({"gene": np.zeros((5, 3)), "lipid": np.ones((5, 2))}, {"age": range(5)})
    >>> dict(ds.sizes)
    {'sample': 5, 'gene_id': 3, 'lipid_id': 2}
    """
    check_choice("join", join, ["outer", "inner", "exact"])
    if not isinstance(views, Mapping) or not views:
        raise TypeError("views must map each view's name to its values, as in {'gene': frame}.")
    matrices = {name: _as_matrix(name, values) for name, values in views.items()}
    columns, rows = _as_columns(covariates)
    indexes = {f"view {name!r}": matrix.samples for name, matrix in matrices.items()}
    sizes = {f"view {name!r}": matrix.values.shape[0] for name, matrix in matrices.items()}
    if columns:
        indexes["the covariates"], sizes["the covariates"] = rows, len(next(iter(columns.values())))
    labels = _labelled(indexes, sizes)
    samples = _join(labels, len(matrices), join)
    positions = [index.get_indexer(samples) for index in labels.values()]

    ds = xr.Dataset(coords=_coordinate(samples, "sample"))
    for (name, matrix), order in zip(matrices.items(), positions, strict=False):
        if matrix.features is not None:
            ds = ds.assign_coords(_coordinate(matrix.features, f"{name}_id"))
        _check_free(ds, name)
        ds[name] = ("sample", f"{name}_id"), _take(matrix.values, order)
    for name, column in columns.items():
        _check_free(ds, name)
        if isinstance(column, pd.Series):
            column = column.reset_index(drop=True).reindex(positions[-1])
            keeps_type = isinstance(column.dtype, pd.CategoricalDtype)
            ds.coords[name] = "sample", column.array if keeps_type else column.to_numpy()
        else:
            ds.coords[name] = ("sample", f"{name}_id"), _take(column, positions[-1])
    return ds


def _check_free(ds: xr.Dataset, name: str) -> None:
    if name in ds.variables or name in ds.dims:
        raise ValueError(f"The name {name!r} is taken by a view or a dimension; rename it.")


def _coordinate(index: pd.Index, dim: str) -> Any:
    if isinstance(index, pd.MultiIndex):
        return xr.Coordinates.from_pandas_multiindex(index, dim)
    return {dim: np.asarray(index)}


def _own_labels(index: pd.Index) -> pd.Index | None:
    """None for the index that pandas makes up when it is given none."""
    default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return None if default and index.name is None else index


def _as_matrix(name: str, values: Any) -> Matrix:
    if isinstance(values, xr.DataArray) and values.ndim == 2:
        values = values.transpose("sample", ...) if "sample" in values.dims else values
        values = Matrix(values.data, *(values.indexes.get(dim) for dim in values.dims))
    elif isinstance(values, pd.DataFrame):
        kinds = values.dtypes.items()
        if words := [column for column, kind in kinds if not pd.api.types.is_numeric_dtype(kind)]:
            raise TypeError(
                f"View {name!r} has the non-numeric columns {listing(words)}. Sample labels "
                "belong in the index, and covariates in covariates=."
            )
        if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in values.dtypes):
            array = values.sparse.to_coo()
        elif (array := values.to_numpy()).dtype == object:
            array = values.to_numpy(dtype=float, na_value=np.nan)
        values = Matrix(array, _own_labels(values.index), values.columns)
    elif isinstance(values, np.ma.MaskedArray):
        values = Matrix(np.ma.filled(values.astype(float), np.nan))
    elif not isinstance(values, Matrix):
        values = Matrix(values if hasattr(values, "dtype") else np.asarray(values))
    if values.values.ndim != 2 or values.values.dtype.kind not in "fiub":
        raise TypeError(
            f"View {name!r} must be a numeric matrix of samples by features; it has the shape "
            f"{values.values.shape} and the type {values.values.dtype}."
        )
    return values


def _as_columns(covariates: Any) -> tuple[dict[str, Any], pd.Index | None]:
    """Each covariate as a Series or a 2-D array, and the labels of their rows."""
    if covariates is None:
        return {}, None
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(covariates.name or "covariates")
    if not isinstance(covariates, Mapping | pd.DataFrame):
        covariates = {"covariates": np.asarray(covariates)}
    wide = {}
    if isinstance(covariates, Mapping):
        wide = {name: np.asarray(x) for name, x in covariates.items() if np.ndim(x) == 2}
        covariates = pd.DataFrame({name: x for name, x in covariates.items() if name not in wide})
    if not covariates.columns.is_unique:
        repeated = covariates.columns[covariates.columns.duplicated()]
        raise ValueError(f"The covariates have the duplicate columns {listing(repeated)}.")
    columns = {str(name): column for name, column in covariates.items()} | wide
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(f"The covariates {listing(columns)} differ in length.")
    return columns, _own_labels(covariates.index) if covariates.shape[1] else None


def _labelled(indexes: dict[str, pd.Index | None], sizes: dict[str, int]) -> dict[str, pd.Index]:
    """Give labels to the parts without any, where their order can only be one thing."""
    known = [index for index in indexes.values() if index is not None]
    common = known[0] if known else pd.RangeIndex(next(iter(sizes.values())))
    for owner, index in indexes.items():
        check_unique(index, owner.capitalize() if owner.islower() else owner)
        if index is None and (sizes[owner] != len(common) or not all(map(common.equals, known))):
            raise ValueError(
                f"There are no sample labels in {owner}, and its {sizes[owner]} rows cannot be "
                "matched by position, since the other tables differ in length or order. Give it "
                "as a DataFrame with the labels in its index."
            )
    return {owner: common if index is None else index for owner, index in indexes.items()}


def _join(labels: dict[str, pd.Index], n_views: int, join: Join) -> pd.Index:
    first, *others = list(labels.values())[:n_views]
    everyone = first.append(others).unique() if others else first
    present = {owner: everyone.isin(index) for owner, index in labels.items()}
    lines = [
        f"{(~found).sum()} from {owner} ({listing(everyone[~found])})"
        for owner, found in present.items()
        if not found.all()
    ]
    unused = [index[~index.isin(everyone)] for index in list(labels.values())[n_views:]]
    lines += [f"{len(rows)} from every view ({listing(rows)})" for rows in unused if len(rows)]
    if not lines:
        return everyone
    report = f"Samples are missing: {'; '.join(lines)}.{_near_matches(labels)}"
    complete = np.all(list(present.values()), axis=0)
    counts = np.sum(list(present.values()), axis=0)
    alone = [owner for owner, found in present.items() if not (counts[found] > 1).any()]
    if alone or (join == "inner" and not complete.any()):
        raise ValueError(f"No sample label links {' and '.join(alone or labels)}. {report}")
    if join == "exact":
        raise ValueError(f"{report} Use join='outer' or 'inner' to go on.")
    kept = "are dropped" if join == "inner" else "get NaN there, if they have any view"
    warn(f"{report} They {kept}.")
    return everyone[complete] if join == "inner" else everyone


def _near_matches(labels: dict[str, pd.Index]) -> str:
    spellings: dict[str, set[Any]] = {}
    for index in labels.values():
        for label in index:
            spellings.setdefault(str(label).strip().casefold().lstrip("0"), set()).add(label)
    near = [tuple(sorted(same, key=repr)) for same in spellings.values() if len(same) > 1]
    return f" These differ only in case, spaces, type or leading zeros: {listing(near, 4)}." * bool(
        near
    )


def _take(values: Any, rows: Array) -> Any:
    """Rows by position, with NaN at -1."""
    if scipy.sparse.issparse(values):
        return _densified(values, rows)
    if np.array_equal(rows, np.arange(len(values))):
        return values
    if (rows >= 0).all():
        return values[rows]
    taken = values[np.maximum(rows, 0)].astype(np.result_type(values.dtype, np.float32))
    return np.where(rows[:, None] >= 0, taken, np.nan)


def _dense_block(block: Any, present: Array) -> Array:
    dense = block.toarray().astype(np.result_type(block.dtype, np.float32), copy=False)
    dense[~present] = np.nan
    return dense


def _densified(matrix: Any, rows: Array) -> Any:
    """Stripes along the long side, each made dense only when it is computed."""
    import dask.array as da
    from dask import delayed

    matrix = scipy.sparse.csr_array(matrix)[np.maximum(rows, 0)]
    wide = matrix.shape[1] > matrix.shape[0]
    matrix = matrix.tocsc() if wide else matrix
    step, stripes = max(_BLOCK_ENTRIES // max(min(matrix.shape), 1), 1), []
    for start in range(0, max(matrix.shape), step):
        part = slice(start, start + step)
        block, present = (matrix[:, part], rows >= 0) if wide else (matrix[part], rows[part] >= 0)
        kind = np.result_type(block.dtype, np.float32)
        stripes.append(da.from_delayed(delayed(_dense_block)(block, present), block.shape, kind))
    return da.concatenate(stripes, axis=int(wide))
