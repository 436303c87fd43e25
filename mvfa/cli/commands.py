"""What the subcommands do."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from mvfa import inputs, io
from mvfa._messages import check_choice, listing, require
from mvfa.analyses import fit as fitting
from mvfa.analyses.study import Options
from mvfa.cli.export import write_tables
from mvfa.results.fit import SIFAResult
from mvfa.results.opening import open_result

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_FILE_OPTIONS = ("categorical", "decimal", "encoding", "sheet")


def _print(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding))


def fit(arguments: Namespace) -> None:
    paths, output = _named_paths(arguments.inputs), Path(arguments.output)
    sources = [path for _, path in paths] + [Path(arguments.covariates or paths[0][1])]
    if output.exists() and any(path.exists() and output.samefile(path) for path in sources):
        raise ValueError(f"The output {output} is also an input; choose another.")
    if output.is_file() and not arguments.overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite to replace it.")
    io.check_writable(output, overwrite=arguments.overwrite)
    options = Options.among(vars(arguments))
    with ExitStack() as stack:
        ds, covariates = _load(paths, arguments)
        stack.enter_context(ds)
        if arguments.scheduler:
            distributed = require("distributed", "cluster")
            stack.enter_context(distributed.Client(arguments.scheduler, timeout=15))
        progress: Any = False if arguments.quiet else "auto"
        result = fitting.fit(
            ds, covariates, arguments.ranks, options, arguments.checkpoint, progress
        )
    result.to_netcdf(output, overwrite=arguments.overwrite)
    if not arguments.quiet:
        _print(f"{result.summary()}\n\nSaved {output}")


def _named_paths(texts: list[str]) -> list[tuple[str, Path]]:
    pairs = []
    for text in texts:
        name, _, location = text.partition("=")
        if Path(text).exists() or not location:
            name, location = Path(Path(text).name.removesuffix(".gz")).stem, text
        if not Path(location).exists():
            raise FileNotFoundError(f"{location} does not exist.")
        pairs.append((name, Path(location)))
    return pairs


def _holds_arrays(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(4) in _NETCDF_MARKS


def _load(paths: list[tuple[str, Path]], arguments: Namespace) -> tuple[xr.Dataset, Any]:
    """The Dataset and the ``covariates`` argument of the fit."""
    given, covariates = vars(arguments), arguments.covariates
    options = {name: given[name] for name in _FILE_OPTIONS if name in given}
    arrays = [_holds_arrays(path) for _, path in paths]
    if any(arrays) and not all(arrays):
        raise ValueError("The inputs must be all tables, or all netCDF or Zarr.")
    if all(arrays):
        ds = _open([path for _, path in paths])
        if covariates is None or not Path(covariates).is_file():
            return ds, covariates and [name.strip() for name in covariates.split(",")]
        table = inputs.read_covariates(covariates, **options)
        samples = ds.indexes.get(given.get("sample_dim", "sample"))
        if samples is not None:  # The labels of a table are text.
            table = table.rename(index={str(label): label for label in samples})
        return ds, table[_terms(arguments, list(table))]
    names = [name for name, _ in paths]
    if len(set(names)) < len(names):
        raise ValueError(f"The views {listing(names)} need different names; give NAME=PATH.")
    if "features_in_rows" in given:
        rows = given["features_in_rows"]
        options["features_in_rows"] = {("all",): True, ("none",): False}.get(tuple(rows), rows)
    ds = inputs.read_tables(dict(paths), covariates, join=given.get("join", "outer"), **options)
    columns = [str(name) for name in ds.coords if name not in ds.dims]
    return ds, _terms(arguments, columns) or None


def _terms(arguments: Namespace, columns: list[str]) -> list[str]:
    for term in arguments.terms or ():
        check_choice("--terms", term, columns)
    return arguments.terms or columns


def _open(paths: list[Path]) -> xr.Dataset:
    engine = "netcdf4"
    if paths[0].is_dir():
        engine = require("zarr", "zarr").__name__
    absolute = [path.resolve() for path in paths]  # Workers may run in another folder.
    if len(paths) == 1:
        return xr.open_dataset(absolute[0], engine=engine)
    return xr.open_mfdataset(
        absolute, engine=engine, data_vars="minimal", join="outer", compat="no_conflicts"
    )


def summary(arguments: Namespace) -> None:
    result = open_result(arguments.result)
    _print(result.summary() if isinstance(result, SIFAResult) else result)


def export(arguments: Namespace) -> None:
    result = open_result(arguments.result)
    if not isinstance(result, SIFAResult):
        raise ValueError(f"{arguments.result} holds a {type(result).__name__}, not a fit.")
    for path in write_tables(result, Path(arguments.folder), arguments.overwrite):
        _print(path)
