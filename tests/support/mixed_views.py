"""Small data sets with unequal noise, counts or binary views, and dense views of a fit."""

import numpy as np
import xarray as xr
from scipy import special

from mvfa.core.bayes import tuning

BLOCKS = {"joint": 1, "a": 1, "b": 1}
LINKED = {"a": "counts", "b": "binary"}


def mixed(n=80, sizes=(30, 20), blocks=BLOCKS, likelihood=None, spread=0.7, seed=0):
    """Views a, b, ... with sparse loadings, whose noise has the log standard deviation ``spread``.

    The covariate ``x`` drives the first factor, and ``site`` drives nothing. The coordinates
    ``truth`` and ``depth`` hold the factors and the size factors of the counts.
    """
    generator, names = np.random.default_rng(seed), "abcdefghij"[: len(sizes)]
    touched = [names if x == "joint" else x for x, rank in blocks.items() for _ in range(rank)]
    x, depth = generator.standard_normal(n), generator.lognormal(0, 0.5, n)
    factors = generator.standard_normal((n, len(touched)))
    factors[:, :1] = 0.7 * factors[:, :1] + 0.7 * x[:, None]
    ds = xr.Dataset(
        coords={
            "sample": [f"s{i}" for i in range(n)],
            "x": ("sample", x),
            "site": ("sample", np.resize(["north", "south", "west"], n)),
            "depth": ("sample", depth),
            "truth": (("sample", "true_factor"), factors),
        }
    )
    for name, p in zip(names, sizes, strict=True):
        shape, kind = (len(touched), p), (likelihood or {}).get(name, "gaussian")
        loadings = generator.choice([-1, 0, 1], shape) * generator.uniform(0.7, 1.3, shape)
        signal = factors * [name in views for views in touched] @ loadings
        if kind == "counts":
            mean = depth[:, None] * np.exp(generator.normal(2, 0.5, p) + 0.6 * signal)
            values = generator.negative_binomial(8, 8 / (8 + mean))
        elif kind == "binary":
            values = generator.random((n, p)) < special.expit(2 * signal - 0.5)
        else:
            noise = generator.lognormal(-0.5, spread, p)
            values = generator.normal(generator.normal(0, 5, p) + signal, noise)
        ds[name] = ("sample", f"{name}_id"), values.astype(float)
        ds.coords[f"{name}_id"] = [f"{name}{j}" for j in range(p)]
    return ds


def shrink_the_pilot(monkeypatch):
    """Make toy data too large for the search, so that they are streamed."""
    monkeypatch.setattr(tuning, "PILOT_ENTRIES", 3200)
    monkeypatch.setattr(tuning, "PILOT_SHAPE", (100, 32))
    monkeypatch.setattr(tuning, "LEAST_PILOT_SAMPLES", 20)
    monkeypatch.setattr(tuning, "SPARE_COLUMNS", 2)


def blocks_of(fit):
    return {block: rank for block, rank in fit.ranks.items() if rank}


def recovery(fit, truth):
    """The least, over the true factors, of the largest correlation with a fitted one."""
    size = truth.shape[1]
    return np.abs(np.corrcoef(truth, fit.factors, rowvar=False)[:size, size:]).max(axis=1).min()


def loadings_of(fit, name):
    """``(feature, factor)`` over all factors, in the units of the data."""
    loadings = fit.loadings[name].drop_vars("block") * fit.scales[name]
    return loadings.reindex(factor=fit.factors["factor"].values, fill_value=0).values


def assert_finite(fit, ds):
    """All that a result offers can be computed, and holds numbers."""
    shares = fit.variance_explained()
    assert ((shares >= -1e-9) & (shares <= 1 + 1e-9)).all()
    assert np.all(np.diff(fit.history) >= 0)
    views = [*fit.impute(ds)[list(fit.loadings)].values(), *fit.reconstruct().values()]
    for array in (fit.factors, fit.factors_std, *fit.loadings.values(), *views):
        assert np.isfinite(array).all(), array.name
    assert all(((x >= 0) & (x <= 1)).all() for x in fit.false_sign_rate.values())
    np.testing.assert_allclose(fit.score(ds), fit.log_likelihood, rtol=1e-6)
    assert "nan" not in fit.summary()
