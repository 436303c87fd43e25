"""Imports point inward, and nothing is public by accident."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mvfa

PACKAGE = Path(mvfa.__file__).parent
COMMON = {"_typing", "_messages", "_version", "_progress"}
MAY_IMPORT = {
    "regression": {"regression"},
    "core": {"core", "regression"},
    "io": {"io"},
    "engines": {"engines", "core", "regression", "io"},
    "labels": {"labels", "engines", "core", "regression"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_inward(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mvfa."):
                assert node.module.split(".")[1] in MAY_IMPORT[layer] | COMMON, path


WITHOUT_XARRAY = """
import sys, types
import numpy as np
sys.modules.update(dict.fromkeys(["xarray", "pandas", "dask", "sklearn"]))
sys.modules["mvfa"] = types.ModuleType("mvfa")
sys.modules["mvfa"].__path__ = [sys.argv[1]]
from mvfa.core.blocks import Block, Layout
from mvfa.core.data import Data
from mvfa.core.ml.estimate import Settings, estimate
from mvfa.core.views import DenseView
from mvfa.core.regression import Linear

y, x = np.random.default_rng(0).standard_normal((30, 5)), np.empty((30, 0))
data = Data.of_samples([DenseView(y, np.ones(30, bool), 5)], x)
settings = Settings(Linear().prepare(x, None, 0), True, False, 1, 1e-6, 99, 0)
assert estimate(data, Layout([Block((0,), 1)], 1), settings).converged
"""


def test_the_core_runs_without_xarray():
    assert subprocess.run([sys.executable, "-c", WITHOUT_XARRAY, PACKAGE]).returncode == 0


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    for name in set(mvfa.__all__) - {"__version__"}:
        assert getattr(mvfa, name).__doc__
        assert f"mvfa.{name}" in reference


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match="'datasets' extra"):
        mvfa.datasets.fetch_gtex()
