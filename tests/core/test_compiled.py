"""A compiled loop runs whatever has become of its cache on disk."""

import numba
import numpy as np
import pytest

from mvfa.core.compiled import compiled


def double(values):
    for i in range(len(values)):
        values[i] *= 2


def doubled():
    """As a new process would: through a loop that has not been compiled yet."""
    values = np.arange(3.0)
    compiled(double)(values)
    return values.tolist()


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_passed_over_and_mended(tmp_path, suffix):
    doubled()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(b"")
    assert doubled() == doubled() == [0, 2, 4]
    assert path.stat().st_size


def test_a_full_disk(monkeypatch):
    def no_room(*paths):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.replace", no_room)
    assert doubled() == [0, 2, 4]
