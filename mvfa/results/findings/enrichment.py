"""Which sets of features, such as pathways, carry each factor."""

from collections.abc import Iterable
from itertools import chain
from typing import TypeGuard

import numpy as np
import scipy.sparse
import xarray as xr

from mvfa._messages import check_choice, listing, warn
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.core.statistics.set_test import LEAST_MEMBERS, set_scores
from mvfa.engines.jobs.correlations import Correlations, correlations
from mvfa.engines.passes.resources import check_memory
from mvfa.engines.passes.runner import Runner
from mvfa.labels import feature_sets
from mvfa.labels.feature_sets import Sets, as_text
from mvfa.labels.frames import Frame
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.labels.views import as_view
from mvfa.results.covariate_test import adjusted
from mvfa.results.findings.choice_of_factors import informed_scores, positions_of
from mvfa.results.findings.feature_names import flat_coordinate
from mvfa.results.findings.fingerprints import stamped
from mvfa.results.findings.fitted_data import fitted_rows, fitted_views
from mvfa.results.model import Model, Training
from mvfa.results.prediction.new_samples import edited

HELD_SAMPLES = 200, 2000
"""The least and the most from which the sets' inflation is estimated, to within 10% and 3%."""
HELD_ENTRIES = 2**24
"""Beyond this, fewer than the most are held."""
N_DRIVERS = 5


def _names(
    model: Model, training: Training, ds: xr.Dataset, view: str, label: str | None
) -> tuple[list[str], dict[str, set[str]]]:
    """What each feature is called, and the values of the other coordinates, also from ``ds``."""
    features = model.views[view].features
    dim = training.options["sample_dim"]
    array = next(as_view(x, dim) for name, x in ds.data_vars.items() if str(name) == view)
    array = array.transpose(dim, *features.dims)
    given = Frame.of(array, features.dims)
    order = np.argsort(features.locate(array).ravel())
    known = {name: flat_coordinate(features, name) for name in features.labels.coords}
    known |= {name: flat_coordinate(given, name)[order] for name in given.labels.coords}
    texts = {str(name): [*map(as_text, values)] for name, values in known.items()}
    if label is not None:
        check_choice("label", label, list(texts))
        names = texts.pop(label)
    elif len(features.dims) == 1 and str(features.dims[0]) in texts:
        names = texts.pop(str(features.dims[0]))
    else:
        names = [*map(as_text, features.at(range(len(order))))]
    return names, {name: set(values) for name, values in texts.items()}


def _are_scores(factors: Iterable[str] | xr.DataArray | None) -> TypeGuard[xr.DataArray]:
    """Whether ``factors=`` holds scores, and not names."""
    return isinstance(factors, xr.DataArray) and factors.dtype.kind not in "UO"


def _scores(
    model: Model, training: Training, ds: xr.Dataset, factors: Iterable[str] | xr.DataArray | None
) -> tuple[Array, xr.Dataset]:
    """``(sample, factor)``, with NaN for the samples to leave out; and the factors' labels."""
    if not _are_scores(factors):
        positions = positions_of(model, training, factors)
        labels = model.factors().labels.isel(factor=positions)
        return informed_scores(model, training, ds, positions), labels
    dim = training.options["sample_dim"]
    if dim not in factors.dims or factors.ndim > 2:
        raise ValueError(
            f"Scores in factors= need the dimension {dim!r} and at most one more, and not "
            f"{listing(factors.dims)}."
        )
    if factors.ndim == 1:
        name = factors["factor"].item() if "factor" in factors.coords else factors.name or "score"
        factors = factors.reset_coords(drop=True).expand_dims(factor=[name])
    factors = factors.transpose(dim, ...)
    if dim in factors.indexes and dim in training.samples.labels.indexes:
        samples = training.samples.labels.indexes[dim]
        if not samples.isin(factors.indexes[dim]).any():
            raise ValueError("The scores in factors= have none of the fitted samples.")
        factors = factors.reindex({dim: samples})
    fitted_rows(training, factors.to_dataset(name="scores"))  # It refuses another number of them.
    if np.isinf(scores := factors.to_numpy().astype(float)).any():
        raise ValueError("The scores in factors= have infinite values.")
    return scores, xr.Dataset(coords={"factor": factors.get_index(factors.dims[1]).to_numpy()})


def _correlated(
    model: Model, training: Training, given: xr.DataArray, scores: Array
) -> tuple[Correlations, Array, Array]:
    """Over the view's columns; the flat position of each column; and marks of the held samples."""
    name = str(given.name)
    view = model.views[name]
    k = list(model.views).index(name)
    labelled = LabelledSource.of(name, given)
    candidates = np.flatnonzero(np.isfinite(scores).any(axis=1))
    n_held = min(int(np.clip(HELD_ENTRIES // len(view.mean), *HELD_SAMPLES)), len(candidates))
    held = np.zeros(len(scores), bool)
    held[candidates[np.linspace(0, len(candidates) - 1, n_held).astype(int)]] = True
    check_memory(
        8 * len(view.mean) * (5 * n_held + 12 * scores.shape[1]),
        f"An enrichment of {len(view.mean):,} features",
        "Ask for fewer factors, or fit fewer features.",
    )
    offset = None if view.depth is None or training.offsets is None else training.offsets[:, k]
    centre = np.nan_to_num(view.mean[labelled.order]) * view.kind.identity_link
    with Progress("auto", "SIFA") as bar, naming_culprits([labelled], training.samples):
        runner = Runner(bar)
        source = labelled.source
        if view.limits is not None:
            source = edited(view, source, labelled.order, runner)
        return correlations(source, scores, centre, offset, held, runner), labelled.order, held


def _drivers(members: scipy.sparse.csr_array, r: Array, t: Array, names: Array) -> Array:
    """``(set, factor)``: the members that go furthest in the direction of the set's score."""
    found = np.full(t.shape, "", object)
    for row, own in enumerate(np.split(members.indices, members.indptr[1:-1])):
        pull = np.nan_to_num(r[own] * np.sign(t[row]))
        top = np.argsort(-pull, axis=0, kind="stable")[:N_DRIVERS]
        for f, at in enumerate(top.T):
            found[row, f] = ", ".join(dict.fromkeys(names[own[at[pull[at, f] > 0]]]))
    return found


def enrichment(
    model: Model,
    training: Training,
    ds: xr.Dataset,
    sets: Sets,
    view: str,
    factors: Iterable[str] | xr.DataArray | None,
    label: str | None,
) -> xr.Dataset:
    """See `SIFAResult.enrichment`."""
    check_choice("view", view, list(model.views))
    given = fitted_views(model, training, ds)[view]
    collection = feature_sets.read_sets(sets)
    names, others = _names(model, training, ds, view, label)
    used = model.views[view].used
    members = feature_sets.membership(collection, names).multiply(used).tocsr()
    members.eliminate_zeros()
    size = members.sum(axis=1).astype(int)
    kept = (size >= LEAST_MEMBERS) & (used.sum() - size >= LEAST_MEMBERS)
    everything = set(chain.from_iterable(collection.values()))
    n_matched = sum(name in everything for name in names)
    matched = f"{n_matched:,} of the {len(names):,} features of {view!r} match a name in the sets."
    remark = ""
    if not feature_sets.matches_well(set(names), everything):
        remark = feature_sets.why_few_match(set(names), everything, others)
    if not kept.any():
        need = f"No set has {LEAST_MEMBERS} of them, and leaves as many out."
        raise ValueError(f"{matched} {remark or need}")
    if remark:
        warn(f"Only {matched} {remark}")

    scores, labels = _scores(model, training, ds, factors)
    scores = scores - np.nansum(scores, axis=0) / np.maximum(np.isfinite(scores).sum(axis=0), 1)
    found, order, held = _correlated(model, training, given, scores)
    members = members[np.flatnonzero(kept)][:, order].tocsr()
    t, p_value = _tests(training, members, found, scores, held)
    dims = "feature_set", "factor"
    drivers = _drivers(members, found.r, t, np.array(names, object)[order])
    result = xr.Dataset(
        {"score": (dims, t), "p_value": (dims, p_value)},
        labels.assign_coords(feature_set=np.array(list(collection), object)[kept]).coords,
        {"view": view, "n_matched": n_matched, "n_features": len(names), "matched": matched},
    )
    result = result.assign(
        p_adjusted=adjusted(result["p_value"], "feature_set"),
        drivers=(dims, drivers),
        size=("feature_set", size[kept]),
    )
    return stamped(result, model, training, scores if _are_scores(factors) else None)


def _tests(
    training: Training,
    members: scipy.sparse.csr_array,
    found: Correlations,
    scores: Array,
    held: Array,
) -> Array:
    """``(2, set, factor)``: the statistics and their p-values."""
    units = training.units
    results = np.full((2, members.shape[0], scores.shape[1]), np.nan)
    for f, score in enumerate(scores.T):
        known = np.isfinite(score) & found.present
        among = known[held]
        if among.any() and np.ptp(score[known]):
            values = (found.part[:, among] - found.mean[:, [f]]) / found.deviation[:, [f]]
            factor = (score[held][among] - score[known].mean()) / score[known].std()
            n = len(np.unique(units[known]))
            results[:, :, f] = set_scores(members, found.r[:, f], values, factor, n)
    return results
