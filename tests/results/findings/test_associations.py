"""The tests of `associate`, against R 4.2.2 with survival 3.5.3, and under the null."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from clinic import clinic
from places import ROOT
from toy import chunked

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
DS = clinic()
OUTCOME = "months", "died"


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit()


def with_true_factors(fit, **options):
    """R was given the true factor, so that its figures do not depend on the estimator."""
    options = fit.options | options
    return replace(
        fit, _training=replace(fit._training, factors=DS["truth"].values, options=options)
    )


def figures(table, variable):
    cell = table.sel(variable=variable, factor="joint_1")
    return [cell[name].item() for name in ("effect", "r_squared", "p_value", "n")]


@pytest.mark.parametrize(
    ("variable", "adjust", "expected"),
    [
        ("age", None, [0.5530746, 0.3058916, 8.588496e-08, 81]),  # lm(scale(f) ~ scale(age))
        ("sex", None, [-0.05936756, 0.0008839868, 0.7808739, 90]),
        ("stage", None, [0.4644819, 0.2157435, 3.99556e-06, 90]),
        ("age", ["sex", "site"], [0.5698614, 0.3114448, 1.105424e-07, 81]),
        ("sex", "age", [0.08565643, 0.00264676, 0.6503967, 81]),
        ("subtype", None, [0.2410939**0.5, 0.2410939, 1.67774e-05, 90]),  # lm and kruskal.test
    ],
)
def test_it_gives_what_r_gives(fit, variable, adjust, expected):
    table = with_true_factors(fit).associate(DS, variable, adjust=adjust)
    assert figures(table, variable) == pytest.approx(expected, rel=1e-5)


def test_tied_scores_get_the_correction_of_kruskal_and_wallis(fit):
    rounded = replace(fit, _training=replace(fit._training, factors=DS["truth"].values.round()))
    p_value = figures(rounded.associate(DS, "subtype"), "subtype")[2]
    assert p_value == pytest.approx(1.438437e-05, rel=1e-5)


@pytest.mark.parametrize(
    ("adjust", "groups", "expected"),
    [
        (None, None, [0.5278728, 0.1338017, 0.0003648756, 90]),  # coxph, with Efron's ties
        (["age", "sex"], None, [0.5749582, 0.1036456, 0.003622898, 81]),
        (None, "family", [0.5278728, 0.1338017, 0.000317329, 90]),  # and cluster(family)
        (["age", "sex"], "family", [0.5749582, 0.1036456, 0.003221856, 81]),
    ],
)
def test_survival_gives_what_r_gives(fit, adjust, groups, expected):
    table = with_true_factors(fit, groups=groups).associate(DS, [], adjust=adjust, survival=OUTCOME)
    assert figures(table, "survival") == pytest.approx(expected, rel=1e-5)


def test_the_default_takes_all_that_can_be_tested_in_any_order_of_samples(fit, tmp_path):
    ds = DS.assign_coords(barcode=DS["sample"] + "x", constant=("sample", np.ones(90)))
    table = fit.associate(ds, survival=OUTCOME)
    kinds = dict(zip(table["variable"].values, table["kind"].values, strict=True))
    assert kinds == dict.fromkeys(["x", "depth", "age", "family"], "numeric") | {
        **dict.fromkeys(["site", "subtype"], "categorical"),
        "sex": "binary",
        "stage": "ordered",
        "survival": "survival",
    }
    assert table["factor"].values.tolist() == fit.leading
    fit.to_netcdf(tmp_path / "fit.nc")
    again = mvfa.open_result(tmp_path / "fit.nc")
    backwards = chunked(ds.isel(sample=slice(None, None, -1)), 20, 20)
    xr.testing.assert_allclose(again.associate(backwards, survival=OUTCOME), table)


def test_samples_without_a_factor_s_views_are_left_out():
    ds = DS.copy(deep=True)
    ds["b"][:30] = np.nan
    n = ds.sifa.fit("x").associate(ds, "sex")["n"].sel(variable="sex")
    assert n.sel(factor=["joint_1", "a_1", "b_1"]).values.tolist() == [90, 90, 60]


@pytest.mark.filterwarnings("ignore:The fit had")
def test_an_older_archive_learns_that_from_the_views():
    old = mvfa.open_result(ROOT / "io" / "v2" / "bayes_counts_binary.nc")
    ds = xr.load_dataset(ROOT / "io" / "v2" / "input.nc")
    name = next(x for x in old.factors["factor"].values if x.startswith("view1+view3"))
    ds["view3"][:] = ds["view3"].where(ds["view1"].notnull().any(ds["view1"].dims[1]))
    ds.coords["number"] = "sample", np.arange(40)
    n = old.associate(ds, "number", factors=[name])["n"].item()
    assert n == ds["view1"].notnull().any(ds["view1"].dims[1]).sum() < 40


def test_a_covariate_of_the_fit_gets_a_warning():
    with pytest.warns(UserWarning, match="'x' among its covariates.*test_covariates"):
        table = DS.sifa.fit("x").associate(DS, ["x", "age"])
    assert table["was_covariate"].values.tolist() == [True, False]


@pytest.mark.parametrize("kind", ["numeric", "rare", "levels"])
def test_groups_keep_the_level_where_samples_alone_would_not(fit, kind):
    generator = np.random.default_rng(0)
    scores = np.repeat(generator.standard_normal((30, 3)), 3, axis=0)
    scores += generator.normal(0, 0.3, scores.shape)
    draws = generator.standard_normal((30, 100))
    values = {"numeric": draws, "rare": draws > 1.1, "levels": np.char.mod("%d", draws.clip(-1, 1))}
    values = values[kind][:, (draws > 1.1).any(axis=0) if kind == "rare" else slice(None)]
    variables = xr.DataArray(np.repeat(values, 3, axis=0), dims=("sample", "draw"))
    rates = []
    for groups in ("family", None):
        training = replace(fit._training, factors=scores, options=fit.options | {"groups": groups})
        p_values = replace(fit, _training=training).associate(DS, variables)["p_value"]
        rates.append((p_values < 0.05).mean())
    assert rates[0] < 0.08 and rates[1] > 0.15


def test_what_adjustment_determines_is_nan_with_a_warning(fit):
    ds = DS.assign_coords(born=2000 - DS["age"])
    with pytest.warns(UserWarning, match="Some tests of 'born' are NaN"):
        table = fit.associate(ds, ["born", "sex"], adjust="age")
    assert table["p_adjusted"].isnull().all("factor").values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "agee"}, "'agee'.*'age'"),
        ({"variables": "sample"}, "too many to test"),
        ({"variables": "age", "adjust": "age"}, "only once"),
        ({"survival": ("died", "months")}, "time comes first"),
        ({"survival": ("months", "sex")}, "1 for an event"),
        ({"survival": ("x", "died")}, "negative"),
        ({"survival": "months"}, "two names"),
        ({"factors": ["joint_9"]}, "Unknown factor"),
    ],
)
def test_mistakes_are_named(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit.associate(DS, **options)


def test_survival_names_its_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels.duration.hazard_regression", None)
    with pytest.raises(ImportError, match="'statistics' extra"):
        fit.associate(DS, survival=OUTCOME)


@pytest.mark.parametrize("name", ["months", "died"])
def test_survival_counts_as_a_covariate_if_its_time_or_event_was_one(name):
    pytest.importorskip("statsmodels")
    supervised = DS.sifa.fit(name, ranks=(1, 1, 1), estimation="bayes")
    with pytest.warns(UserWarning, match=f"had '{name}' among its covariates"):
        table = supervised.associate(DS, "age", survival=("months", "died"))
    assert table["was_covariate"].values.tolist() == [False, True]
