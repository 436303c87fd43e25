"""The inputs of ``mvfa fit`` as a Dataset, and the covariates to fit."""

from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from mvfa import io
from mvfa._messages import check_choice, listing, require
from mvfa.cli.flags import FILE_FLAGS
from mvfa.inputs import reading, spelling
from mvfa.inputs.formats.single_cell import holds_cells
from mvfa.inputs.read_options import COVARIATES
from mvfa.inputs.same_samples import SampleLabels, harmonise
from mvfa.inputs.sheet import Sheet, read_sheet
from mvfa.labels.design import add_coordinates
from mvfa.labels.formula import Formula, is_formula, parse
from mvfa.labels.samples import rows_for

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


@dataclass
class Loaded:
    ds: xr.Dataset
    covariates: Any
    """The argument of the fit: names in the Dataset, a DataFrame or None."""
    on_disk: bool = False
    unused: list[str] = field(default_factory=list)
    """The columns of the sample sheet that are not fitted."""
    formula: str | None = None
    """If there is one, it is the argument of the fit, and ``covariates`` has its names."""


def named_paths(texts: list[str]) -> list[tuple[str, Path]]:
    pairs = []
    for text in texts:
        name, _, location = text.partition("=")
        if Path(text).exists() or not location:
            name, location = reading.name_of(Path(text)), text
        path = Path(location).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"{location} does not exist.")
        pairs.append((name, path))
    return pairs


def load(paths: list[tuple[str, Path]], arguments: Namespace, fitting: bool = True) -> Loaded:
    """Unless it is for ``fitting``, a sheet's columns are all coordinates, and none is a term."""
    given, names = vars(arguments), [name for name, _ in paths]
    options = {
        option: _by_file(option, given[option], names) for option in FILE_FLAGS if option in given
    }
    categorical = given.get("categorical", ())
    roles = list(given.get("size_factors", {}).values())
    roles += [given["groups"]] if "groups" in given else []
    # --covariates is a table, or else the names of what the inputs hold themselves.
    sheet_path = None
    terms: Any = given.get("terms")
    if arguments.covariates and Path(arguments.covariates).exists():
        sheet_path = Path(arguments.covariates)
    elif arguments.covariates:
        terms = arguments.covariates
        terms = terms if is_formula(terms) else [name.strip() for name in terms.split(",")]
    formula = parse(terms) if isinstance(terms, str) else None
    text = None if formula is None else formula.text
    terms = terms if formula is None else formula.variables

    arrays = [_holds_arrays(path) for _, path in paths]
    if any(arrays) and not all(arrays):
        raise ValueError("netCDF and Zarr inputs cannot be mixed with other kinds.")
    if all(arrays):
        ds = _open([path for _, path in paths])
        if sheet_path is None:
            return Loaded(ds, terms, on_disk=True, formula=text)
        # The labels of a table are text.
        labels = {str(x): x for x in ds.indexes.get(given.get("sample_dim", "sample"), ())}
        table = reading.open_sheet(sheet_path, options, [COVARIATES])
        sheet = read_sheet(table, categorical, spelling.keys(labels))
        stored = SampleLabels(paths[0][1], list(labels))
        listed = sheet.sample_labels()
        harmonise([stored, listed])
        labels = dict(zip(stored.labels, labels.values(), strict=True))
        terms, unused = _terms(formula or terms, sheet, [], roles) if fitting else ([], [])
        frame = sheet.frame.set_axis([labels.get(label, label) for label in listed.labels])
        dim = given.get("sample_dim", "sample")
        for name in frame.columns.intersection(roles) if fitting else frame.columns:
            ds.coords[name] = dim, frame[name].reindex(ds.get_index(dim)).to_numpy()
        if formula is not None:
            in_order = rows_for(ds.get_index(dim), frame.index, "The covariates")
            add_coordinates(ds, frame[terms].iloc[in_order], dim)
        return Loaded(ds, frame[terms], True, unused, text)

    if len(set(names)) < len(names):
        raise ValueError(f"The views {listing(names)} need different names; give NAME=PATH.")
    if rows := given.get("features_in_rows"):
        options["features_in_rows"] = {("all",): True, ("none",): False}.get(tuple(rows), rows)
    options |= {"join": given.get("join", "outer"), "categorical": categorical}
    found = reading.read(dict(paths), sheet_path, **options)
    own = [str(name) for name, x in found.ds.coords.items() if x.dims == ("sample",)][1:]
    if arguments.covariates and not (sheet_path or formula or set(terms) <= set(own)):
        raise FileNotFoundError(
            f"--covariates {arguments.covariates} is no file, and the inputs' own annotations of "
            f"the samples are {listing(own, 30)}."
        )
    terms, unused = _terms(formula or terms, found.sheet, own, roles) if fitting else ([], [])
    return Loaded(found.ds, terms or None, False, unused, text)


def _by_file(option: str, texts: list[str], views: list[str]) -> Any:
    """The values of a flag that may be repeated, each time as VALUE or as VIEW=VALUE."""
    flag, values = FILE_FLAGS[option], dict[str | None, Any]()
    for text in texts:
        head, equals, tail = text.partition("=")
        name = head if equals and head in (*views, COVARIATES) else None
        try:
            value = flag.parse(text if name is None else tail)
        except ValueError:
            raise ValueError(f"{option}= takes {flag.metavar}, and not {text!r}.") from None
        values[name] = values.get(name, []) + value if isinstance(value, list) else value
    if list(values) == [None]:
        return values[None]
    common = values.pop(None, None)
    return values if common is None else dict.fromkeys(views, common) | values


def _terms(
    asked: Formula | list[str] | None, sheet: Sheet | None, own: list[str], roles: list[str]
) -> tuple[Any, list[str]]:
    """The covariates to fit, and the sheet's other columns.

    ``own`` are the inputs' annotations, and ``roles`` the columns that another option has named.
    """
    columns = [] if sheet is None else [*sheet.frame, *sheet.faults]
    if isinstance(asked, Formula):
        asked.check_names(columns + own)
        asked = asked.variables
    for term in asked or ():
        check_choice("--terms", term, list(dict.fromkeys(columns + own)))
    if sheet is None:
        return asked or [], []
    # A different word for every sample is another name for it, and would explain everything.
    aliases = [
        name for name, x in sheet.frame.items() if x.dtype.kind == "O" and x.nunique() == len(x)
    ]
    terms = [name for name in columns if name not in aliases + roles] if asked is None else asked
    try:
        sheet.check(terms)
    except ValueError as error:
        raise ValueError(f"{error} --terms picks the columns to fit.") from None
    return terms, [name for name in columns if name not in terms + roles]


def _holds_arrays(path: Path) -> bool:
    if holds_cells(path):
        return False
    if path.is_dir():
        return any((path / name).exists() for name in (".zgroup", ".zmetadata", "zarr.json"))
    if not path.is_file():
        return False  # A pipe can be read but once.
    with path.open("rb") as file:
        return file.read(4) in _NETCDF_MARKS


def _open(paths: list[Path]) -> xr.Dataset:
    for path in paths:
        io.check_complete(path)
    engine = "netcdf4"
    if paths[0].is_dir():
        engine = require("zarr", "zarr").__name__
    absolute = [path.resolve() for path in paths]  # Workers may run in another folder.
    if len(paths) == 1:
        return xr.open_dataset(absolute[0], engine=engine)
    return xr.open_mfdataset(
        absolute, engine=engine, data_vars="minimal", join="outer", compat="no_conflicts"
    )
