"""One view's loadings, drawn to suit its features."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, check_integer, listing
from mvfa._typing import Array
from mvfa.plot import canvas, colors
from mvfa.plot.choosing import Factors, factor_names, one_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvfa.result import SIFAResult

_EASTWARD = ("lon", "longitude", "x")
_DASHES = ("-", "--", ":", "-.")


def loadings(
    fit: SIFAResult, view: str | None, factor: Factors, kind: str, n: int, ax: Axes | None
) -> Axes:
    check_choice("kind", kind, ["auto", "bars", "curve", "map"])
    check_integer("n", n, 1)
    by_view = fit.loadings
    if view is None:
        wanted = factor_names(fit.factor_variance, factor)[0]
        view = next(name for name, array in by_view.items() if wanted in array["factor"].values)
    elif view not in by_view:
        hint = f" For a factor, write factor={view!r}." * (view in fit.factor_variance["factor"])
        raise ValueError(f"Unknown view {view!r}; choose from {listing(by_view, 30)}.{hint}")
    array = by_view[view]
    names = factor_names(array, factor, f"View {view!r}")
    dims = array.dims[:-1]
    if long := [dim for dim in dims if array.sizes[dim] > 1]:
        array, dims = array.squeeze([dim for dim in dims if dim not in long]), tuple(long)
    if kind == "auto":
        ordered = len(dims) == 1 and bool(long) and positions(array, dims[0]) is not None
        kind = "map" if len(long) == 2 else "curve" if ordered else "bars"
    if len(dims) != (needed := {"curve": 1, "map": 2}.get(kind, len(dims))):
        raise ValueError(
            f"kind={kind!r} needs {needed} feature dimension{'s' * (needed > 1)}, but view "
            f"{view!r} has {listing(dims)}; use kind='bars'."
        )
    if factor is None:
        names = names[: len(colors.SERIES) if kind == "curve" else 1]
    array = array.sel(factor=names)
    if kind == "map":
        ax = _map(array.sel(factor=one_factor(array, None, "A map shows one factor")), ax)
    else:
        ax = _curves(array, ax) if kind == "curve" else _bars(array, n, ax)
    alone = f"{canvas.text(names[0])} in " if len(names) == 1 else ""
    ax.set_title(alone + canvas.text(view))
    return ax


def positions(array: xr.DataArray, dim: Hashable) -> Array | None:
    """Where the features lie along a dimension, if its labels are numbers or dates in order."""
    index = array.indexes.get(dim)
    values = None if index is None else canvas.continuous(index)
    if values is None or not ((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()):
        return None
    return values


def _along(ax: Axes, side: str, array: xr.DataArray, dim: Hashable) -> Array:
    """Label one axis by a feature dimension, and return the positions along it."""
    axis, values = getattr(ax, f"{side}axis"), positions(array, dim)
    axis.set_label_text(canvas.titled(dim, array.coords.get(dim)))
    if values is None:
        if dim in array.indexes:
            canvas.name_ticks(axis, array.indexes[dim])
        return np.arange(array.sizes[dim])
    if values.dtype.kind == "M":
        canvas.tidy_dates(axis)
    return values


def _bars(array: xr.DataArray, n: int, ax: Axes | None) -> Axes:
    values = array.values.reshape(-1, array.shape[-1])
    top = canvas.largest(np.abs(values).max(axis=1), n)
    strongest = np.abs(values[top]).argmax(axis=1)
    top = top[np.lexsort((-values[top, strongest], strongest))]
    parts = [
        array.indexes[dim][at] if dim in array.indexes else [f"{dim}[{i}]" for i in at]
        for dim, at in zip(array.dims, np.unravel_index(top, array.shape[:-1]), strict=False)
    ]
    names = list(zip(*parts, strict=True))
    if values.shape[1] == 1:
        ax = canvas.bars(ax, values[top, 0], names)
        ax.set_xlabel("loading")
    else:
        coords = array["factor"].coords
        table = xr.DataArray(values[top], dims=("feature", "factor"))
        table = table.assign_coords({name: coords[name].variable for name in ("factor", "block")})
        ax = canvas.by_factor(ax, table, names, "loading")
    if len(top) < (total := np.isfinite(values[:, 0]).sum()):
        ax.set_ylabel(f"largest {len(top)} of {total:,}")
    return ax


def _curves(array: xr.DataArray, ax: Axes | None) -> Axes:
    ax = canvas.panel(ax, 6.5)
    x = _along(ax, "x", array, array.dims[0])
    ax.axhline(0, color="grey", linewidth=0.8)
    # A feature between two gaps has no line to it, so it needs a dot.
    seen = np.pad(np.isfinite(array.values[:, 0]), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    dots = {"marker": ".", "markevery": alone} if alone.any() else {}
    lines = []
    for j, values in enumerate(array.values.T):
        dashes = _DASHES[j // len(colors.SERIES) % len(_DASHES)]
        lines += ax.plot(x, values, color=colors.style(j)[0], linestyle=dashes, **dots)
    if len(lines) > 1:
        canvas.legend(ax, lines, [*map(canvas.text, array["factor"].values)])
    ax.set_ylabel("loading")
    return ax


def _map(array: xr.DataArray, ax: Axes | None) -> Axes:
    if str(array.dims[0]).lower() in _EASTWARD:
        array = array.transpose()
    ax = canvas.panel(ax, 6.5)
    y, x = _along(ax, "y", array, array.dims[0]), _along(ax, "x", array, array.dims[1])
    scale = canvas.diverging(array.values)
    mesh = ax.pcolormesh(x, y, array.values, shading="nearest", rasterized=True, **scale)
    if positions(array, array.dims[0]) is None:
        ax.yaxis.set_inverted(True)
    ax.figure.colorbar(mesh, ax=ax, label="loading", pad=0.02)
    return ax
