"""Odd samples, gross entries, swapped labels and non-detects."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from benchmarks.real import as_dataset, cpu, hiding, matrices, reference
from benchmarks.real.gaussian import planted
from benchmarks.real.sharing import quietly
from benchmarks.report import Row

SEEDS = range(4)


def _load(name: str) -> xr.Dataset:
    return xr.load_dataset(reference().DATA / f"{name}.nc")


def _held_out(full: xr.Dataset, seed: int, robust: bool) -> float:
    ds, masks = hiding(full, "entries", seed)
    filled = quietly(quietly(ds.sifa.fit, robust=robust).impute, ds)
    return reference().r_squared(matrices(filled), matrices(full), masks)


def odd_samples() -> Iterator[Row]:
    """The R-squared of a hidden tenth of one view, for four masks."""
    cfrna = _load("pregnancy_longitudinal")["cfrna"][:, :1500].to_dataset()
    for name, ds in {"GBM, mRNA": _load("gbm_survival")[["mrna"]], "Pregnancy, RNA": cfrna}.items():
        scores = {
            f"robust={robust}": ", ".join(f"{_held_out(ds, seed, robust):.3f}" for seed in SEEDS)
            for robust in (True, False)
        }
        yield {"View": name} | scores


def lone_factors() -> Iterator[Row]:
    """The factors of the pregnancies that have over half of their variance in one sample."""
    ds, covariates = reference().load("pregnancy_longitudinal")
    for robust in (True, False):
        fit = quietly(ds.sifa.fit, covariates, robust=robust)
        squares = (fit.factors - fit.factors.mean("sample")) ** 2
        lone = squares.max("sample") > squares.sum("sample") / 2
        yield {
            "robust": robust,
            "Factors": lone.size,
            "Mostly one sample": lone.sum().item(),
            "Of those, leading": lone.sel(factor=fit.leading).sum().item(),
        }


def _spoiled(ds: xr.Dataset, seed: int) -> tuple[xr.Dataset, set[tuple[object, ...]]]:
    """With 1% of the entries 20 deviations from their means; and the labels of those entries."""
    generator = np.random.default_rng(seed)
    dirty = ds.copy()
    entries = set()
    for name, view in ds.data_vars.items():
        hit = generator.random(view.shape) < 0.01
        sides = generator.choice([-1, 1], view.shape)
        dirty[name] = view.where(~hit, view.values.mean(0) + 20 * view.values.std(0) * sides)
        labels = (view[dim].values[at] for dim, at in zip(view.dims, hit.nonzero(), strict=True))
        entries |= {(name, *entry) for entry in zip(*labels, strict=True)}
    return dirty, entries


def gross_entries() -> Iterator[Row]:
    """Of the breast tumours, against the fit of the clean data."""
    ds = _load("breast_tcga_train")
    scores = reference("stability")
    clean = scores.read(quietly(ds.sifa.fit))
    for seed in SEEDS:
        dirty, entries = _spoiled(ds, seed)
        fit = quietly(dirty.sifa.fit)
        found = scores.read(fit)
        listed = set(fit.gross_entries[["view", "sample", "feature"]].itertuples(False, None))
        moved = abs(scores.shared_share(found) - scores.shared_share(clean)).max()
        yield {
            "Draw": seed,
            "Recurrence": f"{scores.recurrence(clean, found):.2f}",
            "Largest move of a shared share": f"{moved:.3f}",
            "Listed": f"{len(listed & entries) / len(entries):.1%}",
            "Others listed": len(listed - entries),
        }


def _clean_study(seed: int) -> xr.Dataset:
    generator = np.random.default_rng(seed)
    widths = 200, 100, 50
    x, factors, loadings = planted(generator, 100, widths, (0.3, 0.3, 0.3))
    noise = [generator.normal(0, generator.lognormal(0, 0.35, p), (100, p)) for p in widths]
    return as_dataset([factors @ v.T + e for v, e in zip(loadings, noise, strict=True)], x)


def swaps(n_draws: int = 20) -> Iterator[Row]:
    """Three pairs of the breast tumours' labels, exchanged in each view in turn."""
    ds = _load("breast_tcga_train")
    names = list(ds.data_vars)
    n_found = n_matched = n_others = 0
    for seed in range(n_draws):
        name = names[seed % len(names)]
        chosen = np.random.default_rng(seed).permutation(ds.sizes["sample"])[:6]
        partners = np.roll(chosen, 3)
        values = ds[name].values.copy()
        values[chosen] = values[partners]
        swapped = ds.assign({name: ds[name].copy(data=values)})
        table = quietly(quietly(swapped.sifa.fit).diagnose, swapped).query("finding == 'mismatch'")
        truth = dict(zip(ds["sample"].values[chosen], ds["sample"].values[partners], strict=True))
        right = table[table["sample"].isin(truth) & (table["view"] == name)]
        n_found += len(right)
        n_matched += sum(right["matches"] == right["sample"].map(truth))
        n_others += len(table) - len(right)
    yield {"Count": "Swapped samples found, in the right view", "Of": 6 * n_draws, "Are": n_found}
    yield {"Count": "Those whose partner is named", "Of": n_found, "Are": n_matched}
    yield {"Count": "Other mismatches", "Of": f"{n_draws} fits", "Are": n_others}
    studies = map(_clean_study, range(5 * n_draws))
    n_alarms = sum(len(quietly(ds.sifa.fit).diagnose(ds)) > 0 for ds in studies)
    yield {"Count": "Clean simulations with any finding", "Of": 5 * n_draws, "Are": n_alarms}


def non_detects() -> Iterator[Row]:
    """The root mean squared error of the values that the breast mRNA has lost."""
    full = _load("breast_tcga_train")
    y = full["mrna"].values
    masks = {kind: reference().undetected(y, kind) for kind in ("limit", "curve")}
    masks["random"] = np.random.default_rng(0).random(y.shape) < 0.25
    for kind, lost in masks.items():
        ds = full.assign(mrna=full["mrna"].where(~lost))
        filled = {
            likelihood: quietly(ds.sifa.fit, likelihood={"mrna": likelihood}).impute(ds)["mrna"]
            for likelihood in ("censored", "gaussian")
        }
        filled["the feature's least"] = ds["mrna"].fillna(ds["mrna"].min("sample"))
        errors = {name: (x.values - y)[lost] for name, x in filled.items()}
        yield {"Lost": kind} | {name: f"{np.sqrt(np.mean(e**2)):.2f}" for name, e in errors.items()}


def fold_change() -> Iterator[Row]:
    """Of the proteins that are seen in every treated pull-down, and in no control."""
    ds, covariates = reference().load("ubilength_nondetects")
    for likelihood in ("censored", "gaussian"):
        fit = quietly(ds.sifa.fit, covariates, likelihood={"protein": likelihood})
        change = reference().fold_change(fit.impute(ds)["protein"].values)
        yield {"Likelihood": likelihood, "Median log2 fold change": f"{change:.2f}"}


def expected_counts() -> Iterator[Row]:
    """The share of a hidden tenth's deviance that is explained, for four masks."""
    cases = {"citeseq_pbmc_small": ["rna", "adt"], "microbiome_infants": ["genera"]}
    for name, counts in cases.items():
        full = _load(name)
        scores = []
        for seed in SEEDS:
            ds, masks = hiding(full, "entries", seed)
            fit = quietly(ds.sifa.fit, likelihood=dict.fromkeys(counts, "counts"))
            filled = fit.impute(ds)[counts[0]].values
            scores.append(reference().deviance_explained(filled, full[counts[0]].values, masks[0]))
        yield {"Data": name, "View": counts[0], "Explained": ", ".join(f"{x:.3f}" for x in scores)}


def cost_of_screening() -> Iterator[Row]:
    """The default call, and the same with robust=False: the least CPU time of three."""
    studies = {name: reference().load(name) for name in ("nutrimouse", "breast_tcga_train", "gtex")}
    for name, (ds, covariates) in (studies | {"simulated": (_clean_study(0), ["x"])}).items():
        calls = [partial(ds.sifa.fit, covariates, robust=robust) for robust in (True, False)]
        seconds = np.min([[cpu(call)[0] for call in calls] for _ in range(3)], axis=0)
        robust, plain = map(quietly, calls)
        leading = plain.factors.sel(factor=plain.leading)
        others = robust.factors.rename(factor="other", block="b")
        least = abs(xr.corr(leading, others, "sample")).max("other").min().item()
        yield {
            "Data": name,
            "Time, over that without": f"{seconds[0] / seconds[1]:.2f}",
            "Gross entries": len(robust.gross_entries),
            "Doubtful samples": robust.diagnose(ds)["sample"].nunique(),
            "Least correlation of a leading factor": f"{least:.2f}",
        }
