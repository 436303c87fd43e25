"""Heat maps of samples by features: the data along one factor, and the fitted structure."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.plot import style
from mvfa.plot.features import TopFeatures
from mvfa.plot.labels import text, texts
from mvfa.plot.scatter import MOST_COLUMNS, SampleVariable, draw_strip

_MOST_LINES = 400
_DEVIATIONS = 2.5  # The end of the colour scale; 1% of normal values lie beyond it.
_ROW = 0.15  # Inches, for a label in 8 points.


def _standardised(values: Array) -> Array:
    """Each column less its mean, over its standard deviation, with its NaN left as they are."""
    masked = np.ma.masked_invalid(values)
    centred = masked - masked.mean(axis=0)
    spread = centred.std(axis=0).filled(0)
    return (centred / np.where(spread > 0, spread, 1.0)).filled(np.nan)


def draw_along_factor(
    name: str,
    factor: Array,
    views: Sequence[tuple[TopFeatures, Array]],
    kind: str,
    colour: SampleVariable | None,
) -> Any:
    """Each view comes with its ``(sample, feature)`` values, which are of the ``kind`` named."""
    order, n = np.argsort(factor, kind="stable"), len(factor)
    heights = [4.0, *[1.3] * (colour is not None), *(len(top.at) for top, _ in views)]
    width = 6.5 + style.room_for(label for top, _ in views for label in top.labels)
    levels = (colour and colour.levels) or []
    legend_columns = int(width / (0.8 + style.room_for(levels)))
    legend_rows = 1.2 * -(-len(levels) // legend_columns)
    figure = style.figure(width, 1.1 + _ROW * (sum(heights) + len(heights) + legend_rows))
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    figure.get_layout_engine().set(h_pad=0.02, hspace=0)
    curve = style.in_bins(factor[None, order], MOST_COLUMNS)[0]
    axes[0].stairs(curve, np.linspace(0, n, len(curve) + 1), fill=True, color=style.DARK_GREY)
    style.panel(axes[0]).set_title(f"The top features of {text(name)}: {kind}", fontsize=11)
    axes[0].set_ylabel("factor", fontsize=8)
    if colour is not None:
        draw_strip(axes[1], colour, order, legend_columns)
    look = {"cmap": style.colour_map("RdBu_r"), "vmin": -_DEVIATIONS, "vmax": _DEVIATIONS}
    look |= {"aspect": "auto", "interpolation": "nearest"}
    of_binary = {"cmap": style.colour_map("Greens"), "vmin": 0, "vmax": 1}
    maps = axes[-len(views) :]
    scales: dict[bool, tuple[Any, list[Any]]] = {}
    for ax, title, (top, values) in zip(maps, texts(t.view for t, _ in views), views, strict=True):
        rows = np.argsort(-top.loadings, kind="stable")
        drawn = values if top.binary else _standardised(values)
        shown = style.in_bins(drawn[np.ix_(order, rows)].T, MOST_COLUMNS)
        extent = 0, n, len(rows) - 0.5, -0.5
        image = ax.imshow(shown, extent=extent, **look | (of_binary if top.binary else {}))
        scales.setdefault(top.binary, (image, []))[1].append(ax)
        style.label_ticks(ax.yaxis, [top.labels[row] for row in rows], len(rows))
        upright = style.CHARACTER * 1.1 * len(title) < _ROW * len(rows)
        turn = {"rotation": 270, "va": "bottom"} if upright else {"rotation": 0, "ha": "left"}
        ax.yaxis.set_label_position("right")
        ax.set_ylabel(title, fontsize=9, **turn)
    for ax in axes:
        ax.tick_params(labelsize=8, bottom=ax is axes[-1])
    averaged = f" and averaged in {MOST_COLUMNS} bins" * (n > MOST_COLUMNS)
    gaps = " (grey: missing)" * any(np.isnan(values).any() for _, values in views)
    axes[-1].set_xlabel(f"samples, sorted by the factor{averaged}{gaps}")
    for binary, (image, own) in scales.items():
        n_rows = sum(len(top.at) for top, _ in views if top.binary == binary)
        size = {"shrink": min(1.0, 14 / n_rows), "aspect": min(1.2 * n_rows, 15), "pad": 0.02}
        if binary:
            figure.colorbar(image, ax=own, ticks=[0, 1], **size)
        else:
            figure.colorbar(image, ax=own, label="standard deviations", extend="both", **size)
    return figure


def _clustered(scores: Array) -> Array:
    from scipy.cluster import hierarchy

    if len(scores) < 3 or not scores.size:
        return np.arange(len(scores))
    return hierarchy.leaves_list(hierarchy.linkage(scores, "ward"))


def _spaced(size: int) -> slice:
    return slice(None, None, -(-size // _MOST_LINES))


def draw_structure(factors: Array, sources: Array, views: Mapping[str, tuple[Array, Array]]) -> Any:
    """Each view comes with a mask of its factors, and its loadings on those."""
    rows = [source for source in ("joint", "partial", "individual") if source in sources]
    factors = factors[_spaced(len(factors))]
    orders = [_clustered(factors[:, sources == source]) for source in rows]
    figure = style.figure(1 + min(2.8 * len(views), 15), 0.6 + 2.4 * len(rows))
    axes = figure.subplots(len(rows), len(views), squeeze=False)
    for column, name, (own, loadings) in zip(axes.T, texts(views), views.values(), strict=True):
        loadings, parts = loadings[_spaced(len(loadings))], []
        for source, order in zip(rows, orders, strict=True):
            scores = factors[order][:, own] * (sources[own] == source)
            parts.append(scores @ loadings[_clustered(loadings * scores.std(axis=0))].T)
        colours = style.diverging(*parts, quantile=0.99)
        for ax, source, part in zip(column, rows, parts, strict=True):
            image = ax.imshow(part, aspect="auto", interpolation="nearest", **colours)
            ax.set(xticks=[], yticks=[], xlabel="features" * (source == rows[-1]))
            if source not in sources[own]:
                ax.text(0.5, 0.5, "none", ha="center", transform=ax.transAxes)
        column[0].set_title(textwrap.fill(name, 18 if len(views) > 5 else 36), fontsize=10)
        figure.colorbar(image, ax=column, location="bottom", shrink=0.8, aspect=15, pad=0.02)
    for ax, source in zip(axes[:, 0], rows, strict=True):
        kind = source if len(views) > 1 else "fitted"
        ax.set_ylabel(f"{kind} structure\nsamples")
    return figure
