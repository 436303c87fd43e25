"""Move stored groups to and from a netCDF-4 file, sealed with a digest of its bytes.

HDF5 does not checksum text, and can hang or crash on a damaged file. The seal follows the end of
the HDF5 data, where other readers ignore it, and is checked before HDF5 sees the file.

The netCDF library is not thread-safe. ``DataTree.to_netcdf`` and ``open_datatree`` take xarray's
lock for values but not for names and attributes, and crash if another thread reads meanwhile. So
xarray's stores do the work here without a lock of their own, and its lock is held throughout.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import psutil
import xarray as xr
from xarray.backends import NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\nmvfa-sha256:"
_COMPRESSORS = ("zlib", "szip", "zstd", "bzip2", "blosc")
_BEST_COMPRESSION = 1032  # The limit of deflate; fitted numbers come nowhere near it.


def write_groups(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write encoded Datasets under their group paths, and seal the file."""
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, "w", format="NETCDF4") as file:
        for location, dataset in groups.items():
            numeric = [n for n, x in dataset.variables.items() if x.ndim and x.dtype.kind in "iuf"]
            store = NetCDF4DataStore(file, group=location, mode="w", lock=False)
            dataset.dump_to_store(store, encoding={name: {"fletcher32": True} for name in numeric})
    with path.open("r+b") as stream:
        stream.truncate(_hdf5_size(stream.read(64)))
        stream.seek(0)
        stream.write(_SEAL + hashlib.file_digest(stream, "sha256").hexdigest().encode())


def _hdf5_size(header: bytes) -> int:
    """Read the end-of-file address from an HDF5 superblock."""
    start = {0: 40, 1: 44}.get(header[8], 28)
    return int.from_bytes(header[start : start + 8], "little")


class Reader:
    """The groups of an open file, without CF decoding."""

    def __init__(self, file: netCDF4.Dataset, size: int, sealed: bool) -> None:
        self.sealed = sealed
        self._file = file
        self._unclaimed: float = size

    def header(self) -> dict[str, Any]:
        """Give the attributes of the root group."""
        return dict(self._file.__dict__)

    def group(self, location: str) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
        """Give lazy variables and the attributes, unless they claim more than the file holds.

        HDF5 stores nothing for cells that were never written, so a tiny file can claim any size.
        """
        variables, attrs = NetCDF4DataStore(self._file, group=location, lock=False).load()
        for name, variable in variables.items():
            compressed = any(variable.encoding.get(key) for key in _COMPRESSORS)
            self._unclaimed -= variable.nbytes / (_BEST_COMPRESSION if compressed else 1)
            if self._unclaimed < 0:
                raise ValueError(
                    f"{name!r} claims {dict(variable.sizes)}, more than the file holds"
                )
        check_room(sum(variable.nbytes for variable in variables.values()))
        return dict(variables), dict(attrs)


def check_room(needed: int) -> None:
    """Raise a MemoryError now, since the system may grant the memory and then kill the process."""
    if needed > 2**26 and needed > psutil.virtual_memory().available:  # Small needs skip the call.
        raise MemoryError(f"{needed / 1e9:,.1f} GB for one group or label")


@contextmanager
def open_file(path: Path) -> Iterator[Reader]:
    """Open a file that is whole, or raise a ValueError."""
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
    with NETCDF4_PYTHON_LOCK:
        try:
            file = netCDF4.Dataset(path.absolute(), memory=content)
        except (OSError, RuntimeError) as error:
            raise damaged(path, error) from error
        with file:
            yield Reader(file, size, sealed=content is not None)


def damaged(path: Path, reason: object) -> ValueError:
    """Build the error for a file that cannot be trusted."""
    return ValueError(
        f"{str(path)!r} is truncated or corrupted ({reason}); copy it again or repeat the analysis."
    )
