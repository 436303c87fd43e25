"""Data sets, baselines and metrics."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from oracle import joined
from places import ROOT
from sklearn.decomposition import PCA
from toy import RANKS, toy, with_gaps

from mvfa import baselines, datasets, metrics
from mvfa.datasets import real

SOURCE = ROOT / "datasets"


def test_nutrimouse_is_its_source_tables():
    ds = datasets.load_nutrimouse()
    np.testing.assert_allclose(
        ds["gene"], pd.read_csv(SOURCE / "nutrimouse" / "gene.csv", index_col=0)
    )
    np.testing.assert_allclose(ds["lipid"].sum("lipid_id"), 100, atol=0.1)
    assert (pd.crosstab(ds["genotype"].values, ds["diet"].values) == 4).all(axis=None)
    card = Path(real.__file__).with_name("nutrimouse.md")
    assert card.read_text() == (SOURCE / "nutrimouse.md").read_text()


def test_a_download_is_checked_and_cached(tmp_path, monkeypatch):
    pooch = pytest.importorskip("pooch")
    velocity, requests = np.arange(101 * 93.0).reshape(101, 93), []
    scipy.io.savemat(tmp_path / "made.mat", {"t": np.c_[:101], "hgt_both_vel": velocity})
    content = (tmp_path / "made.mat").read_bytes()

    def download(url, target, *rest):
        requests.append(url)
        Path(target).write_bytes(content)

    monkeypatch.setattr(pooch.core, "choose_downloader", lambda url, **options: download)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    with pytest.raises(ValueError, match="SHA256"):
        datasets.fetch_growth()
    monkeypatch.setitem(real._SHA256, "Growth_data.mat", hashlib.sha256(content).hexdigest())
    for _ in range(2):
        np.testing.assert_array_equal(datasets.fetch_growth()["velocity"].T, velocity)
    assert len(requests) == 2
    with pytest.raises(ValueError, match=r"not GTEx_data\.mat"):
        datasets.fetch_gtex(tmp_path / "made.mat")


def write_breast_file(path, tables):
    """R's matrices carry their labels in ``dimnames``, which rdata does not write unaided."""
    rdata = pytest.importorskip("rdata")
    from rdata.conversion import to_r

    def matrix(table, converter):
        names = [np.array(labels, dtype=str) for labels in table.axes]
        notes = converter.convert_to_r_attributes({"dim": np.array(table.shape), "dimnames": names})
        values = table.to_numpy().ravel(order="F")
        return to_r.build_r_object(rdata.parser.RObjectType.REAL, value=values, attributes=notes)

    constructors = {**to_r.DEFAULT_CLASS_MAP, pd.DataFrame: matrix}
    rdata.write_rda(path, {"breast.TCGA": tables}, constructor_dict=constructors)


def test_the_breast_file_is_read_with_its_labels(tmp_path):
    path, values = tmp_path / "made.rda", np.arange(6.0).reshape(3, 2)
    table = pd.DataFrame(values, ["t2", "t1", "t3"], ["ESR1", "ERBB2"])
    test = {"mirna": table, "mrna": -table, "subtype": pd.Categorical(["LumA", "Basal", "LumA"])}
    write_breast_file(path, {"data.train": test | {"protein": 2 * table}, "data.test": test})
    ds = datasets.fetch_breast_tcga(path)
    assert ds["protein"].sel(sample="t1", protein_id="ERBB2") == 6
    assert ds["subtype"].sel(sample="t1") == "Basal"
    new = datasets.fetch_breast_tcga(path, subset="test")
    xr.testing.assert_identical(new, ds[["mirna", "mrna"]])
    write_breast_file(path, {"data.test": test | {"mrna": table[::-1]}})
    for subset in ("train", "test"):
        with pytest.raises(ValueError, match=r"is not breast\.TCGA\.rda"):
            datasets.fetch_breast_tcga(path, subset=subset)
    path.write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match="not a readable R data file"):
        datasets.fetch_breast_tcga(path)


@pytest.mark.parametrize("subset", ["train", "test"])
def test_the_published_breast_file_matches_an_independent_conversion(shared, subset):
    pytest.importorskip("rdata")
    ds = datasets.fetch_breast_tcga(shared / "data" / "breast.TCGA.rda", subset=subset)
    expected = xr.load_dataset(shared / "data" / f"breast_tcga_{subset}.nc")
    xr.testing.assert_equal(ds, expected.rename({f"{v}_feature": f"{v}_id" for v in expected}))


def test_the_pinned_checksums_are_those_of_the_published_files(shared):
    for name, checksum in real._SHA256.items():
        assert hashlib.sha256((shared / "data" / name).read_bytes()).hexdigest() == checksum


@pytest.mark.parametrize("setting", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    "options", [{}, {"chunks": {"view1_id": 64}, "noise_df": 8, "dtype": "float32"}]
)
def test_simulations_follow_their_truth(setting, options):
    ds, truth = datasets.simulate(setting, return_truth=True, **options)
    for name, loadings in truth.loadings.items():
        noise = ds[name] - xr.dot(truth.factors, loadings, dim="factor")
        np.testing.assert_allclose(noise.var(), truth.noise_variance.sel(view=name), rtol=0.03)
        gram = loadings.values.T @ loadings.values
        assert np.allclose(gram, np.diag([0.5, 0.5, 1, 1, 1])) == (setting in (3, 5))
    spread = (truth.factors - truth.factor_means).var("sample")
    np.testing.assert_allclose(spread, truth.factor_variance, rtol=0.25)
    assert ds["view1"].dtype == options.get("dtype", "float64")


def test_principal_angles():
    turned = np.array([[1, 0], [0, np.cos(1e-9)], [0, np.sin(1e-9)]]) @ [[2, 1], [0, 3]]
    np.testing.assert_allclose(
        metrics.principal_angles(np.eye(3)[:, :2], turned), [0, 1e-9], atol=1e-15
    )
    assert metrics.grassmann_distance(np.eye(4)[:, :2], np.eye(4)[:, 2:]) == pytest.approx(
        np.pi / 2**0.5
    )
    loadings = toy().sifa.fit(ranks=RANKS).loadings["a"]
    assert metrics.grassmann_distance(loadings, loadings[::-1].T) < 1e-12
    with pytest.raises(ValueError, match="different feature labels"):
        metrics.principal_angles(loadings, loadings[1:])


def test_pca_and_supsvd_of_the_joined_views():
    ds = toy()
    y, found = joined(ds, "ab"), baselines.pca(ds, rank=3)
    reference = PCA(3, svd_solver="full").fit(y)
    np.testing.assert_allclose(abs(found.factors), abs(reference.transform(y)), atol=1e-8)
    expected = reference.inverse_transform(reference.transform(y))
    np.testing.assert_allclose(joined(found.reconstruct(), "ab"), expected, atol=1e-8)
    single = ds.assign(y=(("sample", "f"), y)).sifa.fit("x", views=["y"], ranks=3)
    np.testing.assert_allclose(baselines.supsvd(ds, "x", rank=3).factors, single.factors, atol=1e-3)


def test_jive_is_a_fixed_point_of_locks_algorithm():
    def truncated(matrix, rank):
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return left[:, :rank] * values[:rank] @ right[:rank]

    ds = toy()
    found, centred = baselines.jive(ds, ranks=RANKS), ds - ds.mean("sample")
    joint, own = (found.reconstruct(part) for part in ("joint", "individual"))
    np.testing.assert_allclose(
        joined(joint, "ab"), truncated(joined(centred - own, "ab"), 1), atol=0.02
    )
    u = found.factors.values[:, :1]
    rest = centred["a"].values - u @ np.linalg.lstsq(u, centred["a"].values)[0]
    np.testing.assert_allclose(own["a"], truncated(rest, 2), atol=0.02)
    adjusted = baselines.cov_jive(ds, "x", ranks=RANKS)
    np.testing.assert_allclose(
        ds["x"].values.T @ joined(ds - adjusted.reconstruct(), "ab"), 0, atol=1e-8
    )
    with pytest.raises(ValueError, match="'a' has NaN"):
        baselines.jive(with_gaps(ds, 0.2), ranks=RANKS)
