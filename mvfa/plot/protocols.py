"""What the pictures ask of a result. The results depend on this package, and not the reverse."""

from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd
import xarray as xr

from mvfa._typing import Array


class FactorOrder(Protocol):
    """Positions among the factors, from the most important down."""

    @property
    def order(self) -> Array:
        """All of them."""

    @property
    def leading(self) -> Array:
        """Those of `mvfa.SIFAResult.leading`."""

    @property
    def shown(self) -> Array:
        """Those that a picture draws by default, as far as it has room."""


class Details(Protocol):
    """What a fit knows beyond its public arrays. ``at`` holds flat positions of features."""

    @property
    def ranking(self) -> FactorOrder:
        """The factors by importance."""

    @property
    def sources(self) -> Array:
        """``(factor,)``: ``"joint"``, ``"partial"`` or ``"individual"``."""

    @property
    def factor_std(self) -> Array:
        """``(factor,)``: the standard deviation of each factor, the covariates' part included."""

    @property
    def covariate_std(self) -> Array:
        """``(covariate,)``: that of each column of the design."""

    @property
    def first_variable(self) -> str:
        """The first covariate that has a partial effect of its own; or a formula's fullest term."""

    def has_two_values(self, term: str) -> bool:
        """Whether a covariate is like 0 and 1, with nothing in between."""

    @property
    def likelihoods(self) -> Mapping[str, str]:
        """By view, the name of its likelihood."""

    def factor_effects(self) -> xr.Dataset | None:
        """``covariate_effects(by="factor")`` if the fit has them, from the work of `ranking`."""

    def labels(self, view: str, at: Array, label: str | None = None) -> list[object]:
        """The identifiers of some features, or their values of the coordinate ``label``."""

    def informed(self, positions: Array, data: xr.Dataset | None) -> xr.DataArray:
        """Some factors, with NaN for the samples that have none of their views."""

    def survival(self, data: xr.Dataset | None, names: tuple[str, str]) -> Array:
        """``(sample, 2)``: the time and the event, from ``data`` or from the fit's own labels."""

    def units(self, view: str) -> Array:
        """``(feature,)``: what loadings are divided by to compare them; 1 under ``"ml"``."""

    def denoised_loadings(self, view: str) -> Array:
        """``(used feature, factor of the view)``: shrunk, and divided by `units`."""

    def values(self, view: str, at: Array, data: xr.Dataset | None) -> Array:
        """``(sample, feature)`` from ``data``, or else as fitted. Counts are at median depth."""

    def coverage(self, data: xr.Dataset) -> xr.DataArray:
        """``(view, sample)``: the share of a view's features that each sample of ``data`` has."""

    def diagnosis(self, data: xr.Dataset | None) -> tuple[xr.DataArray, pd.DataFrame, Array]:
        """The samples' noise levels, the table of ``diagnose``, and the rows of its samples."""

    def aligned(self, array: xr.DataArray) -> xr.DataArray:
        """An array along the samples, in the order of the fit, with NaN for those it lacks."""


class Fit(Protocol):
    """The members of `mvfa.SIFAResult` that are drawn."""

    @property
    def factors(self) -> xr.DataArray: ...
    @property
    def loadings(self) -> Mapping[str, xr.DataArray]: ...
    @property
    def false_sign_rate(self) -> Mapping[str, xr.DataArray]: ...
    @property
    def coefficients(self) -> xr.DataArray: ...
    @property
    def history(self) -> xr.DataArray: ...
    @property
    def options(self) -> dict[str, Any]: ...
    @property
    def _details(self) -> Details: ...
    def variance_explained(self, by: str = ...) -> xr.DataArray: ...
    def covariate_effects(self, by: str = ...) -> xr.Dataset: ...
    def partial_effect(self, term: str) -> xr.DataArray: ...


class Test(Protocol):
    """A `mvfa.CovariateTest`."""

    @property
    def p_adjusted(self) -> xr.DataArray: ...
    @property
    def by_factor(self) -> xr.Dataset: ...


class Intervals(Protocol):
    """A `mvfa.Bootstrap`."""

    @property
    def loadings(self) -> Mapping[str, xr.Dataset]: ...
    @property
    def level(self) -> float: ...


class Selection(Protocol):
    """A `mvfa.RankSelection`."""

    @property
    def spectrum(self) -> xr.Dataset: ...
    @property
    def signal_ranks(self) -> dict[str, int]: ...
    @property
    def scores(self) -> xr.DataArray: ...
    @property
    def candidates(self) -> xr.DataArray: ...
