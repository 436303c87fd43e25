"""A small study with variables of every kind, which R has analysed too."""

import numpy as np
import pandas as pd
from mixed_views import mixed


def clinic(n=90):
    """The factors are in the coordinate ``truth``. Times are whole months, with many ties."""
    ds = mixed(n, (40, 30), spread=0.4)
    generator = np.random.default_rng(5)
    shared, own, _ = ds["truth"].values.T
    noisy = np.array([shared, own, shared]) + generator.normal(0, 2, (3, n))
    age = np.round(60 + 4 * noisy[0])
    age[::11] = np.nan
    stage = pd.cut(noisy[2], [-np.inf, -1, 1.5, np.inf], labels=["low", "middle", "high"])
    variables = {
        "age": age,
        "sex": np.where(noisy[1] > 0, "male", "female"),
        "stage": stage,
        "subtype": np.array(["p", "q", "r"])[np.digitize(noisy[0], [-1, 1])],
        "months": np.ceil(generator.exponential(6 * np.exp(-0.6 * shared))),
        "died": (generator.random(n) < 0.7) * 1,
        "family": np.arange(n) // 3,
    }
    symbols = [f"G{j}" for j in range(40)]
    coords = {name: ("sample", values) for name, values in variables.items()}
    return ds.assign_coords(coords | {"symbol": ("a_id", symbols)})
