"""Notice that another program has reordered, cut or changed an archive.

Results are rebuilt from their arrays by position, so such a file would give wrong numbers. From
version 2, each variable is stored with its dimensions, shape and checksum. Version 1 has none of
these, but the labels and sizes of a fit follow from its metadata; other results are read by label.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mvfa._typing import Array


class EditedError(ValueError):
    """The file no longer holds what mvfa wrote."""


def checksum(values: Array | str) -> int:
    """CRC-32 of text, or of stored values in C order; the same on every machine."""
    if not isinstance(values, str) and values.dtype.kind in "OU":
        values = "\0".join(values.ravel().tolist())
    if isinstance(values, str):
        return zlib.crc32(values.encode())
    if values.dtype.kind == "f":  # NaN has many spellings, and a rewrite may change them.
        values = np.where(np.isnan(values), values.dtype.type("nan"), values)
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


def fingerprint(variable: xr.Variable) -> dict[str, Any]:
    """What `as_written` needs to recognise a stored variable."""
    return {"sizes": dict(variable.sizes), "crc32": checksum(variable.values)}


def as_written(variable: xr.Variable, entry: Mapping[str, Any]) -> xr.Variable:
    """Load a variable of an unsealed file with its dimensions in their first order, or refuse."""
    name = entry["stored"]
    repacked = "scale_factor" in variable.attrs or "add_offset" in variable.attrs
    if repacked or entry.get("units") not in (None, variable.attrs.get("units")):
        raise EditedError(f"it has re-encoded {name!r}")
    if "crc32" not in entry:
        return variable
    if dict(variable.sizes) != entry["sizes"]:
        raise EditedError(f"{name!r} had the sizes {entry['sizes']}, not {dict(variable.sizes)}")
    variable = variable.load().transpose(*entry["sizes"])
    if checksum(variable.values) != entry["crc32"]:
        raise EditedError(f"the values of {name!r} were reordered or changed")
    return variable


# The dimensions of a version 1 fit's variables that follow those of the samples or the features.
_AFTER_SAMPLES = {
    **dict.fromkeys(["factors", "factors_std", "factor_means"], ("factor",)),
    "design": ("covariate",),
}
_AFTER_FEATURES = {"loadings": ("factor",), **dict.fromkeys(["mean", "scale", "used"], ())}
_OTHERS = {
    "variance_share": ("view", "fitted_block"),
    "coefficients": ("covariate", "factor"),
    "shrinkage": ("factor", "shrunk"),
}


def check_version_1_fit(
    root: xr.Dataset,
    views: Mapping[str, xr.Dataset],
    parts: Mapping[str, xr.Dataset],
    metadata: Mapping[str, Any],
) -> None:
    """Refuse a fit whose arrays no longer line up with its metadata.

    Samples and features may come in any order, since their labels move with them.
    """
    names, blocks = list(views), [block for block in metadata["blocks"] if block["rank"]]
    _expect("the number of factors", root.sizes["factor"], sum(block["rank"] for block in blocks))
    factors: dict[str, list[str]] = {}  # Each one's label, and the views that it touches.
    for block in blocks:
        own = [names[k] for k in block["views"]]
        label = "joint" if len(own) == len(names) else "+".join(own)
        factors |= {f"{label}_{i + 1}": own for i in range(block["rank"])}
    _expect("the factors", root["factor"].values.tolist(), list(factors))
    _expect("the views", root["view"].values.tolist(), names)
    _expect("the covariates", root["covariate"].values.tolist(), _columns(metadata["coding"]))
    _expect("the number of blocks", root.sizes["fitted_block"], len(blocks))
    _check_dims(root, metadata["samples"]["dims"], _AFTER_SAMPLES)

    squares = dict.fromkeys(factors, 0.0)
    for (name, view), note in zip(views.items(), metadata["views"], strict=True):
        labels = [label for label, touched in factors.items() if name in touched]
        _expect(f"the factors of {name!r}", view["factor"].values.tolist(), labels)
        _expect(f"the shrinkage of {name!r}", view["shrinkage"].shape, (len(labels),) * 2)
        _check_dims(view, note["features"]["dims"], _AFTER_FEATURES)
        for k, label in enumerate(labels):
            squares[label] += np.nansum(view["loadings"].values[..., k] ** 2)
    # A factor's loadings have length 1 over all views; the margin allows for float32.
    if short := [label for label, total in squares.items() if abs(total - 1) > 1e-6]:
        raise EditedError(f"the loadings of {short[0]!r} were cut or changed")
    for key, array in parts["covariate_model"].items():
        axes = tuple(f"{key}_axis{i}" for i in range(array.ndim))
        _expect(f"the dimensions of {key!r}", array.dims, axes)


def _columns(coding: Sequence[Mapping[str, Any]]) -> list[str]:
    """The labels that version 1 gave to the columns of the design."""
    columns: list[str] = []
    for item in coding:
        label = item["term"] if item["column"] is None else f"{item['term']}[{item['column']}]"
        levels = [f"{label}[{level}]" for level in item["levels"][1:]]
        columns += levels if item["kind"] == "categorical" else [label]
    return columns


def _check_dims(
    group: xr.Dataset, leading: Sequence[Any], following: Mapping[str, tuple[str, ...]]
) -> None:
    expected = _OTHERS | {name: (*leading, *dims) for name, dims in following.items()}
    for name in expected.keys() & group.data_vars.keys():
        _expect(f"the dimensions of {name!r}", group[name].dims, expected[name])


def _expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise EditedError(f"{what} should be {expected}, not {found}")
