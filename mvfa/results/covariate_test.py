"""What a test of the covariates returns."""

import os
from dataclasses import dataclass

import xarray as xr

from mvfa import io


@dataclass(frozen=True, eq=False, repr=False)
class CovariateTest:
    """The outcome of ``ds.sifa.test_covariates``."""

    _table: xr.Dataset

    @property
    def p_value(self) -> xr.DataArray:
        """``(block, term)``, not corrected for the number of tests.

        It is NaN for a term that the other terms determine.
        """
        return self._table["p_value"].copy(deep=True)

    @property
    def statistic(self) -> xr.DataArray:
        """``(block, term)``: Pillai's trace of the block's scores on the term."""
        return self._table["statistic"].copy(deep=True)

    @property
    def n_permutations(self) -> int:
        """The number of permutations behind each p-value."""
        return int(self._table.attrs["n_permutations"])

    def to_netcdf(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save to one netCDF-4 file, which `mvfa.open_result` reads."""
        io.write(io.Archive("covariate_test", self._table), path, overwrite=overwrite)

    def __repr__(self) -> str:
        table = self.p_value.to_pandas().to_string(float_format="{:.3g}".format)
        return f"<mvfa.CovariateTest: p-values from {self.n_permutations} permutations>\n{table}"
