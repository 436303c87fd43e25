"""Running named cases from the command line, and writing their tables as Markdown."""

import argparse
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

Row = Mapping[str, object]
T = TypeVar("T")
TABLES = Path(__file__).resolve().parents[1] / "docs" / "tables"


class Skipped(Exception):
    """A case cannot run here, for the reason given."""


def table(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in cells)


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median wall time of some work, and its result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[(repeats - 1) // 2], result


def _echoed(row: Row) -> Row:
    """Slow cases show each row as it comes."""
    print(*row.values(), sep=" | ", file=sys.stderr, flush=True)
    return row


def _save(task: str, case: str, tables: list[str]) -> None:
    """For the manual to include, with the command that measures it again."""
    path = TABLES / task / f"{case}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    source = f"Measured by `python run.py {task} {case}`."
    path.write_text("\n\n".join([*tables, source]) + "\n", encoding="utf-8")


def main(cases: Mapping[str, Callable[[], Any]], description: str, task: str) -> None:
    """Each case returns the rows of a table, or a mapping from titles to such rows.

    The tables are printed, and saved under the name of the ``task`` of run.py that leads here.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; by default all")
    chosen = parser.parse_args().cases or list(cases)
    if unknown := [name for name in chosen if name not in cases]:
        parser.error(f"unknown cases {unknown}; choose from {list(cases)}")
    for name in chosen:
        try:
            result = cases[name]()
            result = result if isinstance(result, Mapping) else [*map(_echoed, result)]
        except Skipped as reason:
            print(f"\n### {name}\n\nSkipped: {reason}.", flush=True)
            continue
        titled = result if isinstance(result, Mapping) else {name: result}
        for title, rows in titled.items():
            print(f"\n### {title}\n\n{table(rows)}", flush=True)
        _save(task, name, [*map(table, titled.values())])
