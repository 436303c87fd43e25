"""Bootstrap intervals, from refits that start at the estimate."""

from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from mvfa import io
from mvfa._messages import check_integer, warn
from mvfa._progress import Progress, ProgressOption
from mvfa._typing import Array
from mvfa.fitting.bayes.memory import check_resampling
from mvfa.fitting.choice import plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.inheritance import named_as_in
from mvfa.fitting.interface import Refits
from mvfa.fitting.options import Options
from mvfa.fitting.outcome import fitted
from mvfa.fitting.resampling import Refit, resampled
from mvfa.fitting.study import Study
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
MOST_ATTEMPTS = 100
"""At one resample. If so many in a row cannot identify the model, hardly any can."""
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
        study = planned.study
        _check_enough_groups(study)
        check_resampling(study)
        generator = np.random.default_rng(study.seed)
        pools = dealt(study.units, POOLS, generator)
        warn_of_copied_covariates(planned)
        # Every resample lacks some subjects, so their own effects get no intervals.
        subject_columns = _subject_columns(study)
        with fitted(planned, pools) as (fit, solution):
            refits = solution.refits(fit._model, ~subject_columns)
            found = []
            for _ in range(n_resamples):
                found.append(_refit(refits, generator))
                bar.advance()
            norms = refits.loading_norms()
    n_unconverged = sum(not refit.converged for refit in found)
    if n_unconverged:
        warn(f"{n_unconverged} of {n_resamples} resamples did not converge; raise max_iter.")

    # The spread is itself estimated, from the resamples and from the units that they draw on. So
    # an interval spans a quantile of Student's t, with the degrees of freedom of both together.
    n_units = len(np.unique(refits.unit))
    dof = 1 / (1 / (n_resamples - 1) + 1 / n_units)
    quantile = scipy.special.stdtrit(dof, (1 + level) / 2)

    # The resamples' mixings are in the estimator's own signs. No share depends on a sign.
    shares_by = share_intervals(fit, [refit.mixing for refit in found], level, generator)
    fit = named_as_in(ranks, fit)
    if shares_by:
        names = fit._model.factor_names
        shares_by["shares_by_factor"] = shares_by["shares_by_factor"].assign_coords(factor=names)

    views = {}
    for name, view, norm in zip(study.names, study.views, norms, strict=True):
        deviation = view.by_feature(norm) / np.sqrt(n_resamples - 1)
        views[name] = _interval(fit.loadings[name], deviation, quantile)

    cosines = np.mean([refit.cosines for refit in found], axis=0)
    parts = {"factors": fit.factor_variance.copy(data=cosines).to_dataset(name="stability")}
    slopes = [refit.coefficients for refit in found if refit.coefficients is not None]
    if slopes:
        deviation = np.where(subject_columns[:, None], np.nan, np.std(slopes, axis=0, ddof=1))
        parts["coefficients"] = _interval(fit.coefficients, deviation, quantile)
    parts |= shares_by

    shares = [fit._model.by_source(refit.shares).values for refit in found]
    deviation = np.std(shares, axis=0, ddof=1)
    explained = _interval(fit.variance_explained(), deviation, quantile).clip(0, 1)
    metadata = {"level": float(level), "n_resamples": int(n_resamples), "options": fit.options}
    return Bootstrap(io.Archive("bootstrap", explained, views, parts, metadata))


def _check_enough_groups(study: Study) -> None:
    n_groups = study.units.max() + 1
    if study.groups is not None and n_groups < LEAST_GROUPS:
        raise ValueError(
            f"A bootstrap draws whole groups, and needs at least {LEAST_GROUPS}; "
            f"groups={study.options.groups!r} has {n_groups}. Pass it as a covariate."
        )


def _subject_columns(study: Study) -> Array:
    """Marks the columns of the design whose term names the groups, or has very many levels."""
    coding = study.parametric.coding
    naming = naming_groups(coding, study.parametric.matrix, study.groups)
    return naming | np.isin(coding.columns.terms, many_levels(coding))


def _refit(refits: Refits, generator: np.random.Generator) -> Refit:
    """A resample that cannot identify the model is drawn again."""
    for _ in range(MOST_ATTEMPTS):
        refit = refits.refit(resampled(refits.unit, generator))
        if refit is not None:
            return refit
    raise ValueError(
        f"{MOST_ATTEMPTS} resamples in a row could not identify the model: a resample holds only "
        "about 63% of the distinct samples, or groups. Lower the ranks, use fewer covariates, or "
        "merge rare levels; or pass estimation='bayes', which needs no sample of each level."
    )


def _interval(estimate: xr.DataArray, deviation: Array, quantile: float) -> xr.Dataset:
    """The estimate, plus and minus ``quantile`` standard deviations."""
    estimate = estimate.rename(avoiding([*estimate.dims, *estimate.coords], _FIELDS))
    std = estimate.copy(data=deviation.reshape(estimate.shape)).where(estimate.notnull())
    lower = estimate - quantile * std
    upper = estimate + quantile * std
    return xr.Dataset({"estimate": estimate, "std": std, "lower": lower, "upper": upper})


def share_intervals(
    fit: SIFAResult, mixings: list[Array], level: float, generator: np.random.Generator
) -> dict[str, xr.Dataset]:
    """By block and by factor, if the adjusted shares come from least squares.

    Resampled rows would not do: a sample drawn twice agrees with itself, which looks like an
    effect of its covariates. The resamples only say how far the factors of a block mix, which
    moves the share of each by some amount, in a direction that is unknown.
    """
    by_block = Effects(fit._model, fit._training, "block")
    by_factor = Effects(fit._model, fit._training, "factor")
    blocks = by_block.blocks() if fit._model.coding.terms else []
    if not blocks or any(block.regression is None for block in blocks):
        return {}
    n_draws = max(2 * len(mixings), LEAST_DRAWS)
    # The draws take each resample's move in turn, once with each sign.
    unmixed = by_factor.adjusted(blocks)
    moves = []
    for mixing in mixings:
        move = by_factor.adjusted(by_factor.blocks(mixing)) - unmixed
        moves += [move, -move]
    block_shares = []
    factor_shares = []
    draws_by_block = [block.draws(n_draws, generator) for block in blocks]
    for i, drawn in enumerate(zip(*draws_by_block, strict=True)):
        block_shares.append(by_block.adjusted(drawn))
        factor_shares.append(by_factor.adjusted(drawn) + moves[i % len(moves)])
    return {
        "shares_by_block": _quantile_interval(by_block, np.array(block_shares), level),
        "shares_by_factor": _quantile_interval(by_factor, np.array(factor_shares), level),
    }


def _quantile_interval(effects: Effects, draws: Array, level: float) -> xr.Dataset:
    """The adjusted shares, and the middle ``level`` of their ``(draw, row, term)`` draws."""
    estimate = effects.table()["adjusted_share"]
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return xr.Dataset(
        {
            "estimate": estimate,
            "std": estimate.copy(data=np.std(draws, axis=0, ddof=1)),
            "lower": estimate.copy(data=lower),
            "upper": estimate.copy(data=upper),
        }
    )
