"""Supervised integrated factor analysis (SIFA) of multi-view data."""

from mvfa._version import __version__

__all__ = ["__version__"]
