"""Each sample's noise level in each view, with the doubtful samples named."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa.plot import style
from mvfa.plot.labels import counted, text

LOOKS = {
    "noisy": {"color": style.COLOURS[3], "marker": "o"},
    "extreme": {"color": style.COLOURS[4], "marker": "D"},
    "mismatch": {"color": style.COLOURS[0], "marker": "s"},
}
HALF_BAND = 0.36
MOST_NAMED = 6
"""In one view. More names would run into each other."""


def draw_diagnostics(noise: xr.DataArray, table: pd.DataFrame, positions: Any, ax: Any) -> Any:
    """``positions`` are those of the ``table``'s samples among the rows of ``noise``."""
    views = noise["view"].values.tolist()
    ax = style.panel(ax, 6.5 + style.room_for(views), 1.2 + 0.95 * len(views))
    for k, name in enumerate(views):
        levels = noise.values[:, k]
        # The samples are spread over their view's band, so that equal levels stay apart.
        band = np.linspace(k - HALF_BAND, k + HALF_BAND, len(levels))
        of_view = np.flatnonzero(table["view"] == name)
        band[positions[of_view]] = np.nan
        ax.scatter(levels, band, s=8, color=style.GREY, linewidths=0, rasterized=True)
        lines = np.linspace(k - HALF_BAND, k + HALF_BAND, MOST_NAMED)
        for number, found in enumerate(of_view):
            point = levels[positions[found]], lines[number % MOST_NAMED]
            ax.scatter(*point, s=26, zorder=3, **LOOKS[table["finding"].iloc[found]])
            if number < MOST_NAMED:
                match = table["matches"].iloc[found]
                words = text(table["sample"].iloc[found])
                words += "" if match is None else f" suits {text(match)}"
                ax.annotate(
                    words, point, (5, 0), textcoords="offset points", fontsize=7, va="center"
                )
    for finding, look in LOOKS.items():
        if (table["finding"] == finding).any():
            ax.scatter([], [], s=26, label=finding, **look)
    ax.set_xscale("log")
    ax.set_xlim(min(np.nanmin(noise), 0.7) / 1.3, max(np.nanmax(noise), 2) ** 1.25 * 1.5)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.axvline(1, color=style.DARK_GREY, linewidth=0.6, zorder=0)
    style.label_ticks(ax.yaxis, views)
    ax.set(xlabel="noise variance, relative to a usual sample's", ylim=(len(views) - 0.5, -0.5))
    style.note(ax, counted(table["sample"].nunique(), "doubtful sample"))
    if len(table):
        style.legend(ax)
    return ax
