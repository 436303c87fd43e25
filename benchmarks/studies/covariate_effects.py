"""Whether the covariates' shares, their intervals and their tests say what is true."""

import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import mvfa
from benchmarks.report import Row, timed
from benchmarks.studies import local, repeat

GTEX_TERMS, PAPER_RANKS = ["genotype", "sex", "platform"], (26, 24, 5, 20)
CASES: dict[str, tuple[str, list[str], dict[str, Any]]] = {
    "nutrimouse": ("nutrimouse", ["genotype", "diet"], {}),
    "Breast": ("breast_tcga_train.nc", ["subtype"], {}),
    "GTEx": ("GTEx_data.mat", GTEX_TERMS, {}),
    "GTEx, the paper's ranks": ("GTEx_data.mat", GTEX_TERMS, {"ranks": PAPER_RANKS}),
    "GTEx, the paper's ranks and orthogonal conditions": (
        "GTEx_data.mat",
        GTEX_TERMS,
        {"ranks": PAPER_RANKS, "conditions": "orthogonal", "n_starts": 1},
    ),
}
INFANTS = "microbiome_infants.nc"


def _load(source: str) -> xr.Dataset:
    warnings.simplefilter("ignore")  # Of unequal noise, where the paper's estimator is asked for.
    if source == "nutrimouse":
        return mvfa.datasets.load_nutrimouse()
    if source.startswith("GTEx"):
        return mvfa.datasets.fetch_gtex(local(source))
    return xr.load_dataset(local(source))


def _available(source: str) -> bool:
    return not source.endswith(".nc") or local(source) is not None


def _shuffled(case: str, seed: int) -> tuple[xr.Dataset, list[str], dict[str, Any]]:
    source, terms, options = CASES[case]
    ds = _load(source)
    order = np.random.default_rng(seed).permutation(ds.sizes["sample"])
    shuffled = ds.assign_coords({term: (ds[term].dims, ds[term].values[order]) for term in terms})
    return shuffled, terms, options | {"progress": False}


def _totals(case: str, seed: int) -> dict[str, np.ndarray]:
    ds, terms, options = _shuffled(case, seed)
    effects = 1 - ds.sifa.fit(terms, **options).covariate_effects().sel(term="unexplained")
    return dict(zip(effects["block"].values, 100 * effects.to_dataarray().values.T, strict=True))


def shuffled_shares() -> list[Row]:
    """With the covariates shuffled, each block's total share should be 0."""
    rows = []
    for case in (case for case, (source, *_) in CASES.items() if _available(source)):
        blocks = defaultdict(list)
        for totals in repeat(partial(_totals, case), range(1, 21)):
            for block, values in totals.items():
                blocks[block].append(values)
        for block, found in blocks.items():
            share, adjusted = np.transpose(found)
            error = f" ± {adjusted.std(ddof=1) / len(found) ** 0.5:.1f}" if found[1:] else ""
            rows.append(
                {"Data": case, "Block": block, "Shuffles with it": len(found)}
                | {
                    "share": f"{share.mean():.1f}",
                    "adjusted_share": f"{adjusted.mean():.1f}{error}",
                }
            )
    return rows


def known_share(share: float, seed: int, n: int = 100, q: int = 30) -> xr.Dataset:
    """Two views of 50 features, two factors a block, and ``share`` of each factor from x."""
    generator = np.random.default_rng([seed, round(100 * share)])
    x, slopes = generator.standard_normal((n, q)), generator.standard_normal((q, 6))
    factors = x @ slopes * np.sqrt(share) / np.linalg.norm(slopes, axis=0)
    factors += np.sqrt(1 - share) * generator.standard_normal((n, 6))
    factors *= [1.0, 0.6] * 3
    views = {}
    for name, own in {"a": [0, 1, 2, 3], "b": [0, 1, 4, 5]}.items():
        signal = factors[:, own] @ generator.standard_normal((4, 50))
        views[name] = ("sample", f"{name}_id"), signal + generator.standard_normal((n, 50))
    return xr.Dataset(views, {"x": (("sample", "x_id"), x)})


def _estimated(share: float, estimation: str, seed: int) -> np.ndarray:
    options = {"ranks": (2, 2, 2), "estimation": estimation, "n_resamples": 10, "n_starts": 1}
    found = known_share(share, seed).sifa.bootstrap("x", **options, progress=False)
    tables = (found.covariate_effects(by).sel(term="x") for by in ("block", "factor"))
    return np.hstack([table[["estimate", "lower", "upper"]].to_dataarray() for table in tables])


def known_shares() -> list[Row]:
    """100 data sets for each row, of 100 samples and 30 covariates."""
    rows = []
    for estimation in ("ml", "bayes"):
        for share in (0.1, 0.5):
            found = np.array(repeat(partial(_estimated, share, estimation), range(100)))
            row: dict[str, object] = {"Estimator": estimation, "True share": f"{share:.0%}"}
            for name, own in {"joint": [0], "individual": [1, 2], "factors": range(3, 9)}.items():
                estimate, lower, upper = found[:, :, own].transpose(1, 0, 2)
                covered = np.mean((lower <= share) & (share <= upper))
                row[name] = f"{100 * (estimate.mean() - share):+.1f}; {covered:.0%}"
            rows.append(row)
    return rows


def _flat(test: Any) -> tuple[np.ndarray, np.ndarray]:
    return test.p_value.values.ravel(), test.by_factor["p_value"].values.ravel()


def _shuffled_test(case: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    ds, terms, options = _shuffled(case, seed)
    return _flat(ds.sifa.test_covariates(terms, **options | {"n_starts": 1}, n_permutations=199))


def _infant_test(groups: str | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    ds, generator = _load(INFANTS), np.random.default_rng(seed)
    subject = np.unique(ds["subject"], return_inverse=True)[1]
    labels = {
        f"label{j}": ("sample", generator.choice(["yes", "no"], subject.max() + 1)[subject])
        for j in range(5)
    }
    options = {"likelihood": {"genera": "counts"}, "groups": groups, "n_permutations": 199}
    return _flat(
        ds.assign_coords(labels).sifa.test_covariates([*labels], **options, progress=False)
    )


def false_rejections() -> list[Row]:
    """How often a term without an effect gets a p-value of 0.05 or less."""
    runs = {
        f"{case}, shuffled": (partial(_shuffled_test, case), 10 if "GTEx" in case else 20)
        for case in list(CASES)[:4]
        if _available(CASES[case][0])
    }
    if _available(INFANTS):
        runs['Infants, `groups="subject"`'] = partial(_infant_test, "subject"), 40
        runs["Infants, without `groups`"] = partial(_infant_test, None), 2
    rows = []
    for case, (run, count) in runs.items():
        row = {"Data": case}
        for name, parts in zip(
            ("Blocks", "Factors"), zip(*repeat(run, range(count)), strict=True), strict=True
        ):
            p_values = np.concatenate(parts)
            p_values = p_values[np.isfinite(p_values)]
            row[name] = f"{np.mean(p_values <= 0.05):.1%} of {len(p_values):,}"
        rows.append(row)
    return rows


def real_effects() -> list[Row]:
    """Adjusted shares beside adjusted p-values, and the time of a test over that of a fit."""
    rows = []
    for case in (case for case in ("nutrimouse", "Breast") if _available(CASES[case][0])):
        source, terms, _ = CASES[case]
        ds = _load(source)
        one, fit = timed(partial(ds.sifa.fit, terms, progress=False), 2)
        seconds, test = timed(partial(ds.sifa.test_covariates, terms, ranks=fit, progress=False))
        shares = fit.covariate_effects()["adjusted_share"]
        for term in terms:
            cells = [
                f"{b} {shares.loc[b, term]:.0%} ({test.p_adjusted.loc[b, term]:.3f})"
                for b in shares["block"].values
            ]
            rows.append(
                {"Data": case, "Term": term, "Share (p)": ", ".join(cells)}
                | {"Time of the test / a fit": f"{seconds / one:.1f}"}
            )
    return rows
