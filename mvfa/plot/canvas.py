"""What the pictures share: panels, safe labels, bars and heat maps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import require
from mvfa._typing import Array
from mvfa.plot import colors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROW = 0.19
"""Inches that one tick label needs."""
_LONGEST = 40


def figure(width: float, height: float) -> Figure:
    """A new figure, known to pyplot so that ``plt.show()`` and notebooks display it."""
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def panel(ax: Axes | None, width: float = 6.0, height: float = 3.8) -> Axes:
    """The caller's axes, or new ones. Call it after all checks, so errors leave no figure."""
    if ax is None:
        ax = figure(min(width, 20), min(height, 20)).add_subplot()
    elif not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: object) -> str:
    """A label as short text; a tuple is one label of several levels."""
    if isinstance(label, tuple):
        return ", ".join(map(plain, label))
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    elif isinstance(label, float | np.floating):
        label = f"{label:.7g}"
    words = " ".join(str(label).removesuffix(" 00:00:00").split())
    return words if len(words) <= _LONGEST else f"{words[:24]}…{words[-15:]}"


def text(label: object) -> str:
    """A label that matplotlib shows as it is, and does not read as mathematics."""
    return plain(label).replace("$", r"\$")


def titled(name: Hashable, coordinate: xr.DataArray | None) -> str:
    """The title of an axis, with the units of its coordinate."""
    if coordinate is None:
        return text(name)
    units = "days" if coordinate.dtype.kind == "m" else coordinate.attrs.get("units")
    return text(name) + (f" ({text(units)})" if units else "")


def some_of(shown: int, total: int, noun: str) -> str:
    return noun if shown == total else f"{shown:,} of {total:,} {noun}"


def continuous(values: pd.Index) -> Array | None:
    """Numbers, dates, or durations in days; None for values that are only names."""
    if isinstance(values, xr.CFTimeIndex):
        return np.asarray(values.year + (values.dayofyear - 1 + values.hour / 24) / _year(values))
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if values.inferred_type in ("date", "datetime"):
        values = pd.to_datetime(values, utc=True)
    if isinstance(values, pd.DatetimeIndex):
        return values.tz_localize(None).to_numpy()
    if isinstance(values, pd.TimedeltaIndex):
        return np.asarray(values / pd.Timedelta(days=1))
    if values.inferred_type in ("floating", "integer", "integer-na", "mixed-integer-float"):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return None


def _year(dates: xr.CFTimeIndex) -> Array:
    """The days in the year of each date, in its own calendar."""
    last = 30 if dates.calendar == "360_day" else 31
    return np.array([date.replace(month=12, day=last).dayofyr for date in dates])


def as_index(values: xr.DataArray) -> pd.Index:
    """The values of a 1-D array, with categories, levels and calendars kept."""
    index = values.indexes[values.name] if values.name in values.indexes else None
    if index is None:
        index = values.variable.to_index()
    if index.dtype == object and len(index) and all(hasattr(item, "calendar") for item in index):
        return xr.CFTimeIndex(index.to_numpy())
    return index


def tidy_dates(axis: Any) -> None:
    dates = require("matplotlib.dates", "plot")
    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def name_ticks(axis: Any, names: Any) -> None:
    """Name the positions 0, 1, ... of an axis, as many of them as there is room for."""
    from mvfa.plot import ticks

    axis.set_major_locator(ticks.Spaced(len(names)))
    axis.set_major_formatter(ticks.Named(names, text))
    axis.set_tick_params(labelsize=ticks.FONT_SIZE)
    if axis.axis_name == "x":
        inches = axis.axes.bbox.width / axis.figure.dpi
        if len(names) > 50 or len(names) * max(len(plain(n)) + 2 for n in names) > 11 * inches:
            axis.set_tick_params(labelrotation=90)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str = "") -> Any:
    """A legend beside the panel, where it hides nothing."""
    # matplotlib before 3.10 drops an entry that starts with an underscore.
    labels = [" " * label.startswith("_") + label for label in labels]
    return ax.legend(
        handles,
        labels,
        title=title or None,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=1 + (len(labels) - 1) // 15,
        frameon=False,
        fontsize="small",
        alignment="left",
    )


def largest(sizes: Array, n: int) -> Array:
    """The positions of the ``n`` largest finite values, in their original order."""
    finite = np.flatnonzero(np.isfinite(sizes))
    return np.sort(finite[np.argsort(-sizes[finite], kind="stable")[:n]])


def bars(ax: Axes | None, values: Array, names: Sequence[object]) -> Axes:
    """Horizontal bars from the top down, in the colours that heat maps give each sign."""
    ax = panel(ax, 5.5, 1.3 + ROW * len(values))
    ax.barh(range(len(values)), values, color=np.where(values > 0, colors.RED, colors.BLUE))
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_ylim(len(values) - 0.4, -0.6)
    name_ticks(ax.yaxis, names)
    return ax


def diverging(values: Array, quantile: float = 1.0) -> dict[str, Any]:
    """A colour scale that is white at zero and grey where there is no value."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = (np.quantile(sizes, quantile) or sizes.max()) if sizes.any() else 1.0
    scale = require("matplotlib", "plot").colormaps[colors.DIVERGING]
    return {"cmap": scale.with_extremes(bad=colors.GREY), "vmin": -limit, "vmax": limit}


def by_factor(ax: Axes | None, table: xr.DataArray, names: Sequence[object], what: str) -> Axes:
    """A heat map of ``(row, factor)``, with lines between blocks and numbers where they fit."""
    values, (rows, columns) = table.values, table.shape
    numbered = rows <= 15 and columns <= 10
    width, height = (0.7, 0.32) if numbered else (ROW, ROW)
    ax = panel(ax, max(2.6 + width * columns, 4.5), max(1.6 + height * rows, 2.6))
    scale = diverging(values)
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **scale)
    ax.figure.colorbar(image, ax=ax, label=what, pad=0.02, aspect=25)
    name_ticks(ax.xaxis, table["factor"].values)
    name_ticks(ax.yaxis, names)
    blocks = table["block"].values
    for edge in np.flatnonzero(blocks[1:] != blocks[:-1]):
        ax.axvline(edge + 0.5, color="black", linewidth=0.8)
    if numbered:
        for (row, column), value in np.ndenumerate(values):
            color = "white" if abs(value) > 0.6 * scale["vmax"] else "black"
            number = f"{value:.0f}" if 10 <= abs(value) < 1e5 else f"{value + 0.0:.2g}"
            ax.text(column, row, number, ha="center", va="center", color=color, fontsize=8)
    return ax
