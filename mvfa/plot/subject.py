"""A fit as the subject of a picture: which factors and features to show, and what names mean."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, check_integer, listing
from mvfa._typing import Array
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.plot.features import TopFeatures
from mvfa.plot.labels import text
from mvfa.plot.protocols import Fit, Intervals
from mvfa.plot.scatter import SampleVariable

Names = str | Sequence[str] | None
Colour = str | tuple[str, Any] | xr.DataArray
"""A coordinate, a feature, a view and one of its features, or values along the samples."""


class Subject:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.details, self.options = fit, fit._details, fit.options
        self.shares = fit.variance_explained(by="factor")
        self.names: list[str] = self.shares["factor"].values.tolist()
        self.bayesian = self.options["estimation"] == "bayes"

    @cached_property
    def loadings(self) -> dict[str, xr.DataArray]:
        return dict(self.fit.loadings)

    @cached_property
    def touches(self) -> Array:
        """``(view, factor)``."""
        return np.array([np.isin(self.names, x["factor"]) for x in self.loadings.values()])

    def require_factors(self, *wanted: str | None) -> None:
        if not self.names:
            raise ValueError("This fit has no factors to draw: every rank is 0.")
        for name in wanted:
            if name is not None:
                check_choice("factor", name, self.names)

    def require_terms(self) -> None:
        self.require_factors()
        if not self.options["covariates"]:
            raise ValueError("This fit has no covariates to draw.")

    def ranked(self) -> Array:
        """The positions of all factors, with the leading ones first."""
        self.require_factors()
        return self.details.ranking.order

    def chosen(self, factors: Names, most: int) -> Array:
        """The positions of the named factors, or of up to ``most`` leading ones in their order."""
        if factors is None:
            self.require_factors()
            return self.details.ranking.shown[:most]
        if not len(
            names := [factors] if isinstance(factors, str) else np.asarray(factors).tolist()
        ):
            raise ValueError("factors is empty; name at least one, or leave it out.")
        self.require_factors(*names)
        return np.array([self.names.index(name) for name in dict.fromkeys(names)])

    def strongest(self, views: Names = None) -> str:
        """The first of the `ranked` factors that touches all these views, or else the first."""
        order = self.ranked()
        wanted = np.isin(list(self.loadings), [] if views is None else views)
        return self.names[order[np.argmax(self.touches[wanted][:, order].all(axis=0))]]

    def views_of(self, factor: str, views: Names = None) -> list[str]:
        """The views that a factor touches, or some of them."""
        self.require_factors(factor)
        touched = [name for name, x in self.loadings.items() if factor in x["factor"]]
        for view in (wanted := [views] if isinstance(views, str) else list(views or touched)):
            check_choice("view", view, list(self.loadings))
            if view not in touched:
                own = listing(self.loadings[view]["factor"].values)
                raise ValueError(f"The factors that touch view {view!r} are {own}.")
        return wanted

    def top(
        self,
        view: str,
        factor: str,
        n: int,
        intervals: Intervals | None = None,
        label: str | None = None,
    ) -> TopFeatures:
        """The features that `mvfa.SIFAResult.top_features` picks, by the size that is drawn."""
        check_integer("n", n, 1)

        def column(array: xr.DataArray) -> Array:
            return array.sel(factor=factor).values.ravel()

        loadings = column(self.loadings[view])
        units = self.details.units(view)
        at = np.argsort(-np.abs(loadings / units), kind="stable")[:n]
        at = at[np.isfinite(loadings[at])]
        scale = np.ones(len(loadings))
        measure = "loading"
        if self.bayesian:
            likelihood = LIKELIHOODS[self.details.likelihoods[view]]
            scale *= self.details.factor_std[self.names.index(factor)]
            scale /= units if likelihood.standardised else 1
            measure = f"{likelihood.effect} per s.d. of the factor"
        at = at[np.argsort(-np.abs(loadings * scale)[at], kind="stable")]
        ends = None
        if intervals is not None:
            found = intervals.loadings.get(view)
            if found is None or not _same(found["estimate"], self.loadings[view], factor):
                raise ValueError(
                    "The intervals are not those of this fit. Make them by "
                    "ds.sifa.bootstrap(covariates, ranks=fit), with the options of the fit."
                )
            ends = np.array([column(found[end]) * scale for end in ("lower", "upper")])[:, at]
        rates = None if self._rates is None else column(self._rates[view])[at]
        labels = self.details.labels(view, at, label)
        binary = self.details.likelihoods[view] == "binary"
        return TopFeatures(view, at, labels, (loadings * scale)[at], measure, rates, ends, binary)

    @cached_property
    def _rates(self) -> Any:
        try:
            return self.fit.false_sign_rate
        except ValueError:  # A version 1 archive has none, and is drawn without them.
            return None

    def values(self, view: str, at: Array, data: xr.Dataset | None) -> Array:
        """``(sample, feature)``, with counts as log(1 + count), so that a few do not dominate."""
        values = self.details.values(view, at, data)
        return np.log1p(values) if self.details.likelihoods[view] == "counts" else values

    def is_coordinate(self, name: str | None, data: xr.Dataset | None) -> bool:
        """Whether it names no factor, but something along the samples of the fit or of ``data``."""
        scores = self.fit.factors
        known = {**getattr(data, "variables", {}), **scores.coords}
        return name not in self.names and name in known and known[name].dims == scores.dims[:1]

    def variable(
        self, argument: str, wanted: Colour, data: xr.Dataset | None, as_axis: bool = False
    ) -> SampleVariable:
        """What ``color=`` or a grouping names: a factor, or else a coordinate, or a feature.

        Along an axis, even a few numbers keep their scale, and there is room for any levels.
        """
        scores = self.fit.factors
        known = {name: c for name, c in scores.coords.items() if c.dims == scores.dims[:1]}
        given = {} if data is None else getattr(data, "variables", {})
        given = [name for name, array in given.items() if array.dims == scores.dims[:1]]
        if isinstance(wanted, xr.DataArray):
            found = SampleVariable(self.details.aligned(wanted).values, text(wanted.name or ""))
        elif not isinstance(wanted, str | tuple):
            raise TypeError(
                f"{argument} must be a name, a pair (view, feature) or a DataArray along the "
                f"samples, not {type(wanted).__name__}."
            )
        elif wanted in self.names:
            found = SampleVariable(scores.sel(factor=wanted).values, text(wanted), continuous=True)
        elif data is not None and wanted in given and wanted not in known:
            values = self.details.aligned(data[wanted]).values
            found = SampleVariable(values, text(wanted), as_axis)
        elif name := next((x for x in (wanted, f"{wanted}_") if x in known), None):
            found = SampleVariable(known[name].to_index().to_flat_index(), text(name), as_axis)
        else:
            found = self._feature(argument, wanted, data, [*dict.fromkeys([*known, *given])])
        if not found.drawable and not as_axis:
            raise ValueError(
                f"{argument}={found.title!r} has {len(found.levels or ())} levels, too many to "
                "tell apart."
            )
        return found

    def _feature(
        self, argument: str, wanted: Any, data: xr.Dataset | None, coordinates: list[Any]
    ) -> SampleVariable:
        views, label = list(self.loadings), wanted
        if isinstance(wanted, tuple) and len(wanted) == 2:
            check_choice("view", wanted[0], views)
            views, label = [wanted[0]], wanted[1]
        matches = [(view, at) for view in views for at in _positions(self.loadings[view], label)]
        if not matches:
            raise ValueError(
                f"{argument}={wanted!r} is not valid; choose from {listing(coordinates, 30)}, or "
                f"name a feature of {listing(views, 30)}."
            )
        if len(matches) > 1:
            raise ValueError(
                f"{len(matches)} features are called {label!r}, in {listing(dict(matches))}. Name "
                f"the view too, as in {argument}={(matches[0][0], label)!r}, or pass the values."
            )
        view, at = matches[0]
        kind = self.details.likelihoods[view]
        title = f"{'fitted ' * (data is None)}{text(label)}\n({text(view)}"
        title += ", log(1 + normalised count))" if kind == "counts" else ")"
        values = self.values(view, np.array([at]), data)[:, 0]
        return SampleVariable(values, title, continuous=kind == "counts" or data is None)


def _positions(loadings: xr.DataArray, label: Any) -> Array:
    """The flat positions of the features with a label, which is a tuple on a grid."""
    dims = loadings.dims[:-1]
    parts = label if isinstance(label, tuple) and len(dims) > 1 else (label,)
    if len(parts) != len(dims):
        return np.empty(0, int)
    along = []
    for dim, part in zip(dims, parts, strict=True):
        index = loadings.get_index(dim).to_flat_index()
        if index.dtype.kind == "f" and isinstance(part, int | float):
            part = index.dtype.type(part)  # 0.1 in float32 is not 0.1 in float64.
        along.append(np.flatnonzero(index.isin([part])))
    return np.ravel_multi_index(np.ix_(*along), loadings.shape[:-1]).ravel()


def _same(estimate: xr.DataArray, loadings: xr.DataArray, factor: str) -> bool:
    """Whether two fits agree on a factor's loadings, to 5% of their length."""
    if estimate.shape != loadings.shape or factor not in estimate["factor"]:
        return False
    one, other = (np.nan_to_num(x.sel(factor=factor).values) for x in (estimate, loadings))
    return bool(np.linalg.norm(one - other) <= 0.05 * np.linalg.norm(other))
