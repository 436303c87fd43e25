"""The samples in the plane of two factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing, require
from mvfa._typing import Array
from mvfa.plot import canvas, colors
from mvfa.plot.choosing import factor_names, one_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvfa.result import SIFAResult


def factors(fit: SIFAResult, x: str | None, y: str | None, color: Any, ax: Axes | None) -> Axes:
    scores = fit.factors
    x, y = (n if n is None else one_factor(scores, n, "An axis shows one factor") for n in (x, y))
    spare = (name for name in factor_names(scores, None) if name not in (x, y))
    x, y = x or next(spare, None), y or next(spare, None)
    if y is None:
        x, y = None, x
    across = np.arange(len(scores)) if x is None else scores.sel(factor=x).values
    points = np.array([across, scores.sel(factor=y).values])
    coloring = None if color is None else _coloring(scores, color)

    ax = canvas.panel(ax, 5.0 if color is None else 6.0, 4.2)
    size = float(np.clip(12_000 / len(scores), 1, 32))
    look = {"s": size, "linewidths": 0, "rasterized": len(scores) > 5000}
    if coloring is None:
        ax.scatter(*points, color=colors.BLUE, **look)
    else:
        _colored(ax, points, *coloring, look)
    ax.set_xlabel(f"position along {canvas.text(scores.dims[0])}" if x is None else canvas.text(x))
    ax.set_ylabel(canvas.text(y))
    return ax


def _coloring(scores: xr.DataArray, color: Any) -> tuple[pd.Index, str]:
    """A value for each sample, and their title."""
    dim = scores.dims[0]
    if isinstance(color, str):
        known = [name for name, values in scores.coords.items() if values.dims == (dim,)]
        # A result adds an underscore to a sample coordinate called "block" or "factor".
        name = f"{color}_" if color in ("block", "factor") else color
        if name not in known:
            raise ValueError(
                f"color={color!r} is not a coordinate with one value for each sample; choose from "
                f"{listing(known, 30)}, or pass the values, as in color=ds[{color!r}]."
            )
        return canvas.as_index(scores[name]), canvas.titled(color, scores[name])
    if np.ndim(color) != 1:
        raise ValueError(
            "color must name a sample coordinate or hold one value for each sample, but its "
            f"shape is {np.shape(color)}."
        )
    labels, title = None, ""
    if isinstance(color, xr.DataArray):
        values, labels = canvas.as_index(color), color.indexes.get(color.dims[0])
        title = "" if color.name is None else canvas.titled(color.name, color)
    else:
        values = pd.Index(color)
        if isinstance(color, pd.Series):
            labels, title = color.index, "" if color.name is None else canvas.text(color.name)
    samples = scores.indexes.get(dim)
    if labels is None or samples is None or samples.equals(labels):
        if len(values) != len(scores):
            raise ValueError(f"color has {len(values)} values for {len(scores)} samples.")
        return values, title
    if not labels.is_unique:
        raise ValueError(f"color repeats the samples {listing(labels[labels.duplicated()])}.")
    if len(lacking := samples[~samples.isin(labels)]):
        raise ValueError(f"color is matched by label, and lacks the samples {listing(lacking)}.")
    return values[labels.get_indexer(samples)], title


def _colored(ax: Axes, points: Array, values: pd.Index, title: str, look: dict[str, Any]) -> None:
    numbers, levels = canvas.continuous(values), None
    if numbers is None:
        codes, levels = _levels(values)
        numbers = np.where(codes < 0, np.nan, codes)
    if dated := numbers.dtype.kind == "M":
        numbers = np.asarray(require("matplotlib.dates", "plot").date2num(numbers))
    known, handles, labels = np.isfinite(numbers), [], []
    if levels is not None and len(levels) <= colors.N_STYLES:
        for code, level in enumerate(levels):
            color, marker = colors.style(code)
            handles.append(ax.scatter(*points[:, codes == code], c=color, marker=marker, **look))
            labels.append(canvas.text(level))
    elif known.any():
        dots = ax.scatter(*points[:, known], c=numbers[known], cmap=colors.SEQUENTIAL, **look)
        bar = ax.figure.colorbar(dots, ax=ax, label=title)
        if dated:
            canvas.tidy_dates(bar.ax.yaxis)
        elif levels is not None:
            canvas.name_ticks(bar.ax.yaxis, levels)
    in_legend = bool(handles)
    if not known.all():
        handles.append(ax.scatter(*points[:, ~known], color=colors.GREY, zorder=0.9, **look))
        labels.append("missing")
    if handles:
        legend = (
            canvas.legend(ax, handles, labels, title)
            if in_legend
            else ax.legend(handles, labels, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
        )
        for handle in legend.legend_handles:
            handle.set_sizes([32])


def _levels(values: pd.Index) -> tuple[Array, pd.Index]:
    """Codes, -1 for a gap, and the levels: a categorical's in its order, others sorted."""
    flat = values.to_flat_index()
    try:
        return flat.factorize(sort=True)
    except TypeError:
        return flat.factorize()
