"""Files as people save them give the result of a clean file, or a message with the place."""

import bz2
import gzip
import lzma
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvfa

CLEAN = "sample,NA,Gène\n007,1.5,-2.25\nb,1234.5,\nc,0.1,4\n"
EXPECTED = xr.DataArray(
    [[1.5, -2.25], [1234.5, np.nan], [0.1, 4]],
    {"sample": ["007", "b", "c"], "g_id": ["NA", "Gène"]},
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "settings": "Instrument,Orbitrap\n" + CLEAN.replace("\n", ",,\n"),
    "note of several lines": '"Run 2, raw.\nTwo lanes.\nMerged.",,\n' + CLEAN,
    "comment below": CLEAN + "# end\n",
    "carriage returns": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "declared": "sep=;\r\n" + SEMICOLONS,
    "title": "Study 12,,\n\n" + CLEAN,
    "comments": "# made by a script, version 2\n# units: none\n" + CLEAN,
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,\n"),
    "spaces": CLEAN.replace(",", "\u00a0 , "),
    "R header": CLEAN.replace("sample,", ""),
    "R write.table": '"NA" "Gène"\n"007" 1.5 -2.25\n"b" 1234.5 NA\n"c" 0.1 4\n',
    "empty corner": CLEAN.replace("sample", ""),
    "features in rows": "gene,007,b,c\nNA,1.5,1234.5,0.1\nGène,-2.25,,4\n",
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{
        f"gap {gap}": CLEAN.replace(",\n", f",{gap}\n") for gap in ("NA", "n/a", "NaN", ".", "#N/A")
    },
}


def saved(folder, content, name="g.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_alike(tmp_path, variant):
    cornerless = variant in ("R header", "R write.table", "empty corner")
    with pytest.warns(UserWarning, match="features_in_rows=") if cornerless else nullcontext():
        ds = mvfa.read_tables({"g": saved(tmp_path, VARIANTS[variant])})
    xr.testing.assert_equal(ds["g"], EXPECTED)


def test_a_code_page_is_read_with_a_warning_or_as_told(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252.*Gène"):
        ds = mvfa.read_tables({"g": saved(tmp_path, CLEAN.encode("cp1252"))})
    xr.testing.assert_equal(ds["g"], EXPECTED)
    path = saved(tmp_path, CLEAN.replace("Gène", "Ген").encode("cp1251"))
    assert mvfa.read_tables({"g": path}, encoding="cp1251")["g_id"][1] == "Ген"


def test_workbooks_and_parquet(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for row in (["Study"], [], [None, "sample", "NA", "Gène"], [None, 7, 1.5, -2.25]):
        book.active.append(row)
    for row in ([None, "b", 1234.5], [None, "c", 0.1, 4]):
        book.active.append(row)
    book.active["B4"].number_format = "000"
    book.save(tmp_path / "g.xlsx")
    EXPECTED.to_pandas().to_parquet(tmp_path / "index.parquet")
    EXPECTED.to_pandas().reset_index().to_parquet(tmp_path / "column.parquet")
    for name in ("g.xlsx", "index.parquet", "column.parquet"):
        xr.testing.assert_equal(mvfa.read_tables({"g": tmp_path / name})["g"], EXPECTED)
    book.active["D5"] = "=1+1"
    book.create_sheet("Notes")["A1"] = "text"
    book.save(tmp_path / "g.xlsx")
    with pytest.raises(ValueError, match="'Sheet', 'Notes'; choose one with sheet="):
        mvfa.read_tables({"g": tmp_path / "g.xlsx"})
    with pytest.raises(ValueError, match="row 5, column 4: the formula"):
        mvfa.read_tables({"g": tmp_path / "g.xlsx"}, sheet="Sheet")


def test_numbers_survive_to_the_last_bit(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(0, 20, (30, 40)))
    frame.to_csv(tmp_path / "g.csv", index_label="sample")
    np.testing.assert_array_equal(mvfa.read_tables({"g": tmp_path / "g.csv"})["g"], frame)


@pytest.mark.filterwarnings("ignore:Nothing shows the orientation")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.1", "low"), r"row 4, column 2 \('NA'\): 'low'"),
        (CLEAN.replace("0.1", "1_0"), "row 4, column 2.*'1_0'"),
        (CLEAN.replace("0.1", "inf"), "row 4, column 2.*'inf'"),
        (CLEAN.replace("c,", "b,"), "row 4, column 1.*duplicate label 'b', first seen in row 3"),
        (CLEAN.replace("Gène", "NA"), "row 1, column 3.*duplicate label 'NA'"),
        (CLEAN.replace("0.1,4", "0.1"), "row 4: 2 cells"),
        (CLEAN.replace("0.1,4", "0,1,4"), "row 4: 4 cells"),
        (CLEAN + "Total,3,4\n", "row 5.*summary"),
        ('id,x,y\na,"1,234",2\nb,"5,678",3\n', "row 2, column 2.*ambiguous.*decimal="),
        ("id;x;y\na;1.234;2\nb;5.678;3\n", "row 2, column 2.*ambiguous.*decimal="),
        ("a,1.5,0.2,3.1\nb,2,3,4\nc,1,2,3\n", "needs a header"),
        ("x,y\n1.5,2\n0.2,3\n3.1,4\n", "needs a column of labels"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("", "has no table"),
    ],
)
def test_refusals_give_the_file_and_the_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"g\.csv.*{message}"):
        mvfa.read_tables({"g": saved(tmp_path, content)})


def test_covariates_and_orientation_by_their_labels(tmp_path):
    table = "id,age,site,day,ok,drug\nc,3,01,2024-03-01,TRUE,None\n007,1.5,02,2024-01-31,FALSE,A\n"
    covariates = saved(tmp_path, table + "b,NA,01,2024-02-01,TRUE,\n", "x.csv")
    view = saved(tmp_path, VARIANTS["features in rows"].replace("gene", "id"))
    ds = mvfa.read_tables({"g": view}, covariates)
    xr.testing.assert_equal(ds["g"].reset_coords(drop=True), EXPECTED)
    np.testing.assert_array_equal(ds["age"], [1.5, np.nan, 3])
    assert ds["site"].values.tolist() == ["02", "01", "01"]
    assert ds["day"].dt.day.values.tolist() == [31, 1, 1]
    assert ds["ok"].values.tolist() == [False, True, True]
    assert ds["drug"].isnull().values.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("values", "message"),
    [(["1", "2", "X"], "row 4, column 2.*'X'"), (["01/02/2024"] * 3, "year-month-day")],
)
def test_a_covariate_never_becomes_categorical_by_accident(tmp_path, values, message):
    rows = "".join(f"{s},{x}\n" for s, x in zip(["007", "b", "c"], values, strict=True))
    files = {"g": saved(tmp_path, CLEAN)}, saved(tmp_path, "id,z\n" + rows, "x.csv")
    with pytest.raises(ValueError, match=message):
        mvfa.read_tables(*files)
    assert mvfa.read_tables(*files, categorical=["z"])["z"].values.tolist() == values


def test_shared_feature_names_do_not_turn_a_table(tmp_path):
    other = saved(
        tmp_path, CLEAN.replace("007", "x").replace("b,", "y,").replace("c,", "z,"), "h.csv"
    )
    with pytest.raises(ValueError, match="No sample label links"):
        mvfa.read_tables({"g": saved(tmp_path, CLEAN), "h": other})
