"""Imports point down the layout, and nothing is public by accident."""

import ast
import functools
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import mvfa

PACKAGE = Path(mvfa.__file__).parent
LAYERS = [
    {"__init__", "__main__", "accessor", "estimator", "cli"},
    {"baselines", "metrics", "datasets"},
    {"analyses"},
    {"fitting"},
    {"inputs"},
    {"results"},
    {"plot"},
    {"io"},
    {"labels"},
    {"engines"},
    {"core"},
    {"_typing", "_messages", "_version", "_progress", "_atomic"},
]
"""A module imports from its own layer and from those below it."""
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


@functools.cache
def imports_of(module):
    """Imports inside functions, and those for type checkers alone, count too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found


def depth_of(module):
    part = [*module.split("."), "__init__"][1]
    depths = [depth for depth, layer in enumerate(LAYERS) if part in layer]
    assert depths, f"{module} has no place in the layout"
    return depths[0]


def test_imports_point_down():
    upward = [
        f"{module} imports {other}"
        for module in MODULES
        for other in sorted(imports_of(module) & MODULES.keys())
        if depth_of(other) < depth_of(module)
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: imports_of(module) & MODULES.keys() for module in MODULES}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(MODULES)


def test_scoring_imports_nothing_of_maximum_likelihood():
    for module in MODULES:
        if module.startswith("mvfa.core.scoring"):
            assert not [name for name in imports_of(module) if name.startswith("mvfa.core.ml")]


def test_the_core_imports_no_labelled_or_chunked_arrays():
    for module in MODULES:
        if module.startswith("mvfa.core"):
            packages = {name.partition(".")[0] for name in imports_of(module)}
            assert not packages & {"xarray", "pandas", "dask"}, module


WITHOUT_XARRAY = """
import sys, types
import numpy as np
sys.modules.update(dict.fromkeys(["xarray", "pandas", "dask", "sklearn"]))
sys.modules["mvfa"] = types.ModuleType("mvfa")
sys.modules["mvfa"].__path__ = [sys.argv[1]]
from mvfa.core.blocks import Block, Layout
from mvfa.core.ml.data import Data
from mvfa.core.ml.ascent import Settings
from mvfa.core.ml.estimate import estimate
from mvfa.core.ml.view_forms import DenseView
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
