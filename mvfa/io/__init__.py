"""Labelled results in one netCDF-4 file. The format is specified in ``io/README.md``."""

from mvfa._atomic import atomic_path, check_writable
from mvfa.io.archive import FORMAT_VERSION, Archive, read, to_datatree, write
from mvfa.io.classic import check_complete

__all__ = [
    "FORMAT_VERSION",
    "Archive",
    "atomic_path",
    "check_complete",
    "check_writable",
    "read",
    "to_datatree",
    "write",
]
