"""Running named cases from the command line, and printing their tables as Markdown."""

import argparse
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

Row = Mapping[str, object]
T = TypeVar("T")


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


def main(cases: Mapping[str, Callable[[], Any]], description: str) -> None:
    """Each case returns the rows of a table, or a mapping from titles to such rows."""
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
        for title, rows in (result if isinstance(result, Mapping) else {name: result}).items():
            print(f"\n### {title}\n\n{table(rows)}", flush=True)
