"""Pack the nutrimouse tables and their card into the package: python datasets/pack.py."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parent / "mvfa" / "datasets"

arrays = {}
for name in ("gene", "lipid"):
    table = pd.read_csv(HERE / "nutrimouse" / f"{name}.csv", float_precision="round_trip")
    arrays[name] = np.ascontiguousarray(table, dtype=float)
    arrays[f"{name}_id"] = np.array(table.columns, dtype=str)
for name in ("genotype", "diet"):
    arrays[name] = np.array(pd.read_csv(HERE / "nutrimouse" / f"{name}.csv")[name], dtype=str)
np.savez_compressed(PACKAGE / "nutrimouse.npz", **arrays)
shutil.copyfile(HERE / "nutrimouse.md", PACKAGE / "nutrimouse.md")
