"""Chunked views give the answer of views in memory, in few reads and little memory."""

import tracemalloc
from collections import Counter

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from oracle import assert_matches_oracle
from toy import RANKS, assert_same_fit, chunked, toy, with_gaps

import mvfa
from mvfa.engines.jobs import products
from mvfa.engines.ml import routes, stream
from mvfa.engines.passes import blockwise, resources, tiling
from mvfa.labels import views

SHAPES = {"wide": (40, (150, 90)), "tall": (400, (12, 9)), "mixed": (80, (200, 9))}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """Make toy data take the routes of large data, in many tiles and pieces."""
    monkeypatch.setattr(tiling, "TILE_BYTES", 12_000)
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 700)
    monkeypatch.setattr(routes, "SMALL_ENTRIES", 100)
    with dask.config.set(scheduler="sync"):
        yield


def exact(ds, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "SMALL_ENTRIES", 2**22)
        patch.setattr(tiling, "PIECE_ENTRIES", 2**21)
        return ds.sifa.fit("x", ranks=RANKS, **options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("chunks", [(-1, 7), (3, -1), (17, 11)])
@pytest.mark.parametrize(("absent", "scale"), [(0, None), (0.3, "feature"), (0, "view")])
def test_compress_is_exact_in_two_reads(shape, chunks, absent, scale):
    ds = with_gaps(toy(*SHAPES[shape]), absent)
    ds["a"].values += 1e8
    ds["b"].values[:, 3] = np.nan
    reads = Counter()
    lazy = chunked(ds, *chunks, hook=lambda *chunk: reads.update([chunk]))
    fit = lazy.sifa.fit("x", ranks=RANKS, scale=scale, strategy="compress")
    assert max(reads.values()) == fit.n_passes == 2
    assert_same_fit(fit, exact(ds, scale=scale))


@pytest.mark.parametrize("chunks", [(-1, 30), (20, -1), (25, 40)])
@pytest.mark.parametrize(("absent", "scale"), [(0, None), (0.3, "feature")])
@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
def test_stream_reaches_the_exact_answer(chunks, absent, scale, conditions, monkeypatch):
    monkeypatch.setattr(tiling, "STRIPE_BYTES", 25_000)
    ds = with_gaps(toy(100, (150, 120)), absent)
    ds["a"].values += 1e6
    reads = Counter()
    lazy = chunked(ds, *chunks, hook=lambda *chunk: reads.update([chunk]))
    fit = lazy.sifa.fit("x", ranks=RANKS, scale=scale, conditions=conditions, strategy="stream")
    assert max(reads.values()) == fit.n_passes <= (10 if -1 in chunks else 16)
    assert np.diff(fit.history).min() > -1e-6
    assert_matches_oracle(fit, ds)
    assert_same_fit(fit, exact(ds, scale=scale, conditions=conditions), 2e-3)


def test_a_streamed_subspace_is_cut_back_without_harm(monkeypatch):
    monkeypatch.setattr(stream, "BASIS_ENTRIES", 1)
    ds = toy(100, (150, 120))
    assert_same_fit(ds.sifa.fit("x", ranks=RANKS, strategy="stream"), exact(ds), 2e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("strategy", ["auto", "stream"])
def test_scattered_gaps_that_are_held_or_streamed(shape, strategy, monkeypatch):
    monkeypatch.setattr(tiling, "TILE_BYTES", 50_000)
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 2**21)
    monkeypatch.setattr(routes, "SMALL_ENTRIES", 2**22)
    ds = toy(*SHAPES[shape])
    ds["a"] = with_gaps(ds, 0.2, 0.1)["a"]
    fit = chunked(ds, 150, 100).sifa.fit("x", ranks=RANKS, n_starts=1, strategy=strategy)
    assert (fit.n_passes <= 3) == (strategy == "auto") and fit.n_passes <= 17
    assert_matches_oracle(fit, ds)
    assert_same_fit(fit, exact(ds, n_starts=1), 1e-4 if strategy == "auto" else 2e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_numpy_beside_dask_and_uneven_chunks(shape):
    ds = toy(*SHAPES[shape])
    n, p = ds["a"].shape
    lazy = ds.assign(a=ds["a"].chunk({"sample": (1, 0, n - 8, 7), "a_id": (p - 5, 1, 4)}))
    assert_same_fit(lazy.sifa.fit("x", ranks=RANKS), exact(ds))
    lazy["b"] = ds["b"].chunk({"sample": 13})
    assert_same_fit(lazy.sifa.fit("x", ranks=RANKS), exact(ds))


@pytest.mark.parametrize(("shape", "chunks"), [("wide", (2, -1)), ("tall", (-1, 1))])
def test_chunks_against_the_grain_are_read_again_and_counted(shape, chunks, monkeypatch):
    monkeypatch.setattr(tiling, "STRIPE_BYTES", 30_000)
    monkeypatch.setattr(routes, "_CHUNK", 0)
    ds, reads = toy(*SHAPES[shape]), Counter()
    lazy = chunked(ds, *chunks, hook=lambda *chunk: reads.update([chunk]))
    fit = lazy.sifa.fit("x", ranks=RANKS, strategy="compress")
    assert 2 < max(reads.values()) <= fit.n_passes
    assert_same_fit(fit, exact(ds))


def test_several_feature_dimensions_in_chunks():
    ds = toy(40, (60, 9))
    ds["a"] = ("lat", "sample", "lon"), ds["a"].values.reshape(40, 6, 10).transpose(1, 0, 2)
    lazy = ds.chunk(lat=4, lon=3, sample=25)
    fit = lazy.sifa.fit("x", ranks=RANKS)
    assert_same_fit(fit, exact(ds))
    xr.testing.assert_allclose(fit.transform(lazy), fit.factors)
    xr.testing.assert_allclose(fit.reconstruct().compute(), exact(ds).reconstruct(), atol=1e-4)


@pytest.mark.parametrize("opened", ["plain", "whole", "many", "zarr"])
def test_files_with_packed_integers(tmp_path, opened, monkeypatch):
    monkeypatch.setattr(views, "TILE_BYTES", 12_000)
    monkeypatch.setattr(tiling, "STRIPE_BYTES", 20_000)
    ds = toy(*SHAPES["wide"])
    ds["a"].encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -(2**15)}
    if opened == "many":
        for i in range(0, 40, 10):
            ds.isel(sample=slice(i, i + 10)).to_netcdf(tmp_path / f"{i:02}.nc")
        lazy = xr.open_mfdataset(sorted(tmp_path.iterdir()), combine="nested", concat_dim="sample")
    elif opened == "zarr":
        pytest.importorskip("zarr")
        ds.chunk(a_id=40).to_zarr(tmp_path / "in.zarr", zarr_format=2)
        lazy = xr.open_zarr(tmp_path / "in.zarr")
    else:
        ds.to_netcdf(tmp_path / "in.nc")
        lazy = xr.open_dataset(tmp_path / "in.nc", chunks={} if opened == "whole" else None)
    with lazy:
        fit = lazy.sifa.fit("x", ranks=RANKS)
        assert fit.n_passes >= 2
        assert_same_fit(fit, exact(lazy.compute()))


def test_results_apply_out_of_core_and_stream_to_disk(tmp_path):
    ds = with_gaps(toy(*SHAPES["mixed"]), 0.2, 0.05)
    lazy, held = chunked(ds, 30, 64), exact(ds)
    fit = lazy.sifa.fit("x", ranks=RANKS)
    xr.testing.assert_allclose(held.transform(lazy), held.factors)
    np.testing.assert_allclose(held.score(lazy), held.log_likelihood)
    for name, arguments in {"reconstruct": (), "predict": (ds,), "impute": (lazy,)}.items():
        result = getattr(fit, name)(*arguments)
        assert result["a"].chunks
        result.to_netcdf(tmp_path / f"{name}.nc")
        expected = getattr(held, name)(*arguments).compute()
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / f"{name}.nc"), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "chunks", "strategy"),
    [
        ((200, 100_000), (-1, 2000), "auto"),
        ((200, 100_000), (4, -1), "compress"),
        ((100_000, 200), (2000, -1), "auto"),
        ((4000, 5000), (500, 500), "auto"),
    ],
)
def test_a_view_is_never_held(shape, chunks, strategy, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(tiling, "TILE_BYTES", 2**21)
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 2**18)
    monkeypatch.setattr(tiling, "STRIPE_BYTES", 2**25)
    generator = np.random.default_rng(0)
    rows, columns = (
        da.from_array(generator.standard_normal(size, "float32"), chunk)
        for size, chunk in zip(shape, chunks, strict=True)
    )
    view = da.random.default_rng(0).random(shape, chunks=chunks, dtype="float32")
    ds = xr.Dataset({"a": (("sample", "feature"), view + rows[:, None] * columns)})
    tracemalloc.start()
    fit = ds.sifa.fit(ranks={"joint": 1}, strategy=strategy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * view.nbytes
    np.testing.assert_allclose(fit.noise_variance, 1 / 12, rtol=0.02)


def test_an_impossible_request_is_refused_before_any_read(monkeypatch):
    monkeypatch.undo()
    ds = xr.Dataset({"a": (("sample", "feature"), da.zeros((10**6, 10**6), chunks=10**5))})
    with pytest.raises(ValueError, match=r"would need about [\d,.]+ GB.*stream"):
        ds.sifa.fit(ranks={"joint": 2}, strategy="compress")


def test_a_read_error_names_the_view():
    def fail(view, chunk):
        if view == "b" and chunk == (1, 0):
            raise OSError("bad sector")

    with pytest.raises(OSError, match=r"view 'b' failed.*bad sector"):
        chunked(toy(), 20, 5, fail).sifa.fit("x", ranks=RANKS)


def test_progress_shows_passes_and_the_likelihood(capsys):
    fit = chunked(toy(*SHAPES["wide"]), -1, 50).sifa.fit("x", ranks=RANKS, progress=True)
    shown = capsys.readouterr().err
    assert "pass 2" in shown
    assert f"log-likelihood {fit.log_likelihood:,.3f}" in shown
    toy().sifa.fit("x", ranks=RANKS)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("model", ["lasso", "spline", "kernel", "sparse_additive"])
@pytest.mark.parametrize("strategy", ["compress", "stream"])
def test_covariate_models_out_of_core(model, strategy):
    ds = with_gaps(mvfa.datasets.simulate(4, n_samples=900, n_features=(20, 15)), 0.2)
    options = {"ranks": (2, 3, 3), "covariate_model": model, "n_starts": 1}
    fit = chunked(ds, 300, -1).sifa.fit("x", strategy=strategy, **options)
    assert_matches_oracle(fit, ds)
    assert abs(fit.log_likelihood - ds.sifa.fit("x", **options).log_likelihood) < 1


def test_an_operand_enters_the_graph_once_and_blas_makes_room(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(tiling, "TILE_BYTES", 80_000)
    left = np.random.default_rng(0).standard_normal((1000, 100))
    source = tiling.Source("a", da.ones((1000, 500), chunks=(-1, 10)))
    job = products.products(source, np.zeros(500), np.ones(500), True, left=left)
    own, total = blockwise.outputs(job, job.tiling())
    tasks, n_tiles = {**own.dask, **total.dask}.values(), own.npartitions
    assert (n_tiles, total.npartitions) == (50, 1)
    assert len(tasks) < 7 * n_tiles
    assert sum(len(cloudpickle.dumps(task)) for task in tasks) < 1.5 * left.nbytes

    seen = set()
    lazy = chunked(toy(), 20, 5, lambda *chunk: seen.add(resources.blas_thread_count()))
    with resources.blas_threads(2), dask.config.set(scheduler="threads", num_workers=2):
        lazy.sifa.fit("x", ranks=RANKS)
        assert (seen, resources.blas_thread_count()) == ({1}, 2)
