"""What a result offers, and how it treats labels."""

import dataclasses
import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import assert_matches_oracle, dense_posterior, joined, stacked
from toy import RANKS, toy

import mvfa


@pytest.fixture(scope="module")
def ds():
    data = toy()
    diet = np.array(["fish", "corn", "soy"])[np.arange(60) % 3]
    return data.assign_coords(
        diet=("sample", diet), age=("sample", data["x"].values[:, 0] * 9 + 40)
    )


@pytest.fixture(scope="module")
def fit(ds):
    return ds.sifa.fit(["age", "diet"], ranks=RANKS)


def test_labels(fit):
    assert list(fit.factors["factor"].values) == ["joint_1", "a_1", "a_2", "b_1"]
    assert list(fit.loadings["b"]["block"].values) == ["joint", "b"]
    assert list(fit.coefficients["covariate"].values) == ["age", "diet[fish]", "diet[soy]"]
    assert fit.factors["diet"].values[1] == "corn"
    assert fit.ranks == RANKS
    with pytest.raises(KeyError, match="'a', 'b'"):
        fit.loadings["c"]


def test_coefficients_are_in_the_covariates_own_units(ds, fit):
    design = np.column_stack([ds["age"], ds["diet"] == "fish", ds["diet"] == "soy"])
    expected = (design - design.mean(axis=0)) @ fit.coefficients.values
    np.testing.assert_allclose(fit.factor_means, expected, atol=1e-10)


def test_new_samples_keep_their_labels_and_features_match_by_label(ds):
    fit = ds.isel(sample=slice(40)).sifa.fit(["age", "diet"], ranks=RANKS)
    new = ds.isel(sample=slice(40, None))
    extra = new.reindex(a_id=["extra", *ds["a_id"].values[::-1]], fill_value=7.0).transpose()
    design = np.column_stack([ds["age"], ds["diet"] == "fish", ds["diet"] == "soy"])
    prior = (design[40:] - design[:40].mean(axis=0)) @ fit.coefficients.values
    total, factors, _ = dense_posterior(
        joined(new, "ab"), prior, fit.factor_variance, *stacked(fit)
    )
    np.testing.assert_allclose(fit.transform(extra), factors, atol=1e-9)
    np.testing.assert_allclose(fit.score(extra), total, rtol=1e-10)
    assert fit.transform(extra).indexes["sample"].equals(new.indexes["sample"])
    with pytest.raises(ValueError, match="lacks the fitted features 'a0'"):
        fit.transform(new.isel(a_id=slice(1, None)))
    with pytest.warns(UserWarning, match="Covariates are unknown.*'diet'"):
        fit.score(new.drop_vars("diet"))


@pytest.mark.parametrize("shrink", [True, False])
def test_parts_add_up(fit, shrink):
    part = {
        name: fit.reconstruct(name, shrink) for name in mvfa.results.prediction.reconstruction.PARTS
    }
    centred = part["signal"] - xr.Dataset(fit.means)
    xr.testing.assert_allclose(part["joint"] + part["partial"] + part["individual"], centred)
    xr.testing.assert_allclose(part["covariate"] + part["random"], centred)


def test_reconstruction_and_prediction_follow_the_model(ds, fit):
    loadings, means, _ = stacked(fit)
    rebuilt = joined(fit.reconstruct(shrink=False), "ab")
    np.testing.assert_allclose(rebuilt, means + fit.factors.values @ loadings.T, atol=1e-10)
    table = pd.DataFrame({"diet": ds["diet"].values, "age": ds["age"].values}).iloc[[5, 2]]
    for covariates in (table, ds.isel(sample=[5, 2])):
        predicted = joined(fit.predict(covariates, shrink=False), "ab")
        np.testing.assert_allclose(predicted, means + fit.factor_means.values[[5, 2]] @ loadings.T)
    assert list(fit.predict(table)["sample"].values) == [5, 2]
    with pytest.raises(ValueError, match=r"'oat'.*has not seen"):
        fit.predict(table.assign(diet="oat"))


def test_variance_explained_is_the_sum_of_squares_of_each_part(ds):
    fit = ds.sifa.fit("x", ranks=RANKS, conditions="orthogonal")
    shares, total = fit.variance_explained(), ((ds - ds.mean("sample")) ** 2).sum()
    for source in ("joint", "individual"):
        expected = ((fit.reconstruct(source, shrink=False) ** 2).sum() / total).to_dataarray()
        np.testing.assert_allclose(shares.sel(source=source), expected)
    np.testing.assert_allclose(shares.sum("source"), 1)


def test_partial_effects_of_a_linear_model_are_its_coefficients(ds, fit):
    curve = fit.partial_effect("age")
    expected = (curve["age"] - ds["age"].mean()) * fit.coefficients.sel(covariate="age", drop=True)
    np.testing.assert_allclose(curve, expected, atol=1e-10)
    levels = fit.partial_effect("diet")
    gap = levels.sel(diet="soy") - levels.sel(diet="corn")
    np.testing.assert_allclose(gap, fit.coefficients.sel(covariate="diet[soy]"))
    assert ds.sifa.fit("x", ranks=RANKS).partial_effect("x").dims == (
        "covariate",
        "point",
        "factor",
    )


@pytest.mark.parametrize("form", ["frame", "dataset", "categorical"])
def test_covariates_align_by_label(ds, fit, form):
    table = pd.DataFrame({"age": ds["age"], "diet": ds["diet"]}, index=ds.indexes["sample"])
    table.loc["stranger"] = [1.0, "oat"]
    table = table.sample(frac=1, random_state=0)
    if form == "categorical":
        table["diet"] = pd.Categorical(table["diet"], ["oat", "soy", "corn", "fish"])
    other = ds.sifa.fit(xr.Dataset(table) if form == "dataset" else table, ranks=RANKS)
    xr.testing.assert_allclose(other.factors, fit.factors, atol=1e-6)
    assert ("diet[soy]" in other.coefficients["covariate"]) == (form != "categorical")


@pytest.mark.parametrize("kind", ["datetime", "zoned", "timedelta", "cftime"])
def test_dates_count_in_days(ds, kind):
    days = np.round(ds["age"].values * 10)
    span = pd.to_timedelta(days, "D")
    dates = {
        "datetime": pd.Timestamp("2020-01-01") + span,
        "zoned": pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + span,
        "timedelta": span,
        "cftime": xr.date_range("2020-01-01", periods=999, calendar="360_day")[days.astype(int)],
    }[kind]
    expected = ds.assign_coords(t=("sample", days)).sifa.fit("t", ranks=RANKS)
    fit = ds.sifa.fit(pd.Series(dates, ds.indexes["sample"], name="t"), ranks=RANKS)
    xr.testing.assert_allclose(fit.coefficients, expected.coefficients, rtol=1e-6)


def test_views_of_any_shape_and_without_labels():
    flat = toy(sizes=(12, 12, 12))
    a, b, c = (flat[name].values for name in "abc")
    ds = xr.Dataset(
        {
            "a": (("lat", "time", "lon"), a.reshape(60, 3, 4).transpose(1, 0, 2), {"units": "K"}),
            "b": (("gene", "time"), b.T),
            "c": (("time", "gene"), c),
            "x": (("time", "x_id"), flat["x"].values),
            "time_bounds": (("time", "side"), np.arange(120).reshape(60, 2)),
            "weight": ("time", np.ones(60), {"bounds": "time_bounds"}),
        }
    )
    fit = ds.sifa.fit("x", ranks=RANKS, sample_dim="time")
    expected = flat.sifa.fit("x", ranks=RANKS)
    np.testing.assert_allclose(fit.factors, expected.factors, atol=1e-8)
    np.testing.assert_allclose(
        fit.loadings["a"].values.reshape(12, 3), expected.loadings["a"], atol=1e-8
    )
    np.testing.assert_allclose(fit.transform(ds.transpose("lon", ...)), fit.factors, atol=1e-8)
    assert fit.reconstruct()["a"].dims == ("lat", "time", "lon")
    assert fit.reconstruct()["a"].attrs == {"units": "K"}


def test_a_coordinate_called_block_is_kept_beside_the_factors_block(ds):
    fit = ds.rename(diet="block").sifa.fit("block", ranks=RANKS)
    assert fit.factors["block"].dims == ("factor",)
    assert fit.factors["block_"].values[0] == fit.reconstruct()["block"].values[0] == "fish"


def test_a_result_is_immutable_and_lets_go_of_the_data():
    ds = toy()
    fit, values = ds.sifa.fit("x", ranks=RANKS), weakref.ref(ds["a"].values)
    del ds
    gc.collect()
    assert values() is None
    with pytest.raises(ValueError, match="read-only"):
        fit.factors.values[0] = 0
    with pytest.raises((dataclasses.FrozenInstanceError, AttributeError)):
        fit.factors = None
    fit.ranks["joint"] = 9
    assert_matches_oracle(fit, toy())
    assert fit.ranks == RANKS


def test_summary(fit):
    text = fit.summary()
    assert text.startswith(repr(fit))
    assert f"{fit.log_likelihood:,.2f}" in text
    assert f"{float(fit.variance_explained().sel(view='b', source='noise')):.1%}" in text


def test_a_table_of_covariates_hides_no_view_and_may_spell_out_a_2d_term(ds):
    assert ds.sifa.fit(ds["age"].to_pandas().rename("b"), ranks=RANKS).ranks == RANKS
    fit = ds.sifa.fit("x", ranks=RANKS)
    table = ds["x"].to_pandas().set_axis(["x[0]", "x[1]"], axis=1).iloc[:, ::-1]
    np.testing.assert_allclose(fit.predict(table)["a"], fit.predict(ds)["a"])
