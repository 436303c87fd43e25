"""From the bytes of a text file to its lines and rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from mvfa._messages import warn

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""
Rows = Iterator[Row]
COMMENT_MARKS = ("#", "!", '"#')
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """A file's bytes, unpacked as they are read. The stream can be rewound."""
    with path.open("rb") as raw:
        file = raw if raw.seekable() else io.BytesIO(raw.read())
        start = file.read(8)
        file.seek(0)
        codec = next((codec for mark, codec in _PACKED.items() if re.match(mark, start)), None)
        if codec is None:
            yield file
            return
        try:
            with codec.open(file) as unpacked:
                yield unpacked
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(
                f"{path}: the {codec.__name__} file is damaged or cut short ({error})."
            ) from None


def declared_encoding(start: bytes, given: str | None) -> str | None:
    """The encoding that the first bytes show, or else the one that was given."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if not marked and not given and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        codecs.lookup(marked or given or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={given!r} is not a known encoding.") from None
    return marked or given


def fallback_encoding(file: Any, path: Path, declared: str | None) -> str:
    """Windows-1252, with a warning, for a file that failed to decode; or else a refusal."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(declared or "utf-8")("replace")
    foreign = [
        (number, line)
        for number, line in enumerate(file, 1)
        if "\ufffd" in decoder.decode(line) or not (declared or line.isascii())
    ]
    faulty = (x for x in foreign if declared or "\ufffd" in x[1].decode(errors="replace"))
    row, line = next(faulty, foreign[-1] if foreign else (1, b""))
    content = b"".join(line for _, line in foreign)
    text = content.decode("cp1252", errors="replace")
    if "\x00" in text and not declared:
        raise not_a_table(path)
    mixed = not content.decode("utf-8", errors="ignore").isascii() and "\u00c3" in text
    if declared or mixed or "\ufffd" in text:
        file.seek(0)
        if file.read(4).startswith(tuple(_MARKS)):
            raise ValueError(f"{path}, row {row}: not the {declared} that the file starts as.")
        raise ValueError(f"{path}, row {row}: not {declared or 'utf-8'} text. Give encoding=.")
    word = re.findall(r"[\w ]{0,12}[^\x00-\x7f]+\w{0,12}", line.decode("cp1252"))[0]
    warn(
        f"{path} is not UTF-8, and was read as Windows-1252. If {word!r} in row {row} looks "
        "wrong, give encoding=."
    )
    return "cp1252"


def not_a_table(path: Path) -> ValueError:
    return ValueError(f"{path} is not a text table; use CSV, TSV, xlsx or Parquet.")


def cleaned(lines: Iterable[str], path: Path) -> Iterator[str]:
    """Lines without the marks that joined files and DOS leave behind."""
    for line in lines:
        if "\x00" in line:
            raise not_a_table(path)
        yield line.replace("\ufeff", "").rstrip("\x1a")


def _split(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_rows(lines: Iterable[str], delimiter: str, path: Path, first: int, count: int) -> Any:
    """The rows that start in the next ``count`` lines, and the number of the line after them."""
    reader, rows, number = _split(lines, delimiter), [], first
    try:
        for row in reader:
            rows.append((number, row))
            number = first + reader.line_num
            if reader.line_num >= count:
                break
    except csv.Error as error:
        raise ValueError(f"{path}, row {number}: {error}.") from None
    return rows, number


def find_delimiter(lines: list[str]) -> str:
    """The one that splits the first rows most evenly; commas also occur inside numbers."""
    plain = [line for line in lines if not line.startswith(COMMENT_MARKS)]
    splits, evenness = {}, {}
    for delimiter in "\t;|, ":
        try:
            rows = islice(_split(plain if len(plain) > 1 else lines, delimiter), 200)
            splits[delimiter] = [row for row in rows if row]
        except csv.Error:
            splits[delimiter] = []
        widths = Counter(len(row) for row in splits[delimiter] if len(row) > 1)
        evenness[delimiter] = max(widths.values(), default=0) / max(len(splits[delimiter]), 1)
    # Tabs do not occur inside cells, so rows of any length count, such as trimmed ones.
    tabbed = sum(len(row) > 1 for row in splits["\t"]) / max(len(splits["\t"]), 1)
    evenness["\t"] = tabbed
    best = max(evenness[delimiter] for delimiter in "\t;|,")
    if not best:
        return " "
    # Titles and R's short header spoil the evenness of a small table, so near ties go by order.
    first, *rivals = [delimiter for delimiter, score in evenness.items() if score >= 0.6 * best]
    for rival in rivals:
        # Labels such as TP53|7157 or k__Bacteria;p__Firmicutes split evenly too, but the header
        # does not, and the pieces are no numbers.
        start = lines[: len(lines) - len(plain) + 5]
        cuts = max(len(splits[rival][-1]) - 2, 1)
        header = any(first not in line and line.count(rival) >= cuts for line in start)
        share, least = _numeric_share(splits[rival]), 2 * _numeric_share(splits[first])
        if share > least and (header or (share > 0.5 and not least and cuts > 3)):
            return rival
    return first


def _numeric_share(rows: list[list[str]]) -> float:
    cells = [cell for row in rows[-20:] for cell in row[:50]]
    return sum(bool(re.fullmatch(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)? *", x)) for x in cells) / len(cells)
