"""Some of a fit's factors as scores to test, for the samples that say anything about them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.engines.jobs.dirty import has_values
from mvfa.engines.passes.runner import Runner
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.results.findings.fitted_data import fitted_views
from mvfa.results.findings.leading import Ranking
from mvfa.results.model import Model, Training
from mvfa.results.prediction.reconstruction import marked


def positions_of(model: Model, training: Training, factors: Iterable[str] | None) -> Array:
    """Those of the named factors in the order given, or else of the leading ones."""
    if factors is None:
        return Ranking(model, training).leading
    listed = factors if isinstance(factors, str | xr.DataArray) else list(factors)
    marked(model, listed)  # It refuses other names.
    return pd.Index(model.factor_names).get_indexer(pd.unique(np.ravel(listed)))


def _present(model: Model, training: Training, ds: xr.Dataset) -> Array:
    """``(sample, view)``. Archives of versions 1 and 2 do not say, so the views are read."""
    if training.sample_noise is not None:
        return np.isfinite(training.sample_noise)
    given = fitted_views(model, training, ds)
    sources = [LabelledSource.of(name, given[name]) for name in model.views]
    with Progress("auto", "SIFA") as bar, naming_culprits(sources, training.samples):
        pairs = zip(sources, model.views.values(), strict=True)
        found = [has_values(x.source, view.used[x.order], Runner(bar)) for x, view in pairs]
    return np.column_stack(found)


def informed_scores(model: Model, training: Training, ds: xr.Dataset, positions: Array) -> Array:
    """``(sample, factor)``, with NaN for a sample that has none of a factor's views.

    Its score would only repeat its covariates, or its other factors.
    """
    loads = np.array([np.isin(positions, own) for own in model.layout.of_view])
    informed = _present(model, training, ds) @ loads
    return np.where(informed, training.factors[:, positions], np.nan)
