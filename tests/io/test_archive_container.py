"""The archive container: exact round trips, other readers, damaged files and atomic writes."""

import datetime as dt
import json
import os
import shutil
import signal
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvfa
from mvfa.io import Archive, atomic_path, check_writable, read, to_datatree, write


def objects(*items):
    return np.fromiter(items, object, len(items))


DATES = ["2001-02-03T04:05:06.123456789", "NaT", "1960-01-01"]
ZONED = pd.DatetimeIndex(["2021-10-31 00:30", "2021-10-31 01:30", None], tz="UTC")
LABELS = {
    "text": np.array(["", "NA", "nan"]),
    "long": np.array(["é" * 70_000, "遺伝子 🧬", " a\n"]),
    "unstorable": objects("a\0b", "a?b", "\0"),
    "gaps": objects("", None, np.nan, "None", pd.NA, "#2"),
    "mixed": objects(
        1, "1", "\udc80", 1.5, (1, "a"), b"1", 2**70, dt.date(2020, 1, 1), Decimal("0.1")
    ),
    "object_int": objects(1, 2),
    "object_bool": objects(True, False),
    "object_huge": objects(1, 2**64),
    "bytes": np.array([b"a", "é".encode(), b""]),
    "binary": np.array([b"\xff", b"a\0b"]),
    "bool": np.array([True, False]),
    "float": np.array([0.1, np.nan, -np.inf, 9.969209968386869e36]),
    "float32": np.array([0.1, 2], "float32"),
    "complex": np.array([1 + 0.1j, 2]),
    **{
        name: np.array([np.iinfo(name).min, np.iinfo(name).min + 1, np.iinfo(name).max], name)
        for name in [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
    },
    **{f"date_{u}": np.array(DATES, "M8[ns]").astype(f"M8[{u}]") for u in ("s", "ms", "us", "ns")},
    "ancient": np.array(["0900-01-01", "NaT", "9000-01-01"], "M8[s]"),
    "only_nat": np.array(["NaT"], "M8[ns]"),
    "regular": pd.date_range("2020", periods=3, freq="MS"),
    "zoned": ZONED.tz_convert("Europe/Oslo"),
    "offset": ZONED.tz_convert(dt.timezone(dt.timedelta(hours=-3.5))),
    **{f"delta_{u}": np.array([1, "NaT", -5], f"m8[{u}]") for u in ("s", "ns")},
    "cftime": xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True),
    "cftime_standard": objects(cftime.DatetimeGregorian(1500, 1, 1, 0, 0, 0, 7)),
    "category": pd.Categorical(["b", None, ""], ["z", "b", ""], ordered=True),
    "category_int": pd.Categorical([3, None, 1], [3, 2, 1]),
    "category_bool": pd.Categorical([True, None, False]),
    "category_date": pd.Categorical(ZONED),
    "category_empty": pd.Categorical([None, None]),
    "cut": pd.cut([0.1, 0.7, 5], [0, 1 / 3, 1]),
    "Int64": pd.array([2**62 + 1, None, -(2**63)], "Int64"),
    "UInt8": pd.array([*range(256), None], "UInt8"),
    "Float32": pd.array([0.1, None], "Float32"),
    "boolean": pd.array([True, None, False], "boolean"),
    "string": pd.array(["", None, "<NA>"], "string"),
    "interval": pd.interval_range(0.0, 1.0, 3, closed="left"),
    "interval_int": pd.IntervalIndex.from_breaks([-1, 2**62 + 1], closed="both"),
    "interval_gap": pd.IntervalIndex.from_tuples([(-np.inf, 0.1), None]),
    "interval_date": pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=2),
    "period": pd.PeriodIndex(["2020Q1", None], freq="Q-MAR"),
    "many_periods": pd.period_range("2020", periods=10_001, freq="h").insert(1, pd.NaT),
    "range": pd.RangeIndex(2, 11, 3),
}
ATTRS = {
    "none": None,
    "flag": True,
    "text": "null",
    "empty": "",
    "nul": "a\0é\udc80",
    "one": [1],
    "huge": 2**80,
    "nested": {"a": [None, (1, 2.0)], "$": {("x", "y"): -np.inf}},
    "matrix": np.eye(2, dtype="float32"),
    "vector": np.arange(3),
    "scalar": np.int8(3),
    "when": [np.datetime64("2020-01-01"), dt.datetime(2020, 1, 1), dt.timedelta(1), ZONED[0]],
    "path": Path("a/b"),
    "units": "days",
    "_FillValue": 1,
    "missing_value": 2,
    "scale_factor": 10.0,
    "add_offset": 1.0,
    "coordinates": "nowhere",
    "bounds": "x",
    "dtype": "bool",
    "_Unsigned": "true",
    "CLASS": "x",
    "mvfa_layout": "mine",
    "a/b": 1,
    "": 2,
    3: 4,
}


def items(variable):
    array = getattr(variable.data, "array", variable.data)
    return np.asarray(array, dtype=object).ravel().tolist()


def assert_same(actual, expected):
    if not any(x is pd.NA for v in expected.variables.values() for x in items(v)):
        xr.testing.assert_identical(actual, expected)  # It cannot compare pd.NA.
    assert list(actual.data_vars) == list(expected.data_vars)
    assert list(actual.coords) == list(expected.coords)
    assert set(actual.indexes) == set(expected.indexes)
    for name, variable in expected.variables.items():
        assert actual[name].dtype == variable.dtype
        assert not actual[name].encoding
        assert repr(items(actual[name].variable)) == repr(items(variable))
        if isinstance(variable.dtype, pd.CategoricalDtype):
            pd.testing.assert_index_equal(actual[name].dtype.categories, variable.dtype.categories)
    for name, index in expected.indexes.items():
        pd.testing.assert_index_equal(actual.indexes[name], index, exact=True)
        assert getattr(actual.indexes[name], "freq", None) == getattr(index, "freq", None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat 1.nc"


def round_trip(dataset, path):
    """Check the round trip, and return the group as plain xarray reads it."""
    archive = Archive("fit", dataset)
    write(archive, path, overwrite=True)
    assert_same(read(path).root, dataset)
    with xr.open_datatree(path) as tree:
        xr.testing.assert_identical(tree.load(), to_datatree(archive))
        return tree["fit"].to_dataset()


@pytest.fixture
def archive():
    def group(rank):
        return xr.Dataset(
            {"loadings": (("feature", "factor"), np.arange(3.0 * rank).reshape(3, rank))},
            {"factor": np.array([f"joint_{k + 1}" for k in range(rank)], dtype=str)},
        )

    names = ["z z", "a/b", "a_b", "", "..", "é" * 300, "é" * 301, "e\u0301", "é", "a\0 "]
    return Archive(
        "fit",
        group(4),
        views={name: group(k % 3) for k, name in enumerate(names)},
        parts={"history": group(1), "nothing": xr.Dataset()},
        metadata={"scale": None, "ranks": {("a", "b"): 1}, "tol": [np.inf, np.nan], "on": True},
    )


def skip_without_integer_categoricals():
    if tuple(map(int, xr.__version__.split(".")[:2])) < (2025, 4):
        pytest.skip("this xarray cannot hold an integer categorical with gaps as an index")


@pytest.mark.parametrize("name", LABELS)
def test_labels_survive(name, path):
    if name == "category_int":
        skip_without_integer_categoricals()
    for labels in (LABELS[name], LABELS[name][:0]):
        dataset = xr.Dataset({"data": ("x", labels)}, {"x": labels, "other": ("x", labels)})
        round_trip(dataset, path)


def test_scalar_and_two_dimensional_coordinates(path):
    coords = {f"scalar_{name}": LABELS[name][0] for name in ("text", "bool", "date_s", "bytes")}
    coords |= {
        "none": np.array(None),
        "half": np.float16(0.1),
        "grid": (("y", "x"), np.arange(6, dtype=">i4").reshape(3, 2).T),
        "names": (("y", "x"), objects("a", None, "c", 1, "", "f").reshape(2, 3)),
        "y": (("y", "x"), np.ones((2, 3))),
    }
    round_trip(xr.Dataset(coords=coords), path)


def test_multiindex_and_other_indexes(path):
    levels = [["b", None, "a"], LABELS["category"], LABELS["zoned"], np.int8([3, 1, 2])]
    index = pd.MultiIndex.from_arrays(levels, names=["a/b", "kind", "when", "n"])
    dataset = xr.Dataset(coords=xr.Coordinates.from_pandas_multiindex(index, "sample"))
    dataset["sample"].attrs["note"] = None
    round_trip(dataset, path)
    grid = xr.Dataset({"v": (("a", "b"), np.eye(2))}, {"a": ["x", "y"], "b": [2, 1]})
    assert list(round_trip(grid.stack(cell=["a", "b"]), path)["a"].values) == list("xxyy")
    round_trip(grid.drop_indexes("a").assign_coords(c=("b", [5, 6])).set_xindex("c"), path)


def test_illegal_names(path):
    names = ["a/b", "a_b", "a b", " a", "", "-1", "x" * 400, 7, "7", ("a", 1), "_nc4_non_coord_a"]
    round_trip(xr.Dataset(coords={name: (name, [1, 2]) for name in map(str, names)}), path)
    seen = round_trip(xr.Dataset(coords={name: ("d/e", [1, 2]) for name in names}), path)
    assert len(seen.coords) == len(names)


def test_attributes_and_encodings_leave_values_alone(path):
    dataset = xr.Dataset({"v": ("x", [1.0, 2.0, 0.123], ATTRS)}, attrs=ATTRS)
    dataset["t"] = ("x", LABELS["date_ns"], {"units": "m", "calendar": "noleap"})
    dataset["v"].encoding = {"dtype": "int8", "scale_factor": 5, "chunksizes": (99,)}
    write(Archive("fit", dataset), path)
    loaded = read(path).root
    assert repr(loaded.attrs) == repr(loaded["v"].attrs) == repr(ATTRS)
    assert loaded["t"].attrs == dataset["t"].attrs
    with xr.open_dataset(path, group="fit") as seen:
        assert seen["v"].attrs["original_units"] == "days"
        for name in dataset:
            np.testing.assert_array_equal(loaded[name], dataset[name], strict=True)
            np.testing.assert_array_equal(seen[name], dataset[name], strict=True)


def test_unstorable_attribute_becomes_text(path):
    loop = []
    loop.append(loop)
    with pytest.warns(UserWarning, match="attribute '(odd|loop)'") as caught:
        write(Archive("fit", xr.Dataset(attrs={"odd": slice(2), "loop": loop})), path)
    assert len(caught) == 2
    assert read(path).root.attrs == {"odd": "slice(None, 2, None)", "loop": "[[...]]"}


def test_groups_are_independent(archive, path):
    write(archive, path)
    loaded = read(path)
    path.unlink()
    assert (loaded.kind, repr(loaded.metadata)) == ("fit", repr(archive.metadata))
    assert_same(loaded.root, archive.root)
    for actual, expected in [(loaded.views, archive.views), (loaded.parts, archive.parts)]:
        assert list(actual) == list(expected)
        for name in expected:
            assert_same(actual[name], expected[name])


def test_plain_xarray_sees_natural_values(archive, path):
    write(archive, path)
    with xr.open_datatree(path) as tree:
        assert (tree.attrs["format_version"], tree.attrs["kind"]) == (3, "fit")
        assert tree.attrs["library_version"] == mvfa.__version__
        assert json.loads(tree.attrs["metadata"], parse_constant=pytest.fail)["scale"] is None
        xr.testing.assert_equal(tree["views/a_b"].to_dataset(), archive.views["a_b"])
    skip_without_integer_categoricals()
    expected = {
        "category_int": [3, np.nan, 1],
        "boolean": [1, np.nan, 0],
        "cut": ["(0.0, 0.333]", "(0.333, 1.0]", ""],
        "date_ns": LABELS["date_ns"],
        "zoned": ZONED.tz_convert(None),
    }
    seen = round_trip(xr.Dataset({name: (name, LABELS[name]) for name in expected}), path)
    for name, values in expected.items():
        np.testing.assert_array_equal(seen[name], values)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_it(archive, tmp_path):
    write(archive, tmp_path / "fit.nc")
    text = subprocess.check_output(["ncdump", tmp_path / "fit.nc"], encoding="utf-8")
    assert "double loadings(feature, factor)" in text
    assert 'factor = "joint_1", "joint_2"' in text


def test_any_truncation_or_flipped_bit_is_refused(archive, path):
    write(archive, path)
    whole = path.read_bytes()
    for position in [*range(64), *range(64, len(whole), 997), len(whole) - 1]:
        flipped = bytearray(whole)
        flipped[position] ^= 4
        for content in (whole[:position], flipped):
            path.write_bytes(content)
            with pytest.raises(ValueError, match=r"truncated or corrupted|not an mvfa archive"):
                read(path)


def test_foreign_newer_and_rewritten_files(archive, path):
    for engine in ("netcdf4", "scipy"):
        xr.Dataset({"v": 1}).to_netcdf(path, engine=engine)
        with pytest.raises(ValueError, match="not an mvfa archive"):
            read(path)
    write(archive, path, overwrite=True)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 4
    with pytest.raises(ValueError, match=r"newer format version 4.*Upgrade"):
        read(path)
    to_datatree(archive).to_netcdf(path, engine="netcdf4")
    with pytest.warns(UserWarning, match="rewritten by another program"):
        assert_same(read(path).root, archive.root)
    with netCDF4.Dataset(path, "a") as file:
        file["fit/loadings"].scale_factor = 2.0
    with pytest.raises(ValueError, match="re-encoded 'loadings'"):
        read(path)


def test_refusals(archive, path):
    path.write_text("old")
    for target, error in [
        (path, FileExistsError),
        (path.parent, IsADirectoryError),
        (path.parent / "absent" / "fit.nc", FileNotFoundError),
    ]:
        with pytest.raises(error):
            check_writable(target, overwrite=False)
        with pytest.raises(error):
            write(archive, target)
    assert path.read_text() == "old"
    for kind in ("views", "a/b"):
        with pytest.raises(ValueError, match=kind):
            Archive(kind, xr.Dataset())


def test_failure_leaves_the_old_file(archive, path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("NetCDF: HDF error")

    path.write_text("old")
    monkeypatch.setattr("xarray.Dataset.dump_to_store", fail)
    with pytest.raises(OSError, match="Could not write"):
        write(archive, path, overwrite=True)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_spared(path):
    with pytest.raises(FileExistsError), atomic_path(path):
        path.write_text("theirs")
    assert path.read_text() == "theirs"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_kill_leaves_the_old_file(path):
    path.write_text("old")
    script = (
        "import os, sys, xarray, mvfa.io as io\n"
        "xarray.Dataset.dump_to_store = lambda *_, **__: os.kill(os.getpid(), 9)\n"
        "io.write(io.Archive('fit', xarray.Dataset({'v': 1})), sys.argv[1], overwrite=True)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert path.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
def test_permissions_links_and_sync(archive, path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write(archive, path)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]
    (plain := path.with_name("plain")).touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    (link := path.with_name("link.nc")).symlink_to(path)
    write(Archive("other", xr.Dataset()), link, overwrite=True)
    assert (read(path).kind, path.stat().st_mode & 0o777) == ("other", 0o640)
