"""Pictures of a choice of ranks."""

import textwrap
from typing import Any

import numpy as np

from mvfa.plot import style
from mvfa.plot.labels import text, texts
from mvfa.plot.protocols import Selection
from mvfa.plot.style import COLOURS, GREY, panel


class SelectionPlots:
    """``selection.plot``. Each method takes ``ax`` and returns its Axes."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    def scree(self, *, ax: Any = None) -> Any:
        """Each view's components against the level of noise; filled dots count as signal.

        For the variance rule it shows the cumulative share, with a dot at each signal rank.
        """
        spectrum, ranks, ax = self._selection.spectrum, self._selection.signal_ranks, panel(ax)
        numbers, noisy = spectrum["component"].values, "noise_level" in spectrum
        for (view, rank), look in zip(ranks.items(), style.line_styles(len(ranks)), strict=True):
            shares, label = spectrum["share"].sel(view=view).values, f"{text(view)} ({rank})"
            if noisy:
                ax.semilogy(numbers, shares, marker="o", ms=4, mfc="white", label=label, **look)
                ax.plot(numbers[:rank], shares[:rank], "o", ms=4, color=look["color"])
                ax.plot(numbers, spectrum["noise_level"].sel(view=view), ":", color=look["color"])
            else:
                ax.plot(
                    numbers,
                    np.cumsum(shares),
                    marker="o",
                    markevery=[rank - 1],
                    label=label,
                    **look,
                )
        if noisy:
            ax.plot([], [], ":", color="grey", label="noise level")
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="component", ylabel=("" if noisy else "cumulative ") + "share of variance")
        style.legend(ax, "signal rank")
        return ax

    def scores(self, *, n: int = 20, ax: Any = None) -> Any:
        """How far each of the ``n`` best candidates scores above the chosen one, fold by fold."""
        scores = self._selection.scores
        if not scores.size:
            raise ValueError("The variance rule compares no candidates; use plot.scree().")
        values = np.atleast_2d(scores.values)
        order = np.argsort(values.mean(axis=0), kind="stable")
        shown = np.sort(order[:n])
        excess = (values - values[:, order[:1]])[:, shown]
        ax = panel(ax, 6.0, max(3.0, 1.2 + 0.22 * len(shown)))
        rows = np.arange(len(shown))
        if len(values) > 1:
            ax.plot(excess.ravel(), np.tile(rows, len(values)), ".", color=GREY, label="fold")
        ax.plot(
            excess.mean(axis=0),
            rows,
            "o",
            color=COLOURS[0],
            label="mean" if len(values) > 1 else "tried",
        )
        ax.plot(0, np.flatnonzero(shown == order[0]), "*", ms=14, color=COLOURS[3], label="chosen")
        style.label_ticks(ax.yaxis, scores["candidate"].values[shown].tolist())
        ax.set_xscale("symlog", linthresh=10)
        ax.set(xlim=(1.5 * excess.min() - 2, 1.5 * excess.max() + 2), ylim=(len(rows) - 0.5, -0.5))
        blocks = ", ".join(texts(self._selection.candidates["block"].values))
        ax.set(xlabel="score above the chosen ranks (lower is better)", ylabel="ranks")
        if self._selection.candidates.sizes["block"] > 1:  # One view has one rank, and no blocks.
            style.note(ax, textwrap.fill(f"({blocks})", 70))
        style.legend(ax)
        return ax
