"""What a bootstrap returns."""

import os
from dataclasses import dataclass

import xarray as xr

from mvfa import io
from mvfa._messages import check_choice


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The outcome of ``ds.sifa.bootstrap``.

    Each quantity is a Dataset with its ``estimate`` on all samples, its bootstrap ``std``, and
    the ``lower`` and ``upper`` ends of an interval that is symmetric about the estimate.
    """

    _stored: io.Archive

    @property
    def loadings(self) -> dict[str, xr.Dataset]:
        """By view, over ``(*feature dims, factor)``."""
        return {name: view.copy(deep=True) for name, view in self._stored.views.items()}

    @property
    def coefficients(self) -> xr.Dataset:
        """Over ``(covariate, factor)``, for the linear and lasso models."""
        if "coefficients" not in self._stored.parts:
            raise AttributeError(
                "Only the linear and lasso covariate models have coefficients, and of a formula "
                "only the parametric terms."
            )
        return self._stored.parts["coefficients"].copy(deep=True)

    @property
    def variance_explained(self) -> xr.Dataset:
        """Over ``(view, source)``."""
        return self._stored.root.copy(deep=True)

    def covariate_effects(self, by: str = "block") -> xr.Dataset:
        """Over ``(block, term)``, or ``(factor, term)``: the fit's ``adjusted_share``.

        These intervals need not be symmetric. They are for the factors as fitted.
        """
        check_choice("by", by, ["block", "factor"])
        if f"shares_by_{by}" not in self._stored.parts:
            raise ValueError(
                "Intervals for shares need factors, the linear or lasso covariate model, and "
                "clearly more samples than covariate columns; and no smooth or random term. A "
                "bootstrap from a version 1 archive lacks them; run it again."
            )
        return self._stored.parts[f"shares_by_{by}"].copy(deep=True)

    @property
    def stability(self) -> xr.DataArray:
        """``(factor,)``: the mean cosine between a factor's loadings and their resampled match.

        Well below 1, the factor mixes with others, and its intervals say little.
        """
        return self._stored.parts["factors"]["stability"].copy(deep=True)

    @property
    def level(self) -> float:
        """The coverage that the intervals aim at."""
        return self._stored.metadata["level"]

    @property
    def n_resamples(self) -> int:
        """The number of resamples behind each interval."""
        return self._stored.metadata["n_resamples"]

    def to_netcdf(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save to one netCDF-4 file, which `mvfa.open_result` reads."""
        io.write(self._stored, path, overwrite=overwrite)

    def __repr__(self) -> str:
        shares = self.variance_explained[["estimate", "lower", "upper"]].to_dataframe()
        title = f"<mvfa.Bootstrap: {self.level:.4g} intervals from {self.n_resamples} resamples>"
        return f"{title}\n{shares.to_string(float_format='{:.1%}'.format)}"
