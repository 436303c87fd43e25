"""The ``mvfa`` command. Parsing imports nothing heavy, so that ``--help`` is quick."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from mvfa._version import __version__
from mvfa.cli.flags import FILE_FLAGS, as_flags
from mvfa.cli.flags import names as _names


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _pairs(text: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in _names(text)]
    if not all(view and value for view, _, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like rna=counts,mutations=binary")
    return {view.strip(): value.strip() for view, _, value in pairs}


def _terms(text: str) -> str | list[str]:
    return text if text.lstrip().startswith("~") else _names(text)


def _ranks(text: str) -> Any:
    if text == "auto":
        return text
    try:
        if "=" not in text:
            return [int(rank) for rank in _names(text)]
        pairs = [item.rsplit("=", 1) for item in _names(text)]
        ranks = {block.strip(): int(rank) for block, rank in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like joint=2,gene=2 or 2,2,2") from None
    if len(ranks) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} gives a block twice")
    return ranks


def _add_table_flags(command: argparse.ArgumentParser) -> None:
    """It comes after a command's other flags."""
    add = command.add_argument_group(
        "tables",
        "as for mvfa.read_tables. From --label-column on, a flag applies to all files, or to one "
        "if written as in --columns rna='S*' or --sheet covariates=Clinic, and can be repeated",
        argument_default=argparse.SUPPRESS,
    ).add_argument
    add("--join", choices=["outer", "inner", "exact"])
    add("--features-in-rows", type=_names, metavar="VIEWS", help="some views, or all, or none")
    add("--categorical", type=_names, metavar="NAMES", help="covariates whose numbers are codes")
    for name, flag in FILE_FLAGS.items():
        add("--" + name.replace("_", "-"), action="append", metavar=flag.metavar, help=flag.help)
    # Messages name options as Python spells them, and are respelled for those that have a flag.
    command.set_defaults(
        flags=[action.dest for action in command._actions if action.option_strings]
    )


def _add_report_flags(report: argparse.ArgumentParser) -> None:
    add = report.add_argument
    add("result", help="a fit that mvfa wrote")
    add("inputs", nargs="*", metavar="INPUT", help="the data of the fit, as for mvfa fit")
    add("-o", "--output", required=True, help="the HTML file to write")
    add("--tables", metavar="DIR", help="where to put the CSV tables (default: OUTPUT_tables)")
    add("--overwrite", action="store_true", help="replace an earlier report and its tables")
    add("--covariates", help="the sample sheet, whose columns can then be tested")
    add("--label", metavar="NAME", help="the annotation of the features to show and to match")

    add = report.add_argument_group("analyses").add_argument
    add("--test", action="store_true", help="test the covariates of the fit")
    add(
        "--associate",
        nargs="?",
        const=[],
        type=_names,
        metavar="NAMES",
        help="test the factors against these variables of the samples (default: all)",
    )
    add("--adjust", type=_names, metavar="NAMES", help="variables to hold fixed in those tests")
    add("--survival", type=_names, metavar="TIME,EVENT", help="also test survival")
    add("--sets", action="append", metavar="VIEW=FILE", help="a GMT file, for an enrichment")
    add(
        "--reproducibility",
        nargs="?",
        const=20,
        type=int,
        metavar="N",
        help="fit again on N subsamples (default: 20)",
    )
    _add_table_flags(report)


def _parser() -> _Parser:
    parser = _Parser(prog="mvfa", description="Supervised integrated factor analysis (SIFA).")
    parser.add_argument("--version", action="version", version=f"mvfa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit views and save the result", allow_abbrev=False)
    add = fit.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a table, h5ad file or 10x folder for each view, which is named after it or given as "
        "NAME=PATH; or a long table, an h5mu file, netCDF files or a Zarr store of several views",
    )
    add("-o", "--output", required=True, help="the netCDF file to write")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add(
        "--covariates",
        help="a table of covariates; or the names, or a formula, of some that the inputs hold",
    )
    add(
        "--terms",
        type=_terms,
        help="the columns of the covariates table to use (default: all), or a formula in them, "
        "such as '~ diet * sex + s(age) + (1 | subject)'",
    )
    add(
        "--ranks", type=_ranks, default="auto", help="joint=2,gene=2,a+b=1 or 2,2,2 (default: auto)"
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    add = fit.add_argument_group(
        "model", "as for ds.sifa.fit", argument_default=argparse.SUPPRESS
    ).add_argument
    add("--views", type=_names, help="the variables to use as views")
    add("--estimation", choices=["auto", "ml", "bayes"])
    add(
        "--likelihood",
        type=_pairs,
        metavar="VIEW=KIND,...",
        help="gaussian, censored, counts or binary",
    )
    add("--size-factors", type=_pairs, metavar="VIEW=NAME,...", help="columns of the covariates")
    add("--groups", metavar="NAME", help="the column of the covariates that names each subject")
    add(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="allow for noisy samples and gross entries",
    )
    add("--max-rank", type=int, help="the most factors in one view")
    add("--conditions", choices=["general", "orthogonal"])
    add("--covariate-model", choices=["linear", "lasso", "spline", "kernel", "sparse_additive"])
    add("--scale", choices=["view", "feature"])
    add("--sample-dim", help="the sample dimension of a netCDF or Zarr input")
    add("--strategy", choices=["auto", "compress", "stream"])
    for name, kind in {"n-starts": int, "tol": float, "max-iter": int, "random-state": int}.items():
        add(f"--{name}", type=kind)

    add = fit.add_argument_group("large data").add_argument
    add("--scheduler", metavar="ADDRESS", help="the address of a dask scheduler")
    add("--checkpoint", metavar="DIR", help="keep finished passes here, and resume from them")

    _add_table_flags(fit)

    summary = commands.add_parser("summary", help="describe a saved result")
    summary.add_argument("result", help="a file that mvfa wrote")

    export = commands.add_parser("export", help="write a saved fit as CSV tables")
    export.add_argument("result", help="a file that mvfa wrote")
    export.add_argument("folder", help="where to put the tables")
    export.add_argument("--overwrite", action="store_true", help="replace an earlier export")
    export.add_argument("--label", metavar="NAME", help="an annotation to add to the top features")

    words = "write an HTML report of a saved fit, and run further analyses"
    _add_report_flags(commands.add_parser("report", help=words, allow_abbrev=False))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)

    def say(kind: str, message: object) -> None:
        pointer = getattr(message, "pointer", "")  # Into a formula; its spaces matter.
        words = str(message).removesuffix(pointer).split()
        text = as_flags(" ".join(words), getattr(arguments, "flags", ()))
        print(f"mvfa: {kind}: {text}{pointer}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *place, **named: say("warning", message)
            from mvfa.cli import commands

            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        say("error", error if str(error) else type(error).__name__)
        return 1
    except Exception as error:
        say("error", f"{type(error).__name__}: {error}")
        return 1
    return 0
