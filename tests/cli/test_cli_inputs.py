"""What the command reads, what it says of it, and what an export replaces."""

import gzip
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from places import ROOT
from toy import toy

import mvfa
from mvfa.cli import loading, main
from mvfa.cli.flags import as_flags

CELLS = [f"c{k}" for k in range(30)]
COUNTS = np.random.default_rng(0).poisson(2.0, (30, 12))
QUICK = "--ranks 1,0,0 --n-starts 1 -o fit.nc"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    return main(shlex.split(command))


def assert_means(**views):
    means = mvfa.open_result("fit.nc").means
    assert list(means) == list(views)
    for name, values in views.items():
        np.testing.assert_allclose(means[name], np.nanmean(values, axis=0), rtol=1e-6)


@pytest.fixture
def tables():
    values = np.random.default_rng(1).uniform(1, 9, (30, 12)).round(2)
    frame = pd.DataFrame(values, CELLS, [f"G{k}" for k in range(12)])
    first = frame.iloc[:, :7].T
    first.insert(0, "Entrez_Gene_Id", range(7))
    first.to_csv("a.tsv", sep="\t", index_label="Hugo_Symbol")
    frame.iloc[:, 7:].to_csv("b.csv", index_label="sample")
    sheet = {
        "age": values[:, 0] ** 2,
        "rin": ["<5", *range(29)],
        "alias": [f"t{k}" for k in range(30)],
    }
    pd.DataFrame(sheet, CELLS).to_csv("x.csv")
    return frame


def test_what_was_read_is_printed_before_the_fit(tables, capsys):
    tables.iloc[1:, 7:].to_csv("b.csv", index_label="sample")
    assert run("fit a.tsv b.csv --covariates x.csv --terms age --ranks c=1 -o fit.nc") == 1
    out, err = capsys.readouterr()
    for text in (
        "Read a: 30 samples x 7 features",
        "Samples: 'c0', 'c1'",
        "Features: 'G7', 'G8'",
        "Gaps: 5 (3.3%); 1 of the samples lack this view",
        "'Entrez_Gene_Id'",
        "Not fitted: 'alias', 'rin'",
    ):
        assert text in out
    assert "rin" not in err


def test_an_untidy_covariate_blocks_only_a_fit_that_uses_it(tables, capsys):
    assert run(f"fit a.tsv b.csv --covariates x.csv {QUICK}") == 1
    assert re.search("'<5'.*--categorical rin.*--missing.*--terms", capsys.readouterr().err)
    assert run(f"fit a.tsv b.csv --covariates x.csv --drop-columns covariates=rin {QUICK}") == 0
    assert mvfa.open_result("fit.nc").coefficients["covariate"].values.tolist() == ["age"]


def test_the_flag_in_a_message_mends_it(tables, capsys):
    tables.iloc[3, 8] = -9999
    tables.iloc[:, [7, 8, 9, 10, 11, 11]].to_csv("b.csv", index_label="sample")
    assert run(f"fit a.tsv b.csv {QUICK}") == 1
    assert "with --duplicates whether" in capsys.readouterr().err
    assert run(f"fit a.tsv b.csv --duplicates b=first {QUICK}") == 0
    flag = re.search(r"give (--missing\S+)\.", capsys.readouterr().err)[1]
    assert run(f"fit a.tsv b.csv --columns b=G7,G8 --columns b=G9 {flag} {QUICK} --overwrite") == 0
    means = mvfa.open_result("fit.nc").means["b"]
    assert means["b_id"].values.tolist() == ["G7", "G8", "G9"] and (means > 1).all()


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("give sheet={'a': 'A', 'b': 'B c'}.", "give --sheet a=A --sheet 'b=B c'."),
        ("give long={'sample': 'A', 'value': 'C'}", "give --long sample=A,value=C"),
        ("features_in_rows=False says", "--features-in-rows none says"),
        ("the label 'sheet=' isn't; see sheet=.", "the label 'sheet=' isn't; see --sheet."),
        ("has axis=1", "has axis=1"),
    ],
)
def test_options_are_respelled_as_flags(python, command):
    assert as_flags(python, ["sheet", "long", "features_in_rows"]) == command


def cell_ranger(folder, kinds):
    Path(folder).mkdir()
    with gzip.open(f"{folder}/matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(COUNTS.T))
    Path(folder, "barcodes.tsv").write_text("\n".join(CELLS))
    lines = [f"ID{k}\tSYMBOL{k // 2}\t{kind}" for k, kind in enumerate(kinds)]
    Path(folder, "features.tsv").write_text("\n".join(lines))


@pytest.mark.parametrize("source", ["cells", "cells.h5", "cells.h5mu", "rna.h5ad adt.h5ad"])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_single_cell_files_stay_sparse(source):
    anndata, mudata, h5py = map(pytest.importorskip, ["anndata", "mudata", "h5py"])
    kinds = ["Gene Expression"] * 8 + ["Antibody Capture"] * 4
    cell_ranger("cells", kinds)
    with h5py.File("cells.h5", "w") as file:
        matrix, ids = scipy.sparse.csc_array(COUNTS.T), [f"ID{k}" for k in range(12)]
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        for name, texts in {"id": ids, "name": ids, "feature_type": kinds}.items():
            file[f"matrix/features/{name}"] = np.array(texts, "S")
        file["matrix/barcodes"] = np.array(CELLS, "S")
    views = {"rna": COUNTS[:, :8], "adt": COUNTS[:, 8:]}
    obs = pd.DataFrame({"kind": pd.Categorical(["T", "B"] * 15)}, CELLS)
    parts = {
        name: anndata.AnnData(
            scipy.sparse.csr_matrix(x),
            obs,
            {"var_names": [name + str(k) for k in range(x.shape[1])]},
        )
        for name, x in views.items()
    }
    for name, part in parts.items():
        part.write_h5ad(f"{name}.h5ad")
    mudata.MuData(parts).write("cells.h5mu")
    terms = "--covariates kind" if source.endswith(("h5mu", "h5ad")) else ""
    assert run(f"fit {source} {terms} {QUICK}") == 0
    assert_means(**views)
    assert bool(mvfa.open_result("fit.nc").options["covariates"]) == bool(terms)
    ds = mvfa.read_tables(dict(loading.named_paths(source.split())))
    assert ds["rna"].chunks is not None


def test_a_matrix_that_does_not_fit_its_labels_is_refused(capsys):
    cell_ranger("cells", ["Gene Expression"] * 11)
    assert run(f"fit cells {QUICK}") == 1
    assert "12 features, but 30 and 11 are listed" in capsys.readouterr().err


def test_a_truncated_netcdf3_file_is_refused(capsys):
    toy().to_netcdf("in.nc", format="NETCDF3_CLASSIC", engine="netcdf4")
    os.truncate("in.nc", os.path.getsize("in.nc") - 800)
    assert run(f"fit in.nc --views a,b {QUICK}") == 1
    assert "in.nc" in capsys.readouterr().err


def test_an_export_replaces_the_earlier_one_and_nothing_else():
    ds = toy()
    ds.sifa.fit("x", ranks=(1, 1, 1), n_starts=1).to_netcdf("old.nc")
    ds[["a", "b"]].rename(b="c").sifa.fit(ranks=(1, 1, 1), n_starts=1).to_netcdf("new.nc")
    assert run("export old.nc out") == run("export new.nc fresh") == 0
    Path("out/loadings_b_mine.csv").write_bytes(Path("out/loadings_b.csv").read_bytes())
    assert run("export new.nc out --overwrite") == 0
    assert set(os.listdir("out")) == {*os.listdir("fresh"), "loadings_b_mine.csv"}
    Path("out/coefficients.csv").write_text("gene,slope\nA,1\n")
    assert run("export new.nc out --overwrite") == 0
    assert Path("out/coefficients.csv").exists()


def test_the_readme_command_runs_on_the_tables_of_the_repository(tmp_path, monkeypatch):
    folder, command = re.search(
        r"^cd (\S+)\nmvfa (fit .*)", (ROOT / "README.md").read_text(), re.M
    ).groups()
    monkeypatch.chdir(ROOT / folder)
    assert main([*command.split(), "--ranks", "1,1,1", "-o", str(tmp_path / "fit.nc")]) == 0
    ds = mvfa.read_tables({"gene": "gene.csv", "lipid": "lipid.csv"}, "samples.csv")
    assert ds.equals(mvfa.datasets.load_nutrimouse())
