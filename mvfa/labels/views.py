"""Which variables of a Dataset are views, and each one as a ``(sample, feature)`` matrix."""

import math
from collections.abc import Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.engines.passes.dense import is_sparse
from mvfa.engines.passes.tiling import TILE_BYTES, Source
from mvfa.labels.cf import decoded, without_unwritten
from mvfa.labels.samples import check_known_sizes, check_samples

_LARGEST_CHUNK = 4 * TILE_BYTES  # Twice dask's default, so that sensible chunks are left alone.


def select_views(
    ds: xr.Dataset,
    views: str | Iterable[str] | None,
    sample_dim: str,
    exclude: Collection[Hashable] = (),
    include: Collection[Hashable] = (),
) -> dict[str, xr.DataArray]:
    """The views, sample dimension first. Booleans may be a mask, and need ``include``."""
    check_samples(ds, sample_dim)
    if views is None:
        names = _default_views(ds, sample_dim, exclude, include)
    else:
        names = [views] if isinstance(views, str) else list(views)
    if not names:
        raise ValueError(
            f"There is no view: a numeric data variable with the dimension {sample_dim!r} and at "
            f"least one more. The data variables are {listing(ds.data_vars)}."
        )
    for name in names:
        if name not in ds.data_vars:
            raise ValueError(f"Unknown view {name!r}; choose from {listing(ds.data_vars, 30)}.")
        if name in exclude:
            raise ValueError(f"{name!r} cannot be both a view and a covariate.")
        if names.count(name) > 1:
            raise ValueError(f"views lists {name!r} more than once.")
    return {str(name): as_view(ds[name], sample_dim) for name in names}


def _default_views(
    ds: xr.Dataset, sample_dim: str, exclude: Collection[Hashable], include: Collection[Hashable]
) -> list[Hashable]:
    bounds = {
        str(notes[key])
        for variable in ds.variables.values()
        for notes in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if key in notes
    }
    shaped = [
        name
        for name, variable in ds.data_vars.items()
        if sample_dim in variable.dims and variable.ndim > 1
        if name not in exclude and name not in bounds
    ]
    if skipped := [x for x in shaped if ds[x].dtype.kind not in "fiu" and x not in include]:
        warn(
            f"{listing(skipped)} is not numeric and is not used as a view. Convert it with "
            ".astype(float), or list the views that you want in views=."
        )
    return [name for name in shaped if name not in skipped]


def as_view(view: xr.DataArray, sample_dim: str) -> xr.DataArray:
    """Check and decode a view, chunk it if it is large and on disk, and put its samples first."""
    if sample_dim not in view.dims or view.ndim < 2:
        raise ValueError(
            f"View {view.name!r} has the dimensions {listing(view.dims)}; it needs "
            f"{sample_dim!r} and at least one feature dimension."
        )
    if view.dtype.kind not in "fiub":
        raise TypeError(
            f"View {view.name!r} is not numeric: its type is {view.dtype}. Convert it with "
            ".astype(float), or leave it out with views=."
        )
    check_known_sizes(view.shape, f"View {view.name!r}")
    if view.size == 0:
        raise ValueError(f"View {view.name!r} is empty: its sizes are {dict(view.sizes)}.")
    view = decoded(_in_parts(view, sample_dim))
    # xarray has no public test for a variable that was opened lazily without dask.
    if view.chunks is None and not getattr(view.variable, "_in_memory", True):
        if view.nbytes > TILE_BYTES // 4:
            view = view.copy(
                deep=False, data=view.variable.chunk(_file_chunks(view, sample_dim)).data
            )
        else:
            view = view.compute()
    return without_unwritten(view, f"View {view.name!r}").transpose(sample_dim, ...)


def _in_parts(view: xr.DataArray, sample_dim: str) -> xr.DataArray:
    """Open a file's variable again in tiles if its chunks are far larger.

    ``rechunk`` would read each large chunk whole before it cut it.
    """
    if view.chunks is None or not hasattr(data := view.data, "dask"):
        return view
    on_disk = data.dask.layers.get(key := f"original-{data.name}")  # As from_array names it.
    if on_disk is None or math.prod(data.chunksize) * data.itemsize <= _LARGEST_CHUNK:
        return view
    if not type(on_disk[key]).__module__.startswith("xarray"):
        return view
    import dask.array as da

    chunks = tuple(_file_chunks(view, sample_dim).values())
    parts = da.from_array(on_disk[key], chunks, name=f"parts-{data.name}", meta=data._meta)
    return view.copy(deep=False, data=parts)


def _file_chunks(view: xr.DataArray, sample_dim: Hashable) -> dict[Hashable, int]:
    """Grow the file's own chunks to a tile: the matrix's short side first, then storage order."""
    stored = view.encoding.get("preferred_chunks", {})
    chunks = {dim: min(int(np.max(stored.get(dim, 1))), size) for dim, size in view.sizes.items()}
    n = view.sizes[sample_dim]
    sides = [n if dim == sample_dim else view.size // n for dim in view.dims]
    for axis in sorted(range(view.ndim), key=lambda axis: (max(sides[axis], 4096), -axis)):
        dim = view.dims[axis]
        room = TILE_BYTES // (math.prod(chunks.values()) * view.dtype.itemsize)
        chunks[dim] = min(chunks[dim] * max(room, 1), view.sizes[dim])
    return chunks


def flatten(name: str, view: xr.DataArray) -> tuple[Source, Array]:
    """A view as a matrix, and the flat position of the feature in each of its columns.

    Chunks are flattened one by one, so that several feature dimensions need no rechunking.
    """
    shape = view.shape[1:]
    positions = np.arange(math.prod(shape))
    data = view.data
    if view.chunks is None:
        if is_sparse(data):
            chunked = view.variable.chunk(_file_chunks(view, view.dims[0]))
            return flatten(name, xr.DataArray(chunked))
        return Source(name, np.asarray(data).reshape(len(data), -1)), positions
    if view.ndim == 2:
        return Source(name, data, "source" in view.encoding and data.npartitions == 1), positions
    import dask.array as da

    edges = [np.cumsum([0, *sizes]) for sizes in data.chunks[1:]]
    columns, order = [], []
    for block in np.ndindex(data.numblocks[1:]):
        box = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, block, strict=True))
        order.append(positions.reshape(shape)[box].ravel())
        columns.append(data.blocks[:, *block].reshape(len(data), len(order[-1]), limit=2**62))
    return Source(name, da.concatenate(columns, axis=1)), np.concatenate(order)
