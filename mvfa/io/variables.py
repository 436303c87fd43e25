"""Flat NumPy and pandas arrays as netCDF's numbers and text, and back again."""

import re
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvfa._typing import Array
from mvfa.io.values import dumps, pack, unpack, zone_name

UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NAT = np.iinfo("int64").min
_MANY = 10_000  # More periods than this are too slow to spell out as text.
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


class Encoded(NamedTuple):
    """The stored values, the JSON recipe that restores them, and CF attributes for others."""

    values: Array
    recipe: dict[str, Any]
    attrs: dict[str, Any]


def encode(array: Any, where: str) -> Encoded:
    """Encode a one-dimensional array; ``where`` names it in warnings."""
    if isinstance(array, pd.Categorical):
        return _encode_categorical(array, where)
    if isinstance(array, _MASKED):
        return _encode_masked(array, where)
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        values, recipe, attrs = encode(array.tz_convert(None).to_numpy(), where)
        return Encoded(values, recipe | {"zone": zone_name(array.tz)}, attrs)
    if isinstance(array.dtype, pd.PeriodDtype) and len(array) > _MANY:
        return Encoded(array.asi8, {"ordinals": str(array.dtype)}, {"period": array.freqstr})
    if isinstance(array.dtype, pd.IntervalDtype) and array.left.dtype in ("int64", "float64"):
        template = "(["[array.closed_left] + "{}, {}" + ")]"[array.closed_right]
        texts = list(map(template.format, array.left.tolist(), array.right.tolist()))
        recipe = {"ends": array.left.dtype.str, "closed": array.closed}
        return Encoded(np.array(texts, object), recipe, {})
    if not isinstance(array, np.ndarray):
        values, recipe, attrs = _encode_objects(np.asarray(array, dtype=object), where)
        return Encoded(values, recipe | {"pandas": _describe(array.dtype)}, attrs)
    dtype = array.dtype
    if dtype.kind in "mM":
        values, recipe, attrs = _encode_times(array)
    elif dtype.kind == "b":
        values, recipe, attrs = array.astype("int8"), {}, {"dtype": "bool"}
    elif dtype.kind in "iuf" and dtype.char != "g":
        native = "float32" if dtype.char == "e" else dtype.newbyteorder("=")
        values, recipe, attrs = array.astype(native, copy=False), {}, {}
    else:
        values, recipe, attrs = _encode_objects(array.astype(object, copy=False), where)
    return Encoded(values, recipe | {"dtype": "T" if dtype.kind == "T" else dtype.str}, attrs)


def decode(values: Array, recipe: dict[str, Any]) -> Any:
    """Invert `encode`."""
    if "levels" in recipe:
        table = np.array(unpack(recipe["levels"]), dtype=values.dtype)
        levels = decode(table, recipe["level_recipe"])
        codes = pd.Index(table, dtype=table.dtype).get_indexer(pd.Index(values, dtype=table.dtype))
        return pd.Categorical.from_codes(codes, as_index(levels), ordered=recipe["ordered"])
    if "ordinals" in recipe:
        return pd.arrays.PeriodArray(values, dtype=_pandas_dtype({"name": recipe["ordinals"]}))
    if "ends" in recipe:
        ends = np.array([text[1:-1].split(", ") for text in values], object).reshape(-1, 2)
        left, right = ends.astype(recipe["ends"]).T
        return pd.arrays.IntervalArray.from_arrays(left, right, recipe["closed"])
    array: Any = values
    if "via" in recipe:
        array = array.astype(recipe["via"])
    if recipe.get("utf8"):
        array = np.fromiter((text.encode() for text in array), object, len(array))
    if objects := recipe.get("objects"):
        found = pd.Index(list(objects), dtype=object).get_indexer(as_index(array))
        table = np.fromiter(map(unpack, objects.values()), object, len(objects))
        array = np.where(found < 0, array, table[found])
    if "dtype" in recipe:
        array = array.astype(recipe["dtype"], copy=False)
    if "zone" in recipe:
        return pd.DatetimeIndex(array).tz_localize("UTC").tz_convert(recipe["zone"]).array
    if "pandas" in recipe:
        array = pd.array(array, dtype=_pandas_dtype(recipe["pandas"]))
    if "gap" in recipe:
        gap = unpack(recipe["gap"])
        array[np.isnan(values) if np.isnan(gap) else values == gap] = pd.NA
    return array


def as_index(array: Any) -> pd.Index:
    """Make an index without letting pandas infer another type."""
    dtype = object if array.dtype.kind in "SUT" else array.dtype
    return pd.Index(array, dtype=dtype, tupleize_cols=False)


def from_index(index: pd.Index) -> Any:
    """Give the NumPy or pandas array behind an index."""
    return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.array


def _encode_times(array: Array) -> Encoded:
    unit = np.datetime_data(array.dtype)[0]
    if array.dtype.kind == "m":
        attrs = {"units": _UNITS[unit], "dtype": str(array.dtype)} if array.size else {}
    else:
        years = array[~np.isnat(array)].astype("datetime64[Y]").astype("int64") + 1970
        if ((years < 1678) | (years > 2261)).any() or (array.size and not years.size):
            return Encoded(array.astype(str).astype(object), {}, {})  # CF readers stumble here.
        attrs = {"units": f"{_UNITS[unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}
    fill = {"_FillValue": _NAT} if np.isnat(array).any() else {}
    return Encoded(array.astype("int64"), {}, attrs | fill)


def _encode_masked(array: Any, where: str) -> Encoded:
    gaps = array.isna()
    values, recipe, attrs = encode(array.to_numpy(array.dtype.numpy_dtype, na_value=0), where)
    recipe["pandas"] = _describe(array.dtype)
    if gaps.any():
        values, gap = _fill_gaps(values, gaps)
        recipe["gap"], attrs = pack(gap.item(), where), {"_FillValue": gap}
    return Encoded(values, recipe, attrs)


def _encode_categorical(array: pd.Categorical, where: str) -> Encoded:
    table, level_recipe, attrs = encode(from_index(array.categories), where)
    recipe = {
        "levels": pack(table.tolist(), where),
        "level_recipe": level_recipe,
        "ordered": bool(array.ordered),
    }
    if (array.codes < 0).any():  # Code -1 picks the last entry.
        table = np.append(table, np.zeros(1, table.dtype))
        table, gap = _fill_gaps(table, np.arange(len(table)) == len(table) - 1)
        if table.dtype != object:
            attrs = ({} if attrs.get("dtype") == "bool" else attrs) | {"_FillValue": gap}
    return Encoded(table[array.codes], recipe, attrs)


def _fill_gaps(values: Array, gaps: Array) -> tuple[Array, Any]:
    """Mark the gaps with a value that occurs nowhere else, and return it too."""
    used = set(values[~gaps].tolist())
    gap: Any
    if values.dtype == object:
        gap = _unused("", used)
    elif values.dtype.kind == "f":
        gap = values.dtype.type("nan")
    else:
        if len(used) >= 256**values.itemsize:
            values = values.astype("int64")
        start, step = np.iinfo(values.dtype).min, 1
        if values.dtype.kind == "u":
            start, step = np.iinfo(values.dtype).max, -1
        gap = values.dtype.type(next(n for n in count(start, step) if n not in used))
    values = values.copy()
    values[gaps] = gap
    return values, gap


def _unused(text: str, used: set[Any]) -> str:
    if text not in used:
        return text
    return next(name for n in count(2) if (name := f"{text}#{n}") not in used)


def _encode_objects(array: Array, where: str) -> Encoded:
    """Store plain text as it is, and any other object as text that the recipe looks up."""
    items = array.tolist()
    types = set(map(type, items))
    with suppress(OverflowError, UnicodeError):
        if types in ({int}, {float}, {bool}):
            values, recipe, attrs = encode(np.array(items, dtype=next(iter(types))), where)
            return Encoded(values, {"via": recipe["dtype"], "dtype": "|O"}, attrs)
        if types == {bytes} and b"\0" not in b"".join(items):
            return Encoded(np.array([item.decode() for item in items], object), {"utf8": True}, {})
    if types <= {str} and not UNSTORABLE.search("".join(items)):
        return Encoded(array, {}, {})

    plain = [type(item) is str and not UNSTORABLE.search(item) for item in items]
    used = set(array[plain].tolist())
    objects: dict[str, Any] = {}
    texts: dict[str, str] = {}  # By JSON form, which tells 1 from 1.0 and True.
    seen: dict[int, str] = {}  # By identity, which is quick for the many repeats of a gap.
    values = array.copy()
    for position in np.flatnonzero(np.logical_not(plain)).tolist():
        item = items[position]
        if id(item) not in seen:
            packed = pack(item, where)
            if (key := dumps(packed)) not in texts:
                text = "" if pd.isna(item) is True else UNSTORABLE.sub("?", str(item))
                texts[key] = text = _unused(text, used)
                used.add(text)
                objects[text] = packed
            seen[id(item)] = texts[key]
        values[position] = seen[id(item)]
    return Encoded(values, {"objects": objects}, {})


def _describe(dtype: Any) -> dict[str, Any]:
    if isinstance(dtype, pd.StringDtype):
        return {"name": "string" if dtype.na_value is pd.NA else "str", "storage": dtype.storage}
    if isinstance(dtype, pd.ArrowDtype) and dtype.name == "string[pyarrow]":
        return {"name": "utf8[pyarrow]"}  # Its own name would be read as a StringDtype.
    return {"name": str(dtype)}


def _pandas_dtype(description: dict[str, Any]) -> Any:
    """Find the dtype, or the nearest one that this installation of pandas has."""
    name = description["name"]
    for storage in (description.get("storage"), "python"):
        with suppress(ImportError, NameError, NotImplementedError, TypeError, ValueError):
            if name == "str":
                return pd.StringDtype(storage, na_value=np.nan)
            return pd.StringDtype(storage) if name == "string" else pd.api.types.pandas_dtype(name)
    return object
