"""The paper's two applications."""

import numpy as np
import xarray as xr

import mvfa
from benchmarks.report import Row
from benchmarks.studies import local

TERMS = ["genotype", "sex", "platform"]
BY_TERM = {
    "joint": (17.09, 2.03, 2.56, 78.32),
    "muscle": (15.55, 2.66, 1.74, 80.05),
    "blood": (14.05, 0.65, 0.90, 84.39),
    "skin": (16.55, 1.52, 1.04, 80.89),
}
BY_SOURCE = {
    "muscle": (16.44, 65.29, 18.27),
    "blood": (16.44, 63.56, 20.00),
    "skin": (16.44, 66.06, 17.50),
}
GROWTH_RANKS = (2, 2, 4)
GROWTH_NOISE = {"amplitude": 0.15, "phase": 0.41}
GROWTH = {
    "joint_1": (0.0, 7.30),
    "joint_2": (10.01, 5.57),
    "amplitude_1": (-4.31, 3.95),
    "amplitude_2": (0.0, 2.51),
    "phase_1": (0.0, 5.19),
    "phase_2": (0.0, 4.70),
    "phase_3": (-4.37, 3.04),
    "phase_4": (0.0, 2.13),
}


def _beside(title: str, ours: xr.DataArray, paper: dict[str, tuple[float, ...]]) -> list[Row]:
    rows, (down, across) = [], ours.dims
    for label, theirs in paper.items():
        cells = zip(ours[across].values, ours.sel({down: label}).values, theirs, strict=True)
        rows.append(
            {title: label} | {n: f"{100 * our:.2f} ({their:.2f})" for n, our, their in cells}
        )
    return rows


def table_2() -> dict[str, list[Row]]:
    ds = mvfa.datasets.fetch_gtex(local("GTEx_data.mat"))
    options = {"ranks": ds.sifa.select_ranks(method="variance").ranks, "conditions": "orthogonal"}
    fit, test = ds.sifa.fit(TERMS, **options), ds.sifa.test_covariates(TERMS, **options)
    effects = fit.covariate_effects()
    adjusted = [
        {"Adjusted share of block": block}
        | {
            term: f"{100 * effects['adjusted_share'].loc[block, term]:.2f}, "
            f"p = {test.p_value.loc[block, term]:.3f}"
            for term in TERMS
        }
        for block in BY_TERM
    ]
    return {
        "Shares by term": _beside("Share of block", effects["share"], BY_TERM),
        "Shares by source": _beside("Share of view", fit.variance_explained(), BY_SOURCE),
        "Adjusted shares": adjusted,
    }


def amplitude_and_phase(growth: xr.Dataset) -> xr.Dataset:
    """Elastic alignment: the aligned curves, and the warps in the tangent space of the identity."""
    import fdasrsf

    time = np.linspace(0, 1, growth.sizes["age"])
    curves = fdasrsf.fdawarp(growth["velocity"].values.T, time)
    curves.srsf_align(parallel=False, verbose=False)
    phase = fdasrsf.utility_functions.SqrtMean(curves.gam)[3].T
    amplitude = curves.fn.T
    phase *= np.sqrt(amplitude.var(axis=0).sum() / phase.var(axis=0).sum())
    dims = ("sample", "age")
    return xr.Dataset({"amplitude": (dims, amplitude), "phase": (dims, phase)}, growth.coords)


def _effects_of_sex(fit: mvfa.SIFAResult) -> list[Row]:
    """Signs are arbitrary, so these are sizes."""
    rows: list[Row] = []
    for factor, (effect, deviation) in GROWTH.items():
        our_effect = abs(fit.coefficients.loc["sex[girl]", factor])
        our_deviation = np.sqrt(fit.factor_variance.loc[factor])
        rows.append(
            {
                "Factor": factor,
                "Difference between the sexes": f"{our_effect:.2f} ({abs(effect):.2f})",
                "sd within a sex": f"{our_deviation:.2f} ({deviation:.2f})",
            }
        )
    return rows


def _spurts(fit: mvfa.SIFAResult, ds: xr.Dataset) -> list[Row]:
    curves = fit.predict(ds, shrink=False)
    rows: list[Row] = []
    for sex in ("boy", "girl"):
        own = curves.isel(sample=int(np.argmax(ds["sex"].values == sex)))
        lag = float(own["phase"].sel(age=slice(None, 12)).mean())
        peak = float(own["amplitude"].sel(age=slice(9, None)).max())
        rows.append(
            {
                "Sex": sex,
                "Pubertal peak (cm/year)": f"{peak:.2f}",
                "Mean phase to age 12": f"{lag:+.2f}",
            }
        )
    return rows


def growth() -> dict[str, list[Row]]:
    ds = amplitude_and_phase(mvfa.datasets.fetch_growth(local("Growth_data.mat")))
    chosen = tuple(ds.sifa.select_ranks(method="variance").ranks.values())
    fit = ds.sifa.fit("sex", ranks=GROWTH_RANKS, covariate_model="lasso")
    outline = {"Ranks by the 90% rule": chosen, "The paper's ranks": GROWTH_RANKS} | {
        f"Noise sd, {view}": f"{np.sqrt(fit.noise_variance.loc[view]):.2f} ({theirs:.2f})"
        for view, theirs in GROWTH_NOISE.items()
    }
    return {
        "Ranks and noise": [outline],
        "Effects of sex": _effects_of_sex(fit),
        "Predicted from sex": _spurts(fit, ds),
    }
