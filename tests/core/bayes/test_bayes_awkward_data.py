"""The Bayesian estimator on data that are tiny, degenerate or oddly prepared."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from mixed_views import BLOCKS, assert_finite, blocks_of, mixed, recovery
from toy import with_gaps

pytestmark = pytest.mark.filterwarnings("error")
DS = mixed()


def bayes(ds, covariates=None, **options):
    fit = ds.sifa.fit(covariates, estimation="bayes", **options)
    assert_finite(fit, ds)
    return fit


def test_one_view_and_ten():
    assert sum(bayes(DS[["a"]], "x").ranks.values()) == 2
    ds = mixed(80, (12,) * 10, {"joint": 1, ("b", "c", "j"): 1, "e": 1})
    assert blocks_of(bayes(ds)) == {"joint": 1, "b+c+j": 1, "e": 1}


def test_gaps_and_absent_views_leave_the_blocks():
    fit = bayes(with_gaps(DS, 0.3, 0.2), "x")
    assert blocks_of(fit) == BLOCKS and recovery(fit, DS["truth"]) > 0.8


def test_each_feature_gets_its_own_noise():
    ds = mixed(400, spread=0)
    true = np.exp(-1) + np.linspace(0, 2, 30) ** 2
    ds["a"] += np.random.default_rng(1).normal(0, np.linspace(0, 2, 30), (400, 30))
    noise = bayes(ds).feature_noise
    np.testing.assert_allclose(noise["a"], true, rtol=0.25)
    np.testing.assert_allclose(noise["b"], np.exp(-1), rtol=0.07)


@pytest.mark.parametrize("covariates", [None, "x"])
def test_pure_noise_has_no_factors(covariates):
    ds = mixed(blocks={})
    with pytest.warns(UserWarning, match="every rank is 0"):
        fit = bayes(ds, covariates)
    assert fit.factors.shape == (80, 0)
    xr.testing.assert_allclose(fit.means["a"], ds["a"].mean("sample"))
    xr.testing.assert_allclose(fit.impute(ds[["b"]])["a"].mean("sample"), fit.means["a"])


@pytest.mark.parametrize("ranks", [(0, 0, 0), (0, 2, 0), (4, 5, 5)])
def test_given_ranks_are_kept_even_if_they_are_wrong(ranks):
    with pytest.warns(UserWarning, match="no support") if sum(ranks) > 3 else nullcontext():
        fit = bayes(with_gaps(DS, 0.2), "x", ranks=ranks)
    assert tuple(fit.ranks.values()) == ranks
    squares = sum(
        (x**2).sum(x.dims[0]).to_series().reindex(fit.factors["factor"], fill_value=0)
        for x in fit.loadings.values()
    )
    np.testing.assert_allclose(squares, 1)
    if sum(ranks) > 3:
        assert recovery(fit, DS["truth"]) > 0.8


def test_a_view_without_noise_is_reproduced():
    signal = DS["truth"].values[:, :2] @ np.random.default_rng(0).standard_normal((2, 30))
    fit = bayes(DS.assign(a=(DS["a"].dims, signal)), "x")
    assert blocks_of(fit) == BLOCKS
    np.testing.assert_allclose(fit.reconstruct()["a"], signal, atol=1e-3)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("estimation", ["auto", "bayes"])
def test_a_few_samples(n, estimation):
    warnings.filterwarnings("ignore", "No factor stands out")
    ds = DS.isel(sample=slice(n))
    fit = ds.sifa.fit(estimation=estimation)
    assert_finite(fit, ds)
    assert fit.ranks["joint"] == 0


@pytest.mark.parametrize("width", [1, 2])
def test_a_view_of_one_or_two_features_shares_a_factor(width):
    values = DS["truth"].values[:, :1] + np.random.default_rng(1).normal(0, 0.5, (80, width))
    fit = bayes(DS[["a"]].assign(b=(("sample", "marker"), values)))
    assert blocks_of(fit) == {"joint": 1, "a": 1}


def test_features_seen_twice_once_or_never_and_constant_ones():
    ds = DS.copy(deep=True)
    ds["a"][2:, :3], ds["a"][1:, 3], ds["a"][:, 4], ds["a"][:, 5] = np.nan, np.nan, np.nan, 7.0
    with pytest.warns(UserWarning, match="constant features"):
        fit = ds.sifa.fit("x", estimation="bayes")
    filled, noise = fit.impute(ds)["a"], fit.feature_noise["a"]
    assert blocks_of(fit) == BLOCKS
    assert np.abs(filled - DS["a"])[:, :3].max() < 10 and noise[:3].min() > noise[6:].min() / 2
    assert (filled[:, 3] == ds["a"][0, 3]).all() and filled[:, 4].isnull().all()
    assert not fit.loadings["a"][5].any() and noise[3:6].isnull().all()


@pytest.mark.parametrize("scattered", [0, 0.1])
def test_a_huge_mean_costs_no_accuracy(scattered):
    ds = with_gaps(DS, 0, scattered)
    fit, moved = bayes(ds, "x"), bayes(ds.assign(a=ds["a"] + 1e8), "x")
    xr.testing.assert_allclose(moved.factors, fit.factors, atol=1e-4)
    assert moved.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("sizes", [(100, 80), (30, 20)])
def test_centring_by_batch_invents_no_factors(sizes):
    ds = mixed(60, sizes).assign_coords(batch=("sample", np.arange(60) // 4))
    centred = ds.groupby("batch") - ds.groupby("batch").mean()
    fit = bayes(centred.transpose("sample", ...))
    assert blocks_of(fit) == BLOCKS
    residuals = centred["a"] - fit.reconstruct()["a"]
    ratio = (fit.feature_noise["a"] / residuals.var("sample")).median()
    assert 0.95 < ratio < 1.25


@pytest.mark.parametrize("sizes", [(100, 80), (30, 20)])
def test_copies_of_samples_invent_no_factors(sizes):
    ds = mixed(50, sizes).isel(sample=[*range(50), *range(30), *range(10)]).drop_vars("sample")
    fit = bayes(ds)
    assert blocks_of(fit) == BLOCKS
    np.testing.assert_allclose(fit.factors[50:80], fit.factors[:30], atol=1e-9)


def test_views_with_no_samples_in_common_share_nothing():
    ds = mixed(120)
    ds["a"][:60], ds["b"][60:] = np.nan, np.nan
    with pytest.warns(UserWarning, match="do not overlap"):
        assert blocks_of(bayes(ds, "x")) == {"a": 2, "b": 2}
    with pytest.raises(ValueError, match="do not overlap"):
        bayes(ds, ranks=BLOCKS)


def test_a_sample_without_any_view_gets_its_prior():
    ds = DS.copy(deep=True)
    ds["a"][0], ds["b"][0] = np.nan, np.nan
    fit = bayes(ds, "x")
    np.testing.assert_allclose(fit.factors[0], fit.factor_means[0], atol=1e-12)
    np.testing.assert_allclose(fit.factors_std[0] ** 2, fit.factor_variance)


def test_a_masked_grid_is_fitted_as_its_open_cells_are():
    sea = np.arange(30) % 7 > 0
    grid = np.where(sea, DS["a"], np.nan).T.reshape(5, 6, 80)
    ds = DS.drop_dims("a_id").assign(a=(("lat", "lon", "sample"), grid))[["a", "b"]]
    fit, flat = ds.sifa.fit("x"), DS.isel(a_id=sea).sifa.fit("x")
    xr.testing.assert_allclose(fit.factors, flat.factors, atol=1e-5)
    assert fit.reconstruct()["a"].dims == ("lat", "lon", "sample")
    for name in ("loadings", "false_sign_rate", "feature_noise"):
        found, expected = getattr(fit, name)["a"], getattr(flat, name)["a"]
        cells = found.values.reshape(30, *expected.shape[1:])
        assert found.dims[:2] == ("lat", "lon") and np.isnan(cells[~sea]).all()
        np.testing.assert_allclose(cells[sea], expected, atol=1e-5)


def test_views_that_are_shuffled_apart_share_nothing():
    ds = mixed(60, (25, 25, 25), {"joint": 2}, seed=1)
    for seed in range(3):
        generator = np.random.default_rng(seed)
        apart = ds.assign({x: (ds[x].dims, generator.permutation(ds[x].values)) for x in "bc"})
        assert set(blocks_of(apart.sifa.select_ranks(estimation="bayes", partial=True))) == {*"abc"}
