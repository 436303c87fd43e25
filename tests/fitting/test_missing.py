"""Absent views, scattered gaps and empty features."""

import numpy as np
import pytest
import xarray as xr
from oracle import assert_matches_oracle, dense_posterior, joined, stacked
from toy import RANKS, toy, with_gaps

import mvfa

GAPS = pytest.mark.parametrize("gaps", [(0.4, 0), (0, 0.2), (0.3, 0.1)])


@GAPS
@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
@pytest.mark.parametrize("sizes", [(12, 9), (80, 9)])
def test_gaps_match_the_dense_oracle(gaps, conditions, sizes):
    ds = with_gaps(toy(sizes=sizes), *gaps)
    fit = ds.sifa.fit("x", ranks=RANKS, conditions=conditions)
    assert fit.converged
    assert_matches_oracle(fit, ds)
    assert np.diff(fit.history).min() > -1e-9
    np.testing.assert_allclose(fit.score(ds), fit.log_likelihood, rtol=1e-11)
    xr.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-8)
    np.testing.assert_allclose(fit.variance_explained().sum("source"), 1)


@GAPS
def test_the_fit_is_a_stationary_point_of_the_observed_likelihood(gaps):
    ds = with_gaps(toy(), *gaps)
    fit, y = ds.sifa.fit("x", ranks=RANKS, tol=1e-10), joined(ds, "ab")
    x, generator = ds["x"].values, np.random.default_rng(0)
    at = [fit.factor_means.values, fit.factor_variance.values, *stacked(fit)]
    directions = [
        x @ generator.standard_normal((2, 4)),
        at[1] * generator.standard_normal(4),
        (at[2] != 0) * generator.standard_normal(at[2].shape) / 10,
        generator.standard_normal(21),
        at[4] * np.repeat([1, -2], [12, 9]),
    ]
    for which, direction in enumerate(directions):
        up, down = (
            dense_posterior(
                y, *(p + step * direction if i == which else p for i, p in enumerate(at))
            )[0]
            for step in (1e-5, -1e-5)
        )
        assert abs(up - down) / 2e-5 < 2e-3


def test_means_are_unbiased_when_the_covariate_decides_who_is_missing():
    full = toy(n=2000)
    ds = full.assign(a=full["a"].where(full["x"][:, 0].drop_vars("x") < 0))
    fit = ds.sifa.fit("x", ranks=RANKS)
    error = abs(fit.means["a"] - full["a"].mean("sample")).max()
    assert error < 0.25 * abs(ds["a"].mean("sample") - full["a"].mean("sample")).max()


@pytest.mark.parametrize("sizes", [(12, 9), (80, 9)])
def test_empty_features_and_empty_samples(sizes):
    ds = toy(sizes=sizes)
    ds["a"].values[:, 2] = ds["a"].values[:2] = ds["b"].values[0] = np.nan
    fit = ds.sifa.fit("x", ranks=RANKS)
    without = ds.drop_isel(a_id=2, sample=0).sifa.fit("x", ranks=RANKS)
    np.testing.assert_allclose(fit.log_likelihood, without.log_likelihood, atol=1e-5)
    assert fit.loadings["a"][2].isnull().all()
    for views in (fit.reconstruct(), fit.reconstruct("joint"), fit.impute(ds)):
        assert views["a"][:, 2].isnull().all()
        assert views.drop_isel(a_id=2).notnull().all().to_dataarray().all()
    np.testing.assert_allclose(fit.factors[0], fit.factor_means[0])
    np.testing.assert_allclose(fit.factors_std[0] ** 2, fit.factor_variance)
    assert (fit.factors_std[1] > fit.factors_std[2])[:3].all()


def test_impute_gives_conditional_means_and_leaves_observed_values():
    ds = with_gaps(toy(), 0.2, 0.1).astype("float32")
    fit = ds.sifa.fit("x", ranks=RANKS)
    y, (loadings, means, _) = joined(ds, "ab"), stacked(fit)
    filled = fit.impute(ds.transpose(), shrink=False)
    assert filled["a"].dims == ("a_id", "sample")
    assert filled["a"].dtype == "float32"
    np.testing.assert_array_equal(joined(filled, "ab")[~np.isnan(y)], y[~np.isnan(y)])
    expected = np.where(np.isnan(y), means + fit.factors.values @ loadings.T, y)
    np.testing.assert_allclose(joined(filled, "ab"), expected, rtol=1e-6)


def test_a_dataset_may_lack_whole_views():
    ds = toy()
    fit, blank = ds.sifa.fit("x", ranks=RANKS), ds.assign(b=ds["b"] * np.nan)
    xr.testing.assert_allclose(fit.transform(ds.drop_vars("b")), fit.transform(blank))
    xr.testing.assert_allclose(fit.impute(ds.drop_dims("b_id")), fit.impute(blank))
    with pytest.warns(UserWarning, match="'b' are treated as missing, and 'B' is ignored"):
        fit.score(ds.rename(b="B"))


def test_views_that_never_overlap_cannot_share_a_block():
    ds = toy()
    ds["a"].values[:30] = ds["b"].values[30:] = np.nan
    with pytest.raises(ValueError, match=r"do not overlap.*'joint'"):
        ds.sifa.fit("x", ranks=RANKS)
    with pytest.warns(UserWarning, match="joint rank cannot be known"):
        assert ds.sifa.fit("x").ranks["joint"] == 0
    with pytest.warns(UserWarning, match="no samples in common"):
        ds.sifa.select_ranks(method="variance")


@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
@pytest.mark.parametrize("seen", [2, 4, 6])
def test_features_seen_a_few_times_are_imputed_better_than_by_their_means(seen, conditions):
    full, generator = toy(50, (100, 9)), np.random.default_rng(0)
    ds = full.copy(deep=True)
    for column in ds["a"].values.T[:20]:
        column[generator.permutation(50)[seen:]] = np.nan
    fit = ds.sifa.fit("x", ranks=RANKS, conditions=conditions, n_starts=1)
    assert_matches_oracle(fit, ds)
    guesses = fit.impute(ds)["a"], ds["a"].fillna(ds["a"].mean("sample"))
    ours, by_mean = (float(((guess - full["a"]) ** 2).sum()) for guess in guesses)
    assert ours < (1 if seen == 2 else 0.5) * by_mean


@pytest.mark.parametrize("sizes", [(12, 9), (80, 9)])
@pytest.mark.parametrize(("level", "dtype"), [(0.3, "f8"), (0.0, "f8"), (0.3, "f4")])
def test_a_feature_that_is_constant_up_to_rounding_is_constant(sizes, level, dtype):
    ds = toy(sizes=sizes).astype(dtype)
    other = np.random.default_rng(0).uniform(1, 9, 60).astype(dtype)
    ds["a"].values[:, 1] = ((other + np.array(0.3, dtype)) - other) - (0.3 - level)
    assert ds["a"][:, 1].std() > 0
    with pytest.warns(UserWarning, match="1 constant features, such as 'a1'"):
        fit = ds.sifa.fit("x", ranks=RANKS, scale="feature", n_starts=1)
    without = ds.drop_isel(a_id=1).sifa.fit("x", ranks=RANKS, scale="feature", n_starts=1)
    np.testing.assert_allclose(fit.log_likelihood, without.log_likelihood, atol=1e-6)


def test_features_in_tiny_units_or_far_from_zero_are_not_constant():
    ds = toy()
    ds["a"].values[:, 0] *= 1e-12
    ds["a"].values[:, 1] += 1e11
    ds["b"] = (ds["b"] + 1e6).astype("float32")
    fit = ds.sifa.fit("x", ranks=RANKS, scale="feature", n_starts=1)
    assert all(loadings.all() for loadings in fit.loadings.values())


def test_a_level_that_a_view_never_sees_warns():
    ds = toy().assign_coords(site=("sample", np.arange(60) < 10))
    ds["a"].values[:10] = np.nan
    with pytest.warns(UserWarning, match="cannot be seen in the samples of view 'a'"):
        ds.sifa.fit("site", ranks=RANKS)


def test_incomplete_samples_improve_the_loadings():
    full, truth = mvfa.datasets.simulate(3, return_truth=True)
    ds = with_gaps(full, absent=0.3)
    fits = [data.sifa.fit("x", ranks=(2, 3, 3)) for data in (ds, ds.dropna("sample"))]
    for name, true in truth.loadings.items():
        everyone, complete = (mvfa.metrics.grassmann_distance(f.loadings[name], true) for f in fits)
        assert everyone < complete
