"""Fits with formulas, against the same columns made by hand and against the simulated truth."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal
from trials import BY_ARM, arm_curve, scale_of, trial, views_of

import mvfa
from mvfa.cli import main
from mvfa.labels import design

ONE = (1, 0, 0)
pytestmark = pytest.mark.filterwarnings("ignore:.*(noise|unknown for)")


@pytest.fixture(scope="module")
def ds():
    return trial()


@pytest.fixture(scope="module")
def fit(ds):
    return ds.sifa.fit(BY_ARM)


def test_main_effects_are_the_list(ds):
    by_formula = ds.sifa.fit("~ arm + week", ranks=ONE, estimation="bayes")
    by_list = ds.sifa.fit(["arm", "week"], ranks=ONE, estimation="bayes")
    xr.testing.assert_identical(by_formula.factors, by_list.factors)
    effect = by_formula.partial_effect("week")
    xr.testing.assert_allclose(effect.drop_vars(["lower", "upper"]), by_list.partial_effect("week"))


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_an_interaction_is_the_product_of_centred_columns(ds, estimation):
    treated = 1.0 * (ds["arm"] == "treated")
    product = (treated - treated.mean()) * (ds["week"] - ds["week"].mean())
    options = {"ranks": ONE, "estimation": estimation}
    by_hand = ds.assign_coords(both=product).sifa.fit(["arm", "week", "both"], **options)
    found = ds.sifa.fit("~ arm * week", **options)
    assert found.coefficients["covariate"].values[-1] == "arm[treated]:week"
    np.testing.assert_allclose(found.coefficients, by_hand.coefficients, rtol=1e-6)
    shares = (x.covariate_effects().to_array() for x in (found, by_hand))
    np.testing.assert_allclose(*shares, atol=1e-7)


def test_an_interaction_without_its_margins_spans_what_it_does_in_r(ds):
    ds = ds.assign_coords(late=ds["week"] > 5)
    ds = ds.assign_coords(cell=ds["arm"].astype(object) + ds["late"].astype(str))
    ds = ds.assign_coords({arm: ds["week"] * (ds["arm"] == arm) for arm in ("control", "treated")})
    for formula, same in {"~ arm:late": "cell", "~ arm:week": ["control", "treated"]}.items():
        first, second = (ds.sifa.fit(x, ranks=ONE).log_likelihood for x in (formula, same))
        assert first == pytest.approx(second, abs=1e-4)


def test_a_random_effect_selects_bayes_and_implies_groups(ds, fit):
    assert fit.ranks == {"joint": 1, "a": 0, "b": 0}
    assert (fit.options["estimation"], fit.options["groups"]) == ("bayes", "subject")
    assert ds.sifa.fit(BY_ARM, ranks=ONE, groups="arm").options["groups"] == "arm"
    with pytest.raises(ValueError, match="need estimation='bayes'"):
        ds.sifa.fit(BY_ARM, estimation="ml")
    with pytest.raises(ValueError, match="cannot be combined with covariate_model='spline'"):
        ds.sifa.fit(BY_ARM, covariate_model="spline")
    with pytest.raises(ValueError, match="no smooth or random terms"):
        mvfa.baselines.supsvd(ds, BY_ARM, rank=1)


def test_curves_by_arm_lie_in_their_bands(ds, fit):
    effect = fit.partial_effect("s(week,by=arm)")[..., 0] / scale_of(fit, ds)
    xr.testing.assert_identical(fit.partial_effect("week"), fit.partial_effect("s(week, by=arm)"))
    truth = arm_curve(effect["week"].values[:, None], np.arange(2)) - ds["curve"].values.mean()
    half_width = (effect["upper"] - effect["lower"]) / 2 / abs(scale_of(fit, ds))
    assert np.mean(abs(effect - truth) < half_width) > 0.9
    # The level of an arm rests on 12 subjects, so it is known to 2 * 0.7 / sqrt(24) at best.
    assert 0.25 < half_width.min() < half_width.median() < 0.5


def test_the_band_of_a_line_is_that_of_least_squares(ds):
    found = ds.sifa.fit("~ week", ranks=ONE, estimation="bayes")
    effect = found.partial_effect("week")[:, 0]
    _, covariance = np.polyfit(ds["week"], found.factors[:, 0], 1, cov=True)
    expected = 1.98 * np.sqrt(covariance[0, 0]) * abs(effect["week"] - ds["week"].mean())
    # The posterior means are a little shrunk, and the band is from scores that are not.
    np.testing.assert_allclose(effect["upper"] - effect, expected, rtol=0.04)


def test_every_term_has_its_share():
    ds = trial(n_subjects=120)
    fit = ds.sifa.fit(BY_ARM, ranks=ONE)
    shares = fit.covariate_effects("factor")["adjusted_share"][0].to_series()
    assert list(shares.index) == ["s(week)", "s(week, by=arm)", "(1 | subject)", "unexplained"]
    truth = np.array(
        [ds["curve"].var(), ds["own"].var(), (ds["u"] - ds["curve"] - ds["own"]).var()]
    )
    found = [shares.iloc[:2].sum(), *shares.iloc[2:]]
    np.testing.assert_allclose(found, truth / truth.sum(), atol=0.03)


def test_every_term_is_tested(ds):
    formula = BY_ARM + " + idle"
    test = ds.sifa.test_covariates(formula, ranks=ONE, n_permutations=199)
    p_values = test.p_value[0].to_series()
    assert p_values.pop("idle") > 0.05
    assert len(p_values) == 3 and (p_values <= 0.01).all()


def test_arms_are_compared_by_subject_even_without_a_random_effect():
    """Visit by visit, the subjects' own levels would pass for a difference in half the studies."""
    options = {"ranks": ONE, "groups": "subject", "n_permutations": 99}
    studies = (trial(seed, 14, difference=0.0) for seed in range(8))
    tests = [x.sifa.test_covariates("~ s(week, by=arm, k=5)", **options) for x in studies]
    assert sum(test.p_value[0, 1] <= 0.05 for test in tests) <= 1


def test_trends_that_the_formula_lacks_do_not_pass_for_a_difference_of_arms():
    """Each subject has a slope of its own, so only whole subjects may be flipped."""
    p_values = []
    for seed in range(6):
        generator = np.random.default_rng(seed)
        subject = np.repeat(np.arange(20), 20)
        week = generator.uniform(-1, 1, len(subject))
        u = generator.normal(generator.standard_normal(20)[subject] * week, 0.1)
        ds = views_of([u[:, None]] * 2, generator, week=week, arm=subject < 10, subject=subject)
        formula = "~ s(week, by=arm, k=4) + (1 | subject)"
        p_values.append(ds.sifa.test_covariates(formula, ranks=ONE, n_permutations=99).p_value)
    assert sum(p[0, 1] <= 0.05 for p in p_values) <= 1


def test_prediction_for_known_and_new_subjects(ds, fit):
    visits = pd.DataFrame({"week": [2.5, 2.5, 7.25], "arm": "control", "subject": [0, 2, 2]})
    with pytest.warns(UserWarning, match="counts as a new one"):
        new = fit.predict(visits.assign(subject=99))["a"]
    slopes = fit.loadings["a"].values[:, 0] * scale_of(fit, ds)
    expected = (new - ds["a"].mean("sample")).values @ slopes / (slopes @ slopes)
    truth = arm_curve(visits["week"], 0) - ds["curve"].values.mean()
    np.testing.assert_allclose(expected, truth, atol=0.4)  # Half the width of the band.
    own = fit.partial_effect("subject")[:, 0].sel(subject=["0", "2", "2"]).values
    difference = (fit.predict(visits)["a"] - new).values
    np.testing.assert_allclose(difference, np.outer(own, fit.loadings["a"][:, 0]), atol=1e-6)
    assert np.corrcoef(fit.partial_effect("subject")[:, 0], ds["own"][::5])[0, 1] ** 2 > 0.8


def test_a_new_subject_has_the_variance_of_the_random_effect_too(ds):
    fit = ds.sifa.fit(BY_ARM, ranks=ONE, robust=False)
    new = ds.isel(sample=[7]).assign_coords(subject=("sample", [99]))
    between = fit._model.function.variances[-1, 0]
    assert between / scale_of(fit, ds) ** 2 == pytest.approx(ds["own"].values.var(), rel=0.4)
    loadings = np.concatenate([fit.loadings[name][:, 0] for name in "ab"])
    noise = np.concatenate([fit.feature_noise[name] for name in "ab"])
    variance = between + fit.factor_variance.item()
    mean, values = (np.hstack([x["a"][0], x["b"][0]]) for x in (fit.predict(new), new))
    density = multivariate_normal(mean, variance * np.outer(loadings, loadings) + np.diag(noise))
    assert fit.score(new) == pytest.approx(density.logpdf(values))


def test_a_map_is_predicted_at_unseen_places():
    generator = np.random.default_rng(0)
    x, y = generator.random((2, 400))
    u = np.sin(5 * x) * np.cos(3 * y) + generator.normal(0, 0.2, 400)
    ds = views_of([u[:, None]] * 2, generator, u=u, x=x, y=y)
    fit = ds.sifa.fit("~ s(x, y, k=60)", ranks=ONE)
    effect = fit.partial_effect("s(x, y)", n_points=15)[..., 0]
    truth = np.sin(5 * effect["x"]) * np.cos(3 * effect["y"]) - u.mean()
    assert effect.dims == ("x", "y")
    assert (effect / scale_of(fit, ds) - truth).std() < 0.1
    place = pd.DataFrame({"x": [effect["x"][3].item()], "y": [effect["y"][9].item()]})
    expected = fit.means["a"] + fit.loadings["a"][:, 0] * effect[3, 9]
    np.testing.assert_allclose(fit.predict(place)["a"][0], expected, atol=1e-8)


def with_gaps_in_covariates(ds):
    rows = xr.DataArray(np.arange(ds.sizes["sample"]), dims="sample")
    names = "week", "arm", "subject"
    return ds.assign_coords({x: ds[x].where(rows % 15 != j) for j, x in enumerate(names)}), {}


def with_an_absent_view(ds):
    return ds.assign(b=ds["b"].where(ds["subject"] % 3 > 0)), {}


def with_counts(ds):
    counts = np.random.default_rng(0).poisson(np.exp(2 + ds["a"] / 3))
    return ds.assign(a=ds["a"].copy(data=counts)), {"likelihood": {"a": "counts"}}


@pytest.mark.parametrize("change", [with_gaps_in_covariates, with_an_absent_view, with_counts])
def test_awkward_data_give_the_same_story(ds, fit, change, tmp_path):
    changed, options = change(ds)
    changed.sifa.fit(BY_ARM, ranks=ONE, **options).to_netcdf(tmp_path / "fit.nc")
    found = mvfa.open_result(tmp_path / "fit.nc")
    np.testing.assert_allclose(found.transform(changed), found.factors, atol=1e-3)
    shares = (x.covariate_effects()["adjusted_share"] for x in (found, fit))
    np.testing.assert_allclose(*shares, atol=0.06)  # They have lost up to a fifth of the samples.
    curves = (x.partial_effect("week").values.ravel() for x in (found, fit))
    assert abs(np.corrcoef(*curves)[0, 1]) > 0.98


def test_an_absent_view_gets_the_subjects_curve(ds):
    hidden = np.arange(ds.sizes["sample"]) % 5 == 0
    training = ds.assign(b=ds["b"].where(~xr.DataArray(hidden, dims="sample")))
    training["a"] = ds["a"].copy(data=np.random.default_rng(0).standard_normal(ds["a"].shape))
    imputed = training.sifa.fit(BY_ARM, ranks=(0, 1, 1)).impute(training)["b"]
    errors = (imputed - ds["b"])[hidden]
    assert (errors**2).mean() < 0.5 * ds["b"].var("sample").mean()


def test_chunks_order_and_origin_change_nothing(ds, fit):
    order = np.random.default_rng(0).permutation(ds.sizes["sample"])
    moved = ds.assign_coords(week=ds["week"] + 1e8).isel(sample=order).chunk(sample=50)
    found = moved.sifa.fit(BY_ARM)
    np.testing.assert_allclose(found.factor_means, fit.factor_means[order], atol=1e-3)
    xr.testing.assert_allclose(found.covariate_effects(), fit.covariate_effects(), atol=1e-4)


def test_refits_take_the_formula(ds, fit):
    assert fit.reproducibility(ds, 2)["recurrence"].item() > 0.99
    intervals = ds.sifa.bootstrap("~ idle + (1 | subject)", ranks=ONE, n_resamples=3).coefficients
    assert intervals["std"].shape == (1, 1) and intervals["std"].item() > 0
    with pytest.raises(ValueError, match="has a random effect"):
        fit.predict_covariate(ds, "subject")


@pytest.mark.parametrize("covariates", ["~ (1 | subject)", ["subject"]])
def test_many_subjects_are_never_a_dense_matrix(covariates, monkeypatch):
    monkeypatch.setattr(design, "MOST_INDICATORS", 10**6)
    ds = trial(n_subjects=1200, difference=0.0)
    ds = ds.assign_coords(subject=ds["subject"].astype(str))
    tracemalloc.start()
    shares = ds.sifa.fit(covariates, ranks=ONE).covariate_effects()["adjusted_share"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000 * 1200  # That matrix alone.
    assert shares.values[0, 0] == pytest.approx((ds["own"].var() / ds["u"].var()).item(), abs=0.03)


def test_codes_after_by_get_a_warning(ds, recwarn):
    with pytest.warns(UserWarning, match="by=subject holds whole numbers"):
        design.build_design(ds, "~ s(week, by=subject)", "sample")
    design.build_design(ds, "~ s(week, by=subject) + (1 | subject)", "sample")
    design.build_design(ds.assign(dose=1.0 * ds["subject"]), "~ s(week, by=dose)", "sample")
    assert not recwarn


def test_a_formula_without_its_tilde_gets_advice(ds):
    with pytest.raises(ValueError, match="one string that starts with ~"):
        ds.sifa.fit("arm * week")


def test_a_flipped_factor_has_flipped_curves_and_bands(fit):
    effect = fit.partial_effect("week")
    flipped = fit.flip("joint_1").partial_effect("week")
    np.testing.assert_allclose(flipped, -effect)
    np.testing.assert_allclose(flipped["lower"], -effect["upper"])


def test_a_report_tests_the_terms_of_a_formula(ds, fit, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    ds.to_netcdf("data.nc")
    fit.to_netcdf("fit.nc")
    assert main(["report", "fit.nc", "data.nc", "--test", "-o", "out.html"]) == 0
    found = pd.read_csv("out_tables/covariate_test.csv")
    assert list(found["term"]) == ["s(week)", "s(week, by=arm)", "(1 | subject)"]
    assert (found["p_value"] < 0.01).all()
    assert f"followed the formula {BY_ARM}" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_too_many_columns_are_refused():
    ds = trial(n_subjects=1100)
    ds = ds.assign_coords(batch=("sample", np.arange(5500) % 1050))
    with pytest.raises(ValueError, match=r"may have 1,000 columns.*\(1 \| batch\)"):
        ds.sifa.fit("~ (1 | subject) + (1 | batch)")


def test_the_estimator_and_the_command_take_a_formula(ds, fit, tmp_path, monkeypatch, capsys):
    sheet = pd.DataFrame({name: ds[name].values for name in ("week", "arm", "subject")})
    views = {name: ds[name].to_pandas().add_prefix(name) for name in "ab"}
    table = pd.concat([sheet, *views.values()], axis=1)
    columns = {name: list(view) for name, view in views.items()}
    scores = mvfa.SIFA(views=columns, covariates=BY_ARM).fit(table).transform(table)
    np.testing.assert_allclose(scores, fit.factors, atol=1e-8)

    monkeypatch.chdir(tmp_path)
    for name, part in {**views, "sheet": sheet}.items():
        part.rename("s{:03}".format).to_csv(f"{name}.csv", index_label="sample")
    command = ["fit", "a.csv", "b.csv", "--covariates", "sheet.csv", "-qo", "fit.nc", "--terms"]
    assert main([*command, "~ s(weak)"]) == 1
    assert capsys.readouterr().err.endswith("'week'?\n    ~ s(weak)\n        ^^^^\n")
    assert main([*command, BY_ARM]) == 0
    np.testing.assert_allclose(mvfa.open_result("fit.nc").factors, fit.factors, atol=1e-6)
