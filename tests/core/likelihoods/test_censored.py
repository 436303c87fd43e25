"""The likelihood of non-detects, against scipy.stats and quadrature; and fits that use it."""

import numpy as np
import pytest
import xarray as xr
from mixed_views import BLOCKS, blocks_of, mixed, shrink_the_pilot
from scipy import integrate, stats
from toy import chunked

import mvfa
from mvfa.core.likelihoods.censored import DETECTED, NOT_DETECTED, Censored

pytestmark = pytest.mark.filterwarnings("error")
CENSORED = {"a": "censored"}
PARAMETERS = [(4.0, 0.5, 3.0), (0.7, -1.0, 0.8), (2.0, 1.2, 0.0)]
"""The precision, a and b."""


def lost_moment(power, eta, precision, a, b):
    """The integral of y^power N(y; eta, 1 / precision) P(not detected | y)."""

    def integrand(y):
        return y**power * stats.norm.pdf(y, eta, precision**-0.5) * stats.norm.sf(a + b * y)

    return integrate.quad(integrand, -15, 15, points=[eta], epsabs=1e-14)[0]


def expanded(y, eta, variance, parameter):
    """The log-likelihood of one entry, with its slope and its weight."""
    values, parameter = np.array([[y]]), np.array([parameter])
    found = Censored().expand(values, None, np.array([[eta]]), np.array([[variance]]), parameter)
    total = found.log_likelihood + Censored().normaliser(values, parameter)
    return total.item(), found.slope.item(), found.weight.item()


@pytest.mark.parametrize("parameter", PARAMETERS)
@pytest.mark.parametrize("eta", [-1.5, 0.2, 1.0])
def test_the_likelihood_is_the_integral_over_the_value_that_was_lost(eta, parameter):
    precision, a, b = parameter
    detected = stats.norm.logpdf(0.4, eta, precision**-0.5) + stats.norm.logcdf(a + b * 0.4)
    assert expanded(0.4, eta, 0.0, parameter)[0] == pytest.approx(detected, abs=1e-6)
    below, at, above = np.log([lost_moment(0, eta + h, *parameter) for h in (-0.01, 0, 0.01)])
    derivatives = at, (above - below) / 0.02, (2 * at - above - below) / 0.01**2
    assert expanded(NOT_DETECTED, eta, 0.0, parameter) == pytest.approx(derivatives, abs=1e-3)
    mean = lost_moment(1, eta, *parameter) / lost_moment(0, eta, *parameter)
    completed = Censored().completed(np.array(NOT_DETECTED), np.array(eta), np.array(parameter))
    assert completed == pytest.approx(mean, abs=1e-6)
    above = Censored().completed(np.array(DETECTED), np.array(eta), np.array(parameter))
    assert np.exp(at) * completed - np.expm1(at) * above == pytest.approx(eta, abs=1e-6)


@pytest.mark.parametrize("parameter", PARAMETERS)
def test_an_uncertain_predictor_is_averaged_over(parameter):
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    logs = np.log([lost_moment(0, 0.2 + 0.2 * node, *parameter) for node in nodes])
    expected = logs @ weights / weights.sum()
    assert expanded(NOT_DETECTED, 0.2, 0.04, parameter)[0] == pytest.approx(expected, abs=1e-3)


def lose(kind, n=80):
    """The data with gaps in view a, and its true values."""
    ds = mixed(n, (40, 20), spread=0.3)
    y = ds["a"] - ds["a"].mean("sample") * 0.8
    generator = np.random.default_rng(1)
    lost = {
        "limit": y < y.quantile(0.3, "sample").drop_vars("quantile"),
        "curve": y + generator.normal(0, 0.7, y.shape) < -1,
        "random": y.copy(data=generator.random(y.shape) < 0.25),
    }[kind]
    return ds.assign(a=y.where(~lost)), y


def errors(ds, truth, likelihood):
    filled = ds.sifa.fit(likelihood={"a": likelihood}, estimation="bayes").impute(ds)
    return (filled["a"] - truth).values[ds["a"].isnull()]


@pytest.mark.parametrize("kind", ["limit", "curve"])
def test_non_detects_are_imputed_without_the_bias_of_a_gaussian_fit(kind):
    censored, gaussian = (errors(*lose(kind), name) for name in ("censored", "gaussian"))
    assert abs(censored.mean()) < 0.1 < 0.3 < gaussian.mean()
    assert np.mean(censored**2) < 0.7 * np.mean(gaussian**2)


def test_gaps_at_random_cost_little():
    censored, gaussian = (errors(*lose("random"), name) for name in ("censored", "gaussian"))
    assert np.mean(censored**2) < 1.1 * np.mean(gaussian**2)


@pytest.fixture(scope="module")
def fitted():
    ds = lose("curve", 150)[0]
    ds["a"][:5] = np.nan
    return ds, ds.sifa.fit("x", likelihood=CENSORED)


def test_a_sample_without_any_value_lacks_the_view(fitted):
    ds, fit = fitted
    alone = fit.transform(ds[["b"]].isel(sample=slice(5)))
    np.testing.assert_allclose(fit.factors[:5], alone, atol=1e-4)
    assert abs((fit.impute(ds)["a"][:5] - fit.means["a"]).mean()) < 0.3


def test_an_archive_computes_the_same(fitted, tmp_path):
    ds, fit = fitted
    fit.to_netcdf(tmp_path / "fit.nc")
    again = mvfa.open_result(tmp_path / "fit.nc")
    np.testing.assert_allclose(again.transform(ds), fit.factors, atol=1e-8)
    xr.testing.assert_allclose(again.impute(chunked(ds, 40, 15)).compute(), fit.impute(ds))


def test_a_streamed_fit_is_the_one_in_memory(fitted, monkeypatch):
    ds, held = fitted
    shrink_the_pilot(monkeypatch)
    monkeypatch.setattr("mvfa.core.bayes.tuning.PILOT_ENTRIES", 2400)
    streamed = chunked(ds, 100, 25).sifa.fit("x", likelihood=CENSORED)
    assert "The search saw" in streamed.rank_selection.reason
    assert blocks_of(streamed) == blocks_of(held) == BLOCKS
    assert np.abs(xr.corr(streamed.factors, held.factors, "sample")).min() > 0.99


def test_entries_that_cross_validation_hides_are_not_taken_as_low():
    ds = lose("curve")[0]
    censored, gaussian = (
        ds.sifa.cross_validate(likelihood={"a": name}, n_folds=3).sel(view="a").mean()
        for name in ("censored", "gaussian")
    )
    assert censored > gaussian - 0.05 > 0.3
