"""Every option that a message of the reader offers mends the fault, and gives the right values."""

import ast
import inspect
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from table_files import GENES, GROUPS, NUMBERS, SAMPLES, TRUTH, VALUES, stacked, table, under_header

import mvfa
from mvfa.inputs import long

SAID = object()
"""Stands for the value that the message itself spells out."""


@dataclass
class Case:
    """Reading ``g`` says ``message``. With any one of the ``remedies`` it gives ``expected``."""

    message: str
    g: object
    remedies: list
    sheet: object = None
    other: object = None
    given: dict = field(default_factory=dict)
    expected: object = field(default_factory=lambda: VALUES)


def sheet(*columns, labels=SAMPLES):
    return pd.DataFrame(
        [labels, *(x[1:] for x in columns)], ["sample", *(x[0] for x in columns)]
    ).T.to_csv(index=False)


def with_cell(text, word):
    return text.replace(str(VALUES[2, 3]), word)


def workbook(path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        TRUTH.to_excel(book, sheet_name="A", index_label="sample")
        (TRUTH + 1).to_excel(book, sheet_name="B", index_label="sample")


def cells(genes=GENES, layer=None):
    def write(path):
        anndata, sparse = pytest.importorskip("anndata"), pytest.importorskip("scipy.sparse")
        values = sparse.csr_matrix(VALUES)
        data = anndata.AnnData(obs=pd.DataFrame(index=SAMPLES), var=pd.DataFrame(index=genes))
        if layer:
            data.layers[layer] = values
        else:
            data.X = values
        data.write_h5ad(path)

    write.suffix = ".h5ad"
    return write


workbook.suffix = ".xlsx"
PLAIN, TURNED = table({"sample": SAMPLES}, by_sample=True), table({"gene": GENES})
AGES = sheet(("age", *range(6)))
GAP = np.where(VALUES[2, 3] == VALUES, np.nan, VALUES)
COUNTS = (8 * VALUES).astype(int)
LONG = {"sample": "who", "feature": "what", "value": "much"}
UNNAMED = stacked("who", "what", "much", noise=range(30))
TIDY = stacked("sample", "feature", "value")
ROW = "\t1" * 6 + "\n"
LINEAGES = [f"k__B|g__{gene}|s__{gene}_x" for gene in GENES]
TAXA = table({"clade_name": LINEAGES}) + "k__B" + ROW + f"k__B|g__QWA{ROW}{LINEAGES[0]}|t__1{ROW}"


def counts(group):
    cells = pd.DataFrame(COUNTS, SAMPLES, GENES).map(lambda x: f"{x:,}".replace(",", group))
    return cells.to_csv(sep="\t", index_label="sample")


CASES = [
    Case(
        "every row was taken as a sample",
        pd.concat([TRUTH.add_suffix("_raw", axis=0), np.log(TRUTH).add_suffix("_log", axis=0)])
        .rename_axis("sample")
        .to_csv(),
        [{"drop_rows": SAID}],
    ),
    # Columns
    Case("were set aside as annotations, and", TURNED.replace("M3", "Length"), [{"columns": "*"}]),
    Case(
        "were set aside as annotations, and",
        table({"gene": GENES}, {"M4": "failed"}),
        [{"missing": "failed"}],
        expected=np.vstack([VALUES, [np.nan] * 5]),
    ),
    Case(
        "no column of measurements",
        "gene\tlogFC\tpadj\nA\t1\t2\nB\t3\t4\n",
        [{"columns": ["logFC", "padj"]}],
        expected=[[1, 3], [2, 4]],
    ),
    Case(
        "no column of measurements",
        stacked("gene_id", "who", "logFC", kind="x"),
        [{"long": {"sample": "gene_id", "feature": "who", "value": "logFC"}}],
    ),
    Case(
        "no column of measurements",
        "gene\tlogFC\tlogCPM\tpadj\tlfcSE\tbaseMean\tAveExpr\n"
        + TURNED.replace("K", "1").replace("M", "2"),
        [{"header_row": 2}],
    ),
    Case(
        "holds one sample",
        "gene\tvalue\tcount\nA\t1\t2\nB\t3\t4\n",
        [{"columns": "*"}],
        expected=[[1, 3], [2, 4]],
    ),
    Case(
        "not named like the others",
        table({"gene": GENES}, {"hits": NUMBERS}),
        [{"drop_columns": "hits"}],
    ),
    Case(
        "Pick one",
        table({"gene": GENES}, pattern="{} b", a="{} z"),
        [{"columns": SAID}],
        AGES,
        expected=VALUES + 1,
    ),
    Case(
        "Pick one",
        table({"gene": GENES}, pattern="{} own ratio", a="{} ratio"),
        [{"drop_columns": SAID}],
        AGES,
        expected=VALUES + 1,
    ),
    Case(
        "several quantities",
        table({"gene": GENES}, pattern="raw.{}", a="scaled.{}"),
        [{"columns": SAID}],
        expected=VALUES + 1,
    ),
    Case(
        "all hold the sample",
        table({"gene": GENES}, {"K1_b": 1}, pattern="{}_a"),
        [{"drop_columns": SAID}],
        AGES,
    ),
    Case(
        "all hold the sample",
        table({"sample": [f"{x}-01" for x in SAMPLES]}, by_sample=True) + "K1-06" + ROW[2:],
        [{"drop_rows": SAID}],
        AGES,
    ),
    # Labels and orientation
    Case(
        "No sample label links view|links the cov",
        table({"sample": list("uvwxyz"), "tube": np.arange(6) + 70}, by_sample=True),
        [{"label_column": "tube"}],
        sheet(("age", *range(6)), labels=np.arange(6) + 70),
    ),
    Case(
        "No sample label links",
        TURNED,
        [{"features_in_rows": True}],
        AGES,
        given={"features_in_rows": False},
    ),
    Case("Nothing shows the orientation", table({"": GENES}), [{"features_in_rows": SAID}]),
    Case(
        "says that its rows are samples",
        table({"donor": GENES}),
        [{"features_in_rows": True}],
        other=table({"": list("uvwxy")}),
    ),
    Case(
        "may be features",
        TURNED,
        [{"features_in_rows": True}],
        other=table({"gene": GENES}, pattern="{}_b"),
    ),
    Case(
        "look like features",
        table({"donor": [f"rs100{k}" for k in range(6)]}, by_sample=True),
        [{"features_in_rows": False}],
    ),
    Case(
        "looks like a row of values",
        "tube\t5\t3\t9\t1\t7\n" + PLAIN.split("\n", 1)[1],
        [{"header_row": SAID}],
    ),
    Case(
        "named like the next",
        table({"f0": range(6)}, by_sample=True).replace("QWA", "f1"),
        [{"label_column": SAID}],
    ),
    Case(
        "labels are row numbers",
        table({"": range(6), "tube": [7, 3, 9, 12, 5, 8]}, by_sample=True),
        [{"label_column": "tube"}],
        given={"features_in_rows": False},
    ),
    Case("the label is empty", TURNED + ROW, [{"drop_rows": ""}]),
    Case("the label is empty", table({"gene": GENES}, {"": 1}), [{"drop_columns": ""}]),
    Case(
        "duplicate label",
        table({"gene": list("AABCD"), "probe": GENES}),
        [{"duplicates": "keep"}, {"label_column": "probe"}],
    ),
    Case(
        "duplicate label",
        table({"sample_id": list("AABCD")}),
        [{"features_in_rows": True}],
        given={"duplicates": "keep"},
    ),
    Case("duplicate label", UNNAMED, [{"long": LONG}]),
    Case(
        "looks like a measurement",
        "x\t0.5\t0.1\t0.7\t0.2\t0.9\n" + PLAIN.split("\n", 1)[1],
        [{"header_row": 1}],
    ),
    # Numbers
    Case("is ambiguous", counts(","), [{"decimal": SAID}], expected=COUNTS),
    Case("stands among whole", counts("."), [{"decimal": SAID}], expected=COUNTS),
    Case("not a finite number", with_cell(PLAIN, "n.d."), [{"missing": SAID}], expected=GAP),
    Case("not a finite number", PLAIN + "blank\t<1" + ROW[4:], [{"drop_rows": "blank"}]),
    Case(
        "not a finite number",
        table({"sample": SAMPLES}, {"purity": "9%"}, by_sample=True),
        [{"drop_columns": "purity"}],
    ),
    Case(
        "not a finite number",
        "sample\ta\tb\nx\t1,5\t2,5\ny\t3\t4\n",
        [{"decimal": ","}],
        given={"decimal": "."},
        expected=[[1.5, 2.5], [3, 4]],
    ),
    Case("far from all others", with_cell(PLAIN, "-9999"), [{"missing": SAID}], expected=GAP),
    Case(
        "intensities of 0",
        with_cell(table({"Protein IDs": GENES}, {"id": 1}, "Intensity {}"), "0"),
        [{"missing": SAID}],
        expected=GAP,
    ),
    # Rows
    Case(
        "below the header were set aside",
        under_header(PLAIN, ["K0", *["lost"] * 5]),
        [{"missing": "lost"}],
        expected=np.vstack([[np.nan] * 5, VALUES]),
    ),
    Case("looks like a summary", TURNED + "Total" + ROW.replace("1", "2"), [{"drop_rows": SAID}]),
    Case(
        "were read as measurements",
        TURNED + "success %" + ROW.replace("1", "93"),
        [{"drop_rows": SAID}],
    ),
    Case(
        "were read as measurements",
        table({"sample": SAMPLES}, {"Median": 3}, by_sample=True),
        [{"drop_columns": SAID}],
    ),
    Case("is no feature", under_header(TURNED, ["age", *range(6)]), [{"drop_rows": "age"}]),
    Case("decoys", TURNED + "CON__P1" + ROW, [{"drop_rows": SAID}]),
    Case(
        "decoys",
        table({"sample": SAMPLES}, {"REV__P1": 1}, by_sample=True),
        [{"drop_columns": SAID}],
    ),
    Case("sums of others", TURNED + "QWA|g__A.s__A_b" + ROW, [{"drop_rows": SAID}]),
    Case("taxonomic ranks", TAXA, [{"taxa": SAID}]),
    # Long tables
    Case("was read as a long table", stacked("who", "what", "much"), [{"long": SAID}]),
    Case("name the sample, feature", UNNAMED, [{"long": LONG}], given={"long": {"sample": "who"}}),
    Case("sample is empty", TIDY + "\tQWA\t1\n", [{"drop_rows": SAID}]),
    Case("second, different", TIDY + "K1\tQWA\t1\n", [{"duplicates": "first"}]),
    Case("second, different", TIDY + "pool\tQWA\t1\npool\tQWA\t2\n", [{"drop_rows": "pool"}]),
    Case(
        "second, different",
        stacked("sample", "what", "value", gene=["a", "b"] * 15),
        [{"long": {"feature": "what"}}],
    ),
    Case(
        "would make a view",
        stacked("sample", "what", "value", feature_id=[*range(29), 0]),
        [{"long": {"feature": "what"}}],
    ),
    # Files
    Case("Windows-1252", PLAIN.replace("QWA", "Ген").encode("cp1251"), [{"encoding": "cp1251"}]),
    Case("Give encoding", PLAIN.replace("QWA", "Ѓ").encode("cp1251"), [{"encoding": "cp1251"}]),
    Case(
        "cells, where most rows", "a\tb\tc\n" + PLAIN, [{"header_row": 2}], given={"header_row": 1}
    ),
    Case(
        "cells, where the header",
        PLAIN.replace(f"\t{VALUES[2, 4]}", ""),
        [{"missing": SAID}],
        expected=np.where(VALUES[2, 4] == VALUES, np.nan, VALUES),
    ),
    Case("has the sheets", workbook, [{"sheet": "A"}]),
    Case(
        "would both be the sheet", workbook, [{"sheet": SAID}], other="same", given={"sheet": "A"}
    ),
    Case("its layers are", cells(layer="counts"), [{"layer": "counts"}]),
    Case("repeats the features", cells(list("AABCD")), [{"duplicates": SAID}]),
    Case("is sparse", cells(list("AABCD")), [{"duplicates": SAID}], given={"duplicates": "sum"}),
    Case("Use join", PLAIN, [{"join": SAID}], AGES + "K9,1\n", given={"join": "exact"}),
    # The sample sheet
    Case(
        "is taken by a view",
        PLAIN,
        [{"drop_columns": "g"}],
        sheet(("g", *GROUPS), ("age", *range(6))),
    ),
    Case(
        "name of its own", PLAIN, [{"drop_columns": SAID}], sheet(("arm", *GROUPS), ("", *range(6)))
    ),
    Case(
        "in a column of numbers",
        PLAIN,
        [{"categorical": SAID}, {"missing": "low"}, {"drop_columns": "rin"}],
        sheet(("arm", *GROUPS), ("rin", "low", *range(5))),
    ),
    Case(
        "in a column of numbers",
        PLAIN,
        [{"drop_columns": "rin"}],
        "\t".join(["id", *SAMPLES]) + f"\nage{ROW}rin\tlow{ROW[2:]}",
    ),
    Case(
        "so give decimal",
        PLAIN,
        [{"decimal": {"covariates": ","}}],
        sheet(("reads", "1.290", *range(400, 405))),
    ),
]


def read(folder, case, options):
    """The Dataset, if there is one, and all that was said."""

    def saved(name, content):
        path = folder / (name + getattr(content, "suffix", ""))
        if callable(content):
            content(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    ds, said = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        views = {"g": saved("g", case.g)}
        if case.other:
            views["h"] = views["g"] if case.other == "same" else saved("h", case.other)
        try:
            ds = mvfa.read_tables(views, case.sheet and saved("x", case.sheet), **options)
        except ValueError as error:
            said.append(str(error))
    return ds, said + [str(each.message) for each in caught]


def complaint(folder, case):
    said = read(folder, case, case.given)[1]
    found = [message for message in said if re.search(case.message, message)]
    assert found, said
    return found[0]


@pytest.fixture(autouse=True)
def small_limit(monkeypatch):
    monkeypatch.setattr(long, "_MOST_CELLS", 100)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_remedy_works(tmp_path, case):
    message = complaint(tmp_path, case)
    for remedy in case.remedies:
        ((option, value),) = remedy.items()
        assert re.search(rf"\b{option}=", message)
        if value is SAID:
            spelled = re.search(rf"\b{option}=('[^']*'|\[.*?\]|{{.*?}}|\d+)", message)
            value = ast.literal_eval(spelled[1])
        ds, said = read(tmp_path, case, case.given | {option: value})
        assert ds is not None and not any(re.search(case.message, x) for x in said), said
        np.testing.assert_array_equal(ds["g"], case.expected)


def offers():
    """Each option that a text of the reader names, and that text as a pattern."""
    options = set(inspect.signature(mvfa.read_tables).parameters) - {"covariates"}
    about_the_option = (
        r"has no (column .* for )?\w+=|^(\.\*: )?\w+=(\.\*)? (leave|and|must|needs|is)"
    )
    for path in Path(long.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        inner = [node.value for node in nodes if isinstance(node, ast.Expr)]
        inner += [x for node in nodes if isinstance(node, ast.JoinedStr) for x in node.values]
        for node in set(nodes) - set(inner):
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            texts = [x.value if isinstance(x, ast.Constant) else None for x in parts]
            if not any(isinstance(text, str) for text in texts):
                continue
            plain = "".join(text or ".*" for text in texts)
            if not re.search(about_the_option, plain):
                pattern = "".join(re.escape(text) if text else ".*" for text in texts)
                yield from (
                    (x, pattern) for x in options.intersection(re.findall(r"(\w+)=", plain))
                )


def test_no_remedy_goes_untried(tmp_path):
    tried = [(option, complaint(tmp_path, case)) for case in CASES for (option,) in case.remedies]
    offered = list(offers())
    untried = [
        (option, pattern)
        for option, pattern in offered
        if not any(own == option and re.search(pattern, message) for own, message in tried)
    ]
    assert len(offered) > 40 and not untried
