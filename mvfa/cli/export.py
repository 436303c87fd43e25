"""A fit as CSV tables that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mvfa._messages import listing, warn
from mvfa.io.atomic import atomic_path
from mvfa.results.fit import SIFAResult


def _as_text(label: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from taking a label for a formula."""
    label = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    risky = isinstance(label, str) and re.match(r"\s*[=+\-@]|[\t\r]", label)
    return f"'{label}" if risky else label


def _wide(array: xr.DataArray) -> pd.DataFrame:
    """The last dimension in columns, after one column of labels for each other dimension."""
    *down, across = array.dims
    indexes = [array.get_index(dim).to_frame(index=False) for dim in down]
    labels = indexes[0]
    for index in indexes[1:]:
        labels = labels.merge(index, how="cross")
    values = array.values.reshape(len(labels), array.sizes[across])
    return pd.concat([labels, pd.DataFrame(values, columns=array[across].values)], axis=1)


def _tables(fit: SIFAResult) -> dict[str, pd.DataFrame]:
    arrays = [fit.factors, fit.factors_std, fit.factor_means, fit.variance_explained()]
    if hasattr(fit, "coefficients") and fit.options["covariates"]:
        arrays.append(fit.coefficients)
    tables = {str(array.name): _wide(array) for array in arrays}
    for array in (fit.factor_variance, fit.noise_variance):
        tables[str(array.name)] = array.to_dataframe().reset_index()
    try:
        tables["covariate_effects"] = fit.covariate_effects().to_dataframe().reset_index()
    except ValueError as error:
        warn(f"covariate_effects.csv is left out. {error}")
    for view, loadings in fit.loadings.items():
        name = "loadings_" + re.sub(r"[^\w.+-]+", "_", view)[:60]
        while name.casefold() in map(str.casefold, tables):
            name += "_"
        tables[name] = _wide(loadings)
    return tables


def write_tables(fit: SIFAResult, folder: Path, overwrite: bool) -> list[Path]:
    tables = {folder / f"{name}.csv": table for name, table in _tables(fit).items()}
    if not overwrite and (existing := [path.name for path in tables if path.exists()]):
        raise FileExistsError(
            f"{folder} has {listing(existing)}; pass --overwrite to replace them."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for path, table in tables.items():
        columns = [x if x.dtype.kind in "fiuMm" else x.map(_as_text) for _, x in table.items()]
        safe = pd.concat(columns, axis=1).set_axis([_as_text(name) for name in table], axis=1)
        plain = safe.select_dtypes(exclude="number").to_csv().isascii() and str([*safe]).isascii()
        with atomic_path(path, overwrite=overwrite) as temporary:
            # Excel needs the byte-order mark to read UTF-8.
            safe.to_csv(temporary, index=False, encoding="utf-8" if plain else "utf-8-sig")
    return list(tables)
