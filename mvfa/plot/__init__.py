"""Pictures, reached as ``fit.plot`` and ``selection.plot``. matplotlib loads on first use."""

from mvfa.plot.fit import FitPlots
from mvfa.plot.selection import SelectionPlots

__all__ = ["FitPlots", "SelectionPlots"]
