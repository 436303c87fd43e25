"""Views rebuilt from some factors, or from any factor values."""

import numpy as np
import pytest
import xarray as xr
from known_factors import views_of
from toy import RANKS, toy


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_chosen_factors_give_their_own_product(estimation):
    fit = toy().sifa.fit("x", ranks=RANKS, estimation=estimation, scale="feature")
    chosen = ["a_2", "joint_1"]
    some = fit.reconstruct(shrink=False, factors=chosen)
    names = fit.factors["factor"].sel(factor=chosen)
    xr.testing.assert_identical(fit.reconstruct(shrink=False, factors=names), some)
    for name, own in {"a": chosen, "b": ["joint_1"]}.items():
        product = xr.dot(
            fit.factors.sel(factor=own), fit.loadings[name].sel(factor=own), dim="factor"
        )
        np.testing.assert_allclose(some[name], product * fit.scales[name] + fit.means[name])
    xr.testing.assert_allclose(
        fit.inverse_transform(fit.factors.sel(factor=chosen), shrink=False), some
    )
    xr.testing.assert_allclose(fit.inverse_transform(fit.factors.T), fit.reconstruct())
    moved = fit.inverse_transform(fit.factors + (fit.factors["factor"] == "b_1"), shrink=False)
    step = (moved["b"] - fit.reconstruct(shrink=False)["b"]) / fit.scales["b"]
    np.testing.assert_allclose(step[3], fit.loadings["b"].sel(factor="b_1"), atol=1e-10)
    with pytest.raises(ValueError, match="'c_1'"):
        fit.reconstruct(factors=["c_1"])


def test_counts_come_back_as_expected_values():
    ds = toy()
    ds["b"] = ds["b"].copy(data=np.random.default_rng(0).poisson(np.exp(1 + ds["b"] / 8)))
    fit = ds.sifa.fit(ranks=RANKS, likelihood={"b": "counts"})
    some = fit.reconstruct(factors=["b_1"])["b"] / fit.size_factors["b"]
    np.testing.assert_allclose(some, fit.inverse_transform(fit.factors.sel(factor=["b_1"]))["b"])
    link = np.outer(fit.factors.sel(factor="b_1"), fit.loadings["b"].sel(factor="b_1"))
    np.testing.assert_allclose(some, np.exp(link + fit.means["b"].values), rtol=1e-6)


def test_a_batch_effect_is_removed_and_the_rest_stays():
    generator, batch = np.random.default_rng(0), np.arange(100) % 2
    u = generator.standard_normal((100, 3)) * [1, 0.2, 1]
    clean = views_of(u, 50)
    u[:, 1] += 4 * (batch - 0.5)
    ds = views_of(u, 50, batch=batch)
    fit = ds.sifa.fit("batch", ranks=(1, 1, 1), estimation="bayes")
    shares = fit.covariate_effects(by="factor")["adjusted_share"].sel(term="batch")
    assert shares["factor"][shares > 0.5].values.tolist() == ["a_1"]
    corrected = ds - (fit.reconstruct(factors=["a_1"]) - fit.reconstruct(factors=[]))
    assert np.std(corrected["a"] - clean["a"]) < 0.2 * np.std(ds["a"] - clean["a"])
    xr.testing.assert_allclose(corrected["b"], ds["b"])
