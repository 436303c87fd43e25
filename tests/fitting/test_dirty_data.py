"""Gross entries and noisy samples leave the fit as it would be without them."""

import numpy as np
import pytest
import xarray as xr
from mixed_views import BLOCKS, blocks_of, mixed, shrink_the_pilot
from toy import chunked, with_gaps

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
CLEAN = mixed(100, (60, 40), spread=0.4)
SLIPS = [(7, 11), (30, 11), (52, 3)]


def spoiled(ds):
    """With gross entries in view a, and a failed sample in view b."""
    ds = ds.copy(deep=True)
    for row, column in SLIPS:
        ds["a"][row, column] += 300
    ds["b"][17] = ds["b"].mean("sample") + np.random.default_rng(0).normal(0, 6, ds["b"].shape[1])
    return ds


def listed(fit):
    return set(fit.gross_entries[["view", "sample", "feature"]].itertuples(False, None))


def assert_like(fit, other, least=0.98):
    assert blocks_of(fit) == blocks_of(other) == BLOCKS
    sound = fit.factors.drop_sel(sample="s17")
    assert np.abs(xr.corr(sound, other.factors, "sample")).min() > least
    assert abs(fit.variance_explained() - other.variance_explained()).max() < 0.02


@pytest.fixture(scope="module")
def fit():
    return spoiled(CLEAN).sifa.fit("x")


def test_clean_data_keep_their_results():
    robust, plain = (CLEAN.sifa.fit("x", robust=flag) for flag in (True, False))
    xr.testing.assert_allclose(robust.factors, plain.factors)
    assert robust.gross_entries.empty and (robust.sample_noise == 1).all()


@pytest.mark.parametrize(("absent", "scattered"), [(0, 0), (0.2, 0.1)])
def test_dirty_data_give_the_clean_fit(absent, scattered):
    clean = with_gaps(CLEAN, absent, scattered, seed=1)
    dirty = spoiled(clean)
    before = dirty.copy(deep=True)
    fit = dirty.sifa.fit("x")
    assert_like(fit, clean.sifa.fit("x"))
    slips = [at for at in SLIPS if clean["a"][at].notnull()]
    assert slips and listed(fit) >= {("a", f"s{row}", f"a{column}") for row, column in slips}
    assert fit.sample_noise.sel(view="b").idxmax() == "s17"
    lacking = [dirty[name].isnull().all(f"{name}_id") for name in "ab"]
    np.testing.assert_array_equal(fit.sample_noise.isnull(), np.transpose(lacking))
    xr.testing.assert_identical(dirty, before)


def test_without_robust_the_same_data_mislead():
    plain = spoiled(CLEAN).sifa.fit("x", robust=False, estimation="bayes")
    assert plain.gross_entries.empty and (plain.sample_noise == 1).all()
    assert abs(plain.variance_explained() - CLEAN.sifa.fit("x").variance_explained()).max() > 0.1


def test_the_table_has_the_value_and_what_was_expected(fit):
    table = fit.gross_entries
    np.testing.assert_allclose(table["value"], [CLEAN["a"][at] + 300 for at in SLIPS])
    np.testing.assert_allclose(table["expected"], [CLEAN["a"][at] for at in SLIPS], atol=2)
    assert "1 doubtful sample (see diagnose), 3 gross entries" in fit.summary()
    assert fit.impute(spoiled(CLEAN))["a"][7, 11] > 280


def test_a_sample_s_noise_is_its_variance_over_the_usual_one():
    ds = mixed(100, (300, 20), spread=0)  # The noise has the deviation exp(-0.5).
    ratios = np.array([4.0, 9.0, 25.0])
    deviations = np.exp(-0.5) * np.sqrt(ratios - 1)[:, None]
    ds["a"][:3] += np.random.default_rng(0).normal(0, deviations, (3, 300))
    noise = ds.sifa.fit().sample_noise.sel(view="a")
    np.testing.assert_allclose(noise[:3], ratios, rtol=0.25)  # Three standard errors.
    assert abs(np.log(noise[3:])).max() < 0.4


def test_new_samples_and_archives_are_screened_alike(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    again = mvfa.open_result(tmp_path / "fit.nc")
    assert again.gross_entries.equals(fit.gross_entries)
    xr.testing.assert_identical(again.sample_noise, fit.sample_noise)
    np.testing.assert_allclose(again.transform(spoiled(CLEAN)), fit.factors, atol=1e-8)
    new, gappy = (CLEAN.isel(sample=[40]).copy(deep=True) for _ in range(2))
    new["a"][0, 5] = -500
    gappy["a"][0, 5] = np.nan
    xr.testing.assert_allclose(again.transform(new), again.transform(gappy))


def test_chunks_change_nothing(fit):
    lazy = chunked(spoiled(CLEAN), 30, 25).sifa.fit("x")
    xr.testing.assert_allclose(lazy.factors, fit.factors, atol=1e-5)
    assert listed(lazy) == listed(fit)


@pytest.mark.parametrize("shape", [(60, (200, 160)), (300, (30, 24))], ids=["wide", "tall"])
def test_a_view_that_is_too_large_to_hold_is_screened_too(shape, monkeypatch):
    dirty = spoiled(mixed(*shape, spread=0.4))
    held = dirty.sifa.fit("x")
    shrink_the_pilot(monkeypatch)
    streamed = chunked(dirty, 200, 150).sifa.fit("x")
    assert "The search saw" in streamed.rank_selection.reason
    assert listed(streamed) >= {("a", f"s{row}", f"a{column}") for row, column in SLIPS}
    assert streamed.sample_noise.sel(view="b").idxmax() == "s17"
    assert_like(streamed, held)


def test_the_shares_of_groups_are_not_spoiled():
    dirty, clean = (
        ds.sifa.fit("x", groups="site", ranks=BLOCKS, estimation="bayes")
        for ds in (spoiled(CLEAN), CLEAN)
    )
    change = dirty.variance_explained(by="group") - clean.variance_explained(by="group")
    assert abs(change).max() < 0.04


@pytest.mark.parametrize("size", [3, 5])
def test_the_markers_of_a_subgroup_stay(size):
    ds = CLEAN.copy(deep=True)
    ds["a"][:size, :8] += 15
    fit = ds.sifa.fit()
    assert fit.gross_entries.empty and fit.sample_noise.max() < 2
    member = xr.DataArray(np.arange(100) < size, dims="sample")
    assert abs(xr.corr(fit.factors, member, "sample")).max() > 0.95


def test_a_sample_with_many_mutations_is_not_noisy():
    generator = np.random.default_rng(0)
    calls = generator.random((100, 40)) < np.where(np.arange(100) < 3, 0.6, 0.12)[:, None]
    ds = CLEAN.assign(b=CLEAN["b"].copy(data=calls * 1.0))
    fit = ds.sifa.fit(likelihood={"b": "gaussian"})
    assert (fit.sample_noise == 1).all() and "noisy" not in fit.diagnose(ds)["finding"].values


def test_the_lipids_of_nutrimouse_stay():
    fit = mvfa.datasets.load_nutrimouse().sifa.fit(["genotype", "diet"])
    assert fit.gross_entries.empty
    assert fit.variance_explained().sel(view="lipid", source="noise") < 0.1


def test_the_paper_s_estimator_warns_and_changes_nothing():
    dirty = spoiled(mixed(100, (60, 40), spread=0))
    with pytest.warns(UserWarning) as caught:
        warned = dirty.sifa.fit(ranks=BLOCKS, estimation="ml")
    text = " ".join(str(warning.message) for warning in caught)
    assert "gross entries" in text and "a11" in text and "s17" in text
    with pytest.warns(UserWarning, match="differ in their noise"):
        plain = dirty.sifa.fit(ranks=BLOCKS, estimation="ml", robust=False)
    xr.testing.assert_equal(warned.factors, plain.factors)


def test_an_expected_count_stays_within_the_sample_s_depth(tmp_path):
    ds = mixed(likelihood={"a": "counts"})
    ds.sifa.fit(likelihood={"a": "counts"}, robust=False).to_netcdf(tmp_path / "fit.nc")
    fit = mvfa.open_result(tmp_path / "fit.nc")
    greatest = (np.maximum(ds["a"], fit.reconstruct()["a"]) / fit.size_factors["a"]).max("sample")
    far_out = fit.inverse_transform(fit.factors[:20] * 30)["a"]
    np.testing.assert_allclose(far_out.max("sample")[0], greatest[0])
    assert far_out.max() < ds["a"].sum("a_id").median()
    assert (far_out <= greatest * (1 + 1e-9)).all()


def test_rare_mutations_that_meet_in_three_samples_make_no_factor():
    """Fitted as Gaussian, they correlate perfectly. Common ones that agree do make a factor."""
    generator = np.random.default_rng(0)
    calls = generator.random((200, 40)) < 0.1
    calls[:, :3] = (np.arange(200) < 3)[:, None]
    calls[:, 3:8] = (generator.random((200, 1)) < 0.4) ^ (generator.random((200, 5)) < 0.1)
    ds = xr.Dataset({"calls": (("sample", "gene"), 1.0 * calls)})
    options = {"likelihood": {"calls": "gaussian"}, "estimation": "bayes"}
    assert ds.sifa.fit(robust=False, **options).factors.shape[1] == 2
    (loadings,) = abs(ds.sifa.fit(**options).loadings["calls"].values.T)
    assert set(np.argsort(-loadings)[:5]) == set(range(3, 8))
