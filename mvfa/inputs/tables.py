"""Views and covariates from files, the way people save them."""

import io
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from mvfa._messages import check_choice, listing, require, warn
from mvfa.inputs import files, numbers
from mvfa.inputs.arrays import Join, from_arrays
from mvfa.inputs.grid import Grid

PathLike = str | os.PathLike[str]
_FEATURE_WORD = re.compile(
    r"(gene|feature|probe|protein|peptide|transcript|metabolite|otu|taxon|symbol|ensembl)", re.I
)
_SAMPLE_WORD = re.compile(r"(sample|subject|donor|patient|participant|individual|mouse|cell)", re.I)


@dataclass(frozen=True)
class _Reader:
    decimal: str | None
    encoding: str | None
    sheet: str | None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, [None, ".", ","])

    def load(self, location: PathLike) -> Grid | pd.DataFrame:
        path = Path(location).expanduser()
        content = files.read_bytes(path)
        if content.startswith(b"PAR1"):
            return _parquet(content, path)
        if content.startswith(b"PK\x03\x04"):
            return Grid.of(path, files.workbook_rows(content, path, self.sheet), "")
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is an old or protected Excel file; save it as xlsx or CSV.")
        return Grid.of(path, *files.text_rows(files.decode(content, path, self.encoding), path))

    def view(self, location: PathLike) -> pd.DataFrame:
        grid = self.load(location)
        if isinstance(grid, pd.DataFrame):
            for name, column in grid.items():
                if not pd.api.types.is_numeric_dtype(column):
                    raise ValueError(f"{location}, column {name!r}: {column.dtype} is not numeric.")
            return grid
        rows, columns = grid.labels(0).rename(grid.cells[0, 0]), grid.labels(1)
        values = numbers.matrix(grid, numbers.decimal_mark(grid, self.decimal))
        return pd.DataFrame(values, rows, columns, copy=False)


def _parquet(content: bytes, path: Path) -> pd.DataFrame:
    require("pyarrow", "tables")
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}).") from None
    if frame.index.name is None and pd.api.types.is_integer_dtype(frame.index):
        first = frame.iloc[:, 0]
        if not pd.api.types.is_float_dtype(first) or isinstance(frame.index, pd.RangeIndex):
            if pd.api.types.is_float_dtype(first):
                raise ValueError(f"{path}: the first column, {first.name!r}, holds no labels.")
            frame = frame.set_index(frame.columns[0])
    labels = pd.Index([str(label).strip() for label in frame.index], object, name=frame.index.name)
    for faulty, problem in (
        (pd.isna(frame.index.to_flat_index()), "empty"),
        (labels.duplicated(), "duplicate"),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            raise ValueError(f"{path}, row {row + 1}, column 1: {problem} label {labels[row]!r}.")
    return frame.set_axis(labels).rename(columns=str)


def read_covariates(
    path: PathLike,
    *,
    categorical: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A table of covariates, with samples in rows; see `read_tables`."""
    categorical = [categorical] if isinstance(categorical, str) else categorical
    grid = _Reader(decimal, encoding, sheet).load(path)
    names = grid.columns if isinstance(grid, pd.DataFrame) else grid.labels(1)
    if unknown := [name for name in categorical if name not in names]:
        raise ValueError(f"{path} has no column {listing(unknown)}; it has {listing(names, 30)}.")
    if isinstance(grid, pd.DataFrame):
        return grid.astype(dict.fromkeys(categorical, "category"))
    mark = numbers.decimal_mark(grid, decimal)
    columns = {
        name: numbers.covariate(grid, j, mark, categorical) for j, name in enumerate(names, 1)
    }
    return pd.DataFrame(columns, grid.labels(0))


def read_tables(
    views: Mapping[str, PathLike],
    covariates: PathLike | None = None,
    *,
    join: Join = "outer",
    features_in_rows: bool | Collection[str] | None = None,
    categorical: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read views and covariates from CSV, TSV (gzipped too), xlsx or Parquet files.

    A table has a header, and labels in its first column. Labels are always text. Whatever could
    be misread is refused, with the file, row and column.

    Parameters
    ----------
    views
        The path of each view, by name.
    covariates
        The path of a table with a row for each sample; its columns become coordinates.
    join
        As for `from_arrays`.
    features_in_rows
        Whether the views have their features in rows, or the names of those that do. By default
        this is found from which labels the files share.
    categorical
        Covariates that are categories although they look like numbers or dates.
    decimal, encoding
        The decimal mark and the text encoding, where a file leaves them open.
    sheet
        The sheet to read in workbooks that have several.
    """
    if not isinstance(views, Mapping) or not views:
        raise TypeError("views must map each view's name to its file, as in {'gene': 'gene.csv'}.")
    reader = _Reader(decimal, encoding, sheet)
    frames = {name: reader.view(path) for name, path in views.items()}
    table = None
    if covariates is not None:
        table = read_covariates(covariates, categorical=categorical, **vars(reader))
    if features_in_rows is None:
        turned = _turned(frames, None if table is None else table.index)
    elif isinstance(features_in_rows, bool):
        turned = list(frames) * features_in_rows
    else:
        turned = [features_in_rows] if isinstance(features_in_rows, str) else [*features_in_rows]
    for name in turned:
        check_choice("features_in_rows", name, list(frames))
    oriented = {name: frame.T if name in turned else frame for name, frame in frames.items()}
    return from_arrays(oriented, table, join=join)


def _turned(frames: dict[str, pd.DataFrame], samples: pd.Index | None) -> list[str]:
    """The views whose samples are in the header. Failing labels to go by, the corner cell tells."""

    def hint(frame: pd.DataFrame) -> int | None:
        corner = str(frame.index.name or "")
        return 0 if _SAMPLE_WORD.match(corner) else 1 if _FEATURE_WORD.match(corner) else None

    def sides(frame: pd.DataFrame, labels: pd.Index) -> list[int]:
        """The axes on which a table has many of ``labels``."""
        known = labels.map(str.casefold)
        counts = [int(axis.map(str.casefold).isin(known).sum()) for axis in frame.axes]
        return [axis for axis, count in enumerate(counts) if count and 2 * count > max(counts)]

    def settle(name: str, possible: list[int]) -> int:
        if len(possible) == 1:
            return possible[0]
        if (told := hint(frames[name])) is not None or not possible:
            return told or 0
        warn(
            f"Both the rows and the columns of {name!r} match the other tables. Its rows were "
            "taken as the samples; set features_in_rows= to say which they are."
        )
        return 0

    (first, leader), *others = frames.items()
    axes = {}
    if samples is None:
        shared = [a for a in (0, 1) if others and all(sides(x, leader.axes[a]) for _, x in others)]
        if shared == [1] and hint(leader) == 0:
            raise ValueError(
                f"No sample label links the tables: {first!r} says that its rows are samples, but "
                "only its header matches the others. Check the labels, or set features_in_rows=."
            )
        axes[first] = settle(first, shared)
        samples = leader.axes[axes[first]]
    for name in [name for name in frames if name not in axes]:
        axes[name] = settle(name, sides(frames[name], samples))
    return [name for name, axis in axes.items() if axis]
