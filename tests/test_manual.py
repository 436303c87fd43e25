"""The tables of the manual are whole, and each measured one is on a page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
TABLES = sorted(ROOT.glob("docs/tables/*/*.md"))
PAGES = [ROOT / "README.md", ROOT / "io" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def malformed(text):
    """The lines of tables that lack a rule below their header, or have other cells than it."""
    found = []
    for paragraph in re.sub(r"(?ms)^```.*?^```", "", text).split("\n\n"):
        lines = paragraph.strip().splitlines()
        if any(line.startswith("|") for line in lines):
            widths = [len(re.findall(r"(?<!\\)\|", line)) for line in lines]
            ruled = len(lines) > 2 and re.fullmatch(r"(\| ?-+ ?)+\|", lines[1])
            for line, width in zip(lines, widths, strict=True):
                if not ruled or width != widths[0] or not re.fullmatch(r"\|.*\|", line):
                    found.append(line)
    return found


def included(page):
    names = re.findall(
        r"(?m)^\s*(?:`{3,}|:{3,})\{include\} *(\S+)", page.read_text(encoding="utf-8")
    )
    return {(page.parent / name).resolve() for name in names}


def test_stray_rows_are_noticed():
    table = "| a | b |\n|---|---|\n| 1 | 2 |\n"
    assert malformed(table + "| `x \\| y` | 2 |") == []
    for row in ("3 | 4", "| 3 | 4 | 5 |", "| `x | y` | 2 |", "A sentence."):
        assert malformed(table + row) == [row]
    assert malformed("| a | b |\n| 1 | 2 |")


@pytest.mark.parametrize("page", PAGES + TABLES, ids=lambda page: str(page.relative_to(ROOT)))
def test_tables_are_well_formed(page):
    assert malformed(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_included_file_exists(page):
    assert [path.name for path in included(page) if not path.is_file()] == []


@pytest.mark.parametrize("task", sorted({table.parent.name for table in TABLES}))
def test_every_measured_table_is_on_a_page(task):
    shown = set().union(*map(included, PAGES))
    assert [x.name for x in TABLES if x.parent.name == task and x not in shown] == []
