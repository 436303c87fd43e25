"""Run the examples of the README and the manual: python docs/run_examples.py [PAGE ...].

Each page gets a scratch folder with a copy of ``datasets/nutrimouse``. Its ``python`` blocks run
there as one script, and then its ``sh`` blocks as another. A block that cannot run must say so in
its first line, with ``# Sketch:`` and the reason.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
SET_UP = re.compile(r"((python run\.py|pip install) .*\n)+")
"""Commands that CI runs in steps of their own, and that would start this script again."""
WITHOUT_WARNINGS = ("README.md", "index.md", "workflow.md")
"""The pages of a new user's first calls."""


def scripts(page: Path) -> dict[str, str]:
    """The code of a page, by language. Blocks of ``text`` show output."""
    found: dict[str, str] = {}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "text" or code.startswith("# Sketch: ") or SET_UP.fullmatch(code):
            continue
        if language not in ("python", "sh"):
            sys.exit(f"{page.name}: a {language} block is not run, and is not marked as a sketch.")
        found[language] = found.get(language, "") + code
    return found


def run(page: Path, code: dict[str, str]) -> None:
    strict = ["-W", "error::UserWarning"] * (page.name in WITHOUT_WARNINGS)
    interpreters = {"python": [sys.executable, *strict, "-c"], "sh": ["sh", "-ec"]}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as scratch:
        data = "datasets/nutrimouse"
        shutil.copytree(ROOT / data, Path(scratch, data), ignore=shutil.ignore_patterns("*.nc"))
        for language in sorted(code):
            done = subprocess.run(
                [*interpreters[language], code[language]],
                cwd=scratch,
                env=os.environ | {"MPLBACKEND": "Agg", "PATH": path},
                stdout=subprocess.DEVNULL,
            )
            if done.returncode:
                sys.exit(f"The {language} examples of {page.name} failed.")


if __name__ == "__main__":
    everything = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for page in [*map(Path, sys.argv[1:])] or everything:
        if code := scripts(page):
            run(page, code)
            print(f"ran the examples of {page.name}", flush=True)
