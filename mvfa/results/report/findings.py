"""All that a report tells of, checked to belong to one fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from mvfa._messages import held_warnings, listing
from mvfa.plot.findings import check_table
from mvfa.results.covariate_test import CovariateTest
from mvfa.results.findings import diagnosis
from mvfa.results.findings.feature_names import check_label
from mvfa.results.findings.fingerprints import check_fingerprints
from mvfa.results.findings.fitted_data import fitted_views

MOST_SECTIONS = 40
"""Of factors. Each has pictures, and the file must stay small enough to mail."""
MODEL_OPTIONS = "estimation", "likelihood", "scale", "conditions"
"""A test that differs from a fit in one of these has tested other factors."""


@dataclass(frozen=True)
class Findings:
    fit: Any
    """A `SIFAResult`, whose module imports this one."""
    ds: xr.Dataset | None
    label: str | None
    factors: list[str]
    """Those that get a section."""
    doubts: pd.DataFrame | None
    reproducibility: xr.Dataset | None
    associations: xr.Dataset | None
    enrichments: Sequence[xr.Dataset]
    test: CovariateTest | None

    @cached_property
    def effects(self) -> xr.Dataset | None:
        """The covariates' shares by factor, if the fit has them."""
        return self.fit._details.factor_effects() if self.factors else None

    @classmethod
    def checked(
        cls,
        fit: Any,
        ds: xr.Dataset | None,
        reproducibility: xr.Dataset | None,
        associations: xr.Dataset | None,
        enrichment: xr.Dataset | Sequence[xr.Dataset] | None,
        test: CovariateTest | None,
        label: str | None,
    ) -> "Findings":
        model = fit._model
        training = fit._training
        check_label(model, label)
        ranking = fit._details.ranking
        factors = ranking.names(ranking.shown[:MOST_SECTIONS])
        doubts = None
        if training.doubts is not None:
            doubts = diagnosis.as_table(model, training, training.doubts)
        if ds is not None:
            fitted_views(model, training, ds)  # It refuses other data.
            doubts = fit.diagnose(ds)
            if associations is None:
                with held_warnings():  # The page says which variables were covariates.
                    associations = fit.associate(ds, factors=factors)

        given: Any = [] if enrichment is None else enrichment
        enrichments = list(given) if isinstance(given, list | tuple) else [given]
        for table in enrichments:
            check_table(table, "feature_set", "enrichment")
            _check_factors(fit, "enrichment", table)
            check_fingerprints("enrichment", table, model, training, signed=True)
        if associations is not None:
            check_table(associations, "variable", "associate")
            _check_factors(fit, "associations", associations)
            check_fingerprints("associations", associations, model, training, signed=True)
        if reproducibility is not None:
            if not isinstance(reproducibility, xr.Dataset) or "recurrence" not in reproducibility:
                raise TypeError("reproducibility must be what fit.reproducibility returns.")
            _check_factors(fit, "reproducibility", reproducibility)
            check_fingerprints("reproducibility", reproducibility, model, training, signed=False)
        if test is not None:
            if not isinstance(test, CovariateTest):
                raise TypeError("test must be what ds.sifa.test_covariates returns.")
            _check_factors(fit, "test", test.by_factor)
            _check_same_model(fit, test)
        return cls(
            fit, ds, label, factors, doubts, reproducibility, associations, enrichments, test
        )


def _check_factors(fit: Any, argument: str, table: xr.Dataset) -> None:
    if strangers := sorted({*table["factor"].values.tolist()} - {*fit._model.factor_names}):
        raise ValueError(
            f"{argument} has the factors {listing(strangers)}, which this fit lacks. Compute it "
            "from this fit, after any renaming."
        )


def _check_same_model(fit: Any, test: CovariateTest) -> None:
    """A test fits the model anew and keeps no scores, so only what was asked for is compared."""
    tested = test.by_factor
    options = test._table.attrs.get("options", {})
    ours = fit.options
    differing = []
    if set(tested["factor"].values) != set(fit._model.factor_names):
        differing.append("ranks")
    if set(tested["term"].values) != set(fit._model.terms):
        differing.append("covariates")
    for name in MODEL_OPTIONS:
        if name in options and name in ours and options[name] != ours[name]:
            differing.append(name)
    if differing:
        raise ValueError(
            f"test comes from another fit, which differs in its {' and '.join(differing)}. Run "
            "ds.sifa.test_covariates with ranks=fit, and this fit's covariates and options."
        )
