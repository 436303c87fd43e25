"""The options of the reader, workbooks of several sheets, and untidy sample sheets."""

import numpy as np
import pandas as pd
import pytest
from table_files import (
    GENES,
    GROUPS,
    NUMBERS,
    SAMPLES,
    TRUTH,
    VALUES,
    assert_truth,
    saved,
    stacked,
    table,
)

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
PLAIN = TRUTH.to_csv(index_label="sample")


def test_labels_columns_and_rows_can_be_named(tmp_path):
    text = "a\tb\tc\td\te\tf\tg\th\ti\n" + table({"n": NUMBERS, "gene": GENES}, {"pool": 1})
    path = saved(tmp_path, text + "9\tspike" + "\t1" * 7)
    common = {"header_row": 2, "label_column": "gene", "drop_rows": "sp*"}
    assert_truth(mvfa.read_tables(path, drop_columns=["n", "pool"], **common))
    assert_truth(mvfa.read_tables(path, columns={"g": ["K*", "M1", "M2", "M3"]}, **common))
    for option in ("label_column", "columns", "drop_columns", "drop_rows"):
        with pytest.raises(ValueError, match=f"{option}= names 'typo'"):
            mvfa.read_tables(path, **common | {option: "typo"})
    with pytest.raises(ValueError, match="columns= names 'h'; choose from 'g'"):
        mvfa.read_tables(path, columns={"h": "K*"})


@pytest.mark.parametrize("code", ["-9999", "-999.0", "99999", "1e+30", "n.d."])
def test_codes_for_gaps_are_reported_until_they_are_declared(tmp_path, code):
    path = saved(tmp_path, PLAIN.replace(str(VALUES[2, 3]), code))
    told = pytest.raises(ValueError) if code == "n.d." else pytest.warns(UserWarning)
    with told as caught:
        mvfa.read_tables(path)
    message = str(caught.value if code == "n.d." else caught[0].message)
    assert code.removesuffix(".0") in message.split("missing=")[1]
    ds = mvfa.read_tables(path, missing=code if code == "n.d." else [float(code)])
    np.testing.assert_array_equal(ds["g"], np.where(VALUES[2, 3] == VALUES, np.nan, VALUES))


def test_a_count_of_999_is_no_code(tmp_path):
    text = "sample,a,b\nx,999,700\ny,650,12\n"
    assert mvfa.read_tables(saved(tmp_path, text))["g"].max() == 999


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("first", {"A": [1, np.nan], "B": [2, 5]}),
        ("sum", {"A": [4, 6], "B": [2, 5]}),
        ("mean", {"A": [2, 6], "B": [2, 5]}),
        ("keep", {"A": [1, np.nan], "B": [2, 5], "A_2": [3, 6]}),
    ],
)
def test_duplicate_features(tmp_path, rule, expected):
    path = saved(tmp_path, "gene,entrez,x,y\nA,7,1,\nB,8,2,5\nA,9,3,6\n")
    with pytest.raises(ValueError, match=r"duplicates=.*label_column= \('entrez' would do"):
        mvfa.read_tables(path)
    ds = mvfa.read_tables(path, duplicates=rule)
    np.testing.assert_equal(ds["g"].to_pandas().to_dict("list"), expected)
    assert ds["g_entrez"].values.tolist() == [7, 8, 9][: len(expected)]


def test_long_tables(tmp_path):
    first = stacked("sample", "feature", "value", view="a", group=np.repeat(GROUPS, 5))
    second = first.replace("\ta\t", "\tb\t").split("\n", 2)[2]
    path = saved(tmp_path, first + second)
    ds = mvfa.read_tables(path)
    assert_truth(ds, "a")
    assert ds["b"].isnull().sum() == 1 and ds["b"].sel(sample="K1", b_id="QWA").isnull()
    assert ds["group"].values.tolist() == GROUPS
    assert list(mvfa.read_tables({"b": path})) == ["b"]
    with pytest.warns(UserWarning, match="long={'sample': 'Var1'"):
        assert_truth(mvfa.read_tables(saved(tmp_path, stacked("Var1", "Var2", "value"))))
    path = saved(tmp_path, stacked("who", "what", "much", noise=range(30)))
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="long="):
        mvfa.read_tables(path)
    assert_truth(mvfa.read_tables(path, long={"sample": "who", "feature": "what", "value": "much"}))


def test_sheets_are_matched_by_name(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        (TRUTH + 1).to_excel(book, sheet_name="Protein", index_label="sample")
        TRUTH.to_excel(book, sheet_name="RNA", index_label="sample")
        pd.DataFrame({"arm": GROUPS}, SAMPLES).to_excel(book, sheet_name="Samples")
    ds = mvfa.read_tables({"rna": path, "protein": path}, path)
    assert_truth(ds, "rna")
    assert (ds["protein"].values == VALUES + 1).all() and ds["arm"].values.tolist() == GROUPS
    assert_truth(mvfa.read_tables({"g": path, "protein": path}, sheet={"g": "RNA"}))
    with pytest.raises(ValueError, match="would both be the sheet 'RNA'"):
        mvfa.read_tables({"rna": path, "protein": path}, sheet="RNA")


ROWS = [
    f"{sample}\t{group}\t{30 + k}"
    for k, (sample, group) in enumerate(zip(SAMPLES, GROUPS, strict=True))
]
SHEETS = {
    "cBioPortal": ["#Id\tArm\tAge"] * 2
    + ["#STRING\tSTRING\tNUMBER", "#1\t1\t1", "ID\tarm\tage", *ROWS],
    "QIIME 2": ["#SampleID\tarm\tage", "#q2:types\tcategorical\tnumeric", *ROWS],
    "QIIME 1": ["#SampleID\tarm\tage", "#A comment", *ROWS],
    "units": ["id\tarm\tage", "unit\tnone\tyears", *ROWS],
    "patients first": ["patient\tid\tarm\tage", *(f"p{k // 2}\t{x}" for k, x in enumerate(ROWS))],
    "runs first": ["Run\tlibrary\tarm\tage", *(f"r{k}\t{x}" for k, x in enumerate(ROWS))],
    "row numbers": ["id\tarm\tage", *(f"{k}\t{x}" for k, x in enumerate(ROWS, 1))],
    "samples in the header": list(
        map("\t".join, zip(*(x.split("\t") for x in ["id\tarm\tage", *ROWS]), strict=True))
    ),
}


@pytest.mark.parametrize("name", SHEETS)
def test_sample_sheets(tmp_path, name):
    ds = mvfa.read_tables(saved(tmp_path, PLAIN), saved(tmp_path, "\n".join(SHEETS[name]), "x"))
    assert_truth(ds)
    assert ds["arm"].values.tolist() == GROUPS
    assert ds["age"].values.tolist() == [30, 31, 32, 33, 34, 35]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("rin", ["8.1", "<5", "7", "7", "redo", "9"]),
        ("day", ["01/02/2024"] * 6),
        ("reads", ['"1,234"'] * 6),
        ("g", "123456"),
        ("age", "123456"),
        ("", "123456"),
    ],
)
def test_an_untidy_covariate_is_left_out_and_blocks_nothing(tmp_path, name, cells):
    rows = [f"{sample},{k},{x}" for k, (sample, x) in enumerate(zip(SAMPLES, cells, strict=True))]
    sheet = saved(tmp_path, "\n".join([f"id,age,{name}", *rows]), "x.csv")
    with pytest.warns(UserWarning, match="is left out.*drop_columns="):
        ds = mvfa.read_tables(saved(tmp_path, PLAIN), sheet)
    assert set(ds.coords) == {"sample", "g_id", "age"}
    assert ds["age"].values.tolist() == [*range(6)]
