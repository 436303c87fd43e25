"""The layouts that omics programs write."""

import numpy as np
import pandas as pd
import pytest
from table_files import (
    FORMATS,
    FRACTIONS,
    GENES,
    GROUPS,
    NUMBERS,
    PLACES,
    TRUTH,
    VALUES,
    WORDS,
    assert_truth,
    saved,
    sheet,
    stacked,
    table,
)

import mvfa


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("company", ["alone", "sheet", "view"])
@pytest.mark.parametrize("name", FORMATS)
def test_a_known_layout_is_read_exactly_and_quietly(tmp_path, name, company):
    views = {"g": saved(tmp_path, FORMATS[name])}
    if company == "view":
        views["h"] = saved(tmp_path, TRUTH.iloc[::-1, :2].add_prefix("x").to_csv(), "h.csv")
    assert_truth(mvfa.read_tables(views, sheet(tmp_path) if company == "sheet" else None))


def test_annotations_become_coordinates(tmp_path):
    def read(**names):
        return mvfa.read_tables({k: saved(tmp_path, FORMATS[x], k) for k, x in names.items()})

    ds = read(a="GCT 1.3", b="GEO", c="cBioPortal", d="Olink")
    assert ds["a_note"].dims == ("a_id",) and ds["a_note"].values.tolist() == WORDS
    assert ds["c_Entrez_Gene_Id"].values.tolist() == NUMBERS
    assert ds["d_Assay"].values.tolist() == WORDS and ds["d_LOD"].values.tolist() == FRACTIONS
    assert ds["arm"].values.tolist() == GROUPS and ds["dose"].values.tolist() == [*range(6)]
    assert "'Entrez_Gene_Id'" in ds["c"].attrs["source"]
    ds = read(a="MZmine", b="GCT 1.2")
    ds.sifa.fit(ranks=(1, 0, 0), n_starts=1).to_netcdf(tmp_path / "fit.nc")
    loadings = mvfa.open_result(tmp_path / "fit.nc").loadings["a"]
    assert loadings["a_row m/z"].values.tolist() == FRACTIONS


def test_regions_without_names_are_labelled_by_their_place(tmp_path):
    ds = mvfa.read_tables(saved(tmp_path, table({"chrom": ["chr1"] * 5, **PLACES})))
    assert ds["g_id"].values[0] == "chr1:7105-7195"
    np.testing.assert_array_equal(ds["g"], VALUES)


def test_labels_that_hold_another_delimiter(tmp_path):
    for label, sep in (("{}|7157", ","), ("k__A;p__B;g__{}", ","), ("{}|7157", " ")):
        labels = [label.format(gene) for gene in GENES]
        ds = mvfa.read_tables(saved(tmp_path, table({"gene": labels}, sep=sep)))
        assert ds["g_id"].values.tolist() == labels


@pytest.mark.parametrize(
    "columns",
    [
        ["Name", "Length", "EffectiveLength", "TPM", "NumReads"],
        ["target_id", "length", "eff_length", "est_counts", "tpm"],
        ["gene_id", "length", "effective_length", "expected_count", "TPM", "FPKM"],
        ["gene_id", "unstranded", "stranded_first", "stranded_second", "tpm_unstranded"],
    ],
)
def test_the_quantities_of_one_sample_are_not_samples(tmp_path, columns):
    frame = pd.DataFrame({columns[0]: GENES, **dict.fromkeys(columns[1:], NUMBERS)})
    with pytest.raises(ValueError, match="holds one sample"):
        mvfa.read_tables(saved(tmp_path, frame.to_csv(index=False)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gene,baseMean,log2FoldChange,padj\nA,1,2,0.1\nB,2,1,0.2\n", "no column of measurements"),
        ("QWA\t4\nZUB2\t7\n__no_feature\t9\n", "needs a header"),
        (stacked("sample", "feature", "value") + "K1\tQWA\t1\n", "row 32.*second.*duplicates="),
        (table({"gene": GENES}).replace(str(VALUES[1, 2]), '"7'), "row 4: a quote is never closed"),
    ],
)
def test_what_is_no_table_of_samples_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        mvfa.read_tables(saved(tmp_path, text))
