"""The archive: a few independent Datasets and their metadata, in one file."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mvfa._atomic import atomic_path
from mvfa._messages import warn
from mvfa._version import __version__
from mvfa.io.edits import EditedError, check_version_1_fit, checksum
from mvfa.io.group_coding import decode_group, encode_group, legal_names
from mvfa.io.netcdf import Reader, damaged, open_file, write_groups
from mvfa.io.values import dumps, pack, unpack

FORMAT_VERSION = 3
_FORMAT = "mvfa archive"
_FAULTS = (ArithmeticError, AttributeError, LookupError, OSError, RuntimeError, TypeError)


@dataclass(frozen=True)
class Archive:
    """What one file holds. Its Datasets need not align with each other.

    Attributes
    ----------
    kind : str
        The sort of result, as a plain identifier. It names the group that holds ``root``.
    root : xarray.Dataset
        The main arrays.
    views : mapping of str to xarray.Dataset
        Arrays by view, in order, under any names.
    parts : mapping of str to xarray.Dataset
        Further arrays, under plain identifiers.
    metadata : mapping
        Options and the like, stored as JSON.
    format_version : int
        The version that its fields follow: the file's if it was read, and it is written as such.
    """

    kind: str
    root: xr.Dataset
    views: Mapping[str, xr.Dataset] = field(default_factory=dict)
    parts: Mapping[str, xr.Dataset] = field(default_factory=dict)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        for name in (self.kind, *self.parts):
            if not re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII):
                raise ValueError(f"{name!r} cannot name a kind or a part; use a plain identifier.")
        if self.kind in ("views", "parts"):
            raise ValueError(f"kind={self.kind!r} is the name of another group; choose another.")
        for name, dataset in [("root", self.root), *self.views.items(), *self.parts.items()]:
            if not isinstance(dataset, xr.Dataset):
                raise TypeError(f"{name!r} must be a Dataset, not a {type(dataset).__name__}.")


def _encode(archive: Archive) -> dict[str, xr.Dataset]:
    views = legal_names(archive.views, spaces=True)
    metadata = dumps(pack(archive.metadata, "The metadata"))
    contents = {
        "views": {legal: pack(name, "A view's name") for name, legal in views.items()},
        "parts": list(archive.parts),
        "metadata_crc32": checksum(metadata),
    }
    header = {
        "format": _FORMAT,
        "format_version": np.int32(archive.format_version),
        "library_version": __version__,
        "kind": archive.kind,
        "metadata": metadata,
        "contents": dumps(contents),
    }
    groups = {"/": xr.Dataset(attrs=header)}
    groups[f"/{archive.kind}"] = encode_group(archive.root, "the result")
    for name, dataset in archive.views.items():
        groups[f"/views/{views[name]}"] = encode_group(dataset, f"the view {name!r}")
    for name, dataset in archive.parts.items():
        groups[f"/parts/{name}"] = encode_group(dataset, f"the part {name!r}")
    return groups


def to_datatree(archive: Archive) -> xr.DataTree:
    """Return the tree that ``xarray.open_datatree`` would read from the archive's file."""
    groups = {}
    for location, stored in _encode(archive).items():
        group = xr.decode_cf(stored).load().copy(deep=True)
        for name in group.coords.keys() & group.dims - group.xindexes.keys():
            group = group.set_xindex([name])
        groups[location] = group
    return xr.DataTree.from_dict(groups)


def write(archive: Archive, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write an archive as one netCDF-4 file, atomically.

    Raises
    ------
    OSError
        If ``path`` cannot be written; ``FileExistsError`` if it exists and ``overwrite`` is false.
    """
    with atomic_path(path, overwrite=overwrite) as temporary:
        groups = _encode(archive)
        try:
            write_groups(groups, temporary)
        except RuntimeError as error:  # How netCDF reports a failed write.
            message = f"Could not write {os.fspath(path)!r} ({error}); is the disk full?"
            raise OSError(message) from error


def read(path: str | os.PathLike[str]) -> Archive:
    """Load a whole archive into memory, and close its file.

    Raises
    ------
    ValueError
        If the file is truncated, corrupted, edited, no mvfa archive, or of a newer format.
    """
    path = Path(path).expanduser()
    with open_file(path) as file:
        _check_header(header := file.header(), path)
        try:
            archive = _decode(file, header)
        except EditedError as error:
            raise ValueError(
                f"{str(path)!r} was edited by another program: {error}. Open the file that mvfa "
                "wrote, and select from the result; or read this one with xarray.open_datatree."
            ) from None
        except MemoryError as error:
            raise ValueError(
                f"{str(path)!r} needs more memory than there is ({error}), or it is corrupted."
            ) from None
        except (*_FAULTS, ValueError) as error:
            raise damaged(path, f"{type(error).__name__}: {error}") from error
    if not file.sealed:
        warn(f"{str(path)!r} was rewritten by another program, so its checksum cannot be verified.")
    return archive


def _check_header(header: Mapping[str, Any], path: Path) -> None:
    if str(header.get("format")) != _FORMAT:
        raise ValueError(
            f"{str(path)!r} is not an mvfa archive; open other netCDF files with xarray."
        )
    version = header.get("format_version")
    if not isinstance(version, np.integer) or version < 1:
        raise damaged(path, f"its format version is {version}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} has the newer format version {version}, from mvfa "
            f"{header.get('library_version')}; mvfa {__version__} reads up to version "
            f"{FORMAT_VERSION}. Upgrade mvfa."
        )


def _decode(file: Reader, header: Mapping[str, Any]) -> Archive:
    def load(location: str) -> xr.Dataset:
        return decode_group(*file.group(location), file.sealed)

    contents = json.loads(header["contents"])
    if contents.get("metadata_crc32") not in (None, checksum(header["metadata"])):
        raise EditedError("its metadata were changed")
    archive = Archive(
        kind=header["kind"],
        root=load(header["kind"]),
        views={unpack(name): load(f"views/{legal}") for legal, name in contents["views"].items()},
        parts={name: load(f"parts/{name}") for name in contents["parts"]},
        metadata=unpack(json.loads(header["metadata"])),
        format_version=int(header["format_version"]),
    )
    if not file.sealed and (archive.format_version, archive.kind) == (1, "fit"):
        check_version_1_fit(archive.root, archive.views, archive.parts, archive.metadata)
    return archive
