"""Of very many cells, some settle the loadings, and all count for the covariates."""

from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from mixed_views import loadings_of, mixed, recovery, shrink_the_pilot
from toy import chunked

from mvfa.core.bayes import tuning
from mvfa.engines.bayes.pilot_draw import drawn

N, FITTED = 900, 250
OPTIONS = {"likelihood": {"a": "counts"}, "ranks": (1, 1, 1)}
LEFT_OUT = np.flatnonzero(~drawn(np.ones(N, bool), FITTED, 0))


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    shrink_the_pilot(monkeypatch)
    monkeypatch.setattr(tuning, "FITTED_SAMPLES", FITTED)
    with dask.config.set(scheduler="sync"):
        yield


def cells():
    return mixed(N, (30, 20), likelihood=OPTIONS["likelihood"])


def test_a_few_reads_give_nearly_the_fit_of_all_samples():
    ds, reads = cells(), Counter()
    fit = chunked(ds, 300, -1, lambda *chunk: reads.update([chunk])).sifa.fit(**OPTIONS)
    assert max(reads.values()) == 4  # The survey, the held samples, the scores and the deviance.
    of_all = ds.sifa.fit(tol=2e-7, **OPTIONS)
    assert of_all.history[-1] < 3 * fit.history[-1] < 0  # The bound is that of the fitted samples.
    assert recovery(fit, ds["truth"].values) > recovery(of_all, ds["truth"].values) - 0.01
    # The fitted samples divide a view's share among its factors, and 250 miss a variance by 9%.
    change = abs(fit.variance_explained() - of_all.variance_explained())
    assert change.max() < 0.06 and change.sel(source="noise").max() < 0.005
    np.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-8)
    np.testing.assert_allclose(fit.score(ds), fit.log_likelihood, rtol=1e-10)


@pytest.mark.parametrize("covariates", [["x", "clinic"], "~ x + (1 | clinic)"])
def test_a_level_that_no_fitted_sample_has_gets_its_effect(covariates):
    ds = cells()
    rare = LEFT_OUT[np.argsort(ds["truth"].values[LEFT_OUT, 1])[-40:]]
    clinic = np.resize([f"c{i}" for i in range(12)], N).astype(object)
    clinic[rare] = "rare"
    fit = ds.assign_coords(clinic=("sample", clinic)).sifa.fit(covariates, **OPTIONS)
    scores, means = (x.sel(factor="a_1").values[rare] for x in (fit.factors, fit.factor_means))
    assert abs(scores.mean()) > 1.5 * fit.factors.sel(factor="a_1").std()
    np.testing.assert_allclose(means.mean(), scores.mean(), rtol=0.1)


def test_a_gene_that_no_fitted_sample_has_keeps_its_mean_and_gets_no_loadings():
    ds = cells()
    ds["a"][:, 4] = 0
    ds["a"][LEFT_OUT[:45], 4] = 2
    with pytest.warns(UserWarning, match="1 rare features, such as .*a4"):
        fit = ds.sifa.fit(**OPTIONS)
    assert not loadings_of(fit, "a")[4].any()
    np.testing.assert_allclose(fit.reconstruct()["a"][:, 4].mean(), 90 / N, rtol=0.2)


def test_a_feature_that_is_seldom_measured_brings_in_more_samples():
    ds = cells()
    strongest = np.abs(np.corrcoef(ds["truth"][:, 0], ds["b"].T)[0, 1:]).argmax()
    whole = loadings_of(ds.sifa.fit(**OPTIONS), "b")[strongest]
    ds["b"][np.setdiff1d(np.arange(N), LEFT_OUT[:40]), strongest] = np.nan
    assert np.abs(loadings_of(ds.sifa.fit(**OPTIONS), "b")[strongest]).max() > abs(whole).max() / 3


def test_a_test_of_covariates_uses_every_sample():
    """Only the samples that a fit leaves out differ in this covariate."""
    ds = cells()
    dose = np.zeros(N)
    dose[LEFT_OUT] = ds["truth"].values[LEFT_OUT, 1]
    test = ds.assign_coords(dose=("sample", dose)).sifa.test_covariates("dose", **OPTIONS)
    assert test.p_value.sel(block="a").item() < 0.01


def test_the_chunks_do_not_choose_the_samples():
    one, other = (chunked(cells(), *x).sifa.fit("x", **OPTIONS) for x in ((170, -1), (-1, 7)))
    xr.testing.assert_allclose(one.factors, other.factors, atol=1e-7)
