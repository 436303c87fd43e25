"""One figure that tells the story of a fit."""

from typing import Any

import numpy as np
import xarray as xr

from mvfa.plot import features, scatter, shares, style
from mvfa.plot.labels import counted, text
from mvfa.plot.subject import Colour, Names, Subject

_MOST_FACTORS = 16
_MOST_VIEWS = 3  # As many lists of features as fit side by side.
_FEATURES = 8
_INK = "#333333"  # Of the features, whose signs show without a colour.


def _headline(subject: Subject) -> str:
    individual = int(np.sum(subject.details.sources == "individual"))
    found = (
        f"{len(subject.names) - individual} shared and {counted(individual, 'individual factor')}"
    )
    if (views := len(subject.loadings)) == 1:
        found = counted(len(subject.names), "factor")
    if (leading := len(subject.details.ranking.leading)) < len(subject.names):
        found += f", {leading or 'none'} of them leading"
    return f"{counted(len(subject.fit.factors), 'sample')} in {counted(views, 'view')}: {found}"


def _main_covariate(subject: Subject, effects: xr.Dataset) -> scatter.SampleVariable | None:
    """The term that drives most of some factors, among those that can serve as a colour."""
    driven = effects["adjusted_share"].fillna(effects["share"]).sum("factor")[:-1]
    scores = subject.fit.factors
    for term in driven["term"].values[np.argsort(-driven.values)].tolist():
        if term in scores.coords and scores[term].ndim == 1:
            variable = scatter.SampleVariable(scores[term].to_index(), text(term))
            if variable.drawable:
                return variable
    return None


def _part(parent: Any, title: str) -> Any:
    parent.suptitle(title, x=0.01, ha="left", fontsize=11, fontweight="bold")
    return parent


def draw_overview(
    subject: Subject,
    color: Colour | None,
    data: xr.Dataset | None,
    factors: Names,
    label: str | None,
) -> Any:
    """Purples are shares of views, muted colours are covariates, and bright ones mark samples."""
    fit, likelihoods = subject.fit, subject.details.likelihoods
    shown = subject.chosen(factors, _MOST_FACTORS)
    best = np.array([*dict.fromkeys([*shown, *subject.ranked()])][:2])
    effects = subject.details.factor_effects()
    colour = None if color is None else subject.variable("color", color, data)
    if colour is None and effects is not None:
        colour = _main_covariate(subject, effects.isel(factor=best))
    first, views = subject.names[best[0]], list(likelihoods)
    order = np.argsort(-subject.shares.values[:, best[0]], kind="stable")
    touched = [views[k] for k in order if subject.touches[k, best[0]]][:_MOST_VIEWS]
    tops = [subject.top(view, first, _FEATURES, label=label) for view in touched]

    room = style.room_for(subject.names[f] for f in shown)
    heights = [max(1.3 + 0.2 * len(shown), 2.4) + 0.6 * style.room_for(views)]
    heights += [max(3.5, 1 + 0.25 * len(views)), 2.5]
    levels = (colour and colour.levels) or []
    halves = [4.5 + style.room_for(views), 4.2 + max(style.room_for_legend(levels), 1)]
    width = max(10.5, sum(halves), 6 + room + 0.45 * len(views))
    width = max(width, sum(2.4 + style.room_for(top.labels) for top in tops))
    figure = style.figure(width, sum(heights) + 0.4)
    figure.suptitle(_headline(subject), fontsize=13)
    upper, middle, lower = figure.subfigures(3, height_ratios=heights, hspace=0.03)

    title = "What each factor explains" + ", and what drives it" * (effects is not None)
    widths = [max(0.55 * len(views), 2), 4][: 1 + (effects is not None)]
    axes = style.panels(_part(upper, title), len(widths), len(widths), width_ratios=widths)
    shares.draw_factor_shares(axes[0], subject.shares, subject.touches, shown, likelihoods)
    if effects is not None:
        shares.draw_effects(axes[1], effects.isel(factor=shown), adjusted=True)
        axes[1].set(ylim=axes[0].get_ylim(), yticklabels=[])

    left, right = middle.subfigures(1, 2, width_ratios=halves)
    title = "How much of each view is shared" if len(views) > 1 else "How much is explained"
    ax = style.panel(_part(left, title).subplots())
    shares.draw_sources(ax, fit.variance_explained(), likelihoods)
    both_lead = np.isin(best, subject.details.ranking.leading).all()
    title = "The samples on the leading factors" if both_lead else "The samples"
    ax = style.panel(_part(right, title).subplots())
    scatter.draw_factors(ax, fit.factors.isel(factor=best), colour)

    axes = style.panels(_part(lower, f"The features that carry {text(first)}"), *[len(tops)] * 2)
    for ax, top in zip(axes, tops, strict=True):
        if features.on_axes(loadings := subject.loadings[top.view].sel(factor=first)):
            features.draw_loadings(ax, loadings, top, _INK)
            ax.set_title(text(top.view), fontsize=10)
        else:
            features.draw_top_features(ax, top, _INK)
    return figure
