"""Any table, in any dress that the reader supports, comes back equal, by either parser."""

import csv
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

import mvfa
from mvfa.inputs.text import body, load

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*are not named like the others")
ODD_LABELS = ["NA", "007", "1e5", "Gène", "a,b", "x;y", "p|q", '5" end', "two words", "=1+1", "#3"]


def labels(rng, prefix, count):
    plain = [f"{prefix}{k}" for k in rng.permutation(count)]
    odd = rng.choice(ODD_LABELS, rng.integers(0, min(count // 3, 4) + 1), replace=False)
    return [str(x) for x in rng.permutation([*plain[len(odd) :], *(prefix[1:] + x for x in odd)])]


def random_table(rng):
    n, p = rng.integers(4, 40, 2)
    values = rng.normal(size=(n, p)) * 10.0 ** rng.integers(-8, 8, p)
    if rng.random() < 0.3:
        values = rng.poisson(30, (n, p)).astype(float)
    values[1:, 1:][rng.random((n - 1, p - 1)) < rng.choice([0, 0.2])] = np.nan
    return pd.DataFrame(values, labels(rng, "s", n), labels(rng, "f_", p))


def dressed(rng, frame):
    """The bytes of a file that holds the table."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, turned, gap = pick(*",\t;|"), pick(False, True), pick("", "NA", "NaN", "n/a", ".")
    mark = pick(".", ",") if delimiter in ";\t" else "."
    frame = frame.T if turned else frame

    def cell(x):
        return gap if np.isnan(x) else repr(x).removesuffix(".0").replace(".", mark)

    rows = [["gene" if turned else "sample_id", *frame.columns]]
    rows += [[label, *map(cell, row.tolist())] for label, row in frame.iterrows()]
    if pick(False, True):
        place = pick(1, len(rows[0]))
        for k, row in enumerate(rows):
            row.insert(place, pick("short", "a, b; c", "x\ny") if k else "description")
    if pick(False, False, True):
        rows = [[k or "", *row] for k, row in enumerate(rows)]
    if pick(False, False, True):
        rows = [[*row, ""] for row in rows]
    if pick(False, False, True):
        rows.insert(rng.integers(1, len(rows)), pick([], [""] * len(rows[0])))
    text, end = io.StringIO(), pick("\n", "\r\n")
    text.write(pick("", "", f"# made today{end}", f"Table S1{end}{end}"))
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    content = text.getvalue().encode(pick("utf-8", "utf-8", "utf-8-sig", "utf-16"))
    return gzip.compress(content) if pick(False, False, True) else content


@pytest.fixture
def small_blocks(monkeypatch):
    """Read small files as large ones are read, and count the blocks that Arrow takes."""
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(load, "HEAD_CHARACTERS", 1)
    monkeypatch.setattr(load, "BLOCK_CHARACTERS", 600)
    taken, add_lines = [], body.Body.add_lines
    monkeypatch.setattr(body.Body, "add_lines", lambda *x: taken.append(add_lines(*x)) or taken[-1])
    return taken


def check_round_trips(folder, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        frame = random_table(rng)
        (folder / "g").write_bytes(dressed(rng, frame))
        found = mvfa.read_tables(folder / "g")["g"].to_pandas()
        pd.testing.assert_frame_equal(
            found, frame, check_names=False, check_exact=True, obj=f"seed {seed}"
        )


def test_round_trips_cell_by_cell(tmp_path):
    check_round_trips(tmp_path, range(80))


def test_round_trips_in_blocks(tmp_path, small_blocks):
    check_round_trips(tmp_path, range(80, 160))
    assert 0.5 < np.mean(small_blocks) < 1


def test_round_trips_without_arrow(tmp_path, small_blocks, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    check_round_trips(tmp_path, range(10))
    assert small_blocks and not any(small_blocks)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("s150,1,2,3,low,5", r"row 152, column 5 \('d'\): 'low'"),
        ("s150,1,2,3,inf,5", r"row 152, column 5 \('d'\): 'inf'"),
        ("s150,1,2,3,4", "row 152: 5 cells"),
        ("s150,1,2,3,4,5,6", "row 152: 7 cells"),
        ('s150,1,2,3,4,"5', "row 152: a quote"),
        ("s7,1,2,3,4,5", "row 152, column 1.*first seen in row 9"),
    ],
)
def test_a_fault_deep_in_a_file_has_its_place(tmp_path, small_blocks, fault, message):
    rows = [fault if k == 150 else f"s{k},1.5,2,3,4,5" for k in range(200)]
    (tmp_path / "g.csv").write_text("\n".join(["sample,a,b,c,d,e", *rows]))
    with pytest.raises(ValueError, match=message):
        mvfa.read_tables(tmp_path / "g.csv")
    assert any(small_blocks)


def test_what_the_head_does_not_show(tmp_path, small_blocks):
    """The first decimal comma, the first flag and the first accent all come late."""
    rows = [f"g{k}\t1\t2\t3\t4\t" for k in range(200)] + ["gène\t1\t2\t3\t4,5\t+"]
    text = "\n".join(["gene\ts1\ts2\ts3\ts4\tReverse", *rows])
    (tmp_path / "g.tsv").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning, match="gène.* in row 202"):
        ds = mvfa.read_tables(tmp_path / "g.tsv")
    assert ds["g"].sel(sample="s4", g_id="gène") == 4.5
    assert ds["g_Reverse"].values.tolist() == [""] * 200 + ["+"]
