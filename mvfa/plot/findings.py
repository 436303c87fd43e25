"""Pictures of what the factors are: their associations, survival, pathways, and each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from mvfa._typing import Array
from mvfa.plot import style
from mvfa.plot.labels import counted, text
from mvfa.plot.shares import LEVEL
from mvfa.plot.style import COLOURS, DARK_GREY, GREY

MOST_ROWS = 40
"""As many labelled rows, or columns, as fit on a page."""
_DARKEST = 10.0
"""Of -log10 p. Beyond it a test is decided, and a darker shade would hide the weaker findings."""


def check_table(table: Any, dim: str, method: str) -> None:
    if not isinstance(table, xr.Dataset) or "p_adjusted" not in table or dim not in table.dims:
        raise TypeError(f"This needs the Dataset that fit.{method} returns.")


def _evidence(table: xr.Dataset, dim: str) -> Array:
    """``(row, factor)``: -log10 of the adjusted p-values."""
    if not table["p_adjusted"].size:
        raise ValueError("The table is empty, so there is nothing to draw.")
    return -np.log10(np.maximum(table["p_adjusted"].transpose(dim, "factor").values, 1e-300))


def _grid(ax: Any, rows: Sequence[object], columns: Sequence[object]) -> Any:
    width = max(2.0, 0.27 * len(columns)) + 1.6 + style.room_for(rows)
    ax = style.panel(ax, width, max(1.6, 0.24 * len(rows)) + 0.9 + 0.8 * style.room_for(columns))
    style.label_ticks(ax.xaxis, columns)
    style.label_ticks(ax.yaxis, rows)
    style.slant(ax)
    return ax


def draw_associations(table: xr.Dataset, ax: Any) -> Any:
    table = table.isel(factor=slice(MOST_ROWS))
    evidence = _evidence(table, "variable")
    rows = np.sort(np.argsort(-np.nan_to_num(evidence).max(axis=1), kind="stable")[:MOST_ROWS])
    shown = table.isel(variable=rows).transpose("variable", "factor")
    pairs = zip(shown["variable"].values, shown["was_covariate"].values, strict=True)
    names = [f"{name} (covariate)" if fitted else name for name, fitted in pairs]
    ax = _grid(ax, names, shown["factor"].values.tolist())
    colours = style.colour_map("Greens")
    image = ax.imshow(evidence[rows], colours, aspect="auto", vmin=0, vmax=_DARKEST)
    ax.figure.colorbar(image, ax=ax, label="\u2212log10 adjusted p", extend="max", pad=0.02)
    for row, column in np.argwhere(shown["p_adjusted"].values <= LEVEL):
        sign = "+" if shown["effect"].values[row, column] > 0 else "\u2212"
        sign = "\u2022" if shown["kind"].values[row] == "categorical" else sign
        ink = "white" if evidence[rows[row], column] > 0.6 * _DARKEST else "black"
        ax.text(column, row, sign, ha="center", va="center", color=ink)
    remark = f"marked: adjusted p \u2264 {LEVEL}"
    if rest := len(evidence) - len(rows):
        remark += f"; {counted(rest, 'other variable')} not shown"
    style.note(ax, remark)
    return ax


def draw_enrichment(table: xr.Dataset, n: int, ax: Any) -> Any:
    """Each factor in turn adds its best set that is not yet shown, the clearest findings first."""
    table = table.isel(factor=slice(MOST_ROWS)).transpose("feature_set", "factor")
    evidence = np.nan_to_num(_evidence(table, "feature_set"))
    scores = table["score"].values
    found = evidence >= -np.log10(LEVEL)
    place = np.argsort(np.argsort(-np.nan_to_num(np.abs(scores)), axis=0), axis=0)
    by_turn = np.lexsort([-evidence.ravel(), place.ravel(), ~found.ravel()])
    rows = np.array([*dict.fromkeys(by_turn // evidence.shape[1])][:n])
    rows = rows[np.lexsort([-evidence[rows].max(axis=1), evidence[rows].argmax(axis=1)])]
    columns = np.flatnonzero(found[rows].any(axis=0) | ~found.any())
    part = np.ix_(rows, columns)
    names = table["feature_set"].values[rows].tolist()
    ax = _grid(ax, names, table["factor"].values[columns].tolist())
    down, across = np.indices(evidence[part].shape).reshape(2, -1)

    def area(values: Any) -> Any:
        return 6 + 16 * np.minimum(values, _DARKEST)

    dots = ax.scatter(
        across,
        down,
        area(evidence[part].ravel()),
        scores[part].ravel(),
        edgecolors=np.where(found[part].ravel(), "black", GREY),
        linewidths=0.6,
        **style.diverging(scores[part]),
    )
    ax.set(xlim=(-0.6, len(columns) - 0.4), ylim=(len(rows) - 0.4, -0.6))
    for p_value in (LEVEL, 1e-5, 10**-_DARKEST):
        ax.scatter(
            [], [], area(-np.log10(p_value)), "white", edgecolors="black", label=f"{p_value:g}"
        )
    style.legend(ax, "adjusted p", labelspacing=1.1)
    look = {"shrink": 0.5, "anchor": (0, 0), "aspect": 12, "pad": 0.03}
    ax.figure.colorbar(dots, ax=ax, label="score (red: rises with the factor)", **look)
    style.note(
        ax, f"outlined: adjusted p \u2264 {LEVEL}" if found.any() else "no set is significant"
    )
    return ax


def draw_correlations(scores: xr.DataArray, ax: Any) -> Any:
    """``scores`` has NaN for the samples that say nothing of a factor."""
    names = scores["factor"].values.tolist()
    ax = _grid(ax, names, names)
    correlations = scores.to_pandas().corr(min_periods=3).to_numpy()
    image = ax.imshow(correlations, style.colour_map("RdBu_r"), vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation", pad=0.02, shrink=0.8)
    return ax


def draw_survival(ax: Any, name: str, score: Array, outcome: Array, n_groups: int) -> None:
    """Kaplan and Meier's curves. ``outcome`` has the columns time and event, and no gaps."""
    group = (stats.rankdata(score, "min").astype(int) - 1) * n_groups // len(score)
    words = {2: ["low", "high"], 3: ["low", "middle", "high"]}
    titles = words.get(n_groups, ["lowest", *map(str, range(2, n_groups)), "highest"])
    shades = style.colour_map("cividis")(np.linspace(0, 0.85, n_groups))
    for number in np.unique(group):
        time, event = outcome[group == number].T
        curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
        colour = {0: COLOURS[0], n_groups - 1: COLOURS[3]}.get(number, DARK_GREY)
        colour = shades[number] if n_groups > 3 else colour
        label = f"{titles[number]} ({len(time):,}; {counted(int(event.sum()), 'event')})"
        steps = np.append(0, curve.quantiles), np.append(1, curve.probabilities)
        ax.step(*steps, where="post", color=colour, label=label)
        censored = time[event == 0]
        ax.plot(censored, curve.evaluate(censored), "|", color=colour, markersize=5)
    ax.set(xlim=(0, None), ylim=(0, 1.03), ylabel="share without the event")
    style.legend(ax, text(name))
