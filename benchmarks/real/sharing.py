"""Whether what the default call says is shared holds together, and comes again."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.real import as_dataset, cpu, n_shared, reference
from benchmarks.report import Row

DATA = "breast_tcga_train", "gtex", "acc_survival", "nutrimouse", "gbm_survival"


def quietly(call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return cpu(partial(call, *arguments, **options))[1]


def stability() -> Iterator[Row]:
    """Five refits, each with its own seed and without 5% of the samples."""
    scores = reference("stability")
    for name in DATA:
        found = quietly(scores.scores, scores.default_call, *reference().load(name))
        yield {"Data": name} | {key.capitalize(): f"{x:.2f}" for key, x in found.items()}


def settled() -> Iterator[Row]:
    """The leading factors, against those of a tolerance 1,000 times tighter."""
    for name in (*DATA, "russett", "potato_chemometrics"):
        ds, covariates = reference().load(name)
        fit = quietly(ds.sifa.fit, covariates)
        tight = quietly(ds.sifa.fit, covariates, tol=1e-9)
        leading = fit.factors.sel(factor=fit.leading)
        best = abs(xr.corr(leading, tight.factors.rename(factor="other", block="b"), "sample"))
        yield {
            "Data": name,
            "Leading factors": len(fit.leading),
            "Least correlation": f"{best.max('other').min().item():.3f}",
            "Steps": fit.n_iter,
            "Steps at the tight tolerance": tight.n_iter,
        }


def leukaemia() -> Iterator[Row]:
    """The factor that follows each of CLL's two known drivers most closely."""
    ds = reference().load("cll")[0]
    for covariates in (None, ["IGHV", "trisomy12"]):
        fit = quietly(ds.sifa.fit, covariates)
        for marker in ("IGHV", "trisomy12"):
            correlations = abs(xr.corr(fit.factors, ds[marker], "sample"))
            shares = fit.variance_explained(by="factor").sel(factor=correlations.idxmax())
            yield {
                "Covariates": "both" if covariates else "none",
                "Driver": marker,
                "Correlation": f"{correlations.max().item():.2f}",
                "Views": int((shares > 0).sum()),
                "Share of Drugs": f"{shares.sel(view='Drugs').item():.1%}",
            }


def _measured(generator: np.random.Generator, scores: np.ndarray, width: int) -> np.ndarray:
    """A view that follows some scores through sparse loadings, with unequal noise."""
    shape = scores.shape[1], width
    loadings = generator.normal(0, 0.8, shape) * (generator.random(shape) < 0.4)
    deviations = generator.lognormal(0, 0.35, width)
    return generator.normal(scores @ loadings, deviations)


def _twelve_samples(seed: int, strength: float) -> bool:
    """Whether a joint factor is found, and if there is a true one, whether it is that."""
    generator = np.random.default_rng(seed)
    shared = generator.standard_normal((12, 1))
    scores = (np.c_[strength * shared, generator.standard_normal(12)] for _ in range(2))
    views = [
        _measured(generator, own, width) for own, width in zip(scores, (150, 100), strict=True)
    ]
    fit = quietly(as_dataset(views, shared).sifa.fit)
    if not fit.ranks["joint"] or not strength:
        return fit.ranks["joint"] > 0
    return bool(np.corrcoef(fit.factors.sel(factor="joint_1"), shared[:, 0])[0, 1] ** 2 > 0.8)


def small_studies(n_seeds: int = 40) -> Iterator[Row]:
    for study, strength in {"one shared factor": 2.0, "nothing shared": 0.0}.items():
        found = sum(_twelve_samples(seed, strength) for seed in range(n_seeds))
        yield {"Study": f"12 samples, {study}", "Shared factors": f"In {found} of {n_seeds}"}
    russett, potato = (reference().load(name)[0] for name in ("russett", "potato_chemometrics"))
    for study, ds in {"Russett": russett, "Potato": potato[["NIRcooked", "Sensory"]]}.items():
        yield {"Study": study, "Shared factors": n_shared(quietly(ds.sifa.fit).ranks, ds)}
    shuffled = [reference().subjects_shuffled(seed) for seed in range(20)]
    select = [partial(ds.sifa.select_ranks, groups="subject", partial=True) for ds in shuffled]
    found = sum(n_shared(quietly(call).ranks, shuffled[0]) > 0 for call in select)
    yield {"Study": "Pregnancy, women shuffled apart", "Shared factors": f"In {found} of 20"}
    ds = reference().load("pregnancy_longitudinal")[0][list(shuffled[0].data_vars)]
    ranks = quietly(ds.sifa.fit, groups="subject").ranks
    yield {"Study": "Pregnancy, as measured", "Shared factors": n_shared(ranks, ds)}


def _weakly_shared(seed: int, kind: str) -> tuple[xr.Dataset, np.ndarray]:
    """Three views of 100 samples, and the share of each that is shared in the population.

    Four factors are shared. "faint" ones fall to the limit of detection, beside two individual
    ones. "partial" ones have 35 to 80% of their variance in common, and the rest in each view.
    """
    generator = np.random.default_rng(seed)
    common, views, truth = generator.standard_normal((100, 4)), [], []
    for _ in range(3):
        if kind == "faint":
            in_common, sizes = (
                np.repeat([1.0, 0.0], [4, 2]),
                np.array([0.6, 0.3, 0.2, 0.15, 1, 0.5]),
            )
        else:
            in_common, sizes = generator.uniform(0.35, 0.8, 4), (1.0 + np.arange(4)) ** -0.5
        scores = np.sqrt(1 - in_common) * generator.standard_normal((100, len(sizes)))
        scores[:, :4] += np.sqrt(in_common[:4]) * common
        loadings = sizes[:, None] * generator.standard_normal((len(sizes), 60))
        deviations = generator.lognormal(0, 0.35, 60)
        views.append(generator.normal(scores @ loadings, deviations))
        variances = np.sum(loadings**2, axis=1)
        truth.append(in_common @ variances / (variances.sum() + deviations @ deviations))
    return as_dataset(views, common), np.array(truth)


def coverage(n_seeds: int = 30) -> Iterator[Row]:
    """Of the interval that `reproducibility` gives for each view's shared share."""
    for kind in ("faint", "partial"):
        cases = []
        for seed in range(n_seeds):
            ds, truth = _weakly_shared(seed, kind)
            found = quietly(quietly(ds.sifa.fit).reproducibility, ds)
            cases.append([truth, found["shared"], found["lower"], found["upper"]])
        truth, shared, lower, upper = np.transpose(cases, (1, 0, 2))
        yield {
            "Shared factors": kind,
            "True share": f"{truth.mean():.2f}",
            "Estimate": f"{shared.mean():.2f}",
            "Width": f"{np.mean(upper - lower):.2f}",
            "Covered": f"{np.mean((lower <= truth) & (truth <= upper)):.0%}",
        }


def sound_factors() -> Iterator[Row]:
    """Whether `reproducibility` tells which leading factors of the adrenal tumours come again.

    The check is a fit of half of the samples, which none of its subsamples is.
    """
    ds, covariates = reference().load("acc_survival")
    fit = quietly(ds.sifa.fit, covariates)
    recurrence = quietly(fit.reproducibility, ds)["recurrence"].sel(factor=fit.leading)
    order, again = np.random.default_rng(1).permutation(ds.sizes["sample"]), []
    for half in np.array_split(order, 2):
        other = quietly(ds.isel(sample=half).sifa.fit, covariates).factors
        pair = fit.factors.sel(factor=fit.leading), other.rename(factor="other", block="b")
        again.append(abs(xr.corr(*pair, "sample")).max("other"))
    for low, high in ((0.9, 1.01), (0.8, 0.9), (0.0, 0.8)):
        among = ((low <= recurrence) & (recurrence < high)).values
        yield {
            "Recurrence": f"{low} to {min(high, 1)}",
            "Leading factors": among.sum(),
            "Correlation in half of the samples": f"{np.mean(again, axis=0)[among].mean():.2f}",
        }
