"""Archives that another program has touched, full disks, threads, and short netCDF-3 files."""

import os
import subprocess
import sys
import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from places import ROOT

import mvfa
from mvfa.io import FORMAT_VERSION, Archive, check_complete, read, write

V1 = ROOT / "io" / "v1"
pytestmark = pytest.mark.filterwarnings("ignore:.*rewritten by another program")


def rewritten(source, target, group="/", edit=lambda x: x, compress=False):
    with xr.open_datatree(source) as tree:
        groups = {node.path: node.to_dataset(inherit=False).load() for node in tree.subtree}
    groups[group] = edit(groups[group])
    for variable in (x for ds in groups.values() for x in ds.variables.values()):
        if compress and variable.dtype.kind == "f":
            variable.encoding = {"zlib": True}
    xr.DataTree.from_dict(groups).to_netcdf(target)
    return target


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """One fit in each version of the format."""
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    ranks = {"joint": 1, ("view1", "view3"): 1, "view2": 1}
    ds = xr.load_dataset(V1 / "input.nc").drop_vars("day")
    ds["view3"][:, 0] = np.arange(40) % 7
    ds.sifa.fit(["x", "block"], ranks=ranks, n_starts=1).to_netcdf(path)
    return {1: V1 / "linear.nc", FORMAT_VERSION: path}


EDITS = {
    "factors reversed": ("/fit", lambda x: x.isel(factor=[2, 1, 0])),
    "factor cut": ("/fit", lambda x: x.isel(factor=[0, 1])),
    "views swapped": ("/fit", lambda x: x.isel(view=[1, 0, 2])),
    "covariates reversed": ("/fit", lambda x: x.isel(covariate=slice(None, None, -1))),
    "factors of a view": ("/views/view1", lambda x: x.isel(factor=[1, 0])),
    "features cut": ("/views/view1", lambda x: x.isel({x["mean"].dims[0]: slice(3)})),
}


@pytest.mark.parametrize("version", [1, FORMAT_VERSION])
@pytest.mark.parametrize("name", EDITS)
def test_a_reordered_or_cut_fit_is_refused(saved, version, name, tmp_path):
    with pytest.raises(ValueError, match=r"edited\.nc' was edited by another program"):
        mvfa.open_result(rewritten(saved[version], tmp_path / "edited.nc", *EDITS[name]))


def test_transposed_arrays_are_turned_back_or_refused(saved, tmp_path):
    edit = tmp_path / "turned.nc", "/views/view1", xr.Dataset.transpose
    turned, fit = rewritten(saved[FORMAT_VERSION], *edit), mvfa.open_result(saved[FORMAT_VERSION])
    xr.testing.assert_identical(mvfa.open_result(turned).reconstruct(), fit.reconstruct())
    with pytest.raises(ValueError, match="the dimensions of"):
        mvfa.open_result(rewritten(saved[1], *edit))


@pytest.mark.parametrize("name", ["linear", "kernel", "unsupervised", "rank_zero", "bootstrap"])
def test_a_compressed_copy_of_version_1_opens_whole(name, tmp_path):
    original = read(V1 / f"{name}.nc")
    with pytest.warns(UserWarning, match="rewritten"):
        copy = read(rewritten(V1 / f"{name}.nc", tmp_path / "copy.nc", compress=True))
    xr.testing.assert_identical(copy.root, original.root)
    assert (copy.format_version, copy.metadata) == (1, original.metadata)


def test_version_1_samples_are_read_by_label(tmp_path):
    path = rewritten(V1 / "linear.nc", tmp_path / "x.nc", "/fit", lambda x: x.isel(sample=[7, 2]))
    whole = mvfa.open_result(V1 / "linear.nc").factors
    xr.testing.assert_identical(mvfa.open_result(path).factors, whole.isel(sample=[7, 2]))


def test_any_kind_and_dimensions_without_labels_are_guarded(tmp_path):
    part = xr.Dataset({"weights": ("axis", [1.0, 2.0, np.nan])}, {"n": pd.RangeIndex(3)})
    write(Archive("later", xr.Dataset(), parts={"part": part}), first := tmp_path / "first.nc")
    assert read(first).format_version == FORMAT_VERSION
    copy = read(rewritten(first, tmp_path / "x.nc", compress=True))
    xr.testing.assert_identical(copy.parts["part"], part)
    for group, edit, cause in [
        ("/parts/part", lambda x: x.isel(axis=[1, 0, 2]), "values of 'weights' were reordered"),
        ("/parts/part", lambda x: x.isel(n=[0]), "'n' had the sizes"),
        ("/", lambda x: x.assign_attrs(metadata='{"rank": 9}'), "metadata were changed"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(rewritten(first, tmp_path / "x.nc", group, edit))


@pytest.mark.parametrize("zlib", [False, True])
def test_a_claim_beyond_the_file_is_refused_before_loading(zlib, tmp_path):
    with netCDF4.Dataset(V1 / "linear.nc") as old, netCDF4.Dataset(tmp_path / "x.nc", "w") as new:
        new.setncatts(old.__dict__)
        group = new.createGroup("fit")
        group.setncatts(old["fit"].__dict__)
        for name, dim in old["fit"].dimensions.items():
            group.createDimension(name, 10**7 if name == "sample" else len(dim))
        for name, variable in old["fit"].variables.items():
            packed = zlib and variable.dtype is not str
            group.createVariable(name, variable.dtype, variable.dimensions, zlib=packed)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="more than the file holds"):
            read(tmp_path / "x.nc")
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


THREADS_AND_A_FULL_DISK = """
import os, resource, signal, threading
import numpy as np, xarray as xr
from mvfa.io import Archive, read, write

ds = xr.Dataset({f"v{k}": ("x", np.arange(600.0), {"note": k}) for k in range(12)})
ds.to_netcdf("other.nc", encoding={"v0": {"zlib": True, "chunksizes": (1,)}})
other = xr.open_dataset("other.nc", cache=False)
for _ in range(10):
    # A reader that never ends could keep the library's lock from the writer for any time.
    thread = threading.Thread(target=lambda: [other["v0"].values for _ in range(10)])
    thread.start()
    write(Archive("fit", ds), "fit.nc", overwrite=True)
    assert read("fit.nc").root.identical(ds)
    thread.join()

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))
try:
    write(Archive("fit", xr.Dataset({"v": ("x", np.ones(10**6))})), "fit.nc", overwrite=True)
except OSError as error:
    assert "disk full" in str(error)
for link in os.scandir("/proc/self/fd"):
    if os.path.exists(link) and "partial" in os.readlink(link):
        assert os.stat(link.path).st_blocks == 0, "the failed save still takes space"
assert read("fit.nc").root.identical(ds) and sorted(os.listdir()) == ["fit.nc", "other.nc"]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_saving_beside_a_reading_thread_and_on_a_full_disk(tmp_path):
    done = subprocess.run([sys.executable, "-c", THREADS_AND_A_FULL_DISK], cwd=tmp_path)
    assert done.returncode == 0


@pytest.mark.parametrize("style", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("n_records", [0, 1, 2], ids="{} record variables".format)
def test_a_netcdf3_file_must_reach_its_last_value(style, n_records, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "views.nc", "w", format=f"NETCDF3_{style}") as file:
        file.setncatts({"title": "odd", "levels": np.int16([1, 2, 3])})
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "i2", "x")[:] = 0x0707
        file["fixed"].units = "m"
        for k in range(n_records):
            file.createVariable(f"v{k}", "i2", ("time", "x"))[:5] = np.full((5, 3), 0x0707)
    end = path.read_bytes().rindex(b"\x07") + 1
    os.truncate(path, end)
    check_complete(path)
    for size in range(end - 1, 3, -1):
        os.truncate(path, size)
        with pytest.raises(ValueError, match=r"views\.nc' is truncated"):
            check_complete(path)


def test_a_fit_refuses_views_from_a_short_netcdf3_file(tmp_path):
    ds = mvfa.datasets.simulate(1, n_samples=30, n_features=(9, 8))
    ds = xr.Dataset({name: ds[name].variable for name in ("view1", "view2")})
    ds.to_netcdf(path := tmp_path / "views.nc", format="NETCDF3_CLASSIC", engine="netcdf4")
    fit = xr.load_dataset(path).sifa.fit(ranks=(1, 0, 0), n_starts=1)
    os.truncate(path, path.stat().st_size - 200)
    short = xr.load_dataset(path, engine="netcdf4")
    for call in (short.sifa.fit, lambda: fit.transform(short)):
        with pytest.raises(ValueError, match=r"views\.nc' is truncated"):
            call()
