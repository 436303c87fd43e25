"""The choice of ranks."""

from collections import Counter

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from toy import RANKS, chunked, toy, with_gaps

import mvfa
from mvfa.core.blocks import Block, Layout
from mvfa.core.ml import detection, rank_search
from mvfa.core.ml.data import Data
from mvfa.core.ml.view_forms import DenseView
from mvfa.engines.ml import routes

TRUE = {"joint": 2, "view1": 3, "view2": 3}


def test_the_variance_rule_reproduces_the_papers_gtex_ranks(shared):
    ds = mvfa.datasets.fetch_gtex(shared / "data" / "GTEx_data.mat")
    found = ds.sifa.select_ranks(method="variance", threshold=0.9)
    assert found.signal_ranks == {"muscle": 50, "blood": 31, "skin": 46, "total": 76}
    assert found.ranks == {"joint": 26, "muscle": 24, "blood": 5, "skin": 20}


def test_the_variance_rule_against_plain_svds():
    ds = toy(sizes=(80, 30))
    centred = [(ds[name] - ds[name].mean("sample")).values for name in "ab"]
    shares = [np.linalg.svd(y, compute_uv=False) ** 2 for y in (*centred, np.hstack(centred))]
    a, b, total = (int(np.argmax(np.cumsum(s) / s.sum() >= 0.95)) + 1 for s in shares)
    found = chunked(ds, 25, 25).sifa.select_ranks(method="variance", threshold=0.95)
    assert found.ranks == {"joint": a + b - total, "a": total - b, "b": total - a}
    assert detection.two_step([50, 31, 46], 76) == (26, [24, 5, 20])
    assert detection.two_step([3, 3, 3], 8) == (1, [2, 2, 2])


def test_cross_validation_picks_the_true_ranks_among_the_papers_candidates():
    candidates = [(1, 2, 2), (2, 2, 2), (3, 2, 2), (1, 3, 3), (2, 3, 3)]
    candidates += [(3, 3, 3), (3, 4, 3), (3, 4, 4), (4, 4, 4)]
    ds = mvfa.datasets.simulate(3)
    found = ds.sifa.select_ranks("x", method="lcv", candidates=candidates, n_starts=1)
    assert found.ranks == TRUE
    assert dict(found.scores.sizes) == {"fold": 10, "candidate": 9}
    assert found.scores.mean("fold").idxmin() == "(2, 3, 3)"


@pytest.mark.parametrize("scale", [None, "view", "feature"])
@pytest.mark.parametrize(
    ("n", "sizes", "gaps"),
    [(45, (70, 9), (0.2, 0)), (300, (12, 9), (0.2, 0)), (60, (12, 9), (0, 0.1))],
)
def test_fold_scores_equal_separate_fits_on_the_training_samples(
    scale, n, sizes, gaps, monkeypatch
):
    monkeypatch.setattr(routes, "SMALL_ENTRIES", 1000)
    ds, reads = with_gaps(toy(n, sizes), *gaps), Counter()
    lazy = chunked(ds, 100, 35, lambda *chunk: reads.update([chunk]))
    options = {"scale": scale, "conditions": "orthogonal", "n_starts": 3}
    found = lazy.sifa.select_ranks("x", method="lcv", candidates=[RANKS], n_folds=3, **options)
    assert max(reads.values()) == (4 if scale == "feature" and n == 45 else 1)
    folds = np.random.default_rng(0).permutation(n) % 3
    for number in range(3):
        fit = ds.isel(sample=folds != number).sifa.fit("x", ranks=RANKS, **options)
        expected = -fit.score(ds.isel(sample=folds == number))
        np.testing.assert_allclose(found.scores[number, 0], expected, atol=0.3)


def test_cross_validation_searches_neighbours():
    assert toy(200, (30, 20)).sifa.select_ranks("x", method="lcv", n_folds=3).ranks == RANKS


def test_many_joint_factors_bring_no_spurious_individual_ones():
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((200, 40))
    views = {
        name: factors @ rng.standard_normal((40, 120)) + rng.standard_normal((200, 120))
        for name in "ab"
    }
    assert mvfa.from_arrays(views).sifa.select_ranks().ranks == {"joint": 40, "a": 0, "b": 0}


@pytest.mark.parametrize(("setting", "model"), [(2, "linear"), (3, "linear"), (4, "spline")])
def test_auto_is_the_default_and_finds_the_true_ranks(setting, model):
    fit = mvfa.datasets.simulate(setting).sifa.fit("x", covariate_model=model)
    assert fit.ranks == fit.rank_selection.ranks == TRUE
    assert fit.rank_selection.scores.idxmin() == "(2, 3, 3)"
    assert "view1 5, view2 5" in fit.summary()


@pytest.mark.parametrize("gaps", [(0.3, 0), (0, 0.2)])
def test_auto_with_gaps(gaps):
    assert with_gaps(toy(150, (40, 30)), *gaps).sifa.select_ranks("x").ranks == RANKS


@pytest.mark.parametrize("strategy", ["compress", "stream"])
def test_auto_out_of_core(strategy):
    fit = chunked(toy(80, (300, 200)), -1, 100).sifa.fit("x", strategy=strategy)
    assert fit.ranks == RANKS
    assert fit.n_passes <= 1 + (2 if strategy == "compress" else 10)  # One tests the noise.


@pytest.mark.parametrize(("n", "sizes"), [(200, (100, 50)), (30, (2000, 10)), (2000, (6, 15))])
def test_pure_noise_gives_rank_zero(n, sizes):
    ds = toy(n, sizes, ranks={}, q=5)
    with pytest.warns(UserWarning, match="No factor stands out from the noise"):
        fit = ds.sifa.fit("x")
    assert fit.ranks == {"joint": 0, "a": 0, "b": 0}
    xr.testing.assert_allclose(fit.reconstruct().isel(sample=0, drop=True), ds.mean("sample"))
    assert "every rank is 0" in fit.summary()


def test_the_noise_edge_is_the_tracy_widom_quantile():
    roots = np.sqrt([500, 200])
    expected = roots.sum() ** 2 + 3.272 * roots.sum() * np.cbrt((1 / roots).sum())
    np.testing.assert_allclose(detection.noise_edge(500, 200), expected, rtol=1e-3)


@pytest.mark.parametrize("dof", [0, 1, 10])
@pytest.mark.parametrize("n_views", [2, 3])
def test_a_shared_factor_gets_back_the_regressions_that_it_saves(n_views, dof):
    view = DenseView(np.random.default_rng(0).standard_normal((50, 8)), np.ones(50, bool), 8)
    data = Data.of_samples([view] * n_views, np.empty((50, 0)))
    apart = Layout([Block((k,), 1) for k in range(n_views)], n_views)
    joint = Layout([Block(tuple(range(n_views)), 1)], n_views)
    rebate = rank_search.penalty(data, apart, dof) - rank_search.penalty(data, joint, dof)
    chance = scipy.stats.chi2(dof, scale=0.5)
    assert rebate == pytest.approx((n_views - 1) * (chance.mean() + 2 * chance.std()) if dof else 0)


def test_the_search_counts_the_covariate_columns_that_are_not_redundant():
    ds = toy(q=3)
    x = ds["x"].values
    ds = ds.assign_coords(x=(("sample", "term"), np.column_stack([x, x.sum(axis=1)])))
    with pytest.warns(UserWarning, match="collinear"):
        penalty = ds.sifa.select_ranks("x").scores["penalty"].sel(candidate="(1, 2, 1)")
    views = [DenseView(view.values, np.ones(60, bool), view.shape[1]) for view in ds.values()]
    layout = Layout([Block((0, 1), 1), Block((0,), 2), Block((1,), 1)], 2)
    assert penalty == pytest.approx(rank_search.penalty(Data.of_samples(views, x), layout, 3))


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize("decimals", [3, 20])
def test_centring_each_batch_adds_no_factor(size, decimals):
    ds = toy(40, (400, 300)).drop_vars("x")
    batch = xr.DataArray(np.arange(40) // size, dims="sample", name="batch")
    centred = (ds.groupby(batch) - ds.groupby(batch).mean()).round(decimals)
    assert centred.sifa.select_ranks().ranks == RANKS


@pytest.mark.parametrize(("sizes", "n_copies"), [((400, 300), 5), ((400, 300), 80), ((15, 12), 80)])
def test_copies_of_samples_add_no_factor(sizes, n_copies):
    rows = np.arange(40 + n_copies) % 40
    ds = toy(40, sizes).isel(sample=rows).drop_vars("sample")
    found = ds.sifa.select_ranks("x")
    assert found.ranks == RANKS
    assert f"{n_copies} samples only repeat others" in found.reason


def test_a_view_that_was_measured_once_for_two_visits_adds_no_factor():
    ds = toy(40, (400, 30), ranks={"a": 2, "b": 1})
    ds["a"].values[:8] = ds["a"].values[8:16]
    assert ds.sifa.select_ranks().ranks == {"joint": 0, "a": 2, "b": 1}


def test_samples_with_more_gaps_than_others_are_no_factors():
    ds, generator = toy(40, (600, 9), ranks={}), np.random.default_rng(0)
    ds["a"].values[generator.random((40, 600)) < np.linspace(0, 0.6, 40)[:, None]] = np.nan
    assert ds.sifa.select_ranks().signal_ranks == {"a": 0, "b": 0}


@pytest.mark.parametrize("width", [1, 2])
def test_a_tiny_view_does_not_hide_what_the_others_share(width):
    ds = toy(100, (30, 20, width), ranks={"joint": 3})
    ranks = ds.sifa.fit(n_starts=1).ranks
    assert (ranks["joint"] + ranks["a+b"], ranks["a"], ranks["b"]) == (3, 0, 0)
    with pytest.warns(UserWarning, match="than 'c' has room for.*partial=True"):
        assert "a+b" not in ds.sifa.select_ranks().ranks


def test_a_partly_shared_block_is_found_and_recovered():
    ranks = {"joint": 1, ("view1", "view3"): 1, "view1": 1, "view2": 2, "view3": 1}
    ds, truth = mvfa.datasets.simulate(
        2, n_features=(100, 60, 80), ranks=ranks, noise_std=(2, 1, 1.5), return_truth=True
    )
    found = ds.sifa.select_ranks("x", partial=True)
    assert found.ranks == {"joint": 1, "view1+view3": 1, "view1": 1, "view2": 2, "view3": 1}
    fit = ds.sifa.fit("x", ranks=found.ranks)
    shared = {"factor": "view1+view3_1"}
    assert abs(xr.corr(fit.factors.sel(shared), truth.factors.sel(shared))) > 0.95
    assert (fit.variance_explained().sel(source="partial") > 0).values.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "aic"}, "'auto', 'variance', 'lcv'"),
        ({"method": "variance", "threshold": 90}, "between 0 and 1"),
        ({"candidates": [RANKS]}, "method='lcv'"),
        ({"method": "lcv", "n_folds": 61}, "60 samples"),
        ({"method": "lcv", "candidates": [(5, 5, 5)]}, "view 'b' 10 factors"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        toy().sifa.select_ranks(**arguments)
