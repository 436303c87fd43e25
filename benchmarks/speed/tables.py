"""Reading a text table of 700 MB, beside pandas, each in a fresh process."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mvfa
from benchmarks.report import Row
from benchmarks.speed.large import in_fresh_process, peak_gigabytes

N_SAMPLES, N_FEATURES = 5_000, 20_000


def write(path: Path, turned: bool) -> None:
    """Values of four decimals, of which one in a hundred is missing."""
    rng = np.random.default_rng(0)
    cells = np.array([f"{k / 1e4:.4f}" for k in range(99_000)] + ["NA"] * 1000, object)
    sides = [[f"S{k}" for k in range(N_SAMPLES)], [f"G{k}" for k in range(N_FEATURES)]]
    down, across = sides[::-1] if turned else sides
    with path.open("w") as file:
        file.write(",".join(["gene" if turned else "sample_id", *across]) + "\n")
        file.writelines(f"{label},{','.join(rng.choice(cells, len(across)))}\n" for label in down)


def measure(reader: str, path: Path) -> tuple[float, float, float]:
    """CPU seconds on all threads, the peak of memory, and the sum of the values."""
    start = time.process_time()
    table = (
        mvfa.read_tables({"g": path})["g"] if reader == "mvfa" else pd.read_csv(path, index_col=0)
    )
    seconds, peak = time.process_time() - start, peak_gigabytes()
    return seconds, peak, float(np.nansum(table.to_numpy()))


def tables() -> list[Row]:
    rows: list[Row] = []
    for turned in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "table.csv"
            in_fresh_process(write, path, turned)
            ours, theirs = (
                in_fresh_process(measure, reader, path) for reader in ("mvfa", "pandas")
            )
            np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-10)
            rows.append(
                {
                    "Rows": "20,000 features" if turned else "5,000 samples",
                    "MB": round(path.stat().st_size / 1e6),
                    "CPU time over pandas'": f"{ours[0] / theirs[0]:.2f}",
                    "mvfa": f"{ours[0]:.1f} s, {ours[1]:.2f} GB",
                    "pandas": f"{theirs[0]:.1f} s, {theirs[1]:.2f} GB",
                }
            )
    return rows
