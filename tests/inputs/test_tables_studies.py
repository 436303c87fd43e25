"""Files that hold more than one table, trimmed rows, and marks that set off thousands."""

import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from table_files import GENES, GROUPS, SAMPLES, TRUTH, VALUES, assert_truth, saved, stacked, table

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = (8 * VALUES).astype(int)
ACCESSIONS = [f"GSM70{k}00" for k in range(6)]


def lines(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def from_a_spreadsheet(text):
    """With commas, every cell quoted and padded, and an empty one to end each row."""
    rows = (row.replace('"', "").split("\t") for row in text.splitlines())
    return "".join("".join(f'"{cell} ",' for cell in row) + "\n" for row in rows)


def series(*body):
    return lines(
        ["!Series_summary", '"Livers of 5"" mice"'],
        ["!Sample_title", *(f'"{x}"' for x in SAMPLES)],
        ["!Sample_geo_accession", *ACCESSIONS],
        ["!Sample_characteristics_ch1", *(f'"arm: {x}"' for x in GROUPS)],
        ["!Sample_characteristics_ch1", "", *(f'"age: {k}"' for k in range(1, 6))],
        ["!Sample_description", *(f"Library name: lib{k}" for k in range(6))],
        ["!series_matrix_table_begin"],
        ['"ID_REF"', *ACCESSIONS],
        *body,
        ["!series_matrix_table_end"],
    )


@pytest.mark.parametrize("body", [[], [["p1", *range(6)], ["p2", *range(6)]]])
@pytest.mark.parametrize("labels", [ACCESSIONS, SAMPLES, [f"lib{k}" for k in range(6)]])
def test_a_series_matrix_is_a_sample_sheet(tmp_path, labels, body):
    view = saved(tmp_path, TRUTH.set_axis(labels).T.to_csv())
    ds = mvfa.read_tables(view, saved(tmp_path, series(*body), "series"))
    assert list(ds["sample"]) == labels and list(ds["arm"]) == GROUPS and "p1" not in ds.coords
    np.testing.assert_array_equal(ds["age"], [np.nan, 1, 2, 3, 4, 5])


def test_a_series_matrix_that_a_spreadsheet_has_saved(tmp_path):
    rows = (row + ";" * (8 - row.count(";")) for row in series().replace("\t", ";").splitlines())
    ds = mvfa.read_tables(
        saved(tmp_path, table({"": GENES})), saved(tmp_path, "\n".join(rows), "x")
    )
    assert list(ds["arm"]) == GROUPS


def test_an_empty_series_matrix_is_no_view(tmp_path):
    with pytest.raises(ValueError, match=r"has no values.*covariates="):
        mvfa.read_tables(saved(tmp_path, series()))


MWTAB = lines(
    ["#METABOLOMICS WORKBENCH STUDY_ID:ST999999"],
    ["PR:PROJECT_SUMMARY   ", '"A quote, which stays open'],
    *(
        ["SUBJECT_SAMPLE_FACTORS   ", "-", x, f"Arm:{arm} | Time:8:30", f"Age={k}; Site=x"]
        for k, (x, arm) in enumerate(zip(SAMPLES, GROUPS, strict=True))
    ),
    ["MS_METABOLITE_DATA:UNITS", "area"],
    ["MS_METABOLITE_DATA_START"],
    ["Samples", *SAMPLES],
    ["Factors", *(f"Arm:{x}" for x in GROUPS)],
    *TRUTH.T.itertuples(),
    ["MS_METABOLITE_DATA_END"],
    ["METABOLITES_START"],
    ["metabolite_name", "pubchem_id"],
    ["QWA", 5],
    ["METABOLITES_END"],
)


def test_mwtab(tmp_path):
    ds = mvfa.read_tables(saved(tmp_path, MWTAB))
    assert_truth(ds)
    assert list(ds["Arm"]) == GROUPS and list(ds["Age"]) == [*range(6)] and ds["Time"][0] == "8:30"
    about = saved(tmp_path, MWTAB.partition("MS_META")[0], "about")
    assert list(mvfa.read_tables(saved(tmp_path, table({"": GENES})), about)["Arm"]) == GROUPS
    with pytest.raises(ValueError, match=r"row 16, column 4 \('K3'\): 'low'"):
        mvfa.read_tables(saved(tmp_path, MWTAB.replace(str(VALUES[2, 3]), "low")))
    with pytest.raises(ValueError, match="cut short"):
        mvfa.read_tables(saved(tmp_path, MWTAB.partition("VIE")[0]))


def test_an_mwtab_that_a_spreadsheet_has_saved(tmp_path):
    ds = mvfa.read_tables(saved(tmp_path, from_a_spreadsheet(MWTAB)))
    assert ds.equals(mvfa.read_tables(saved(tmp_path, MWTAB)))


def test_an_mwtab_of_two_analyses_is_not_cut_to_its_first(tmp_path):
    both = MWTAB + MWTAB.replace("QWA", "other")
    with pytest.raises(ValueError, match=r"2 analyses.*#METABOLOMICS WORKBENCH"):
        mvfa.read_tables(saved(tmp_path, both))
    cut = both.rindex("#METABOLOMICS WORKBENCH")
    parts = {"g": saved(tmp_path, both[:cut]), "h": saved(tmp_path, both[cut:], "h")}
    ds = mvfa.read_tables(parts, saved(tmp_path, both, "about"))
    assert_truth(ds)
    np.testing.assert_array_equal(ds["h"], VALUES)


def test_adat(tmp_path):
    pytest.importorskip("somadata")
    about = ["PlateId", "SampleId", "SampleType", "Age"]
    text = lines(
        ["^HEADER"],
        ["!Version", 1.2],
        ["^COL_DATA"],
        ["!Name", "SeqId", "Dilution"],
        ["^ROW_DATA"],
        ["!Name", *about],
        ["^TABLE_BEGIN"],
        [*[""] * 4, "SeqId", *GENES],
        [*[""] * 4, "Dilution", *range(5)],
        about,
        *[["P1", "900", "Calibrator", "", "", *range(5)]] * 2,
        *(["P1", x, "Sample", k, "", *VALUES[k]] for k, x in enumerate(SAMPLES)),
    )
    with pytest.warns(UserWarning, match="2 control wells"):
        ds = mvfa.read_tables(saved(tmp_path, text))
    assert_truth(ds)
    assert list(ds["Age"]) == [*range(6)] and list(ds["g_Dilution"]) == [*range(5)]
    with pytest.warns(UserWarning, match="2 control wells"):
        ds = mvfa.read_tables(saved(tmp_path, text.replace(str(VALUES[2, 4]), "NA")))
    np.testing.assert_array_equal(ds["g"], np.where(VALUES[2, 4] == VALUES, np.nan, VALUES))
    with pytest.warns(UserWarning, match="2 control wells"):
        assert_truth(mvfa.read_tables(saved(tmp_path, from_a_spreadsheet(text))))
    with pytest.raises(ValueError, match="incomplete ADAT"):
        mvfa.read_tables(saved(tmp_path, text[:-20]))


def test_rows_that_end_before_their_empty_cells(tmp_path):
    values = np.where(np.arange(6)[:, None] > [5, 4, 3, 2, 1], np.nan, VALUES)
    frame = pd.DataFrame(values, SAMPLES, [f"sp|{x}|y" for x in GENES]).T
    text = "\n".join(map(str.rstrip, frame.to_csv(sep="\t", index_label="protein").split("\n")))
    with pytest.warns(UserWarning, match=r"row 3: 6 cells.*such rows \(4\)"):
        np.testing.assert_array_equal(mvfa.read_tables(saved(tmp_path, text))["g"], values)
    with pytest.raises(ValueError, match="row 3: 6 cells"):
        mvfa.read_tables(saved(tmp_path, text.replace("\t", " ").replace("|", "_")))


@pytest.mark.parametrize(("sep", "group"), ["\t.", ",.", ";,"])
def test_thousands_among_whole_counts(tmp_path, sep, group):
    cells = pd.DataFrame(COUNTS, SAMPLES, GENES).map(lambda x: f"{x:,}".replace(",", group))
    text = cells.T.assign(Entrez_Gene_Id=7105).to_csv(sep=sep, index_label="gene")
    with pytest.raises(ValueError, match="may set off thousands"):
        mvfa.read_tables(saved(tmp_path, text))
    ds = mvfa.read_tables(saved(tmp_path, text), decimal=".,".replace(group, ""))
    np.testing.assert_array_equal(ds["g"], COUNTS)


@pytest.mark.parametrize("name", ["g.csv", "g.xlsx"])
def test_thousands_are_doubted_whatever_the_annotations_show(tmp_path, name):
    cells = pd.DataFrame(COUNTS, SAMPLES, GENES).map(lambda x: f"{x:,}".replace(",", "."))
    frame = cells.T.assign(logFC="0.45").rename_axis("gene")
    if name == "g.xlsx":
        pytest.importorskip("openpyxl")
        frame.to_excel(tmp_path / name)
    else:
        frame.to_csv(tmp_path / name)
    with pytest.warns(UserWarning, match=f"'{cells.iat[0, 0]}' stands among whole numbers"):
        mvfa.read_tables(tmp_path / name)
    np.testing.assert_array_equal(mvfa.read_tables(tmp_path / name, decimal=",")["g"], COUNTS)
    assert mvfa.read_tables(tmp_path / name, decimal=".")["g"][0, 0] == COUNTS[0, 0] / 1000


@pytest.mark.parametrize("proof", ["1.5", "0.250", "1290"])
def test_one_value_settles_that_the_mark_is_decimal(tmp_path, proof):
    text = f"sample,a,b\nS1,1.290,7\nS2,412,{proof}\nS3,3,4\n"
    expected = [[1.29, 7], [412, float(proof)], [3, 4]]
    np.testing.assert_array_equal(mvfa.read_tables(saved(tmp_path, text))["g"], expected)


def test_three_decimals_beside_whole_annotations_and_zeros_are_decimals(tmp_path):
    frame = TRUTH.T.replace(VALUES[0, 0], 0).assign(Length=12)
    text = frame.to_csv(index_label="gene", float_format="%.3f").replace(",0.000", ",0")
    np.testing.assert_array_equal(mvfa.read_tables(saved(tmp_path, text))["g"], frame[SAMPLES].T)


@pytest.mark.parametrize("heading", ["Layer", "view", "Assay", "Value"])
def test_a_covariate_in_a_long_table_takes_no_role(tmp_path, heading):
    levels = range(6) if heading == "Value" else GROUPS
    text = stacked("Sample", "OTU", "Abundance", **{heading: np.repeat(levels, 5)})
    ds = mvfa.read_tables(saved(tmp_path, text))
    assert_truth(ds)
    assert list(ds[heading]) == list(levels)


def test_one_rank_of_a_table_of_lineages(tmp_path):
    taxa = ["UNCLASSIFIED", "k__B", "k__B|g__A", "k__B|g__A|s__A_x", "k__B|g__A|s__A_x|t__1"]
    views = {"g": saved(tmp_path, table({"clade_name": taxa}))}
    views["h"] = saved(tmp_path, table({"gene": GENES}), "h")
    for k, rank in enumerate(["kingdom", "genus", "species", "strain"], 1):
        ds = mvfa.read_tables(views, taxa=rank)
        np.testing.assert_array_equal(ds["g"], VALUES[:, [k]])
        assert_truth(ds, "h")
    with pytest.raises(ValueError, match="no taxa='order'; choose from 'kingdom', 'genus'"):
        mvfa.read_tables(views, taxa="order")


def write_matrix(folder, prefix, values, genes=GENES):
    scipy.io.mmwrite(folder / f"{prefix}matrix.mtx", scipy.sparse.coo_array(values.T))
    (folder / f"{prefix}barcodes.tsv.gz").write_bytes(gzip.compress("\n".join(SAMPLES).encode()))
    if genes:
        saved(folder, lines(*zip(genes, genes, strict=True)), f"{prefix}genes.tsv")


@pytest.mark.parametrize("genes", [GENES, None], ids=["own lists", "one list"])
def test_a_folder_of_several_matrices(tmp_path, genes):
    write_matrix(tmp_path, "GSM1_a_", COUNTS)
    write_matrix(tmp_path, "GSM2_b_", COUNTS + 1, genes)
    with pytest.warns(UserWarning, match="put together"):
        ds = mvfa.read_tables({"g": tmp_path})
    np.testing.assert_array_equal(ds["g"], np.vstack([COUNTS, COUNTS + 1]))
    assert ds["library"].sel(sample="GSM2_b_K3") == "GSM2_b"


@pytest.mark.parametrize("matrix", ["counts.mtx", "filtered_feature_bc_matrix.mtx"])
def test_a_matrix_whose_name_says_more_than_those_of_its_labels(tmp_path, matrix):
    for k, library in enumerate(["GSM1_", "GSM1_2_"]):
        write_matrix(tmp_path, library, COUNTS + k)
        (tmp_path / f"{library}matrix.mtx").rename(tmp_path / f"{library}{matrix}")
    saved(tmp_path, "\n".join(ACCESSIONS), "GSM1_2_barcodes.txt")
    (tmp_path / "GSM1_2_barcodes.tsv.gz").unlink()
    with pytest.warns(UserWarning, match="put together"):
        ds = mvfa.read_tables({"g": tmp_path})
    np.testing.assert_array_equal(ds["g"], np.vstack([COUNTS + 1, COUNTS]))
    assert [x.rpartition("_")[2] for x in ds["sample"].values] == ACCESSIONS + SAMPLES


def test_a_matrix_does_not_take_the_barcodes_of_another(tmp_path):
    for library in ("a_", "a_2_", "b_"):
        write_matrix(tmp_path, library, COUNTS)
    (tmp_path / "a_2_barcodes.tsv.gz").unlink()
    with pytest.raises(ValueError, match=r"a_2_matrix\.mtx needs a barcodes"):
        mvfa.read_tables(tmp_path)


def test_a_folder_with_a_folder_for_each_library(tmp_path):
    for k, library in enumerate(["filtered", "other"]):
        (tmp_path / library).mkdir()
        write_matrix(tmp_path / library, "", COUNTS + k)
    with pytest.warns(UserWarning, match="put together"):
        ds = mvfa.read_tables({"g": tmp_path})
    np.testing.assert_array_equal(ds["g"], np.vstack([COUNTS, COUNTS + 1]))
    assert ds["library"].sel(sample="other_K3") == "other"
    (tmp_path / "other").rename(tmp_path / "raw")
    with pytest.raises(ValueError, match="both raw and filtered"):
        mvfa.read_tables(tmp_path)


def test_matrices_of_other_features_are_not_stacked(tmp_path):
    write_matrix(tmp_path, "rna_", COUNTS)
    write_matrix(tmp_path, "adt_", COUNTS + 1, list("abcde"))
    ds = mvfa.read_tables(tmp_path)
    assert (ds["rna"] == COUNTS).all() and (ds["adt"] == COUNTS + 1).all()
    write_matrix(tmp_path, "adt_", COUNTS + 1, GENES[::-1])
    with pytest.raises(ValueError, match=r"path of one matrix, such as .*adt_matrix\.mtx"):
        mvfa.read_tables(tmp_path)
    view = mvfa.read_tables({"g": tmp_path / "adt_matrix.mtx"})["g"]
    assert (view == COUNTS + 1).all() and list(view["g_id"]) == GENES[::-1]


def test_cell_ranger_2(tmp_path):
    h5py, matrix = pytest.importorskip("h5py"), scipy.sparse.csc_array(COUNTS.T)
    for name in ("filtered_gene_bc.h5", "raw_gene_bc.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            for part in ("data", "indices", "indptr", "shape"):
                file[f"mm10/{part}"] = getattr(matrix, part)
            for part, labels in {"barcodes": SAMPLES, "genes": GENES, "gene_names": GENES}.items():
                file[f"mm10/{part}"] = np.array(labels, "S")
    np.testing.assert_array_equal(mvfa.read_tables({"g": tmp_path / name})["g"], COUNTS)
    with pytest.raises(ValueError, match="both raw and filtered"):
        mvfa.read_tables(tmp_path)
