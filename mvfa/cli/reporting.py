"""``mvfa report``: the analyses that its flags ask for, their tables, and the page."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mvfa._messages import check_choice, listing, warn
from mvfa.cli import export
from mvfa.cli.loading import load, named_paths
from mvfa.results.findings.reproducibility import FitAgain
from mvfa.results.fit_result import SIFAResult
from mvfa.results.report.page import check_report_path

_TABLES = (
    *("associations", "enrichment", "covariate_test", "covariate_test_by_factor"),
    *("reproducibility", "shared"),
)


def _data(fit: SIFAResult, arguments: Namespace, stack: ExitStack) -> xr.Dataset | None:
    """The inputs, with all the columns of a sample sheet as coordinates."""
    if not arguments.inputs:
        needs = {"--test": arguments.test, "--sets": arguments.sets}
        needs |= {
            "--reproducibility": arguments.reproducibility,
            "--covariates": arguments.covariates,
        }
        if flags := [flag for flag, given in needs.items() if given]:
            raise ValueError(
                f"{flags[0]} needs the data; name the inputs of the fit after the result."
            )
        return None
    dim = fit.options["sample_dim"]
    loaded = load(
        named_paths(arguments.inputs), Namespace(**vars(arguments), sample_dim=dim), False
    )
    return stack.enter_context(loaded.ds)


def _sets_by_view(fit: SIFAResult, texts: list[str]) -> dict[str, Path]:
    views = list(fit.loadings)
    found = {}
    for text in texts:
        view, equals, path = text.partition("=")
        if not equals and len(views) > 1:
            raise ValueError(f"--sets takes VIEW=FILE, where the view is one of {listing(views)}.")
        view, path = (view, path) if equals else (views[0], text)
        check_choice("view", view, views)
        if view in found:
            raise ValueError(f"--sets names the view {view!r} twice; join its files into one.")
        found[view] = Path(path)
    return found


def _long(found: xr.Dataset) -> pd.DataFrame:
    dims = next(iter(found.values())).dims
    return found.to_dataframe(dims).reset_index()


def _analyses(fit: SIFAResult, ds: xr.Dataset | None, arguments: Namespace) -> dict[str, Any]:
    """By the arguments of `SIFAResult.report`. The quick ones come first, to fail first."""
    found: dict[str, Any] = {}
    if arguments.associate is not None or arguments.survival or arguments.adjust:
        known = fit._training.samples.labels if ds is None else ds
        options = {"adjust": arguments.adjust, "survival": arguments.survival}
        found["associations"] = fit.associate(known, arguments.associate or None, **options)
    if ds is None:
        return found
    found["enrichment"] = []
    for view, path in _sets_by_view(fit, arguments.sets or []).items():
        label = arguments.label if arguments.label in ds[view].coords else None
        found["enrichment"].append(fit.enrichment(ds, path, view, label=label))
    if arguments.test:
        same = FitAgain(fit._model, fit._training, ds)
        options = same.options | {"ranks": fit, "random_state": fit.options["random_state"]}
        options.pop("strategy", None)  # A test always compresses the views.
        found["test"] = same.ds.sifa.test_covariates(same.formula or same.named or None, **options)
    if arguments.reproducibility:
        found["reproducibility"] = fit.reproducibility(ds, arguments.reproducibility)
    return found


def _tables(found: dict[str, Any]) -> dict[str, pd.DataFrame]:
    tables = {}
    if "associations" in found:
        tables["associations"] = _long(found["associations"])
    if sets := found.get("enrichment"):
        by_view = {table.attrs["view"]: _long(table) for table in sets}
        tables["enrichment"] = pd.concat(by_view, names=["view"]).reset_index("view")
    if test := found.get("test"):
        by_block = xr.merge([test.statistic, test.p_value, test.p_adjusted])
        tables["covariate_test"] = _long(by_block)
        tables["covariate_test_by_factor"] = _long(test.by_factor)
    if "reproducibility" in found:
        again = found["reproducibility"]
        tables["reproducibility"] = _long(again[["in_view", "recurrence"]])
        tables["shared"] = _long(again[["shared", "lower", "upper"]])
    return tables


def write_report(fit: SIFAResult, arguments: Namespace) -> list[Path]:
    output = Path(arguments.output)
    folder = Path(arguments.tables or output.with_name(f"{output.stem}_tables"))
    sources = [arguments.result, arguments.covariates or arguments.result]
    sources += [path for _, path in named_paths(arguments.inputs)]
    if output.exists() and any(Path(x).exists() and output.samefile(x) for x in sources):
        raise ValueError(f"The output {output} is also an input; choose another.")
    for path in (output, *(folder / f"{name}.csv" for name in _TABLES)):
        if path.is_file() and not arguments.overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it.")
    check_report_path(output, arguments.overwrite)
    with ExitStack() as stack:
        ds = _data(fit, arguments, stack)
        found = _analyses(fit, ds, arguments)
        fit.report(output, ds, **found, label=arguments.label, overwrite=arguments.overwrite)
    tables = {folder / f"{name}.csv": table for name, table in _tables(found).items()}
    for path, table in tables.items():
        folder.mkdir(parents=True, exist_ok=True)
        export.write_csv(table, path, arguments.overwrite)
    if stale := [
        x for x in _TABLES if (folder / f"{x}.csv").is_file() and folder / f"{x}.csv" not in tables
    ]:
        warn(f"{folder} also has the tables {listing(stale)}, which this report did not write.")
    return [output, *tables]
