"""Samples that belong together: in shares, tests, resamples and folds."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from known_factors import ONE, single, total, views_of
from sklearn.linear_model import LinearRegression
from toy import RANKS, chunked, toy

import mvfa
from mvfa.analyses.cross_validate import _folds
from mvfa.cli import main
from mvfa.core.regression.ridge import ridge
from mvfa.core.statistics.driven_variance import Regression
from mvfa.fitting.options import Options
from mvfa.fitting.study import Study


def visits(n_subjects=30, size=5, seed=0, within=0.5):
    generator = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), size)
    u = generator.normal(generator.standard_normal(n_subjects)[subject], within)
    arm = (generator.permutation(n_subjects) % 2)[subject]
    names = np.array([f"s{i:03}" for i in subject])
    return u, {"subject": names, "arm": arm, "age": generator.standard_normal(len(u))}


def test_variance_components_are_those_of_a_one_way_analysis_of_variance():
    u, _ = visits()
    found = Regression.fit(
        np.empty((150, 0)), np.empty((0, 0)), u[:, None], np.ones(150), np.arange(150) // 5
    )
    within = u.reshape(30, 5).var(axis=1, ddof=1).mean()
    between = u.reshape(30, 5).mean(axis=1).var(ddof=1) - within / 5
    np.testing.assert_allclose(found.components[:, 0], [within, between])


def test_numbered_subjects_are_labels_and_a_new_one_is_unknown():
    u, coords = visits()
    ds = single(u, 0.5, subject=np.arange(150) // 5, age=coords["age"])
    fit = ds.sifa.fit(["age", "subject"], groups="subject", estimation="bayes", **ONE)
    assert fit.coefficients.sizes["covariate"] == 30
    with pytest.warns(UserWarning, match="'subject' for"):
        new = fit.transform(ds.assign_coords(subject=ds["subject"] + 30 * (ds["subject"] > 9)))
        unknown = fit.transform(ds.drop_vars("subject"))
    np.testing.assert_allclose(new[:50], fit.factors[:50])
    np.testing.assert_allclose(new[50:], unknown[50:])


def test_a_ridge_leaves_out_whole_groups():
    generator, groups = np.random.default_rng(0), np.arange(40) // 5
    x = generator.standard_normal((40, 3))
    x -= x.mean(axis=0)
    y = generator.normal(x[:, :1], 1e-3)
    y -= y.mean()
    for group, found in enumerate(np.split(ridge(x, y, groups).left_out, 8)):
        others = LinearRegression().fit(x[groups != group], y[groups != group])
        np.testing.assert_allclose(found, others.predict(x[groups == group]), atol=2e-4)


def test_a_random_label_of_subjects_is_not_predicted_from_their_other_visits():
    generator, subject = np.random.default_rng(0), np.arange(240) // 12
    values = generator.normal(generator.standard_normal((20, 8))[subject], 0.2)
    values = generator.normal(values @ generator.standard_normal((8, 30)), 0.2)
    ds = mvfa.from_arrays({"a": values})
    ds = ds.assign_coords(subject=("sample", subject), arm=("sample", subject % 2 > 0))
    fits = (ds.sifa.fit("arm", groups=x, ranks={"joint": 8}, n_starts=1) for x in ("subject", None))
    grouped, plain = (fit.predict_covariate(ds, "arm").max("level").mean() for fit in fits)
    assert grouped < 0.62 and plain > 0.7


def test_labels_of_subjects_get_no_share_once_the_groups_are_known():
    shares = []
    for seed in range(8):
        u, coords = visits(40, 4, seed)
        z = np.random.default_rng(99 + seed).standard_normal((40, 15)).repeat(4, axis=0)
        ds = single(u, z=z, **coords)
        shares.append([total(ds.sifa.fit("z", groups=g, **ONE))[0] for g in (None, "subject")])
    ignoring, knowing = np.mean(shares, axis=0)
    assert ignoring > 0.18
    assert abs(knowing) < 0.08


def test_a_term_of_many_levels_is_a_random_effect():
    u, coords = visits(200, 2, within=1.0)
    ds = single(u + coords["arm"], noise=0.1, **coords)
    fit = ds.sifa.fit(["subject", "arm"])
    assert "random effect" in fit.options["estimation_reason"]
    with pytest.warns(UserWarning, match="random effect"), pytest.warns(match="collinear"):
        free = ds.sifa.fit(["subject", "arm"], **ONE)
    for each in (fit, free):
        shares = each.covariate_effects()["adjusted_share"][0]
        np.testing.assert_allclose(shares, np.array([1, 0.25, 1]) / 2.25, atol=0.08)
    truth = np.random.default_rng(0).standard_normal(200).repeat(2) + coords["arm"]
    errors = []
    for each in (fit, free):
        slope = np.polyfit(each.factors.values[:, 0], u + coords["arm"], 1)[0]
        errors.append(np.var(slope * each.factor_means.values[:, 0] - truth))
    assert errors[0] < 0.8 * errors[1]


def test_between_and_within_terms_get_the_p_values_of_their_t_tests():
    u, coords = visits(seed=3)
    u += 0.1 * coords["age"] + 0.3 * coords["arm"]
    ds, options = single(u, **coords), ONE | {"groups": "subject", "n_permutations": 1999}
    means, arm = u.reshape(30, 5).mean(axis=1), coords["arm"][::5]
    expected = scipy.stats.ttest_ind(means[arm == 0], means[arm == 1]).pvalue
    assert abs(ds.sifa.test_covariates("arm", **options).p_value.item() - expected) < 0.04
    pair = (x - x.reshape(30, 5).mean(axis=1).repeat(5) for x in (u, coords["age"]))
    r = np.corrcoef(*pair)[0, 1]
    test = ds.sifa.test_covariates("age", **options)
    np.testing.assert_allclose(test.statistic, r**2, rtol=0.02)
    assert abs(test.p_value.item() - scipy.stats.f.sf(119 * r**2 / (1 - r**2), 1, 119)) < 0.04
    with pytest.warns(UserWarning, match="collinear"):
        both = ds.sifa.test_covariates(["subject", "arm"], **options).p_value.values[0]
    assert both[0] < 0.002
    assert abs(both[1] - expected) < 0.04


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_a_bootstrap_draws_whole_groups(estimation):
    u, coords = visits(40, 6, within=0.2)
    ds = single(u + 2 * coords["arm"], noise=0.1, **coords)
    fit = ds.sifa.fit("arm", groups="subject", estimation=estimation, **ONE)
    found = ds.sifa.bootstrap("arm", ranks=fit, n_resamples=40).coefficients
    np.testing.assert_allclose(found["estimate"], fit.coefficients, rtol=1e-4)
    expected = np.sqrt(fit.factor_variance.item() * 4 / 40)
    np.testing.assert_allclose(found["std"], expected, rtol=0.3)


def test_folds_keep_groups_together():
    ds = toy().assign_coords(subject=("sample", np.arange(60) % 12))
    study = Study(ds, None, Options(groups="subject"))
    folds = study.folds(4).reshape(5, 12)
    assert (folds == folds[0]).all()
    assert np.bincount(folds[0]).tolist() == [3] * 4
    hidden = np.hstack(_folds(study, [ds["a"].values, ds["b"].values], "views", 3)).reshape(
        5, 12, 2
    )
    assert (hidden == hidden[0]).all()
    assert ((hidden >= 0).sum(axis=2) == 1).all()
    with pytest.raises(ValueError, match="more than the 12 groups of 'subject'"):
        ds.sifa.select_ranks(method="lcv", groups="subject", n_folds=13)


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_variance_explained_by_group(estimation, tmp_path):
    u = np.random.default_rng(0).standard_normal((90, 3))
    site = np.repeat(["north", "east", "west"], 30)
    u[site == "east", 1] = 0
    ds = views_of(u, 50, site=site)
    ds["b"][60:] = np.nan
    fit = chunked(ds, 40, 20).sifa.fit(ranks=(1, 1, 1), groups="site", estimation=estimation)
    fit.to_netcdf(tmp_path / "fit.nc")
    shares = mvfa.open_result(tmp_path / "fit.nc").variance_explained(by="group")
    assert shares.dims == ("group", "view", "factor")
    signal = fit.reconstruct(shrink=False)["a"].compute() - fit.means["a"]
    parts = signal, ds["a"] - ds["a"].mean("sample")
    explained, whole = ((x**2).sum("a_id").groupby("site").sum() for x in parts)
    np.testing.assert_allclose(shares.sel(view="a").sum("factor"), explained / whole, rtol=1e-3)
    assert shares.loc["east", "a", "a_1"] < 0.05 < 0.2 < shares.loc["north", "a", "a_1"]
    assert shares.loc["west", "b"].isnull().all()


def test_groups_in_the_estimator_and_the_command(tmp_path):
    ds = toy().assign_coords(subject=("sample", [f"p{i % 12}" for i in range(60)]))
    table = ds["a"].to_pandas().assign(subject=ds["subject"].values)
    result = mvfa.SIFA(groups="subject", ranks={"joint": 1}).fit(table).result_
    assert result.variance_explained(by="group").shape == (12, 1, 1)
    ds["a"].to_pandas().to_csv(tmp_path / "a.csv")
    table[["subject"]].assign(dose=ds["x"].values[:, 0]).to_csv(tmp_path / "sheet.csv")
    files = [str(tmp_path / name) for name in ("a.csv", "sheet.csv", "fit.nc")]
    flags = ["--groups", "subject", "--ranks", "joint=3", "-q"]
    assert main(["fit", files[0], "--covariates", files[1], "-o", files[2], *flags]) == 0
    options = mvfa.open_result(files[2]).options
    assert (options["groups"], options["covariates"]) == ("subject", ["dose"])


def test_bad_groups_are_refused():
    ds = toy().assign_coords(pair=("sample", np.arange(60) % 2))
    ds["gaps"] = xr.DataArray(np.where(np.arange(60) == 4, np.nan, 1), dims="sample")
    for groups, error, words in [
        ("x", ValueError, "no coordinate along 'sample'.*'pair'"),
        ("gaps", ValueError, "missing for the samples 's4'"),
        (np.arange(60), TypeError, "name of a coordinate"),
    ]:
        with pytest.raises(error, match=words):
            ds.sifa.fit(ranks=RANKS, groups=groups)
    with pytest.raises(ValueError, match="at least 5"):
        ds.sifa.bootstrap(ranks=RANKS, groups="pair")
    with pytest.raises(ValueError, match="needs a fit with groups="):
        ds.sifa.fit(ranks=RANKS).variance_explained(by="group")
