"""A program written against any release keeps working. Never edit the files in ``released``.

Each folder there holds a release's public signatures, the flags of its command, and the examples of
its manual. Version 0.1 is the commit c44c9bc, and 0.2 is 0a73339.
"""

import ast
import functools
import importlib
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from dask.base import tokenize
from places import ROOT

import mvfa
from mvfa.cli import _parser, main

RELEASED = Path(__file__).parent / "released"
VERSIONS = sorted(folder.name for folder in RELEASED.glob("[0-9]*"))


def examples():
    """Each page's code. A page that a later release has not changed is run once."""
    pages = {}
    for version in VERSIONS:
        text = (RELEASED / version / "examples.txt").read_text()
        _, *parts = re.split(r"^## (.*)\n", text, flags=re.M)
        for page, code in zip(parts[::2], parts[1::2], strict=True):
            pages.setdefault(code, pytest.param(version, code, id=f"{version}/{page}"))
    return list(pages.values())


@pytest.fixture(scope="module")
def known_fits():
    return {}


@pytest.fixture
def each_fit_once(known_fits, monkeypatch):
    """Most pages start with the same fit, and a result is immutable."""
    original = mvfa.SIFAAccessor.fit

    def fit(self, covariates=None, **options):
        if options:
            return original(self, covariates, **options)
        key = tokenize(self._ds, covariates)
        if key not in known_fits:
            known_fits[key] = original(self, covariates)
        return known_fits[key]

    monkeypatch.setattr(mvfa.SIFAAccessor, "fit", fit)


def broken_promises(name, parameters):
    importlib.import_module("mvfa.plot")
    *path, member = name.split(".")
    owner = functools.reduce(getattr, path, mvfa)
    if not parameters:
        if not hasattr(owner, member) and member not in getattr(owner, "__dataclass_fields__", ()):
            yield f"{name} is gone"
        return
    old = ast.parse(f"def f({parameters}: ...").body[0].args
    new = inspect.signature(getattr(owner, member)).parameters
    positional = [x.name for x in new.values() if x.kind == x.POSITIONAL_OR_KEYWORD]
    if positional[: len(old.args)] != [x.arg for x in old.args]:
        yield f"{name} takes {positional} by position"
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    given = {x.arg: y for x, y in zip(old.args + old.kwonlyargs, defaults, strict=True)}
    for argument, default in given.items():
        if argument not in new:
            yield f"{name} has lost {argument}"
        elif default is not None and new[argument].default != ast.literal_eval(default):
            yield f"{name} has another default for {argument}"
    for x in new.values():
        variadic = x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
        if x.name not in given and x.default is x.empty and not variadic:
            yield f"{name} now needs {x.name}"
    if old.kwarg and all(x.kind != x.VAR_KEYWORD for x in new.values()):
        yield f"{name} has lost **{old.kwarg.arg}"


@pytest.mark.parametrize("version", VERSIONS)
def test_every_signature_still_takes_the_same_calls(version):
    lines = (RELEASED / version / "signatures.txt").read_text().splitlines()
    assert len(lines) > 50
    assert not [x for line in lines for x in broken_promises(*line.partition("(")[::2])]


@pytest.mark.parametrize("version", VERSIONS)
def test_every_flag_still_parses(version):
    parser, needed = _parser(), {"fit": ["in.nc", "-o", "out.nc"], "export": ["fit.nc", "out"]}
    for line in (RELEASED / version / "flags.txt").read_text().splitlines():
        command, *flag = line.split()
        assert parser.parse_args([command, *needed[command], *flag]).command == command


@pytest.mark.filterwarnings("ignore::UserWarning")  # Advice about the data breaks no program.
@pytest.mark.usefixtures("each_fit_once")
@pytest.mark.parametrize(("version", "code"), examples())
def test_the_examples_of_the_manual_run(version, code, tmp_path, monkeypatch, capsys):
    if "mudata" in code:
        pytest.importorskip("mudata")
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    # Fewer repeats make the same calls.
    code = re.sub(r"\b(n_resamples|n_folds)=\d+", r"\1=2", code)
    exec(code, names)
    plt.close("all")
    fit = names["search"].best_estimator_.result_ if "search" in names else names.get("fit")
    fit = fit or names["result"]
    assert np.isfinite(fit.factors).all()
    if version == "0.1":  # It had no other estimator.
        assert fit.options["estimation"] == "ml"
    assert bool(capsys.readouterr().out) == ("print(" in code)


@pytest.mark.filterwarnings("ignore:.*clearly differ in their noise")
def test_the_commands_of_the_manual_give_the_released_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds = mvfa.datasets.load_nutrimouse()
    for name in ("gene", "lipid"):
        ds[name].to_pandas().to_csv(f"{name}.csv")
    ds[["genotype", "diet"]].to_dataframe().to_csv("samples.csv")
    fit = "fit gene.csv lipid.csv --covariates samples.csv"
    for command in (
        f"{fit} -o default.nc",
        f"{fit} --ranks joint=2,gene=2,lipid=2 -o fit.nc",
        "summary fit.nc",
        "export fit.nc tables",
    ):
        assert main(command.split()) == 0
    assert round(mvfa.open_result("fit.nc").log_likelihood, 1) == 5512.3


def test_the_options_of_the_command_in_version_0_2_take_effect(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets" / "nutrimouse", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    command = "fit gene.csv lipid.csv --covariates samples.csv --terms diet"
    assert main(f"{command} --estimation bayes --max-rank 4 -o small.nc".split()) == 0
    fit = mvfa.open_result("small.nc")
    assert (fit.options["estimation"], list(fit.options["covariates"])) == ("bayes", ["diet"])
    assert max(loadings.sizes["factor"] for loadings in fit.loadings.values()) == 4
