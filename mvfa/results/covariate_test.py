"""What a test of the covariates returns."""

import os
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mvfa import io


def adjusted(p_values: xr.DataArray, along: str | None = None) -> xr.DataArray:
    """By Benjamini and Hochberg's method: over the whole table, or ``along`` one dimension."""
    from scipy.stats import false_discovery_control

    values = p_values.to_numpy().copy()
    families = [values] if along is None else np.moveaxis(values, p_values.dims.index(along), -1)
    for family in families:
        if (tested := np.isfinite(family)).any():
            family[tested] = false_discovery_control(family[tested])
    return p_values.copy(data=values).rename("p_adjusted")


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
    def p_adjusted(self) -> xr.DataArray:
        """``(block, term)``, adjusted over the whole table by Benjamini and Hochberg's method.

        Of the effects below 0.05, no more than 5% are expected to be false.
        """
        return adjusted(self.p_value)

    @property
    def by_factor(self) -> xr.Dataset:
        """Over ``(factor, term)``: ``p_value``, ``p_adjusted``, ``statistic`` and ``match``.

        Each factor is tested through its counterpart in the fit without the term. ``match`` is
        their correlation; below 0.5 there is no counterpart, and the rest is NaN. The statistic is
        the partial R-squared.
        """
        if "factor_p_value" not in self._table:
            raise ValueError(
                "This test comes from a version 1 archive, which holds no tests of single factors. "
                "Run test_covariates again."
            )
        found = {name: self._table[f"factor_{name}"] for name in ("p_value", "statistic", "match")}
        return xr.Dataset(found | {"p_adjusted": adjusted(found["p_value"])}).copy(deep=True)

    @property
    def statistic(self) -> xr.DataArray:
        """``(block, term)``: Pillai's trace of the block's scores on the term.

        If the formula has smooth or random terms, it is a log Bayes factor for the term, and so
        is each factor's statistic.
        """
        return self._table["statistic"].copy(deep=True)

    @property
    def n_permutations(self) -> int:
        """The number of permutations behind each p-value."""
        return int(self._table.attrs["n_permutations"])

    def to_netcdf(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save to one netCDF-4 file, which `mvfa.open_result` reads."""
        io.write(io.Archive("covariate_test", self._table), path, overwrite=overwrite)

    def __repr__(self) -> str:
        raw, adjusted = (
            x.to_pandas().to_string(float_format="{:.3g}".format)
            for x in (self.p_value, self.p_adjusted)
        )
        title = f"<mvfa.CovariateTest: p-values from {self.n_permutations} permutations>"
        return f"{title}\n{raw}\n\nAdjusted for the number of tests\n{adjusted}"
