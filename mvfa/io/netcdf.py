"""Move stored groups to and from a netCDF-4 file, sealed with a digest of its bytes.

HDF5 does not checksum text, and can hang or crash on a damaged file. The seal follows the end of
the HDF5 data, where other readers ignore it, and is checked before HDF5 sees the file.
"""

import hashlib
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\nmvfa-sha256:"
_LOCK = threading.Lock()  # The netCDF library is not thread-safe.


def write_groups(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write encoded Datasets under their group paths, and seal the file."""
    with _LOCK, netCDF4.Dataset(path, "w", format="NETCDF4") as file:
        for location, dataset in groups.items():
            group = file if location == "/" else file.createGroup(location)
            group.setncatts(dataset.attrs)
            for dim, size in dataset.sizes.items():
                group.createDimension(str(dim), size)
            for name, variable in dataset.variables.items():
                _write_variable(group, str(name), variable)
    with path.open("r+b") as stream:
        stream.truncate(_hdf5_size(stream.read(64)))
        stream.seek(0)
        stream.write(_SEAL + hashlib.file_digest(stream, "sha256").hexdigest().encode())


def _write_variable(group: Any, name: str, variable: xr.Variable) -> None:
    attrs, text = dict(variable.attrs), variable.dtype == object
    target = group.createVariable(
        name,
        str if text else variable.dtype.newbyteorder("="),
        variable.dims,
        fill_value=attrs.pop("_FillValue", None),
        fletcher32=not text and variable.ndim > 0,
    )
    target.set_auto_maskandscale(False)
    target.setncatts(attrs)
    if variable.size:
        target[...] = variable.values


def _hdf5_size(header: bytes) -> int:
    """Read the end-of-file address from an HDF5 superblock."""
    start = {0: 40, 1: 44}.get(header[8], 28)
    return int.from_bytes(header[start : start + 8], "little")


@contextmanager
def open_file(path: Path) -> Iterator[tuple[Any, bool]]:
    """Yield the open file and whether it is sealed; raise ValueError if it is not whole."""
    with path.open("rb") as stream:
        header, size = stream.read(64), stream.seek(0, 2)
        if not _SIGNATURE.startswith(header[:8]):
            raise ValueError(f"{str(path)!r} is not an mvfa archive: it is no netCDF-4 file.")
        end = _hdf5_size(header) if len(header) == 64 else 64
        if size < end:
            raise damaged(path, f"it ends after {size} bytes")
        content = None
        if size > end:
            stream.seek(0)
            content = stream.read(end)  # Parse the very bytes that were checked.
            if stream.read(128) != _SEAL + hashlib.sha256(content).hexdigest().encode():
                raise damaged(path, "its checksum does not match")
    with _LOCK:
        try:
            file = netCDF4.Dataset(path.absolute(), memory=content)
        except (OSError, RuntimeError) as error:
            raise damaged(path, error) from error
        with file:
            file.set_auto_maskandscale(False)
            yield file, content is not None


def damaged(path: Path, reason: object) -> ValueError:
    """Build the error for a file that cannot be trusted."""
    return ValueError(
        f"{str(path)!r} is truncated or corrupted ({reason}); copy it again or repeat the analysis."
    )


def read_group(group: Any) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """Load the variables and attributes of a group, without CF decoding."""
    variables = {}
    for name, source in group.variables.items():
        values = np.empty(source.shape, object if source.dtype is str else source.dtype)
        if values.size:
            values[...] = source[...]
        variables[name] = xr.Variable(source.dimensions, values, source.__dict__, fastpath=True)
    return variables, group.__dict__
