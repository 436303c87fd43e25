"""Values that still carry netCDF's coding: fill values, scale factors and unwritten cells."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from mvfa._messages import warn
from mvfa._typing import Array
from mvfa.engines.passes.dense import is_sparse

_CODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


def decoded(array: xr.DataArray) -> xr.DataArray:
    """Apply the attributes that ``mask_and_scale=False`` leaves unapplied; lazy data stay lazy."""
    coding = _coding(array.attrs)
    if array.dtype.kind not in "fiu" or not coding:
        return array
    raw = array.variable.to_base_variable().copy(deep=False)
    raw.attrs = {key: x for key, x in raw.attrs.items() if key not in _CODING} | coding
    raw.encoding = {key: x for key, x in raw.encoding.items() if key not in _CODING}
    only = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
    variable = xr.decode_cf(xr.Dataset({"_": raw}), **only)["_"].variable  # type: ignore[arg-type]
    result = xr.DataArray(variable, array.coords, name=array.name)
    result.encoding = variable.encoding
    return result


def _coding(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The coding attributes. Some files give numbers as text; a note such as "NA" is no coding."""
    coding = {}
    for key in _CODING & attrs.keys():
        with suppress(TypeError, ValueError):
            numeric = np.asarray(attrs[key]).dtype.kind in "fiu"
            coding[key] = attrs[key] if numeric or key == "_Unsigned" else float(attrs[key])
    return coding


def without_unwritten(array: xr.DataArray, owner: str) -> xr.DataArray:
    """Make gaps of the cells that hold netCDF's default fill value, which xarray does not mask.

    The array is in memory, or chunked.
    """
    fill, margin = _default_fill(array)
    if fill is None or is_sparse(data := array.data):
        return array
    kind = np.result_type(array.dtype, np.float32)
    if array.chunks is not None:
        data = data.map_blocks(_masked, fill, margin, kind, meta=np.empty((0,) * data.ndim, kind))
    elif _holds(data, fill, margin):
        warn(f"{owner} holds netCDF's default fill value, {fill:.6g}; those cells count as gaps.")
        data = _masked(data, fill, margin, kind)
    else:
        return array
    result = array.copy(deep=False, data=data)
    result.encoding = {}
    return result


def _default_fill(array: xr.DataArray) -> tuple[float | None, float]:
    """The value that an unwritten cell would have here, and how far rounding may move it."""
    encoding = array.encoding
    if array.dtype.kind not in "fiu":
        return None, 0.0
    stored = np.dtype(encoding.get("dtype", array.dtype))
    undeclared = "dtype" in encoding and "_FillValue" not in encoding
    if stored.kind == "f":
        # No measurement is 9.97e36, so look even where arithmetic has dropped the encoding.
        possible = (
            undeclared or array.chunks is None or ("dtype" not in encoding and _opened(array))
        )
    else:
        # An integer may be a measurement, unless it is from netCDF. Bytes have no default.
        possible = undeclared and "source" in encoding and "compressors" not in encoding
        possible &= stored.kind in "iu" and stored.itemsize > 1 and "_Unsigned" not in encoding
    if not possible or (raw := default_fillvals.get(stored.str[1:])) is None:
        return None, 0.0
    scale = np.asarray(encoding.get("scale_factor", 1), float).item()
    fill = raw * scale + np.asarray(encoding.get("add_offset", 0), float).item()
    # Packed integers lie one scale factor apart; floats may have passed through float32.
    return fill, abs(scale) / 2 if stored.kind != "f" else abs(fill) * 1e-6


def _opened(array: xr.DataArray) -> bool:
    """Whether chunks derive from a file that xarray opened; others are spared the extra task."""
    layers = array.data.dask.layers if hasattr(array.data, "dask") else ()
    return any("open_dataset" in name for name in layers)


def _holds(values: Array, fill: float, margin: float) -> bool:
    """The fill value lies at an end of its type's range, so the extremes rule most arrays out."""
    if not values.size or np.fmax.reduce(values, axis=None) < np.float64(fill - margin):
        return False
    if np.fmin.reduce(values, axis=None) > np.float64(fill + margin):
        return False
    return bool(_matches(values, fill, margin).any())


def _matches(values: Array, fill: float, margin: float) -> Array:
    return (values >= np.float64(fill - margin)) & (values <= np.float64(fill + margin))


def _masked(values: Array, fill: float, margin: float, kind: Any) -> Array:
    floats = values.astype(kind, copy=False)
    if not _holds(values, fill, margin):
        return floats
    return np.where(_matches(values, fill, margin), np.nan, floats)
