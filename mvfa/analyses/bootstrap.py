"""Bootstrap intervals, from refits of the reduced data."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
import xarray as xr

from mvfa import io
from mvfa._messages import check_integer, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.analyses.choice import plan
from mvfa.analyses.fit import Solution, assemble, solving
from mvfa.analyses.fitting import result_of
from mvfa.analyses.options import Options
from mvfa.core.data import Data
from mvfa.core.ml.estimate import Estimate, estimate, first_span
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.core.ml.rank_search import overlapping
from mvfa.core.ml.summaries import posterior_and_shares
from mvfa.labels.covariates import Covariates
from mvfa.labels.frames import avoiding
from mvfa.results.bootstrap import Bootstrap

POOLS = 40
"""Tall data is resampled in this many random pools of samples, from their cross-products."""
_FIELDS = ("estimate", "std", "lower", "upper")


def bootstrap(
    ds: xr.Dataset,
    covariates: Covariates,
    ranks: Any,
    options: Options,
    n_resamples: int,
    level: float,
    progress: ProgressOption,
) -> Bootstrap:
    """See `SIFAAccessor.bootstrap`."""
    check_integer("n_resamples", n_resamples, 2)
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}.")
    bar = Progress(progress, "SIFA bootstrap", n_resamples)
    planned = plan(ds, covariates, ranks, options, bar, ml_because="the bootstrap needs it")
    study = planned.study
    generator = np.random.default_rng(study.seed)
    unit = generator.permutation(study.samples.shape[0]) % POOLS
    with bar, solving(planned, unit) as solution:
        fit, reference = (
            result_of(*assemble(study, solution), solution.selection),
            solution.estimate,
        )
        loadings, coefficients, shares, cosines, unconverged = [], [], [], [], 0
        for _ in range(n_resamples):
            data, found = _refit(solution, generator)
            match, cosine = _matching(found, reference)
            pairs = zip(found.parameters.loadings, found.layout.squares, strict=True)
            loadings.append([matrix @ match[square] for matrix, square in pairs])
            if (slopes := found.function.coefficients) is not None:
                coefficients.append(slopes @ match)
            by_block = posterior_and_shares(data, found.layout, found.on(data))[1]
            shares.append(fit._model.by_source(by_block).values)
            cosines.append(cosine)
            unconverged += not found.converged
            bar.advance()
        stacks = [np.stack(view, axis=-1) for view in zip(*loadings, strict=True)]
        norms = solution.reduction.lift_norms([x - x.mean(axis=-1, keepdims=True) for x in stacks])
    if unconverged:
        warn(f"{unconverged} of {n_resamples} resamples did not converge; raise max_iter.")

    # The spread is itself estimated, from the resamples and from the units that they draw on.
    n_units = len(np.unique(solution.reduction.data.unit))
    width = scipy.special.stdtrit(1 / (1 / (n_resamples - 1) + 1 / n_units), (1 + level) / 2)

    def interval(centre: xr.DataArray, deviation: Array) -> xr.Dataset:
        centre = centre.rename(avoiding([*centre.dims, *centre.coords], _FIELDS))
        std = centre.copy(data=deviation.reshape(centre.shape)).where(centre.notnull())
        parts = centre, std, centre - width * std, centre + width * std
        return xr.Dataset(dict(zip(_FIELDS, parts, strict=True)))

    views = {
        name: interval(centre, view.by_feature(norm) / np.sqrt(n_resamples - 1))
        for (name, centre), view, norm in zip(fit.loadings.items(), study.views, norms, strict=True)
    }
    stability = fit.factor_variance.copy(data=np.mean(cosines, axis=0))
    parts = {"factors": stability.to_dataset(name="stability")}
    if coefficients:
        parts["coefficients"] = interval(fit.coefficients, np.std(coefficients, axis=0, ddof=1))
    root = interval(fit.variance_explained(), np.std(shares, axis=0, ddof=1)).clip(0, 1)
    metadata = {"level": float(level), "n_resamples": int(n_resamples), "options": fit.options}
    return Bootstrap(io.Archive("bootstrap", root, views, parts, metadata))


def _refit(solution: Solution, generator: np.random.Generator) -> tuple[Data, Estimate]:
    """Fit a resample. One that cannot identify the model, say for lack of a level, is redrawn."""
    full, reference = solution.reduction.data, solution.estimate
    settings = replace(solution.settings, n_starts=0, tol=max(solution.settings.tol, 1e-3))
    order = np.argsort(full.unit, kind="stable")
    starts = np.flatnonzero(np.diff(full.unit[order], prepend=-1))
    sizes = np.diff(starts, append=len(order))
    for _ in range(100):
        repeats = np.bincount(generator.integers(len(starts), size=len(starts)), None, len(starts))
        data = full.take(np.repeat(order, np.repeat(repeats, sizes)))
        data = data.pooled() if settings.learner.poolable else data
        linked = all(overlapping(data, block.views) for block in reference.layout.blocks)
        spans = [
            first_span(rows, settings, []).shape[1] for rows in (data, full) if settings.linear
        ]
        if not linked or not data.n_present.all() or len(set(spans)) > 1:
            continue
        try:
            return data, estimate(data, reference.layout, settings, reference)
        except NoNoiseError:
            continue
    raise ValueError(
        "100 resamples in a row could not identify the model: a resample holds only about 63% of "
        "the distinct samples. Lower the ranks, use fewer covariates, or merge rare levels."
    )


def _matching(found: Estimate, reference: Estimate) -> tuple[Array, Array]:
    """The signed permutation within blocks that best aligns the loadings, and their cosines."""
    layout = reference.layout
    cosines = np.zeros((layout.n_factors,) * 2)
    for k, square in enumerate(layout.squares):
        cosines[square] += found.parameters.loadings[k].T @ reference.parameters.loadings[k]
    rows, columns = scipy.optimize.linear_sum_assignment(layout.within * (1 + cosines**2), True)
    match = np.zeros_like(cosines)
    match[rows, columns] = np.copysign(1.0, cosines[rows, columns])
    return match, np.sum(match * cosines, axis=0)
