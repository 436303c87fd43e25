"""Pictures of a partial effect that has bands: curves, points, curves by group, and maps."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from mvfa._typing import Array
from mvfa.plot import style
from mvfa.plot.labels import text, texts

MOST_BANDS = 7
"""In one panel. More groups than this, such as subjects, are thin lines without bands."""
MOST_MAPS = 24
_FINE = 20  # An axis with more points than this was sampled across a range.


def _is_continuous(points: Array) -> bool:
    return points.dtype.kind not in "UO" and len(points) > _FINE


def draw_effect(effect: xr.DataArray, samples: xr.DataArray, measure: str, ax: Any) -> Any:
    """The Axes if one panel will do, or else a Figure. ``samples`` has the samples' coordinates."""
    along, *others, _ = effect.dims
    names = texts(effect["factor"].values)
    if not others:
        ax = style.panel(ax, 5.4 + style.room_for(names), 4.0)
        _draw_series(ax, effect, names)
        ax.set(xlabel=text(along), ylabel=measure)
        style.legend(ax)
        return ax
    if all(_is_continuous(effect[dim].values) for dim in effect.dims[:2]):
        return _draw_maps(effect, samples, measure, ax)
    groups = texts(product(*(effect[dim].values.tolist() for dim in others)))
    key = groups if len(groups) <= MOST_BANDS else []
    axes, result = _panels(ax, len(names), style.room_for_legend(key), sharey=True)
    for f, (one, name) in enumerate(zip(axes, names, strict=True)):
        _draw_series(one, effect.isel(factor=f), groups)
        one.set_title(name, fontsize=10)
        one.set_xlabel(text(along))
        if ax is not None or one.get_subplotspec().is_first_col():
            one.set_ylabel(measure)
    if key:
        style.legend(axes[min(len(axes), _columns(len(axes))) - 1], ", ".join(map(str, others)))
    return result


def _columns(count: int) -> int:
    return 3 if count in (5, 6) else min(count, 4)


def _panels(ax: Any, count: int, margin: float, **options: Any) -> tuple[list[Any], Any]:
    """The panels, and what the picture returns."""
    if count == 1:
        ax = style.panel(ax, 5.0 + margin, 4.0)
        return [ax], ax
    if ax is not None:
        raise ValueError(
            f"This effect takes {count} panels, and ax= is one. Name one factor, or leave ax= out."
        )
    columns = _columns(count)
    figure = style.figure(0.6 + 2.9 * columns + margin, 0.2 + 2.8 * -(-count // columns))
    return style.panels(figure, count, columns, **options), figure


def _draw_series(ax: Any, effect: xr.DataArray, labels: list[str]) -> None:
    """A curve with its band for each label; along levels, points with their intervals."""
    points = effect[effect.dims[0]].values
    parts = effect, effect["lower"], effect["upper"]
    values, lower, upper = (x.values.reshape(len(points), -1).T for x in parts)
    continuous = _is_continuous(points)
    ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
    if continuous and points.dtype.kind == "m":
        points = points / np.timedelta64(1, "D")
    if continuous and len(labels) > MOST_BANDS and effect.dims[-1] != "factor":
        ax.plot(points, values.T, color=style.COLOURS[0], linewidth=0.6, alpha=0.5)
        return
    # Points of different series stand side by side, so that their intervals can be seen.
    shifts = 0.6 * (np.arange(len(labels)) + 0.5) / len(labels) - 0.3
    for j, look in enumerate(style.line_styles(len(labels))):
        if continuous:
            ax.plot(points, values[j], label=labels[j], **look)
            ax.fill_between(points, lower[j], upper[j], color=look["color"], alpha=0.15, lw=0)
        else:
            at = np.arange(len(points)) + shifts[j]
            size = 5 if len(points) <= _FINE else 2.5
            ax.vlines(at, lower[j], upper[j], look["color"], linewidth=size / 4)
            ax.plot(at, values[j], "o", color=look["color"], markersize=size, label=labels[j])
    if not continuous:
        style.label_ticks(ax.xaxis, points.tolist(), _FINE)
        ax.set_xlim(-0.5, len(points) - 0.5)
    if points.dtype.kind == "M" or (not continuous and style.room_for(points) * len(points) > 2):
        style.slant(ax)


def _far_from_samples(effect: xr.DataArray, samples: xr.DataArray) -> Array:
    """``(x, y)``: marks the parts of a map that lie outside the tissue, and are a mere guess."""
    dims = effect.dims[:2]
    if not all(dim in samples.coords and samples[dim].dtype.kind in "fiu" for dim in dims):
        return np.zeros(effect.shape[:2], bool)
    places = np.column_stack([samples[dim].values for dim in dims])
    places = np.unique(places[np.isfinite(places).all(axis=1)], axis=0)
    grid = np.stack(np.meshgrid(*(effect[dim].values for dim in dims), indexing="ij"), axis=-1)
    tree = KDTree(places)
    # Within the tissue, few points are further from a sample than twice the widest usual gap.
    usual_gap = np.quantile(tree.query(places, k=2)[0][:, 1], 0.95)
    step = np.linalg.norm(grid[1, 1] - grid[0, 0])
    return tree.query(grid)[0] > max(2 * usual_gap, step)


def _draw_maps(effect: xr.DataArray, samples: xr.DataArray, measure: str, ax: Any) -> Any:
    x, y, *others = effect.dims
    titles = texts(product(*(effect[dim].values.tolist() for dim in others[::-1])))
    if len(titles) > MOST_MAPS:
        raise ValueError(
            f"This effect has {len(titles)} maps, and a picture has room for {MOST_MAPS}. Name "
            "fewer factors, or draw the array of fit.partial_effect yourself."
        )
    maps = effect.transpose(*others[::-1], y, x).values.reshape(len(titles), effect.shape[1], -1)
    maps = np.where(_far_from_samples(effect, samples).T, np.nan, maps)
    look = style.diverging(maps) | {"cmap": style.colour_map("RdBu_r", bad="#E4E4E4")}
    axes, result = _panels(ax, len(titles), 0.9, sharex=True, sharey=True)
    for one, title, values in zip(axes, titles, maps, strict=True):
        mesh = one.pcolormesh(effect[x].values, effect[y].values, values, rasterized=True, **look)
        one.set_title(title, fontsize=10)
        one.set(xlabel=text(x), ylabel=text(y))
        one.tick_params(labelsize=8)
        style.to_scale(one, effect[x].values, effect[y].values)
    axes[0].figure.colorbar(mesh, ax=axes, label=measure, shrink=0.8)
    return result
