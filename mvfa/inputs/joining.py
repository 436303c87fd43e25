"""Views from files and their sample sheet, as one Dataset."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from mvfa.inputs.arrays import Join, Matrix, from_arrays
from mvfa.inputs.same_samples import SampleLabels, harmonise
from mvfa.inputs.sheet import Sheet
from mvfa.inputs.view import TableView
from mvfa.labels.foreign_tables import as_coordinate
from mvfa.labels.frames import avoiding


def joined(views: dict[str, TableView], sheet: Sheet | None, join: Join) -> xr.Dataset:
    _respell(views, sheet)
    frame = None
    if sheet is not None:
        taken = {"sample", *views, *(f"{name}_id" for name in views)}
        for name in taken.intersection(sheet.frame):
            sheet.frame = sheet.frame.drop(columns=name)
            sheet.faults[name] = (
                f"{sheet.path}: the name {name!r} is taken by a view or a dimension. Rename the "
                "column or the view, or leave the column out with drop_columns=."
            )
        frame = sheet.frame
    matrices = {
        name: Matrix(view.values, view.samples, view.features, pd.DataFrame(view.feature_notes))
        for name, view in views.items()
    }
    try:
        ds = from_arrays(matrices, frame, join=join)
    except ValueError as error:
        if not str(error).startswith("No sample label links"):
            raise
        raise ValueError(
            f"{error} If these are not the sample labels, say where they are with label_column= "
            "or features_in_rows=."
        ) from None
    for name, view in views.items():
        ds[name].attrs["source"] = " ".join([f"{view.path}.", *view.report])
    return ds.assign_coords(_sample_notes(ds, views, sheet.faults if sheet else ()))


def _respell(views: dict[str, TableView], sheet: Sheet | None) -> None:
    """Give all tables one spelling of each sample; the sheet's is preferred."""
    tables = {
        name: SampleLabels(view.path, list(view.samples), view.written, view.samples_dropped_by)
        for name, view in sorted(views.items())
    }
    if sheet is None:
        harmonise(list(tables.values()))
    else:
        listed = sheet.sample_labels()
        harmonise([listed, *tables.values()])
        sheet.frame.index = pd.Index(listed.labels, dtype=object)
    for name, table in tables.items():
        views[name].samples = pd.Index(table.labels, dtype=object)


def _sample_notes(
    ds: xr.Dataset, views: dict[str, TableView], reserved: Collection[str]
) -> dict[str, xr.Variable]:
    """What the files say of the samples; a name that is not free gets its view's in front."""
    by_title: dict[str, dict[str, pd.Series]] = {}
    for name, view in views.items():
        for title, values in view.sample_notes.items():
            column = pd.Series(values, view.samples)
            by_title.setdefault(title, {})[name] = column[column.notna() & ~column.isin([""])]
    coords = {}
    for title, owners in by_title.items():
        # What several views say is one coordinate, if they agree.
        said = pd.concat(owners.values())
        once = said[~said.index.duplicated()]
        if np.array_equal(said.to_numpy(object), once[said.index].to_numpy(object)):
            owners = {next(iter(owners)): once}
        free = len(owners) == 1 and title not in ds.variables and title not in reserved
        for name, column in owners.items():
            values = as_coordinate(column.reindex(ds.get_index("sample")), "sample")
            coords[title if free else f"{name}_{title}"] = values
    renames = avoiding(coords, list(ds.variables))
    return {renames.get(name, name): values for name, values in coords.items()}
