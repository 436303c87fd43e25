"""Views of counts and of binary values, from the input to the exported tables."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from mixed_views import BLOCKS, LINKED, assert_finite, blocks_of, loadings_of, mixed, recovery
from scipy import special, stats
from toy import chunked, with_gaps

import mvfa
from mvfa.cli import main

pytestmark = pytest.mark.filterwarnings("error")
DS = mixed(100, (30, 30, 10), likelihood=LINKED)
GIVEN = {"likelihood": LINKED, "size_factors": {"a": "depth"}}


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit("x", likelihood=LINKED)


@pytest.fixture(scope="module")
def given():
    return DS.sifa.fit("x", **GIVEN)


def test_a_mix_of_likelihoods_finds_the_blocks_the_depth_and_the_dispersion(fit, given):
    for each in (fit, given):
        assert blocks_of(each) == BLOCKS and recovery(each, DS["truth"]) > 0.8
        assert float(each.feature_noise["a"].median()) == pytest.approx(1 / 8, rel=0.2)
        assert each.feature_noise["b"].isnull().all()
        assert_finite(each, DS)
    np.testing.assert_allclose(given.size_factors["a"], DS["depth"] / DS["depth"].median())
    assert np.log(fit.size_factors["a"] / given.size_factors["a"]).std() < 0.15


def test_the_signal_is_the_expected_value_and_predictions_are_at_the_median_depth(fit):
    for views, factors, depth in [
        (fit.reconstruct(), fit.factors, fit.size_factors["a"].values[:, None]),
        (fit.predict(DS, shrink=False), fit.factor_means, 1),
    ]:
        a, b = (fit.means[x].values + factors.values @ loadings_of(fit, x).T for x in "ab")
        np.testing.assert_allclose(views["a"], depth * np.exp(a))
        np.testing.assert_allclose(views["b"], special.expit(b))
    np.testing.assert_allclose(fit.reconstruct()["a"].sum("sample"), DS["a"].sum("sample"), 0.15)
    np.testing.assert_allclose(
        fit.reconstruct()["b"].mean("sample"), DS["b"].mean("sample"), 0, 0.02
    )


def test_predictions_from_covariates_average_over_the_random_part_of_the_factors():
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal((2, 400, 1))
    counts = generator.poisson(np.exp(1 + (u + x / 2) * np.linspace(-1, 1, 20)))
    calls = 1 * (generator.logistic(size=(400, 10)) < 2 * u + x - 3)
    ds = mvfa.from_arrays({"a": counts, "b": calls})
    ds = ds.assign_coords(x=("sample", x[:, 0]), depth=("sample", np.ones(400)))
    found = ds.sifa.fit("x", ranks=(1, 0, 0), **GIVEN).predict(ds)
    np.testing.assert_allclose(found["a"].mean("sample"), counts.mean(axis=0), rtol=0.15)
    np.testing.assert_allclose(found["b"].mean(), calls.mean(), rtol=0.1)


def test_shares_that_rest_on_a_handful_of_counts_get_a_warning(fit):
    generator = np.random.default_rng(0)
    x, u = generator.standard_normal((2, 300, 1))
    counts = generator.poisson(0.2 * np.exp((u + x) * generator.normal(0, 0.35, 30)))
    ds = mvfa.from_arrays({"a": counts}).assign_coords(x=("sample", x[:, 0]))
    with pytest.warns(UserWarning, match="'joint_1' rest on few counts"):
        ds.sifa.fit("x", ranks={"joint": 1}, likelihood={"a": "counts"}).covariate_effects()
    fit.covariate_effects()


def test_the_shares_are_of_the_deviance(given):
    fitted, sizes = given.reconstruct(), given.size_factors["a"].values[:, None]
    theta, counts, calls = 1 / given.feature_noise["a"].values, DS["a"].values, DS["b"].values

    def of_counts(mean):
        return stats.nbinom.logpmf(counts, theta, theta / (theta + mean)).sum()

    null = of_counts(sizes * counts.sum(axis=0) / sizes.sum())
    losses = [stats.bernoulli.logpmf(calls, p).sum() for p in (fitted["b"], calls.mean(axis=0))]
    left = [(of_counts(counts) - of_counts(fitted["a"].values)) / (of_counts(counts) - null)]
    noise = given.variance_explained().sel(source="noise", view=["a", "b"])
    np.testing.assert_allclose(noise, [*left, losses[0] / losses[1]], atol=1e-3)


def test_gaps_get_expected_values_at_their_samples_depth(fit):
    hidden = with_gaps(DS, 0, 0.2)
    for shrink in (True, False):
        filled, gaps = fit.impute(hidden, shrink=shrink), hidden.isnull()
        errors = np.log(filled["a"].where(gaps["a"]) / fit.reconstruct()["a"])
        assert abs(errors.mean()) < 0.06 and errors.std() < 0.15
        assert abs(filled["b"] - fit.reconstruct()["b"]).where(gaps["b"]).mean() < 0.07
        xr.testing.assert_equal(filled.where(~gaps), hidden)


def test_a_sample_that_lacks_the_counts_gets_the_median_depth(given):
    lacking = DS.assign(a=DS["a"] * np.nan)
    expected = given.inverse_transform(given.transform(lacking))["a"]
    for ds in (lacking, DS.drop_vars(["a", "depth"])):
        np.testing.assert_allclose(given.impute(ds, shrink=False)["a"], expected)


def test_size_factors_are_matched_by_label_and_new_samples_bring_their_own(given):
    unnamed = 1000 * DS["depth"].reset_coords(drop=True).rename(None)[::-1]
    bare = DS.drop_vars("depth")
    other = bare.sifa.fit("x", likelihood=LINKED, size_factors={"a": unnamed})
    xr.testing.assert_allclose(other.factors, given.factors.drop_vars("depth"), atol=1e-6)
    np.testing.assert_allclose(
        other.transform(bare.isel(sample=[7, 2])), given.factors[[7, 2]], 1e-5
    )
    new = DS.isel(sample=slice(10)).assign_coords(sample=list("abcdefghij"))
    np.testing.assert_allclose(given.transform(new), given.factors[:10], atol=1e-9)
    assert given.score(new.assign_coords(depth=new["depth"] * 3)) < given.score(new) - 100
    for each, message in ((given, "the coordinate 'depth'"), (other, "had no name")):
        with pytest.raises(ValueError, match=message):
            each.transform(new.drop_vars("depth"))
    with pytest.raises(ValueError, match="positive and finite"):
        given.transform(new.assign_coords(depth=new["depth"] * 0))


def test_samples_without_labels_borrow_size_factors_only_with_a_warning():
    ds = DS.drop_vars("sample")
    fit = ds.sifa.fit(ranks=(1, 0, 0, 0), tol=1e-2, **GIVEN)
    with pytest.warns(UserWarning, match="those of the training samples, in order"):
        np.testing.assert_allclose(fit.transform(ds.drop_vars("depth")), fit.factors)


@pytest.mark.parametrize(
    ("sizes", "name"),
    [(5 * DS["depth"], "depth"), (DS["depth"] ** 0.5, None), (DS["a"].sum("a_id"), None)],
)
def test_derived_size_factors_are_not_mistaken_for_the_variable_whose_name_they_keep(sizes, name):
    fit = DS.sifa.fit(ranks=(1, 0, 0, 0), likelihood=LINKED, size_factors={"a": sizes}, tol=1e-2)
    assert fit.options["size_factors"] == {"a": name}
    np.testing.assert_allclose(fit.size_factors["a"], sizes / sizes.median())
    xr.testing.assert_allclose(fit.transform(DS), fit.factors)


@pytest.mark.parametrize(("view", "value"), [("a", -1), ("a", 2.5), ("a", np.inf), ("b", 2)])
@pytest.mark.parametrize("lazy", [False, True])
def test_an_impossible_value_is_named_by_view_and_entry(fit, view, value, lazy):
    ds = DS.copy(deep=True)
    ds[view][63, 22] = value
    ds = chunked(ds, 40, 10) if lazy else ds
    for call in (lambda: ds.sifa.fit(likelihood=LINKED), lambda: fit.transform(ds)):
        with pytest.raises(ValueError, match=f"View '{view}'.*s63.*{view}22"):
            call()


def test_empty_cells_and_features_a_huge_count_and_perfect_separation(fit):
    ds = DS.copy(deep=True)
    ds["a"][:3], ds["a"][:, 0], ds["a"][5, 7] = 0, 0, 1e7
    ds["b"][:, 0], ds["b"][:, 1], ds["b"][:, 2] = 0, 1, DS["truth"][:, 0] > 0
    with pytest.warns(UserWarning, match="constant features|usual total, in 'a7'") as caught:
        found = ds.sifa.fit("x", likelihood=LINKED)
    assert any("usual total" in str(each.message) for each in caught)
    assert_finite(found, ds)
    assert 0.5 < found.size_factors["a"][5] / fit.size_factors["a"][5] < 2
    assert found._model.views["a"].depth.variance < 0.1
    assert found.ranks["joint"] == 1 and recovery(found, DS["truth"]) > 0.75
    signal = found.reconstruct()
    assert signal["a"][:3].median() < 0.1 and signal["a"][:, 0].max() < 0.5
    assert signal["b"][:, 0].max() < 0.02 and signal["b"][:, 1].min() > 0.98
    assert abs(signal["b"] - ds["b"])[:, 2].mean() < 0.2


@pytest.mark.parametrize(("n", "sizes"), [(3, (30, 20)), (80, (1, 1)), (80, (2, 2))])
def test_tiny_views(n, sizes):
    warnings.filterwarnings("ignore", "No factor stands out|.*constant features")
    ds = mixed(n, sizes, likelihood=LINKED)
    assert_finite(ds.sifa.fit(likelihood=LINKED), ds)


def test_no_factor_follows_depth_alone():
    ds = mixed(100, (40,), {}, LINKED)
    with pytest.warns(UserWarning, match="every rank is 0"):
        assert_finite(ds.sifa.fit(likelihood={"a": "counts"}), ds)


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_counts_and_calls_that_are_fitted_as_gaussian_get_a_warning(estimation):
    warnings.filterwarnings("ignore", ".*clearly differ")
    options = {"ranks": (0, 0), "estimation": estimation, "robust": False}
    for name, kind in LINKED.items():
        with pytest.warns(UserWarning, match=f"likelihood={{'{name}': '{kind}'}}") as caught:
            with_gaps(DS, 0, 0.1).sifa.fit(views=name, **options)
        assert sum("as Gaussian" in str(each.message) for each in caught) == 1
        DS.sifa.fit(views=name, likelihood={name: "gaussian"}, **options)
    generator, shape = np.random.default_rng(0), DS["a"].shape
    ratings, heights = generator.integers(1, 6, shape), generator.normal(170, 8, shape).round()
    for values in (np.log1p(DS["a"].values), DS["a"].values - 30, ratings, heights):
        DS.assign(a=(DS["a"].dims, values)).sifa.fit(views="a", **options)


@pytest.mark.parametrize("form", ["integers", "scipy chunks", "sparse", "anndata"])
def test_other_forms_of_the_same_values_give_the_same_fit(fit, form):
    ds = DS.assign(a=DS["a"].astype(np.uint16), b=DS["b"].astype(bool))
    if form == "scipy chunks":
        lazy = da.from_array(ds["a"].values, (30, -1)).map_blocks(scipy.sparse.csr_matrix)
        ds["a"] = ds["a"].dims, lazy
    elif form == "sparse":
        ds["a"] = ds["a"].dims, pytest.importorskip("sparse").COO(ds["a"].values)
    elif form == "anndata":
        anndata = pytest.importorskip("anndata")
        views = {name: anndata.AnnData(view.to_pandas()) for name, view in DS.items()}
        views["a"].X = scipy.sparse.csr_matrix(views["a"].X)
        ds = mvfa.from_mudata(views).assign_coords(x=("sample", DS["x"].values))
    np.testing.assert_allclose(ds.sifa.fit("x", likelihood=LINKED).factors, fit.factors, atol=1e-6)


def test_the_scikit_learn_estimator_takes_the_options(given):
    table = pd.concat([x.to_pandas() for x in (*DS.values(), DS["x"], DS["depth"])], axis=1)
    table.columns = [*table.columns[:-2], "x", "depth"]
    views = {name: list(DS[f"{name}_id"].values) for name in "abc"}
    model = mvfa.SIFA(views=views, covariates=["x"], estimation="bayes", max_rank=100, **GIVEN)
    np.testing.assert_allclose(model.fit_transform(table), given.factors, atol=1e-6)
    assert model.score(table) == pytest.approx(given.log_likelihood / 100)


def test_the_command_takes_the_options_and_exports_the_new_tables(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, view in DS.items():
        view.to_pandas().to_csv(f"{name}.csv")
    DS.reset_coords()[["x", "depth"]].to_dataframe().to_csv("samples.csv")
    command = (
        "fit a.csv b.csv c.csv --covariates samples.csv -o fit.nc --estimation bayes "
        "--likelihood a=counts,b=binary --size-factors a=depth --max-rank 50"
    )
    assert main(command.split()) == main(["export", "fit.nc", "out"]) == 0
    options = mvfa.open_result("fit.nc").options
    assert (options["max_rank"], options["covariates"]) == (50, ["x"])
    tables = {
        "factors": given.factors,
        "agreement": given.agreement,
        "variance_by_factor": given.variance_explained(by="factor"),
        "false_sign_rate_b": given.false_sign_rate["b"],
        "feature_noise_a": given.feature_noise["a"].expand_dims("column", -1),
    }
    for name, expected in tables.items():
        np.testing.assert_allclose(pd.read_csv(f"out/{name}.csv", index_col=0), expected, atol=1e-5)


def test_imputed_counts_average_over_the_uncertainty_of_the_factors(given):
    lacking = DS.isel(sample=[0, 1]).assign(a=DS["a"][:2] * np.nan, b=DS["b"][:2] * np.nan)
    lacking["c"] = lacking["c"] * np.nan
    ratio = given.impute(lacking)["a"] / given.impute(lacking, shrink=False)["a"]
    variance = loadings_of(given, "a") ** 2 @ given.factor_variance.values
    np.testing.assert_allclose(ratio[0], np.exp(variance / 2), rtol=0.04)


def test_a_depth_is_estimated_from_the_observed_entries_alone(fit):
    ds = DS.isel(sample=slice(20))
    scarce = ds.assign(a=ds["a"].where(DS["a"].mean("sample") < DS["a"].mean("sample").median()))
    hidden = scarce["a"].isnull()
    total = fit.impute(scarce)["a"].where(hidden).sum() / ds["a"].where(hidden).sum()
    assert float(total) == pytest.approx(1, abs=0.1)
