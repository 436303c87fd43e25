"""Pictures of shares of variance: by source, by factor and by covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.plot import style
from mvfa.plot.labels import counted, text, texts
from mvfa.plot.style import DARK_GREY, GREY, SOURCE_COLOURS, TERM_COLOURS

LEVEL = 0.05
"""The adjusted p-value up to which a share counts as supported."""
_MOST_TERMS = 6
_LABELLED_SHARE = 0.08  # A narrower bar has no room for its number.
_Part = tuple[object, Array, str, Array | None]
_LIGHT = (GREY, SOURCE_COLOURS["individual"], TERM_COLOURS[1])


def _of_deviance(likelihood: str) -> bool:
    return not LIKELIHOODS[likelihood].identity_link


def measure(likelihoods: Mapping[str, str]) -> str:
    """What the views' shares are shares of."""
    kinds = {"deviance" if _of_deviance(kind) else "variance" for kind in likelihoods.values()}
    return kinds.pop() if len(kinds) == 1 else "variance (\u2020: of deviance)"


def view_labels(likelihoods: Mapping[str, str]) -> list[str]:
    """The views, marked where only some have shares of deviance."""
    marked = [name for name, kind in likelihoods.items() if _of_deviance(kind)]
    if len(marked) == len(likelihoods):
        return marked
    return [f"{name}\u2020" if name in marked else name for name in likelihoods]


def _stacked_bars(ax: Any, rows: Sequence[object], parts: Sequence[_Part]) -> None:
    """One bar for each row. A part has a name, its shares, a colour, and the rows to star."""
    left = np.zeros(len(rows))
    narrow: list[list[str]] = [[] for _ in rows]
    for name, (_, shares, colour, starred) in zip(texts(p[0] for p in parts), parts, strict=True):
        ax.barh(range(len(rows)), shares, 0.75, left, color=colour, label=name)
        for row, share in enumerate(shares):
            star = "*" * bool(starred is not None and starred[row])
            if share >= _LABELLED_SHARE:
                ink = "black" if colour in _LIGHT else "white"
                at = left[row] + share / 2, row
                ax.text(*at, f"{share:.0%}{star}", ha="center", va="center", fontsize=8, color=ink)
            elif star:
                narrow[row].append(name + star)
        left = left + shares
    # A star on a sliver could be anyone's, so such parts are named beside their row.
    pairs = zip(texts(rows), narrow, strict=True)
    names = [row + f" ({', '.join(parts)})" * bool(parts) for row, parts in pairs]
    ax.set_yticks(range(len(rows)), names, fontsize=9)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(lambda value, position: f"{value:.0%}")
    style.legend(ax)


def named_sources(shares: xr.DataArray) -> xr.DataArray:
    """``(view, source)`` shares as they are shown. One view has nothing joint or individual."""
    if shares.sizes["view"] > 1:
        return shares
    return shares.sel(source=["joint", "noise"]).assign_coords(source=["factors", "noise"])


def draw_sources(ax: Any, shares: xr.DataArray, likelihoods: Mapping[str, str]) -> None:
    colours = SOURCE_COLOURS | {"factors": SOURCE_COLOURS["joint"]}
    shares = named_sources(shares)
    sources = shares["source"].values.tolist()
    parts = [(s, shares.sel(source=s).values, colours.get(s, GREY), None) for s in sources]
    _stacked_bars(ax, view_labels(likelihoods), parts)
    ax.set_xlabel(f"share of {measure(likelihoods)}")


def draw_factor_shares(
    ax: Any, shares: xr.DataArray, touches: Array, shown: Array, likelihoods: Mapping[str, str]
) -> None:
    """``shares`` and ``touches`` are ``(view, factor)``. The factors not shown make one row."""
    values = np.where(touches, shares, np.nan).T[shown]
    rows = shares["factor"].values[shown].tolist()
    limit = np.nanmax(values) or 1.0  # The last row adds up many factors, so it has no say.
    if rest := shares.shape[1] - len(shown):
        others = np.delete(shares.values, shown, axis=1).sum(axis=1)
        values = np.vstack([values, np.where(np.delete(touches, shown, 1).any(1), others, np.nan)])
        rows.append(counted(rest, "other factor"))
        ax.axhline(len(shown) - 0.5, color="black", linewidth=0.8)
    coloured = np.where(np.arange(len(rows))[:, None] < len(shown), values, np.nan)
    colours = style.colour_map("Purples", bad="white")
    # The scale starts below 0, so that a tiny share differs from a view that is not touched.
    ax.imshow(coloured, colours, aspect="auto", vmin=-0.08 * limit, vmax=limit)
    for row, column in np.argwhere(np.isfinite(values)):
        ink = "white" if coloured[row, column] > 0.55 * limit else "black"
        words = "<0.1" if values[row, column] < 0.0005 else f"{100 * values[row, column]:.1f}"
        ax.text(column, row, words, ha="center", va="center", fontsize=8, color=ink)
    style.label_ticks(ax.yaxis, rows, len(rows))
    style.label_ticks(ax.xaxis, view_labels(likelihoods))
    if style.room_for(likelihoods) > 0.5:  # The width of a column.
        style.slant(ax)
    ax.spines[:].set(visible=True, color=GREY)
    ax.set_xlabel(f"% of each view's {measure(likelihoods)}")


def supported(p_values: xr.DataArray, effects: xr.Dataset) -> xr.DataArray:
    """Which of a fit's effects a test supports; one that was not tested is not."""
    for dim, known in effects.indexes.items():
        if strangers := [name for name in p_values[dim].values if name not in known]:
            raise ValueError(
                f"The test has the {dim}s {listing(strangers)}, which this fit lacks. Test the "
                "same covariates, with ranks=fit."
            )
    return p_values.reset_coords(drop=True).reindex_like(effects).transpose(..., "term") <= LEVEL


def draw_effects(ax: Any, effects: xr.Dataset, adjusted: bool) -> None:
    """``effects`` is over blocks or factors, and terms of which the last is the unexplained.

    It may hold the variable ``supported``, which puts stars.
    """
    raw = effects["share"].isel(term=slice(-1))
    adjusted = adjusted and bool(effects["adjusted_share"].notnull().all())
    shares = effects["adjusted_share"].isel(term=slice(-1)).clip(0, 1) if adjusted else raw
    tested = "supported" in effects
    stars = effects["supported"].values[:, :-1] if tested else np.zeros(shares.shape, bool)
    values, terms, unit = shares.values, shares["term"].values, str(shares.dims[0])
    shown = np.sort(np.lexsort([-values.max(axis=0), ~stars.any(axis=0)])[:_MOST_TERMS])
    parts: list[_Part] = [
        (terms[t], values[:, t], TERM_COLOURS[i], stars[:, t]) for i, t in enumerate(shown)
    ]
    if len(terms) > len(shown):
        others = np.delete(values, shown, axis=1).sum(axis=1)
        parts.append(
            (counted(len(terms) - len(shown), "other term"), others, TERM_COLOURS[-1], None)
        )
    # Shrunk effects can be adjusted upwards, and then nothing is left to put down to chance.
    chance = (raw - shares).sum("term").values.clip(min=0)
    if chance.any():
        parts.append(("chance", chance, DARK_GREY, None))
    parts.append(("unexplained", (1 - values.sum(axis=1) - chance).clip(min=0), GREY, None))
    _stacked_bars(ax, shares[unit].values.tolist(), parts)
    ax.set_xlabel(f"{'adjusted ' * adjusted}share of the {text(unit)}'s variance")
    if tested:
        ax.set_xlabel(f"{ax.get_xlabel()}\n* supported by the test (adjusted p \u2264 {LEVEL})")
