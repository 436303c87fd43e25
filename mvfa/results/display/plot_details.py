"""What the pictures need from a fit beyond its public arrays: see `mvfa.plot.protocols.Details`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.core.regression.terms import RandomTerm, Term
from mvfa.labels.rows import densified
from mvfa.labels.samples import check_samples
from mvfa.labels.views import as_view
from mvfa.results.effects.covariate_shares import adjustable, warn_of_few_counts
from mvfa.results.findings import diagnosis
from mvfa.results.findings.associations import survival_columns
from mvfa.results.findings.choice_of_factors import informed_scores
from mvfa.results.findings.feature_names import check_label, feature_names
from mvfa.results.findings.leading import Ranking
from mvfa.results.model import Model, Training
from mvfa.results.prediction.reconstruction import expected_values


def _n_covariates(term: Term | RandomTerm) -> int:
    return len(term.parts) if isinstance(term, Term) else 1


@dataclass(frozen=True)
class PlotDetails:
    model: Model
    training: Training

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking(self.model, self.training)

    def factor_effects(self) -> xr.Dataset | None:
        if not self.model.coding.terms or not adjustable(self.training):
            return None
        try:
            table = self.ranking.effects.table()
        except ValueError:  # An archive does not hold a scikit-learn regressor.
            return None
        warn_of_few_counts(self.model, self.training)
        return table

    @property
    def sources(self) -> Array:
        return np.array(self.model.sources, dtype=str)

    @property
    def factor_std(self) -> Array:
        variance = self.training.factor_means.var(axis=0) + self.model.factor_variance
        return np.sqrt(np.where(variance > 0, variance, 1.0))

    @property
    def covariate_std(self) -> Array:
        design = self.training.design
        if self.model.formula is not None:
            design = self.model.formula.terms.parametric_columns(design)
        return design.std(axis=0)

    @property
    def first_variable(self) -> str:
        if self.model.formula is not None:
            terms = self.model.formula.terms
            fullest = max(terms.smooth or terms.parametric or terms.random, key=_n_covariates)
            return fullest.name
        return self.model.coding.variables[0].label

    def has_two_values(self, term: str) -> bool:
        columns = [j for j, x in enumerate(self.model.coding.owners) if x.label == term]
        if len(columns) != 1:
            return False
        values = self.training.design[:, columns]
        if self.training.unknown is not None:
            values = values[~self.training.unknown[:, columns]]
        return len(np.unique(values)) == 2

    @property
    def likelihoods(self) -> dict[str, str]:
        return {name: view.likelihood for name, view in self.model.views.items()}

    @property
    def _sample_dim(self) -> str:
        return self.training.options["sample_dim"]

    def labels(self, view: str, at: Array, label: str | None = None) -> list[object]:
        check_label(self.model, label)
        return feature_names(self.model.views[view].features, at, label)

    def informed(self, positions: Array, data: xr.Dataset | None) -> xr.DataArray:
        scores = self.training.factors[:, positions]
        if data is not None or self.training.sample_noise is not None:
            scores = informed_scores(self.model, self.training, data or xr.Dataset(), positions)
        names = {"factor": np.array(self.model.factor_names)[positions]}
        return xr.DataArray(scores, names, ("sample", "factor"))

    def survival(self, data: xr.Dataset | None, names: tuple[str, str]) -> Array:
        known = self.training.samples.labels if data is None else data
        return survival_columns(self.training, known, names)

    def units(self, view: str) -> Array:
        fitted = self.model.views[view]
        return np.ones(len(fitted.mean)) if fitted.unit is None else fitted.unit

    def denoised_loadings(self, view: str) -> Array:
        fitted = self.model.views[view]
        return (fitted.loadings @ fitted.shrinkage / self.units(view)[:, None])[fitted.used]

    def values(self, view: str, at: Array, data: xr.Dataset | None) -> Array:
        fitted, k = self.model.views[view], list(self.model.views).index(view)
        if data is None:
            own = self.model.layout.of_view[k]
            scores = self.training.factors[:, own]
            return expected_values(fitted, scores, at, True, None, None, None, np.dtype(float))
        self._check(data)
        dims, names = fitted.features.dims, {str(name): name for name in data.data_vars}
        if view not in names or {*data[names[view]].dims} != {self._sample_dim, *dims}:
            raise ValueError(
                f"data has no view {view!r} with the dimensions "
                f"{listing([self._sample_dim, *dims])}; pass the Dataset that was fitted."
            )
        array = as_view(data[names[view]], self._sample_dim).transpose(self._sample_dim, *dims)
        positions = fitted.features.locate(array).ravel()
        order = np.argsort(positions)
        columns = np.unravel_index(order[np.searchsorted(positions[order], at)], array.shape[1:])
        points = (xr.Variable(dims[:1], column) for column in columns)
        chosen = array.variable.isel(dict(zip(dims, points, strict=True)))
        dense = np.asarray(densified(chosen.transpose(self._sample_dim, ...).data), float)
        rows = self._rows(array)
        values = np.where(rows[:, None] >= 0, dense[rows], np.nan)
        if fitted.depth is not None and self.training.offsets is not None:
            values /= np.exp(self.training.offsets[:, [k]])
        return values

    def coverage(self, data: xr.Dataset) -> xr.DataArray:
        self._check(data)
        names = {str(name): name for name in data.data_vars}
        if not names.keys() & self.model.views:
            raise ValueError(f"data has none of the fitted views {listing(self.model.views, 30)}.")
        shares = np.zeros((len(self.model.views), data.sizes[self._sample_dim]))
        for row, (name, view) in zip(shares, self.model.views.items(), strict=True):
            if name in names:
                array = densified(as_view(data[names[name]], self._sample_dim).data)
                seen = np.asarray(np.isfinite(array).sum(axis=tuple(range(1, array.ndim))))
                # A feature that no sample of the fit has, such as land in a map of the sea, is
                # not a gap.
                row[:] = np.minimum(seen / np.isfinite(view.mean).sum(), 1)
        return xr.DataArray(shares, {"view": list(self.model.views)}, ("view", "sample"))

    def diagnosis(self, data: xr.Dataset | None) -> tuple[xr.DataArray, pd.DataFrame, Array]:
        if data is not None:
            doubts, noise = diagnosis.diagnose(self.model, self.training, data)
        elif self.training.doubts is not None:
            doubts = self.training.doubts
            noise = diagnosis.check_screened(self.training, "diagnostics")
        else:
            raise ValueError("This fit has not tested its samples. Pass its Dataset as data.")
        labelled = self.training.samples.label_with(self.model.view_frame(), noise)
        return labelled, diagnosis.as_table(self.model, self.training, doubts), doubts.row

    def aligned(self, array: xr.DataArray) -> xr.DataArray:
        if array.dims != (self._sample_dim,):
            raise ValueError(
                f"{array.name or 'The array'!r} has the dimensions {listing(array.dims)}; "
                f"it needs {self._sample_dim!r} alone."
            )
        rows = self._rows(array)
        values = array.to_index().to_series().reset_index(drop=True).reindex(rows)
        return xr.DataArray(values.to_numpy(), dims=array.dims, name=array.name)

    def _check(self, data: object) -> None:
        if not isinstance(data, xr.Dataset):
            raise TypeError(f"data must be an xarray Dataset, not {type(data).__name__}.")
        check_samples(data, self._sample_dim)

    def _rows(self, array: xr.DataArray) -> Array:
        """The position in ``array`` of each sample of the fit, or -1."""
        dim, n = self._sample_dim, len(self.training.factors)
        fitted, given = self.training.samples.labels.indexes.get(dim), array.indexes.get(dim)
        if fitted is None or given is None or fitted.equals(given):
            if array.sizes[dim] != n:
                raise ValueError(
                    f"The data have {array.sizes[dim]} samples and the fit has {n}. Without "
                    "labels on both sides they are matched by position."
                )
            return np.arange(n)
        if not given.is_unique:
            raise ValueError("With repeated labels, the samples must come in the fitted order.")
        if ((rows := given.get_indexer(fitted)) < 0).all():
            raise ValueError(f"The data have none of the fitted samples {listing(fitted, 3)}.")
        return rows
