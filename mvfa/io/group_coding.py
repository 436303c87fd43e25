"""A Dataset as a netCDF group: legal names, harmless attributes, and a layout to undo both."""

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex, PandasMultiIndex

from mvfa._messages import warn
from mvfa.io.edits import as_written, fingerprint
from mvfa.io.netcdf import check_room
from mvfa.io.values import dumps, pack, unpack
from mvfa.io.variables import UNSTORABLE, as_index, decode, encode, from_index

_LAYOUT = "mvfa_layout"
_ACTIVE = re.compile(  # Attributes that HDF5 reserves, or that change what a reader makes of data.
    "_.*|CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST|add_offset|bounds|calendar|coordinates|dtype"
    f"|endian|least_significant_digit|missing_value|scale_factor|valid_(min|max|range)|{_LAYOUT}"
)
_TIME_UNITS = re.compile(r"since|^(day|hour|minute|(milli|micro|nano)?second)s$")


def legal_names(names: Iterable[Any], *, spaces: bool = False) -> dict[Any, str]:
    """Give each name a distinct one that netCDF accepts: itself, wherever possible."""
    wanted = {name: _legal(name, spaces) for name in names}
    taken = {legal for name, legal in wanted.items() if name == legal}
    for name, legal in wanted.items():
        if name != legal:
            number = 1
            while wanted[name] in taken:
                number += 1
                wanted[name] = f"{legal}_{number}"
            taken.add(wanted[name])
    return wanted


def _legal(name: Any, spaces: bool) -> str:
    text = re.sub("[/\0-\x1f\x7f\ud800-\udfff]", "_", unicodedata.normalize("NFC", str(name)))
    text = text.encode()[:200].decode(errors="ignore").strip()
    if not spaces:  # The `coordinates` attribute is split at white space.
        text = re.sub(r"\s", "_", text)
    return text if re.match(r"(?!_nc)\w", text) else "x" + text


def encode_group(dataset: xr.Dataset, where: str) -> xr.Dataset:
    """Return the Dataset as stored: numbers and text only, before any CF decoding."""
    indexes = dict(dataset.xindexes)
    variables = {
        name: variable
        for name, variable in dataset.variables.items()
        if not (isinstance(indexes.get(name), PandasMultiIndex) and variable.dims == (name,))
    }
    keys = {  # Only a coordinate variable may share the name of a dimension.
        name: (name, "values") if name in dataset.dims and variable.dims != (name,) else name
        for name, variable in variables.items()
    }
    names = legal_names(dict.fromkeys([*dataset.dims, *keys.values()]))
    stored, entries = {}, []
    for name, variable in dataset.variables.items():
        culprit, index = f"{name!r} in {where}", indexes.get(name)
        entry = {"name": pack(name, culprit)}
        entries.append(entry)
        if variable.attrs:
            entry["attrs"] = _pack_attrs(variable.attrs, culprit)
        if name not in variables:
            entry["multiindex"] = pack(list(dataset.indexes[name].names), culprit)
            continue
        if isinstance(index, PandasIndex):
            array, entry["index"] = _index_values(index, name, variable)
        else:
            array = _flat_values(variable)
            if index is not None:
                warn(f"The {type(index).__name__} of {culprit} is not stored; its labels are.")
        values, recipe, cf_attrs = encode(_plain(array), culprit)
        entry |= {"stored": names[keys[name]], "coord": name in dataset.coords, **recipe}
        if "units" in cf_attrs:
            entry["units"] = cf_attrs["units"]
        if values.dtype == object and not values.size:
            values = values.astype(str)  # xarray would store no objects as floats.
        stored[entry["stored"]] = xr.Variable(
            [names[dim] for dim in variable.dims],
            values.reshape(variable.shape),
            _shown(entry.get("attrs", {}), cf_attrs) | cf_attrs,
            fastpath=values.dtype == object and variable.ndim > 0,
        )
        entry |= fingerprint(stored[entry["stored"]])
    layout = {
        "dims": {names[dim]: pack(dim, where) for dim in dataset.dims},
        "variables": entries,
        "attrs": _pack_attrs(dataset.attrs, where),
    }
    attrs = _shown(layout["attrs"], {}) | {_LAYOUT: dumps(layout)}
    coords = {
        entry["stored"]: stored.pop(entry["stored"]) for entry in entries if entry.get("coord")
    }
    return xr.Dataset(stored, xr.Coordinates(coords, indexes={}), attrs)


def _flat_values(variable: xr.Variable) -> Any:
    if isinstance(variable.dtype, np.dtype) or variable.ndim != 1:
        return variable.to_numpy().ravel()
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return variable.to_index().array
    array = getattr(variable.data, "array", variable.data)  # Older xarray wraps pandas arrays.
    return pd.array(array, dtype=variable.dtype)


def _plain(array: Any) -> Any:
    """Unwrap the pandas arrays that merely wrap a NumPy one."""
    wraps = isinstance(array.dtype, np.dtype) or type(array) is pd.arrays.NumpyExtensionArray
    return np.asarray(array) if wraps else array


def _index_values(index: PandasIndex, name: Hashable, variable: xr.Variable) -> tuple[Any, Any]:
    labels: Any = index.index
    if isinstance(index, PandasMultiIndex):
        labels = labels.get_level_values(labels.names.index(name))
    details: dict[str, Any] = {}
    if isinstance(variable.dtype, np.dtype) and variable.dtype != labels.dtype:
        details["dtype"] = "T" if variable.dtype.kind == "T" else variable.dtype.str
    elif labels.dtype == object and not isinstance(variable.dtype, np.dtype):
        labels, details["object"] = labels.astype(variable.dtype), True
    if isinstance(labels, pd.RangeIndex):
        details["range"] = [labels.start, labels.stop, labels.step]
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex) and labels.freq:
        details["freq"] = labels.freqstr
    if isinstance(labels, xr.CFTimeIndex):
        details["cftime"] = True
    return from_index(labels), details


def _pack_attrs(attrs: Mapping[Any, Any], where: str) -> Any:
    packed = [
        [pack(key, where), pack(value, f"The attribute {key!r} of {where}")]
        for key, value in attrs.items()
    ]
    plain = all(isinstance(key, str) and key != "$" for key, _ in packed)
    return dict(packed) if plain else {"$": "dict", "value": packed}


def _shown(packed: Any, cf_attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Copy attributes for other programs to show; mvfa itself reads them from the layout."""
    shown = {}
    for key, value in unpack(packed).items():
        timelike = key == "units" and (not isinstance(value, str) or _TIME_UNITS.search(value))
        if timelike or key in cf_attrs or _ACTIVE.fullmatch(str(key).strip()):
            key = f"original_{key}"
        if isinstance(value, np.ndarray | np.number | float) or type(value) is int:
            numbers = np.asarray(value)
            if numbers.dtype.char in "bBhHiIlLqQfd" and numbers.ndim < 2 and numbers.size:
                numbers = numbers.astype(numbers.dtype.newbyteorder("="))
                shown[key] = numbers if numbers.size > 1 else numbers.ravel()[0]
                continue
        shown[key] = UNSTORABLE.sub("?", str(value))
    return {legal: shown[key] for key, legal in legal_names(shown, spaces=True).items()}


def decode_group(
    stored: Mapping[str, xr.Variable], attrs: Mapping[str, Any], sealed: bool
) -> xr.Dataset:
    """Invert `encode_group`, given the group's variables and attributes."""
    layout = json.loads(attrs[_LAYOUT])
    dims = {legal: unpack(dim) for legal, dim in layout["dims"].items()}
    entries = {unpack(entry["name"]): entry for entry in layout["variables"]}
    data: dict[Any, xr.Variable] = {}
    coords: dict[Any, xr.Variable] = {}
    indexes: dict[Any, PandasIndex] = {}
    for name, entry in entries.items():
        if "multiindex" in entry:
            continue
        raw = stored[entry["stored"]]
        raw = raw if sealed else as_written(raw, entry)
        for recipe in (entry, entry.get("index", {})):  # Text of a fixed width may claim any size.
            check_room(raw.size * np.dtype(recipe.get("dtype", object)).itemsize)
        values = np.asarray(raw.values, object if raw.dtype.kind in "OU" else None)
        array = _plain(decode(values.ravel(), entry))
        own_dims = [dims[str(dim)] for dim in raw.dims]
        if "index" in entry:
            indexes[name] = _index(array, name, own_dims[0], entry["index"])
            coords.update(indexes[name].create_variables())
            continue
        if isinstance(array, np.ndarray):
            array = array.reshape(raw.shape)
        elif isinstance(array.dtype, pd.DatetimeTZDtype):
            array = pd.Index(array)  # xarray keeps the zone only of an index.
        variable = xr.Variable(own_dims, array, fastpath=array.dtype == object)
        (coords if entry["coord"] else data)[name] = variable
    for name, entry in entries.items():
        if "multiindex" in entry:
            levels = {level: indexes[level] for level in unpack(entry["multiindex"])}
            labels = pd.MultiIndex.from_arrays([level.index for level in levels.values()])
            dtypes = {key: level.coord_dtype for key, level in levels.items()}
            index = PandasMultiIndex(labels, name, dtypes)
            coords.update(index.create_variables())
            indexes.update(dict.fromkeys([name, *levels], index))
    for name, variable in (data | coords).items():
        variable.attrs = unpack(entries[name].get("attrs", {}))
    coords = {name: coords[name] for name in entries if name in coords}
    main = {name: index for name, index in indexes.items() if index.dim in index.index.names}
    main |= {name: index for name, index in indexes.items() if isinstance(index, PandasMultiIndex)}
    dataset = xr.Dataset(data, xr.Coordinates(coords, main), unpack(layout["attrs"]))
    for name in indexes.keys() - main.keys():  # Older xarray cannot take these all at once.
        dataset = dataset.set_xindex([name])
    return dataset[[*data, *coords]] if len(main) < len(indexes) else dataset


def _index(array: Any, name: Hashable, dim: Hashable, details: dict[str, Any]) -> PandasIndex:
    labels: Any = as_index(array)
    if "range" in details:  # Unless another program has reordered or cut the labels.
        regular = pd.RangeIndex(*details["range"])
        labels = regular if len(regular) == len(labels) and regular.equals(labels) else labels
    if "cftime" in details:
        labels = xr.CFTimeIndex(array)
    if "freq" in details:
        with suppress(ValueError):  # A custom calendar has no name to rebuild it from.
            labels = type(labels)(labels, freq=details["freq"])
    dtype = np.dtype(details["dtype"]) if "dtype" in details else labels.dtype
    if "object" in details:
        labels = pd.Index(np.asarray(array), dtype=object)
    return PandasIndex(labels.rename(name), dim, coord_dtype=dtype)
