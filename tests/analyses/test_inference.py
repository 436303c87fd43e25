"""Covariate effects, permutation tests and the bootstrap."""

from collections import Counter

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from known_factors import views_of
from toy import RANKS, chunked, toy, with_gaps

import mvfa
from mvfa.engines.ml import routes


def with_terms(ds, seed=0):
    """Split x into the terms u and v, and add the unrelated term idle."""
    x, n = ds["x"].values, ds.sizes["sample"]
    idle = np.random.default_rng(1000 + seed).standard_normal((n, 3))
    terms = {"u": ("sample", x[:, 0]), "v": ("sample", x[:, 1]), "idle": (("sample", "i"), idle)}
    return ds.assign_coords(terms)


def test_uncorrelated_terms_keep_their_own_variance():
    ds = toy()
    x = np.linalg.qr(ds["x"].values - ds["x"].values.mean(axis=0))[0]
    fit = ds.assign_coords(u=("sample", x[:, 0]), v=("sample", x[:, 1])).sifa.fit(
        ["u", "v"], ranks=RANKS
    )
    own = fit.factors["block"].values == "a"
    parts = [
        *(fit.coefficients.values[:, own] ** 2).sum(axis=1) / 60,
        fit.factor_variance[own].sum(),
    ]
    np.testing.assert_allclose(
        fit.covariate_effects()["share"].sel(block="a"), parts / np.sum(parts)
    )


@pytest.mark.parametrize("model", ["linear", "lasso", "spline", "kernel"])
def test_shares_add_up_and_ignore_the_order_of_correlated_terms(model):
    ds = with_terms(toy(100))
    ds["v"] = ds["v"] - 2 * ds["u"]
    fit = ds.sifa.fit(["u", "v", "idle"], ranks=RANKS, covariate_model=model)
    effects = fit.covariate_effects()
    np.testing.assert_allclose(effects.sum("term").to_dataarray(), 1)
    assert (effects["share"] >= 0).all()
    driven = fit.factor_means.var("sample").groupby("block").sum()
    left = fit.factor_variance.groupby("block").sum()
    unexplained = effects["share"].sel(term="unexplained", drop=True)
    xr.testing.assert_allclose(unexplained, (left / (left + driven)).reindex_like(unexplained))
    other = ds.sifa.fit(["idle", "v", "u"], ranks=RANKS, covariate_model=model).covariate_effects()
    xr.testing.assert_allclose(
        other.reindex_like(effects), effects, atol=0.02 if model == "kernel" else 1e-3
    )


def test_the_adjusted_share_of_unrelated_covariates_is_zero_on_average():
    effects = []
    for seed in range(8):
        noise = np.random.default_rng(100 + seed).standard_normal((204, 30))
        ds = toy(204, seed=seed).assign_coords(z=(("sample", "z_id"), noise))
        effects.append(ds.sifa.fit("z", ranks=RANKS).covariate_effects().sel(term="z"))
    mean = xr.concat(effects, "seed").mean()
    assert abs(mean["share"] - 30 / 203) < 0.02
    assert abs(mean["adjusted_share"]) < 0.02


def test_table_2_of_the_paper(shared):
    ds = mvfa.datasets.fetch_gtex(shared / "data" / "GTEx_data.mat")
    terms = ["genotype", "sex", "platform"]
    fit = ds.sifa.fit(terms, ranks=(26, 24, 5, 20), conditions="orthogonal", n_starts=2)
    by_term = [
        [17.09, 2.03, 2.56, 78.32],
        [15.55, 2.66, 1.74, 80.05],
        [14.05, 0.65, 0.90, 84.39],
        [16.55, 1.52, 1.04, 80.89],
    ]
    np.testing.assert_allclose(100 * fit.covariate_effects()["share"], by_term, atol=1)
    totals = [[16.44, 65.29, 18.27], [16.44, 63.56, 20.00], [16.44, 66.06, 17.50]]
    np.testing.assert_allclose(100 * fit.variance_explained(), totals, atol=1)


def test_top_features():
    fit = toy().sifa.fit("x", ranks=RANKS)
    everything = {
        (name, feature): float(loadings.loc[feature, "joint_1"])
        for name, loadings in fit.loadings.items()
        for feature in loadings[f"{name}_id"].values
    }
    expected = sorted(everything.items(), key=lambda item: -abs(item[1]))[:7]
    assert fit.top_features("joint_1", 7).values.tolist() == [[*key, x] for key, x in expected]
    with pytest.raises(ValueError, match="'joint_1', 'a_1'"):
        fit.top_features("a_3")


@pytest.mark.parametrize("gaps", [(0, 0), (0.3, 0)])
def test_p_values_are_uniform_for_an_idle_term_beside_real_ones(gaps):
    p_values = []
    for seed in range(25):
        ds = with_terms(with_gaps(toy(50, (80, 9), seed=seed), *gaps), seed)
        test = ds.sifa.test_covariates(["x", "idle"], ranks=RANKS, n_permutations=59, n_starts=1)
        p_values.append(test.p_value)
    p_values = xr.concat(p_values, "seed")
    assert scipy.stats.kstest(p_values.sel(term="idle").values.ravel(), "uniform").pvalue > 0.02
    assert (p_values.sel(term="x") < 0.05).mean() > 0.7


def test_p_value_of_one_factor_is_that_of_the_partial_f_test():
    ds = with_terms(toy(80, (12,), {"joint": 1}))
    test = ds.sifa.test_covariates(["x", "idle"], ranks={"joint": 1}, n_permutations=3999)
    loadings = ds.sifa.fit("x", ranks={"joint": 1}).loadings["a"].values[:, 0]
    designs = [np.c_[np.ones(80), ds["x"]], np.c_[np.ones(80), ds["x"], ds["idle"]]]
    small, large = (np.linalg.lstsq(x, ds["a"].values @ loadings)[1][0] for x in designs)
    np.testing.assert_allclose(test.statistic.sel(term="idle"), 1 - large / small, rtol=1e-3)
    expected = scipy.stats.f.sf((small - large) / 3 / (large / 74), 3, 74)
    np.testing.assert_allclose(test.p_value.sel(term="idle"), expected, atol=0.03)


def test_a_test_finds_the_block_that_a_term_drives_with_scattered_gaps():
    ds = with_terms(toy(150))
    loadings = ds.sifa.fit("x", ranks=RANKS).loadings["b"].sel(factor="b_1", drop=True)
    ds["b"] = ds["b"] + 3 * ds["idle"].values[:, :1] * loadings.values
    test = with_gaps(ds, 0.1, 0.1).sifa.test_covariates(["x", "idle"], ranks=RANKS)
    assert (test.p_value.sel(term="idle") < 0.01).values.tolist() == [False, False, True]


def test_tall_chunked_data_gives_the_same_test_and_like_intervals(monkeypatch):
    ds = with_terms(with_gaps(toy(2400), 0.2))
    options = {"covariates": ["x", "idle"], "ranks": RANKS}
    test = ds.sifa.test_covariates(**options, n_permutations=99)
    intervals = ds.sifa.bootstrap(**options, n_resamples=40)
    monkeypatch.setattr(routes, "SMALL_ENTRIES", 10)
    lazy = chunked(ds, 1200, -1)
    xr.testing.assert_allclose(
        lazy.sifa.test_covariates(**options, n_permutations=99).p_value, test.p_value
    )
    pooled = lazy.sifa.bootstrap(**options, n_resamples=40)
    assert 0.8 < (pooled.coefficients["std"] / intervals.coefficients["std"]).mean() < 1.2


def test_bootstrap_deviations_match_the_closed_forms():
    ds = toy(300, (400,), {"joint": 1})
    reads = Counter()
    lazy = chunked(ds, -1, 150, lambda *chunk: reads.update([chunk]))
    intervals = lazy.sifa.bootstrap("x", ranks={"joint": 1}, n_resamples=150)
    assert max(reads.values()) == 3
    fit = ds.sifa.fit("x", ranks={"joint": 1})
    xr.testing.assert_allclose(intervals.loadings["a"]["estimate"], fit.loadings["a"], atol=1e-6)
    expected = np.sqrt(fit.noise_variance.values / (fit.factors.values**2).sum())
    np.testing.assert_allclose(intervals.loadings["a"]["std"].mean(), expected, rtol=0.1)
    x = ds["x"].values - ds["x"].values.mean(axis=0)
    expected = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * fit.factor_variance.values)
    np.testing.assert_allclose(intervals.coefficients["std"][:, 0], expected, rtol=0.2)


@pytest.mark.parametrize("model", ["linear", "lasso", "spline"])
def test_bootstrap_matches_factors_and_is_seeded(model):
    ds = with_gaps(toy(150), 0.1, 0.05)
    options = {"ranks": RANKS, "covariate_model": model, "n_resamples": 5, "n_starts": 1}
    one, other = (ds.sifa.bootstrap("x", **options) for _ in range(2))
    xr.testing.assert_identical(one.loadings["a"], other.loadings["a"])
    assert one.stability.min() > 0.95
    assert 0 < one.loadings["a"]["std"].max() < 0.2
    assert "noise" in repr(one)


def test_refusals_and_untestable_terms():
    ds = with_terms(toy())
    with pytest.raises(ValueError, match="must be 'linear'"):
        ds.sifa.test_covariates("x", ranks=RANKS, covariate_model="spline")
    with pytest.raises(ValueError, match="needs covariates"):
        ds.sifa.test_covariates(None, ranks=RANKS)
    with pytest.raises(ValueError, match="level"):
        ds.sifa.bootstrap("x", ranks=RANKS, level=95)
    with (
        pytest.warns(UserWarning, match="collinear"),
        pytest.warns(UserWarning, match="'u' add nothing"),
    ):
        test = ds.sifa.test_covariates(["x", "u"], ranks=RANKS, n_permutations=9)
    assert test.p_value.isnull().all("block").values.tolist() == [False, True]


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_a_term_is_found_in_an_individual_block_beside_a_strong_joint_effect(estimation):
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal(200), generator.standard_normal((200, 3))
    ds = views_of(u + np.outer(x, [6, 2, 0]), 50, x=x)
    test = ds.sifa.test_covariates("x", ranks=(1, 1, 1), estimation=estimation, n_permutations=199)
    assert (test.p_value.values[:, 0] < 0.02).tolist() == [True, True, False]
    np.testing.assert_allclose(test.by_factor["p_value"], test.p_value)
    ranks = scipy.stats.rankdata(test.p_value, "max")
    np.testing.assert_allclose(test.p_adjusted[:, 0], test.p_value[:, 0] * 3 / ranks)


def test_noise_in_the_shared_scores_does_not_pass_for_an_individual_effect():
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal(3000), generator.standard_normal((3000, 2))
    u[:, 0] += x
    a, b = u @ np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 0, 0]]), np.outer(u[:, 0], [0.4] * 4)
    views = {
        "a": (("sample", "j"), generator.normal(a)),
        "b": (("sample", "k"), generator.normal(b)),
    }
    ds = xr.Dataset(views, {"x": ("sample", x)})
    test = ds.sifa.test_covariates("x", ranks=(1, 1, 0), n_permutations=1, n_starts=1)
    assert 3000 * test.statistic.loc["a", "x"] < scipy.stats.chi2.isf(0.001, 1)


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_the_one_factor_that_a_term_drives_is_found(estimation):
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal(80), generator.standard_normal((80, 3))
    values = (u + np.outer(x, [0, 4, 0])) @ np.kron(np.diag([3, 1.5, 0.6]), np.ones(8))
    ds = xr.Dataset({"a": (("sample", "j"), generator.normal(values))}, {"x": ("sample", x)})
    fit = ds.sifa.fit("x", ranks={"joint": 3}, estimation=estimation)
    found = ds.sifa.test_covariates("x", ranks=fit, n_permutations=199).by_factor.sel(term="x")
    driven = abs(xr.corr(fit.factors, ds["x"], "sample")) > 0.9
    assert driven.sum() == 1
    np.testing.assert_array_equal(found["statistic"] > 0.8, driven)
    assert found["p_adjusted"][driven.values] < 0.05
    assert found["match"].min() > 0.7


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_the_tested_scores_are_those_of_a_fit_without_the_term(estimation):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((60, 5))
    values = generator.normal(np.outer(x[:, 0], generator.normal(0, 0.3, 200)))
    ds = xr.Dataset({"a": (("sample", "j"), values)}, {"x": (("sample", "i"), x)})
    options = {"ranks": {"joint": 1}, "estimation": estimation, "tol": 1e-9, "n_starts": 1}
    scores = ds.sifa.fit(**options).factors.values[:, 0]
    expected = 1 - np.linalg.lstsq(np.c_[np.ones(60), x], scores)[1] / 60 / scores.var()
    test = ds.sifa.test_covariates("x", **options, n_permutations=1)
    np.testing.assert_allclose(test.statistic[0], expected, atol=1e-3)


def test_only_samples_with_the_same_views_are_exchanged():
    generator = np.random.default_rng(0)
    lacks, u = np.arange(80) < 40, generator.standard_normal((80, 3))
    ds = views_of(u + np.outer(lacks, [2, 0, 0]), 50, x=lacks + generator.normal(0, 1e-3, 80))
    ds["b"][:40] = np.nan
    test = ds.sifa.test_covariates("x", ranks=(1, 1, 1), n_permutations=199, n_starts=1)
    # The term only tells which samples have b, so no permutation within those changes anything.
    assert test.statistic.loc["joint", "x"] > 0.2
    assert test.p_value.loc["joint", "x"] > 0.02


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_an_interval_is_as_wide_as_its_level_asks(level):
    found = toy().sifa.bootstrap("x", ranks=RANKS, n_resamples=6, level=level, n_starts=1)
    quantile = scipy.stats.t.ppf((1 + level) / 2, 1 / (1 / 5 + 1 / 60))
    for table in (found.coefficients, found.loadings["a"]):
        xr.testing.assert_allclose(table["upper"] - table["lower"], 2 * quantile * table["std"])
        xr.testing.assert_allclose(table["upper"] + table["lower"], 2 * table["estimate"])


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_stability_and_spread_are_those_of_the_loadings_error(estimation):
    generator = np.random.default_rng(0)
    values = generator.normal(np.outer(generator.standard_normal(300), [0.4, -0.4] * 20))
    ds = xr.Dataset({"a": (("sample", "j"), 10 * values)})
    fit = ds.sifa.fit(ranks={"joint": 1}, estimation=estimation)
    found = ds.sifa.bootstrap(ranks=fit, n_resamples=25)
    std = found.loadings["a"]["std"].values
    np.testing.assert_allclose(std.mean(), np.sqrt((1 + 1 / 6.4) / 6.4 / 300), rtol=0.2)
    # For vectors of length 1, the cosine is 1 less half the squared distance.
    np.testing.assert_allclose(1 - found.stability, np.sum(std**2) / 2, rtol=0.15)
    xr.testing.assert_allclose(found.loadings["a"]["estimate"], fit.loadings["a"], atol=1e-6)


def test_counts_and_binary_views_are_tested_and_resampled():
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal(70), generator.standard_normal((70, 3))
    ds = views_of(u + np.outer(x, [0, 1.5, 0]), 50, p=20, x=x)
    ds["a"].values = generator.poisson(np.exp(1 + ds["a"] / 3))
    ds["a"][:, 0] = np.arange(70) == 0  # Many resamples lack this feature.
    ds["b"].values = (ds["b"].values > 0) * 1.0
    options = {"ranks": (1, 1, 1), "likelihood": {"a": "counts", "b": "binary"}}
    test = ds.sifa.test_covariates("x", **options, n_permutations=199)
    assert (test.p_value.values[:, 0] < 0.01).tolist() == [False, True, False]
    found = ds.sifa.bootstrap("x", **options, n_resamples=6)
    assert found.stability.min() > 0.8
    assert 0 < found.variance_explained["std"].sel(source="noise").max() < 0.1
