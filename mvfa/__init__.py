"""Supervised integrated factor analysis (SIFA) of multi-view data.

Importing mvfa registers ``ds.sifa``. The names in ``__all__`` are public, and load on first use;
all other modules are internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mvfa._version import __version__
from mvfa.accessor import SIFAAccessor

if _TYPE_CHECKING:
    from mvfa import baselines, datasets, metrics
    from mvfa.core.regression import Kernel, Lasso, SparseAdditive, Spline
    from mvfa.estimator import SIFA
    from mvfa.inputs import from_arrays, from_mudata, read_tables, to_mudata
    from mvfa.results.covariate_test import CovariateTest
    from mvfa.results.fit_result import SIFAResult
    from mvfa.results.intervals import Bootstrap
    from mvfa.results.opening import open_result
    from mvfa.results.rank_selection import RankSelection

__all__ = [
    "SIFA",
    "Bootstrap",
    "CovariateTest",
    "Kernel",
    "Lasso",
    "RankSelection",
    "SIFAAccessor",
    "SIFAResult",
    "SparseAdditive",
    "Spline",
    "__version__",
    "baselines",
    "datasets",
    "from_arrays",
    "from_mudata",
    "metrics",
    "open_result",
    "read_tables",
    "to_mudata",
]

_HOMES = {
    "estimator": ("SIFA",),
    "results.intervals": ("Bootstrap",),
    "results.covariate_test": ("CovariateTest",),
    "inputs": ("from_arrays", "from_mudata", "read_tables", "to_mudata"),
    "results.opening": ("open_result",),
    "core.regression": ("Kernel", "Lasso", "SparseAdditive", "Spline"),
    "results.fit_result": ("SIFAResult",),
    "results.rank_selection": ("RankSelection",),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"mvfa.{home}"), name)
    if name in __all__:
        return _import_module(f"mvfa.{name}")
    raise AttributeError(f"module 'mvfa' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
