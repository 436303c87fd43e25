"""Colours, axes and legends that all the pictures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mvfa._messages import require
from mvfa._typing import Array
from mvfa.plot.labels import text, texts

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
# Two more families, so that in one figure a colour has one meaning. The second is Paul Tol's.
SOURCE_COLOURS = {"joint": "#4A1486", "partial": "#807DBA", "individual": "#CBC9E2"}
TERM_COLOURS = ("#117733", "#DDCC77", "#882255", "#44AA99", "#999933", "#CC6677", "#8C510A")
GREY = "#BBBBBB"
DARK_GREY = "#666666"
MARKERS = "osD^vP"
LINES = ("-", "--", ":", "-.")
_LEGEND_ROWS = 16
CHARACTER = 0.065
"""Inches: the mean width of a character in a tick's label."""


def figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def panel(ax: Any, width: float = 6.0, height: float = 3.8) -> Any:
    if ax is None:
        ax = figure(width, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(parent: Any, count: int, columns: int, **options: Any) -> list[Any]:
    """``count`` panels in a figure or a part of one, row by row."""
    axes = parent.subplots(-(-count // columns), columns, squeeze=False, **options).ravel()
    for spare in axes[count:]:
        spare.remove()
    return [panel(ax) for ax in axes[:count]]


def room_for(labels: Iterable[object]) -> float:
    """The inches that the longest of some labels takes."""
    return CHARACTER * max(map(len, texts(labels)), default=0)


def room_for_legend(labels: Sequence[object]) -> float:
    """The inches across a `legend`."""
    return (0.5 + room_for(labels)) * -(-len(labels) // _LEGEND_ROWS)


def label_ticks(axis: Any, labels: Sequence[object], most: int = 80) -> None:
    """One tick for each label, thinned out beyond ``most``."""
    kept = range(0, len(labels), -(-len(labels) // most) or 1)
    axis.set_ticks(kept, texts(labels[i] for i in kept), fontsize=9 if len(kept) < 25 else 8)


def slant(ax: Any) -> None:
    """Turn the labels under a panel, so that long ones do not run into each other."""
    for label in ax.get_xticklabels():
        label.set(rotation=40, ha="right", rotation_mode="anchor")


def to_scale(ax: Any, x: Array, y: Array) -> None:
    """Equal units along both axes, as on a map, unless that would leave only a sliver."""
    if x.dtype.kind in "fiu" and y.dtype.kind in "fiu":
        shorter, longer = sorted(np.nanmax(along) - np.nanmin(along) for along in (x, y))
        if longer < 8 * shorter:
            ax.set_aspect("equal")


def note(ax: Any, words: str) -> None:
    """A remark in small type above a panel."""
    ax.set_title(words, loc="right", fontsize=8, color=DARK_GREY)


def legend(ax: Any, title: object = None, **options: Any) -> Any:
    count = len(ax.get_legend_handles_labels()[1])
    options |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": 8}
    return ax.legend(
        title=title and text(title),
        title_fontsize=9,
        ncols=-(-count // _LEGEND_ROWS) or 1,
        **options,
    )


def line_styles(count: int) -> Iterable[dict[str, str]]:
    return ({"color": COLOURS[i % 7], "linestyle": LINES[i // 7 % 4]} for i in range(count))


def colour_map(name: str, bad: str = GREY) -> Any:
    return require("matplotlib", "plot").colormaps[name].with_extremes(bad=bad)


def level_colours(count: int) -> list[Any]:
    """Beyond the palette's seven, up to 42 of matplotlib's; none is grey, which means missing."""
    if count <= 7:
        return list(COLOURS[:count])
    paired = [c for c in colour_map("tab20").colors if len(set(c)) > 1]
    return [*paired[::2], *paired[1::2], *colour_map("tab20b").colors, *COLOURS[4:]][:count]


def diverging(*arrays: Array, quantile: float = 1.0) -> dict[str, Any]:
    """A colour scale that is white at zero, and grey for NaN."""
    sizes = np.abs(np.concatenate([array[np.isfinite(array)] for array in arrays]))
    limit = (np.quantile(sizes, quantile) if sizes.size else 0) or sizes.max(initial=0) or 1.0
    return {"cmap": colour_map("RdBu_r"), "vmin": -limit, "vmax": limit}


def in_bins(values: Array, most: int) -> Array:
    """The means of at most ``most`` runs of neighbouring columns, without their NaN."""
    if values.shape[1] <= most:
        return values
    starts = np.linspace(0, values.shape[1], most, endpoint=False).astype(int)
    seen = np.isfinite(values)
    counts = np.add.reduceat(seen, starts, axis=1, dtype=float)
    sums = np.add.reduceat(np.where(seen, values, 0.0), starts, axis=1)
    return sums / np.where(counts > 0, counts, np.nan)
