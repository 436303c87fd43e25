"""The archives in ``io/v*`` compute what their release did, and are as ``io/README.md`` says.

The expected numbers come from `computed` in ``io/freeze.py``, run under the release itself. Those
of versions 1 and 2 are in ``tests/released``, since the folders in ``io`` hold only a few.
"""

import functools
import json
import re
import runpy

import numpy as np
import pytest
import xarray as xr
from places import ROOT
from scipy.spatial.distance import cdist

import mvfa
from mvfa.io import FORMAT_VERSION

FROZEN = ROOT / "io"
CURRENT = FROZEN / f"v{FORMAT_VERSION}"
ARCHIVES = sorted(path for path in FROZEN.glob("v*/*.nc") if path.stem != "input")
OLDER = {"v1": "0.1", "v2": "0.2"}
SPECIFICATION = (FROZEN / "README.md").read_text(encoding="utf-8")
SECTIONS = {
    "fit": "A fit",
    "rank_selection": "A rank selection",
    "covariate_test": "A test of covariates",
    "bootstrap": "A bootstrap",
}
computed = runpy.run_path(str(FROZEN / "freeze.py"))["computed"]


@functools.cache
def data(version):
    return xr.load_dataset(FROZEN / version / "input.nc")


@functools.cache
def expected(version):
    path = FROZEN / version / "expected.json"
    if version in OLDER:
        path = ROOT / "tests" / "released" / OLDER[version] / "archives.json"
    return json.loads(path.read_text())


@functools.cache
def opened(path):
    return mvfa.open_result(path)


def named(path):
    return f"{path.parent.name}/{path.stem}"


def assert_computes(result, path):
    found = computed(result, data(path.parent.name))
    wanted = expected(path.parent.name)[path.stem]
    assert found.keys() == wanted.keys()
    for name in wanted:
        values = (np.array(x[name], dtype=float) for x in (found, wanted))
        # Counts, binary and censored values are solved by iterations, which another BLAS may end
        # a step apart.
        np.testing.assert_allclose(*values, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_version_is_frozen_whole(version):
    paths = [path for path in ARCHIVES if path.parent.name == f"v{version}"]
    assert {path.stem for path in paths} == expected(f"v{version}").keys()
    assert mvfa.io.read(paths[0]).format_version == version


@pytest.mark.parametrize("path", ARCHIVES, ids=named)
def test_an_archive_computes_what_it_did(path):
    result, ds = opened(path), data(path.parent.name)
    assert_computes(result, path)
    if isinstance(result, mvfa.SIFAResult) and path.stem != "regressor":
        np.testing.assert_allclose(result.score(ds), result.log_likelihood, rtol=1e-9)
        np.testing.assert_allclose(result.transform(ds), result.factors, atol=1e-7)
        assert result.factors["sample"].equals(
            result.reconstruct()["sample"].rename(block="block_")
        )


@pytest.mark.parametrize("path", [x for x in ARCHIVES if x.parent.name in OLDER], ids=named)
def test_an_older_archive_has_its_own_numbers_and_can_be_saved_again(path, tmp_path):
    result, ds = opened(path), data(path.parent.name)
    if isinstance(result, mvfa.SIFAResult):
        numbers = result.reconstruct("covariate")["view2"][0]
    elif isinstance(result, mvfa.RankSelection):
        numbers = list(result.ranks.values())
    else:
        numbers = result.p_value if path.stem.endswith("test") else result.coefficients["upper"]
    stored = json.loads(path.with_name("expected.json").read_text())
    np.testing.assert_allclose(np.ravel(numbers), stored[path.stem], atol=1e-10)
    if imputed := stored.get(f"{path.stem}, imputed"):
        last = list(result.loadings)[-1]
        np.testing.assert_allclose(result.impute(ds.drop_vars(last))[last][0], imputed, rtol=1e-5)
    result.to_netcdf(tmp_path / "again.nc")
    again = mvfa.open_result(tmp_path / "again.nc")
    assert repr(again) == repr(result)
    if path.stem in ("linear", "bayes_counts_binary"):
        assert_computes(again, path)


def test_version_3_holds_what_it_added():
    def fit(name):
        return opened(FROZEN / "v3" / f"{name}.nc")

    dirty = fit("bayes_dirty")
    assert dirty.gross_entries["value"].tolist() == [1000.0]
    assert dirty.sample_noise.sel(view="dirty")[1] > 10
    assert "noisy" in dirty.diagnose(data("v3"))["finding"].values
    assert fit("bayes_censored").options["likelihood"]["levels"] == "censored"
    terms = fit("bayes_mixed").covariate_effects()["term"].values.tolist()
    assert {"s(week)", "s(week, by=block)", "(1 | donor)"} <= set(terms)
    assert "block:week" in fit("formula").coefficients["term"]
    plain, renamed = fit("linear").factors, fit("renamed").factors
    np.testing.assert_array_equal(renamed.sel(factor="growth"), plain.sel(factor="joint_1"))
    np.testing.assert_array_equal(renamed.sel(factor="view2_1"), -plain.sel(factor="view2_1"))


@pytest.fixture(scope="module")
def trees():
    """The files of the current version, as any program would read them."""
    paths = [path for path in ARCHIVES if path.parent == CURRENT]
    found = {path.stem: xr.open_groups(path, decode_times=False) for path in paths}
    yield found
    for groups in found.values():
        for group in groups.values():
            group.close()


def plain(name):
    """Without the numbers of views, terms and parts, or the letters that stand for them."""
    return re.sub(r"(_(\d+|[kjtp]))+$", "_#", name)


def quoted(text):
    return {plain(name) for name in re.findall(r"`([^`]+)`", text)}


def section(title):
    return SPECIFICATION.split(f"\n## {title}\n")[1].split("\n## ")[0]


def own_variables(groups):
    """By group and name, the dimensions of each variable that is not a label of the user's."""
    metadata = json.loads(groups["/"].attrs["metadata"])
    of_samples = metadata.get("samples", {}).get("coordinates", [])
    for path, group in groups.items():
        for name, variable in group.variables.items():
            if not name.endswith("_id") and not (path == "/fit" and name in of_samples):
                dims = (re.sub(r".*_id$", "<features>", dim) for dim in variable.dims)
                yield (
                    re.sub(r"/views/.*", "/views/<view>", path),
                    plain(name),
                    ["<sample>" if dim == "sample" else plain(dim) for dim in dims],
                )


def keys(value):
    """Those of nested JSON, but for mappings from the user's names."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item)}
    if not isinstance(value, dict):
        return set()
    by_name = ("likelihood", "size_factors", "ranks", "renamed")
    return set(value) | keys([item for key, item in value.items() if key not in by_name])


def test_the_specification_names_all_that_the_files_hold(trees):
    general = quoted(SPECIFICATION.split("\n## A fit\n")[0])
    of_options = quoted(section("A fit").split("| Key of `options`")[1].split("\n\n")[0])
    for archive, groups in trees.items():
        header = groups["/"].attrs
        known = quoted(section(SECTIONS[header["kind"]])) | of_options
        if "/parts/rank_selection" in groups:
            known |= quoted(section("A rank selection"))
        held = keys(json.loads(header["metadata"]))
        held |= {path for path in groups if path.startswith("/parts/")}
        held |= {name for _, name, _ in own_variables(groups)}
        container = set(header) | json.loads(header["contents"]).keys()
        for group in groups.values():
            if layout := json.loads(group.attrs.get("mvfa_layout", "{}")):
                held |= keys(layout["attrs"]) | group.attrs.keys() - {"mvfa_layout"}
                container |= layout.keys() | {key for x in layout["variables"] for key in x}
        assert (held - known, container - general) == (set(), set()), archive


def test_each_row_of_the_specification_is_in_a_file_with_those_dimensions(trees):
    specified = {}
    for group, rows in re.findall(
        r"[Ii]n `(/\S+)` \| Dimensions.*\n.*\n((?:\|.*\n)+)", SPECIFICATION
    ):
        for row in rows.splitlines():
            names, dims = row.split("|")[1:3]
            specified |= {(group, name): quoted(dims) for name in quoted(names)}
    found = {}
    for groups in trees.values():
        for group, name, dims in own_variables(groups):
            if groups["/"].attrs["kind"] != "bootstrap" and (group, name) in specified:
                found.setdefault((group, name), set()).update(dims)
    assert len(specified) > 50 and found == specified


def columns_of(term, t, design, arrays):
    products = np.ones((len(design), 1))
    for p, part in enumerate(term["parts"]):
        features = design[:, part["columns"]]
        matrix = arrays[f"matrix_{t}_{p}"]
        if part["kind"] == "levels":
            features = np.eye(len(matrix))[features[:, 0].astype(int)]
        elif part["kind"] == "kernel":
            d = cdist(features, arrays[f"points_{t}_{p}"]) / part["extent"]
            features = np.exp(-d) * (1 + d if len(part["columns"]) == 1 else 1)
        own = features @ matrix + arrays[f"shift_{t}_{p}"]
        products = np.einsum("ia,ib->iab", products, own).reshape(len(design), -1)
    return products[:, term["n_skipped"] :]


@pytest.mark.parametrize(
    "name", ["renamed", "spline", "kernel", "formula", "bayes_mixed", "bayes_surface_renamed"]
)
def test_the_specification_suffices_to_compute_the_factors_means(name, trees):
    groups = trees[name]
    function = json.loads(groups["/"].attrs["metadata"])["function"]
    arrays = {name: x.values for name, x in groups["/parts/covariate_model"].items()}
    design = parametric = groups["/fit"]["design"].values
    means = arrays["intercept"]
    if function["kind"] == "formula":
        columns = {True: [design[:, :0]], False: [design[:, :0]]}
        for t, term in enumerate(function["terms"]):
            columns[term["kind"] == "parametric"].append(columns_of(term, t, design, arrays))
        for term in function["random"]:
            columns[False].append(design[:, [term["column"]]] == 1 + np.arange(term["width"]))
        parametric = np.hstack(columns[True])
        means = means + np.hstack(columns[False]) @ arrays["flexible"]
    basis = [(parametric - arrays["centre"]) / arrays["scale"]]
    for j, radial in enumerate(function.get("radials", [])):
        d = cdist(basis[0][:, radial["columns"]], arrays[f"points_{j}"])
        kernel = np.exp(-((d / radial["bandwidth"]) ** 2) / 2) if radial["bandwidth"] else d**3
        basis.append(kernel @ arrays[f"transform_{j}"])
    means = means + np.hstack(basis) @ arrays["weights"]
    np.testing.assert_allclose(means, groups["/fit"]["factor_means"], atol=1e-8)
