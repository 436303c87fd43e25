"""The graph of a pass, the chunks that it takes, and the memory and threads that it may use."""

import subprocess
import sys
import threading
import tracemalloc
from collections import Counter
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from dask.callbacks import Callback
from dask.sizeof import sizeof
from toy import RANKS, chunked, toy

from mvfa.engines.passes import blockwise, resources, tiling
from mvfa.engines.passes.checkpoint import Checkpoint
from mvfa.engines.passes.job import Job, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

VALUES = np.random.default_rng(0).standard_normal((60, 80))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "TILE_BYTES", 2000)
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 200)
    with dask.config.set(scheduler="sync"):
        yield


def margins(piece, times=1.0):
    block = piece.blocks[0] * times
    assert type(piece.blocks[0]) is np.ndarray
    return {
        ("rows", piece.row): np.nansum(block, axis=1),
        ("columns", piece.column): np.nansum(block, axis=0),
        ("plain key", int(piece.column)): np.nansum(block, axis=0),
        ("gaps",): np.array([np.isnan(block).sum()]),
    }


def assert_margins(array, expected, whole):
    runner = Runner()
    (found,) = runner.run([Job((Source("a", array),), margins, concatenated, whole)])
    np.testing.assert_allclose(found["rows"], np.nansum(expected, axis=1))
    np.testing.assert_allclose(found["columns"], np.nansum(expected, axis=0))
    np.testing.assert_allclose(found["plain key"], found["columns"])
    assert found["gaps"] == np.isnan(expected).sum()
    return runner


@pytest.mark.parametrize("whole", [None, "rows", "columns"])
@pytest.mark.parametrize("kind", ["masked", "csr", "csc", "coo", "nan_filled"])
def test_every_kind_of_chunk_gives_the_same_sums(kind, whole):
    left_out = VALUES < 0.5
    expected = np.where(left_out, np.nan if kind in ("masked", "nan_filled") else 0, VALUES)
    if kind == "masked":
        convert = np.ma.masked_invalid
    elif kind in ("csr", "csc"):
        convert = getattr(scipy.sparse, f"{kind}_matrix")
    else:
        convert = partial(pytest.importorskip("sparse").COO.from_numpy, fill_value=expected.min())
    assert_margins(da.from_array(expected, (7, 9)).map_blocks(convert), expected, whole)


@pytest.mark.parametrize("whole", [None, "rows", "columns"])
def test_a_sparse_chunk_is_never_dense_as_a_whole(whole, monkeypatch):
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 2**17)
    matrix = scipy.sparse.csr_matrix(scipy.sparse.eye(2000, 3000))
    array = da.from_array(matrix, -1, asarray=False)
    job = Job((Source("a", array),), margins, concatenated, whole)
    tracemalloc.start()
    (found,) = Runner().run([job])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found["rows"] == 1).all()
    assert peak < array.nbytes / 5


@pytest.mark.parametrize(("whole", "chunks"), [("columns", (-1, 2)), (None, (20, 10))])
def test_no_task_holds_the_outputs_of_a_whole_pass(whole, chunks):
    def loadings(piece):
        own = np.ones((piece.blocks[0].shape[1], 1000))
        return {("loadings", piece.column): own, ("count",): np.ones(1)}

    sizes = []
    job = Job((Source("a", da.from_array(VALUES, chunks)),), loadings, concatenated, whole)
    with Callback(posttask=lambda key, result, *_: sizes.append(sizeof(result))):
        (found,) = Runner().run([job])
    assert found["loadings"].shape == (80, 1000)
    assert 0 < max(sizes) < found["loadings"].nbytes / 4


def test_the_layers_of_a_graph_do_not_grow_with_its_tiles():
    """dask's optimiser takes time for each pair of a layer and a task."""
    job = Job((Source("a", da.ones((60, 4096), chunks=(-1, 4))),), margins, concatenated, "columns")
    own, total = blockwise.outputs(job, job.tiling())
    assert own.npartitions == 1024
    assert len(total.dask.layers) < 20


def test_chunks_against_the_grain_are_read_by_all_workers_at_once(monkeypatch):
    monkeypatch.setattr(tiling, "STRIPE_BYTES", 10_000)
    reads, all_busy = Counter(), threading.Barrier(4)

    def read(block, block_id=None):
        reads.update([block_id])
        return block

    def together(piece):
        if piece.column % 10 == 0:  # The first piece of each of the 8 tiles.
            all_busy.wait()
        return margins(piece)

    array = da.from_array(VALUES, (5, -1)).map_blocks(read, meta=VALUES[:0, :0])
    job, runner = Job((Source("a", array),), together, concatenated, "columns"), Runner()
    with dask.config.set(scheduler="threads", num_workers=4):
        try:
            (found,) = runner.run([job])
        finally:
            all_busy.abort()  # Frees the threads of a run that hangs and is stopped.
    np.testing.assert_allclose(found["columns"], VALUES.sum(axis=0))
    assert max(reads.values()) == runner.n_passes == 2


def singular(piece):
    return {("inverse",): np.linalg.inv(np.zeros((2, 2)))}


def ragged(piece):
    """The outputs of one tile add up, and those of two do not."""
    return {("sum",): np.zeros(2 + piece.row // 30)}


@pytest.mark.parametrize(
    ("kernel", "kind", "message"),
    [(singular, np.linalg.LinAlgError, "Singular"), (ragged, ValueError, "broadcast")],
)
def test_an_error_in_the_arithmetic_is_not_blamed_on_the_view(kernel, kind, message):
    job = Job((Source("a", da.from_array(VALUES, (30, -1))),), kernel, concatenated, "rows")
    with pytest.raises(kind, match=message):
        Runner().run([job])


def test_a_checkpoint_does_not_repeat_an_error_that_was_mended(tmp_path):
    ds, options = toy(), {"ranks": RANKS, "checkpoint": tmp_path / "saved"}
    empty = chunked(ds.assign(a=ds["a"] * np.nan), 20, -1)
    for _ in range(2):
        with pytest.raises(ValueError, match="no observed value"):
            empty.sifa.fit("x", **options)
    with pytest.raises(ValueError, match=r"checkpoint .* values of view 'a' differ"):
        chunked(ds, 20, -1).sifa.fit("x", **options)


def test_a_stored_pass_is_not_reused_for_other_arguments_of_its_kernel(tmp_path):
    runner = Runner(checkpoint=Checkpoint(tmp_path / "saved", {}))
    source = Source("a", da.from_array(VALUES, 30))
    for times in (1.0, 2.0, 1.0):
        (found,) = runner.run([Job((source,), partial(margins, times=times), concatenated)])
        np.testing.assert_allclose(found["rows"], times * VALUES.sum(axis=1))
    assert runner.n_passes == 2


@pytest.mark.parametrize(
    ("line", "top", "limit", "usage", "prefix", "unlimited"),
    [
        ("0::", "", "memory.max", "memory.current", "", "max"),
        ("4:memory:", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_", 2**62),
    ],
)
def test_the_limit_of_a_batch_job_binds_its_tasks(
    line, top, limit, usage, prefix, unlimited, tmp_path, monkeypatch
):
    job = tmp_path / top / "slurm" / "job_7"
    (job / "task_0").mkdir(parents=True)
    (job / "task_0" / limit).write_text(f"{unlimited}\n")
    (job / limit).write_text("9000\n")
    (job / usage).write_text("5000\n")
    (job / "memory.stat").write_text(f"{prefix}active_file 1000\n{prefix}inactive_file 2000\n")
    (tmp_path / "own").write_text(f"7:cpu,cpuacct:/other\n{line}/slurm/job_7/task_0\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "own")
    assert resources.available_memory() == 9000 - (5000 - 3000)


UNDER_ULIMIT = """
import resource, psutil
from mvfa.engines.passes.resources import available_memory
limit = psutil.Process().memory_info().vms + 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
assert 0.9e8 < available_memory() <= 1e8
"""


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_the_address_space_limit_binds():
    assert subprocess.run([sys.executable, "-c", UNDER_ULIMIT]).returncode == 0


def test_blas_threads_come_back_whichever_fit_ends_first():
    with resources.blas_threads(2):
        first, second = resources.blas_threads(1), resources.blas_threads(1)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert resources.blas_thread_count() == 1
        second.__exit__(None, None, None)
        assert resources.blas_thread_count() == 2
