"""`SIFAResult.reproducibility`."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mixed_views import LINKED, mixed
from places import ROOT
from scipy import stats
from sklearn.linear_model import Ridge
from toy import chunked

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
FROZEN = ROOT / "io"
DS = mixed(60, (20, 15, 12), {"joint": 1, ("a", "b"): 1, "c": 1})


@functools.cache
def reference():
    fit = DS.sifa.fit(["x", "site"])
    return fit, fit.reproducibility(DS, 4)


@pytest.fixture
def refits(monkeypatch):
    """The Dataset, the covariates, the options and the result of each later call of fit."""
    calls, original = [], mvfa.SIFAAccessor.fit

    def recording(self, covariates=None, **options):
        calls.append((self._ds, covariates, options, original(self, covariates, **options)))
        return calls[-1][-1]

    monkeypatch.setattr(mvfa.SIFAAccessor, "fit", recording)
    return calls


def test_sound_factors_come_again_in_their_views():
    fit, found = reference()
    assert found["factor"].values.tolist() == ["joint_1", "a+b_1", "c_1"]
    assert found["recurrence"].min() > 0.98
    assert found["in_view"].values.tolist() == [[1, 1, 1], [1, 1, 0], [0, 0, 1]]
    shares = fit.variance_explained().sel(source=["joint", "partial"]).sum("source")
    np.testing.assert_allclose(found["shared"], shares)


def test_the_figures_are_those_of_the_subsamples_fitted_by_hand(refits):
    ds = DS.assign(a=DS["a"] + 0)
    ds["a"][:, 0] = np.arange(60)  # It tells which samples a refit had.
    fit = ds.sifa.fit(["x", "site"])
    found, shares, best = fit.reproducibility(ds, 3), [], []
    for subsample, *_ in refits[1:4]:
        rows = subsample["a"].values[:, 0].astype(int)
        assert len(set(rows)) == 48
        again = ds.isel(sample=rows).sifa.fit(["x", "site"])
        shares.append(
            again.variance_explained().drop_sel(source=["individual", "noise"]).sum("source")
        )
        size = fit.factors.shape[1]
        correlations = np.corrcoef(fit.factors[rows].T, again.factors.T)[:size, size:]
        best.append(np.abs(correlations).max(axis=1))
    np.testing.assert_allclose(found["recurrence"], np.median(best, axis=0), atol=1e-6)
    spread = np.sqrt(np.mean((np.array(shares) - found["shared"].values) ** 2, axis=0))
    upper = np.minimum(found["shared"] + stats.t(3).ppf(0.975) * 2 * spread, 1)
    np.testing.assert_allclose(found["upper"], upper, atol=1e-5)


def test_a_factor_that_rests_on_chance_does_not_come_again():
    noise = np.random.default_rng(0).standard_normal((60, 300))
    ds = DS[["a"]].assign(b=(("sample", "noise_id"), noise))
    with pytest.warns(UserWarning, match="differ in their noise"):
        fit = ds.sifa.fit(ranks={"a": 2, "b": 2})
    recurrence = fit.reproducibility(ds, 8)["recurrence"]
    assert recurrence.sel(factor=["b_1", "b_2"]).max() < 0.9 < recurrence.sel(factor="a_1")


def test_an_archive_chunks_and_another_order_give_the_same(tmp_path):
    fit, expected = reference()
    fit.to_netcdf(tmp_path / "fit.nc")
    ds = chunked(DS[["c", "a", "b"]].drop_vars(["x", "site"]), 25, 8).isel(
        sample=slice(None, None, -1)
    )
    found = mvfa.open_result(tmp_path / "fit.nc").reproducibility(ds, 4)
    xr.testing.assert_allclose(found, expected, atol=1e-5)


def test_refits_get_whole_groups_and_all_options(refits):
    ds = mixed(60, (20, 30), likelihood=LINKED).assign_coords(donor=("sample", np.arange(60) // 4))
    dose = pd.Series(np.where(np.arange(60) % 9, ds["x"], np.nan), ds.get_index("sample"), name="d")
    options = {"likelihood": LINKED, "size_factors": {"a": "depth"}, "groups": "donor"}
    with pytest.warns(UserWarning, match="unknown for 7"):
        fit = ds.sifa.fit(dose, covariate_model=mvfa.Spline(n_knots=4), max_rank=3, **options)
    fit.reproducibility(ds.drop_vars(["depth", "donor"]), 2)
    subsample, covariates, _, refit = refits[-1]
    donors = subsample[refit.options["groups"]].values
    assert np.unique(donors, return_counts=True)[1].tolist() == [4] * 12
    rows = np.isin(ds["donor"], donors)
    np.testing.assert_array_equal(*covariates.values(), dose[rows])
    sizes = refit.size_factors["a"].values / ds["depth"].values[rows]
    np.testing.assert_allclose(sizes, sizes[0])
    for name in ("likelihood", "covariate_model", "max_rank", "estimation"):
        assert refit.options[name] == fit.options[name]


def test_a_regressor_is_fitted_again_unless_an_archive_has_lost_it(tmp_path, refits):
    ds = mixed(40, (8, 8), spread=0)
    fit = ds.sifa.fit("x", ranks=(1, 1, 1), covariate_model=Ridge(alpha=3.0), n_starts=1)
    fit.reproducibility(ds, 2)
    assert refits[-1][-1].options["covariate_model"]["regressor"].startswith("Ridge(alpha=3.0")
    fit.to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"regressor.*fit the model again"):
        mvfa.open_result(tmp_path / "fit.nc").reproducibility(ds, 2)


def test_no_factors_and_one_view():
    ds = mixed(40, (8, 8), spread=0)
    empty = ds.sifa.fit(ranks={}).reproducibility(ds, 2)
    assert empty.sizes == {"factor": 0, "view": 2} and not empty["upper"].any()
    single = ds.sifa.fit(views="a").reproducibility(ds, 2)
    assert single["recurrence"].min() > 0.5 and single["upper"].item() == 0


def test_older_archives_work_unless_their_search_was_another(tmp_path):
    for version in ("v1", "v2"):
        ds = xr.load_dataset(FROZEN / version / "input.nc")
        found = mvfa.open_result(FROZEN / version / "linear.nc").reproducibility(ds, 2)
        assert found["recurrence"].min() > 0.9
    mvfa.open_result(FROZEN / "v2" / "bayes_linear.nc").to_netcdf(tmp_path / "again.nc")
    with pytest.raises(ValueError, match=r"version 2.*Fit the model again"):
        mvfa.open_result(tmp_path / "again.nc").reproducibility(ds)


@pytest.mark.parametrize(
    ("ds", "message"),
    [
        (DS.drop_vars("b"), "lacks the views 'b'"),
        (DS.isel(sample=slice(1, None)), "lacks the samples 's0'"),
        (DS.isel(sample=slice(1, None)).drop_vars("sample"), "has 59 samples and the fit has 60"),
        (DS.isel(a_id=slice(3)), "'a' has other features"),
        (DS.assign_coords(a_id=np.arange(20)), "lacks the fitted features"),
    ],
)
def test_other_data_are_refused(ds, message):
    with pytest.raises(ValueError, match=message):
        reference()[0].reproducibility(ds)


def test_too_few_groups_and_a_view_that_a_subsample_loses_are_refused():
    ds = mixed(40, (8, 8), spread=0).assign_coords(batch=("sample", np.arange(40) // 4))
    fit = ds.sifa.fit(ranks=(1, 0, 0), groups="site", n_starts=1, views=["a", "b"], tol=1e-3)
    with pytest.raises(
        ValueError, match="a fifth of the groups, and needs at least 5; the fit has 3"
    ):
        fit.reproducibility(ds)
    ds["b"][4:] = np.nan
    with pytest.raises(ValueError, match=r"80% cannot be fitted\. View 'b' has no observed value"):
        ds.sifa.fit(ranks={"a": 1}, groups="batch").reproducibility(ds)
