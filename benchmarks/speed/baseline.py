"""Running a case in a fresh process, with this version of mvfa or with the last release."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import mvfa
from benchmarks.report import Skipped

ROOT = Path(__file__).resolve().parents[2]
LAST, THIS = "0.2", "0.3"
RELEASE = "0a73339"
"""The commit of the last one."""
_CALL = """
import pickle, sys, warnings
from pathlib import Path
warnings.simplefilter("ignore")
if __name__ == "__main__":
    function, arguments = pickle.loads(Path(sys.argv[1]).read_bytes())
    Path(sys.argv[1]).write_bytes(pickle.dumps(function(*arguments)))
"""


@contextmanager
def versions() -> Iterator[dict[str, Path]]:
    """The folder that holds the package ``mvfa`` of each."""
    archive = subprocess.run(["git", "archive", RELEASE, "mvfa"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Skipped(f"this clone lacks the commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield {LAST: Path(folder), THIS: ROOT}


def in_version(folder: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """The process, and any that it starts, import mvfa from that folder."""
    paths = os.pathsep.join([str(folder), str(ROOT)])
    environment = os.environ | {"PYTHONPATH": paths}
    with tempfile.TemporaryDirectory() as scratch:
        message = Path(scratch) / "call.pickle"
        message.write_bytes(pickle.dumps((function, arguments)))
        subprocess.run(
            [sys.executable, "-c", _CALL, message], cwd=scratch, env=environment, check=True
        )
        return pickle.loads(message.read_bytes())


def warm_up() -> None:
    """Import and compile all that a fit needs, in both precisions, so that no case pays for it."""
    generator = np.random.default_rng(0)
    for n, p in ((40, 20), (100, 600)):
        signal = np.outer(generator.normal(0, 0.5, n), generator.standard_normal(p))
        views = {"a": generator.poisson(np.exp(signal)), "b": generator.normal(signal)}
        mvfa.from_arrays(views).sifa.fit(likelihood={"a": "counts"}, progress=False)
