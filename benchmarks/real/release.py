"""The largest real data sets, beside the last release: time, and the cell types that are found."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import scipy.sparse
import xarray as xr
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from threadpoolctl import threadpool_limits

import mvfa
from benchmarks.real import SHARED, cpu, reference
from benchmarks.report import Row
from benchmarks.speed.baseline import LAST, in_version, versions, warm_up


def _cll() -> tuple[xr.Dataset, dict[str, Any]]:
    ds, covariates = reference().load("cll")
    return ds, {"covariates": covariates, "likelihood": {"Mutations": "binary"}}


def _citeseq() -> tuple[xr.Dataset, dict[str, Any]]:
    ds = xr.load_dataset(SHARED / "data" / "citeseq_pbmc10k.nc")
    return ds, {"likelihood": {"rna": "counts", "adt": "counts"}}


def _sparse_snareseq() -> tuple[dict[str, Any], xr.Dataset]:
    with xr.open_dataset(SHARED / "data" / "snareseq_cortex.nc", cache=False) as ds:
        starts = range(0, ds.sizes["sample"], 2600)
        views = {
            str(name): scipy.sparse.vstack(
                [scipy.sparse.csr_matrix(view[i : i + 2600].values) for i in starts], "csr"
            )
            for name, view in ds.data_vars.items()
        }
        return views, ds.coords.to_dataset().load()


def _snareseq() -> tuple[xr.Dataset, dict[str, Any]]:
    views, labels = _sparse_snareseq()
    coords = {name: ("sample", labels[name].values) for name in ("batch", "cell_type")}
    ds = mvfa.from_arrays(views).assign_coords(coords)
    return ds, {"covariates": "batch", "likelihood": dict.fromkeys(views, "counts")}


def _log_normalised(counts: np.ndarray) -> np.ndarray:
    depth = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return np.log1p(counts / depth * np.median(depth)).astype(np.float32)


def _citeseq_components(count: int) -> np.ndarray:
    joined = np.hstack([_log_normalised(view.values) for view in _citeseq()[0].values()])
    return PCA(count, random_state=0).fit_transform(joined)


def _snareseq_components(count: int) -> np.ndarray:
    """Half as many from each view, each view at the same variance; the regions after TF-IDF."""
    views, half = _sparse_snareseq()[0], -(-count // 2)
    atac = views["atac"].astype(np.float32)
    frequency = scipy.sparse.diags(1e4 / np.maximum(atac.sum(axis=1).A1, 1)) @ atac
    rarity = scipy.sparse.diags(atac.shape[0] / np.maximum(atac.sum(axis=0).A1, 1))
    of_regions = TruncatedSVD(half + 1, random_state=0).fit_transform((frequency @ rarity).log1p())
    of_genes = PCA(half, random_state=0).fit_transform(_log_normalised(views["rna"].toarray()))
    parts = of_genes, of_regions[:, 1:]  # The first is depth.
    return np.hstack([x / np.sqrt(x.var(axis=0).sum()) for x in parts])


def _accuracy(scores: np.ndarray, labels: np.ndarray) -> str:
    """Of 15 nearest neighbours, in five folds."""
    return f"{cross_val_score(KNeighborsClassifier(15), scores, labels, cv=5).mean():.4f}"


def _fitted(load: Any) -> tuple[float, int, np.ndarray, np.ndarray | None]:
    """CPU seconds on one thread, reads, the factors, and the cell types if there are any."""
    ds, options = load()
    warm_up()
    with threadpool_limits(1), dask.config.set(num_workers=1):
        seconds, fit = cpu(partial(ds.sifa.fit, progress=False, **options))
    labels = ds["cell_type"].values if "cell_type" in ds.coords else None
    return seconds, fit.n_passes, fit.factors.values, labels


def last_release() -> Iterator[Row]:
    reference()
    cases = {
        "CLL": (_cll, None),
        "CITE-seq": (_citeseq, _citeseq_components),
        "SNARE-seq": (_snareseq, _snareseq_components),
    }
    with versions() as folders:
        for name, (load, components) in cases.items():
            runs = {
                version: in_version(folder, _fitted, load) for version, folder in folders.items()
            }
            for version, (seconds, reads, factors, labels) in runs.items():
                row = {
                    "Data": name,
                    "Version": version,
                    "Factors": factors.shape[1],
                    "Reads": reads or "",
                    "CPU seconds": f"{seconds:.1f}",
                    "Times as fast": f"{runs[LAST][0] / seconds:.1f}",
                }
                if components is not None:
                    row["Cell types right"] = _accuracy(factors, labels)
                    row["With PCA"] = _accuracy(components(factors.shape[1]), labels)
                yield row
