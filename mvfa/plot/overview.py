"""The fit as a whole: where the variance goes, and how the likelihood rose."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mvfa.plot import canvas, colors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvfa.result import SIFAResult


def variance(fit: SIFAResult, ax: Axes | None) -> Axes:
    shares = fit.variance_explained()
    views, sources = shares["view"].values, shares["source"].values.tolist()
    ax = canvas.panel(ax, 6.5, 1.2 + 0.4 * len(views))
    left, drawn = np.zeros(len(views)), []
    for source, share in zip(sources, shares.values.T, strict=True):
        drawn.append(ax.barh(range(len(views)), share, 0.7, left, color=colors.SOURCES[source]))
        labels = [f"{value:.0%}" if value >= 0.08 else "" for value in share]
        color = "white" if source == "joint" else "black"
        ax.bar_label(drawn[-1], labels, label_type="center", color=color, fontsize="small")
        left = left + share
    ax.set(xlim=(0, 1), ylim=(len(views) - 0.5, -0.5), xlabel="share of variance")
    ax.xaxis.set_major_formatter("{x:.0%}")
    canvas.name_ticks(ax.yaxis, views)
    canvas.legend(ax, drawn, sources)
    return ax


def convergence(fit: SIFAResult, ax: Axes | None) -> Axes:
    gap = fit.log_likelihood - fit.history.values
    ax = canvas.panel(ax)
    ax.plot(fit.history["iteration"], gap, color=colors.BLUE, marker="." * (len(gap) <= 100))
    ax.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
    ax.set_ylim(min(2 * gap.min(), -3e-5), max(2 * gap.max(), 1e-3))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="iteration", ylabel="log-likelihood still to gain")
    state = "Converged" if fit.converged else "Not converged"
    ax.set_title(f"{state} at {fit.log_likelihood:,.2f}")
    return ax
