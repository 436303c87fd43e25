"""``mvfa report``, from tables to a page and more tables."""

import numpy as np
import pandas as pd
import pytest
from clinic import clinic

import mvfa
from mvfa.cli import main

pytest.importorskip("matplotlib")
DS = clinic(60)
DATA = ["a.csv", "b.csv", "--covariates", "samples.csv"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        DS[name].to_pandas().to_csv(f"{name}.csv")
    sheet = DS[["x", "age", "sex", "months", "died"]].reset_coords().to_dataframe()
    sheet[["x", "age", "sex", "months", "died"]].rename(columns={"sex": "=sex"}).to_csv(
        "samples.csv"
    )
    (tmp_path / "sets.gmt").write_text("@set\t\ta0\ta1\ta2\ta3\n")
    assert main(["fit", *DATA, "--terms", "x", "-o", "fit.nc", "-q"]) == 0
    return tmp_path


def test_its_flags_run_the_analyses_and_write_their_tables(folder):
    flags = "--test --survival months,died --adjust age --sets a=sets.gmt --reproducibility 2"
    assert main(["report", "fit.nc", *DATA, "-o", "out.html", *flags.split()]) == 0
    tables = {path.stem: pd.read_csv(path) for path in (folder / "out_tables").iterdir()}
    assert len(tables) == 6
    fit = mvfa.open_result("fit.nc")
    expected = fit.associate(DS, "sex", adjust="age", survival=("months", "died"))
    found = tables["associations"].set_index(["variable", "factor"])["p_value"]
    np.testing.assert_allclose(found[["'=sex", "survival"]], expected["p_value"].values.ravel())
    sets = fit.enrichment(DS, "sets.gmt", "a")
    np.testing.assert_allclose(tables["enrichment"]["score"], sets["score"].values.ravel())
    assert set(tables["enrichment"]["feature_set"]) == {"'@set"}
    test = DS.sifa.test_covariates("x", ranks=fit)
    np.testing.assert_allclose(tables["covariate_test"]["p_value"], test.p_value.values.ravel())
    assert "@set" in (folder / "out.html").read_text(encoding="utf-8")


def test_without_the_data_it_uses_what_the_fit_holds(folder, capsys):
    arguments = ["report", "fit.nc", "-o", "out.html", "--associate", "age"]
    assert main(arguments) == 0
    assert set(pd.read_csv("out_tables/associations.csv")["variable"]) == {"age"}
    for more, words in [([], "--overwrite"), (["--overwrite", "--test"], "--test needs the data")]:
        assert main(arguments + more) == 1
        assert words in capsys.readouterr().err
    assert main(["report", "fit.nc", "-o", "fit.nc", "--overwrite"]) == 1
    assert mvfa.open_result("fit.nc").leading


def test_export_writes_the_top_features_and_the_shares_by_factor(tmp_path):
    fit = DS.sifa.fit("x").rename({"joint_1": "first"})
    fit.to_netcdf(tmp_path / "fit.nc")
    assert main(["export", str(tmp_path / "fit.nc"), str(tmp_path), "--label", "symbol"]) == 0
    top = pd.read_csv(tmp_path / "top_features.csv").query("factor == 'first' and view == 'a'")
    order = np.argsort(-abs(fit.loadings["a"].sel(factor="first") / DS["a"].std("sample")).values)
    assert top["symbol"].tolist()[:3] == DS["symbol"].values[order[:3]].tolist()
    assert top["rank"].tolist() == list(range(1, 21))
    shares = pd.read_csv(tmp_path / "covariate_effects_by_factor.csv")["adjusted_share"]
    np.testing.assert_allclose(
        shares, fit.covariate_effects("factor")["adjusted_share"].values.ravel()
    )


@pytest.mark.filterwarnings("always")
def test_the_warning_of_a_covariate_names_the_flag_that_tests_it(folder, capsys):
    assert main(["report", "fit.nc", *DATA, "-o", "out.html", "--associate", "x"]) == 0
    assert "Use --test for them." in capsys.readouterr().err
