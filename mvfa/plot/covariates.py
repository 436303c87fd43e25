"""What the covariates do to the factors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mvfa._messages import check_integer
from mvfa._typing import Array
from mvfa.plot import canvas, colors
from mvfa.plot.choosing import Factors, factor_names, one_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvfa.result import SIFAResult


def _supervised(fit: SIFAResult, factor: Factors) -> list[str]:
    """The factors that are meant, in a fit that has covariates."""
    if not fit.options["covariates"]:
        raise ValueError("The fit has no covariates to draw; pass covariates= to ds.sifa.fit.")
    return factor_names(fit.factor_variance, factor)


def coefficients(fit: SIFAResult, factor: Factors, n: int, ax: Axes | None) -> Axes:
    check_integer("n", n, 1)
    names = _supervised(fit, factor)
    try:
        table = fit.coefficients.sel(factor=names)
    except AttributeError:
        raise ValueError(
            f"The {fit.options['covariate_model']['name']} covariate model has no coefficients; "
            "use plot.partial_effect(term)."
        ) from None
    total, table = len(table), table[canvas.largest(np.abs(table.values).max(axis=1), n)]
    rows = table["covariate"].values.tolist()
    if len(names) == 1:
        ax = canvas.bars(ax, table.values[:, 0], rows)
        ax.set(xlabel="coefficient", title=canvas.text(names[0]))
    else:
        ax = canvas.by_factor(ax, table, rows, "coefficient")
    if len(rows) < total:
        ax.set_ylabel(f"largest {len(rows)} of {total:,}")
    return ax


def covariate_effects(fit: SIFAResult, n: int, ax: Axes | None) -> Axes:
    check_integer("n", n, 1)
    _supervised(fit, None)
    effects = fit.covariate_effects().drop_sel(term="unexplained")
    blocks, terms = effects["block"].values, effects["term"].values
    shown = canvas.largest(effects["share"].values.ravel(), n)
    share, adjusted = (effects[name].values.ravel()[shown] for name in ("share", "adjusted_share"))
    block, term = np.divmod(shown, len(terms))
    rows = np.arange(len(shown))

    ax = canvas.panel(ax, 7.0, 1.3 + 0.27 * len(rows))
    drawn = {"share": ax.barh(rows, share, 0.76, color=colors.SKY, alpha=0.55)}
    if np.isfinite(adjusted).any():
        drawn["adjusted for\nchance"] = ax.barh(rows, adjusted, 0.36, color=colors.BLUE)
    ax.axvline(0, color="grey", linewidth=0.8)
    for edge in np.flatnonzero(np.diff(block)):
        ax.axhline(edge + 0.5, color=colors.GREY, linewidth=0.6)
    names = [f"{blocks[b]}: {terms[t]}" for b, t in zip(block, term, strict=True)]
    canvas.name_ticks(ax.yaxis, names)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="share of the block's variance")
    ax.xaxis.set_major_formatter(_percent)
    if len(rows) < effects["share"].size:
        ax.set_ylabel(f"largest {len(rows)} of {effects['share'].size:,}")
    canvas.legend(ax, [*drawn.values()], [*drawn])
    return ax


def _percent(value: float, position: object) -> str:
    return f"{round(100 * value, 8) + 0.0:g}%"


def partial_effect(fit: SIFAResult, term: str | None, factor: Factors, ax: Axes | None) -> Axes:
    names = _supervised(fit, factor)
    term = fit.options["covariates"][0] if term is None else term
    effect = fit.partial_effect(term).sel(factor=names)
    if factor is None:
        # The lines of a 2-D term are its columns, so there is room for only one factor.
        room = len(colors.SERIES) if effect.ndim == 2 else 1
        spread = np.ptp(effect.values, axis=-2).reshape(-1, len(names)).max(axis=0)
        effect = effect.isel(factor=canvas.largest(spread, room))
    if effect.ndim == 2:
        ax = _by_factor(effect, ax)
        ax.set_xlabel(canvas.titled(term, effect[effect.dims[0]]))
    else:
        why = f"The term {term!r} has several columns, which are drawn for one factor"
        ax = _by_column(effect.sel(factor=one_factor(effect, None, why)), ax)
        ax.set_xlabel(canvas.titled(term, effect["value"]))
    ax.axhline(0, color="grey", linewidth=0.8, zorder=1)
    drawn = effect["factor"].values
    ax.set_ylabel(f"effect on {canvas.text(drawn[0]) if len(drawn) == 1 else 'the factor'}")
    if factor is None and len(drawn) < len(names):
        ax.set_title(f"The {len(drawn)} of {len(names)} factors that it moves most", size="medium")
    return ax


def _line(ax: Axes, x: Array, y: Array, number: int) -> object:
    color, marker = colors.style(number)
    if x.dtype.kind == "M":
        canvas.tidy_dates(ax.xaxis)
    return ax.plot(x, y, color=color, marker=marker, markersize=4, markevery=0.25)[0]


def _by_factor(effect: xr.DataArray, ax: Axes | None) -> Axes:
    points, count = effect.indexes[effect.dims[0]], effect.shape[1]
    ax = canvas.panel(ax, 6.5)
    if (x := canvas.continuous(points)) is not None:
        drawn = [_line(ax, x, values, j) for j, values in enumerate(effect.values.T)]
    else:
        drawn = []
        for j, values in enumerate(effect.values.T):
            color, marker = colors.style(j)
            x = np.arange(len(points)) + 0.6 * (j - (count - 1) / 2) / count
            ax.vlines(x, 0, values, color=color, linewidth=1)
            drawn += ax.plot(x, values, color=color, marker=marker, linestyle="none")
        ax.set_xlim(-0.5, len(points) - 0.5)
        canvas.name_ticks(ax.xaxis, points)
    if count > 1:
        canvas.legend(ax, drawn, [*map(canvas.text, effect["factor"].values)])
    return ax


def _by_column(effect: xr.DataArray, ax: Axes | None) -> Axes:
    """A line for each column of a 2-D term; the strongest are named, and the others grey."""
    ax = canvas.panel(ax, 6.5)
    x, y = effect["value"].values, effect.values
    x = x / np.timedelta64(1, "D") if x.dtype.kind == "m" else x
    named = canvas.largest(np.ptp(y, axis=1), len(colors.SERIES))
    drawn = [_line(ax, x[column], y[column], j) for j, column in enumerate(named)]
    labels = [*map(canvas.text, effect["covariate"].values[named])]
    if len(rest := np.setdiff1d(np.arange(len(y)), named)):
        drawn += ax.plot(x[rest].T, y[rest].T, color=colors.GREY, linewidth=0.7, zorder=1)[:1]
        labels.append(f"{len(rest)} more")
    canvas.legend(ax, drawn, labels)
    return ax
