"""Results through an archive."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from toy import RANKS, chunked, toy, with_gaps

import mvfa

ARRAYS = ("factors", "factors_std", "factor_means", "factor_variance", "noise_variance", "history")


def reloaded(result, folder):
    result.to_netcdf(folder / "result.nc", overwrite=True)
    return mvfa.open_result(folder / "result.nc")


def assert_behaves_alike(fit, other, ds):
    for name in ARRAYS:
        xr.testing.assert_identical(getattr(fit, name), getattr(other, name))
    for name in fit.loadings:
        xr.testing.assert_identical(fit.loadings[name], other.loadings[name])
    calls = {"transform": [ds], "predict": [ds], "impute": [ds], "reconstruct": []}
    for name, arguments in (calls | {"variance_explained": [], "covariate_effects": []}).items():
        xr.testing.assert_identical(*(getattr(f, name)(*arguments).compute() for f in (fit, other)))
    assert (fit.score(ds), fit.summary(), fit.options) == (
        other.score(ds),
        other.summary(),
        other.options,
    )


@pytest.mark.parametrize("model", ["linear", "lasso", "spline", "kernel", "sparse_additive"])
def test_gaps_dask_partial_blocks_and_every_model_survive(model, tmp_path):
    ranks = {"joint": 1, ("a", "c"): 1, "b": 1}
    ds = with_gaps(toy(70, (90, 9, 10), ranks), 0.2, 0.02)
    ds["c"].values[:, 1] = np.nan
    ds = chunked(ds.assign_coords(site=("sample", ["x", "y"] * 35)), 40, 50)
    fit = ds.sifa.fit(["x", "site"], ranks=ranks, covariate_model=model, scale="view", n_starts=1)
    other = reloaded(fit, tmp_path)
    assert_behaves_alike(fit, other, ds)
    xr.testing.assert_identical(fit.partial_effect("x"), other.partial_effect("x"))


@pytest.mark.parametrize(
    "labels",
    [
        ["\u00e9\u4e2d" * 200 + str(i) for i in range(60)],
        np.arange(60) + 2**60,
        pd.date_range("2020", periods=60),
        pd.CategoricalIndex([f"s{i}" for i in range(60)]),
        pd.MultiIndex.from_product([["u", "v", "w"], range(20)], names=["site", "visit"]),
        None,
    ],
    ids=lambda labels: type(labels).__name__,
)
@pytest.mark.parametrize("ranks", [(1, 2, 1), (0, 1, 0), (0, 0, 0), "auto"], ids=str)
def test_labels_and_attributes_survive(labels, ranks, tmp_path):
    ds = toy().drop_vars("sample").rename(a="RNA / liver", b_id="mean", a_id="view")
    if isinstance(labels, pd.MultiIndex):
        ds = ds.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, "sample"))
    elif labels is not None:
        ds = ds.assign_coords(sample=labels)
    ds["b"].attrs = {"units": "days", "logged": True, "source": None}
    fit = ds.assign_coords(history=3).sifa.fit("x", ranks=ranks, n_starts=1)
    other = reloaded(fit, tmp_path)
    assert_behaves_alike(fit, other, ds)
    assert other.factors.get_index("sample").equals(ds.get_index("sample"))
    assert other.reconstruct()["b"].attrs == ds["b"].attrs


def test_plain_xarray_reads_the_file(tmp_path):
    fit = toy().sifa.fit("x", ranks=RANKS)
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        xr.testing.assert_equal(tree["fit/factors"], fit.factors)
        xr.testing.assert_equal(tree["views/a/loadings"], fit.loadings["a"])
        assert tree.attrs["format_version"] == 3
        assert json.loads(tree.attrs["metadata"])["options"]["conditions"] == "general"
        assert tree.equals(fit.to_datatree())
    with pytest.raises(FileExistsError):
        fit.to_netcdf(tmp_path / "fit.nc")


def test_a_reloaded_regressor_keeps_its_fitted_values_and_says_what_it_lacks(tmp_path):
    fit = toy().sifa.fit("x", ranks=RANKS, covariate_model=Ridge())
    other = reloaded(reloaded(fit, tmp_path), tmp_path)
    xr.testing.assert_identical(other.reconstruct("covariate"), fit.reconstruct("covariate"))
    assert other.summary() == fit.summary()
    with pytest.raises(ValueError, match=r"regressor.*factor_means"):
        other.transform(toy())
