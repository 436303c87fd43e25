"""The fields of a fit in an archive, as ``io/README.md`` specifies them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mvfa import io
from mvfa.core import regression
from mvfa.core.blocks import Block
from mvfa.labels.coding import Coding
from mvfa.labels.frames import Frame, avoiding
from mvfa.results.model import Model, Training, ViewModel
from mvfa.results.rank_selection import RankSelection

KIND = "fit"
_BY_SAMPLE = ("factors", "factors_std", "factor_means")
_BY_FEATURE = ("mean", "scale", "used")


def _group(frame: Frame, own: xr.Dataset, variables: dict[str, Any]) -> tuple[xr.Dataset, Any]:
    """Variables along a frame and then other dimensions, with a note of how to find the frame.

    A label of the user's that bears one of the format's names is stored under another.
    """
    inner = [dim for dims, _ in variables.values() for dim in dims]
    renames = avoiding(frame.names, [*own.variables, *own.dims, *variables, *inner])
    stored = frame.renamed(renames)
    group = own.assign_coords(stored.labels.coords)
    for name, (dims, values) in variables.items():
        group[name] = stored.dims + dims, values.reshape(frame.shape + values.shape[1:])
    note = {
        "dims": list(stored.dims),
        "coordinates": list(stored.labels.coords),
        "renamed": {new: old for old, new in renames.items()},
    }
    return group, note


def _frame(group: xr.Dataset, note: dict[str, Any]) -> Frame:
    dims: tuple[Hashable, ...] = tuple(note["dims"])
    labels = group.drop_vars([name for name in group.variables if name not in note["coordinates"]])
    labels.attrs = {}
    return Frame(dims, tuple(group.sizes[dim] for dim in dims), labels).renamed(note["renamed"])


def pack(model: Model, training: Training, selection: RankSelection | None) -> io.Archive:
    own = xr.Dataset(
        {
            "factor_variance": ("factor", model.factor_variance),
            "sampling_variance": ("factor", training.sampling_variance),
            "noise_variance": ("view", model.noise_variance),
            "variance_share": (("view", "fitted_block"), training.shares),
            "history": ("iteration", training.history),
        },
        coords={**model.factors().labels.coords, **model.coding.frame().labels.coords},
    ).assign_coords(view=list(model.views))
    if model.function.coefficients is not None:
        own["coefficients"] = ("covariate", "factor"), model.function.coefficients
    by_sample = {name: (("factor",), getattr(training, name)) for name in _BY_SAMPLE}
    by_sample["design"] = ("covariate",), training.design
    root, samples = _group(training.samples, own, by_sample)

    views, notes = {}, []
    for k, (name, view) in enumerate(model.views.items()):
        own = model.factors(k).labels.assign(shrinkage=(("factor", "shrunk"), view.shrinkage))
        by_feature: dict[str, Any] = {field: ((), getattr(view, field)) for field in _BY_FEATURE}
        by_feature["loadings"] = ("factor",), view.shown_loadings
        group, features = _group(view.features, own, by_feature)
        views[name] = group.assign_attrs(view.attrs)
        notes.append(
            {"features": features, "sample_axis": view.sample_axis, "chunked": view.chunked}
        )

    settings, arrays = model.function.state()
    numbers = {n: ([f"{n}_axis{i}" for i in range(x.ndim)], x) for n, x in arrays.items()}
    parts = {"covariate_model": xr.Dataset(numbers)}
    if selection is not None:
        parts["rank_selection"] = selection._table
    metadata = {
        "options": dict(training.options),
        "blocks": [{"views": list(block.views), "rank": block.rank} for block in model.blocks],
        "samples": samples,
        "views": notes,
        "coding": model.coding.state(),
        "function": settings,
        "converged": training.converged,
        "n_iter": training.n_iter,
        "n_passes": training.n_passes,
    }
    return io.Archive(KIND, root, views, parts, metadata)


def unpack(archive: io.Archive) -> tuple[Model, Training, RankSelection | None]:
    root, metadata = archive.root, archive.metadata
    views = {}
    for (name, group), note in zip(archive.views.items(), metadata["views"], strict=True):
        flat = {field: group[field].values.ravel() for field in _BY_FEATURE}
        loadings = group["loadings"].values.reshape(len(flat["used"]), group.sizes["factor"])
        views[name] = ViewModel(
            features=_frame(group, note["features"]),
            loadings=np.where(np.isnan(flat["mean"])[:, None], 0.0, loadings),
            shrinkage=group["shrinkage"].values,
            sample_axis=note["sample_axis"],
            attrs=group.attrs,
            chunked=note["chunked"],
            **flat,
        )
    arrays = {str(name): x.values for name, x in archive.parts["covariate_model"].items()}
    model = Model(
        views=views,
        blocks=tuple(Block(tuple(item["views"]), item["rank"]) for item in metadata["blocks"]),
        factor_variance=root["factor_variance"].values,
        noise_variance=root["noise_variance"].values,
        function=regression.restore(metadata["function"], arrays),
        coding=Coding.restore(metadata["coding"]),
    )
    stored: dict[str, Any] = {
        name: root[name].values for name in (*_BY_SAMPLE, "design", "history", "sampling_variance")
    }
    training = Training(
        samples=_frame(root, metadata["samples"]),
        shares=root["variance_share"].values,
        **stored,
        **{name: metadata[name] for name in ("n_iter", "n_passes", "converged", "options")},
    )
    table = archive.parts.get("rank_selection")
    return model, training, None if table is None else RankSelection(table)
