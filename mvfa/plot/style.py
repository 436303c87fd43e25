"""Colours, axes and labels that all the pictures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mvfa._messages import require
from mvfa._typing import Array

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
GREY = "#BBBBBB"
MARKERS = "osD^vP"
LINES = ("-", "--", ":", "-.")


def grid(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    size = {"figsize": (width, height), "layout": "constrained", "squeeze": False}
    return pyplot.subplots(rows, columns, **size, **options)


def panel(ax: Any, width: float = 6.0, height: float = 3.8) -> Any:
    if ax is None:
        ax = grid(1, 1, width, height)[1][0, 0]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object) -> str:
    """A user's label, shortened, and safe from being read as mathematics or hidden in a legend."""
    full = str(label)
    short = full if len(full) <= 32 else full[:18] + "\u2026" + full[-13:]
    return " " * short.startswith("_") + short.replace("$", r"\$")


def label_ticks(axis: Any, labels: Sequence[object], most: int = 80) -> None:
    """One tick for each label, thinned out beyond ``most``."""
    kept = range(0, len(labels), -(-len(labels) // most) or 1)
    axis.set_ticks(kept, [text(labels[i]) for i in kept], fontsize=9 if len(kept) < 25 else 7)


def legend(ax: Any, title: object = None) -> None:
    count = len(ax.get_legend_handles_labels()[1])
    options = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": 8}
    ax.legend(title=title and text(title), ncols=1 + (count - 1) // 20, **options)


def line_styles(count: int) -> Iterable[dict[str, str]]:
    return ({"color": COLOURS[i % 7], "linestyle": LINES[i // 7 % 4]} for i in range(count))


def diverging(*arrays: Array, quantile: float = 1.0) -> dict[str, Any]:
    """A colour scale that is white at zero, and grey for NaN."""
    sizes = np.abs(np.concatenate([array[np.isfinite(array)] for array in arrays]))
    limit = (np.quantile(sizes, quantile) if sizes.size else 0) or 1.0
    colours = require("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad=GREY)
    return {"cmap": colours, "vmin": -limit, "vmax": limit}


def stacked_bars(ax: Any, rows: Sequence[object], parts: dict[Any, tuple[Array, str]]) -> None:
    """Horizontal bars of shares, one for each row."""
    left = np.zeros(len(rows))
    for name, (shares, colour) in parts.items():
        ax.barh(range(len(rows)), shares, 0.7, left, color=colour, label=text(name))
        for row in np.flatnonzero(shares >= 0.07):
            ink = "white" if colour in ("#0072B2", "#000000", "#009E73", "#D55E00") else "black"
            at = left[row] + shares[row] / 2, row
            ax.text(*at, f"{shares[row]:.0%}", ha="center", va="center", fontsize=8, color=ink)
        left = left + shares
    label_ticks(ax.yaxis, rows)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(lambda value, position: f"{value:.0%}")
    legend(ax)
