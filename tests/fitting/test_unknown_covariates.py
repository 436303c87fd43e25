"""Covariates that are unknown, against an explicit mixture of dense normal distributions."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mixed_views import mixed
from places import ROOT
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, poisson
from sklearn.neighbors import KNeighborsRegressor
from toy import chunked, with_gaps

import mvfa
from mvfa.core.missing_covariates import levels
from mvfa.core.missing_covariates.calibration import tempered
from mvfa.core.missing_covariates.distribution import Conditional, CovariateDistribution
from mvfa.core.scoring.sample_model import kept_evidence
from mvfa.engines.jobs import posteriors
from mvfa.results.prediction import new_samples

pytestmark = pytest.mark.filterwarnings("ignore:Covariates are unknown")
LEVELS = np.array(["low", "mid", "top"])
RANKS = (1, 1, 1)


def draw(n=150, seed=0, strength=1.0, curve=lambda x: x, sizes=(7, 6)):
    """Three factors, driven by an unbalanced label g and a number x that are independent."""
    fixed, generator = np.random.default_rng(1), np.random.default_rng(seed)
    g, x = generator.choice(3, n, p=[0.6, 0.3, 0.1]), generator.standard_normal(n)
    means = np.array([[0, 0, 0], [1.5, -1, 0.5], [-1, 0.5, 2]])[g] + np.outer(curve(x), [1, 1, -1])
    u = strength * means + 0.7 * generator.standard_normal((n, 3))
    ds = xr.Dataset(coords={"sample": np.arange(n), "g": ("sample", LEVELS[g]), "x": ("sample", x)})
    for name, p, own in zip("ab", sizes, ([0, 1], [0, 2]), strict=True):
        values = u[:, own] @ fixed.standard_normal((2, p)) + generator.standard_normal((n, p))
        ds[name] = ("sample", f"{name}_id"), values + 3
    return ds, u


def hide(ds, term, rows):
    values = ds[term].values.astype(float if ds[term].dtype.kind == "f" else object)
    values[rows] = np.nan
    return ds.assign_coords({term: ("sample", values)})


def stacked(fit):
    names = fit.factors["factor"].values
    loadings = np.vstack([v.reindex(factor=names, fill_value=0.0) for v in fit.loadings.values()])
    return loadings, *(np.concatenate([*x.values()]) for x in (fit.means, fit.feature_noise))


def dense(fit, ds, candidates, prior, extra=0.0):
    """Posterior weights, means and deviations, and the log-likelihood, sample by sample."""
    loadings, mean, noise = stacked(fit)
    means, sigma = fit._model.function(candidates), np.diag(fit.factor_variance) + extra
    found = []
    for y in np.hstack([ds["a"], ds["b"]]) - mean:
        seen = np.isfinite(y)
        v = loadings[seen]
        covariance = v @ sigma @ v.T + np.diag(noise[seen])
        residuals, gain = y[seen] - means @ v.T, np.linalg.solve(covariance, v @ sigma)
        logs = np.log(prior) + np.ravel(multivariate_normal(cov=covariance).logpdf(residuals))
        weights, each = softmax(logs), means + residuals @ gain
        variance = np.diag(sigma - sigma @ v.T @ gain) + weights @ (each - weights @ each) ** 2
        found.append((weights, weights @ each, np.sqrt(variance), logsumexp(logs)))
    return [np.array(part) for part in zip(*found, strict=True)]


def findings(fit, ds):
    return new_samples.infer(fit._model, fit._training, ds, None).findings


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
@pytest.mark.parametrize("gaps", [(0, 0), (0.3, 0.1)])
def test_an_absent_label_gives_the_explicit_mixture(estimation, gaps):
    ds, new = draw()[0], with_gaps(draw(25, seed=1)[0], *gaps).drop_vars("g")
    fit = ds.sifa.fit("g", ranks=RANKS, estimation=estimation)
    prior = [np.mean(ds["g"].values == level) for level in LEVELS]
    weights, factors, deviations, logs = dense(fit, new, np.eye(3)[:, 1:], prior)
    with pytest.warns(UserWarning, match=r"25 of 25 samples \('g' for 25\).*integrated out"):
        np.testing.assert_allclose(fit.transform(new), factors, atol=1e-8)
    np.testing.assert_allclose(fit.score(new), logs.sum())
    np.testing.assert_allclose(findings(fit, new)["factors_std"], deviations)
    np.testing.assert_allclose(findings(fit, new)["design"], weights[:, 1:], atol=1e-9)
    loadings, mean, _ = stacked(fit)
    filled, given = fit.impute(new, shrink=False), np.hstack([new["a"], new["b"]])
    expected = np.where(np.isnan(given), factors @ loadings.T + mean, given)
    np.testing.assert_allclose(np.hstack([filled["a"], filled["b"]]), expected)
    assert np.isfinite(fit.impute(new.drop_vars("b"))["b"]).all()


def test_known_samples_are_untouched_by_their_neighbours_gaps():
    ds = draw()[0]
    fit, holed = ds.sifa.fit(["g", "x"], ranks=RANKS), hide(hide(ds, "g", [0, 1]), "x", [1, 2])
    with pytest.warns(UserWarning, match=r"3 of 150 samples \('g' for 2, 'x' for 2\)"):
        factors = fit.transform(holed)
    np.testing.assert_allclose(factors[3:], fit.factors[3:], atol=1e-9)
    singly = [holed.isel(sample=rows) for rows in ([0], [1], [2], slice(3, None))]
    np.testing.assert_allclose(np.vstack([fit.transform(part) for part in singly]), factors)
    np.testing.assert_allclose(sum(fit.score(part) for part in singly), fit.score(holed))
    xr.testing.assert_allclose(fit.transform(chunked(holed, 40, 4)), factors)


@pytest.mark.parametrize(("model", "curve"), [("linear", lambda x: x), ("spline", np.square)])
def test_an_absent_number_follows_its_training_values(model, curve):
    ds, new = draw(400, curve=curve)[0], draw(40, 1, curve=curve)[0].drop_vars("x")
    fit = ds.sifa.fit("x", ranks=RANKS, covariate_model=model)
    values = ds["x"].values
    weights, factors, deviations, logs = dense(fit, new, values[:, None], 1 / len(values))
    found = findings(fit, new)
    assert np.sqrt(np.mean((found["factors"] - factors) ** 2)) < 0.05 * deviations.mean()
    assert np.abs(found["design"][:, 0] - weights @ values).mean() < 0.04
    np.testing.assert_allclose(found["factors_std"], deviations, rtol=0.1)
    assert abs(fit.score(new) - logs.sum()) < 1


def test_many_absent_numbers_are_one_normal_distribution():
    ds = draw()[0]
    x = np.random.default_rng(2).standard_normal((150, 5)) + ds["x"].values[:, None]
    ds = ds.assign_coords(x=(("sample", "k"), x))
    fit, new = ds.sifa.fit("x", ranks=RANKS), ds.isel(sample=slice(9)).drop_vars("x")
    extra = np.cov(fit.factor_means.T, bias=True)
    _, factors, deviations, logs = dense(fit, new, x.mean(axis=0)[None], 1.0, extra)
    found = findings(fit, new)
    np.testing.assert_allclose(found["factors"], factors, atol=1e-8)
    np.testing.assert_allclose(found["factors_std"], deviations)
    np.testing.assert_allclose(fit.score(new), logs.sum())
    # Given the factors, the covariates are a regression on them.
    cross = np.cov(x.T, fit.factor_means.T, bias=True)[:5, 5:]
    slopes = np.linalg.solve(np.diag(fit.factor_variance) + extra, cross.T)
    np.testing.assert_allclose(found["design"], x.mean(axis=0) + factors @ slopes, atol=1e-6)
    assert fit.predict_covariate(new, "x").dims == ("sample", "covariate")


def test_counts_match_a_sum_over_the_levels():
    ds, u = draw(120, strength=2)
    rates = np.exp(1.5 + 0.3 * u[:, :2] @ np.random.default_rng(3).standard_normal((2, 25)))
    ds = ds.drop_vars("a").assign(a=(("sample", "gene"), poisson.rvs(rates, random_state=0)))
    ds["b"] = (ds["b"] > 3) * 1.0
    options = {"ranks": RANKS, "likelihood": {"a": "counts", "b": "binary"}}
    fit = hide(ds, "g", slice(20)).sifa.fit("g", **options)
    prior = [np.mean(ds["g"].values[20:] == level) for level in LEVELS]
    for i in range(4):
        one = ds.isel(sample=[i])
        each = [one.assign_coords(g=("sample", [level])) for level in LEVELS]
        logs = np.log(prior) + [fit.score(x) for x in each]
        expected = softmax(logs) @ np.vstack([fit.transform(x) for x in each])
        assert abs(fit.score(one.drop_vars("g")) - logsumexp(logs)) < 0.1
        assert np.all(abs(fit.factors[i] - expected) < 0.25 * fit.factors_std[i])


def test_the_other_covariates_inform_a_gap_only_if_they_predict_it():
    generator = np.random.default_rng(0)
    g, noise = generator.random(3000) < 0.3, generator.standard_normal((3, 3000))
    design = np.column_stack([g, 2 * g + noise[0], noise[1], noise[1] + 0.5 * noise[2] + 7])
    distribution = CovariateDistribution(design, None, [np.array([j]) for j in range(4)])
    new = np.array([[np.nan, 1.5, 0, 7], [1, np.nan, 0, 7], [0, 0, 1, np.nan], [np.nan] * 4])
    found = distribution.expected(new, np.isnan(new))
    by_bayes_rule = 1 / (1 + 0.7 / 0.3 * np.exp(-2 * 1.5 + 2))
    np.testing.assert_allclose(np.diagonal(found, 0)[:2], [by_bayes_rule, 2], atol=0.06)
    np.testing.assert_allclose([found[2, 3], *found[3]], [8, *design.mean(axis=0)], atol=0.06)
    np.testing.assert_allclose(
        distribution.conditional(np.arange(4) == 3).residuals.std(), 0.5, 0.1
    )
    alone = CovariateDistribution(design[:, [0, 2]], None, [np.array([0]), np.array([1])])
    assert alone.expected(new[:1, :2], np.array([[True, False]]))[0, 0] == pytest.approx(g.mean())


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_a_fit_with_gaps_is_near_the_fit_without(estimation):
    ds = draw(500, strength=2, sizes=(20, 20))[0]
    rows = np.random.default_rng(5).random((2, 500)) < 0.3
    holed, options = hide(hide(ds, "g", rows[0]), "x", rows[1]), {"estimation": estimation}
    whole = ds.sifa.fit(["g", "x"], **options)
    with pytest.warns(UserWarning, match=f"'g' for {rows[0].sum()}, 'x' for {rows[1].sum()}"):
        fit = holed.sifa.fit(["g", "x"], **options)
    assert fit.ranks == whole.ranks == {"joint": 1, "a": 1, "b": 1}
    np.testing.assert_allclose(fit.factor_variance, whole.factor_variance, rtol=0.2)
    size = float(abs(whole.coefficients).max())
    np.testing.assert_allclose(fit.coefficients, whole.coefficients, atol=0.06 * size)
    xr.testing.assert_allclose(fit.transform(holed), fit.factors, atol=1e-6)
    assert fit.score(holed) == pytest.approx(fit.log_likelihood)
    np.testing.assert_array_equal(fit._training.unknown, rows[[0, 0, 1]].T)
    np.testing.assert_allclose(fit.factor_means, fit._model.function(fit._training.design))
    assert np.corrcoef(fit._training.design[rows[1], 2], ds["x"][rows[1]])[0, 1] > 0.85


@pytest.mark.parametrize(
    "model", ["lasso", "spline", "kernel", "sparse_additive", KNeighborsRegressor()], ids=str
)
def test_every_covariate_model_takes_gaps(model):
    ds = draw(80, strength=2)[0]
    holed = hide(hide(ds, "g", slice(10)), "x", slice(5, 15))
    options = {"ranks": RANKS, "covariate_model": model, "estimation": "bayes"}
    fit, whole = (data.sifa.fit(["g", "x"], **options) for data in (holed, ds))
    error = fit.reconstruct()["a"] - whole.reconstruct()["a"]
    assert np.sqrt(np.mean(error**2)) < 0.3
    assert np.isfinite(fit.covariate_effects()["share"]).all()


@pytest.mark.parametrize("term", ["g", "x", "many"])
def test_the_coefficients_are_at_the_maximum_of_the_mixtures_likelihood(term):
    """With draws alone, the slopes of the log-likelihood would be about 1 in standard errors."""
    ds = draw(300, sizes=(30, 30))[0]
    if term == "many":
        values = ds["x"].values[:, None] + np.random.default_rng(2).standard_normal((300, 5))
        values[:120] = np.nan
        ds = ds.assign_coords(many=(("sample", "k"), values))
    else:
        ds = hide(ds, term, slice(120))
    fit = ds.sifa.fit(term, ranks=RANKS)
    model = fit._model
    errors = np.sqrt(model.factor_variance / 300), model.factor_variance * np.sqrt(2 / 300)

    def score(weights=0.0, variance=0.0):
        function = replace(model.function, weights=model.function.weights + weights * errors[0])
        variance = model.factor_variance + variance * errors[1]
        return replace(
            fit, _model=replace(model, function=function, factor_variance=variance)
        ).score(ds)

    # EM stops once a step gains less than 1e-4 a sample, and is slow along five correlated columns.
    # It leaves a slope of 0.17 there, which falls to 0.06 if it runs on.
    steepest = 0.25 if term == "many" else 0.15
    for step in 0.1 * np.eye(3):
        assert abs(score(weights=step) - score(weights=-step)) / 0.2 < steepest
        assert abs(score(variance=step) - score(variance=-step)) / 0.2 < 0.25


@pytest.mark.parametrize("absent", [0, 0.05])
def test_samples_that_are_solved_in_slabs_give_the_fit_of_all_at_once(absent, monkeypatch):
    """A slab whose samples have every view has one precision; any other has one a sample."""
    ds = with_gaps(hide(draw()[0], "x", slice(0, None, 3)), absent)
    expected = ds.sifa.fit("x", ranks=RANKS, n_starts=1)
    monkeypatch.setattr(posteriors, "SLAB_ENTRIES", 200)
    fit = ds.sifa.fit("x", ranks=RANKS, n_starts=1)
    xr.testing.assert_allclose(fit.coefficients, expected.coefficients, atol=1e-8)
    xr.testing.assert_allclose(fit.factors, expected.factors, atol=1e-8)


def test_a_fit_of_counts_with_gaps_gives_its_own_samples_what_transform_does():
    """A sample's estimated depth is corrected once, however often its factors are inferred."""
    likelihood = {"a": "counts"}
    ds = hide(mixed(60, (20, 10), likelihood=likelihood), "x", slice(12))
    fit = ds.sifa.fit("x", ranks=RANKS, likelihood=likelihood, tol=1e-4)
    xr.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-8)
    assert fit.score(ds) == pytest.approx(fit.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(np.log(fit.size_factors["a"]), findings(fit, ds)["offsets"][:, 0])


def test_gaps_do_not_flatten_a_curve():
    ds = draw(200, strength=2, curve=np.square)[0]
    options = {"ranks": RANKS, "covariate_model": "spline"}
    fit, whole = (data.sifa.fit("x", **options) for data in (hide(ds, "x", slice(50)), ds))
    assert fit.factor_variance.sum() < 1.4 * whole.factor_variance.sum()


def test_a_term_that_is_mostly_gaps_is_not_significant_through_its_own_imputation(monkeypatch):
    ds, factors = draw(100, strength=0)

    def circular(study, runner):
        study.use_design(np.where(study.design.unknown, 3 * factors[:, :1], study.design.matrix))

    monkeypatch.setattr("mvfa.fitting.choice.draw_gaps", circular)
    with pytest.warns(UserWarning, match="Covariates are unknown|Only the 40 of 100") as caught:
        test = hide(ds, "x", slice(60)).sifa.test_covariates("x", ranks=RANKS)
    assert "Only the 40" in str(caught[-1].message)
    assert test.p_value.min() > 0.005


def test_chunks_do_not_change_a_fit_with_gaps():
    holed = hide(draw()[0], "x", slice(30))
    fits = [data.sifa.fit(["g", "x"], ranks=RANKS) for data in (holed, chunked(holed, 40, 4))]
    xr.testing.assert_allclose(fits[0].factors, fits[1].factors, atol=1e-3)


def test_predict_averages_over_what_is_unknown():
    ds = draw()[0]
    fit = ds.sifa.fit(["g", "x"], ranks=RANKS)
    prior = [np.mean(ds["g"].values == level) for level in LEVELS]
    each = fit.predict(pd.DataFrame({"g": LEVELS, "x": 1.0}))["a"]
    with pytest.warns(UserWarning, match="'g' for 1"):
        np.testing.assert_allclose(
            fit.predict(pd.DataFrame({"x": [1.0]}))["a"][0], prior @ each.values
        )
    with pytest.raises(ValueError, match="needs the covariates 'g', 'x'"):
        fit.predict(pd.DataFrame({"other": [1.0]}))


def test_a_prediction_ignores_the_term_and_survives_an_archive(tmp_path):
    ds, new = hide(draw(300, strength=2)[0], "g", slice(30)), draw(200, 1, strength=2)[0]
    fit = ds.sifa.fit(["g", "x"], ranks=RANKS)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = mvfa.open_result(tmp_path / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        chances, x = fit.predict_covariate(new, "g"), fit.predict_covariate(new, "x")
    assert (chances.dims, x.dims) == (("sample", "level"), ("sample",))
    np.testing.assert_allclose(chances.sum("level"), 1)
    assert np.mean(chances.idxmax("level").values == new["g"].values) > 0.93
    assert np.mean((x.values - new["x"].values) ** 2) < 0.1
    wrong = new.assign_coords(g=("sample", ["unheard of"] * 200))
    np.testing.assert_array_equal(opened.predict_covariate(wrong, "g"), chances)
    np.testing.assert_array_equal(opened.transform(ds), fit.transform(ds))
    with pytest.raises(ValueError, match="Unknown covariate 'y'; choose from 'g', 'x'"):
        fit.predict_covariate(new, "y")


def test_a_prediction_is_near_the_posterior_where_the_model_holds():
    ds, new = draw(1500, curve=np.zeros_like)[0], draw(60, 1, curve=np.zeros_like)[0]
    fit = ds.sifa.fit("g", ranks=RANKS)
    prior = [np.mean(ds["g"].values == level) for level in LEVELS]
    exact = dense(fit, new, np.eye(3)[:, 1:], prior)[0]
    assert np.abs(fit.predict_covariate(new, "g") - exact).mean() < 0.015


def test_a_label_that_drives_nothing_is_not_predicted_with_confidence():
    ds, new = draw(60, sizes=(40, 40))[0], draw(200, 1, sizes=(40, 40))[0]
    fit = ds.assign_coords(label=("sample", list("uvwx") * 15)).sifa.fit("label", ranks=(2, 8, 8))
    raw = np.clip(findings(fit, new)["design"], 1e-12, 1)
    # The log loss on labels that are drawn evenly; it cannot be below log 4.
    excess = [-np.log(4 * p).mean() for p in (raw, fit.predict_covariate(new, "label").values)]
    assert excess[0] > 0.6
    assert excess[1] < 0.3


def test_a_power_weakens_the_likelihood_and_not_the_prior():
    ds, new = draw()[0], draw(10, 1)[0]
    fit = ds.sifa.fit("g", ranks=RANKS)
    prior = np.array([np.mean(ds["g"].values == level) for level in LEVELS])
    exact = dense(fit, new, np.eye(3)[:, 1:], prior)[0]
    found = new_samples.infer(fit._model, fit._training, new, None, hidden="g")
    evidence, variance = kept_evidence(found.findings), fit.factor_variance.values
    (chances,) = tempered(found.unknown, evidence, variance, np.array([0.5]), np.arange(2))
    np.testing.assert_allclose(chances, softmax(np.log(exact * prior) / 2, axis=1)[:, 1:])


def test_dates_and_single_levels_are_predicted_in_their_own_kind():
    ds = draw(strength=2)[0]
    days = (100 * ds["x"].values).astype("timedelta64[D]")
    ds = ds.assign_coords(
        day=("sample", np.datetime64("2020-01-01") + days), one=("sample", ["u"] * 150)
    )
    with pytest.warns(UserWarning, match="constant"):
        fit = ds.sifa.fit(["g", "day", "one"], ranks=RANKS)
    assert np.abs(fit.predict_covariate(ds, "day") - ds["day"]).mean() < np.timedelta64(30, "D")
    np.testing.assert_array_equal(fit.predict_covariate(ds, "one"), np.ones((150, 1)))


@pytest.mark.parametrize("name", ["linear", "spline"])
def test_a_version_1_archive_integrates_covariates_out(name):
    folder = ROOT / "io" / "v1"
    fit, ds = mvfa.open_result(folder / f"{name}.nc"), xr.load_dataset(folder / "input.nc")
    terms = fit.options["covariates"]
    factors = fit.transform(ds.drop_vars(terms))
    assert np.corrcoef(factors.values.ravel(), fit.factors.values.ravel())[0, 1] > 0.9
    for term in terms:
        assert fit.predict_covariate(ds, term).notnull().all()


def test_the_estimator_takes_gaps_in_its_covariates():
    ds = hide(draw()[0], "x", slice(20))
    table = np.column_stack([ds["a"], ds["b"], ds["x"]])
    model = mvfa.SIFA(views={"a": slice(7), "b": slice(7, 13)}, covariates=[13], ranks=RANKS)
    expected = ds.sifa.fit("x", ranks=RANKS).factors
    np.testing.assert_allclose(model.fit_transform(table), expected, atol=1e-6)


def test_a_covariate_that_no_sample_has_is_refused():
    with pytest.raises(ValueError, match="'x' is missing for every sample"):
        hide(draw()[0], "x", slice(None)).sifa.fit("x")


def with_sites(ds):
    return ds.assign_coords(g=("sample", [f"site{k % 15:02}" for k in range(ds.sizes["sample"])]))


def test_many_levels_give_the_explicit_mixture_without_listing_their_columns(monkeypatch):
    ds, new = with_sites(draw()[0]), draw(20, seed=1)[0].drop_vars("g")
    fit = ds.sifa.fit("g", ranks=RANKS, n_starts=1)
    monkeypatch.setattr(Conditional, "candidates", pytest.fail)
    weights, factors, _, logs = dense(fit, new, np.eye(15)[:, 1:], np.full(15, 1 / 15))
    np.testing.assert_allclose(fit.transform(new), factors, atol=1e-8)
    np.testing.assert_allclose(fit.score(new), logs.sum())
    np.testing.assert_allclose(findings(fit, new)["design"], weights[:, 1:], atol=1e-9)
    np.testing.assert_allclose(fit.predict_covariate(new, "g").sum("level"), 1)


def test_many_levels_are_predicted_as_few_are(monkeypatch):
    ds = with_sites(draw()[0])
    ds = ds.assign_coords(x=ds["x"] + np.arange(150) % 15)
    fit, new = (
        ds.sifa.fit(["x", "g"], ranks=RANKS, n_starts=1),
        hide(ds.isel(sample=slice(8)), "x", [2]),
    )
    found = fit.predict_covariate(new, "g")
    for module in (levels, new_samples):
        monkeypatch.setattr(module, "LEAST_LEVELS", 99)
    xr.testing.assert_allclose(found, fit.predict_covariate(new, "g"))
