"""Pictures along the samples: factors against each other and by group, and who has which view."""

import re
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from mvfa._typing import Array
from mvfa.plot import style
from mvfa.plot.labels import counted, texts
from mvfa.plot.style import COLOURS, DARK_GREY, GREY

MOST_LEVELS = 42
MOST_COLUMNS = 500
"""About the pixels across a panel. More samples than this are averaged with their neighbours."""
_FEWEST_NUMBERS = 5  # Fewer distinct numbers are codes of groups, such as 0 and 1.
_MOST_DOTS = 300  # Beside one box; the box itself describes all of its samples.
_DAYS = "days since 1970-01-01"


def _padded(label: str) -> str:
    """With zeros before its numbers, so that cluster 2 sorts before cluster 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label)


class SampleVariable:
    """Something known of each sample, as numbers on a scale or as the codes of levels."""

    def __init__(self, values: Any, title: str, continuous: bool = False) -> None:
        """``title`` is ready to draw."""
        series = pd.Series(values).reset_index(drop=True)
        known = series.dropna()
        self.title, self.missing = title, series.isna().to_numpy()
        self._calendar = getattr(known.iloc[0], "calendar", None) if len(known) else None
        self.dates = bool(self._calendar) or series.dtype.kind == "M"
        self.levels: list[str] | None = None
        numeric = self._calendar or series.dtype.kind in "fiuMm"
        if numeric and (continuous or known.nunique() >= _FEWEST_NUMBERS):
            self.numbers = self._in_days(series).to_numpy(float, na_value=np.nan)
            return
        codes, levels = pd.factorize(known if numeric else known.astype(object).map(str))
        order = np.argsort(levels if numeric else [_padded(level) for level in levels])
        self.numbers, self.levels = np.full(len(series), np.nan), texts(levels[order].tolist())
        self.numbers[~self.missing] = np.argsort(order)[codes]

    def _in_days(self, values: Any) -> Any:
        """Numbers as they are; dates and durations in days."""
        if self._calendar:
            return values.map(lambda date: cftime.date2num(date, _DAYS), "ignore").astype(float)
        if values.dtype.kind == "M":
            values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
        return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values

    @property
    def drawable(self) -> bool:
        return len(self.levels or ()) <= MOST_LEVELS

    def mark(self, axis: Any) -> None:
        """Write dates along an axis that shows `numbers`, if they are dates."""
        if not self.dates:
            return
        short = bool(np.nanmax(self.numbers) - np.nanmin(self.numbers) < 10)

        def date(days: float, position: object) -> str:
            if self._calendar:
                moment = cftime.num2date(days, _DAYS, self._calendar)
            else:
                moment = pd.Timestamp(days, unit="D")
            return moment.strftime("%Y-%m-%d" + " %H:%M" * short)

        axis.set_major_formatter(date)


def _dots(count: int) -> dict[str, Any]:
    """Smaller and paler for more samples, so that a crowd still shows its density."""
    size, alpha = np.clip(6000 / count, 1.5, 26), np.clip((3000 / count) ** 0.4, 0.2, 1)
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": count > 5000}


def draw_factors(ax: Any, scores: xr.DataArray, colour: SampleVariable | None) -> None:
    """Two factors against each other, or one against the samples' numbers."""
    x, y, *_ = *scores.values.T, np.arange(len(scores))
    names, dots = [*texts(scores["factor"].values), "sample number"], _dots(len(x))
    ax.set(xlabel=names[0], ylabel=names[1])
    if colour is None:
        ax.scatter(x, y, color=COLOURS[0], **dots)
        return
    numbers, missing = colour.numbers, colour.missing
    if colour.levels is None:
        points = ax.scatter(x, y, c=numbers, cmap="viridis", **dots | {"alpha": 1})
        colour.mark(ax.figure.colorbar(points, ax=ax, label=colour.title).ax.yaxis)
    colours = style.level_colours(len(colour.levels or ()))
    for code, level in enumerate(colour.levels or ()):
        own = numbers == code
        look = {"color": colours[code], "marker": style.MARKERS[code % 6]}
        # Small groups lie on top, where large ones cannot hide them.
        ax.scatter(x[own], y[own], label=level, zorder=2 - own.mean(), **look, **dots)
    if missing.any():
        ax.scatter(x[missing], y[missing], color=GREY, label="missing", zorder=0.9, **dots)
    if colour.levels is not None:
        key = style.legend(ax, markerscale=np.sqrt(26 / dots["s"]))
        key.set_title(colour.title)
        for handle in key.legend_handles:
            handle.set_alpha(1)
    elif missing.any():
        ax.legend(fontsize=8, markerscale=np.sqrt(26 / dots["s"]))


def draw_groups(axes: Sequence[Any], scores: xr.DataArray, group: SampleVariable) -> None:
    """A panel for each factor, with a box for each level, or a scatter along a number."""
    codes = np.where(group.missing, len(group.levels or ()), group.numbers)
    levels = [*(group.levels or ()), *["missing"] * bool(group.missing.any())]
    colours = [*style.level_colours(len(group.levels or ())), GREY]
    generator = np.random.default_rng(0)
    for ax, name, values in zip(axes, texts(scores["factor"].values), scores.values.T, strict=True):
        ax.set_title(name, fontsize=10)
        if group.levels is None:
            ax.scatter(group.numbers, values, color=COLOURS[0], **_dots(len(values)))
            group.mark(ax.xaxis)
            style.slant(ax)
            continue
        for row in range(len(levels)):
            own = values[codes == row]
            some = generator.permutation(own)[:_MOST_DOTS]
            heights = row + generator.uniform(-0.28, 0.28, len(some))
            ax.scatter(some, heights, s=8, color=colours[row], alpha=0.6, linewidths=0)
            least, lower, median, upper, most = np.percentile(own, [0, 25, 50, 75, 100])
            ax.hlines([row, row], [least, upper], [lower, most], DARK_GREY, linewidth=0.5)
            ax.barh(row, upper - lower, 0.7, lower, fill=False, linewidth=0.8)
            ax.vlines(median, row - 0.35, row + 0.35, "black", linewidth=1.6)
        ax.use_sticky_edges = False
        rows = [f"{level} ({np.sum(codes == row):,})" for row, level in enumerate(levels)]
        ax.set_yticks(range(len(rows)), rows)
        ax.tick_params(labelsize=8)
        ax.set_ylim(len(rows) - 0.5, -0.5)
    across, down = ("factor value", group.title)[:: 1 if group.levels else -1]
    axes[0].figure.supxlabel(across, fontsize=10)
    axes[0].figure.supylabel(down, fontsize=10)


def draw_strip(ax: Any, colour: SampleVariable, order: Array, legend_columns: int) -> None:
    """One row of colours for the samples in ``order``; of very many, evenly spaced ones."""
    shown = order[np.linspace(0, len(order) - 1, min(len(order), MOST_COLUMNS)).astype(int)]
    look = {"aspect": "auto", "interpolation": "nearest", "extent": (0, len(order), 1, 0)}
    if colour.levels is None:
        image = ax.imshow(colour.numbers[None, shown], style.colour_map("viridis"), **look)
        bar = ax.figure.colorbar(image, ax.inset_axes((1.02, 0, 0.02, 2.4)))
        bar.ax.tick_params(labelsize=7)
        colour.mark(bar.ax.yaxis)
    else:
        colours = style.level_colours(len(colour.levels))
        keys = [ax.fill([], [], color=c)[0] for c in colours]
        palette = np.array([key.get_facecolor() for key in [*keys, ax.fill([], [], GREY)[0]]])
        ax.imshow(palette[np.nan_to_num(colour.numbers[None, shown], nan=-1).astype(int)], **look)
        place = {"loc": "outside lower center", "ncols": legend_columns}
        ax.figure.legend(keys, colour.levels, frameon=False, fontsize=8, **place)
    ax.set_yticks([0.5], [colour.title], fontsize=8)


def draw_coverage(ax: Any, shares: xr.DataArray) -> None:
    """``shares`` is ``(view, sample)``. Samples that have the same views stand together."""
    values, present = shares.values, shares.values > 0
    order = np.lexsort([-values.sum(axis=0), *~present[::-1], -present.sum(axis=0)])
    views, n = shares.shape
    # Any observed value at all is darker than an absent view.
    colours = style.colour_map("Blues", bad="white")
    binned = style.in_bins(values[:, order], MOST_COLUMNS)
    look = {"aspect": "auto", "interpolation": "nearest", "extent": (0, n, views - 0.5, -0.5)}
    image = ax.imshow(np.where(binned > 0, binned, np.nan), colours, vmin=-0.4, vmax=1.2, **look)
    bar = ax.figure.colorbar(image, ax=ax, label="features observed", pad=0.02, aspect=12)
    bar.ax.set_ylim(0, 1)
    bar.ax.yaxis.set_major_formatter(lambda value, position: f"{value:.0%}")
    ax.hlines(np.arange(views - 1) + 0.5, 0, n, "white", linewidth=2)
    rows = zip(texts(shares["view"].values), present.sum(axis=1), strict=True)
    ax.set_yticks(range(views), [f"{name} ({count:,})" for name, count in rows], fontsize=9)
    ax.set_xlabel("samples, sorted by the views that they have (white: absent)")
    style.note(ax, f"{present.all(axis=0).sum():,} of {counted(n, 'sample')} have every view")
