"""Associations, enrichment and the report."""

import gzip
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.real import cpu, reference
from benchmarks.real.sharing import quietly
from benchmarks.report import Row

N_DRAWS = 100


@cache
def _leukaemias() -> tuple[xr.Dataset, Any, Path]:
    ds, covariates = reference().load("cll")
    fit = quietly(ds.sifa.fit, covariates, likelihood={"Mutations": "binary"})
    return ds, fit, reference().DATA / "reactome_ensembl.gmt.gz"


def _reactome(path: Path) -> dict[str, list[str]]:
    with gzip.open(path, "rt") as file:
        return {
            words[0].strip(): words[2:] for words in (line.rstrip().split("\t") for line in file)
        }


def null_sets() -> Iterator[Row]:
    """CLL's mRNA with Reactome. The draws take the leading factors in turn."""
    ds, fit, path = _leukaemias()
    generator = np.random.default_rng(0)
    names = [fit.leading[draw % len(fit.leading)] for draw in range(N_DRAWS)]
    shuffled = generator.permuted(fit.factors.sel(factor=names).values, axis=0)
    scores = xr.DataArray(shuffled, dims=("sample", "factor"))
    found = {"Shuffled factors": fit.enrichment(ds, path, "mRNA", factors=scores)}
    sets = _reactome(path)
    genes = ds["mRNA_feature"].values
    draws = []
    for name in names:
        other = dict(zip(genes, generator.permutation(genes), strict=True))
        random = {title: [other.get(gene, gene) for gene in x] for title, x in sets.items()}
        draws.append(fit.enrichment(ds, random, "mRNA", factors=[name]))
    found["Random sets"] = xr.concat(draws, "factor", data_vars="all")
    for null, table in found.items():
        yield {
            "Null": null,
            "p below 0.05": f"{(table['p_value'] < 0.05).mean():.1%}",
            "Any discovery at 10%": f"{(table['p_adjusted'].min('feature_set') < 0.1).mean():.0%}",
        }


def pathways() -> Iterator[Row]:
    """The best set of each leading factor of CLL that has any; then the cost."""
    ds, fit, path = _leukaemias()
    found = fit.enrichment(ds, path, "mRNA")
    rows = found.to_dataframe().sort_values("p_value").reset_index().groupby("factor").head(1)
    for row in rows.query("p_adjusted < 1e-3").itertuples():
        yield {"Factor": row.factor, "Set": row.feature_set, "Figure": f"{row.p_adjusted:.0e}"}
    sets = _reactome(path)
    some = {name: sets[name] for name in found["feature_set"].values[:500]}
    factors = fit.factors["factor"].values[:20]
    seconds = cpu(partial(fit.enrichment, ds, some, "mRNA", factors=factors))[0]
    yield {"Set": "500 sets by 20 factors", "Figure": f"{seconds:.1f} s"}
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.html"
        seconds = cpu(partial(fit.report, report, ds, enrichment=found))[0]
        figure = f"{seconds:.0f} s, {report.stat().st_size / 1e6:.1f} MB"
    yield {"Set": "The report, with associations and all sets", "Figure": figure}


def _shuffled(ds: xr.Dataset, name: str, units: np.ndarray) -> xr.DataArray:
    """``(sample, draw)``: a variable that is constant within units, dealt to them at random."""
    _, first, index = np.unique(units, return_index=True, return_inverse=True)
    generator = np.random.default_rng(0)
    draws = [generator.permutation(ds[name].values[first])[index] for _ in range(2 * N_DRAWS)]
    return xr.DataArray(np.transpose(draws), dims=("sample", "draw"))


def null_associations() -> Iterator[Row]:
    """The share of p-values below 0.05, over the leading factors and 200 shuffles."""

    def row(data: str, variable: str, p_values: xr.DataArray) -> Row:
        return {"Data": data, "Shuffled": variable, "Rejected": f"{(p_values < 0.05).mean():.1%}"}

    ds = reference().load("acc_survival")[0]
    fit = quietly(ds.sifa.fit)
    everyone = np.arange(ds.sizes["sample"])
    for name in ("age", "sex", "stage"):
        yield row("Adrenal", name, fit.associate(ds, _shuffled(ds, name, everyone))["p_value"])
    times, events = (_shuffled(ds, name, everyone) for name in ("time", "status"))
    outcomes = (
        ds.assign_coords(time=times[:, k], status=events[:, k]) for k in range(N_DRAWS // 4)
    )
    tables = [fit.associate(x, [], survival=("time", "status")) for x in outcomes]
    yield row(
        "Adrenal", "survival (25 shuffles)", xr.concat([x["p_value"] for x in tables], "draw")
    )

    ds = xr.load_dataset(reference().DATA / "microbiome_infants.nc")
    for groups in ("subject", None):
        fit = quietly(ds.sifa.fit, likelihood={"genera": "counts"}, groups=groups)
        for name in ("diet", "age_months"):
            table = fit.associate(ds, _shuffled(ds, name, ds["subject"].values))
            yield row(f"Infants, groups={groups}", f"{name}, by infant", table["p_value"])


def survival() -> Iterator[Row]:
    """The factor of the adrenal tumours that follows survival most closely."""
    ds = reference().load("acc_survival")[0]
    found = quietly(ds.sifa.fit).associate(ds, survival=("time", "status"))
    best = found.sel(factor=found["p_value"].sel(variable="survival").idxmin().item())
    for name in ("survival", "c1a_c1b"):
        cell = best.sel(variable=name)
        yield {
            "Factor": cell["factor"].item(),
            "Variable": name,
            "Effect": f"{cell['effect']:.2f}",
            "Adjusted p": f"{cell['p_adjusted']:.0e}",
        }
