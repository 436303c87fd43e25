"""Pictures along the features: one factor's loadings, and its top features."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.plot.labels import text
from mvfa.plot.style import COLOURS, DARK_GREY, GREY, diverging, label_ticks

SURE = 0.05
"""The false sign rate below which a loading is drawn as certain."""


@dataclass(frozen=True)
class TopFeatures:
    """The largest loadings of one factor in one view, from the largest down."""

    view: str
    at: Array
    """Flat positions among the view's features."""
    labels: list[object]
    loadings: Array
    measure: str
    """What ``loadings`` are in, in words."""
    false_sign_rates: Array | None = None
    intervals: Array | None = None
    """The lower ends, and the upper."""
    binary: bool = False


def _axis(loadings: xr.DataArray, dim: Any) -> Array | None:
    """The coordinate of a dimension, if it is a numeric or time axis in order."""
    index = loadings.indexes.get(dim)
    if index is None or index.dtype.kind not in "fiuM":
        return None
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return index.to_numpy() if ordered else None


def on_axes(loadings: xr.DataArray) -> bool:
    """Whether the features lie on a curve or a map, which says more than a list of them."""
    return loadings.ndim <= 2 and all(_axis(loadings, dim) is not None for dim in loadings.dims)


def draw_loadings(
    ax: Any, loadings: xr.DataArray, top: TopFeatures, line_colour: str = COLOURS[0]
) -> None:
    """A map or a curve of all of them, or else bars for the ``top`` features."""
    axes = [_axis(loadings, dim) for dim in loadings.dims]
    if loadings.ndim == 2:
        pairs = zip(axes, loadings.shape, strict=True)
        down, across = (np.arange(size) if axis is None else axis for axis, size in pairs)
        mesh = ax.pcolormesh(across, down, loadings, rasterized=True, **diverging(loadings.values))
        ax.figure.colorbar(mesh, ax=ax, label="loading")
        for side, dim, axis in zip((ax.yaxis, ax.xaxis), loadings.dims, axes, strict=True):
            side.set_label_text(text(dim))
            if axis is None:
                label_ticks(side, list(loadings.get_index(dim)), 12)
    elif loadings.ndim == 1 and axes[0] is not None:
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.plot(axes[0], loadings, color=line_colour)
        ax.set(xlabel=text(loadings.dims[0]), ylabel="loading")
    else:
        values = loadings.values.ravel()[top.at]
        order = np.argsort(values)
        colours = [COLOURS[3 * (x > 0)] for x in values[order].tolist()]
        ax.barh(range(len(order)), values[order], color=colours)
        label_ticks(ax.yaxis, [top.labels[row] for row in order])
        ax.locator_params(axis="x", nbins=4)
        some = f" (the top {len(order)} of {loadings.size:,})" * (len(order) < loadings.size)
        ax.set(xlabel="loading" + some, ylim=(-0.6, len(order) - 0.4))


def draw_top_features(ax: Any, top: TopFeatures, colour: str | None = None) -> None:
    """A dot for each loading, hollow if its sign is in doubt, with the rate in the margin."""
    rows, rates = np.arange(len(top.at)), top.false_sign_rates
    colours = [colour or COLOURS[3 * (x > 0)] for x in top.loadings.tolist()]
    doubtful = np.zeros(len(rows), bool) if rates is None else rates >= SURE
    ax.axvline(0, color=DARK_GREY, linewidth=0.6)
    ax.hlines(rows, 0, top.loadings, GREY, linewidth=0.8)
    if top.intervals is not None:
        ax.hlines(rows, *top.intervals, colours, linewidth=2.2)
    fills = np.where(doubtful, "white", colours)
    ax.scatter(top.loadings, rows, 30, fills, edgecolors=colours, zorder=3)
    label_ticks(ax.yaxis, top.labels, len(rows) or 1)
    ax.tick_params(labelsize=8)
    ax.margins(x=0.08)
    ax.locator_params(axis="x", nbins=4)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(top.measure, fontsize=9)
    ax.set_title(text(top.view), fontsize=10)
    if rates is not None:
        margin = ax.secondary_yaxis("right")
        words = ["<0.001" if rate < 0.001 else f"{rate:.3f}" for rate in rates]
        margin.set_ticks(rows, words, fontsize=7, color=DARK_GREY)
        margin.tick_params(length=0)
        margin.spines[:].set_visible(False)
        margin.set_ylabel("false sign rate", fontsize=8, color=DARK_GREY)
