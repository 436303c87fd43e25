"""Sample labels: their checks, and the alignment of other tables to them."""

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array


def check_samples(ds: xr.Dataset, sample_dim: str) -> None:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"Expected an xarray Dataset of views, not {type(ds).__name__}.")
    if sample_dim not in ds.dims:
        raise ValueError(
            f"The Dataset has no dimension {sample_dim!r}; its dimensions are {listing(ds.dims)}. "
            "Rename one, or fit with sample_dim=."
        )
    check_unique(ds.indexes.get(sample_dim), "The Dataset")


def check_unique(labels: pd.Index | None, owner: str) -> None:
    if labels is not None and not labels.is_unique:
        raise ValueError(
            f"{owner} has duplicate sample labels: {listing(labels[labels.duplicated()].unique())}."
            " Give each sample its own label."
        )


def rows_for(samples: pd.Index, labels: pd.Index, owner: str) -> Array:
    """The row of a table that each sample has; the table may hold others too."""
    check_unique(labels, owner)
    comparable = labels.nlevels == samples.nlevels
    rows = labels.get_indexer(samples) if comparable else np.full(len(samples), -1)
    if (rows < 0).any():
        raise ValueError(
            f"{owner} has no row for the samples {listing(samples[rows < 0])}. Rows are matched "
            f"by sample label, and its labels are {listing(labels, 4)}. Relabel them, or drop "
            "those samples."
        )
    return rows
