"""Tell whether a netCDF-3 file is whole. The netCDF library reads its lost bytes as zeros.

The header's grammar is that of the netCDF classic format specification (CDF-1, CDF-2 and CDF-5).
"""

import math
import os
from typing import BinaryIO

import xarray as xr

_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}  # Of counts, of offsets.
_ITEM_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))  # By nc_type.


def check_complete(path: str | os.PathLike[str]) -> None:
    """Raise a ValueError if a netCDF-3 file is shorter than its header says.

    Anything else passes: other formats, folders, addresses and files that do not exist.
    """
    if not os.path.isfile(local := os.path.expanduser(path)):
        return
    with open(local, "rb") as stream:
        if (widths := _WIDTHS.get(stream.read(4))) is None:
            return
        size = os.fstat(stream.fileno()).st_size
        try:
            needed = _Header(stream, size, *widths).end_of_data()
        except (EOFError, LookupError):
            reason = "its header cannot be read to the end"
        else:
            if size >= needed:
                return
            reason = f"it has {size:,} bytes, and its header describes {needed:,}"
    raise ValueError(f"{os.fspath(path)!r} is truncated or corrupted ({reason}); copy it again.")


def check_sources(ds: xr.Dataset) -> None:
    """Apply `check_complete` to the files that a Dataset's variables were read from."""
    for source in {variable.encoding.get("source") for variable in ds.variables.values()}:
        if isinstance(source, str):
            check_complete(source)


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """A cursor in the header, which starts just after the magic number."""

    def __init__(self, stream: BinaryIO, size: int, count_width: int, offset_width: int) -> None:
        self.stream, self.size = stream, size
        self.count_width, self.offset_width = count_width, offset_width

    def end_of_data(self) -> int:
        n_records = self._count()
        if n_records == 256**self.count_width - 1:  # A streamed file does not state the number.
            n_records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, records = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            # The record dimension has length 0, so this is the size of one record.
            size = _ITEM_BYTES[self._integer(4)] * math.prod(filter(None, shape))
            self._count()  # The stored size, which overflows for large variables.
            begin = self._integer(self.offset_width)
            if 0 in shape:
                records.append((begin, size))
            else:
                ends.append(begin + size)
        # Records interleave their variables; those of a lone variable are not padded.
        stride = sum(_padded(size) if len(records) > 1 else size for _, size in records)
        if n_records:
            ends += [begin + (n_records - 1) * stride + size for begin, size in records]
        return max(ends)

    def _integer(self, width: int) -> int:
        if len(content := self.stream.read(width)) < width:
            raise EOFError
        return int.from_bytes(content, "big")

    def _count(self) -> int:
        return self._integer(self.count_width)

    def _list(self) -> range:
        self._integer(4)  # The tag that says what is listed.
        return range(self._count())

    def _skip(self, size: int) -> None:
        if size > self.size:
            raise EOFError
        self.stream.seek(_padded(size), os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_ITEM_BYTES[self._integer(4)] * self._count())
