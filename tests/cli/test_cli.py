"""The mvfa command."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from toy import RANKS, toy

import mvfa
from mvfa.cli import main

DS = toy().assign_coords(sample=["=1+1", *(f"s{i}" for i in range(59))])
FIT = "fit a.csv b.tsv.gz --covariates x.csv --ranks joint=1,a=2,b=1 -o fit.nc"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DS["a"].to_pandas().to_csv("a.csv")
    DS["b"].to_pandas().T.to_csv("b.tsv.gz", sep="\t")
    DS["x"].to_pandas()[::-1].to_csv("x.csv")


def test_fit_summary_and_export(capsys):
    expected = DS.sifa.fit("x", ranks=RANKS)
    assert (
        main(FIT.split()) == main(["summary", "fit.nc"]) == main(["export", "fit.nc", "out"]) == 0
    )
    assert capsys.readouterr().out.count(f"{expected.log_likelihood:,.2f}") == 2
    factors = pd.read_csv("out/factors.csv", index_col=0, float_precision="round_trip")
    np.testing.assert_array_equal(factors, mvfa.open_result("fit.nc").factors)
    assert factors.index[0] == "'=1+1"
    loadings = pd.read_csv("out/loadings_b.csv", index_col=0)
    np.testing.assert_allclose(loadings, expected.loadings["b"], atol=1e-8)
    assert main(["export", "fit.nc", "out"]) == main(FIT.split()) == 1
    assert capsys.readouterr().err.count("--overwrite") == 2


@pytest.mark.parametrize("covariates", ["x", "x.csv"])
@pytest.mark.parametrize("source", ["in.nc", "in.zarr"])
def test_netcdf_and_zarr_input(source, covariates):
    if source == "in.zarr":
        pytest.importorskip("zarr")
        DS.to_zarr(source, zarr_format=2)
    else:
        DS.to_netcdf(source)
    assert (
        main(
            f"fit {source} --covariates {covariates} --ranks 1,2,1 --scale view -qo fit.nc".split()
        )
        == 0
    )
    expected = DS.sifa.fit("x", ranks=RANKS, scale="view")
    np.testing.assert_allclose(mvfa.open_result("fit.nc").factors, expected.factors, atol=1e-8)


def test_a_scheduler_does_the_reading():
    distributed = pytest.importorskip("distributed")
    toy(40, (60_000, 9)).drop_vars("a_id").to_netcdf("in.nc")
    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        command = "fit in.nc --ranks 1,1,1 --n-starts 1 -qo fit.nc --scheduler"
        assert main([*command.split(), cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks > 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv -o fit.nc", "absent.csv does not exist"),
        ("fit a.csv a.csv -o fit.nc", "NAME=PATH"),
        ("fit a.csv -o a.csv --overwrite", "also an input"),
        ("fit a.csv --ranks c=1 -o fit.nc", "Unknown block 'c'"),
        ("fit a.csv --ranks c=1 -o nowhere/fit.nc", "nowhere"),
        ("fit a.csv --covariates x.csv --terms age -o fit.nc", "choose from '0', '1'"),
        ("summary a.csv", "a.csv"),
    ],
)
def test_errors_are_one_line(command, message, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help_loads_no_numerics():
    script = "import sys, mvfa.cli; print(*sys.modules); mvfa.cli.main(['fit', '--help'])"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "--covariates" in output
    assert not {"scipy.linalg", "sklearn", "dask.array", "mvfa.core"} & set(output.split())


def test_file_names_are_cut_by_their_bytes(tmp_path):
    names = {view: "\U0002000b" * 70 + view for view in "ab"}
    DS.rename(names).sifa.fit(ranks=(1, 0, 0), n_starts=1).to_netcdf(tmp_path / "wide.nc")
    assert main(["export", str(tmp_path / "wide.nc"), str(tmp_path / "out")]) == 0
    tables = sorted((tmp_path / "out").glob("loadings_*"), key=lambda path: len(path.name))
    assert [len(pd.read_csv(path)) for path in tables] == [12, 9]
