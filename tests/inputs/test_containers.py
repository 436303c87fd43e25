"""Other libraries' tables and arrays, sparse input, and values that netCDF has coded."""

import pickle
import tracemalloc
from decimal import Decimal

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from mixed_views import mixed

import mvfa
import mvfa.inputs.arrays
from mvfa.labels.views import as_view

pytestmark = pytest.mark.filterwarnings("ignore")
N = 30
OPTIONS = {"ranks": (1, 0, 0), "n_starts": 1}
_generator = np.random.default_rng(0)
_signal = _generator.normal(size=(N, 1)) * _generator.normal(size=13)
A, B = np.hsplit((_signal + _generator.normal(size=(N, 13))).round(2), [8])
A[np.abs(A) < 0.7] = 0
CELLS = [f"cell{i}" for i in range(N)]
DOSE = pd.Categorical(["low", "mid", "high"] * 10, ["mid", "low", "high"])


def dataset(a=A, **coords):
    views = {"a": (("sample", "a_id"), a), "b": (("sample", "b_id"), B)}
    return xr.Dataset(views, {name: ("sample", values) for name, values in coords.items()})


def assert_fits_like(ds, expected, covariates=None):
    found, wanted = (x.sifa.fit(covariates, **OPTIONS) for x in (ds, expected))
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-3)
    return found


def columns_of(ds, covariates):
    return ds.sifa.fit(covariates, **OPTIONS).coefficients["covariate"].values.tolist()


def annotated(values, rows=slice(None), var=None, **obs):
    anndata = pytest.importorskip("anndata")
    genes = pd.DataFrame(var, [f"g{j}" for j in range(values.shape[1])])
    return anndata.AnnData(values, pd.DataFrame(obs, np.array(CELLS)[rows]), genes)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_tables_without_an_index_keep_their_names(library):
    module = pytest.importorskip(library)
    table = module.DataFrame if library == "polars" else module.table
    genes, age = dict(zip("stuvwxyz", A.T, strict=True)), np.arange(N) % 7.0
    backwards = table({"sample": CELLS[::-1], "age": age[::-1].copy()})
    views = {"a": table({"sample": CELLS} | genes), "b": pd.DataFrame(B, CELLS)}
    ds = mvfa.from_arrays(views, backwards)
    assert ds["a_id"].values.tolist() == list(genes)
    np.testing.assert_array_equal(ds["age"], age)
    expected = ds.sifa.fit("age", **OPTIONS)
    for covariates in (backwards, table({"age": age})):
        xr.testing.assert_allclose(ds.sifa.fit(covariates, **OPTIONS).factors, expected.factors)
    np.testing.assert_allclose(expected.predict(backwards)["a"], expected.predict(ds)["a"][::-1])
    with pytest.raises(ValueError, match="29 rows for 30 samples"):
        ds.sifa.fit(table({"age": age[1:]}), **OPTIONS)
    gappy = table({"mutated": [True, None, False], "level": [Decimal("0.5"), None, Decimal(2)]})
    values = mvfa.from_arrays({"a": gappy})["a"]
    np.testing.assert_array_equal(values, [[1, 0.5], [np.nan, np.nan], [0, 2]])
    model = mvfa.SIFA(views={"a": [*"stu"], "b": [*"xyz"]}, covariates=["site"], **OPTIONS)
    fit = model.fit(table(genes | {"site": ["p", "q"] * 15})).result_
    assert fit.loadings["b"]["b_id"].values.tolist() == [*"xyz"]
    assert fit.coefficients["covariate"].values.tolist() == ["site[q]"]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (DOSE, ["low", "high"]),
        (pd.Categorical([1, 2, 10] * 10, [10, 2, 1]), ["2", "1"]),
        (pd.Categorical([True, False] * 15, [True, False]), ["False"]),
        (pd.cut(np.arange(N), [-1, 5, 10, 40]), ["(5, 10]", "(10, 40]"]),
    ],
)
def test_the_order_of_levels_survives_chunks_and_files(column, expected, tmp_path):
    ds = mvfa.from_arrays({"a": A, "b": B}, {"x": column})
    ds.sifa.fit("x", **OPTIONS).factors.to_netcdf(tmp_path / "factors.nc")
    ds.chunk(sample=20).to_netcdf(tmp_path / "ds.nc")
    assert columns_of(xr.load_dataset(tmp_path / "ds.nc"), "x") == [f"x[{n}]" for n in expected]


def test_levels_turned_into_numbers_are_numbers():
    ds = mvfa.from_arrays({"a": A, "b": B}, {"x": pd.Categorical([1, 2, 10] * 10)})
    assert columns_of(ds, ds["x"].astype(float)) == ["x"]


@pytest.mark.parametrize("blank", ["", " ", b""])
def test_blank_text_is_a_gap(blank):
    site = np.array([blank, *["north", "south"] * 15][:N], type(blank))
    with pytest.warns(UserWarning, match="unknown for .*'site'"):
        dataset(site=site).sifa.fit("site", **OPTIONS)


def _pydata(values, **options):
    return pytest.importorskip("sparse").COO.from_numpy(values, **options)


HOLDERS = {
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "dask over csr": lambda x: da.from_array(x, (7, 5)).map_blocks(scipy.sparse.csr_matrix),
    "dask over csc": lambda x: da.from_array(x, (-1, 5)).map_blocks(scipy.sparse.csc_matrix),
    "sparse": _pydata,
    "dask over sparse": lambda x: da.from_array(x, 7).map_blocks(_pydata, fill_value=np.nan),
    "masked": lambda x: np.ma.array(np.nan_to_num(x, nan=-9), mask=np.isnan(x)),
    "dask over masked": lambda x: da.ma.masked_equal(
        da.from_array(np.nan_to_num(x, nan=-9), 7), -9
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("width", [8, 64])
def test_a_view_that_lacks_samples_and_has_another_order(holder, width, monkeypatch):
    monkeypatch.setattr("mvfa.labels.rows._BLOCK_ENTRIES", 90)
    values, rows = np.tile(A, width // 8), np.random.default_rng(1).permutation(N)[:20]
    values[rows[0], 1] = np.nan
    view = mvfa.inputs.arrays.Matrix(HOLDERS[holder](values[rows]), pd.Index(rows))
    found = mvfa.from_arrays({"b": pd.DataFrame(B, np.arange(N)), "a": view})["a"]
    values[~np.isin(np.arange(N), rows)] = np.nan
    np.testing.assert_array_equal(found, values)
    assert "masked" in holder or np.prod(found.data.chunksize) <= 90


def test_a_large_sparse_view_is_never_dense_as_a_whole():
    n = 20_000
    view = mvfa.inputs.arrays.Matrix(scipy.sparse.eye_array(n, format="csr"), pd.Index(range(n)))
    tracemalloc.start()
    try:
        ds = mvfa.from_arrays({"b": pd.DataFrame(1.0, np.arange(n, -1, -1), ["x"]), "a": view})
        np.testing.assert_array_equal(ds["a"][:2, -2:], [[np.nan, np.nan], [0, 1]])
        assert tracemalloc.get_traced_memory()[1] < 8 * n * n / 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("holder", ["dask over csr", "dask over masked"])
def test_impute_keeps_zeros_and_fills_gaps(holder):
    values = A.copy()
    values[[3, 17], [4, 0]] = np.nan
    fit = dataset(values).sifa.fit(**OPTIONS)
    filled = fit.impute(dataset(HOLDERS[holder](values)))["a"]
    np.testing.assert_allclose(filled, fit.impute(dataset(values))["a"], atol=1e-10)


@pytest.mark.parametrize("way", ["backed", "lazy"])
def test_anndata_on_disk_stays_there(way, tmp_path, monkeypatch):
    anndata = pytest.importorskip("anndata")
    if not hasattr(anndata.experimental, "read_lazy"):
        pytest.skip("this anndata cannot read lazily")
    monkeypatch.setattr("mvfa.inputs.arrays._LOADED_ENTRIES", 0)
    first = annotated(scipy.sparse.csr_matrix(A[5:]), slice(5, None), {"symbol": [*"stuvwxyz"]})
    opened = {}
    for name, modality in {"b": annotated(B, dose=DOSE), "a": first}.items():
        modality.write_h5ad(path := tmp_path / f"{name}.h5ad")
        lazy = way == "lazy"
        opened[name] = (
            anndata.experimental.read_lazy(path) if lazy else anndata.read_h5ad(path, "r")
        )
    if way == "backed":
        monkeypatch.setattr(type(opened["a"].X), "to_memory", pytest.fail)
    ds = mvfa.from_mudata(opened)
    expected = dataset(np.vstack([np.full((5, 8), np.nan), A[5:]]), dose=DOSE)
    fit = assert_fits_like(ds, expected, "dose")
    assert fit.loadings["a"]["a_symbol"].values.tolist() == [*"stuvwxyz"]


def test_names_in_obs_and_var_come_along(tmp_path):
    var = {"id": range(8), "std": A[0], "kind": DOSE[:8], "odd": [True, None] * 4}
    donors = ["p", "q"] * 15
    data = {"a": annotated(A, var=var, sample=donors), "b": annotated(B, var={"std": B[0]})}
    with pytest.warns(UserWarning, match="'sample' is called 'sample_'"):
        mvfa.from_mudata(data, "sample")
    (ds := mvfa.from_mudata(data)).to_netcdf(tmp_path / "ds.nc")
    assert ds["sample_"].values.tolist() == donors
    ds.sifa.fit(**OPTIONS).to_netcdf(tmp_path / "fit.nc")
    loadings = mvfa.open_result(tmp_path / "fit.nc").loadings
    assert {"a_id_", "a_std", "a_kind", "a_odd"} < set(loadings["a"].coords)
    np.testing.assert_array_equal(loadings["b"]["b_std"], B[0])


def test_refusals_name_their_cause():
    mudata, lazy = pytest.importorskip("mudata"), da.from_array(A, 4)
    cohorts = {"p": annotated(A[:9], slice(9)), "q": annotated(A[9:], slice(9, None))}
    with pytest.raises(ValueError, match="axis=1"):
        mvfa.from_mudata(mudata.MuData(cohorts, axis=1))
    with pytest.raises(TypeError, match=r"ds\.stack\(sample=\['year', 'member'\]\)"):
        dataset().sifa.fit(sample_dim=["year", "member"])
    for unknown in (lazy[:, lazy[0] > 0], lazy[lazy[:, 0] > 0]):
        with pytest.raises(ValueError, match="unknown size"):
            xr.Dataset({"a": (("sample", "a_id"), unknown)}).sifa.fit()
        with pytest.raises(ValueError, match="unknown size"):
            mvfa.from_arrays({"a": unknown})


def test_masks_reach_covariates_and_the_estimator():
    masked = np.ma.masked_equal(A, 0)
    ds = mvfa.from_arrays({"b": B}, {"one": masked[:, 0], "two": masked[:, :2]})
    np.testing.assert_array_equal(ds["one"].isnull(), A[:, 0] == 0)
    np.testing.assert_array_equal(ds["two"].isnull(), A[:, :2] == 0)
    model, wide = mvfa.SIFA(ranks=(1, 0), n_starts=1), np.ma.masked_greater(B, 2)
    np.testing.assert_allclose(model.fit_transform(wide), model.fit_transform(wide.filled(np.nan)))


def test_float32_labels_match_their_float64_originals():
    ds = dataset().assign_coords(a_id=40.1 + 0.3 * np.arange(8))
    fit, narrow = ds.sifa.fit(**OPTIONS), ds.assign_coords(a_id=ds["a_id"].astype("float32"))
    np.testing.assert_allclose(fit.transform(narrow.isel(a_id=slice(None, None, -1))), fit.factors)
    with pytest.raises(ValueError, match="lacks the fitted features"):
        fit.transform(narrow.assign_coords(a_id=narrow["a_id"] + np.float32(0.001)))


def test_dates_of_any_calendar_colour_by_time():
    pytest.importorskip("matplotlib")
    days = xr.date_range("2001-02-01", periods=N, calendar="360_day", use_cftime=True)
    ax = dataset(time=days.values).sifa.fit(**OPTIONS).plot.factors(color="time")
    colours = ax.collections[-1]
    np.testing.assert_array_equal(colours.get_array(), 31 * 360 + 30 + np.arange(N))
    assert colours.colorbar.ax.yaxis.get_major_formatter()(31 * 360 + 59, 0) == "2001-02-30"


@pytest.mark.parametrize("kind", ["f8", "f4", "i2", "i4"])
@pytest.mark.parametrize(
    "opening", [{}, {"chunks": {"sample": 20}}, {"mask_and_scale": False}], ids=str
)
def test_unwritten_cells_are_gaps(kind, opening, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("sample", N)
        file.createDimension("a_id", 8)
        variable = file.createVariable("a", kind, ("sample", "a_id"))
        if kind[0] == "i":
            variable.setncatts({"scale_factor": np.float32(0.01), "add_offset": np.float32(3)})
        variable[:25], variable[25:, 1:] = A[:25], A[25:, 1:]
    expected = A.copy()
    expected[25:, 0] = np.nan
    with xr.open_dataset(tmp_path / "a.nc", **opening) as ds:
        np.testing.assert_allclose(as_view(ds["a"], "sample"), expected, atol=1e-5)
        if kind[0] == "f":
            shifted = (ds["a"] - 1).astype("float32").drop_encoding()
            np.testing.assert_allclose(as_view(shifted, "sample"), expected - 1, atol=1e-5)


def test_an_integer_that_is_not_from_netcdf_is_never_a_fill_value():
    saturated = xr.DataArray(np.full((2, 2), 65535, "uint16"), dims=("sample", "pixel"))
    np.testing.assert_array_equal(as_view(saturated, "sample"), saturated)


@pytest.mark.parametrize(
    ("note", "first"), [("NA", -9), (None, -9), ("-9", np.nan), ([7, -9], np.nan)]
)
def test_a_missing_value_attribute_counts_if_it_is_a_number(note, first):
    view = xr.DataArray([[-9.0, 1]], dims=("sample", "x"), attrs={"missing_value": note})
    np.testing.assert_array_equal(as_view(view, "sample"), [[first, 1]])


def test_undecoded_views_and_covariates_are_decoded(tmp_path):
    ds = dataset(np.where(A > 2, np.nan, A), age=np.arange(N) % 7 / 2)
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}
    ds.to_netcdf(tmp_path / "ds.nc", encoding={"a": packed, "age": packed})
    raw = xr.load_dataset(tmp_path / "ds.nc", mask_and_scale=False)
    fit = assert_fits_like(raw, ds, "age")
    np.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-6)
    np.testing.assert_allclose(fit.impute(raw)["a"], fit.impute(ds)["a"], atol=1e-6)
    assert not fit.reconstruct()["a"].attrs and not fit.impute(raw)["a"].attrs
    assert raw["a"].attrs["_FillValue"] == -999


def test_a_grid_opened_as_one_chunk_is_read_in_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr("mvfa.labels.views.TILE_BYTES", 40_000)
    monkeypatch.setattr("mvfa.labels.views._LARGEST_CHUNK", 160_000)
    grid = xr.DataArray(np.arange(50_000.0).reshape(5, 100, 100), dims=("sample", "y", "x"))
    grid.to_netcdf(tmp_path / "grid.nc")
    reads, wrapper = [], xr.backends.netCDF4_.NetCDF4ArrayWrapper
    read = wrapper._getitem
    monkeypatch.setattr(wrapper, "_getitem", lambda *x: reads.append(read(*x)) or reads[-1])
    with xr.open_dataarray(tmp_path / "grid.nc", chunks=-1) as opened:
        np.testing.assert_array_equal(as_view(opened, "sample").compute(scheduler="sync"), grid)
    assert {part.shape for part in reads if part.size} == {(5, 10, 100)}


def test_raw_values_come_with_their_own_features_and_the_covariates():
    data = annotated(A, dose=DOSE)
    data.raw = data.copy()
    data = data[:, :3].copy()
    for given, name in ((data.raw, "X"), ({"rna": data.raw}, "rna")):
        ds = mvfa.from_mudata(given)
        np.testing.assert_array_equal(ds[name], A)
        assert list(ds["dose"].values) == list(DOSE)


def test_a_modality_without_a_matrix_is_left_out(tmp_path):
    anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
    receptors = anndata.AnnData(obs=pd.DataFrame({"clone": ["p", "q"]}, [CELLS[0], "other"]))
    (data := mudata.MuData({"a": annotated(A), "airr": receptors})).write(tmp_path / "x.h5mu")
    for read, source in ((mvfa.from_mudata, data), (mvfa.read_tables, tmp_path / "x.h5mu")):
        with pytest.warns(UserWarning, match="'airr' has no 'X'. It is left out"):
            ds = read(source)
        assert list(ds) == ["a"]
        np.testing.assert_array_equal(ds["a"], A)


def test_a_dense_matrix_on_disk_can_be_sent_to_workers(tmp_path):
    annotated(A).write_h5ad(tmp_path / "a.h5ad")
    backed = pytest.importorskip("anndata").read_h5ad(tmp_path / "a.h5ad", backed="r+")
    sent = pytest.importorskip("cloudpickle").dumps(mvfa.from_mudata({"a": backed})["a"].data)
    np.testing.assert_array_equal(pickle.loads(sent), A)


def test_weighted_factors_have_their_shares_as_variances():
    anndata = pytest.importorskip("anndata")
    ds = mixed()
    fit = ds.assign(b=ds["b"] * 100).sifa.fit()
    data = {name: anndata.AnnData(ds[name].to_pandas()) for name in "ab"}
    names = ["b_1", "joint_1"]
    mvfa.to_mudata(fit, data, factors=names, weighted=True)
    scores = data["b"].obsm["X_sifa"]
    shares = fit.variance_explained(by="factor").sum("view").sel(factor=names)
    np.testing.assert_allclose(scores.var(axis=0), shares)
    signal = fit.reconstruct(factors=names)["b"] - fit.means["b"]
    np.testing.assert_allclose(scores @ data["b"].varm["sifa"].T, signal, atol=1e-8)
    assert data["a"].uns["sifa"]["factors"] == names
