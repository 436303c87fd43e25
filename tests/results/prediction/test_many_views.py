"""With many views nearly every sample has another set of them, and one tuning serves all."""

import numpy as np
import pytest
import xarray as xr
from toy import toy

from mvfa.results.model import Anchors
from mvfa.results.prediction import absent_views, covariate_prediction

NAMES = list("abcdef")
WHOLE = toy(200, (6,) * 6, {"joint": 1}, q=1)
ABSENT = np.random.default_rng(0).random((6, 200)) < 0.25
GAPPY = WHOLE.assign(
    {x: WHOLE[x].where(~xr.DataArray(ABSENT[k], dims="sample")) for k, x in enumerate(NAMES)}
)


@pytest.fixture(scope="module")
def fit():
    return GAPPY.sifa.fit("x", ranks={"joint": 1}, estimation="bayes")


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *x: calls.append(1) or function(*x))
    return calls


def error(filled):
    return float(((filled - WHOLE) ** 2).sum().to_dataarray().sum())


def test_one_tuning_imputes_as_well_as_one_for_each_set_of_views(fit, monkeypatch):
    tunings = counted(monkeypatch, absent_views, "_tuned")
    found = fit.impute(GAPPY)
    assert len(tunings) == len(NAMES)
    monkeypatch.setattr(Anchors, "tuned_on", lambda self, present: present)
    assert error(found) < 1.05 * error(fit.impute(GAPPY))


def test_a_sample_with_one_view_gets_the_conditional_mean_where_the_model_holds(fit):
    found, exact = (fit.impute(WHOLE[["a"]], shrink=shrink) for shrink in (True, False))
    assert error(found) < 1.1 * error(exact)


@pytest.mark.parametrize("ds", [GAPPY, WHOLE[["a"]]], ids=["as fitted", "one view"])
def test_a_covariate_is_near_its_regression_on_the_whole_factor(fit, ds, monkeypatch):
    tunings = counted(monkeypatch, covariate_prediction, "best_blend")
    found = fit.predict_covariate(ds, "x")
    assert len(tunings) == 1
    truth, first = WHOLE["x"].values[:, 0], np.linalg.svd(WHOLE["a"] - WHOLE["a"].mean("sample"))[0]
    best = np.polyval(np.polyfit(first[:, 0], truth, 1), first[:, 0])
    assert np.mean((found.values[:, 0] - best) ** 2) < 0.15 * best.var()
    xr.testing.assert_allclose(found[:5], fit.predict_covariate(ds.isel(sample=slice(5)), "x"))
