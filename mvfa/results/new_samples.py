"""A fitted model applied to any samples: their factors, their likelihood, and their gaps."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.core.posterior import Posterior
from mvfa.engines.inference import SampleFactors
from mvfa.engines.products import FittedView
from mvfa.engines.runner import Runner
from mvfa.io.classic import check_sources
from mvfa.labels.covariates import Covariates, design_for
from mvfa.labels.frames import Frame
from mvfa.labels.rows import densified
from mvfa.labels.samples import check_samples
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.labels.views import as_view
from mvfa.results.model import Model
from mvfa.results.reconstruction import fitted_values, fitted_view


@dataclass(frozen=True)
class Inference:
    samples: Frame
    posterior: Posterior | SampleFactors
    log_likelihood: float
    views: dict[str, tuple[xr.DataArray, Array]]
    """The views that were given, and the fitted position of each of their features."""


def infer(model: Model, ds: xr.Dataset, covariates: Covariates, sample_dim: str) -> Inference:
    check_samples(ds, sample_dim)
    check_sources(ds)
    means = model.function(design_for(ds, covariates, model.coding, sample_dim))
    given = {str(name): array for name, array in ds.data_vars.items()}
    views, sources = {}, []
    fitted: list[FittedView | None] = [None] * len(model.views)
    for k, (name, view) in enumerate(model.views.items()):
        if name not in given:
            continue
        array = as_view(given[name], sample_dim)
        if {*array.dims[1:]} != {*view.features.dims}:
            raise ValueError(
                f"View {name!r} has the feature dimensions {listing(array.dims[1:])}, but was "
                f"fitted with {listing(view.features.dims)}."
            )
        array = array.transpose(sample_dim, *view.features.dims)
        views[name] = array, view.features.locate(array)
        sources.append(source := LabelledSource.of(name, array))
        fitted[k] = view.beside(source.source, views[name][1].ravel()[source.order])
    if not views:
        raise ValueError(
            f"The Dataset has none of the fitted views {listing(model.views, 30)}. For samples "
            "with covariates alone, use predict."
        )
    known = {*model.views, *model.coding.terms}
    strangers = [
        n for n, x in given.items() if n not in known and x.ndim > 1 and sample_dim in x.dims
    ]
    if strangers and len(views) < len(model.views):
        absent = listing(name for name in model.views if name not in views)
        warn(f"The views {absent} are treated as missing, and {listing(strangers)} is ignored.")
    samples = Frame.of(ds, (sample_dim,), scalars=True)
    with Progress("auto", "SIFA") as bar, naming_culprits(sources, samples):
        return Inference(samples, *model.infer(fitted, means, Runner(bar)), views)


def impute(model: Model, ds: xr.Dataset, found: Inference, shrink: bool) -> xr.Dataset:
    filled = ds.copy()
    names = {str(name): name for name in ds.data_vars}
    for (name, view), own in zip(model.views.items(), model.layout.of_view, strict=True):
        scores = found.posterior.factors[:, own]
        if name not in found.views:
            filled[name] = fitted_view(view, scores, found.samples, shrink, with_mean=True)
            continue
        array, positions = found.views[name]
        if array.dtype.kind != "f":
            continue
        weights = view.weights(shrink, with_mean=True)[positions]
        weights[positions < 0] = np.nan
        known = densified(array.data)
        guess = fitted_values(scores, weights, getattr(known, "chunks", None), known.dtype)
        values = np.where(np.isnan(known), guess, known)
        complete = array.variable.copy(deep=False, data=values)
        filled[names[name]] = complete.drop_encoding().transpose(*ds[names[name]].dims)
    return filled
