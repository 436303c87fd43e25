"""Pictures of a fit. Each method chooses what to show, and another module draws it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, check_integer, listing
from mvfa.plot import features, findings, heatmaps, scatter, shares, style
from mvfa.plot.diagnostics import draw_diagnostics
from mvfa.plot.labels import counted, text, texts
from mvfa.plot.overview import draw_overview
from mvfa.plot.places import Paths, draw_samples
from mvfa.plot.protocols import Fit, Intervals, Test
from mvfa.plot.style import COLOURS, panel, room_for
from mvfa.plot.subject import Colour, Names, Subject
from mvfa.plot.term_effects import draw_effect

_MOST_FACTORS = 40  # As many labelled rows as fit on a page.
_MOST_COVARIATES = 60


class FitPlots:
    """``fit.plot``. A picture of one panel takes ``ax`` and returns its Axes; others, a Figure.

    By default a picture shows the factors of ``fit.leading`` in that order, and counts the rest.
    The strongest factor is the first of them. Twelve factors or fewer whose ranks were given are
    all shown, and where no factor leads, the largest are.

    ``color`` is the name of a coordinate, a factor or a feature, a pair ``(view, feature)``, or
    a DataArray along the samples. A result holds no data, so a feature's measured values come from
    the Dataset given as ``data``. Without it the fitted values are drawn, and labelled as fitted.

    ``label`` names a coordinate of the features, such as their symbols, to show in place of their
    identifiers.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @cached_property
    def _subject(self) -> Subject:
        return Subject(self._fit)

    def _left_out(self, shown: int) -> str:
        rest = len(self._subject.names) - shown
        return f"{counted(rest, 'other factor')} not shown" * bool(rest)

    def overview(
        self,
        *,
        color: Colour | None = None,
        data: xr.Dataset | None = None,
        factors: Names = None,
        label: str | None = None,
    ) -> Any:
        """The story of the fit in one Figure: factors, views, covariates, samples and features.

        The samples are placed on the first two of ``factors``, and by default are coloured by the
        covariate that drives those most. The features are those of the first.
        """
        return draw_overview(self._subject, color, data, factors, label)

    def variance(self, by: str = "source", *, factors: Names = None, ax: Any = None) -> Any:
        """Each view's variance by source, as bars; or with ``by="factor"``, as a heat map.

        For counts and binary views the shares are of the deviance.
        """
        check_choice("by", by, ["source", "factor"])
        subject, kinds = self._subject, self._subject.details.likelihoods
        if by == "source":
            if factors is not None:
                raise ValueError('factors= needs by="factor".')
            ax = panel(ax, 5.5 + room_for(kinds), 1.2 + 0.45 * len(kinds))
            shares.draw_sources(ax, self._fit.variance_explained(), kinds)
            return ax
        shown = subject.chosen(factors, _MOST_FACTORS)
        width = max(2.6, 0.6 * len(kinds)) + max(room_for(subject.names[f] for f in shown), 1.2)
        ax = panel(ax, width + 0.5, 1.2 + 0.2 * len(shown) + 0.6 * room_for(kinds))
        shares.draw_factor_shares(ax, subject.shares, subject.touches, shown, kinds)
        return ax

    def covariate_effects(
        self, by: str = "block", *, adjusted: bool = True, test: Test | None = None, ax: Any = None
    ) -> Any:
        """The variance of each block, or of each leading factor, by term.

        ``adjusted`` sets apart what chance would explain. With ``test``, from
        ``ds.sifa.test_covariates``, a star marks each share whose ``p_adjusted`` is at most 0.05.
        """
        check_choice("by", by, ["block", "factor"])
        self._subject.require_terms()
        effects = self._subject.details.factor_effects() if by == "factor" else None
        if effects is None:
            effects = self._fit.covariate_effects(by=by)
        if test is not None:
            p_values = test.p_adjusted if by == "block" else test.by_factor["p_adjusted"]
            effects["supported"] = shares.supported(p_values, effects)
        if by == "factor":
            effects = effects.isel(factor=self._subject.chosen(None, _MOST_FACTORS))
        elif len(self._subject.details.likelihoods) == 1:
            effects = effects.assign_coords(block=["all factors"])
        rows = effects[by].values
        width = 4.8 + room_for(rows) + room_for(effects["term"].values) * (3 if test else 1)
        ax = panel(ax, width, 1.5 + max(0.24 * len(rows), min(0.45 * len(rows), 2.4)))
        shares.draw_effects(ax, effects, adjusted)
        if by == "factor":
            style.note(ax, self._left_out(len(rows)))
        return ax

    def factors(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        color: Colour | None = None,
        paths: Paths = None,
        data: xr.Dataset | None = None,
        ax: Any = None,
    ) -> Any:
        """The samples on two factors, by default the first two that lead.

        ``x`` and ``y`` may be coordinates too. Two of those put the samples at their places, in
        the colour of a factor. ``paths="subject"`` joins each subject's samples in the order of
        ``x``, and ``paths=("subject", "week")`` in that of another coordinate.
        """
        subject = self._subject
        coordinates = [name for name in (x, y) if subject.is_coordinate(name, data)]
        subject.require_factors(*(name for name in (x, y) if name not in coordinates))
        names = [subject.names[f] for f in subject.ranked()]
        color = names[0] if color is None and len(coordinates) == 2 else color
        x = x or next((name for name in names if name != y), y)
        y = y or next((name for name in names if name != x), None)
        colour = None if color is None else subject.variable("color", color, data)
        levels = (colour and colour.levels) or []
        ax = panel(ax, 5.4 + style.room_for_legend(levels), 4.2)
        if x and y and (coordinates or paths):
            draw_samples(ax, subject, (x, y), colour, paths, data)
        elif paths:
            raise ValueError("This fit has one factor, so paths= needs the time as x.")
        else:
            scatter.draw_factors(ax, self._fit.factors.sel(factor=[x, y] if y else [x]), colour)
        return ax

    def factors_by_group(
        self, group: Colour, factors: Names = None, *, data: xr.Dataset | None = None
    ) -> Any:
        """A Figure with box plots of each factor by group; by default of the eight strongest.

        ``group`` is named as a colour is. A box spans the quartiles, and its line the range. A
        continuous variable gets scatter plots.
        """
        shown = self._subject.chosen(factors, 8)
        variable = self._subject.variable("group", group, data)
        levels, columns = variable.levels or [], 3 if len(shown) in (5, 6) else min(len(shown), 4)
        across = max(2.2, 1.25 * room_for(self._subject.names[f] for f in shown))
        down = 0.8 + max(0.24 * len(levels), 1.4)
        size = 1.2 + room_for(levels) + across * columns, 0.6 + down * -(-len(shown) // columns)
        figure = style.figure(*size)
        axes = style.panels(figure, len(shown), columns, sharey=bool(levels))
        scatter.draw_groups(axes, self._fit.factors.isel(factor=shown), variable)
        if factors is None and (remark := self._left_out(len(shown))):
            figure.suptitle(remark, x=0.99, ha="right", fontsize=8, color=style.DARK_GREY)
        return figure

    def loadings(
        self,
        view: str | None = None,
        factor: str | None = None,
        *,
        n: int = 20,
        label: str | None = None,
        ax: Any = None,
    ) -> Any:
        """One factor's loadings in one view; by default the strongest that fit together.

        Named features get bars for the ``n`` that ``top_features`` picks, a numeric axis gets a
        curve, and two feature dimensions get a map.
        """
        check_integer("n", n, 1)
        subject = self._subject
        subject.require_factors(factor)
        check_choice("view", view, [None, *subject.loadings])
        factor = factor or subject.strongest(view)
        view = subject.views_of(factor, view)[0]
        loadings = subject.loadings[view].sel(factor=factor)
        ax = panel(ax, 6.0, max(3.8, 0.17 * min(n, 80)))
        features.draw_loadings(ax, loadings, subject.top(view, factor, n, label=label))
        ax.set_title(f"{text(view)}: {text(factor)}", fontsize=11)
        return ax

    def top_features(
        self,
        factor: str | None = None,
        views: Names = None,
        *,
        n: int = 10,
        intervals: Intervals | None = None,
        label: str | None = None,
    ) -> Any:
        """A Figure of the ``n`` top features in each view of a factor, by default the strongest.

        Each has its false sign rate in the margin, and a hollow dot if that is 0.05 or more.
        ``intervals``, from ``ds.sifa.bootstrap``, adds error bars. Under ``estimation="bayes"`` a
        loading is drawn as the change in its feature for one standard deviation of the factor.
        """
        subject = self._subject
        factor = factor or subject.strongest(views)
        tops = [
            subject.top(view, factor, n, intervals, label)
            for view in subject.views_of(factor, views)
        ]
        columns = 2 if len(tops) == 4 else min(len(tops), 3)
        across = 2.9 + room_for(label for top in tops for label in top.labels)
        down = 1.0 + 0.19 * max(len(top.at) for top in tops)
        figure = style.figure(across * columns, 0.3 + down * -(-len(tops) // columns))
        for ax, top in zip(style.panels(figure, len(tops), columns), tops, strict=True):
            features.draw_top_features(ax, top)
        bars = "" if intervals is None else f", with {100 * intervals.level:.4g}% intervals"
        figure.suptitle(f"The top features of {text(factor)}{bars}", fontsize=11)
        return figure

    def heatmap(
        self,
        factor: str | None = None,
        views: Names = None,
        *,
        data: xr.Dataset | None = None,
        n: int = 10,
        color: Colour | None = None,
        label: str | None = None,
    ) -> Any:
        """A Figure of the ``n`` top features of each view, with the samples sorted by a factor.

        Each feature is standardised; counts are first divided by their size factors, and taken as
        log(1 + count). Binary values are drawn as they are. ``color`` adds a strip above the map.
        """
        subject = self._subject
        factor = factor or subject.strongest(views)
        tops = [
            subject.top(view, factor, n, label=label) for view in subject.views_of(factor, views)
        ]
        colour = None if color is None else subject.variable("color", color, data)
        values = [(top, subject.values(top.view, top.at, data)) for top in tops]
        kind = "fitted values, without noise" if data is None else "measured values"
        scores = self._fit.factors.sel(factor=factor).values
        return heatmaps.draw_along_factor(factor, scores, values, kind, colour)

    def coverage(self, data: xr.Dataset, *, ax: Any = None) -> Any:
        """A map of which samples of ``data`` have which views, and how complete those are."""
        observed = self._subject.details.coverage(data)
        ax = panel(ax, 6.5 + room_for(observed["view"].values), 1.4 + 0.35 * len(observed))
        scatter.draw_coverage(ax, observed)
        return ax

    def coefficients(self, *, factors: Names = None, ax: Any = None) -> Any:
        """A heat map of the coefficients, in standard deviations of covariate and factor.

        Of more than 60 covariates it shows those with the largest effects.
        """
        subject, details = self._subject, self._subject.details
        subject.require_terms()
        if not hasattr(self._fit, "coefficients"):
            raise ValueError("This covariate model has no coefficients; use plot.partial_effect.")
        coefficients, columns = self._fit.coefficients, subject.chosen(factors, _MOST_FACTORS)
        values = coefficients.values * details.covariate_std[:, None] / details.factor_std
        values = values[:, columns]
        rows = np.sort(np.argsort(-np.abs(values).max(axis=1), kind="stable")[:_MOST_COVARIATES])
        across, down = (
            coefficients["factor"].values[columns],
            coefficients["covariate"].values[rows],
        )
        width = max(3.5, 0.17 * len(across)) + 1.3 + room_for(down)
        ax = panel(ax, width, max(2.0, 0.16 * len(down)) + 0.6 + room_for(across))
        image = ax.imshow(values[rows], aspect="auto", **style.diverging(values))
        ax.figure.colorbar(image, ax=ax, label="standardised coefficient", pad=0.02)
        style.label_ticks(ax.xaxis, across.tolist(), len(across))
        style.label_ticks(ax.yaxis, down.tolist())
        ax.tick_params(axis="x", rotation=90)
        style.note(ax, self._left_out(len(columns)))
        return ax

    def partial_effect(
        self, term: str | None = None, factors: Sequence[str] | None = None, *, ax: Any = None
    ) -> Any:
        """Factor means along one term; by default the first, for seven leading factors.

        These are the seven that move most. Under ``estimation="bayes"`` each factor is drawn in its
        own standard deviations.

        After a fit with a formula, the default is its fullest term, and 95% bands are drawn. Curves
        by group and maps take a panel for each factor, and then return a Figure.
        """
        subject = self._subject
        subject.require_terms()
        term = term or subject.details.first_variable
        curves = self._fit.partial_effect(term)
        banded = "lower" in curves.coords and curves["lower"].ndim > 1
        if curves.ndim > 2 and not banded:
            columns = listing(curves["covariate"].values)
            raise ValueError(f"The term {term!r} has several columns; name one of {columns}.")
        if subject.bayesian:
            std = subject.details.factor_std
            ends = {end: curves[end] / std for end in ("lower", "upper") if banded}
            curves = (curves / std).assign_coords({end: x.variable for end, x in ends.items()})
        named = factors is not None and len(factors) > 0
        curves = curves.isel(factor=subject.chosen(factors if named else None, len(subject.names)))
        if not named:
            moves = np.ptp(curves.values.reshape(-1, curves.shape[-1]), axis=0)
            curves = curves.isel(factor=np.sort(np.argsort(-moves)[: 7 if curves.ndim == 2 else 6]))
        measure = "factor mean" + " (s.d.)" * subject.bayesian
        if banded:
            drawn = draw_effect(curves, self._fit.factors, measure, ax)
            if curves.ndim == 2 and not named:
                style.note(drawn, self._left_out(curves.sizes["factor"]))
            return drawn
        binary = subject.details.has_two_values(term) and len(curves) > 2
        curves = curves[[0, -1]] if binary else curves
        names, points = texts(curves["factor"].values), curves[curves.dims[0]].values
        ax, levels = panel(ax, 5.4 + room_for(names), 4.0), binary or points.dtype.kind in "UO"
        along = np.arange(len(points)) - 0.02 * (len(names) - 1) if levels else points
        for curve, name, look in zip(curves.T, names, style.line_styles(len(names)), strict=True):
            look |= {"marker": "o", "linestyle": "none"} if levels else {}
            ax.plot(along, curve, label=name, **look)
            along = along + 0.04 if levels else along  # No point then hides another.
        if levels:
            style.label_ticks(ax.xaxis, points.tolist(), 20)
            if room_for(points) * min(len(points), 20) > 4:
                style.slant(ax)
        ax.set(xlabel=text(term), ylabel=measure)
        style.legend(ax)
        style.note(ax, "" if named else self._left_out(len(names)))
        return ax

    def structure(self) -> Any:
        """Heat maps of each view's joint and individual structure, as a Figure.

        Within a row of panels the samples are in one order, found by clustering, as are each
        panel's features. At most 400 evenly spaced samples and features are drawn. Under
        ``estimation="bayes"`` features are standardised, or on the scale of their link.
        """
        subject, details = self._subject, self._subject.details
        subject.require_factors()
        pairs = zip(subject.loadings, subject.touches, strict=True)
        views = {name: (own, details.denoised_loadings(name)) for name, own in pairs}
        return heatmaps.draw_structure(self._fit.factors.values, details.sources, views)

    def diagnostics(self, data: xr.Dataset | None = None, *, ax: Any = None) -> Any:
        """Each sample's noise level in each view, with the doubtful ones of ``fit.diagnose`` named.

        A robust Bayesian fit has tested its samples already. Any other needs its ``data``.
        """
        return draw_diagnostics(*self._subject.details.diagnosis(data), ax)

    def associations(self, table: xr.Dataset, *, ax: Any = None) -> Any:
        """A heat map of the adjusted p-values of ``fit.associate``, with the signs of its findings.

        Of more than 40 variables it shows those with the strongest evidence.
        """
        findings.check_table(table, "variable", "associate")
        return findings.draw_associations(table, ax)

    def enrichment(self, table: xr.Dataset, *, n: int = 20, ax: Any = None) -> Any:
        """A dot plot of ``n`` sets from ``fit.enrichment``: the best of each factor, in turn."""
        findings.check_table(table, "feature_set", "enrichment")
        return findings.draw_enrichment(table, check_integer("n", n, 1), ax)

    def correlations(self, *, factors: Names = None, ax: Any = None) -> Any:
        """A heat map of the correlations among factors, over the samples that have their views."""
        shown = self._subject.chosen(factors, _MOST_FACTORS)
        return findings.draw_correlations(self._subject.details.informed(shown, None), ax)

    def survival(
        self,
        factor: str,
        time: str,
        event: str,
        *,
        data: xr.Dataset | None = None,
        n_groups: int = 2,
        ax: Any = None,
    ) -> Any:
        """Kaplan-Meier curves of the samples, in ``n_groups`` equal groups along a factor.

        ``time`` and ``event`` name variables of ``data``, or else coordinates of the fit's samples.
        A tick marks a censored sample. For a p-value, use ``fit.associate``, which needs no groups.
        """
        details = self._subject.details
        check_integer("n_groups", n_groups, 2)
        score = details.informed(self._subject.chosen(factor, 1), data).values[:, 0]
        outcome = details.survival(data, (time, event))
        known = np.isfinite(score) & np.isfinite(outcome).all(axis=1)
        if known.sum() < n_groups:
            raise ValueError(f"Only {known.sum()} samples have {factor!r}, {time!r} and {event!r}.")
        ax = panel(ax, 6.5)
        findings.draw_survival(ax, factor, score[known], outcome[known], n_groups)
        ax.set_xlabel(text(time))
        return ax

    def convergence(self, *, ax: Any = None) -> Any:
        """How far the log-likelihood, or the Bayesian bound, was from its end at each step."""
        history = self._fit.history.values
        ax = panel(ax)
        to_gain = history[-1] - history[:-1]  # The last step is the end, and has nothing to show.
        steps = np.flatnonzero(to_gain > 0)
        ax.plot(steps, to_gain[steps], ".-", color=COLOURS[0])
        if len(steps):
            ax.set_yscale("log")
        else:
            style.note(ax, "The fit began at its end.")
        ax.locator_params(axis="x", integer=True)
        what = "bound" if self._subject.bayesian else "log-likelihood"
        ax.set(xlabel="step", ylabel=f"{what} still to gain")
        return ax
