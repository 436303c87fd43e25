"""A program written against version 0.1 keeps working. Never edit the files in ``released``.

They hold that version's public signatures, the flags of its command, and its manual's examples.
"""

import ast
import functools
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import mvfa
from mvfa.cli import _parser, main

RELEASED = Path(__file__).parent / "released"
_, *PARTS = re.split(r"^## (.*)\n", (RELEASED / "examples.txt").read_text(), flags=re.M)
EXAMPLES = dict(zip(PARTS[::2], PARTS[1::2], strict=True))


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


def test_every_signature_still_takes_the_same_calls():
    lines = (RELEASED / "signatures.txt").read_text().splitlines()
    assert len(lines) > 50
    assert not [x for line in lines for x in broken_promises(*line.partition("(")[::2])]


def test_every_flag_still_parses():
    parser, needed = _parser(), {"fit": ["in.nc", "-o", "out.nc"], "export": ["fit.nc", "out"]}
    for line in (RELEASED / "flags.txt").read_text().splitlines():
        command, *flag = line.split()
        assert parser.parse_args([command, *needed[command], *flag]).command == command


@pytest.mark.filterwarnings("ignore:.*clearly differ in their noise")
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_the_manual_run(page, tmp_path, monkeypatch, capsys):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    # Fewer repeats make the same calls.
    code = re.sub(r"\b(n_resamples|n_folds)=\d+", r"\1=2", EXAMPLES[page])
    exec(compile(code, page, "exec"), names)
    plt.close("all")
    fit = names["search"].best_estimator_.result_ if "search" in names else names.get("fit")
    fit = fit or names["result"]
    assert fit.options["estimation"] == "ml" and np.isfinite(fit.factors).all()
    assert bool(capsys.readouterr().out) == ("print(" in EXAMPLES[page])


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
