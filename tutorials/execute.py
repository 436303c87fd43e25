"""Execute the notebooks in a scratch folder.

A notebook that would download a file runs only where its variable, such as MVFA_GTEX, or the
folder ../shared/data beside the checkout supplies a copy.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

HERE = Path(__file__).resolve().parent
FILES = {
    "MVFA_GTEX": "GTEx_data.mat",
    "MVFA_GROWTH": "Growth_data.mat",
    "MVFA_BREAST": "breast.TCGA.rda",
}
PROGRESS_BAR = re.compile(r"(?m)^(\r?SIFA.*\]\s*|.*TqdmWarning: IProgress.*(\n  .*)?)$\n?")
PLACE_OF_WARNING = re.compile(r"(?m)^.*:\d+: (\w*Warning: .*\n)(  .*\n)?")
"""A warning is kept, without the file and the line that it came from."""
MOST_BYTES = 300_000
"""For one notebook, since every refresh stays in the repository's history."""


def with_palette(png: str) -> str:
    """A picture in 256 colours, which looks the same at a third of the size."""
    picture, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    picture.quantize(method=Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def write(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Save the outputs without progress bars, and refuse those that tell of this computer."""
    private = [HERE.parent, Path.home(), sys.prefix, sys.base_prefix, tempfile.gettempdir()]
    private = [f"{folder}{os.sep}" for folder in private]
    notebook.metadata.pop("widgets", None)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in (output for output in cell.outputs if output.get("name") == "stderr"):
            output.text = PLACE_OF_WARNING.sub(r"\1", PROGRESS_BAR.sub("", output.text))
        cell.outputs = [output for output in cell.outputs if output.get("text", "...").strip()]
        for output in cell.outputs:
            data = output.get("data", {})
            words = [output.get("text", ""), *(data[kind] for kind in data if "text" in kind)]
            if found := [text for text in words if any(folder in text for folder in private)]:
                sys.exit(f"{path.name} was not written, as an output holds a path:\n{found[0]}")
            if "image/png" in data:
                data["image/png"] = with_palette(data["image/png"])
    text = nbformat.writes(notebook) + "\n"
    if len(text) > MOST_BYTES:
        sys.exit(f"{path.name} was not written: {len(text):,} bytes is over {MOST_BYTES:,}.")
    path.write_text(text, encoding="utf-8")


def execute(path: Path, save: bool) -> str:
    notebook, start = nbformat.read(path, 4), time.monotonic()
    code = "".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    if unset := [name for name in FILES if name in code and name not in os.environ]:
        return f"skipped {path.name}: set {unset[0]} to a copy of {FILES[unset[0]]}"
    with tempfile.TemporaryDirectory() as scratch:
        nbclient.execute(notebook, scratch, timeout=600, record_timing=False, coalesce_streams=True)
    if save:
        write(notebook, path)
    return f"executed {path.name} in {time.monotonic() - start:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--write", action="store_true", help="save the outputs in the notebooks")
    arguments = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # The kernel's own backend puts pictures in the outputs.
    for variable, name in FILES.items():
        if variable in os.environ:  # The notebooks run in another folder.
            os.environ[variable] = str(Path(os.environ[variable]).expanduser().resolve())
        elif (copy := HERE.parents[1] / "shared" / "data" / name).exists():
            os.environ[variable] = str(copy)
    # Two at a time, on one thread each: most of the time goes to aligning the growth curves and
    # to compiling UMAP, neither of which can use a second core.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    paths = arguments.notebooks or sorted(HERE.glob("*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        for report in pool.map(partial(execute, save=arguments.write), paths):
            print(report, flush=True)


if __name__ == "__main__":
    main()
