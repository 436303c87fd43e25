"""Pictures of a choice of ranks."""

import textwrap
from typing import Any

import numpy as np

from mvfa.plot import style
from mvfa.plot.labels import counted, text, texts
from mvfa.plot.protocols import Selection
from mvfa.plot.style import COLOURS, GREY, panel

_LINE = 50  # Characters of a row's label, which is about half of the picture.


class SelectionPlots:
    """``selection.plot``. Each method takes ``ax`` and returns its Axes."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    def scree(self, *, ax: Any = None) -> Any:
        """Each view's components against the level of noise; filled dots are signal above it.

        The legend counts all of a view's factors. A sparse one may lie below the noise.
        For the variance rule it shows the cumulative share, with a dot at each signal rank.
        """
        spectrum, ranks, ax = self._selection.spectrum, self._selection.signal_ranks, panel(ax)
        numbers, noisy = spectrum["component"].values, "noise_level" in spectrum
        n_below = 0
        for (view, rank), look in zip(ranks.items(), style.line_styles(len(ranks)), strict=True):
            shares, label = spectrum["share"].sel(view=view).values, f"{text(view)} ({rank})"
            if noisy:
                ax.semilogy(numbers, shares, marker="o", ms=4, mfc="white", label=label, **look)
                level = spectrum["noise_level"].sel(view=view).values
                signal = np.flatnonzero(shares[:rank] > level[:rank])
                ax.plot(numbers[signal], shares[signal], "o", ms=4, color=look["color"])
                ax.plot(numbers, level, ":", color=look["color"])
                n_below += rank - len(signal)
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
        if n_below:
            style.note(ax, f"The ranks count {counted(n_below, 'factor')} beyond the filled dots.")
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
        names = [self._in_words(row) for row in shown]
        lines = [line for name in names for line in name.splitlines()]
        width = 4.5 + style.CHARACTER * max(map(len, lines))
        ax = panel(ax, width, max(3.0, 1.2 + 0.1 * len(shown) + 0.14 * len(lines)))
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
        ax.set_yticks(rows, names, fontsize=8)
        ax.set_xscale("symlog", linthresh=10)
        ax.set(xlim=(1.5 * excess.min() - 2, 1.5 * excess.max() + 2), ylim=(len(rows) - 0.5, -0.5))
        ax.set(xlabel="score above the chosen ranks (lower is better)", ylabel="ranks")
        style.legend(ax)
        return ax

    def _in_words(self, candidate: int) -> str:
        """Its blocks that have factors, in lines that break between blocks."""
        ranks = self._selection.candidates.isel(candidate=candidate)
        if ranks.size == 1:  # One view has one rank, and no blocks.
            return counted(ranks.item(), "factor")
        pairs = zip(texts(ranks["block"].values), ranks.values, strict=True)
        words = ", ".join(f"{block}\N{NO-BREAK SPACE}{rank}" for block, rank in pairs if rank)
        return textwrap.fill(words or "no factors", _LINE, break_long_words=False)
