"""Small data sets for the tests."""

import dask.array as da
import numpy as np
import xarray as xr

RANKS = {"joint": 1, "a": 2, "b": 1}


def toy(n=60, sizes=(12, 9), ranks=RANKS, q=2, seed=0):
    """Views a, b, ... from the general model, with non-zero means, labels and a covariate x."""
    generator = np.random.default_rng(seed)
    names = "abcdef"[: len(sizes)]
    x = generator.standard_normal((n, q))
    views = {
        name: generator.normal(generator.normal(0, 5, p), 0.5 + 0.3 * k, (n, p))
        for k, (name, p) in enumerate(zip(names, sizes, strict=True))
    }
    for block, rank in ranks.items():
        factors = x @ generator.standard_normal((q, rank))
        factors += generator.standard_normal((n, rank)) * np.linspace(2, 1, rank)
        for name in names if block == "joint" else block:
            views[name] += factors @ generator.standard_normal((rank, views[name].shape[1]))
    coords = {f"{name}_id": [f"{name}{j}" for j in range(y.shape[1])] for name, y in views.items()}
    coords |= {"sample": [f"s{i}" for i in range(n)], "x": (("sample", "x_id"), x)}
    return xr.Dataset({name: (("sample", f"{name}_id"), y) for name, y in views.items()}, coords)


def with_gaps(ds, absent=0.0, scattered=0.0, seed=0):
    """Take one view from a share of the samples, and hide a share of the entries."""
    generator, ds = np.random.default_rng(seed), ds.copy(deep=True)
    n, names = ds.sizes["sample"], list(ds.data_vars)
    lacking = np.where(generator.random(n) < absent, generator.integers(len(names), size=n), -1)
    for k, name in enumerate(names):
        ds[name].values[lacking == k] = np.nan
        ds[name].values[generator.random(ds[name].shape) < scattered] = np.nan
    return ds


def chunked(ds, rows, columns, hook=None):
    """The views as dask arrays. ``hook(name, index)`` is called at every read of a chunk."""
    result = ds.copy()
    for name, view in ds.data_vars.items():
        array = da.from_array(view.values, (rows, columns))
        if hook is not None:

            def read(block, block_id=None, view=name):
                hook(view, block_id)
                return block

            array = array.map_blocks(read, meta=array._meta)
        result[name] = view.variable.copy(data=array)
    return result


def assert_same_fit(one, other, tolerance=1e-4):
    np.testing.assert_allclose(one.log_likelihood, other.log_likelihood, rtol=0, atol=tolerance)
    size = float(np.abs(one.factors).max())
    xr.testing.assert_allclose(one.factors, other.factors, rtol=0, atol=10 * tolerance * size)
    for name in one.loadings:
        xr.testing.assert_allclose(one.loadings[name], other.loadings[name], atol=10 * tolerance)
        xr.testing.assert_allclose(one.means[name], other.means[name], atol=10 * tolerance * size)
