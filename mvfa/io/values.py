"""Python values as strict JSON. What JSON lacks becomes ``{"$": type, "value": ...}``."""

import datetime as dt
import json
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

import cftime
import numpy as np
import pandas as pd

from mvfa._messages import warn

_CLOCK = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def dumps(packed: Any) -> str:
    """Give packed values as JSON text that is valid UTF-8."""
    text = json.dumps(packed, ensure_ascii=False, allow_nan=False)
    return text.encode(errors="backslashreplace").decode()  # Escapes lone surrogates.


def pack(value: Any, where: str) -> Any:
    """Make a value fit for JSON; ``where`` names it in the warning if only its text can be kept."""
    try:
        return _pack(value, where)
    except RecursionError:
        return _as_text(value, where)


def _as_text(value: Any, where: str) -> str:
    warn(f"{where} holds a {type(value).__name__}, which cannot be stored; its text is kept.")
    return str(value)


def _pack(value: Any, where: str) -> Any:
    def tag(kind: str, content: Any = None, **details: Any) -> dict[str, Any]:
        return {"$": kind, "value": content, **details}

    def each(items: Any) -> list[Any]:
        return [_pack(item, where) for item in items]

    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind not in "biufcmMSUO" or np.ma.is_masked(value):
            return _as_text(value, where)
        flat = np.asarray(value).ravel()
        if flat.dtype.kind in "mM":
            flat = flat.astype("int64")
        elif flat.dtype.char in "gG":
            flat = flat.astype(str)
        if isinstance(value, np.generic):
            return tag("scalar", _pack(flat.item(), where), dtype=value.dtype.str)
        return tag("array", each(flat.tolist()), dtype=value.dtype.str, shape=value.shape)
    if isinstance(value, float) and not math.isfinite(value):
        return tag("float", str(value))
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, Mapping):
        if "$" not in value and all(type(key) is str for key in value):
            return {key: _pack(item, where) for key, item in value.items()}
        return tag("dict", [each(pair) for pair in value.items()])
    for container in (tuple, set, frozenset):
        if isinstance(value, container):
            return tag(container.__name__, each(value))
    if value is pd.NA or value is pd.NaT:
        return tag("NA" if value is pd.NA else "NaT")
    if isinstance(value, dt.datetime):
        stamp = pd.Timestamp(value)
        kind = "Timestamp" if isinstance(value, pd.Timestamp) else "datetime"
        return tag(kind, str(stamp.to_datetime64()), zone=zone_name(value.tzinfo))
    if isinstance(value, dt.timedelta):
        if isinstance(value, pd.Timedelta):
            return tag("Timedelta", _pack(value.to_timedelta64(), where))
        return tag("timedelta", [value.days, value.seconds, value.microseconds])
    if isinstance(value, pd.Period):
        return tag("Period", value.ordinal, freq=value.freqstr)
    if isinstance(value, pd.Interval):
        return tag("Interval", each([value.left, value.right, value.closed]))
    if isinstance(value, cftime.datetime):
        clock = [getattr(value, field) for field in _CLOCK]
        return tag("cftime", clock, calendar=value.calendar, has_year_zero=value.has_year_zero)
    if isinstance(value, bytes):
        return tag("bytes", value.decode("latin-1"))
    if isinstance(value, PurePath):
        return tag("path", str(value))
    for written in (dt.date, dt.time, complex, Decimal, UUID):
        if isinstance(value, written):
            return tag(written.__name__, str(value))
    return _as_text(value, where)


def zone_name(zone: Any) -> str | None:
    """Name a time zone as pandas reads it: ``Europe/Oslo``, ``UTC+02:00``."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if file := getattr(zone, "_filename", None):
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    return str(dt.timezone(zone.utcoffset(None) or dt.timedelta()))


def unpack(packed: Any) -> Any:
    """Invert `pack`."""
    if isinstance(packed, list):
        return [unpack(item) for item in packed]
    if not isinstance(packed, dict):
        return packed
    fields = {key: unpack(item) for key, item in packed.items()}
    if "$" not in fields:
        return fields
    return _READERS[fields.pop("$")](fields.pop("value"), **fields)


def _array(items: list[Any], dtype: str, shape: list[int]) -> Any:
    if np.dtype(dtype).kind == "O":
        return np.fromiter(items, object, len(items)).reshape(shape)
    plain = "int64" if np.dtype(dtype).kind in "mM" else dtype
    return np.array(items, plain).astype(dtype).reshape(shape)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(text))
    return stamp.tz_localize("UTC").tz_convert(zone) if zone else stamp


def _cftime(clock: list[int], calendar: str, has_year_zero: bool) -> Any:
    classes = {
        "standard": cftime.DatetimeGregorian,
        "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
        "julian": cftime.DatetimeJulian,
        "noleap": cftime.DatetimeNoLeap,
        "all_leap": cftime.DatetimeAllLeap,
        "360_day": cftime.Datetime360Day,
    }
    build: Any = classes.get(calendar, cftime.datetime)
    return build(*clock, calendar=calendar, has_year_zero=has_year_zero)


_READERS: dict[str, Callable[..., Any]] = {
    **{kind.__name__: kind for kind in (float, complex, dict, tuple, set, frozenset)},
    "Decimal": Decimal,
    "UUID": UUID,
    "path": Path,
    "bytes": lambda text: text.encode("latin-1"),
    "array": _array,
    "scalar": lambda item, dtype: _array([item], dtype, [])[()],
    "NA": lambda _: pd.NA,
    "NaT": lambda _: pd.NaT,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "datetime": lambda text, zone: _timestamp(text, zone).to_pydatetime(),
    "timedelta": lambda fields: dt.timedelta(*fields),
    "Timestamp": _timestamp,
    "Timedelta": pd.Timedelta,
    "Period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "Interval": lambda fields: pd.Interval(*fields),
    "cftime": _cftime,
}
