"""The fields of a fit in an archive, as ``io/README.md`` specifies them."""

from collections.abc import Hashable
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from mvfa import io
from mvfa.core import regression
from mvfa.core.blocks import Block
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.core.scoring.sample_noise import SampleNoise
from mvfa.core.screening.limits import Limits
from mvfa.engines.jobs.dirty import GrossEntries
from mvfa.labels.coding import Coding
from mvfa.labels.frames import Frame, avoiding
from mvfa.results.model import (
    Anchors,
    Depth,
    Doubts,
    Model,
    Spread,
    Training,
    ViewModel,
    split_shares,
)
from mvfa.results.rank_selection import RankSelection

KIND = "fit"
_BY_SAMPLE = ("factors", "factors_std", "factor_means")
_BY_FEATURE = ("mean", "scale", "used")
_SPREAD = {
    "variance": "loading_variance",
    "centre": "loading_centre",
    "intercept": "variational_intercept",
    "null": "null_intercept",
    "null_weight": "null_weight",
}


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
    optional = {
        "factor_share": (("view", "factor"), training.factor_shares),
        "group_share": (("fitted_group", "view", "factor"), training.group_shares),
        "agreement": (("factor", "view"), training.agreement),
        "loading_uncertainty": ("factor", model.uncertainty),
        "total_variance": ("factor", None if training.unknown is None else model.total_variance),
    }
    own = own.assign({name: x for name, x in optional.items() if x[1] is not None})
    if model.function.coefficients is not None and model.formula is None:
        own["coefficients"] = ("covariate", "factor"), model.function.coefficients
    by_sample = {name: (("factor",), getattr(training, name)) for name in _BY_SAMPLE}
    by_sample["design"] = ("covariate",), training.design
    if training.offsets is not None:
        by_sample["log_size_factor"] = ("view",), training.offsets
    if training.unknown is not None:
        by_sample["unknown_covariate"] = ("covariate",), training.unknown
    if training.sample_noise is not None:
        by_sample["sample_noise"] = ("view",), training.sample_noise
    root, samples = _group(training.samples, own, by_sample)

    views = {}
    notes = []
    for k, (name, view) in enumerate(model.views.items()):
        own = model.factors(k).labels.assign(shrinkage=(("factor", "shrunk"), view.shrinkage))
        by_feature: dict[str, Any] = {field: ((), getattr(view, field)) for field in _BY_FEATURE}
        by_feature["loadings"] = ("factor",), view.shown(view.loadings)
        depth = None if view.depth is None else asdict(view.depth)
        abundance = None if depth is None else depth.pop("abundance")
        ceiling = None if depth is None else depth.pop("ceiling")
        for field, values in {
            "noise": view.noise,
            "unit": view.unit,
            "abundance": abundance,
            "ceiling": ceiling,
            "shift": view.shift,
        }.items():
            if values is not None:
                by_feature[field] = (), values
        if view.parameter is not None:
            by_feature["parameter"] = ("of_likelihood",) * (view.parameter.ndim - 1), view.parameter
        if view.limits is not None and view.sample_noise is not None:
            by_feature |= {
                "lower_limit": ((), view.limits.low),
                "upper_limit": ((), view.limits.high),
            }
            own["sample_noise_freedom"] = view.sample_noise.freedom
            own["factor_deviation"] = "factor", view.sample_noise.deviation
        if view.spread is not None:
            for field, stored in _SPREAD.items():
                values = getattr(view.spread, field)
                by_feature[stored] = ("factor",) * (values.ndim - 1), values
        if view.false_sign_rate is not None:
            by_feature["false_sign_rate"] = ("factor",), view.false_sign_rate
        group, features = _group(view.features, own, by_feature)
        views[name] = group.assign_attrs(view.attrs)
        note = {"features": features, "sample_axis": view.sample_axis, "chunked": view.chunked}
        notes.append(note | {"likelihood": view.likelihood, "depth": depth})

    settings, arrays = model.function.state()
    numbers = {n: ([f"{n}_axis{i}" for i in range(x.ndim)], x) for n, x in arrays.items()}
    parts = {"covariate_model": xr.Dataset(numbers)}
    if (anchors := model.anchors) is not None:
        scores = {
            f"scores_{k}": (("anchor", f"factor_{k}"), x) for k, x in enumerate(anchors.scores)
        }
        for k, x in enumerate(anchors.precisions):
            scores[f"precision_{k}"] = (f"factor_{k}", f"other_factor_{k}"), x
        parts["anchors"] = xr.Dataset(
            {
                "design": (("anchor", "covariate"), anchors.design),
                "row": ("anchor", anchors.rows),
                **scores,
            }
        )
    if training.gross:
        parts["gross_entries"] = xr.Dataset(
            {
                f"{field}_{k}": (f"entry_{k}", values)
                for k, gross in enumerate(training.gross)
                for field, values in vars(gross).items()
            }
        )
    if training.doubts is not None:
        parts["doubts"] = xr.Dataset(
            {name: ("doubt", x) for name, x in vars(training.doubts).items()}
        )
    if selection is not None:
        parts["rank_selection"] = selection._table
    metadata = {
        "options": dict(training.options),
        "blocks": [{"views": list(block.views), "rank": block.rank} for block in model.blocks],
        "samples": samples,
        "views": notes,
        "coding": model.coding.state(),
        "function": settings,
        "log_likelihood": training.log_likelihood,
        "converged": training.converged,
        "n_iter": training.n_iter,
        "n_passes": training.n_passes,
        "folded": training.folded,
        "named": model.names is not None,
        "warnings": list(training.warnings),
        "tuned_apart": anchors is None or anchors.tuned_apart,
    }
    return io.Archive(KIND, root, views, parts, metadata)


def _optional(group: xr.Dataset, name: str) -> Any:
    """A variable that not every fit has. In version 1 a user's coordinate could bear its name."""
    return group.data_vars[name].values if name in group.data_vars else None


def _from_part(kind: Any, part: xr.Dataset, suffix: str = "") -> Any:
    """A dataclass of arrays, from the variables that are named after its fields."""
    return kind(*(part[field.name + suffix].values for field in fields(kind)))


def _unpack_view(name: str, group: xr.Dataset, note: dict[str, Any]) -> ViewModel:
    features = _frame(group, note["features"])

    def by_feature(variable: str) -> Any:
        """With the features flattened, or None if it is not there."""
        values = _optional(group, variable)
        if values is None:
            return None
        return values.reshape(group["used"].size, *values.shape[len(features.dims) :])

    likelihood = note.get("likelihood", "gaussian")
    if likelihood not in LIKELIHOODS:
        raise ValueError(
            f"View {name!r} was fitted with the likelihood {likelihood!r}, which is not part of "
            "this mvfa. Import the package that adds it, and open the archive again."
        )
    parameter = by_feature("parameter")
    if parameter is None and not LIKELIHOODS[likelihood].constant_weight:  # Version 2.
        noise = np.where(by_feature("used"), by_feature("noise"), 1.0)
        parameter = LIKELIHOODS[likelihood].parameter(noise)
    spread = None
    if "loading_variance" in group.data_vars:
        spread = Spread(**{field: by_feature(stored) for field, stored in _SPREAD.items()})
    depth = None
    if note.get("depth"):
        depth = Depth(by_feature("abundance"), **note["depth"], ceiling=by_feature("ceiling"))
    limits = None
    sample_noise = None
    if "lower_limit" in group.data_vars:
        limits = Limits(by_feature("lower_limit"), by_feature("upper_limit"))
        freedom = float(group["sample_noise_freedom"])
        sample_noise = SampleNoise(freedom, group["factor_deviation"].values)
    return ViewModel(
        limits=limits,
        sample_noise=sample_noise,
        features=features,
        loadings=np.where(np.isnan(by_feature("mean"))[:, None], 0.0, by_feature("loadings")),
        shrinkage=group["shrinkage"].values,
        sample_axis=note["sample_axis"],
        attrs=group.attrs,
        chunked=note["chunked"],
        false_sign_rate=by_feature("false_sign_rate"),
        likelihood=likelihood,
        depth=depth,
        spread=spread,
        parameter=parameter,
        **{field: by_feature(field) for field in (*_BY_FEATURE, "noise", "unit", "shift")},
    )


def unpack(archive: io.Archive) -> tuple[Model, Training, RankSelection | None]:
    """Version 1 lacks every field that is optional here, and was always maximum likelihood."""
    root = archive.root
    metadata = archive.metadata
    pairs = zip(archive.views.items(), metadata["views"], strict=True)
    views = {name: _unpack_view(name, group, note) for (name, group), note in pairs}
    arrays = {str(name): x.values for name, x in archive.parts["covariate_model"].items()}
    stored: dict[str, Any] = {
        name: root[name].values for name in (*_BY_SAMPLE, "design", "history", "sampling_variance")
    }
    variance = root["factor_variance"].values
    anchors = None
    if (part := archive.parts.get("anchors")) is not None:
        scores = tuple(part[f"scores_{k}"].values for k in range(len(views)))
        precisions = tuple(part[f"precision_{k}"].values for k in range(len(views)))
        apart = metadata.get("tuned_apart", True)
        anchors = Anchors(part["design"].values, scores, part["row"].values, precisions, apart)
    total = _optional(root, "total_variance")
    model = Model(
        views=views,
        blocks=tuple(Block(tuple(item["views"]), item["rank"]) for item in metadata["blocks"]),
        factor_variance=variance,
        noise_variance=root["noise_variance"].values,
        function=regression.restore(metadata["function"], arrays),
        coding=Coding.restore(metadata["coding"]),
        total_variance=variance + stored["factor_means"].var(axis=0) if total is None else total,
        uncertainty=_optional(root, "loading_uncertainty"),
        anchors=anchors,
        names=tuple(root["factor"].values.tolist()) if metadata.get("named") else None,
    )
    shares = root["variance_share"].values
    by_factor = _optional(root, "factor_share")
    gross: tuple[GrossEntries, ...] = ()
    if (part := archive.parts.get("gross_entries")) is not None:
        gross = tuple(_from_part(GrossEntries, part, f"_{k}") for k in range(len(views)))
    training = Training(
        sample_noise=_optional(root, "sample_noise"),
        gross=gross,
        doubts=_from_part(Doubts, archive.parts["doubts"]) if "doubts" in archive.parts else None,
        samples=_frame(root, metadata["samples"]),
        shares=shares,
        options={**metadata["options"]}
        | {"estimation": metadata["options"].get("estimation", "ml")},
        log_likelihood=metadata.get("log_likelihood", float(stored["history"][-1])),
        factor_shares=split_shares(model, stored["factors"], shares)
        if by_factor is None
        else by_factor,
        group_shares=_optional(root, "group_share"),
        agreement=_optional(root, "agreement"),
        offsets=_optional(root, "log_size_factor"),
        unknown=_optional(root, "unknown_covariate"),
        warnings=tuple(metadata.get("warnings", ())),
        folded=metadata.get("folded", model.uncertainty is None),
        **stored,
        **{name: metadata[name] for name in ("n_iter", "n_passes", "converged")},
    )
    table = archive.parts.get("rank_selection")
    return model, training, None if table is None else RankSelection(table)
