"""The ``likelihood`` and ``size_factors`` arguments, lined up with the views and the samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import check_choice, listing
from mvfa._typing import Array
from mvfa.core.likelihoods import LIKELIHOODS, Likelihood
from mvfa.labels.design import covariate_table


def _by_view(
    argument: str, given: Mapping[Any, Any] | None, names: Sequence[str]
) -> dict[str, Any]:
    found = {str(name): value for name, value in (given or {}).items()}
    if unknown := [name for name in found if name not in names]:
        raise ValueError(
            f"Unknown view {unknown[0]!r} in {argument}; choose from {listing(names, 30)}."
        )
    return found


def likelihoods_of(given: Mapping[str, str] | None, names: Sequence[str]) -> list[Likelihood]:
    chosen = _by_view("likelihood", given, names)
    for name, kind in chosen.items():
        check_choice(f"likelihood[{name!r}]", kind, list(LIKELIHOODS))
    return [LIKELIHOODS[chosen.get(name, "gaussian")] for name in names]


def size_factors_of(
    given: Mapping[str, Any] | None,
    likelihoods: Mapping[str, Likelihood],
    ds: xr.Dataset,
    sample_dim: str,
) -> dict[str, pd.Series]:
    """By view, the size factors that were given. A Series' name is that of their coordinate."""
    found = {}
    for name, source in _by_view("size_factors", given, list(likelihoods)).items():
        if not likelihoods[name].has_depth:
            raise ValueError(
                f"size_factors is given for view {name!r}, which is {likelihoods[name].name}. "
                f"Only counts have them; pass likelihood={{{name!r}: 'counts'}}."
            )
        found[name] = _rightly_named(size_factors_for(name, source, ds, sample_dim), ds, sample_dim)
    return found


def _rightly_named(sizes: pd.Series, ds: xr.Dataset, sample_dim: str) -> pd.Series:
    """New samples are asked for the variable of this name, which a derived DataArray keeps.

    A multiple of that variable is as good as the variable. Anything else loses the name.
    """
    if sizes.name not in ds.variables:
        return sizes
    if ds[sizes.name].dims == (sample_dim,) and ds[sizes.name].dtype.kind in "fiu":
        own = size_factors_for("", sizes.name, ds, sample_dim)
        ratios = (sizes / own.to_numpy())[(sizes > 0) | (own.to_numpy() > 0)]
        if ratios.min(skipna=False) > (1 - 1e-6) * ratios.max():
            return own
    return sizes.rename(None)


def size_factors_for(name: str, source: Any, ds: xr.Dataset, sample_dim: str) -> pd.Series:
    if not isinstance(source, str | xr.DataArray | pd.Series):
        raise TypeError(
            f"size_factors[{name!r}] must be the name of a coordinate, or a DataArray along "
            f"{sample_dim!r}, not {type(source).__name__}."
        )
    try:
        ((term, values),) = covariate_table(ds, source, sample_dim, unnamed="").items()
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=term or None)
    except (ValueError, TypeError) as error:
        problem = str(error).replace("covariate", "coordinate").replace("Covariate", "Coordinate")
        raise ValueError(f"size_factors[{name!r}] must be one number a sample. {problem}") from None


def check_size_factors(name: str, sizes: pd.Series, present: Array) -> None:
    """A sample that lacks the view needs none."""
    bad = present & ~(np.isfinite(sizes.to_numpy()) & (sizes.to_numpy() > 0))
    if bad.any():
        raise ValueError(
            f"The size factors of view {name!r} must be positive and finite, and are not for the "
            f"samples {listing(sizes.index[bad])}. They multiply the expected counts, so give "
            "them as they are, and not as logarithms."
        )
