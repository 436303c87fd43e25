"""Run mvfa from a clone, in a virtual environment that this script sets up. Needs Python 3.11+.

python run.py demo              fit the nutrimouse data and save fit.nc
python run.py test [ARGS]       the test suite
python run.py lint              ruff and mypy
python run.py docs              build the manual and run its examples
python run.py tutorials         execute the notebooks; --write saves their outputs
python run.py bench [CASES]     the benchmarks
python run.py real [CASES]      the default call on real data, beside its peers
python run.py paper [STUDIES]   reproduce the paper, and the other statistical studies
python run.py oldest            the test suite on the oldest supported dependencies
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTEST = ["-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
TASKS = {
    "demo": ("", [["tutorials/quickstart.py"]]),
    "test": ("test", [PYTEST]),
    "oldest": ("test", [PYTEST]),
    "lint": (
        "lint",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "docs": (
        "docs",
        [["-m", "sphinx", "-qEW", "docs", "docs/_build"], ["docs/run_examples.py"]],
    ),
    "tutorials": ("tutorials", [["tutorials/execute.py"]]),
    "bench": ("benchmarks", [["-m", "benchmarks.speed"]]),
    "real": ("benchmarks", [["-m", "benchmarks.real"]]),
    "paper": ("tutorials", [["-m", "benchmarks.studies"]]),
}


def environment(extra: str, oldest: bool) -> Path:
    """The Python of an environment that has this clone and one extra installed."""
    home = ROOT / (".venv-oldest" if oldest else ".venv")
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = home / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return python
    print(f"Setting up {home.name}; this takes a minute or two, once.", flush=True)
    if not python.exists():
        venv.create(home, with_pip=True)
    install = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    pins = lower_bounds() if oldest else []
    subprocess.run([*install, *pins, "-e", f".[{extra}]" if extra else "."], cwd=ROOT, check=True)
    stamp.write_text(wanted)
    return python


def lower_bounds() -> list[str]:
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = ("plot", "datasets", "tables", "mudata", "cluster", "zarr")
    groups = [project["dependencies"], *(project["optional-dependencies"][name] for name in extras)]
    return [requirement.replace(">=", "==") for group in groups for requirement in group]


def main(task: str = "", *arguments: str) -> int:
    if sys.version_info[:2] < (3, 11) or task not in TASKS:
        print(__doc__, file=sys.stderr)
        return 0 if task in ("-h", "--help") else 2
    extra, commands = TASKS[task]
    try:
        python = environment(extra, task == "oldest")
        for command in commands:
            subprocess.run([str(python), *command, *arguments], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
