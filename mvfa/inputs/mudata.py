"""To and from MuData and AnnData, through their attributes alone."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing, warn
from mvfa.inputs.arrays import Join, Matrix, from_arrays
from mvfa.labels.frames import avoiding
from mvfa.labels.samples import check_unique
from mvfa.results.findings.choice_of_factors import positions_of

if TYPE_CHECKING:
    from mvfa.results.fit_result import SIFAResult


def _modalities(data: Any) -> Mapping[str, Any]:
    modalities = getattr(data, "mod", {"X": data} if hasattr(data, "obs_names") else data)
    if not isinstance(modalities, Mapping) or not all(
        hasattr(modality, "obs_names") for modality in modalities.values()
    ):
        raise TypeError("Expected a MuData, an AnnData, or a mapping such as {'rna': adata}.")
    if getattr(data, "axis", 0) == 1:
        raise ValueError(
            "This MuData has axis=1: its parts share their features and hold different samples, "
            "so they are no views. Join them into one with anndata.concat(data.mod, label='part')."
        )
    return modalities


def _whole(modality: Any) -> Any:
    """The AnnData itself, of which ``.raw`` has only the values and the features."""
    return modality if hasattr(modality, "obs") else getattr(modality, "_adata", modality)


def chosen_values(
    modalities: Mapping[str, Any], layers: Mapping[str, str | None], place: str = ""
) -> dict[str, Any]:
    """Each modality's matrix. One that has none, as scirpy's receptors do, is left out."""
    found, lacking = {}, []
    for name, modality in modalities.items():
        chosen, held = layers.get(name), getattr(modality, "layers", {})
        values = modality.X if chosen is None else held.get(chosen)
        if values is not None and values.shape[1]:
            found[name] = values
            continue
        owner = f"Modality {name!r}" if name else "The file"
        problem = f"{place}{owner} has no {chosen or 'X'!r}"
        if own := [layer for layer in held if layer is not None]:
            problem += f"; its layers are {listing(own)}, and layer= picks one"
        if chosen is not None and len(modality.var_names):
            raise ValueError(f"{problem}.")
        lacking.append(problem)
    if not found:
        raise ValueError(". ".join(lacking) + ".")
    for problem in lacking:
        warn(f"{problem}. It is left out.")
    return found


def _loaded(table: Any) -> pd.DataFrame:
    """``.obs`` or ``.var`` as a DataFrame; anndata's ``read_lazy`` leaves them on disk."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def from_mudata(
    data: Any,
    covariates: str | Sequence[str] | None = None,
    *,
    layer: str | Mapping[str, str] | None = None,
    join: Join = "outer",
) -> xr.Dataset:
    """Build a Dataset with one view for each modality; sparse matrices stay sparse until read.

    The columns of a modality's ``.var`` become the coordinates ``<modality>_<column>``.

    Parameters
    ----------
    data
        A MuData, or a mapping of AnnData or of their ``.raw``. One AnnData alone gives the view
        ``X``. A modality without a matrix is left out, with a warning.
    covariates
        The columns of ``.obs`` to bring along as coordinates, from the MuData or from its
        modalities. By default, all on which the modalities agree. One whose name is taken,
        such as ``sample``, gets a trailing underscore.
    layer
        A layer to use in place of ``.X``, for all modalities or by modality.
    join
        As for `from_arrays`.
    """
    modalities, views = _modalities(data), {}
    layers = layer if isinstance(layer, Mapping) else dict.fromkeys(modalities, layer)
    if unknown := [name for name in layers if name not in modalities]:
        raise ValueError(f"layer names {listing(unknown)}; choose from {listing(modalities, 30)}.")
    for name, values in chosen_values(modalities, layers).items():
        modality = modalities[name]
        check_unique(modality.obs_names, f"Modality {name!r}")
        views[name] = Matrix(values, modality.obs_names, modality.var_names, _loaded(modality.var))
    return from_arrays(views, _observations(data, covariates, views), join=join)


def _observations(data: Any, names: str | Sequence[str] | None, views: dict[str, Matrix]) -> Any:
    modalities = _modalities(data)
    tables = [_loaded(_whole(modality).obs) for modality in modalities.values()]
    first, *others = (modalities[name].obs_names for name in views)
    everyone = first.append(others).unique()
    taken = {"sample", *views, *(f"{name}_id" for name in views)}
    shared = _loaded(getattr(data, "obs", pd.DataFrame()))
    available = list(dict.fromkeys(name for table in (shared, *tables) for name in table))
    wanted = [names] if isinstance(names, str) else names if names is None else list(names)
    columns = {}
    for name in available if wanted is None else wanted:
        if name not in available:
            raise ValueError(f"Unknown covariate {name!r}; choose from {listing(available, 30)}.")
        owners = [shared] if name in shared else [table for table in tables if name in table]
        values = pd.concat([table[name].dropna() for table in owners])
        first = values[~values.index.duplicated()]
        differs = values.to_numpy(dtype=object) != first[values.index].to_numpy(dtype=object)
        if not differs.any():
            columns[name] = first.reindex(everyone)
        elif wanted is not None:
            raise ValueError(
                f"The modalities disagree on {name!r} for the samples "
                f"{listing(values.index[differs])}. Put the right values in the MuData's .obs."
            )
    renames = avoiding(columns, taken)
    for name in renames.keys() & set(wanted or ()):
        warn(f"The covariate {name!r} is called {renames[name]!r}, since its name is taken.")
    return pd.DataFrame(columns, everyone).rename(columns=renames) if columns else None


def to_mudata(
    fit: "SIFAResult",
    data: Any,
    *,
    key: str = "sifa",
    factors: Sequence[str] | None = None,
    weighted: bool = False,
) -> None:
    """Write a fit into a MuData, or a mapping of AnnData, in place and by label.

    The factors go to ``.obsm["X_<key>"]`` of the MuData and of each fitted modality, the
    loadings to each modality's ``.varm["<key>"]``, and the factors' names to ``.uns["<key>"]``.
    A factor that does not touch a modality has zero loadings there, and a sample or feature
    that the fit lacks gets NaN.

    ``factors`` names those to write, such as ``fit.leading``; by default all. Factors have their
    views' units, so one view can decide all distances. With ``weighted=True``, a factor's variance
    is its shares of the views, summed, and its loadings are rescaled to match. Use that for
    neighbours and clusters.
    """
    modalities = _modalities(data)
    scores = fit.factors
    if factors is not None:
        scores = scores.isel(factor=positions_of(fit._model, fit._training, factors))
    weight = np.ones(scores.shape[1])
    if weighted:
        share = fit.variance_explained(by="factor").sum("view").sel(factor=scores["factor"]).values
        variance = scores.values.var(axis=0)
        weight = np.sqrt(np.divide(share, variance, out=weight, where=share * variance > 0))
    scores = scores * weight
    if lacking := [name for name in fit.loadings if name not in modalities]:
        raise ValueError(f"The views {listing(lacking)} are not among {listing(modalities, 30)}.")

    def by_label(array: xr.DataArray, labels: pd.Index, what: str) -> Any:
        own = array.get_index(array.dims[0])
        if array.ndim != 2 or not labels.isin(own).any():
            raise ValueError(f"The fit's labels, {listing(own, 3)}, match none of {what}.")
        if own.equals(labels):
            return np.array(array)
        return pd.DataFrame(array.values, own).reindex(labels).to_numpy(copy=True)

    writes = []
    for name, loadings in fit.loadings.items():
        full = loadings.reindex(factor=scores["factor"].values, fill_value=0.0) / weight
        values = by_label(full, modalities[name].var_names, f"the features of {name!r}")
        writes.append((modalities[name].varm, key, values))
    targets = [_whole(modalities[name]) for name in fit.loadings]
    targets += [data] if hasattr(data, "obsm") else []
    for target in targets:
        writes.append((target.obsm, f"X_{key}", by_label(scores, target.obs_names, "the samples")))
        writes.append((target.uns, key, {"factors": scores["factor"].values.tolist()}))
    for store, name, values in writes:
        store[name] = values
