"""Write the frozen archives of the current format version: python io/freeze.py.

Run it once for a new version. It refuses to replace a file, since the tests hold every later
version of mvfa to the archives, and to the numbers stored beside them.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import mvfa
from mvfa.io import FORMAT_VERSION

folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
folder.mkdir(exist_ok=True)
ranks = {"joint": 1, ("view1", "view3"): 1, "view2": 1}
ds = mvfa.datasets.simulate(4, n_samples=40, n_features=(8, 7, 6), ranks=ranks)
ds["view1"][:4] = ds["view2"][5, 2] = ds["view3"][:, 0] = np.nan
ds = ds.assign_coords(
    sample=[f"Probe {i} \u00fc" for i in range(40)],
    block=("sample", ["east", "west"] * 20),
    day=("sample", pd.Timestamp("2024") + pd.to_timedelta(np.arange(40) * 7 % 11, "D")),
)
terms = ["x", "block", "day"]
models = ["linear", "lasso", "spline", "kernel", "sparse_additive"]
results = {name: ds.sifa.fit(terms, ranks=ranks, covariate_model=name) for name in models}
results |= {
    "regressor": ds.sifa.fit(terms, ranks=ranks, covariate_model=Ridge()),
    "unsupervised": ds.sifa.fit(conditions="orthogonal", scale="feature"),
    "rank_zero": ds.sifa.fit(terms, ranks={}),
    "ranks_auto": ds.sifa.select_ranks(terms, partial=True),
    "ranks_variance": ds.sifa.select_ranks(method="variance"),
    "ranks_lcv": ds.sifa.select_ranks("x", method="lcv", candidates=[ranks, {}], n_folds=3),
    "covariate_test": ds.sifa.test_covariates(terms, ranks=ranks, n_permutations=99),
    "bootstrap": ds.sifa.bootstrap(terms, ranks=ranks, n_resamples=10),
}

generator, gaussian = np.random.default_rng(0), list(ds.data_vars)
signal = ds["view2"].fillna(0).values @ generator.standard_normal((7, 12))
signal /= signal.std(axis=0)
depth = generator.lognormal(1.5, 0.3, 40)
ds["counts"] = ("sample", "counts_id"), generator.poisson(depth[:, None] * np.exp(signal))
ds["calls"] = ("sample", "calls_id"), (signal + generator.logistic(size=(40, 12)) / 2 > 0) * 1
dose = np.where(np.arange(40) % 7, signal[:, 0], np.nan)
by_sample = {"depth": depth, "dose": dose, "donor": np.arange(40) // 2}
ds = ds.assign_coords({name: ("sample", values) for name, values in by_sample.items()})
bayes = {"views": gaussian, "estimation": "bayes"}
linked = {"likelihood": {"counts": "counts", "calls": "binary"}}
results |= {
    f"bayes_{name}": ds.sifa.fit(terms, ranks=ranks, covariate_model=name, **bayes)
    for name in ("linear", "spline")
}
results |= {
    "bayes_counts_binary": ds.sifa.fit(terms, **linked),
    "bayes_size_factors": ds.sifa.fit("x", size_factors={"counts": "depth"}, **linked),
    "bayes_groups_unknown": ds.sifa.fit(["block", "dose"], groups="donor", **bayes),
    "groups_unknown": ds.sifa.fit(["block", "dose"], groups="donor", ranks=ranks, views=gaussian),
    "bayes_ranks": ds.sifa.select_ranks(terms, partial=True, **linked),
    "bayes_test": ds.sifa.test_covariates(terms, ranks=ranks, n_permutations=99, **bayes),
    "bayes_bootstrap": ds.sifa.bootstrap(terms, ranks=ranks, n_resamples=10, **bayes),
}
expected = {}
for name, result in results.items():
    result.to_netcdf(folder / f"{name}.nc")
    if isinstance(result, mvfa.SIFAResult):
        numbers = result.reconstruct("covariate")["view2"][0]
    elif isinstance(result, mvfa.RankSelection):
        numbers = list(result.ranks.values())
    else:
        numbers = result.p_value if name.endswith("test") else result.coefficients["upper"]
    expected[name] = np.ravel(numbers).tolist()
    if isinstance(result, mvfa.SIFAResult) and name != "regressor":
        last = list(result.loadings)[-1]
        expected[f"{name}, imputed"] = result.impute(ds.drop_vars(last))[last][0].values.tolist()
ds.to_netcdf(folder / "input.nc")
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
