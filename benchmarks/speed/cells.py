"""Sparse counts of many cells in a backed h5ad file, beside the last release and scanpy's PCA."""

import importlib.util
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special

import mvfa
from benchmarks.report import Row
from benchmarks.speed.baseline import in_version, versions, warm_up
from benchmarks.speed.large import in_fresh_process, peak_gigabytes

N_GENES = 2000
N_FACTORS = 20
BATCH = 5000
SIZES = 200_000, 1_000_000


def _counts(batch: int) -> np.ndarray:
    """Negative binomial, with a mean of about 0.3. A factor has 15% of the genes."""
    genes = np.random.default_rng(0)
    shape = N_FACTORS, N_GENES
    loadings = genes.normal(0, 0.6, shape) * (genes.random(shape) < 0.15)
    level = genes.normal(-2.7, 1.2, N_GENES)
    cells = np.random.default_rng([1, batch])
    depth = cells.normal(0, 0.4, (BATCH, 1))
    mean = np.exp(cells.standard_normal((BATCH, N_FACTORS)) @ loadings + level + depth)
    return cells.poisson(mean * cells.gamma(4, 1 / 4, mean.shape)).astype(np.float32)


def write(folder: Path) -> None:
    """Batch 0 is in no file."""
    import anndata

    with ThreadPoolExecutor(2) as pool:
        numbers = range(1, max(SIZES) // BATCH + 1)
        batches = list(pool.map(lambda batch: scipy.sparse.csr_matrix(_counts(batch)), numbers))
    for n in SIZES:
        labels = [pd.DataFrame(index=np.arange(size).astype(str)) for size in (n, N_GENES)]
        matrix = scipy.sparse.vstack(batches[: n // BATCH], "csr")
        anndata.AnnData(matrix, *labels).write_h5ad(folder / f"{n}.h5ad")


def _held_out(fit: mvfa.SIFAResult) -> float:
    """The share of Poisson deviance that it explains in a hidden tenth of new cells' counts."""
    counts = _counts(0)
    hidden = np.random.default_rng(2).random(counts.shape) < 0.1
    seen = np.where(hidden, np.nan, counts)
    genes = pd.DataFrame(seen, columns=np.arange(N_GENES).astype(str))
    feature_dim = fit.means["rna"].dims[0]
    ds = mvfa.from_arrays({"rna": genes})
    ds = ds.rename({ds["rna"].dims[1]: feature_dim})
    abundance = np.nanmean(seen, axis=0)
    null = np.outer(np.nansum(seen, axis=1) / (~hidden @ abundance), abundance)
    fitted, total = (
        special.kl_div(counts[hidden], np.maximum(mean[hidden], 1e-3)).sum()
        for mean in (fit.impute(ds)["rna"].values, null)
    )
    return float(1 - fitted / total)


def _costs(start: tuple[float, float]) -> dict[str, object]:
    return {
        "Seconds": round(time.perf_counter() - start[0]),
        "CPU seconds": round(time.process_time() - start[1]),
        "Peak (GB)": f"{peak_gigabytes():.2f}",
    }


def fit_cells(path: Path) -> Row:
    import anndata

    warm_up()
    ds = mvfa.from_mudata({"rna": anndata.read_h5ad(path, backed="r")})
    start = time.perf_counter(), time.process_time()
    fit = ds.sifa.fit(likelihood={"rna": "counts"}, progress=False)
    return _costs(start) | {
        "Reads": fit.n_passes,
        "Factors": fit.ranks["joint"],
        "Held-out deviance explained": f"{_held_out(fit):.4f}",
    }


def scanpy_pca(path: Path) -> Row:
    """Its usual recipe, in memory, and told the number of factors."""
    import scanpy

    start = time.perf_counter(), time.process_time()
    cells = scanpy.read_h5ad(path)
    scanpy.pp.normalize_total(cells)
    scanpy.pp.log1p(cells)
    scanpy.pp.pca(cells, N_FACTORS)
    return _costs(start)


def cells() -> Iterator[Row]:
    with versions() as folders, tempfile.TemporaryDirectory() as scratch:
        in_fresh_process(write, Path(scratch))
        for n in SIZES:
            path = Path(scratch) / f"{n}.h5ad"
            for version in list(folders)[n > min(SIZES) :]:  # The last release would take long.
                row = in_version(folders[version], fit_cells, path)
                yield {"Cells": f"{n:,}", "Method": f"mvfa {version}", **row}
            if importlib.util.find_spec("scanpy"):
                row = in_fresh_process(scanpy_pca, path)
                yield {"Cells": f"{n:,}", "Method": "scanpy's PCA", **row}
