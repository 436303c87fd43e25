"""How the reader weighs labels, other tables and names, and what it says when it guesses."""

import warnings

import numpy as np
import pandas as pd
import pytest
from table_files import (
    FORMATS,
    FRACTIONS,
    GENES,
    NUMBERS,
    SAMPLES,
    TRUTH,
    VALUES,
    assert_truth,
    saved,
    sheet,
    table,
)

import mvfa


def test_the_sample_sheet_tells_unknown_annotations_from_samples(tmp_path):
    path = saved(tmp_path, table({"id": GENES, "weight": FRACTIONS}, {"hits": NUMBERS}))
    with pytest.warns(UserWarning, match="'weight', 'hits' were set aside"):
        assert_truth(mvfa.read_tables(path, sheet(tmp_path)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_truth(mvfa.read_tables(path, sheet(tmp_path, SAMPLES[1:-1])))
    assert "missing: 2 from the covariates" in str(caught[-1].message)
    with pytest.warns(UserWarning, match="'weight', 'hits' are not named like.*drop_columns="):
        assert mvfa.read_tables(path, features_in_rows=True).sizes["sample"] == 8


def test_features_may_have_the_names_of_annotations(tmp_path):
    frame = TRUTH.set_axis(["length", "score", "age", "protein", "start"], axis=1)
    ds = mvfa.read_tables(saved(tmp_path, frame.to_csv(index_label="sample")))
    assert ds["g_id"].values.tolist() == list(frame)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("corner", ["", "sample"])
def test_accessions_outweigh_the_corner_as_in_xena(tmp_path, corner):
    ds = mvfa.read_tables(saved(tmp_path, table({corner: GENES}, pattern="TCGA-ZZ-{}-01")))
    np.testing.assert_array_equal(ds["g"], VALUES)


@pytest.mark.parametrize("text", [table({"": GENES}), table({"sample": GENES}, pattern="S1{}")])
def test_an_open_orientation_is_said(tmp_path, text):
    with pytest.warns(UserWarning, match=r"features_in_rows=\['g'\]"):
        assert mvfa.read_tables(saved(tmp_path, text))["sample"].values.tolist() == GENES


def test_shared_genes_do_not_quietly_become_samples(tmp_path):
    paths = {x: saved(tmp_path, table({"gene": GENES}, pattern=x + "{}"), x) for x in "ab"}
    with pytest.warns(UserWarning, match="may be features.*features_in_rows="):
        mvfa.read_tables(paths)


@pytest.mark.parametrize(
    ("in_sheet", "in_view"),
    [
        ("A-{} b", "A.{}.b"),
        ("1{}", "X1{}"),
        ("{}", "/data/run/{}Aligned.sortedByCoord.out.bam"),
        ("{}", "D:\\raw\\{}.raw"),
        ("{}", "{}_S7_L001"),
        ("a_{}", "A-{}"),
    ],
)
def test_respelled_samples_are_matched_with_a_warning(tmp_path, in_sheet, in_view):
    labels = [in_sheet.format(sample) for sample in SAMPLES]
    path = saved(tmp_path, table({"id": GENES}, pattern=in_view))
    with pytest.warns(UserWarning, match="6 of the sample labels differ only in spelling"):
        ds = mvfa.read_tables(path, sheet(tmp_path, labels[::-1]))
    np.testing.assert_array_equal(ds["g"].sel(sample=labels), VALUES)
    assert ds["age"].sel(sample=labels).values.tolist() == [5, 4, 3, 2, 1, 0]


def test_a_spelling_that_could_mean_two_samples_is_not_matched(tmp_path):
    frame = TRUTH.rename({"K1": "K.1"})
    path = saved(tmp_path, frame.to_csv(index_label="sample"))
    with pytest.warns(UserWarning, match="Samples are missing"):
        ds = mvfa.read_tables(path, sheet(tmp_path, ["K-1", "K 1", *SAMPLES[1:]]))
    assert ds["age"].sel(sample="K.1").isnull()


def test_two_quantities_of_each_sample_need_a_choice(tmp_path):
    path = saved(tmp_path, table({"gene": GENES}, pattern="{}_tpm", a="{}_count"))
    with pytest.raises(ValueError, match=r"columns='\*_count'"):
        mvfa.read_tables(path, sheet(tmp_path))
    with pytest.warns(UserWarning, match="spelling"):
        assert_truth(mvfa.read_tables(path, sheet(tmp_path), columns="*_tpm"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("samples", "features"),
    [
        (["A1", "A2", "B1", "B2", "FC1", "FC2"], GENES),
        (["RT", "JB", "SD", "KM", "AL", "CV"][::-1], GENES),
        (list("ABCDEF"), GENES),
        (SAMPLES, [f"KEGG_{gene}" for gene in GENES]),
        (SAMPLES, [f"HMDB000012{k}" for k in range(5)]),
        (SAMPLES, ["MAX", "TOTAL1", "SUM", "CHR", "ID1"]),
    ],
)
def test_true_labels_that_resemble_annotations_are_kept(tmp_path, samples, features, turned):
    frame = pd.DataFrame(VALUES, samples, features)
    text = frame.T.to_csv(index_label="feature") if turned else frame.to_csv(index_label="donor")
    found = mvfa.read_tables(saved(tmp_path, text))["g"].to_pandas()
    pd.testing.assert_frame_equal(found, frame, check_names=False)


def test_signs_keep_samples_apart(tmp_path):
    paths = {
        name: saved(tmp_path, TRUTH.rename({"K1": name}).to_csv(index_label="sample"), name)
        for name in ("CD4+", "CD4-")
    }
    with pytest.warns(UserWarning, match="Samples are missing"):
        assert mvfa.read_tables(paths).sizes["sample"] == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table({"gene": GENES, "score2": FRACTIONS}), "'score2' were set aside"),
        (table({"no": [*NUMBERS, 1], "tube": SAMPLES}, by_sample=True), "'no' were set aside"),
        (table({"gene": GENES}, {"M4": "failed"}), "'M4' were set aside"),
        (table({"gene": GENES}) + "LOD" + "\t1" * 6 + "\nCV" + "\t5%" * 6, "'LOD', 'CV'"),
    ],
)
def test_a_guess_at_what_is_no_measurement_is_said(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        assert_truth(mvfa.read_tables(saved(tmp_path, text), sheet(tmp_path)))


@pytest.mark.filterwarnings("ignore:Nothing shows the orientation")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GeneA,412,37,1290\nGeneB,377,52,1104\n", "needs a header.*header_row=1"),
        ("gene1,gene2,gene3\n12,5,7\n30,6,8\n", "no labels.*label_column='gene1'"),
        ("gene,x,y\nA,1,2\nB,3,4\n* relative to actin\n", "taken as a note"),
        ("gene,x,y\nA,1,2\nB,3,4\nlibrary_size,90,70\n", "drop_rows='library_size'"),
        ("sample,x,y\ntype,float,float\nA,1,2\nB,3,4\n", "the rows 'type'"),
        ("taxon,x,y\nk__A,9,9\nk__A|p__B,3,4\n", "several taxonomic ranks"),
        ("gene,x,y\n1-Mar,1,2\nB,3,4\n", "spreadsheet"),
        ("Protein IDs,Intensity x,Intensity y,id\nA,0,2,0\nB,3,4,1\n", "missing={'g': 0}"),
        ("Protein IDs,x,y\nREV__A,1,2\nB,3,4\n", "decoys"),
        (FORMATS["GCT 1.2"].replace("5\t6", "9\t6", 1), "cut short"),
    ],
)
def test_what_may_not_be_meant_is_said(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        mvfa.read_tables(saved(tmp_path, text))


def test_tables_that_are_linked_through_a_third_keep_their_labels(tmp_path):
    later = TRUTH.add_suffix("_post", axis=0)
    frames = {"a": TRUTH, "b": later, "c": pd.concat([TRUTH, later])}
    paths = {
        k: saved(tmp_path, x.add_prefix(k).to_csv(index_label="donor"), k)
        for k, x in frames.items()
    }
    with pytest.warns(UserWarning, match="Samples are missing"):
        assert mvfa.read_tables(paths)["b"].dropna("sample")["sample"].values.tolist() == [
            *later.index
        ]
