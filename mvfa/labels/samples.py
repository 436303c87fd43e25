"""Sample labels: their checks, and the alignment of other tables to them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array


def check_samples(ds: xr.Dataset, sample_dim: str) -> None:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"Expected an xarray Dataset of views, not {type(ds).__name__}.")
    if isinstance(sample_dim, list | tuple | set):
        raise TypeError(
            f"sample_dim names one dimension, not {sample_dim!r}. Stack them first, with "
            f"ds.stack(sample={list(sample_dim)!r}); .unstack() parts them again in the result."
        )
    if sample_dim not in ds.dims:
        raise ValueError(
            f"The Dataset has no dimension {sample_dim!r}; its dimensions are {listing(ds.dims)}. "
            "Rename one, or fit with sample_dim=."
        )
    check_known_sizes([ds.sizes[sample_dim]], f"The dimension {sample_dim!r}")
    check_unique(ds.indexes.get(sample_dim), "The Dataset")


def with_sample_dim(ds: Any, sample_dim: str) -> Any:
    """Give back the dimension that selecting one sample, as by ``ds.sel(sample="a")``, drops."""
    if not isinstance(ds, xr.Dataset) or sample_dim in ds.dims or sample_dim not in ds.coords:
        return ds
    # The covariates have lost the dimension too. What lies along a view describes its features.
    of_views = {dim for view in ds.data_vars.values() for dim in view.dims}
    others = [name for name in ds.coords if name != sample_dim and name not in ds.indexes]
    own = [name for name in others if of_views.isdisjoint(ds[name].dims)]
    return ds.reset_coords(own).expand_dims(sample_dim).set_coords(own)


def check_known_sizes(shape: Iterable[float], owner: str) -> None:
    if np.isnan(list(shape)).any():
        raise ValueError(
            f"{owner} has chunks of unknown size, as after a selection by a lazy mask. Compute "
            "the mask first, or call compute_chunk_sizes() on the dask array."
        )


def in_one_precision(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Round float64 labels to meet float32 ones, unless that would merge any."""
    if {str(first.dtype), str(second.dtype)} == {"float32", "float64"}:
        rounded = first.astype("float32"), second.astype("float32")
        if (rounded[0].nunique(), rounded[1].nunique()) == (first.nunique(), second.nunique()):
            return rounded
    return first, second


def check_unique(labels: pd.Index | None, owner: str) -> None:
    if labels is not None and not labels.is_unique:
        raise ValueError(
            f"{owner} has duplicate sample labels: {listing(labels[labels.duplicated()].unique())}."
            " Give each sample its own label."
        )


def rows_for(samples: pd.Index, labels: pd.Index, owner: str) -> Array:
    """The row of a table that each sample has; the table may hold others too."""
    check_unique(labels, owner)
    samples, labels = in_one_precision(samples, labels)
    comparable = labels.nlevels == samples.nlevels
    rows = labels.get_indexer(samples) if comparable else np.full(len(samples), -1)
    if (rows < 0).any():
        raise ValueError(
            f"{owner} has no row for the samples {listing(samples[rows < 0])}. Rows are matched "
            f"by sample label, and its labels are {listing(labels, 4)}. Relabel them, or drop "
            "those samples."
        )
    return rows
