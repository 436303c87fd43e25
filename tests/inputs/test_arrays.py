"""Arrays, DataFrames and MuData."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from toy import RANKS, assert_same_fit, toy

import mvfa

A = pd.DataFrame([[1, 2], [3, 4], [5, 6]], ["p", "q", "r"], ["x", "y"])
B = pd.DataFrame([[7.0], [8.0], [9.0]], ["r", "Q", "p"], ["z"])


def test_samples_join_by_label_and_the_user_is_told():
    with pytest.warns(UserWarning, match=r"1 from view 'a' \('Q'\).*only in case.*'Q', 'q'"):
        ds = mvfa.from_arrays({"a": A, "b": B}, pd.Series([3, 2, 1, 0], [*"Qrqp"], name="age"))
    np.testing.assert_array_equal(ds["b"][:, 0], [9, np.nan, 7, 8])
    np.testing.assert_array_equal(ds["a"][:, 0], [1, 3, 5, np.nan])
    assert ds["age"].values.tolist() == [0, 1, 2, 3]
    with pytest.warns(UserWarning, match="dropped"):
        assert list(mvfa.from_arrays({"a": A, "b": B}, join="inner")["sample"]) == ["p", "r"]


@pytest.mark.parametrize(
    ("views", "options", "message"),
    [
        ({"a": A, "b": B}, {"join": "exact"}, "1 from view 'b'"),
        ({"a": A, "b": B.set_axis([*"uvw"])}, {}, "No sample label links"),
        ({"a": A, "b": np.zeros((4, 2))}, {}, "no sample labels in view 'b'"),
        ({"a": A.set_axis([*"ppq"])}, {}, "duplicate sample labels: 'p'"),
        ({"a": A.assign(y="word")}, {}, "non-numeric columns 'y'"),
        ({"a": A}, {"covariates": {"a": [1, 2, 3]}}, "'a' is taken"),
    ],
)
def test_refusals(views, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvfa.from_arrays(views, **options)


def test_plain_arrays_fit_like_the_labelled_data():
    ds = toy()
    plain = mvfa.from_arrays({name: ds[name].values for name in "ab"}, ds["x"].values)
    one, other = plain.sifa.fit("covariates", ranks=RANKS), ds.sifa.fit("x", ranks=RANKS)
    np.testing.assert_allclose(one.factors, other.factors)


@pytest.mark.filterwarnings("ignore")
def test_mudata_round_trip_with_a_sparse_modality():
    anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
    ds = toy(sizes=(80, 9))
    ds["b"].values[:5] = np.nan
    ds = ds.drop_vars("x").assign_coords(dose=("sample", ds["x"].values[:, 0]))
    a, b = anndata.AnnData(ds["a"].to_pandas()), anndata.AnnData(ds["b"].to_pandas()[:4:-1])
    b.X = scipy.sparse.csr_matrix(b.X)
    a.obs["dose"] = ds["dose"].values
    data = mudata.MuData({"a": a, "b": b})
    with pytest.warns(UserWarning, match="5 from view 'b'"):
        found = mvfa.from_mudata(data, "dose")
    assert found["b"].chunks
    xr.testing.assert_equal(found.compute(), ds)
    fit = found.sifa.fit("dose", ranks=RANKS)
    assert_same_fit(fit, ds.sifa.fit("dose", ranks=RANKS))
    mvfa.to_mudata(fit, data)
    np.testing.assert_array_equal(data["b"].obsm["X_sifa"], fit.factors[:4:-1])
    np.testing.assert_array_equal(
        data.obsm["X_sifa"], fit.factors.sel(sample=data.obs_names.values)
    )
    np.testing.assert_array_equal(data["b"].varm["sifa"][:, [0, 3]], fit.loadings["b"])
    assert not data["b"].varm["sifa"][:, 1:3].any()
