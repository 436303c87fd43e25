"""Views of factors that a test has drawn itself."""

import numpy as np
import xarray as xr

ONE = {"ranks": {"joint": 1}, "n_starts": 1}


def views_of(factors, seed=0, p=30, noise=1.0, **coords):
    """Two views that share the first factor, and have one of the others each."""
    generator, views = np.random.default_rng(seed), {}
    for name, own in {"a": [0, 1], "b": [0, 2]}.items():
        values = factors[:, own] @ generator.standard_normal((2, p))
        views[name] = ("sample", f"{name}_id"), generator.normal(values, noise)
    dims = {name: ("sample", f"{name}_id")[: np.ndim(x)] for name, x in coords.items()}
    return xr.Dataset(views, {name: (dims[name], x) for name, x in coords.items()})


def single(scores, noise=1e-3, p=10, **coords):
    generator = np.random.default_rng(7)
    values = generator.normal(np.outer(scores, generator.standard_normal(p)), noise)
    dims = {name: ("sample", f"{name}_id")[: np.ndim(x)] for name, x in coords.items()}
    coords = {name: (dims[name], x) for name, x in coords.items()}
    return xr.Dataset({"a": (("sample", "a_id"), values)}, coords)


def total(fit, by="block"):
    return 1 - fit.covariate_effects(by)["adjusted_share"].sel(term="unexplained").values
