"""Bootstrap intervals, from refits that start at the estimate."""

from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from mvfa import io
from mvfa._messages import check_integer, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.fitting.choice import plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.interface import Refits
from mvfa.fitting.options import Options
from mvfa.fitting.outcome import fitted
from mvfa.fitting.resampling import Refit, resampled
from mvfa.labels.design import Covariates
from mvfa.labels.frames import avoiding
from mvfa.labels.groups import LEAST_GROUPS, dealt, many_levels, naming_groups
from mvfa.results.effects.covariate_shares import Effects
from mvfa.results.fit_result import SIFAResult
from mvfa.results.intervals import Bootstrap

POOLS = 40
"""Tall data is resampled in this many random pools of samples, from their cross-products."""
LEAST_DRAWS = 400
"""Of the adjusted shares. They need no refit, and the ends of their intervals are quantiles."""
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
    with Progress(progress, "SIFA bootstrap", n_resamples) as bar:
        planned = plan(ds, covariates, ranks, options, bar, drawing=True)
        study, generator = planned.study, np.random.default_rng(planned.study.seed)
        groups = np.arange(study.samples.shape[0]) if study.groups is None else study.groups
        if study.groups is not None and groups.max() + 1 < LEAST_GROUPS:
            raise ValueError(
                f"A bootstrap draws whole groups, and needs at least {LEAST_GROUPS}; "
                f"groups={study.options.groups!r} has {groups.max() + 1}. Pass it as a covariate."
            )
        warn_of_copied_covariates(planned)
        # Every resample lacks some subjects, so their own effects get no intervals.
        coding = study.design.coding
        subjects = naming_groups(coding, study.design.matrix, study.groups)
        subjects |= np.isin(coding.columns.terms, many_levels(coding))
        with fitted(planned, dealt(groups, POOLS, generator)) as (fit, full):
            refits = full.refits(fit._model, ~subjects)
            found = []
            for _ in range(n_resamples):
                found.append(_refit(refits, generator))
                bar.advance()
            norms = refits.loading_norms()
    if unconverged := sum(not each.converged for each in found):
        warn(f"{unconverged} of {n_resamples} resamples did not converge; raise max_iter.")

    # The spread is itself estimated, from the resamples and from the units that they draw on.
    n_units = len(np.unique(refits.unit))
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
    stability = fit.factor_variance.copy(data=np.mean([each.cosines for each in found], axis=0))
    parts = {"factors": stability.to_dataset(name="stability")}
    if slopes := [each.coefficients for each in found if each.coefficients is not None]:
        deviation = np.where(subjects[:, None], np.nan, np.std(slopes, axis=0, ddof=1))
        parts["coefficients"] = interval(fit.coefficients, deviation)
    parts |= share_intervals(fit, [each.mixing for each in found], level, generator)
    shares = [fit._model.by_source(each.shares).values for each in found]
    root = interval(fit.variance_explained(), np.std(shares, axis=0, ddof=1)).clip(0, 1)
    metadata = {"level": float(level), "n_resamples": int(n_resamples), "options": fit.options}
    return Bootstrap(io.Archive("bootstrap", root, views, parts, metadata))


def _refit(refits: Refits, generator: np.random.Generator) -> Refit:
    """A resample that cannot identify the model is drawn again."""
    for _ in range(100):
        if found := refits.refit(resampled(refits.unit, generator)):
            return found
    raise ValueError(
        "100 resamples in a row could not identify the model: a resample holds only about 63% of "
        "the distinct samples, or groups. Lower the ranks, use fewer covariates, or merge rare "
        "levels; or pass estimation='bayes', which needs no sample of each level."
    )


def share_intervals(
    fit: SIFAResult, mixings: list[Array], level: float, generator: np.random.Generator
) -> dict[str, xr.Dataset]:
    """By block and by factor, if the adjusted shares come from least squares.

    Resampled rows would not do: a sample drawn twice agrees with itself, which looks like an
    effect of its covariates. The resamples only say how far the factors of a block mix, which
    moves the share of each by some amount, in a direction that is unknown.
    """
    tables = [Effects(fit._model, fit._training, by) for by in ("block", "factor")]
    blocks = tables[0].blocks() if fit._model.coding.terms else []
    if not blocks or any(block.regression is None for block in blocks):
        return {}
    n_draws, unmixed = max(2 * len(mixings), LEAST_DRAWS), tables[1].adjusted(blocks)
    moves = np.array([tables[1].adjusted(tables[1].blocks(x)) - unmixed for x in mixings])
    moves = np.resize(np.stack([moves, -moves], axis=1), (n_draws, *unmixed.shape))
    draws = zip(*(block.draws(n_draws, generator) for block in blocks), strict=True)
    by_block, by_factor = zip(
        *([x.adjusted(drawn) for x in tables] for drawn in draws), strict=True
    )
    parts = {}
    for table, drawn in zip(tables, (np.array(by_block), by_factor + moves), strict=True):
        centre = table.table()["adjusted_share"]
        ends = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        values = centre.values, np.std(drawn, axis=0, ddof=1), *ends
        columns = {name: centre.copy(data=x) for name, x in zip(_FIELDS, values, strict=True)}
        parts[f"shares_by_{table.by}"] = xr.Dataset(columns)
    return parts
