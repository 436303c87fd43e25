"""The data of a fit as the caller gives them again, checked and in the fit's own order."""

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.io.classic import check_sources
from mvfa.labels.samples import check_samples
from mvfa.labels.views import as_view
from mvfa.results.model import Model, Training


def fitted_views(model: Model, training: Training, ds: xr.Dataset) -> xr.Dataset:
    """The fit's views, samples and features alone, without the samples' labels."""
    rows = fitted_rows(training, ds)
    sample_dim = training.options["sample_dim"]
    check_sources(ds)
    given = {str(name): array for name, array in ds.data_vars.items()}
    if lacking := [name for name in model.views if name not in given]:
        raise ValueError(f"ds lacks the views {listing(lacking)}; pass the data of the fit.")
    views = {}
    for name, view in model.views.items():
        array = as_view(given[name], sample_dim)
        if {*array.dims[1:]} != {*view.features.dims} or array[0].size != len(view.mean):
            raise ValueError(
                f"View {name!r} has other features than the fit, whose sizes are "
                f"{dict(zip(view.features.dims, view.features.shape, strict=True))}; pass the "
                "data of the fit."
            )
        array = array.transpose(sample_dim, *view.features.dims)
        positions = view.features.locate(array)  # It refuses other labels.
        for axis, dim in enumerate(view.features.dims):
            along = np.moveaxis(positions, axis, 0).reshape(positions.shape[axis], -1)[:, 0]
            if np.any(np.diff(along) < 0):
                array = array.isel({dim: np.argsort(along)})
        views[name] = array.variable if rows is None else array.variable[rows]
    return xr.Dataset(views)


def fitted_rows(training: Training, ds: xr.Dataset) -> Array | None:
    """The position in ``ds`` of each sample of the fit; None if they are the same."""
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"ds must be the Dataset that was fitted, not a {type(ds).__name__}.")
    dim = training.options["sample_dim"]
    check_samples(ds, dim)
    fitted, given = training.samples.labels.indexes.get(dim), ds.indexes.get(dim)
    if fitted is None or given is None or fitted.equals(given):
        if ds.sizes[dim] != len(training.factors):
            raise ValueError(
                f"ds has {ds.sizes[dim]} samples and the fit has {len(training.factors)}; pass the "
                "data of the fit."
            )
        return None
    if not given.is_unique or not fitted.is_unique:
        raise ValueError("With repeated labels, the samples must come in the fitted order.")
    rows = given.get_indexer(fitted)
    if np.any(rows < 0):
        raise ValueError(
            f"ds lacks the samples {listing(fitted[rows < 0])}; pass the data of the fit."
        )
    return rows
