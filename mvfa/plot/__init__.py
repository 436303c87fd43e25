"""Pictures, reached as ``fit.plot`` and ``selection.plot``. matplotlib loads on first use."""

from mvfa.plot.fit_plots import FitPlots
from mvfa.plot.selection import SelectionPlots

__all__ = ["FitPlots", "SelectionPlots"]
