"""A fit as CSV tables that are safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mvfa._atomic import atomic_path
from mvfa._messages import listing, warn
from mvfa.labels.frames import avoiding
from mvfa.results.fit_result import SIFAResult

# By these names an export knows the tables of an earlier one that it would not write over.
_OPTIONAL = ("coefficients", "covariate_effects", "covariate_effects_by_factor", "agreement")
"""The tables that only some fits have."""
_BY_VIEW = ("loadings", "false_sign_rate", "feature_noise")
"""The tables of which there is one for each view."""
_TOP_FEATURES = 20  # For each factor and view. The loadings have all the others.
_MOST_LETTERS = 60  # Of a view's name in a file's, so that it can be read at a glance.
_MOST_BYTES = 200  # Of the 255 that a file's name may have, the rest are for its kind and ending.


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


def _tables(fit: SIFAResult, label: str | None) -> dict[str, pd.DataFrame]:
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
    for view, name in _file_names("loadings", fit.loadings).items():
        tables[name] = _wide(fit.loadings[view])
    tables["variance_by_factor"] = _wide(fit.variance_explained(by="factor"))
    tables["leading"] = _leading(fit)
    tables["top_features"] = _top_features(fit, label)
    if (effects := fit._details.factor_effects()) is not None:
        tables["covariate_effects_by_factor"] = effects.to_dataframe().reset_index()
    if fit.options["estimation"] == "bayes":
        tables["agreement"] = _wide(fit.agreement)
        for view, name in _file_names("false_sign_rate", fit.loadings).items():
            tables[name] = _wide(fit.false_sign_rate[view])
        for view, name in _file_names("feature_noise", fit.loadings).items():
            noise = fit.feature_noise[view]
            column = avoiding(noise.coords, ["column"]).get("column", "column")
            tables[name] = _wide(noise.expand_dims({column: [view]}, axis=-1))
    return tables


def _leading(fit: SIFAResult) -> pd.DataFrame:
    """The leading factors in their order, with the sum of shares that gives that order."""
    shares = fit.variance_explained(by="factor").sum("view").sel(factor=fit.leading)
    columns = {"factor": shares["factor"], "block": shares["block"], "summed_share": shares}
    return pd.DataFrame({name: column.values for name, column in columns.items()})


def _top_features(fit: SIFAResult, label: str | None) -> pd.DataFrame:
    """Of every factor, in each of its views."""
    uncertainty = fit._training.agreement is not None  # A version 1 archive has neither.
    of_view = {view: x["factor"].values.tolist() for view, x in fit.loadings.items()}
    parts = [
        fit.top_features(name, _TOP_FEATURES, uncertainty=uncertainty, views=view, label=label)
        .rename_axis("rank")
        .rename(lambda row: row + 1)
        .reset_index()
        .assign(factor=name)
        for name in fit.factors["factor"].values.tolist()
        for view, own in of_view.items()
        if name in own
    ]
    if not parts:
        return pd.DataFrame(columns=["factor", "view", "rank", "feature", "loading"])
    table = pd.concat(parts, ignore_index=True)
    return table[[*dict.fromkeys(["factor", "view", *table.columns])]]


def _file_names(kind: str, views: Iterable[str]) -> dict[str, str]:
    """For each view, a name that is safe, and distinct even where case does not count."""
    names: dict[str, str] = {}
    for view in views:
        safe = re.sub(r"[^\w.+-]+", "_", view)[:_MOST_LETTERS]
        name = f"{kind}_" + safe.encode()[:_MOST_BYTES].decode(errors="ignore")
        while name.casefold() in map(str.casefold, names.values()):
            name += "_"
        names[view] = name
    return names


def _rows(path: Path) -> list[list[str]]:
    """The rows at the start of a table, or none if it is absent."""
    if not path.is_file():
        return []
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        return [row for row in csv.reader(file.readlines(2**16)) if row]


def _earlier_tables(folder: Path) -> list[Path]:
    """What an earlier export wrote, beyond the tables that all do.

    A table must have the name that the export gave it, and speak of that fit's factors, blocks or
    views. So a user's own coefficients.csv is not taken for one.
    """
    views = [re.sub(r"^'(?=\s*[=+@-])", "", row[0]) for row in _rows(folder / "noise_variance.csv")]
    labels = {label for row in _rows(folder / "factor_variance.csv")[1:] for label in row[:2]}
    labels |= set(map(_as_text, views[1:]))
    names = [*_OPTIONAL, *(x for kind in _BY_VIEW for x in _file_names(kind, views[1:]).values())]
    labels |= {f"{view}_id" for view in views[1:]}  # A view without factors has no other heading.
    paths = [folder / f"{name}.csv" for name in names]
    return [path for path in paths if any(labels.intersection(row) for row in _rows(path)[:2])]


def _clear(earlier: list[Path], written: Collection[Path], folder: Path) -> None:
    def is_new(path: Path) -> bool:
        return any(map(path.samefile, written))

    for path in earlier:
        if not is_new(path):
            path.unlink()
    patterns = [*_OPTIONAL, *(f"{kind}_*" for kind in _BY_VIEW)]
    alike = [path for x in patterns for path in folder.glob(f"{x}.csv") if path.is_file()]
    if others := sorted(path.name for path in alike if not is_new(path)):
        warn(f"{folder} also has {listing(others, 30)}, which this fit did not write.")


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    columns = [x if x.dtype.kind in "fiuMm" else x.map(_as_text) for _, x in table.items()]
    safe = pd.concat(columns, axis=1).set_axis([_as_text(name) for name in table], axis=1)
    plain = safe.select_dtypes(exclude="number").to_csv().isascii() and str([*safe]).isascii()
    with atomic_path(path, overwrite=overwrite) as temporary:
        # Excel needs the byte-order mark to read UTF-8.
        safe.to_csv(temporary, index=False, encoding="utf-8" if plain else "utf-8-sig")


def write_tables(
    fit: SIFAResult, folder: Path, overwrite: bool, label: str | None = None
) -> list[Path]:
    tables = {folder / f"{name}.csv": table for name, table in _tables(fit, label).items()}
    if not overwrite and (existing := [path.name for path in tables if path.exists()]):
        raise FileExistsError(
            f"{folder} has {listing(existing)}; pass --overwrite to replace them."
        )
    folder.mkdir(parents=True, exist_ok=True)
    earlier = _earlier_tables(folder) if overwrite else []
    for path, table in tables.items():
        write_csv(table, path, overwrite)
    _clear(earlier, tables, folder)
    return list(tables)
