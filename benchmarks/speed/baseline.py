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

from benchmarks.report import Skipped

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "0a73339"
"""The commit of version 0.2."""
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
        yield {"0.2": Path(folder), "This one": ROOT}


def in_version(folder: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """BLAS gets one thread, so that CPU seconds count no waiting."""
    paths = os.pathsep.join([str(folder), str(ROOT)])
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:
        message = Path(scratch) / "call.pickle"
        message.write_bytes(pickle.dumps((function, arguments)))
        subprocess.run(
            [sys.executable, "-c", _CALL, message], cwd=scratch, env=environment, check=True
        )
        return pickle.loads(message.read_bytes())


def warm_up() -> None:
    """Import and compile all that a fit needs, in both precisions, so that no case pays for it."""
    import numpy as np

    import mvfa

    generator = np.random.default_rng(0)
    for n, p in ((40, 20), (100, 600)):
        signal = np.outer(generator.normal(0, 0.5, n), generator.standard_normal(p))
        views = {"a": generator.poisson(np.exp(signal)), "b": generator.normal(signal)}
        mvfa.from_arrays(views).sifa.fit(likelihood={"a": "counts"}, progress=False)
