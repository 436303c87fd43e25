"""The tuned covariate models inside a fit."""

import numpy as np
import pytest
import xarray as xr
from oracle import assert_matches_oracle, joined, stacked
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from toy import RANKS, assert_same_fit, toy, with_gaps

import mvfa

MODELS = ["lasso", "spline", "kernel", "sparse_additive"]


@pytest.mark.parametrize("model", [*MODELS, RandomForestRegressor(3, max_depth=2)], ids=str)
@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
@pytest.mark.parametrize("gaps", [(0, 0), (0.3, 0), (0.2, 0.1)])
def test_each_model_reports_its_true_likelihood(model, conditions, gaps):
    ds = with_gaps(toy(80), *gaps).assign_coords(batch=("sample", np.arange(80) % 2 == 0))
    options = {"covariate_model": model, "conditions": conditions, "n_starts": 1}
    fit = ds.sifa.fit(["x", "batch"], ranks=RANKS, **options)
    assert fit.converged
    assert_matches_oracle(fit, ds)
    np.testing.assert_allclose(fit.score(ds), fit.log_likelihood, rtol=1e-10)
    np.testing.assert_allclose(fit.factor_means.mean("sample"), 0, atol=1e-9)
    own = stacked(fit)[0][:, 1:3]
    np.testing.assert_allclose(own.T @ own, np.eye(2), atol=1e-12)
    assert fit.factor_variance[1] >= fit.factor_variance[2]


@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
def test_linear_regression_from_scikit_learn_gives_the_linear_fit(conditions):
    ds, options = toy(q=6), {"ranks": RANKS, "conditions": conditions}
    fit = ds.sifa.fit("x", covariate_model=LinearRegression(), **options)
    assert_same_fit(fit, ds.sifa.fit("x", **options), 5e-3)


@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
def test_the_lasso_finds_five_covariates_among_300(conditions):
    ds = mvfa.datasets.simulate(3, n_samples=200, n_covariates=5)
    idle = np.random.default_rng(1).standard_normal((200, 295))
    ds = ds.assign_coords(idle=(("sample", "idle_id"), idle))
    fit = ds.sifa.fit(
        ["x", "idle"], ranks=(2, 3, 3), covariate_model="lasso", conditions=conditions
    )
    kept = fit.coefficients.values != 0
    assert kept[:5].any(axis=1).all()
    assert kept[5:].mean(axis=0).max() < 0.1
    design = np.hstack([ds["x"], idle])
    expected = (design - design.mean(axis=0)) @ fit.coefficients.values
    np.testing.assert_allclose(fit.factor_means, expected, atol=1e-9)


@pytest.mark.parametrize("model", ["spline", "kernel"])
def test_smooth_models_beat_the_linear_one_on_curves_and_match_it_on_lines(model):
    def both(setting):
        ds, truth = mvfa.datasets.simulate(setting, n_samples=700, return_truth=True)
        training = ds.isel(sample=slice(500))
        fits = [
            training.sifa.fit("x", ranks=(2, 3, 3), covariate_model=m) for m in (model, "linear")
        ]
        return ds, truth, fits

    ds, truth, (smooth, linear) = both(4)
    test = ds.isel(sample=slice(500, None))
    assert smooth.score(test) > linear.score(test) + 100
    errors = [
        sum(mvfa.metrics.grassmann_distance(fit.loadings[n], v) for n, v in truth.loadings.items())
        for fit in (smooth, linear)
    ]
    assert errors[0] < errors[1]
    with pytest.raises(AttributeError, match="partial_effect"):
        _ = smooth.coefficients
    curve = smooth.partial_effect("x", n_points=2000).interp(x=ds["x"].values[:500, 0])
    np.testing.assert_allclose(curve, smooth.factor_means, atol=1e-2)

    ds, truth, fits = both(5)
    signal = joined(truth.signal, ds)[:500]
    smooth, linear = (np.linalg.norm(joined(fit.reconstruct(), ds) - signal) for fit in fits)
    assert smooth < 1.02 * linear


def test_a_model_without_covariates_is_the_unsupervised_fit():
    one, other = (toy().sifa.fit(ranks=RANKS, covariate_model=m) for m in ("kernel", "linear"))
    xr.testing.assert_identical(one.factors, other.factors)
