"""Counts and binary views."""

import importlib.util
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from benchmarks.real import (
    as_dataset,
    cpu,
    hiding,
    load,
    matrices,
    mofa,
    n_shared,
    reference,
    shuffled_apart,
)
from benchmarks.real.gaussian import BLOCKS, planted
from benchmarks.report import Row

CITESEQ = {"rna": "counts", "adt": "counts"}


def _open(name: str) -> xr.Dataset:
    return xr.load_dataset(reference().DATA / f"{name}.nc")


def _glmpca(ds: xr.Dataset, n_factors: int) -> None:
    """It takes one matrix and no gaps, so it is only timed, on the genes with 0 in their gaps."""
    from glmpca.glmpca import glmpca

    counts = ds["rna"].fillna(0).values
    glmpca(counts[:, counts.any(axis=0)].T, n_factors, fam="nb")


def _mofaflex(ds: xr.Dataset, n_factors: int) -> list[np.ndarray]:
    """Its expected counts. The learning rate is ten times its default, to save time."""
    import anndata
    import mofaflex

    tables = {}
    for name, view in ds.data_vars.items():
        tables[name] = anndata.AnnData(view.values.astype(np.float32))
        tables[name].obs_names = [f"{i:06}" for i in range(view.shape[0])]  # It sorts labels.
        tables[name].var_names = [f"{name}{j:06}" for j in range(view.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        model = mofaflex.MOFAFLEX(
            {"all": tables},
            mofaflex.DataOptions(plot_data_overview=False, remove_constant_features=False),
            mofaflex.ModelOptions(n_factors=n_factors, likelihoods="NegativeBinomial"),
            mofaflex.TrainingOptions(device="cpu", lr=0.01, seed=0, save_path=f"{folder}/model.h5"),
        )
    # Its link is a rectifier, and its size factor a sample's mean count.
    factors, weights = model.get_factors("numpy")["all"], model.get_weights("numpy")
    return [
        np.maximum(factors @ weights[name], 0) * np.nanmean(table.X, axis=1, keepdims=True)
        for name, table in tables.items()
    ]


def citeseq() -> Iterator[Row]:
    full = _open("citeseq_pbmc10k").isel(sample=slice(None, None, 3))
    ds, masks = hiding(full, "entries")

    def row(method: str, seconds: float, expected: Any) -> Row:
        parts = zip(expected, matrices(full), masks, strict=False)
        scores = [f"{reference().deviance_explained(*part):.3f}" for part in parts]
        return {
            "Method": method,
            **dict(zip(["RNA", "Protein"], scores, strict=False)),
            "Seconds": f"{seconds:.0f}",
        }

    seconds, fit = cpu(partial(ds.sifa.fit, likelihood=CITESEQ))
    more, filled = cpu(partial(fit.impute, ds))
    yield row("mvfa", seconds + more, matrices(filled))
    trial = partial(reference("trial_counts").expected_counts, matrices(full), masks)
    yield row("Dense negative binomial, 12 factors given", *cpu(trial))
    seconds, linear = cpu(partial(mofa, ds, 15, ["poisson"] * 2))
    yield row("mofapy2, Poisson, from 15 factors", seconds, [np.logaddexp(0, x) for x in linear])
    if importlib.util.find_spec("mofaflex"):
        yield row("mofaflex, negative binomial, 15 factors", *cpu(partial(_mofaflex, ds, 15)))
    if importlib.util.find_spec("glmpca"):
        yield row("glmpca, genes alone", cpu(partial(_glmpca, ds, fit.factors.shape[1]))[0], [])


def mutations() -> Iterator[Row]:
    """The share of the log loss that is removed. Probabilities are kept within 0.001 of 0 and 1."""
    full, covariates = load("cll")
    for seed in range(2):
        ds, masks = hiding(full, "entries", seed)
        fit = cpu(partial(ds.sifa.fit, covariates, likelihood={"Mutations": "binary"}))[1]
        guesses = {
            "mvfa": fit.impute(ds)["Mutations"].values,
            "mofapy2, Gaussian, from 15 factors": cpu(partial(mofa, ds, 15))[1][3],
        }
        guesses["null"] = np.broadcast_to(ds["Mutations"].mean("sample"), masks[3].shape)
        truth = full["Mutations"].values[masks[3]]
        loss = {
            name: -stats.bernoulli.logpmf(truth, p[masks[3]].clip(1e-3, 1 - 1e-3)).sum()
            for name, p in guesses.items()
        }
        null = loss.pop("null")
        yield {"Split": seed, **{name: f"{1 - x / null:.3f}" for name, x in loss.items()}}


def microbiome(n_splits: int = 20) -> list[Row]:
    """The mean negative binomial log-likelihood of a hidden count."""
    full, scores = _open("microbiome_infants"), np.empty((n_splits, 2))
    for seed, row in enumerate(scores):
        ds, masks = hiding(full, "entries", seed)
        for k, ranks in enumerate(["auto", {}]):
            options = {"likelihood": {"genera": "counts"}, "ranks": ranks}
            fit = cpu(partial(ds.sifa.fit, ["diet", "age_months"], **options))[1]
            mean, size = fit.impute(ds)["genera"].values, 1 / fit.feature_noise["genera"].values
            found = stats.nbinom.logpmf(full["genera"].values, size, size / (size + mean))
            row[k] = np.nanmean(found[masks[0]])
    return [
        {"Splits": name, "Default call": f"{part[:, 0].mean():.4f}"}
        | {"No factors": f"{part[:, 1].mean():.4f}", "Higher in": np.sum(part[:, 0] > part[:, 1])}
        for name, part in {"The first": scores[:1], f"All {n_splits}": scores}.items()
    ]


def _simulated(seed: int, mean_count: float, n: int = 300) -> tuple[xr.Dataset, np.ndarray]:
    """Two views of counts and a binary one, and the true log depths."""
    generator = np.random.default_rng(seed)
    x, factors, loadings = planted(generator, n, (300, 200, 100), (0.4,) * 3)
    depth, views = generator.normal(0, 0.5, (2, n, 1)), []
    for v, offset in zip(loadings[:2], depth, strict=True):
        mean = np.exp(0.6 * factors @ v.T + generator.normal(0, 1, len(v)) + offset)
        size = generator.lognormal(1.5, 0.5, len(v))
        views.append(
            generator.poisson(generator.gamma(size, mean * mean_count / mean.mean() / size))
        )
    logit = 1.2 * factors @ loadings[2].T + generator.normal(-1, 1, 100)
    return as_dataset([*views, generator.binomial(1, special.expit(logit))], x), depth[..., 0]


def simulated(n_seeds: int = 20) -> Iterator[Row]:
    kinds = {"likelihood": {"a": "counts", "b": "counts", "c": "binary"}}
    for mean_count in (0.2, 20):
        exact, clean, following = 0, 0, 0.0
        for seed in range(n_seeds):
            ds, depth = _simulated(seed, mean_count)
            fit = cpu(partial(ds.sifa.fit, "x", **kinds))[1]
            exact += fit.ranks == BLOCKS
            following = max(following, np.abs(np.corrcoef(depth, fit.factors.T)[:2, 2:]).max())
            apart = shuffled_apart(ds, seed).sifa.select_ranks
            clean += not n_shared(cpu(partial(apart, "x", partial=True, **kinds))[1].ranks, ds)
        yield {
            "Mean count": mean_count,
            "Exact blocks": f"{exact} of {n_seeds}",
            "Largest correlation of a factor with depth": f"{following:.2f}",
            "Shuffles with no shared factor": f"{clean} of {n_seeds}",
        }
