"""Scattered gaps in views that are not held: the fit in memory, in a few reads."""

from collections import Counter
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import xarray as xr
from oracle import assert_matches_oracle
from toy import RANKS, assert_same_fit, chunked, toy, with_gaps

import mvfa  # noqa: F401
from mvfa.engines.jobs import posteriors
from mvfa.engines.ml import reduction, routes, tall_gaps
from mvfa.engines.ml.extrapolation import Extrapolation
from mvfa.engines.passes import tiling

SHAPES = {"wide": (40, (150, 90)), "tall": (500, (12, 9)), "mixed": (60, (200, 9))}
SHAPES["both ways"] = (90, (80, 70))


@contextmanager
def out_of_core(shape=None):
    """Make toy data take the routes of large data, in several tiles and pieces."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(tiling, "TILE_BYTES", 40_000)
        patch.setattr(tiling, "PIECE_ENTRIES", 3000)
        patch.setattr(routes, "SMALL_ENTRIES", 200)
        patch.setattr(reduction, "SMALL_ENTRIES", 200)
        patch.setattr(posteriors, "SLAB_ENTRIES", 2000)
        if shape == "both ways":
            patch.setattr(reduction, "LONGEST_SHORT_SIDE", 0)
            patch.setattr(routes, "_PASS", -1e9)
        yield


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("conditions", "scale"), [("general", "feature"), ("orthogonal", None)])
def test_the_maximum_is_reached_in_few_reads(shape, conditions, scale):
    ds, reads = with_gaps(toy(*SHAPES[shape]), 0.2, 0.05), Counter()
    ds["a"].values += 1e6
    options = {"ranks": RANKS, "conditions": conditions, "scale": scale, "n_starts": 1}
    with out_of_core(shape):
        lazy = chunked(ds, 170, 70, lambda *chunk: reads.update([chunk]))
        fit = lazy.sifa.fit("x", **options)
    assert 2 < max(reads.values()) == fit.n_passes <= (15 if shape == "both ways" else 10)
    assert fit.converged
    assert np.diff(fit.history).min() > 0
    assert_matches_oracle(fit, ds, 1e-7)
    held = ds.sifa.fit("x", **options)
    assert_same_fit(fit, held, 5e-3)
    xr.testing.assert_allclose(fit.variance_explained(), held.variance_explained(), atol=0.02)


@pytest.mark.parametrize("shape", ["wide", "tall", "both ways"])
def test_uneven_gaps_and_features_that_are_empty_constant_or_rare(shape):
    ds = with_gaps(toy(*SHAPES[shape]), 0, 0.02)
    (n, p), values = ds["a"].shape, ds["a"].values
    values[: n // 2, : p // 3] = values[:, -1] = values[4:, -2] = np.nan
    values[:, -3] = 7.0
    options = {"ranks": RANKS, "n_starts": 1}
    with pytest.warns(UserWarning, match="1 constant features"):
        held = ds.sifa.fit("x", **options)
        with out_of_core(shape):
            fit = chunked(ds, 100, 50).sifa.fit("x", **options)
    assert fit.n_passes <= (21 if shape == "both ways" else 12)
    assert fit.log_likelihood == pytest.approx(held.log_likelihood, abs=0.2)
    xr.testing.assert_allclose(fit.loadings["a"], held.loadings["a"], atol=0.01)


@pytest.fixture(scope="module")
def creeping():
    """Factors that rest on single noisy features; absent views, and a feature seen four times."""
    ds = toy(6000, (12, 9))
    ds["a"].values[:, :4] += np.random.default_rng(0).normal(0, [30, 25, 22, 20], (6000, 4))
    ds = with_gaps(ds, 0.1, 0.2)
    ds["b"].values[5:, -1] = ds["b"].values[0, -1] = np.nan
    ds["b"].values *= 1e25
    return ds


def fit_in_rounds(ds):
    with out_of_core(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "TILE_BYTES", 400_000)
        patch.setattr(tiling, "PIECE_ENTRIES", 40_000)
        fit = chunked(ds, 1700, -1).sifa.fit("x", ranks=RANKS, n_starts=1)
    assert fit.converged
    assert np.diff(fit.history).min() > 0
    return fit


@pytest.mark.filterwarnings("ignore:The features of")
def test_extrapolation_spares_reads_and_leaves_the_maximum_alone(creeping, monkeypatch):
    fit = fit_in_rounds(creeping)
    held = creeping.sifa.fit("x", ranks=RANKS, n_starts=1)
    assert fit.log_likelihood == pytest.approx(held.log_likelihood, abs=0.1)
    monkeypatch.setattr(tall_gaps.TallGaps, "extrapolated", lambda *arguments: None)
    assert fit.n_passes < 18 <= fit_in_rounds(creeping).n_passes


@pytest.mark.filterwarnings("ignore:The features of")
def test_an_extrapolation_that_misleads_costs_reads_but_not_the_maximum(creeping, monkeypatch):
    right = fit_in_rounds(creeping)
    monkeypatch.setattr(Extrapolation, "ahead", lambda self, image: 1.5 * image)
    fit = fit_in_rounds(creeping)
    assert right.n_passes < fit.n_passes
    assert fit.log_likelihood == pytest.approx(right.log_likelihood, abs=0.1)


def test_extrapolation_solves_a_linear_iteration_in_a_step_more_than_its_rates():
    rates, target = np.repeat([0.99, 0.8, -0.9], 4), np.arange(12.0)
    point = np.zeros(12)
    extrapolation = Extrapolation(point)
    for _ in range(4):
        point = extrapolation.ahead(target + rates * (point - target))
    np.testing.assert_allclose(point, target, atol=1e-2)  # Its memory is float32.


def test_extrapolation_leaves_a_saddle():
    point = np.ones(1)
    extrapolation = Extrapolation(point)
    for _ in range(4):
        point = extrapolation.ahead(1.1 * point)
    assert point > 1.1**8


def test_tall_rounds_expect_the_covariance_of_the_gaps():
    """With weak factors, filling gaps by their means alone converges to another point."""
    ds = toy(*SHAPES["tall"])
    ds = with_gaps(ds, 0, 0.2)
    for seed, view in enumerate(ds.data_vars.values()):
        view.values += 4 * np.random.default_rng(seed).standard_normal(view.shape)
    options = {"ranks": {"joint": 1, "a": 1}, "n_starts": 1, "tol": 1e-9}
    with out_of_core():
        fit = ds.sifa.fit("x", **options)
    assert_same_fit(fit, ds.sifa.fit("x", **options), 1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_whole_rows_are_inferred_when_a_factor_has_no_variance():
    generator = np.random.default_rng(0)
    ds = toy(*SHAPES["tall"], ranks={})
    for view in ds.data_vars.values():
        loadings = generator.standard_normal(view.shape[1])
        # With less noise along the loadings than elsewhere, the best variance is exactly 0.
        view.values -= 0.5 * np.outer(view.values @ loadings, loadings) / (loadings @ loadings)
        view.values += np.outer(ds["x"].values[:, 0], loadings)
    ds = with_gaps(ds, 0, 0.05)
    with out_of_core():
        fit = chunked(ds, 170, -1).sifa.fit("x", ranks={"joint": 1}, n_starts=1)
    assert fit.n_passes > 3
    assert fit.factor_variance.item() == 0
    assert fit.log_likelihood == pytest.approx(fit.score(ds), rel=1e-10)


@pytest.mark.parametrize("shape", ["wide", "tall", "both ways"])
def test_ranks_are_chosen_and_a_checkpoint_spares_every_round(shape, tmp_path, capsys):
    ds = with_gaps(toy(*SHAPES[shape], ranks={"joint": 1, "a": 1}), 0, 0.05)
    lazy, options = chunked(ds, -1, -1), {"n_starts": 1, "checkpoint": tmp_path / "saved"}
    with out_of_core(shape):
        fit = lazy.sifa.fit("x", progress=True, **options)
        again = lazy.sifa.fit("x", **options)
    assert fit.ranks == {"joint": 1, "a": 1, "b": 0}
    best = fit.rank_selection.scores.idxmin()
    found = fit.rank_selection.scores["log_likelihood"].sel(candidate=best)
    assert found.item() == pytest.approx(fit.log_likelihood, abs=1)
    assert f"pass {fit.n_passes}" in capsys.readouterr().err
    assert again.n_passes == 1
    xr.testing.assert_identical(again.factors, fit.factors)


def test_many_samples_with_gaps_are_transformed_piece_by_piece():
    ds = with_gaps(toy(*SHAPES["tall"]), 0.2, 0.1)
    fit = ds.sifa.fit("x", ranks=RANKS, scale="feature", n_starts=1)
    for given in (ds, ds.drop_vars("a")):
        factors, score = fit.transform(given), fit.score(given)
        with out_of_core():
            xr.testing.assert_allclose(fit.transform(chunked(given, 170, 5)), factors, atol=1e-10)
            assert fit.score(given) == pytest.approx(score, rel=1e-12)
