"""Which of the things that are known about the samples each factor follows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import patterns
from mvfa.core.statistics import association, survival
from mvfa.core.statistics.association import Association
from mvfa.labels.coding import Coding, Variable, find_gaps
from mvfa.labels.design import Covariates, covariate_table
from mvfa.labels.groups import LEAST_GROUPS, MANY_LEVELS
from mvfa.results.covariate_test import adjusted
from mvfa.results.findings.choice_of_factors import informed_scores, positions_of
from mvfa.results.findings.fingerprints import stamped
from mvfa.results.findings.fitted_data import fitted_rows
from mvfa.results.model import Model, Training

SURVIVAL = "survival"
LEAST_SAMPLES = 4
"""Any line fits two samples, and three leave it one degree of freedom."""
MOST_LEVELS = 1000
"""Of a variable that is asked for. Each is a column of a regression."""


@dataclass(frozen=True)
class _Tested:
    kind: str
    values: Array
    """``(sample, column)``, with NaN in the gaps."""
    test: Callable[[Array, Array, Array, Array | None], Association]
    """Takes the scores, some rows of ``values``, the fixed columns, and the groups."""


def _by_slope(scores: Array, values: Array, *rest: Any, standardised: bool) -> Association:
    unit = values.std(ddof=1) if standardised and np.ptp(values) else 1.0
    return association.linear(scores, values[:, 0] / unit, *rest)


def _by_hazard(scores: Array, values: Array, *rest: Any) -> Association:
    return survival.cox(scores, values[:, 0], values[:, 1], *rest)


def _tested(name: str, values: pd.Series, most_levels: int) -> _Tested:
    """The test that suits a variable. An error says why none does."""
    variable = Variable.learn(name, None, values)
    n_known = np.sum(~find_gaps(values))
    n_levels = len(variable.levels)
    if n_levels > min(most_levels, max(n_known // 2, 2)):
        raise ValueError(
            f"The variable {name!r} has {n_levels:,} levels in {n_known:,} samples, too many to "
            "test. Merge its levels; or if they are numbers, convert them."
        )
    columns = variable.encode(values).astype(float)
    distinct = np.unique(columns[~np.isnan(columns)])
    if len(distinct) < 2:
        raise ValueError(f"The variable {name!r} is the same for all samples; leave it out.")
    if columns.shape[1] == 1 and len(distinct) == 2:
        return _Tested("binary", columns / np.ptp(distinct), partial(_by_slope, standardised=False))
    if not n_levels:
        return _Tested("numeric", columns, partial(_by_slope, standardised=True))
    if getattr(values.dtype, "ordered", False):
        steps = columns @ np.arange(1.0, n_levels)[:, None]
        return _Tested("ordered", steps, partial(_by_slope, standardised=True))
    return _Tested("categorical", columns, association.by_levels)


def _table(training: Training, ds: xr.Dataset, variables: Covariates) -> dict[str, Any]:
    """In the order of the fit's samples."""
    rows = fitted_rows(training, ds)
    table = covariate_table(ds, variables, training.options["sample_dim"], "variable")
    return table if rows is None else {name: x.iloc[rows] for name, x in table.items()}


def survival_columns(training: Training, ds: xr.Dataset, names: Any) -> Array:
    """``(sample, 2)``: the time, and 1 for an event or 0 if it was censored; NaN in the gaps."""
    if not isinstance(names, tuple | list) or len(names) != 2:
        raise TypeError(f"survival takes two names, as in ('time', 'event'), and not {names!r}.")
    columns = []
    for name, values in _table(training, ds, names).items():
        if values.ndim == 1 and pd.api.types.infer_dtype(values) == "boolean":
            values = values.astype(float)
        variable = Variable.learn(name, None, values) if values.ndim == 1 else None
        if variable is None or variable.kind not in ("numeric", "timedelta"):
            raise ValueError(
                f"For survival, {name!r} must hold one number for each sample: the time of "
                "follow-up, or 1 for an event and 0 for none."
            )
        columns.append(variable.encode(values)[:, 0])
    time, event = columns
    if np.any(time < 0):
        raise ValueError(f"The time {names[0]!r} is negative for some samples.")
    if len(others := np.setdiff1d(event[~np.isnan(event)], [0, 1])):
        raise ValueError(
            f"The event {names[1]!r} must be 1 for an event and 0 for none, but it also holds "
            f"{listing(others, 4)}. The time comes first in survival=."
        )
    return np.column_stack(columns)


def _chosen(training: Training, ds: xr.Dataset, variables: Covariates) -> dict[str, _Tested]:
    found: dict[str, _Tested] = {}
    for name, values in _table(training, ds, variables).items():
        columns = {name: values}
        if values.ndim == 2:
            columns = {f"{name}[{column}]": series for column, series in values.items()}
        found |= {label: _tested(label, series, MOST_LEVELS) for label, series in columns.items()}
    return found


def _all_testable(training: Training, ds: xr.Dataset, skipped: set[Any]) -> dict[str, _Tested]:
    dim = training.options["sample_dim"]
    skipped = skipped | {dim, training.options.get("groups")}
    found = {}
    for name, variable in ds.variables.items():
        if variable.dims == (dim,) and name not in skipped:
            try:
                (values,) = _table(training, ds, ds[name]).values()
                found[str(name)] = _tested(str(name), values, MANY_LEVELS - 1)
            except (ValueError, TypeError):  # Identifiers, constants and free text.
                continue
    return found


def _run(tested: _Tested, scores: Array, fixed: Array, groups: Array | None) -> Array:
    """``(4, factor)``: an `Association`, and the number of samples."""
    known = ~np.isnan(np.hstack([tested.values, fixed])).any(axis=1, keepdims=True)
    usable = known & ~np.isnan(scores)
    found = np.vstack([*Association.untestable(scores.shape[1]), usable.sum(axis=0)])
    for rows, factors in patterns(usable.T):
        among = None if groups is None else groups[rows]
        if rows.sum() < LEAST_SAMPLES or (among is not None and len(set(among)) < LEAST_GROUPS):
            continue
        part = scores[np.ix_(rows, factors)]
        varies = np.ptp(part, axis=0) > 0
        part = part[:, varies]
        part = (part - part.mean(axis=0)) / part.std(axis=0, ddof=1)
        found[:3, factors[varies]] = tested.test(part, tested.values[rows], fixed[rows], among)
    return found


def associate(
    model: Model,
    training: Training,
    ds: xr.Dataset,
    variables: Covariates,
    adjust: Covariates,
    survival_names: tuple[str, str] | None,
    factors: Iterable[str] | None,
) -> xr.Dataset:
    """See `SIFAResult.associate`."""
    positions = positions_of(model, training, factors)
    held = _table(training, ds, adjust)
    fixed = Coding.learn(held).encode(held, len(training.factors))
    of_survival = {}
    if survival_names is not None:
        columns = survival_columns(training, ds, survival_names)
        of_survival[SURVIVAL] = _Tested(SURVIVAL, columns, _by_hazard)
    if variables is None:
        tested = _all_testable(training, ds, {*held, *of_survival, *(survival_names or ())})
    else:
        tested = _chosen(training, ds, variables)
    if clash := tested.keys() & {*held, *of_survival}:
        raise ValueError(f"{listing(clash)} is also in adjust= or survival=; give it only once.")
    tested |= of_survival

    groups = training.groups
    scores = informed_scores(model, training, ds, positions)
    found = np.empty((4, len(tested), len(positions)))
    for row, variable in enumerate(tested.values() if len(positions) else ()):
        found[:, row] = _run(variable, scores, fixed, groups)

    fitted = {label for x in model.coding.variables for label in (x.term, x.label)}
    sources = {name: [name] for name in tested}
    if survival_names is not None:
        sources[SURVIVAL] = list(_table(training, ds, survival_names))
    was_covariate = [not fitted.isdisjoint(own) for own in sources.values()]
    covariates = [name for own in sources.values() for name in own if name in fitted]
    dims = "variable", "factor"
    names = *Association._fields, "n"
    result = xr.Dataset(
        {name: (dims, values) for name, values in zip(names, found, strict=True)},
        model.factors().labels.isel(factor=positions).coords,
        {"adjusted_for": ", ".join(held)},
    ).assign_coords(
        variable=np.array(list(tested), str),
        kind=("variable", np.array([variable.kind for variable in tested.values()], str)),
        was_covariate=("variable", np.array(was_covariate, bool)),
    )
    result = result.assign(p_adjusted=adjusted(result["p_value"]), n=result["n"].astype(int))
    _warn(result, covariates)
    result = result[["effect", "r_squared", "p_value", "p_adjusted", "n"]]
    return stamped(result, model, training)


def _warn(result: xr.Dataset, covariates: list[str]) -> None:
    names = result["variable"].values
    if fitted := list(dict.fromkeys(covariates)):
        warn(
            f"The fit had {listing(fitted)} among its covariates, so its factors lean towards "
            "them, and these p-values are too small. Use ds.sifa.test_covariates for them."
        )
    if len(untested := names[result["p_value"].isnull().any("factor").values]):
        warn(
            f"Some tests of {listing(untested)} are NaN. A test needs {LEAST_SAMPLES} samples, and "
            f"{LEAST_GROUPS} groups if the fit has any; more of those than levels; some events, "
            "which the factor does not order perfectly; and a variable that adjust= leaves free."
        )
