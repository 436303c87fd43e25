"""Gaussian views with unequal noise."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import mvfa
from benchmarks.real import (
    SHARED,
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
from benchmarks.report import Row
from benchmarks.speed.baseline import warm_up
from benchmarks.studies import signal_error

NAMES = {
    "nutrimouse": "Nutrimouse",
    "breast_tcga_train": "Breast",
    "gtex": "GTEx",
    "cll": "CLL",
    "scmt": "scM&T",
}
BLOCKS = {"joint": 2, "a+b": 1, "a": 2, "b": 1, "c": 1}
TOUCHED = {"joint": "abc", "a+b": "ab", "a": "a", "b": "b", "c": "c"}


def _imputed(ds: xr.Dataset, covariates: list[str]) -> list[np.ndarray]:
    return matrices(ds.sifa.fit(covariates).impute(ds))


def _held_out(task: str) -> Iterator[tuple[Row, xr.Dataset, list[str], Callable[[Any], str]]]:
    """For each data set: the start of its row, the data with values hidden, and how to score."""
    warm_up()
    mofa(load("nutrimouse")[0], 2)  # Imports.
    targets = pd.read_csv(SHARED / "reference" / "held_out.csv")
    for row in targets[targets["task"] == task].itertuples():
        full, covariates = load(str(row.data))
        ds, masks = hiding(full, task)

        def score(filled: Any, full: xr.Dataset = full, masks: Any = masks) -> str:
            return f"{reference().r_squared(filled, matrices(full), masks):.3f}"

        yield {"Data": NAMES[str(row.data)], "Least allowed": row.target}, ds, covariates, score


def hidden_entries() -> dict[str, list[Row]]:
    """mvfa's time includes the imputation."""
    scores, times = [], []
    for row, ds, covariates, score in _held_out("entries"):
        runs = {
            "mvfa": cpu(partial(_imputed, ds, covariates)),
            "mvfa, no covariates": cpu(partial(_imputed, ds, [])),
            "MOFA": cpu(partial(mofa, ds)),
            "MOFA from 15": cpu(partial(mofa, ds, 15)),
        }
        scores.append({**row, **{name: score(filled) for name, (_, filled) in runs.items()}})
        seconds = {name: run[0] for name, run in runs.items()}
        times.append(
            {"Data": row["Data"]}
            | {f"{name} (s)": f"{x:.1f}" for name, x in seconds.items()}
            | {f"{x} / mvfa": f"{seconds[x] / seconds['mvfa']:.1f}" for x in list(runs)[2:]}
        )
    return {"R²": scores, "CPU seconds": times}


def hidden_views() -> Iterator[Row]:
    for row, ds, covariates, score in _held_out("views"):
        methods = {
            "mvfa": partial(_imputed, ds, covariates),
            "mvfa, no covariates": partial(_imputed, ds, []),
            "MOFA": partial(mofa, ds),
            "MOFA, weighted views": partial(mofa, ds, weight_views=True),
        }
        yield {**row, **{name: score(cpu(method)[1]) for name, method in methods.items()}}


def planted(
    generator: np.random.Generator, n: int, widths: tuple[int, ...], density: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Two covariates, factors of variance 1 in `BLOCKS`, and each view's sparse loadings."""
    touched = [TOUCHED[block] for block, rank in BLOCKS.items() for _ in range(rank)]
    x = generator.standard_normal((n, 2))
    factors = 0.5 * x @ generator.standard_normal((2, len(touched)))
    factors += generator.standard_normal(factors.shape)
    loadings = []
    for name, p, share in zip("abc", widths, density, strict=True):
        kept = (generator.random((p, len(touched))) < share) & [name in views for views in touched]
        loadings.append(generator.standard_normal(kept.shape) * kept)
    return x, factors / factors.std(axis=0), loadings


def _sparse_data(
    seed: int, widths: tuple[int, ...]
) -> tuple[xr.Dataset, np.ndarray, list[np.ndarray]]:
    generator = np.random.default_rng(seed)
    x, factors, loadings = planted(generator, 150, widths, (0.1, 0.1, 0.3))
    noise = [generator.normal(0, generator.lognormal(0, 0.7, p), (150, p)) for p in widths]
    views = [factors @ v.T + e for v, e in zip(loadings, noise, strict=True)]
    return as_dataset(views, x), factors, loadings


def _errors(ds: xr.Dataset, truth: list[np.ndarray], *fitted: list[np.ndarray]) -> list[float]:
    x = ds["x"].values
    return [signal_error(as_dataset(views, x), as_dataset(truth, x)) for views in fitted]


def many_features() -> list[Row]:
    ds, factors, loadings = _sparse_data(0, (20_000, 20_000, 80))
    ours, fit = cpu(partial(ds.sifa.fit, "x"))
    theirs, fitted = cpu(partial(mofa, ds))
    errors = _errors(ds, [factors @ v.T for v in loadings], matrices(fit.reconstruct()), fitted)
    return [
        {
            "Exact blocks": fit.ranks == BLOCKS,
            "mvfa error": f"{errors[0]:.0f}",
            "mofapy2 error": f"{errors[1]:.0f}",
            "mvfa (s)": f"{ours:.1f}",
            "mofapy2 (s)": f"{theirs:.1f}",
            "Ratio": f"{theirs / ours:.1f}",
        }
    ]


def sparse(n_seeds: int = 50, n_beside_mofa: int = 5) -> list[Row]:
    """A loading's sign is false if the true one is zero or of the other sign."""
    exact, wrong, confident, errors = 0, 0, 0, []
    for seed in range(n_seeds):
        ds, factors, loadings = _sparse_data(seed, (1200, 600, 80))
        fit = ds.sifa.fit("x")
        exact += fit.ranks == BLOCKS
        names = fit.factors["factor"].values
        correlation = np.corrcoef(fit.factors.T, factors.T)[: len(names), len(names) :]
        match = np.abs(correlation).argmax(axis=1)
        signs = np.sign(correlation[np.arange(len(names)), match])
        for name, true in zip("abc", loadings, strict=True):
            sure = fit.false_sign_rate[name].reindex(factor=names).values < 0.05
            estimate = fit.loadings[name].reindex(factor=names).values
            wrong += np.sum(sure & (estimate * signs * true[:, match] <= 0))
            confident += sure.sum()
        if seed < n_beside_mofa:
            truth = [factors @ v.T for v in loadings]
            errors.append(
                _errors(ds, truth, matrices(fit.reconstruct()), cpu(partial(mofa, ds))[1])
            )
    ours, theirs = np.mean(errors, axis=0)
    return [
        {
            "Exact blocks": f"{exact} of {n_seeds}",
            "False signs below 0.05": f"{wrong / confident:.1%}",
            "mvfa error": f"{ours:.1f}",
            "mofapy2 error": f"{theirs:.1f}",
        }
    ]


def settings(n_seeds: int = 50) -> Iterator[Row]:
    """The paper's own simulations, where the noise is equal and the loadings are dense."""
    for setting in (2, 3):
        exact, ratios = 0, []
        for seed in range(n_seeds):
            ds, truth = mvfa.datasets.simulate(setting, random_state=seed, return_truth=True)
            fits = ds.sifa.fit("x", estimation="bayes"), ds.sifa.fit("x", ranks=(2, 3, 3))
            exact += fits[0].ranks == fits[1].ranks
            ratios.append([signal_error(fit.reconstruct(), truth.signal) for fit in fits])
        bayes, ml = np.mean(ratios, axis=0)
        yield {
            "Setting": setting,
            "Exact ranks": f"{exact} of {n_seeds}",
            'Error of `"bayes"`': f"{bayes:.1f}",
            'Error of `"ml"` at the true ranks': f"{ml:.1f}",
        }


def shuffles() -> Iterator[Row]:
    """Every other shuffle is fitted with the covariates, which stay with the first view."""
    for name, count in {"nutrimouse": 60, "breast_tcga_train": 20, "gtex": 20, "cll": 20}.items():
        ds, covariates = load(name)
        clean = 0
        for seed in range(count):
            select = shuffled_apart(ds, seed).sifa.select_ranks
            ranks = cpu(partial(select, covariates if seed % 2 else None, partial=True))[1].ranks
            clean += not n_shared(ranks, ds)
        yield {"Data": name, "Shuffles with no shared factor": f"{clean} of {count}"}
