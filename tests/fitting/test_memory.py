"""A request beyond memory is refused from its shapes, with its size, before a view is read."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from toy import toy

from mvfa.core.bayes.estimate import Stages
from mvfa.engines.passes import resources
from mvfa.fitting.bayes import memory


def unreadable(n, p, **coords):
    values = da.empty((n, p), chunks=(10**6, 2000))
    values = values.map_blocks(lambda block: pytest.fail("read"), meta=np.empty((0, 0)))
    return xr.Dataset({"a": (("sample", "a_id"), values)}, coords)


@pytest.mark.parametrize(
    ("shape", "method", "options"),
    [
        ((10**8, 10), "fit", {}),
        ((4000, 4000), "fit", {}),
        ((4000, 4000), "select_ranks", {"estimation": "bayes"}),
        ((10**6, 10), "fit", {"estimation": "bayes", "ranks": {"a": 4}}),
        ((10**6, 10), "bootstrap", {"estimation": "bayes"}),
    ],
)
def test_the_shapes_suffice(monkeypatch, shape, method, options):
    monkeypatch.setattr(resources, "available_memory", lambda: 3 * 10**8)
    with pytest.raises(ValueError, match=r"would need about [\d.]+ GB of memory"):
        getattr(unreadable(*shape).sifa, method)(**options)


def test_a_covariate_of_too_many_levels_is_named(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 3 * 10**8)
    ds = unreadable(8000, 5, donor=("sample", [f"d{k // 2}" for k in range(8000)]))
    with pytest.raises(ValueError, match=r"GB of memory.*'donor' takes 3,999 columns"):
        ds.sifa.fit("donor")


def test_no_more_is_asked_for_than_a_fit_takes(monkeypatch):
    asked, ds = [], toy(400, (300, 300), {"joint": 1})
    monkeypatch.setattr(memory, "check_memory", lambda needed, *_: asked.append(needed))
    tracemalloc.start()
    try:
        ds.sifa.fit(estimation="bayes")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / 4 < max(asked) < peak


def test_what_the_shapes_do_not_foresee_is_explained_too(monkeypatch):
    monkeypatch.setattr(Stages, "search", lambda *_: np.empty(2**58))
    with pytest.raises(ValueError, match=r"GB of memory.*lower max_rank"):
        toy().sifa.fit(estimation="bayes")


def test_subjects_that_are_refused_as_a_covariate_serve_as_groups(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 3 * 10**8)
    ds = toy(8000, (5, 5), {"joint": 1})
    ds = ds.assign_coords(donor=("sample", [f"d{k // 2}" for k in range(8000)]))
    with pytest.raises(ValueError, match="give it only as groups="):
        ds.sifa.fit("donor", ranks=(1, 0, 0))
    assert ds.sifa.fit(groups="donor", ranks=(1, 0, 0)).factors.shape == (8000, 1)


def test_views_that_the_pilot_cannot_hold_are_fitted_by_maximum_likelihood(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 5 * 10**7)
    ds = toy(100, (20_000, 20_000), {"joint": 1})
    with pytest.raises(ValueError, match="try estimation='ml' with given ranks"):
        ds.sifa.fit()
    assert ds.sifa.fit(estimation="ml", ranks=(1, 0, 0)).factors.shape == (100, 1)


def test_ranks_that_are_refused_can_be_lowered(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 5 * 10**6)
    monkeypatch.setattr(resources, "_ALWAYS_GRANTED", 0)
    ds = toy(4000, (10, 10), {"joint": 1})
    with pytest.raises(ValueError, match="lower max_rank or the ranks"):
        ds.sifa.fit(estimation="bayes", ranks=(3, 3, 3))
    assert ds.sifa.fit(estimation="bayes", ranks=(1, 0, 0)).factors.shape == (4000, 1)
