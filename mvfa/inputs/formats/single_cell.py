"""AnnData, MuData and Cell Ranger's matrices as views. Sparse matrices stay sparse."""

import csv
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.io
import scipy.sparse

from mvfa._messages import listing, require
from mvfa.inputs.view import TableView

_KINDS = {"Gene Expression": "rna", "Antibody Capture": "adt", "Peaks": "atac"}


def holds_cells(path: Path) -> bool:
    if path.is_dir():
        return any(path.glob("*matrix.mtx*"))
    if path.suffix.lower() == ".h5":
        return _is_cell_ranger(path)
    return path.suffix.lower() in (".h5ad", ".h5mu")


def read_cells(path: Path, layer: str | None) -> dict[str, TableView]:
    """The views by the names that the file gives them; a single one has the empty name."""
    try:
        if path.is_dir():
            return _by_kind(path, *_matrix_folder(path))
        if path.suffix.lower() == ".h5":
            return _by_kind(path, *_matrix_file(path))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # They concern mudata's own callers.
            if path.suffix.lower() == ".h5ad":
                return {"": _annotated(path, require("anndata", "mudata").read_h5ad(path), layer)}
            data = require("mudata", "mudata").read_h5mu(path)
    except (OSError, EOFError, KeyError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}).") from None
    if data.axis == 1:
        raise ValueError(f"{path} has axis=1: its modalities share their features, not samples.")
    # The layer need only be in one modality; the others then give X, and the report says so.
    owners = [name for name, x in data.mod.items() if layer in x.layers] or list(data.mod)
    shared = data.obs.loc[:, [":" not in name for name in data.obs]]
    views = {
        name: _annotated(path, modality, layer if name in owners else None)
        for name, modality in data.mod.items()
    }
    for view in views.values():
        view.sample_notes |= {name: x.reindex(view.samples).array for name, x in shared.items()}
    return views


def _annotated(path: Path, data: Any, layer: str | None) -> TableView:
    values = data.X if layer is None else data.layers.get(layer)
    if values is None:
        raise ValueError(
            f"{path} has no {layer or 'X'!r}; choose from {listing(data.layers)} with layer=."
        )
    notes = [{name: x.array for name, x in table.items()} for table in (data.obs, data.var)]
    report = [f"The values are those of {f'the layer {layer!r}' if layer else 'X'}."]
    return TableView(path, values, data.obs_names, data.var_names, notes[0], notes[1], report)


def _matrix_folder(folder: Path) -> tuple[Any, pd.Index, pd.DataFrame]:
    """Features are the rows of matrix.mtx. Version 2 has genes.tsv; GEO adds a prefix to all."""

    def only(*endings: str) -> Path:
        found = [x for x in folder.iterdir() if x.name.removesuffix(".gz").endswith(endings)]
        if len({x.name.removesuffix(".gz") for x in found}) != 1:
            raise ValueError(f"{folder} must hold one {endings[0]}; it has {len(found)}.")
        return min(found)

    def table(path: Path) -> pd.DataFrame:
        return pd.read_csv(
            path, sep="\t", header=None, dtype=str, na_filter=False, quoting=csv.QUOTE_NONE
        )

    barcodes = pd.Index(table(only("barcodes.tsv"))[0])
    features = table(only("features.tsv", "genes.tsv", "peaks.bed"))
    if features.shape[1] == 3 and features[2].str.isdigit().all():
        features = (features[0] + ":" + features[1] + "-" + features[2]).to_frame()
    matrix = only("matrix.mtx")
    try:
        return scipy.io.mmread(matrix).T, barcodes, features
    except ValueError as error:
        raise ValueError(f"{matrix} is damaged or cut short ({error}).") from None


def _is_cell_ranger(path: Path) -> bool:
    try:
        with require("h5py", "mudata").File(path) as file:
            return "matrix/barcodes" in file
    except (ImportError, OSError):
        return False  # It may be netCDF, whose reader will say what is wrong.


def _matrix_file(path: Path) -> tuple[Any, pd.Index, pd.DataFrame]:
    """Cell Ranger's HDF5 file stores a compressed column for each barcode."""
    with require("h5py", "mudata").File(path) as file:
        group = file["matrix"]
        parts = tuple(group[name][:] for name in ("data", "indices", "indptr"))
        matrix = scipy.sparse.csr_array(parts, shape=tuple(group["shape"][:][::-1]))
        columns = [group["features"][name].asstr()[:] for name in ("id", "name", "feature_type")]
        return matrix, pd.Index(group["barcodes"].asstr()[:]), pd.DataFrame(columns).T


def _by_kind(
    path: Path, matrix: Any, barcodes: pd.Index, features: pd.DataFrame
) -> dict[str, TableView]:
    """One view for each type of feature. The columns are the ID, the symbol and the type."""
    if matrix.shape != (len(barcodes), len(features)):
        raise ValueError(
            f"{path}: the matrix is for {matrix.shape[0]} barcodes and {matrix.shape[1]} features, "
            f"but {len(barcodes)} and {len(features)} are listed."
        )
    matrix, views = scipy.sparse.csc_array(matrix), {}
    kinds = features.groupby(features.get(2, pd.Series("", features.index)), sort=False)
    for kind, part in kinds:
        name = _KINDS.get(kind, re.sub(r"\W+", "_", kind).lower()) if len(kinds) > 1 else ""
        notes = {"symbol": part[1].to_numpy()} if 1 in part else {}
        views[name] = TableView(path, matrix[:, part.index], barcodes, pd.Index(part[0]), {}, notes)
    return views
