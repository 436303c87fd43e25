"""A cluster may send the output of a task to another worker, or to disk, before any use of it."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest
from dask.local import get_sync

from mvfa.engines.passes import tiling
from mvfa.engines.passes.job import Job, concatenated
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

protocol = pytest.importorskip("distributed.protocol")


def _sums(piece):
    block = piece.blocks[0]
    return {
        ("down", piece.column): block.sum(axis=0),
        ("across", piece.row): block.sum(axis=1),
        ("all",): np.array([block.sum()]),
    }


def _sending_after(n_uses):
    """A scheduler on which each output has been sent away, once ``n_uses`` tasks have used it."""

    def get(graph, keys, **_):
        uses = {}

        def send(key, graph, state):
            for needed in state["dependencies"][key]:
                output = state["cache"][needed]
                if next(uses.setdefault(needed, itertools.count())) == n_uses:
                    sent = protocol.serialize_bytes(output)
                    state["cache"][needed] = protocol.deserialize_bytes(sent)

        return get_sync(graph, keys, callbacks=[(None, None, send, None, None)])

    return get


@pytest.mark.parametrize("n_uses", [0, 1, 2, 3])
def test_no_tile_is_lost_or_counted_twice_when_its_output_moves(monkeypatch, n_uses):
    monkeypatch.setattr(tiling, "TILE_BYTES", 8 * 10 * 10)
    values = np.random.default_rng(0).standard_normal((30, 40))
    job = Job((Source("view", da.from_array(values, (10, 10))),), _sums, concatenated)
    assert len(job.tiling().rows) > 1 and len(job.tiling().columns) > 1

    with dask.config.set(scheduler=_sending_after(n_uses)):
        (found,) = Runner().run([job])

    np.testing.assert_allclose(found["down"], values.sum(axis=0))
    np.testing.assert_allclose(found["across"], values.sum(axis=1))
    np.testing.assert_allclose(found["all"], values.sum())
