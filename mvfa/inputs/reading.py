"""The steps from files to a Dataset: load, find the samples, cut out the views, and join them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from mvfa._messages import check_choice, listing, warn
from mvfa.inputs import orientation, spelling
from mvfa.inputs.arrays import Join
from mvfa.inputs.formats.single_cell import holds_cells, read_cells
from mvfa.inputs.joining import joined
from mvfa.inputs.long import long_roles, long_views
from mvfa.inputs.read_options import COVARIATES, FileOptions, is_by_file, matching
from mvfa.inputs.sheet import Sheet, read_sheet
from mvfa.inputs.spelling import KnownSamples
from mvfa.inputs.table import Table
from mvfa.inputs.taxa import keep_rank
from mvfa.inputs.text.load import load
from mvfa.inputs.view import TableView
from mvfa.inputs.wide import wide_view


@dataclass
class Reading:
    ds: xr.Dataset
    sheet: Sheet | None


def name_of(path: Path) -> str:
    """The name of a view that was given none."""
    name = path.resolve().name if path.name in ("", "..") else path.name
    return name if path.is_dir() else Path(re.sub(r"\.(gz|bz2|xz)$", "", name)).stem


def read(
    paths: Mapping[str, Path],
    covariates: Path | None,
    *,
    join: Join = "outer",
    features_in_rows: bool | Collection[str] | None = None,
    categorical: Collection[str] = (),
    **given: Any,
) -> Reading:
    """See `read_tables`. The sheet's faults are left to the caller, who may know the terms."""
    check_choice("join", join, ["outer", "inner", "exact"])
    files = [*paths, COVARIATES]
    options = {name: FileOptions.of(name, given, files) for name in paths}
    turned = _turned(features_in_rows, list(paths))
    parts = {name: _open(path, options[name]) for name, path in paths.items()}
    tables = {name: part for name, part in parts.items() if isinstance(part, Table)}
    views = _named({name: part for name, part in parts.items() if isinstance(part, dict)}, tables)
    known = spelling.keys(label for view in views.values() for label in view.samples)

    sheet, listed = None, set[str]()
    every = dict(tables)
    if covariates is not None:
        every[COVARIATES] = open_sheet(covariates, given, files)
    _check_sheets(every)
    _check_used(every, given, len(tables) == len(paths))
    if covariates is not None:
        pool = set(known)
        for table in tables.values():
            pool |= spelling.keys(table.header)
            for j in {table.label, *table.candidates()[:3]}:
                pool |= spelling.keys(table.text(j))
        sheet = read_sheet(every[COVARIATES], _names(categorical), pool)
        listed = spelling.keys(sheet.frame.index)

    sides = orientation.orient(tables, listed | known, turned)
    samples = {
        name: spelling.keys(orientation.side_labels(table, sides[name])) if len(parts) > 1 else ()
        for name, table in tables.items()
    }
    order = list(parts)
    del every, parts  # So that each grid is freed as soon as its view is cut out.
    for name in list(tables):
        others = KnownSamples(listed, listed | known, set())
        for other in samples.keys() - {name}:
            (others.shared if sides[other] else others.certain).update(samples[other])
        views[name] = wide_view(tables.pop(name), bool(sides[name]), others)
        views[name].source = name
    views = dict(sorted(views.items(), key=lambda item: order.index(item[1].source)))
    of_taxa = [keep_rank(view, options[view.source].taxa) for view in views.values()]
    if given.get("taxa") and not any(of_taxa):
        raise ValueError("taxa= needs features such as 'k__Bacteria|p__Firmicutes'; leave it out.")
    for view in views.values():
        rule = options[view.source].duplicates
        if rule is None and not view.features.is_unique:
            raise ValueError(
                f"{view.path} repeats the features "
                f"{listing(view.features[view.features.duplicated()], 3)}; give duplicates='keep'."
            )
        view.settle_duplicates(rule or "keep")
    return Reading(joined(views, sheet, join), sheet)


def _names(value: str | Collection[str]) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


def _turned(features_in_rows: bool | Collection[str] | None, views: list[str]) -> list[str] | None:
    if features_in_rows is None or isinstance(features_in_rows, bool):
        return None if features_in_rows is None else views * features_in_rows
    for name in _names(features_in_rows):
        check_choice("features_in_rows", name, views)
    return _names(features_in_rows)


def _open(path: Path, options: FileOptions) -> Table | dict[str, TableView]:
    """A wide table, whose orientation is still open; or the views of any other file."""
    if holds_cells(path):
        for option in ("columns", "drop_columns", "drop_rows", "missing"):
            if getattr(options, option):
                warn(f"{option}= is for tables, and was not applied to {path}.")
        return read_cells(path, options.layer)
    if path.is_dir():
        raise ValueError(f"{path} is a folder without a matrix.mtx; give the table's own path.")
    grid = load(path, options)
    roles = None if grid.layout else long_roles(grid, options)
    return Table(grid, options) if roles is None else long_views(grid, roles, options)


def open_sheet(path: Path, given: Mapping[str, Any], files: Collection[str]) -> Table:
    options = FileOptions.of(COVARIATES, given, files)
    return Table(load(path, options, all_text=True), options)


def _named(files: dict[str, dict[str, TableView]], taken: Collection[str]) -> dict[str, TableView]:
    """A file gives the view that has its name, or else all its views under their own."""
    chosen = {name: {name: own[name]} if name in own else own for name, own in files.items()}
    counts = Counter([*taken, *(inner or name for name, own in chosen.items() for inner in own)])
    views = {}
    for name, own in chosen.items():
        for inner, view in own.items():
            view.source = name
            if unread := [
                other for other in files[name] if other not in own and other not in files
            ]:
                view.report.append(f"The file also has the views {listing(unread)}.")
            views[name if not inner else f"{name}_{inner}" if counts[inner] > 1 else inner] = view
    return views


def _check_sheets(tables: dict[str, Table]) -> None:
    """Refuse to read one sheet of several twice over, unless it is cut in different ways."""
    seen: dict[Any, str] = {}
    for name, table in tables.items():
        cut = table.options.columns, table.options.drop_columns, table.options.drop_rows
        first = seen.setdefault((table.path.resolve(), table.grid.sheet, cut), name)
        if table.grid.sheet and first != name:
            raise ValueError(
                f"{first!r} and {name!r} would both be the sheet {table.grid.sheet!r} of "
                f"{table.path}. Name each view after its sheet, or give each its own, as in "
                f"sheet={{{first!r}: 'A', {name!r}: 'B'}}."
            )


def _check_used(tables: dict[str, Table], given: Mapping[str, Any], all_wide: bool) -> None:
    """Refuse a name that fits nothing, since it is surely misspelled."""
    for option in ("label_column", "columns", "drop_columns", "drop_rows"):
        by_file = is_by_file(option, given.get(option))
        for group in [[table] for table in tables.values()] if by_file else [tables.values()]:
            asked = {x for table in group for x in _names(getattr(table.options, option) or ())}
            if not asked or not (by_file or all_wide):
                continue
            present = [label for table in group for label in _addressable(table, option)]
            if lacking := [x for x in sorted(asked) if not matching(present, [x]).any()]:
                raise ValueError(
                    f"{option}= names {listing(lacking)}, which is not in "
                    f"{' or '.join(str(table.path) for table in group)}. There are "
                    f"{listing(present, 20)}."
                )


def _addressable(table: Table, option: str) -> Sequence[str]:
    if option == "drop_columns" and table.options.name == COVARIATES:
        return [*table.header, *table.grid.labels(0)]  # The covariates may be in rows.
    if option != "drop_rows":
        return table.header
    return [label for j in table.candidates() for label in table.grid.labels(j)]
