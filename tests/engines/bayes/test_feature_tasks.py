"""Tasks that update their own features give what the client would, in one read a step."""

from collections import Counter

import dask
import numpy as np
import pytest
from mixed_views import mixed, shrink_the_pilot
from toy import chunked, with_gaps

from mvfa.core.bayes import tuning
from mvfa.engines.passes import tiling

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    shrink_the_pilot(monkeypatch)
    monkeypatch.setattr(tuning, "HELD_ENTRIES", 0)
    monkeypatch.setattr(tiling, "STRIPE_BYTES", 60_000)
    monkeypatch.setattr(tiling, "TILE_BYTES", 30_000)
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 1000)
    with dask.config.set(scheduler="sync"):
        yield


def fitted(ds, rows, columns, **options):
    """The fit, and how often each chunk of the wide view was read."""
    reads = Counter()
    lazy = chunked(ds, rows, columns, lambda *chunk: reads.update([chunk]))
    fit = lazy.sifa.fit("x", ranks=(1, 1, 1), estimation="bayes", robust=False, **options)
    return fit, max(count for (view, _), count in reads.items() if view == "a")


@pytest.mark.parametrize(
    ("kind", "scattered"), [("gaussian", 0), ("gaussian", 0.4), ("counts", 0.05), ("binary", 0)]
)
def test_the_tasks_do_what_the_client_does_with_chunks_against_the_grain(kind, scattered):
    ds = with_gaps(mixed(60, (200, 20), likelihood={"a": kind}), 0.1, scattered)
    ds["a"][:, 70] = np.nan
    in_tasks, few = fitted(ds, -1, 50, likelihood={"a": kind})
    on_client, many = fitted(ds, 30, -1, likelihood={"a": kind})
    assert in_tasks.n_iter == on_client.n_iter and few <= many - in_tasks.n_iter
    np.testing.assert_allclose(in_tasks.history, on_client.history, rtol=1e-10)
    np.testing.assert_allclose(in_tasks.factors, on_client.factors, atol=1e-7)
    for name in ("loadings", "feature_noise", "false_sign_rate"):
        pair = (getattr(fit, name)["a"] for fit in (in_tasks, on_client))
        np.testing.assert_allclose(*pair, atol=1e-6, err_msg=name)


def test_a_step_is_one_read():
    fit, reads = fitted(mixed(60, (200, 20)), -1, 50)
    assert reads == fit.n_iter + 2  # The survey comes before, and the scores after.


def test_the_prior_of_the_noise_follows_the_features_outside_the_pilot(monkeypatch):
    """A few of them are far noisier than any in the pilot, whose noise is all equal."""
    ds = mixed(60, (200, 20), spread=0)
    drawn = np.random.default_rng(0).permutation(200)  # The pilot has the first 53.
    noisy = drawn[-30:]
    ds["a"][:, noisy] = np.random.default_rng(1).normal(0, 5, (60, 30))
    noise = fitted(ds, -1, 50)[0].feature_noise["a"].values
    np.testing.assert_allclose(np.median(noise[noisy]), 25, rtol=0.15)
    np.testing.assert_allclose(np.median(noise[drawn[:-30]]), np.exp(-1), rtol=0.15)
