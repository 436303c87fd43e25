"""Views and covariates from files, the way people and their programs save them."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Literal, TypeAlias, TypeVar

import xarray as xr

from mvfa.inputs.arrays import Join
from mvfa.inputs.reading import name_of, read

PathLike = str | os.PathLike[str]
T = TypeVar("T")
ByFile: TypeAlias = T | Mapping[str, T] | None
Names = str | Collection[str]


def read_tables(
    views: Mapping[str, PathLike] | PathLike,
    covariates: PathLike | None = None,
    *,
    join: Join = "outer",
    features_in_rows: bool | Collection[str] | None = None,
    categorical: Collection[str] = (),
    decimal: ByFile[str] = None,
    encoding: ByFile[str] = None,
    sheet: ByFile[str] = None,
    header_row: ByFile[int] = None,
    label_column: ByFile[str] = None,
    columns: ByFile[Names] = None,
    drop_columns: ByFile[Names] = None,
    drop_rows: ByFile[Names] = None,
    missing: ByFile[str | float | Collection[str | float]] = None,
    duplicates: ByFile[Literal["keep", "first", "sum", "mean"]] = None,
    long: ByFile[Mapping[str, str]] = None,
    layer: ByFile[str] = None,
    taxa: ByFile[str] = None,
) -> xr.Dataset:
    """Read views and covariates from CSV, TSV, xlsx, Parquet, h5ad or h5mu files, or 10x folders.

    Labels are always text. Annotations become coordinates, and ``ds[view].attrs["source"]`` says
    how each file was read. Whatever could be misread gets a warning, or is refused with the file,
    row and column.

    Each option from ``decimal`` on is one value for all files, or a mapping from the names of
    views, and from ``"covariates"``, to their own.

    Parameters
    ----------
    views
        The path of each view, by name; or one path. A file that names several views gives them
        all, unless it is listed under the name of one of them.
    covariates
        The path of a table with a row for each sample; its columns become coordinates. A column
        that cannot be read is left out, with a warning.
    join
        As for `from_arrays`.
    features_in_rows
        Whether the views have their features in rows, or the names of those that do. By default
        this is found from the labels that the files share, or from a table's own words. Failing
        both, the rows are taken as samples, with a warning.
    categorical
        Covariates that are categories although they look like numbers or dates.
    decimal, encoding
        The decimal mark and the text encoding, where a file leaves them open.
    sheet
        The sheet of a workbook that has several. By default, the one with the view's name.
    header_row
        The number of the header's row in the file, counting from 1.
    label_column
        The heading of the column that labels the rows.
    columns
        The headings of the columns that hold the values; ``*`` stands for any text.
    drop_columns, drop_rows
        The headings of columns and the labels of rows to leave out; ``*`` stands for any text.
    missing
        Further words or numbers that mark a missing value, such as ``-9999``. The empty
        text ``""`` declares that rows may end before their empty cells.
    duplicates
        What to do with features of the same label: ``"keep"`` them all, numbered, or take the
        ``"first"``, their ``"sum"`` or their ``"mean"``. By default they are refused.
    long
        For a table with one value in each row, the headings of its ``"sample"``, ``"feature"``,
        ``"value"`` and ``"view"`` columns, where they are not recognised.
    layer
        The layer of an h5ad or h5mu file to read in place of ``X``.
    taxa
        The one rank to keep of a table of lineages, such as MetaPhlAn's: ``"kingdom"``,
        ``"phylum"``, ``"class"``, ``"order"``, ``"family"``, ``"genus"``, ``"species"`` or
        ``"strain"``.
    """
    options = {name: x for name, x in locals().items() if name not in ("views", "covariates")}
    if isinstance(views, str | os.PathLike):
        views = {name_of(Path(views)): views}
    if not isinstance(views, Mapping) or not views:
        raise TypeError("views must map each view's name to its file, as in {'gene': 'gene.csv'}.")
    paths = {name: Path(path).expanduser() for name, path in views.items()}
    reading = read(paths, None if covariates is None else Path(covariates).expanduser(), **options)
    if reading.sheet is not None:
        reading.sheet.check(None)
    return reading.ds
