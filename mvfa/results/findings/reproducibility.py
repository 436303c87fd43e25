"""Whether a fit's findings come again, when all of it is run anew on subsamples.

It calls ``ds.sifa.fit`` as a user would, so that a refit can differ from a fit in nothing else.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from mvfa._messages import check_integer, held_warnings, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.core import regression
from mvfa.core.linalg import unit_columns
from mvfa.labels.frames import avoiding
from mvfa.labels.groups import LEAST_GROUPS
from mvfa.results.findings.fingerprints import stamped
from mvfa.results.findings.fitted_data import fitted_views
from mvfa.results.model import Model, Training

KEPT = 0.8
"""Of the samples or groups. With fewer, a subsample would miss factors for its size alone."""
LEVEL = 0.95
PLAIN_OPTIONS = (
    *("ranks", "estimation", "max_rank", "conditions", "scale", "sample_dim"),
    *("strategy", "n_starts", "tol", "max_iter"),
)
"""Those that a result holds as a fit takes them."""


class FitAgain:
    """Fits of some samples, with the covariates and the options of a result."""

    def __init__(self, model: Model, training: Training, ds: xr.Dataset) -> None:
        stored = training.options
        self.dim = stored["sample_dim"]
        self.ds = fitted_views(model, training, ds)
        self.taken = model.coding.terms
        self.options = {name: stored[name] for name in PLAIN_OPTIONS if name in stored}
        self.options["robust"] = stored.get("robust", False)
        self.options["views"] = list(model.views)
        self.options["likelihood"] = {name: view.likelihood for name, view in model.views.items()}
        self.options["covariate_model"] = regression.described(
            stored["covariate_model"], model.function
        )
        self.units = training.units
        if stored.get("groups"):
            self.options["groups"] = self._coordinate("groups", self.units)
        sizes = self.options["size_factors"] = {}
        for k, (name, view) in enumerate(model.views.items()):
            if view.depth is not None and view.depth.abundance is None:
                assert training.offsets is not None
                sizes[name] = self._coordinate(f"size {k}", np.exp(training.offsets[:, k]))
        design = training.design
        if training.unknown is not None:
            design = np.where(training.unknown, np.nan, design)
        self.covariates = model.coding.decoded(design, self.dim)
        pairs = zip(model.coding.terms, self.covariates.values(), strict=True)
        self.named = xr.Dataset({name: values.variable for name, values in pairs})
        """The covariates under their own names."""
        self.formula = stored.get("formula")
        if self.formula is not None:  # It finds them in the Dataset.
            self.ds = self.ds.assign(self.named)

    def _coordinate(self, name: str, values: Array) -> str:
        name = avoiding([name], [*self.ds.variables, *self.ds.dims, *self.taken]).get(name, name)
        self.ds.coords[name] = self.dim, values
        return name

    def fit(self, rows: Array, seed: int) -> Any:
        covariates = self.covariates.isel({self.dim: rows}) if self.covariates else None
        subsample = self.ds.isel({self.dim: rows})
        try:
            with held_warnings():  # The fit itself has given them.
                return subsample.sifa.fit(
                    self.formula or covariates, random_state=seed, progress=False, **self.options
                )
        except ValueError as error:
            raise ValueError(f"A subsample of {KEPT:.0%} cannot be fitted. {error}") from error


def _support(model: Model) -> Array:
    """``(factor, view)``: where each factor loads."""
    factors = np.arange(model.layout.n_factors)
    return np.column_stack([np.isin(factors, own) for own in model.layout.of_view])


def _shared(model: Model, training: Training) -> Array:
    """``(view,)``: the share of the factors that load on several views."""
    return training.factor_shares @ (_support(model).sum(axis=1) > 1)


def _best_matches(model: Model, training: Training, rows: Array, refit: Any) -> tuple[Array, Array]:
    """Each factor's largest correlation with one of a refit, and the views of that one.

    A sample that has none of a block's views has only the covariates' word on it, and is left out.
    """
    layout, other = model.layout, refit._training.factors
    correlations, views = np.zeros(layout.n_factors), np.zeros((layout.n_factors, layout.n_views))
    informed = np.abs(training.factors - training.factor_means)[rows] > 1e-9 * training.factors.std(
        0
    )
    for own in layout.slices if other.shape[1] else ():
        seen = informed[:, own].any(axis=1)
        seen = seen if seen.sum() > 2 else np.ones_like(seen)
        pair = training.factors[rows[seen], own], other[seen]
        first, second = (unit_columns(x - x.mean(axis=0)) for x in pair)
        sizes = np.minimum(np.abs(first.T @ second), 1)
        correlations[own] = sizes.max(axis=1)
        views[own] = _support(refit._model)[sizes.argmax(axis=1)]
    return correlations, views


def reproducibility(
    model: Model, training: Training, ds: xr.Dataset, n_resamples: int, progress: ProgressOption
) -> xr.Dataset:
    """See `SIFAResult.reproducibility`."""
    check_integer("n_resamples", n_resamples, 2)
    if not training.folded:
        raise ValueError(
            "This result comes from a version 2 archive, whose search divided the variance in "
            "another way than a refit would. Fit the model again."
        )
    refits = FitAgain(model, training, ds)
    n_units = refits.units.max() + 1
    if n_units < LEAST_GROUPS:
        units = "groups" if "groups" in refits.options else "samples"
        raise ValueError(
            f"reproducibility leaves out a fifth of the {units}, and needs at least "
            f"{LEAST_GROUPS}; the fit has {n_units}."
        )
    n_kept = round(KEPT * n_units)
    generator = np.random.default_rng(training.options["random_state"])
    matches, shares, n_unconverged = [], [], 0
    with Progress(progress, "SIFA reproducibility", n_resamples) as bar:
        for _ in range(n_resamples):
            rows = np.flatnonzero(np.isin(refits.units, generator.permutation(n_units)[:n_kept]))
            refit = refits.fit(rows, int(generator.integers(2**31)))
            matches.append(_best_matches(model, training, rows, refit))
            shares.append(_shared(refit._model, refit._training))
            n_unconverged += not refit.converged
            bar.advance()
    if n_unconverged:
        warn(f"{n_unconverged} of {n_resamples} subsamples did not converge; raise max_iter.")

    # The spread of m out of n, times sqrt(m / (n - m)), is that of the whole. It is taken about
    # the fit's own figure, so that a factor that subsamples miss widens the interval too.
    shared = _shared(model, training)
    error = np.sqrt(np.mean((shares - shared) ** 2, axis=0) * n_kept / (n_units - n_kept))
    width = stdtrit(min(n_resamples, n_units - 1), (1 + LEVEL) / 2) * error
    correlations, views = zip(*matches, strict=True)
    variables = {
        "recurrence": ("factor", np.median(correlations, axis=0)),
        "in_view": (("factor", "view"), np.mean(views, axis=0)),
        "shared": ("view", shared),
        "lower": ("view", np.maximum(shared - width, 0)),
        "upper": ("view", np.minimum(shared + width, 1)),
    }
    coords = model.factors().labels.assign_coords(view=list(model.views)).coords
    result = xr.Dataset(variables, coords, {"n_resamples": int(n_resamples)})
    return stamped(result, model, training)
