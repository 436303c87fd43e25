"""What a result computes, against dense formulas that use its public arrays alone."""

import numpy as np
import pytest
import xarray as xr
from bayes_oracle import log_probability
from mixed_views import LINKED, loadings_of, mixed
from scipy import special, stats
from toy import with_gaps

from mvfa.results.prediction import absent_views

pytestmark = pytest.mark.filterwarnings("error")
PARTLY = {"joint": 2, ("a", "c"): 1, "b": 1}
WHOLE = mixed(90, (24, 18, 15), PARTLY, spread=0.15)
WHOLE["c"] = WHOLE["c"] * np.linspace(30, 33, 15)
GAPPY = with_gaps(WHOLE, 0.3, 0.1)


@pytest.fixture(scope="module", params=["bayes", "ml"])
def fit(request):
    scale = "view" if request.param == "ml" else "feature"
    options = {"estimation": request.param, "scale": scale, "n_starts": 1}
    return WHOLE.sifa.fit(["x", "site"], ranks=PARTLY, **options)


def conditioned(fit, ds, names, prior_means, prior_variance):
    """E[u | y], its deviations, the log-likelihood, and E[y | the observed y], sample by sample."""
    loadings = np.vstack([loadings_of(fit, name) for name in names])
    noise = np.concatenate([fit.feature_noise[x] * fit.scales[x] ** 2 for x in names])
    centres = np.concatenate([fit.means[x] for x in names]) + prior_means @ loadings.T
    cross = loadings * prior_variance
    covariance, rows = cross @ loadings.T + np.diag(noise), []
    for y, centre, mean in zip(
        np.hstack([ds[x] for x in names]), centres, prior_means, strict=True
    ):
        seen = ~np.isnan(y)
        inverse, residual = np.linalg.inv(covariance[seen][:, seen]), (y - centre)[seen]
        variance = prior_variance - np.diag(cross[seen].T @ inverse @ cross[seen])
        density = np.linalg.slogdet(inverse / (2 * np.pi))[1] - residual @ inverse @ residual
        filled = centre + covariance[:, seen] @ inverse @ residual
        rows.append((mean + cross[seen].T @ inverse @ residual, variance**0.5, density / 2, filled))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("ds", [WHOLE, with_gaps(WHOLE, 0.4), GAPPY])
def test_new_samples_follow_the_normal_conditional(fit, ds):
    prior = fit.factor_means.values, fit.factor_variance.values
    factors, deviations, densities, filled = conditioned(fit, ds, "abc", *prior)
    np.testing.assert_allclose(fit.transform(ds), factors, atol=1e-7)
    assert fit.score(ds) == pytest.approx(densities.sum(), abs=1e-6)
    imputed = fit.impute(ds, shrink=False)
    np.testing.assert_allclose(np.hstack([imputed[name] for name in "abc"]), filled, atol=1e-6)
    if ds is WHOLE:
        np.testing.assert_allclose(fit.factors, factors, atol=1e-7)
        np.testing.assert_allclose(fit.factors_std, deviations, atol=1e-7)
        assert fit.log_likelihood == pytest.approx(densities.sum(), abs=1e-6)


def test_the_conventions_hold(fit):
    squares = sum(np.sum((loadings_of(fit, x).T / fit.scales[x].values) ** 2, 1) for x in "abc")
    np.testing.assert_allclose(squares, 1)
    for name in "abc":
        assert float(fit.noise_variance.sel(view=name)) == pytest.approx(
            float(fit.feature_noise[name].mean())
        )
        signal = fit.factors.values @ loadings_of(fit, name).T + fit.means[name].values
        np.testing.assert_allclose(fit.reconstruct(shrink=False)[name], signal, atol=1e-9)
    xr.testing.assert_allclose(fit.inverse_transform(fit.factors), fit.reconstruct())
    xr.testing.assert_allclose(fit.inverse_transform(fit.factor_means), fit.predict(WHOLE))
    some = fit.inverse_transform(fit.factors.sel(factor=["joint_2", "b_1"]))
    xr.testing.assert_allclose(some, fit.reconstruct(factors=["b_1", "joint_2"]))


def test_agreement_compares_a_view_alone_with_the_others(fit):
    prior = (
        np.zeros(fit.factors.shape),
        (fit.factor_variance + fit.factor_means.var("sample")).values,
    )
    for name in "abc":
        alone = conditioned(fit, WHOLE, name, *prior)[0]
        others = conditioned(fit, WHOLE, "abc".replace(name, ""), *prior)[0]
        for f, factor in enumerate(fit.factors["factor"].values):
            found = float(fit.agreement.sel(view=name, factor=factor))
            if factor in fit.loadings[name]["factor"] and factor != "b_1":
                assert found == pytest.approx(np.corrcoef(alone[:, f], others[:, f])[0, 1])
            else:
                assert np.isnan(found)


def test_a_factor_explains_its_own_sum_of_squares(fit):
    shares = fit.variance_explained(by="factor")
    assert shares.dims == ("view", "factor")
    np.testing.assert_allclose(
        shares.sum("factor"), 1 - fit.variance_explained().sel(source="noise")
    )
    for name in "abc":
        scales, loadings = fit.scales[name].values, loadings_of(fit, name)
        total = np.sum(((WHOLE[name] - WHOLE[name].mean("sample")).values / scales) ** 2)
        own = np.sum(fit.factors.values**2, axis=0) * np.sum((loadings.T / scales) ** 2, axis=1)
        whole = np.sum((fit.factors.values @ loadings.T / scales) ** 2) / total
        assert float(shares.sel(view=name).sum()) == pytest.approx(whole, abs=1e-3)
        # Factors overlap a little, and what they have in common is spread among them.
        np.testing.assert_allclose(shares.sel(view=name), own / own.sum() * whole, rtol=0.1)
    if fit.options["estimation"] == "bayes":
        assert np.diff(shares.sel(factor=["joint_1", "joint_2"]).sum("view")) < 0


def test_false_sign_rates_follow_the_t_statistics_of_a_regression(fit):
    for name in "abc":
        loadings, rates = fit.loadings[name], fit.false_sign_rate[name]
        xr.testing.assert_identical(rates * 0, loadings * 0)
        scores = fit.factors.sel(factor=loadings["factor"]).values
        spread = np.diag(np.linalg.inv(scores.T @ scores))
        t = np.abs(loadings.values) / np.sqrt(np.outer(fit.feature_noise[name], spread))
        if fit.options["estimation"] == "ml":
            visible = t < 6
            np.testing.assert_allclose(-special.ndtri(rates.values[visible]), t[visible], 0.05)
        else:  # The prior's mass at 0 can only add doubt.
            assert rates.values[t < 0.5].min() > 0.3 and rates.values[t > 6].max() < 1e-4


def test_top_features_are_ranked_by_the_standardised_loading():
    ds = mixed(80, (30, 20))
    ds["b"] = ds["b"] * 1000
    fit = ds.sifa.fit("x")
    top = fit.top_features("joint_1", 50, uncertainty=True)
    sizes = []
    for view, feature, loading, rate in top.itertuples(index=False):
        at = {f"{view}_id": feature, "factor": "joint_1"}
        assert (loading, rate) == (fit.loadings[view].sel(at), fit.false_sign_rate[view].sel(at))
        sizes.append(abs(loading) / float(ds[view].sel({f"{view}_id": feature}).std()))
    assert len(top) == 50 and np.all(np.diff(sizes) < 0.05 * np.array(sizes[1:]))


def test_the_ridge_takes_the_penalty_that_leaving_one_out_prefers():
    generator = np.random.default_rng(0)
    x = generator.normal(3, 1, (20, 6))
    y = x @ generator.normal(0, 0.5, (6, 2)) + generator.normal(5, 1, (20, 2))

    def predicted(x, y, new, penalty):
        centred = x - x.mean(axis=0)
        slopes = np.linalg.solve(centred.T @ centred + penalty * np.eye(6), centred.T @ y)
        return y.mean(axis=0) + (new - x.mean(axis=0)) @ slopes

    def error(penalty):
        guesses = [
            predicted(np.delete(x, i, 0), np.delete(y, i, 0), x[i], penalty) for i in range(20)
        ]
        return np.sum((y - guesses) ** 2)

    best = min(absent_views.PENALTIES * np.sum((x - x.mean(axis=0)) ** 2), key=error)
    centred = x - x.mean(axis=0)
    penalty = absent_views._tuned(centred, x[:, :0], y - y.mean(axis=0))[1]
    assert penalty * np.sum(centred**2) == pytest.approx(best)


def test_an_absent_view_is_predicted_from_factors_that_the_model_calls_individual():
    ds = mixed(120, (30, 20), {"joint": 1})
    fit = ds.isel(sample=slice(80)).sifa.fit(ranks={"a": 1, "b": 1}, estimation="bayes")
    new = ds.isel(sample=slice(80, None))
    ridge, plain = (fit.impute(new.drop_vars("b"), shrink=x)["b"] for x in (True, False))
    np.testing.assert_allclose(plain - fit.means["b"], 0, atol=1e-9)
    best = fit.inverse_transform(fit.transform(new))["b"]
    assert ((ridge - best) ** 2).sum() < 0.1 * ((plain - best) ** 2).sum()


@pytest.mark.parametrize("sizes", [{"a": "depth"}, None])
def test_under_a_link_the_factors_are_the_mode_and_the_score_is_near_the_integral(sizes):
    ds = with_gaps(mixed(60, (25, 20, 8), {"joint": 1}, LINKED), 0.3, 0.1)
    fit = ds.sifa.fit("x", ranks={"joint": 1}, likelihood=LINKED, size_factors=sizes)
    deviation, depth = float(fit.factor_variance[0]) ** 0.5, fit._model.views["a"].depth
    for i in range(5):
        one, nodes = ds.isel(sample=[i]), np.linspace(-6, 6, 61)
        mode, width = float(fit.factors[i, 0]), float(fit.factors_std[i, 0])
        u, offset = mode + width * nodes[:, None], np.log(float(fit.size_factors["a"][i]))
        density = stats.norm.logpdf(u, float(fit.factor_means[i, 0]), deviation)
        density += np.log(width * 0.2)
        seen = {name: ~np.isnan(one[name].values[0]) for name in "abc"}
        if sizes is None and seen["a"].any():  # An estimated depth has a normal error.
            first = (np.nansum(one["a"]) + 0.5) / depth.abundance[seen["a"]].sum()
            step = min(depth.variance**0.5, 0.15)
            offset = offset + step * nodes
            density = density + stats.norm.logpdf(offset, np.log(first), depth.variance**0.5)
            density += np.log(step * 0.2)
        for name in "abc":
            y, noise = one[name].values[0], fit.feature_noise[name].values
            predictor = fit.means[name].values + u[..., None] * fit.loadings[name].values[:, 0]
            predictor = predictor + np.reshape(offset, (-1, 1)) * (name == "a")
            if name == "c":
                terms = stats.norm.logpdf(y, predictor, noise**0.5)
            else:
                terms = log_probability(LINKED[name], y, predictor, 1 / noise)
            density = density + terms[..., seen[name]].sum(axis=-1)
        assert fit.score(one) == pytest.approx(special.logsumexp(density), abs=0.02)
        assert np.unravel_index(density.argmax(), density.shape) == (30, density.shape[1] // 2)
        assert special.softmax(density).sum(axis=1) @ nodes**2 == pytest.approx(1, abs=0.06)


def test_an_absent_view_is_predicted_from_the_covariates_where_the_others_say_nothing():
    ds = mixed(120, (30, 20), {"b": 1, "a": 1})
    fit = ds.sifa.fit("x", ranks={"a": 1, "b": 1}, estimation="bayes")
    expected = fit.predict(ds)["b"]
    assert ((fit.impute(ds.drop_vars("b"))["b"] - expected) ** 2).mean() < 0.1 * expected.var(
        "sample"
    ).mean()


def test_imputation_is_cautious_where_the_loadings_are_uncertain():
    ds = mixed(15, (40,), {"a": 1}, spread=0)
    fit, gappy = ds.sifa.fit(ranks={"a": 1}, estimation="bayes"), with_gaps(ds, 0, 0.2)
    cautious, plain = (fit.impute(gappy, shrink=x)["a"] - fit.means["a"] for x in (True, False))
    ratios = (cautious / plain).values[gappy["a"].isnull()]
    assert ratios.min() > 0.85 and ratios.max() < 1
