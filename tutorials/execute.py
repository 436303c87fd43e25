"""Execute the notebooks in a scratch folder: python tutorials/execute.py [NOTEBOOKS].

A notebook that would download a file runs only where the variable below, or ../shared/data beside
the checkout, supplies it.
"""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).resolve().parent
FILES = {"MVFA_GTEX": "GTEx_data.mat", "MVFA_GROWTH": "Growth_data.mat"}

for variable, name in FILES.items():
    if (copy := HERE.parents[1] / "shared" / "data" / name).exists():
        os.environ.setdefault(variable, str(copy))

for path in [Path(name) for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb")):
    text = path.read_text(encoding="utf-8")
    if unset := [variable for variable in FILES if variable in text and variable not in os.environ]:
        print(f"skipped {path.name}: set {unset[0]} to a copy of {FILES[unset[0]]}")
        continue
    with tempfile.TemporaryDirectory() as scratch:
        resources = {"metadata": {"path": scratch}}
        nbclient.NotebookClient(nbformat.reads(text, 4), timeout=600, resources=resources).execute()
    print(f"executed {path.name}", flush=True)
