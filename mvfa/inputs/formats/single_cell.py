"""AnnData, MuData and Cell Ranger's matrices as views. Sparse matrices stay sparse."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mvfa._messages import require
from mvfa.inputs.formats.cell_ranger import matrix_files, read_matrices
from mvfa.inputs.mudata import chosen_values
from mvfa.inputs.view import TableView

_ANNOTATED = (".h5ad", ".h5mu")


def holds_cells(path: Path) -> bool:
    return path.suffix.lower() in _ANNOTATED or bool(matrix_files(path))


def read_cells(path: Path, layer: str | None) -> dict[str, TableView]:
    """The views by the names that the file gives them; a single one has the empty name."""
    try:
        if path.suffix.lower() not in _ANNOTATED:
            return read_matrices(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # They concern mudata's own callers.
            if path.suffix.lower() == ".h5ad":
                return _views(path, {"": require("anndata", "mudata").read_h5ad(path)}, layer)
            data = require("mudata", "mudata").read_h5mu(path)
    except (OSError, EOFError, KeyError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}).") from None
    if data.axis == 1:
        raise ValueError(f"{path} has axis=1: its modalities share their features, not samples.")
    views = _views(path, data.mod, layer)
    shared = data.obs.loc[:, [":" not in name for name in data.obs]]
    for view in views.values():
        view.sample_notes |= {name: x.reindex(view.samples).array for name, x in shared.items()}
    return views


def _views(path: Path, modalities: Mapping[str, Any], layer: str | None) -> dict[str, TableView]:
    # The layer need only be in one modality; the others then give X, and the report says so.
    owners = [name for name, x in modalities.items() if layer in x.layers] or list(modalities)
    layers = dict.fromkeys(owners, layer)
    views = {}
    for name, values in chosen_values(modalities, layers, f"{path}: ").items():
        data = modalities[name]
        notes = [{name: x.array for name, x in table.items()} for table in (data.obs, data.var)]
        report = [f"The values are those of {f'the layer {layer!r}' if layers.get(name) else 'X'}."]
        views[name] = TableView(
            path, values, data.obs_names, data.var_names, notes[0], notes[1], report
        )
    return views
