"""Views and covariates in memory, joined by sample label into one Dataset."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import check_choice, listing, require, warn
from mvfa._typing import Array
from mvfa.inputs.hdf5_matrix import Hdf5Matrix
from mvfa.labels.cf import decoded, without_unwritten
from mvfa.labels.foreign_tables import as_coordinate, as_pandas
from mvfa.labels.frames import avoiding
from mvfa.labels.rows import block_lines, densified, take_rows, unmasked
from mvfa.labels.samples import check_known_sizes, check_unique

Join = Literal["outer", "inner", "exact"]
_LOADED_ENTRIES = 2**23  # A sparse matrix of up to some 100 MB is quicker in memory than on disk.


@dataclass(frozen=True)
class Matrix:
    """``(sample, feature)`` values: NumPy, dask or SciPy sparse."""

    values: Any
    samples: pd.Index | None = None
    features: pd.Index | None = None
    annotations: pd.DataFrame | None = None
    """A row for each feature. Its columns become the coordinates ``<view>_<column>``."""


def from_arrays(
    views: Mapping[str, Any], covariates: Any = None, *, join: Join = "outer"
) -> xr.Dataset:
    """Build a Dataset of views, with the covariates as coordinates.

    Parameters
    ----------
    views
        By name, a pandas, polars or Arrow table, or a NumPy, dask or sparse array, with samples
        in rows. View ``gene`` gets the dimensions ``(sample, gene_id)``. A sparse one becomes a
        dask array that is made dense block by block. In a polars or Arrow table, a column called
        ``sample`` holds the labels.
    covariates
        A table, Series or mapping of columns; or an array, which is called ``covariates``.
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
            ds.coords[name] = as_coordinate(column, "sample")
        else:
            ds.coords[name] = ("sample", f"{name}_id"), take_rows(column, positions[-1])
    for name, matrix in matrices.items():
        if matrix.annotations is not None:
            ds = ds.assign_coords(_annotations(name, matrix.annotations, [*ds.variables, *ds.dims]))
    return ds


def _annotations(view: str, table: pd.DataFrame, taken: list[Any]) -> dict[str, xr.Variable]:
    """The view's name goes first, since views often share columns such as ``symbol``."""
    coordinates = {}
    for name, column in table.items():
        if column.to_numpy().dtype == object:  # Whatever it holds, netCDF can store its text.
            column = column.astype(object).map(str, na_action="ignore").where(column.notna())
        coordinates[f"{view}_{name}"] = as_coordinate(column, f"{view}_id")
    renames = avoiding(coordinates, taken)
    return {renames.get(name, name): values for name, values in coordinates.items()}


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
    values = as_pandas(values, labels="sample")
    if isinstance(values, xr.DataArray) and values.ndim == 2:
        values = without_unwritten(decoded(values), f"View {name!r}")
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
    elif not isinstance(values, Matrix):
        values = Matrix(values if hasattr(values, "dtype") else np.asarray(values))
    if len(values.values.shape) != 2 or values.values.dtype.kind not in "fiub":
        raise TypeError(
            f"View {name!r} must be a numeric matrix of samples by features; it has the shape "
            f"{values.values.shape} and the type {values.values.dtype}."
        )
    check_known_sizes(values.values.shape, f"View {name!r}")
    return values


def _take(values: Any, rows: Array) -> Any:
    """`take_rows`, also of what lies in an HDF5 file or a Zarr store, which is read in parts."""
    if hasattr(values, "to_memory"):  # The sparse matrix of a backed AnnData.
        if values.group["data"].shape[0] <= _LOADED_ENTRIES:
            return take_rows(values.to_memory(), rows)
        tools = require("anndata.experimental", "mudata")
        lazily = getattr(tools, "read_elem_lazy", None) or tools.read_elem_as_dask  # Before 0.12.
        # Each read has an overhead of milliseconds, so a chunk is as large as a dense block.
        n, p = values.shape
        chunks = (block_lines(p), p) if values.format == "csr" else (n, block_lines(n))
        return densified(take_rows(lazily(values.group, chunks), rows))
    if type(values).__module__.partition(".")[0] in ("h5py", "zarr"):
        import dask.array as da

        sendable = Hdf5Matrix(values) if hasattr(values, "file") else values
        values = da.from_array(sendable, name=False)
    return take_rows(values, rows)


def _as_columns(covariates: Any) -> tuple[dict[str, Any], pd.Index | None]:
    """Each covariate as a Series or a 2-D array, and the labels of their rows."""
    if covariates is None:
        return {}, None
    covariates = as_pandas(covariates, labels="sample")
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(covariates.name or "covariates")
    if not isinstance(covariates, Mapping | pd.DataFrame):
        covariates = {"covariates": np.asarray(unmasked(covariates))}
    wide = {}
    if isinstance(covariates, Mapping):
        covariates = {name: unmasked(as_pandas(x)) for name, x in covariates.items()}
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
