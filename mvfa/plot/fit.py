"""Pictures of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import cftime
import numpy as np
import pandas as pd

from mvfa._messages import check_choice, check_integer, listing
from mvfa.plot import style
from mvfa.plot.features import draw_loadings, draw_structure
from mvfa.plot.style import COLOURS, GREY, panel, text

if TYPE_CHECKING:
    from mvfa.results.fit import SIFAResult

_DAYS = "days since 1970-01-01"


class FitPlots:
    """``fit.plot``. A method that draws one panel takes ``ax`` and returns its Axes."""

    def __init__(self, fit: "SIFAResult") -> None:
        self._fit = fit

    def _factors(self, *wanted: str | None) -> list[str]:
        names = self._fit.factor_variance["factor"].values.tolist()
        if not names:
            raise ValueError("This fit has no factors to draw: every rank is 0.")
        for name in filter(None, wanted):
            check_choice("factor", name, names)
        return names

    def _terms(self) -> list[str]:
        if not (terms := self._fit.options["covariates"]):
            raise ValueError("This fit has no covariates to draw.")
        return terms

    def variance(self, *, ax: Any = None) -> Any:
        """Each view's variance, by source."""
        shares = self._fit.variance_explained()
        ax = panel(ax, height=1.2 + 0.45 * len(shares))
        colours = {"joint": COLOURS[0], "partial": COLOURS[2], "individual": COLOURS[1]}
        sources = shares["source"].values.tolist()
        parts = {s: (shares.sel(source=s).values, colours.get(s, GREY)) for s in sources}
        style.stacked_bars(ax, shares["view"].values.tolist(), parts)
        ax.set_xlabel("share of variance")
        return ax

    def covariate_effects(self, *, adjusted: bool = True, ax: Any = None) -> Any:
        """Each block's variance, by term; ``adjusted`` sets apart what chance would explain."""
        self._factors(), self._terms()
        effects = self._fit.covariate_effects()
        raw = effects["share"].isel(term=slice(-1))
        shares = raw
        if adjusted and effects["adjusted_share"].notnull().all():
            shares = effects["adjusted_share"].isel(term=slice(-1)).clip(min=0)
        shown = np.sort(np.argsort(-shares.max("block").values)[:6])
        parts = {
            shares["term"].values[t]: (shares.values[:, t], COLOURS[i]) for i, t in enumerate(shown)
        }
        if shares.shape[1] > len(shown):
            parts["other terms"] = np.delete(shares.values, shown, axis=1).sum(axis=1), COLOURS[7]
        if shares is not raw:
            parts["chance"] = (raw - shares).sum("term").values, "#777777"
        parts["unexplained"] = effects["share"].values[:, -1], GREY
        ax = panel(ax, height=1.4 + 0.45 * len(shares))
        style.stacked_bars(ax, shares["block"].values.tolist(), parts)
        ax.set_xlabel("share of the block's variance")
        return ax

    def factors(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        color: str | None = None,
        ax: Any = None,
    ) -> Any:
        """The samples on two factors, by default the first two, coloured by a coordinate."""
        names, scores = self._factors(x, y), self._fit.factors
        x = x or next((name for name in names if name != y), y)
        y = y or next((name for name in names if name != x), None)
        first = scores.sel(factor=x).values
        second = scores.sel(factor=y).values if y else np.arange(len(first))
        valid = [name for name, c in scores.coords.items() if c.dims == scores.dims[:1]]
        color = f"{color}_" if color not in valid and f"{color}_" in valid else color
        check_choice("color", color, [None, *valid])
        ax = panel(ax, 5.6, 4.2)
        dots = {
            "s": np.clip(4000 / len(first), 2, 28),
            "linewidths": 0,
            "rasterized": len(first) > 5000,
        }
        values = pd.Series(0 if color is None else scores[color].to_index(), range(len(first)))
        calendar = getattr(values.iloc[0], "calendar", None)  # Of cftime's dates.
        if color is None:
            ax.scatter(first, second, color=COLOURS[0], **dots)
        elif (calendar or values.dtype.kind in "fiuMm") and values.nunique() > 4:
            dates = calendar or values.dtype.kind == "M"
            numbers = _numbers(values)
            ax.scatter(first[numbers.isna()], second[numbers.isna()], color=GREY, **dots)
            points = ax.scatter(first, second, c=numbers, cmap="viridis", **dots)
            bar = ax.figure.colorbar(points, ax=ax, label=text(color))
            if dates:
                bar.ax.yaxis.set_major_formatter(
                    lambda days, _: _date(days, numbers.max() - numbers.min(), calendar)
                )
        else:
            codes, levels = pd.factorize(values.astype(object).map(str))
            if len(levels) > 42:
                raise ValueError(
                    f"color={color!r} has {len(levels)} levels, too many to tell apart."
                )
            for i, code in enumerate(np.argsort(levels)):
                look = {"color": COLOURS[i % 7], "marker": style.MARKERS[i % 6], **dots}
                ax.scatter(
                    first[codes == code], second[codes == code], label=text(levels[code]), **look
                )
            style.legend(ax, color)
        ax.set(xlabel=text(x), ylabel=text(y or "sample number"))
        return ax

    def loadings(
        self, view: str | None = None, factor: str | None = None, *, n: int = 20, ax: Any = None
    ) -> Any:
        """One factor's loadings in one view; by default the first that fit together.

        Named features get bars for the ``n`` largest, a numeric axis gets a curve, and two
        feature dimensions get a map.
        """
        check_integer("n", n, 1)
        names, everything = self._factors(factor), self._fit.loadings
        check_choice("view", view, [None, *everything])
        pairs = [
            (name, own)
            for own in ([factor] if factor else names)
            for name in (list(everything) if view is None else [view])
            if own in everything[name]["factor"]
        ]
        if not pairs:
            touching = listing(everything[str(view)]["factor"].values)
            raise ValueError(f"The factors that touch view {view!r} are {touching}.")
        view, factor = pairs[0]
        ax = panel(ax, 5.2, max(3.8, 0.15 * n))
        labels = self._fit._model.views[view].features.at
        draw_loadings(ax, everything[view].sel(factor=factor), labels, n)
        ax.set_title(f"{text(view)}: {text(factor)}")
        return ax

    def coefficients(self, *, ax: Any = None) -> Any:
        """A heat map of the coefficients, in standard deviations of covariate and factor.

        Of more than 60 covariates it shows those with the largest effects.
        """
        names, fit = self._factors(), self._fit
        self._terms()
        if not hasattr(fit, "coefficients"):
            raise ValueError("This covariate model has no coefficients; use plot.partial_effect.")
        spread = np.sqrt(fit.factor_means.values.var(axis=0) + fit.factor_variance.values)
        values = fit.coefficients.values * fit._training.design.std(axis=0)[:, None]
        values = values / np.where(spread > 0, spread, 1.0)
        shown = np.sort(np.argsort(-np.abs(values).max(axis=1), kind="stable")[:60])
        ax = panel(ax, max(5.5, 2.5 + 0.13 * len(names)), max(3.0, 1.6 + 0.14 * len(shown)))
        image = ax.imshow(values[shown], aspect="auto", **style.diverging(values))
        ax.figure.colorbar(image, ax=ax, label="standardised coefficient", pad=0.02)
        style.label_ticks(ax.xaxis, names)
        style.label_ticks(ax.yaxis, fit.coefficients["covariate"].values[shown].tolist())
        ax.tick_params(axis="x", rotation=90)
        return ax

    def partial_effect(
        self, term: str | None = None, factors: Sequence[str] | None = None, *, ax: Any = None
    ) -> Any:
        """Factor means along one term; by default the first, for the seven that move most."""
        factors = [factors] if isinstance(factors, str) else factors
        self._factors(*factors or ()), self._terms()
        first = self._fit._model.coding.variables[0].label
        curves = self._fit.partial_effect(term or first)
        if curves.ndim > 2:
            columns = listing(curves["covariate"].values)
            raise ValueError(f"The term {term!r} has several columns; name one of {columns}.")
        if factors:
            curves = curves.sel(factor=list(factors))
        else:
            curves = curves.isel(factor=np.sort(np.argsort(-np.ptp(curves.values, axis=0))[:7]))
        ax, points = panel(ax), curves[curves.dims[0]].values
        levels = points.dtype.kind in "UO"
        along = np.arange(len(points)) if levels else points
        for curve, look in zip(curves.T, style.line_styles(curves.shape[1]), strict=True):
            look |= {"marker": "o", "linestyle": ":"} if levels else {}
            ax.plot(along, curve, label=text(curve["factor"].item()), **look)
        if levels:
            style.label_ticks(ax.xaxis, points.tolist(), 20)
        ax.set(xlabel=text(term or first), ylabel="factor mean")
        style.legend(ax)
        return ax

    def structure(self) -> Any:
        """Heat maps of each view's joint and individual structure, as a Figure.

        Within a row of panels the samples are in one order, found by clustering, as are each
        panel's features. At most 400 evenly spaced samples and features are drawn.
        """
        self._factors()
        return draw_structure(self._fit)

    def convergence(self, *, ax: Any = None) -> Any:
        """How far the log-likelihood was from its final value at each step."""
        history, ax = self._fit.history.values, panel(ax)
        ax.plot(history[-1] - history, ".-", color=COLOURS[0])
        ax.set_yscale("symlog", linthresh=max(self._fit.options["tol"], 1e-9))
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="step", ylabel="log-likelihood still to gain")
        return ax


def _date(days: float, span: float, calendar: str | None = None) -> str:
    date = cftime.num2date(days, _DAYS, calendar) if calendar else pd.Timestamp(days, unit="D")
    return date.strftime("%Y-%m-%d" + " %H:%M" * bool(span < 10))


def _numbers(values: Any) -> Any:
    """Numbers as they are; dates and durations in days."""
    if hasattr(values.iloc[0], "calendar"):
        return values.map(lambda date: cftime.date2num(date, _DAYS), "ignore").astype(float)
    if values.dtype.kind == "M":
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values.astype(float)
