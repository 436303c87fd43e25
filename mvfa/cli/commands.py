"""What the subcommands do."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mvfa import io
from mvfa._messages import require
from mvfa.analyses.fit import fit as fit_views
from mvfa.cli.description import describe
from mvfa.cli.export import write_tables
from mvfa.cli.loading import load, named_paths
from mvfa.cli.reporting import write_report
from mvfa.fitting.options import Options
from mvfa.results.fit_result import SIFAResult
from mvfa.results.opening import open_result


def _print(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def fit(arguments: Namespace) -> None:
    paths, output = named_paths(arguments.inputs), Path(arguments.output)
    sources = [path for _, path in paths] + [Path(arguments.covariates or paths[0][1])]
    if output.exists() and any(path.exists() and output.samefile(path) for path in sources):
        raise ValueError(f"The output {output} is also an input; choose another.")
    if output.is_file() and not arguments.overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite to replace it.")
    io.check_writable(output, overwrite=arguments.overwrite)
    options = Options.among(vars(arguments))
    with ExitStack() as stack:
        loaded = load(paths, arguments)
        ds, covariates = stack.enter_context(loaded.ds), loaded.formula or loaded.covariates
        if not arguments.quiet:
            given = vars(arguments)
            _print(describe(loaded, given.get("views"), given.get("sample_dim", "sample")))
        if arguments.scheduler:
            distributed = require("distributed", "cluster")
            stack.enter_context(distributed.Client(arguments.scheduler, timeout=15))
        progress: Any = False if arguments.quiet else "auto"
        result = fit_views(ds, covariates, arguments.ranks, options, arguments.checkpoint, progress)
    result.to_netcdf(output, overwrite=arguments.overwrite)
    if not arguments.quiet:
        _print(f"{result.summary()}\n\nSaved {output}")


def summary(arguments: Namespace) -> None:
    result = open_result(arguments.result)
    _print(result.summary() if isinstance(result, SIFAResult) else result)


def _open_fit(path: str) -> SIFAResult:
    result = open_result(path)
    if not isinstance(result, SIFAResult):
        raise ValueError(f"{path} holds a {type(result).__name__}, not a fit.")
    return result


def export(arguments: Namespace) -> None:
    result = _open_fit(arguments.result)
    for path in write_tables(result, Path(arguments.folder), arguments.overwrite, arguments.label):
        _print(path)


def report(arguments: Namespace) -> None:
    for path in write_report(_open_fit(arguments.result), arguments):
        _print(path)
