"""Run the ``python`` code blocks of the README and of each page, in a scratch folder."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent

for page in [HERE.parent / "README.md", *sorted(HERE.glob("*.md"))]:
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    if blocks:
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(
                [sys.executable, "-c", "\n".join(blocks)],
                cwd=scratch,
                env=os.environ | {"MPLBACKEND": "Agg"},
                stdout=subprocess.DEVNULL,
                check=True,
            )
        print(f"ran the examples of {page.name}", flush=True)
