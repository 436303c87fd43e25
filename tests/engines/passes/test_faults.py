"""A real cluster, lost workers, and checkpoints."""

import os
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from mixed_views import mixed, shrink_the_pilot
from places import ROOT
from toy import RANKS, assert_same_fit, chunked, toy, with_gaps

from mvfa.core.bayes import tuning
from mvfa.engines.ml import reduction, routes

WIDE = toy(40, (150, 90))


def local_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    return distributed.LocalCluster(host="127.0.0.1", **options)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as cluster:
        yield cluster


def killer(token, reads=1):
    """A hook that kills its worker, once, at that read of one chunk."""
    token.write_text("." * reads)
    parent = os.getpid()

    def hook(view, chunk):
        assert os.getpid() != parent
        if view == "a" and chunk == (0, 1) and token.exists():
            if left := token.read_text()[1:]:
                token.write_text(left)
            else:
                token.unlink()
                os.kill(os.getpid(), signal.SIGKILL)

    return hook


@pytest.mark.parametrize("strategy", ["compress", "stream"])
def test_a_worker_dies_in_the_middle_of_a_fit(cluster, strategy, tmp_path):
    token = tmp_path / "token"
    local = chunked(WIDE, -1, 30).sifa.fit("x", ranks=RANKS, strategy=strategy)
    with cluster.get_client():
        expected = chunked(WIDE, -1, 30).sifa.fit("x", ranks=RANKS, strategy=strategy)
        lazy = chunked(WIDE, -1, 30, killer(token))
        fit = lazy.sifa.fit("x", ranks=RANKS, strategy=strategy)
        xr.testing.assert_allclose(fit.transform(lazy), fit.factors)
        signals = (each.reconstruct().compute() for each in (fit, expected))
        xr.testing.assert_allclose(*signals)
    assert not token.exists()
    assert_same_fit(fit, expected, 1e-8)
    # A cluster rounds otherwise than this process, and a streamed fit is settled only to its tol
    # of 1e-6: a change in the last bit of the data moves its log-likelihood by 3e-7.
    assert_same_fit(fit, local, 1e-8 if strategy == "compress" else 1e-5)


@pytest.mark.parametrize("likelihood", [{"a": "counts"}, None])
def test_a_worker_dies_in_a_later_pass_over_gaps(cluster, likelihood, tmp_path, monkeypatch):
    """Over counts, that is a pass in which the tasks update their features."""
    shrink_the_pilot(monkeypatch)
    monkeypatch.setattr(tuning, "HELD_ENTRIES", 0)
    for module in (routes, reduction):
        monkeypatch.setattr(module, "SMALL_ENTRIES", 200)
    ds = with_gaps(mixed(60, (120, 10), likelihood=likelihood, spread=0), 0.1, 0.05)
    options = {"likelihood": likelihood, "tol": 1e-4} if likelihood else {"ranks": (1, 1, 1)}
    expected, token = ds.sifa.fit("x", **options), tmp_path / "token"
    with cluster.get_client():
        fit = chunked(ds, -1, 60, killer(token, reads=3)).sifa.fit("x", **options)
    assert not token.exists()
    np.testing.assert_allclose(fit.factors, expected.factors, atol=1e-5 if likelihood else 0.02)


def test_errors_cross_the_cluster(cluster):
    ds = WIDE.copy(deep=True)
    ds["b"].values[3, 70] = float("inf")
    with cluster.get_client(), pytest.raises(ValueError, match=r"'s3'.*'b70'"):
        chunked(ds, -1, 30).sifa.fit("x", ranks=RANKS)


def test_a_read_error_on_a_cluster_names_the_view(cluster):
    def fail(view, chunk):
        if view == "b":
            raise OSError("bad sector")

    with cluster.get_client(), pytest.raises(OSError, match=r"view 'b' failed.*bad sector"):
        chunked(WIDE, -1, 30, fail).sifa.fit("x", ranks=RANKS)


def test_a_restarted_scheduler_is_not_blamed_on_a_view():
    """A worker may fail to come back, so this has its own cluster, and does not wait for them."""
    cluster = local_cluster()
    from distributed import Event

    def stall(view, chunk):
        Event("reading").set()
        Event("restarted").wait()

    with cluster, cluster.get_client() as client, ThreadPoolExecutor(1) as thread:
        fitting = thread.submit(chunked(WIDE, -1, 30, stall).sifa.fit, "x", ranks=RANKS)
        Event("reading").wait()
        client.restart(wait_for_workers=False)
        Event("restarted").set()
        with pytest.raises(OSError, match=r"(?s)^The dask scheduler.*checkpoint="):
            fitting.result()


KILLED_CLIENT = """
import os, signal, sys
import mvfa
from toy import RANKS, chunked, toy

reads = []
def hook(view, chunk):
    reads.append((view, chunk))
    if reads.count(("a", (0, 0))) > int(sys.argv[3]):
        os.kill(os.getpid(), signal.SIGKILL)

ds = chunked(toy(40, (150, 90)), -1, 30, hook)
ds.sifa.fit("x", ranks=RANKS, strategy=sys.argv[2], checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize(("strategy", "finished"), [("compress", 1), ("stream", 3)])
def test_a_killed_client_resumes_without_repeating_passes(tmp_path, strategy, finished):
    command = [sys.executable, "-c", KILLED_CLIENT, tmp_path / "saved", strategy, str(finished)]
    assert subprocess.run(command, cwd=ROOT / "tests" / "support").returncode == -signal.SIGKILL
    reads = Counter()
    lazy = chunked(WIDE, -1, 30, lambda *chunk: reads.update([chunk]))
    fit = lazy.sifa.fit("x", ranks=RANKS, strategy=strategy, checkpoint=tmp_path / "saved")
    expected = chunked(WIDE, -1, 30).sifa.fit("x", ranks=RANKS, strategy=strategy)
    assert max(reads.values()) == fit.n_passes == expected.n_passes - finished
    xr.testing.assert_identical(fit.factors, expected.factors)


def test_a_checkpoint_from_another_fit_is_refused(tmp_path):
    def fit(ds=WIDE, **options):
        options = {"ranks": RANKS, "checkpoint": tmp_path / "saved"} | options
        return chunked(ds, -1, 30).sifa.fit("x", **options)

    first, edited = fit(), WIDE.copy(deep=True)
    edited["b"].values[17, 44] += 1e-9
    with pytest.raises(ValueError, match="values of view 'b' differ"):
        fit(edited)
    with pytest.raises(ValueError, match="other 'ranks'"):
        fit(ranks=(1, 1, 1))
    with pytest.raises(ValueError, match="other 'scale'"):
        fit(scale="view")
    with pytest.raises(ValueError, match="other 'covariate values'"):
        fit(WIDE.assign_coords(x=-WIDE["x"]))
    with pytest.raises(ValueError, match="not an mvfa checkpoint"):
        fit(checkpoint=tmp_path)
    for stored in (tmp_path / "saved").glob("*.npz"):
        stored.write_bytes(stored.read_bytes()[:-40])
    xr.testing.assert_identical(fit().factors, first.factors)
