"""Other names and signs change nothing else, and last through archives and refits."""

import pytest
import xarray as xr
from mixed_views import mixed
from toy import with_gaps

import mvfa

RANKS = {"joint": 2, "a": 1, "b": 1}
NEW = {"joint_1": "dose response", "b_1": "=own"}
FLIPPED = ["dose response", "a_1"]
OPTIONS = {
    "ml": {"estimation": "ml"},
    "counts": {"likelihood": {"a": "counts"}},
    "spline": {"estimation": "bayes", "covariate_model": "spline"},
}


@pytest.fixture(scope="module", params=OPTIONS)
def fits(request):
    options = OPTIONS[request.param]
    ds = with_gaps(mixed(60, (20, 15), RANKS, options.get("likelihood"), spread=0), 0.2, 0.05)
    fit = ds.sifa.fit("x", ranks=RANKS, **options)
    return ds, fit, fit.rename(NEW).flip(FLIPPED), options


def expected(array, signed=True):
    names = [NEW.get(name, name) for name in array["factor"].values]
    array = array.assign_coords(factor=names)
    return array * xr.where(array["factor"].isin(FLIPPED) & signed, -1, 1)


def test_only_names_and_signs_change(fits, tmp_path):
    ds, fit, changed, _ = fits
    changed.to_netcdf(tmp_path / "fit.nc")
    for other in (changed, mvfa.open_result(tmp_path / "fit.nc")):
        for name in ("factors", "factor_means"):
            xr.testing.assert_allclose(getattr(other, name), expected(getattr(fit, name)))
        xr.testing.assert_allclose(other.loadings["a"], expected(fit.loadings["a"]))
        xr.testing.assert_allclose(other.transform(ds), expected(fit.factors), atol=1e-6)
        xr.testing.assert_allclose(other.partial_effect("x"), expected(fit.partial_effect("x")))
        effects = fit.covariate_effects(by="factor")
        xr.testing.assert_allclose(other.covariate_effects(by="factor"), expected(effects, False))
        xr.testing.assert_allclose(other.impute(ds), fit.impute(ds))
        xr.testing.assert_allclose(other.predict(ds), fit.predict(ds))
        xr.testing.assert_allclose(other.predict_covariate(ds, "x"), fit.predict_covariate(ds, "x"))
        assert other.leading == [NEW.get(name, name) for name in fit.leading]
        assert other.ranks == fit.ranks and "dose response" in other.summary()


def test_ranks_carries_both(fits):
    ds, fit, changed, options = fits
    again = ds.sifa.fit("x", ranks=changed, **options)
    xr.testing.assert_allclose(again.factors, changed.factors, atol=1e-6)
    if "covariate_model" not in options:
        plain, named = (ds.sifa.bootstrap("x", ranks=x, n_resamples=3) for x in (fit, changed))
        xr.testing.assert_allclose(
            named.loadings["a"]["upper"][:, 0], expected(plain.loadings["a"]["lower"])[:, 0]
        )
        shares = plain.covariate_effects(by="factor")
        xr.testing.assert_allclose(named.covariate_effects(by="factor"), expected(shares, False))
        test = ds.sifa.test_covariates("x", ranks=changed, n_permutations=9)
        assert test.by_factor["factor"].values.tolist() == changed.factors["factor"].values.tolist()


def test_a_name_follows_its_loadings_and_not_its_place():
    ds = mixed(80, (30, 20), {"joint": 2}, spread=0.3)
    fit = ds.sifa.fit().rename({"joint_1": "first"})
    signal = fit.reconstruct("joint", factors=["joint_2"])
    again = (ds + 2 * signal).sifa.fit(ranks=fit)
    assert again.factors["factor"].values.tolist() == ["joint_2", "first"]
    assert xr.corr(again.factors, fit.factors, "sample").min() > 0.95
    with pytest.warns(UserWarning, match="'first' have their names from"):
        mixed(80, (30, 20), {"joint": 2}, seed=1).sifa.fit(ranks=fit)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [({"joint_9": "x"}, "Unknown factor"), ({"a_1": "b_1"}, "Several"), ({"a_1": " "}, "blank")],
)
def test_bad_names_are_refused(mapping, message):
    with pytest.raises(ValueError, match=message):
        mixed().sifa.fit().rename(mapping)
