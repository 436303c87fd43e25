"""Pack the nutrimouse tables and their card into the package: python datasets/pack.py."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
TABLES = HERE / "nutrimouse"
PACKAGE = HERE.parent / "mvfa" / "datasets"

samples = pd.read_csv(TABLES / "samples.csv", index_col=0)
arrays = {}
for name in ("gene", "lipid"):
    table = pd.read_csv(TABLES / f"{name}.csv", index_col=0, float_precision="round_trip")
    arrays[name] = np.ascontiguousarray(table.loc[samples.index], dtype=float)
    arrays[f"{name}_id"] = np.array(table.columns, dtype=str)
for name in ("genotype", "diet"):
    arrays[name] = np.array(samples[name], dtype=str)
np.savez_compressed(PACKAGE / "nutrimouse.npz", **arrays)
shutil.copyfile(HERE / "nutrimouse.md", PACKAGE / "nutrimouse.md")
