"""Doubtful samples are named, with the cause, and sound ones are left alone."""

import numpy as np
import pytest
from mixed_views import mixed
from places import ROOT
from toy import chunked, with_gaps

import mvfa
from mvfa.core.statistics.mismatch import log_tail

SHARED = {"joint": 4, "a": 1, "b": 1}


def swapped(ds, view, one, other):
    ds = ds.copy(deep=True)
    ds[view].values[[one, other]] = ds[view].values[[other, one]]
    return ds


def findings(table):
    return {tuple(row) for row in table[["sample", "view", "finding", "matches"]].values}


@pytest.fixture(scope="module")
def dirty():
    ds = swapped(mixed(100, (60, 50, 40), SHARED, spread=0.4), "b", 3, 60)
    ds["c"][17] += np.random.default_rng(0).normal(0, 4, 40)
    return ds, ds.sifa.fit("x")


EXPECTED = {("s3", "b", "mismatch", "s60"), ("s60", "b", "mismatch", "s3")}
EXPECTED |= {("s17", "c", "noisy", None)}


def test_a_swap_and_a_failed_sample_are_named(dirty, tmp_path):
    ds, fit = dirty
    table = fit.diagnose(ds)
    assert findings(table) == EXPECTED
    assert table["p_adjusted"].is_monotonic_increasing and table["p_adjusted"].max() < 1e-4
    fit.to_netcdf(tmp_path / "fit.nc")
    assert findings(mvfa.open_result(tmp_path / "fit.nc").diagnose(chunked(ds, 30, 20))) == EXPECTED


@pytest.mark.filterwarnings("ignore:.*differ in their noise")
@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_a_fit_that_was_not_robust_can_be_diagnosed(dirty, estimation):
    ds = dirty[0]
    fit = ds.sifa.fit("x", ranks=SHARED, estimation=estimation, robust=False)
    assert findings(fit.diagnose(ds)) == EXPECTED


def test_a_large_fit_names_a_failed_sample_that_it_does_not_keep_in_detail(dirty, monkeypatch):
    monkeypatch.setattr("mvfa.fitting.bayes.result.DETAILED_SAMPLES", 34)  # Every third sample.
    fit = dirty[0].sifa.fit("x")
    assert {3, 60} <= set(fit._model.anchors.rows) and 17 not in fit._model.anchors.rows
    doubts = fit._training.doubts
    assert set(zip(doubts.row, doubts.view, doubts.match, strict=True)) == {
        (3, 1, 60),
        (60, 1, 3),
        (17, 2, -1),
    }


def test_a_swap_is_found_among_counts_gaps_and_absent_views():
    likelihood = {"a": "counts"}
    ds = with_gaps(mixed(150, (60, 50, 40), SHARED, likelihood, spread=0.4), 0.2, 0.1)
    whole = np.flatnonzero(np.all([x.notnull().any(x.dims[1]) for x in ds.values()], axis=0))
    one, other = whole[:2]
    ds = swapped(ds, "a", one, other)
    found = findings(ds.sifa.fit(likelihood=likelihood).diagnose(ds))
    assert found == {(f"s{i}", "a", "mismatch", f"s{j}") for i, j in [(one, other), (other, one)]}


def test_of_two_views_either_may_be_the_wrong_one():
    ds = swapped(mixed(100, (60, 50), SHARED, spread=0.4), "b", 3, 60)
    table = ds.sifa.fit().diagnose(ds)
    assert sorted(table["sample"] + table["view"]) == ["s3a", "s3b", "s60a", "s60b"]


def test_a_sample_far_out_on_a_factor_is_extreme():
    ds = mixed(100, (60, 50), spread=0.4)
    sound = ds.sifa.fit()
    own = sound.loadings["a"].sel(factor="a_1") * sound.factors.sel(factor="a_1").std()
    ds["a"][9] += 7 * own.values
    assert findings(ds.sifa.fit().diagnose(ds)) == {("s9", "a", "extreme", None)}


def test_sound_studies_seldom_get_a_finding():
    studies = [mixed(60, (40, 30), {"joint": 2, "a": 1}, spread=0.4, seed=k) for k in range(20)]
    assert sum(len(ds.sifa.fit().diagnose(ds)) > 0 for ds in studies) <= 3


def test_the_tail_of_a_quadratic_form_matches_a_simulation():
    weights = np.array([0.48, 0.4, 0.3, -9.0, -2.0, -0.7])
    draws = np.random.default_rng(0).chisquare(1, (2_000_000, 6)) @ weights
    levels = np.array([2.0, 4.0, 6.0])
    simulated = np.log(np.mean(draws[:, None] > levels, axis=0))
    np.testing.assert_allclose(log_tail(levels, weights), simulated, atol=0.3)


def test_the_plot_names_them(dirty):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ds, fit = dirty
    for data in (None, ds):
        ax = fit.plot.diagnostics(data)
        assert {"s17", "s3 suits s60", "s60 suits s3"} <= {x.get_text() for x in ax.texts}
        pyplot.close(ax.figure)


def test_an_older_archive_says_to_fit_again():
    old = mvfa.open_result(ROOT / "io" / "v2" / "bayes_counts_binary.nc")
    for name in ("sample_noise", "gross_entries"):
        with pytest.raises(ValueError, match="Fit the model again"):
            getattr(old, name)
