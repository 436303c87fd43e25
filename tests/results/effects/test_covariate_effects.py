"""Adjusted shares and their intervals, against known truths and closed forms."""

from functools import partial

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from known_factors import ONE, single, total, views_of
from places import ROOT
from toy import RANKS, toy

import mvfa
from mvfa.core.missing_covariates.filled_design import Filled
from mvfa.core.statistics.driven_variance import Regression, own_noise_share, split, unspread


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_a_factor_without_noise_gets_the_adjusted_r_squared(estimation):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((30, 8))
    u = x[:, 0] + generator.standard_normal(30)
    fit = single(u, x=x).sifa.fit("x", estimation=estimation, **ONE)
    left = np.linalg.lstsq(np.c_[np.ones(30), x], u)[1][0] / (30 - 9)
    expected = (u.var() - left * 29 / 30) / (u.var() + left / 30)
    np.testing.assert_allclose([total(fit), total(fit, "factor")], expected, atol=2e-3)
    assert f"{total(fit)[0]:.1%}" in fit.summary()
    assert f"{total(fit)[0]:.1%}" in fit._repr_html_()


def test_loadings_that_were_chosen_to_suit_the_covariates_earn_nothing():
    shares = []
    for seed in range(6):
        generator = np.random.default_rng(seed)
        y, x = generator.standard_normal((80, 300)), generator.standard_normal((80, 20))
        ds = xr.Dataset({"a": (("sample", "j"), y)}, {"x": (("sample", "i"), x)})
        effects = ds.sifa.fit("x", **ONE).covariate_effects().sel(term="x")
        shares.append(effects.to_dataarray().values.ravel())
    share, adjusted = np.mean(shares, axis=0)
    assert share > 0.45
    assert abs(adjusted) < 0.2


def test_the_views_noise_does_not_dilute_a_share():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(4000)
    ds = single(x + generator.standard_normal(4000), noise=3.0, x=x)
    for estimation in ("ml", "bayes"):
        assert abs(total(ds.sifa.fit("x", estimation=estimation, **ONE))[0] - 0.5) < 0.04


@pytest.mark.parametrize("left", [0.0, 0.15])
def test_an_individual_block_is_not_credited_with_the_joint_effect(left):
    shares = []
    for seed in range(5):
        generator = np.random.default_rng(seed)
        x, u = generator.standard_normal(100), generator.standard_normal((100, 3))
        u[:, 0] = x + left * u[:, 0]
        fit = views_of(u, seed + 50, x=x).sifa.fit("x", ranks=(1, 1, 1), n_starts=1)
        shares.append(fit.covariate_effects().sel(term="x").to_dataarray().values[:, 1:])
    share, adjusted = np.mean(shares, axis=(0, 2))
    assert share > 0.25
    assert abs(adjusted) < 0.12


def test_scores_adjusted_for_others_have_the_errors_of_an_analysis_of_covariance():
    generator = np.random.default_rng(0)
    x, y = generator.standard_normal((200, 3)), generator.standard_normal((200, 1))
    others = x[:, :2] + generator.standard_normal((200, 2))
    found = Regression.fit(x, np.eye(3), y, np.ones(200), adjusted_for=others)
    design = np.c_[x, others, np.ones(200)]
    expected = np.linalg.inv(design.T @ design)[:3, :3]
    np.testing.assert_allclose(found.errors[0], expected, atol=2e-5)
    assert found.dof == 200 - 6


def test_the_share_of_a_samples_own_noise_is_that_of_the_spiked_model():
    n, p, spike = 200, 800, np.array([500.0, 3000.0])
    squared = (spike + n) * (spike + p) / spike  # The singular value of the data, squared.
    reliability = 1 - n / squared
    found = own_noise_share(p, squared * reliability, 0 * spike, reliability, n)
    np.testing.assert_allclose(found * reliability, p / (spike + p), rtol=1e-6)


def test_factors_of_equal_variance_all_get_a_share_near_zero():
    generator = np.random.default_rng(0)
    y = generator.standard_normal((120, 30)) @ np.linalg.qr(generator.normal(size=(60, 30)))[0].T
    coords = {"x": (("sample", "i"), generator.standard_normal((120, 50)))}
    ds = xr.Dataset({"a": (("sample", "j"), generator.normal(y, 0.01))}, coords)
    shares = total(ds.sifa.fit("x", ranks={"joint": 30}, n_starts=1), "factor")
    assert abs(shares[-10:].mean() - shares[:10].mean()) < 0.2
    apart = np.array([1e4, 1e2, 1.0])
    np.testing.assert_allclose(unspread(apart, 1000), apart, rtol=0.01)


def test_an_idle_term_beside_a_correlated_real_one_gets_nothing_on_average():
    generator, found = np.random.default_rng(0), []
    member = np.repeat(np.eye(2), 5, axis=1)
    for _ in range(200):
        x = generator.standard_normal((60, 10))
        x[:, 5:] += 1.5 * x[:, :5]
        y = x[:, :1] + generator.standard_normal((60, 1))
        found.append(split(Regression.fit(x, member, y, np.ones(60)).covariance)[0])
    np.testing.assert_allclose(np.mean(found, axis=0), [1, 0], atol=0.08)


def test_a_tuned_model_is_adjusted_by_its_own_freedom():
    generator = np.random.default_rng(0)
    x = generator.uniform(-2, 2, 60)
    u = np.sin(2 * x) + generator.standard_normal(60)
    fit = single(u, x=x).sifa.fit("x", covariate_model="spline", **ONE)
    residuals = (fit.factors - fit.factor_means).values
    left = np.sum(residuals**2) / (59 - fit._model.function.dof[0])
    np.testing.assert_allclose(total(fit), 1 - left / fit.factors.values.var(ddof=1), atol=3e-3)


def test_samples_that_lack_the_view_do_not_count():
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal(120), generator.standard_normal((120, 3))
    ds = views_of(u + x[:, None], 50, noise=0.01, x=x)
    ds["b"][:40] = np.nan
    fit = ds.sifa.fit("x", ranks=(1, 1, 1), estimation="bayes")
    scores = fit.factors.sel(factor="b_1").values[40:]
    expected = 1 - (1 - np.corrcoef(scores, x[40:])[0, 1] ** 2) * 79 / 78
    np.testing.assert_allclose(total(fit)[2], expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:Covariates are unknown")
@pytest.mark.parametrize(
    ("deviation", "noise", "error"), [(1, 0.1, 0.04), (1, 3, 0.04), (0.1, 0.01, 0.003)]
)
def test_gaps_in_covariates_leave_the_shares_as_they_are(deviation, noise, error):
    generator = np.random.default_rng(0)
    z, label = generator.standard_normal(4000), 1 * (generator.random(4000) < 0.25)
    whole = single(generator.normal(2 * label, deviation), noise, x=label, z=z)
    # A term without an effect is known at one level alone; or the label itself has gaps.
    gaps = {"z": np.where(label, z, np.nan), "x": np.where(np.arange(4000) % 3, label, np.nan)}
    expected = total(whole.sifa.fit(["x", "z"], **ONE))
    for term, values in gaps.items():
        fit = whole.assign_coords({term: ("sample", values)}).sifa.fit(["x", "z"], **ONE)
        np.testing.assert_allclose(total(fit), expected, atol=error)


def test_gaps_in_a_strong_covariate_do_not_drown_a_small_residual_variance():
    generator, rows = np.random.default_rng(0), np.arange(300)
    x = generator.standard_normal((300, 1))
    filled = Filled.of(x, rows[:, None] < 100, [np.array([0])])
    regress = partial(Regression.fit, filled.matrix, np.ones((1, 1)), generator.normal(x, 0.1))
    regression, of_gaps = filled.calibrated(regress, rows, np.ones(300))
    np.testing.assert_allclose(regression.components[0] - of_gaps, 0.01, rtol=0.35)


@pytest.mark.parametrize("level", [0.95, 0.5])
def test_the_interval_of_a_share_is_that_of_a_squared_correlation(level):
    generator = np.random.default_rng(0)
    x = generator.standard_normal(1500)
    ds = single(x + generator.standard_normal(1500), x=x)
    found = ds.sifa.bootstrap("x", **ONE, n_resamples=2, level=level).covariate_effects()
    estimate, std, lower, upper = found.sel(term="x").to_dataarray().values.ravel()
    expected = 2 * np.sqrt(estimate / 1500) * (1 - estimate)
    np.testing.assert_allclose(std, expected, rtol=0.1)
    width = 2 * scipy.stats.norm.ppf((1 + level) / 2) * expected
    np.testing.assert_allclose(upper - lower, width, rtol=0.15)
    assert lower < estimate < upper


def test_each_factor_of_a_block_has_the_whole_error_of_a_squared_correlation():
    generator = np.random.default_rng(0)
    x = generator.standard_normal((2000, 6))
    regression = Regression.fit(x, np.ones((1, 6)), generator.normal(2 * x), np.ones(2000))
    draws = [(d.ravel(), left.sum(axis=0)) for d, left in regression.draws(600, generator)]
    deviations = np.std([driven / (driven + left) for driven, left in draws], axis=0)
    np.testing.assert_allclose(deviations, 2 * np.sqrt(0.8 / 2000) * (1 - 0.8), rtol=0.12)


def test_factors_that_mix_have_wide_intervals_but_their_block_does_not():
    generator, found = np.random.default_rng(0), []
    x, noise = generator.standard_normal(400), generator.standard_normal((400, 2))
    noise = 20 * np.linalg.qr(np.c_[np.ones(400), x, noise])[0][:, 2:]
    axes = np.linalg.qr(generator.standard_normal((12, 2)))[0]
    for second in (0.4, 0.98):  # The residual deviations alone tell the two factors apart.
        values = generator.normal((noise * [1, second] + np.c_[2 * x, 0 * x]) @ axes.T, 0.05)
        ds = xr.Dataset({"a": (("sample", "a_id"), values)}, {"x": ("sample", x)})
        intervals = ds.sifa.bootstrap("x", ranks={"joint": 2}, n_starts=1, n_resamples=12)
        found.append([intervals.covariate_effects(by)["std"].max() for by in ("block", "factor")])
    assert np.max(found[0]) < 0.04 and found[1][0] < 0.04 and found[1][1] > 0.15


def test_the_draws_of_a_null_share_spread_as_a_chi_square():
    generator, stds = np.random.default_rng(0), []
    for _ in range(20):
        x, y = generator.standard_normal((400, 100)), generator.standard_normal((400, 1))
        draws = Regression.fit(x, np.ones((1, 100)), y, np.ones(400)).draws(40, generator)
        stds.append(np.std([drawn.item() for drawn, _ in draws], ddof=1))
    np.testing.assert_allclose(np.mean(stds), np.sqrt(200 * (1 + 100 / 299)) / 400, rtol=0.15)


def test_shares_by_factor_survive_an_archive_and_old_archives_keep_theirs(tmp_path):
    ds = toy()
    fit = ds.sifa.fit("x", ranks=RANKS, estimation="bayes")
    intervals = ds.sifa.bootstrap("x", ranks=fit, n_resamples=2)
    for result in (fit, intervals):
        result.to_netcdf(tmp_path / "result.nc", overwrite=True)
        again = mvfa.open_result(tmp_path / "result.nc")
        xr.testing.assert_identical(*(x.covariate_effects("factor") for x in (result, again)))
    by_factor = fit.covariate_effects("factor")
    xr.testing.assert_equal(
        intervals.covariate_effects("factor")["estimate"], by_factor["adjusted_share"]
    )
    by_block = fit.covariate_effects().sel(block="b").to_dataarray()
    np.testing.assert_allclose(by_factor.sel(factor="b_1").to_dataarray(), by_block)

    frozen = ROOT / "io" / "v1"
    old = mvfa.open_result(frozen / "linear.nc")
    n, q = old.factors.sizes["sample"], old.coefficients.sizes["covariate"]
    chance = (old._training.sampling_variance * q * n / (n - 1 - q))[0]
    variance = float(old.factor_variance[0] + old.factor_means[:, 0].var())
    gap = (
        old.covariate_effects()
        .isel(block=0)
        .sel(term="unexplained")
        .to_dataarray()
        .diff("variable")
    )
    np.testing.assert_allclose(gap, chance / variance)
    assert "unadjusted" in old.summary()
    for ask in (
        lambda: old.covariate_effects("factor"),
        lambda: mvfa.open_result(frozen / "bootstrap.nc").covariate_effects(),
        lambda: mvfa.open_result(frozen / "covariate_test.nc").by_factor,
    ):
        with pytest.raises(ValueError, match=r"version 1.*again"):
            ask()
