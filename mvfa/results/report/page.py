"""The report as a whole: its frame, and the order in which a collaborator asks."""

import os
from pathlib import Path

from mvfa._atomic import atomic_path, check_writable
from mvfa._messages import held_warnings, require
from mvfa.results.report import sections
from mvfa.results.report.factor_section import factor_section
from mvfa.results.report.findings import Findings
from mvfa.results.report.markup import Markup, joined, tag
from mvfa.results.report.methods import methods

_START = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="mvfa report">
"""
"""By this a report knows an earlier one, which it may replace."""
_HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Factors of a multi-view study</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
       max-width: 62em; padding: 1em; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em; }
h3 { margin: 2em 0 0.3em; padding: 0.2em 0.5em; background: #f0eef6; }
h4 { margin: 1.2em 0 0.2em; }
p, li { max-width: 50em; }
nav a { margin-right: 1.2em; white-space: nowrap; }
.scrolls { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.5em 0; font-size: 13px; overflow-wrap: normal; }
th, td { padding: 2px 9px; border-bottom: 1px solid #e4e4e4; vertical-align: top; }
th { vertical-align: bottom; border-color: #999; }
.words { text-align: left; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.number { white-space: nowrap; }
figure { margin: 1em 0; break-inside: avoid; }
figcaption, .remark { color: #555; font-size: 13px; }
.warning { border-left: 4px solid #e69f00; padding-left: 0.7em; }
</style></head>
"""


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_START)) == _START.encode()


def check_report_path(path: str | os.PathLike[str], overwrite: bool) -> bool:
    """Refuse a path before any work is spent. Returns whether a file there may be replaced."""
    overwrite = overwrite or _is_report(Path(path).expanduser())
    check_writable(path, overwrite=overwrite)
    return overwrite


def _body(findings: Findings, notes: list[tuple[str, type[Warning]]]) -> Markup:
    by_factor = [factor_section(findings, number) for number in range(len(findings.factors))]
    shared = "What is shared" if len(findings.fit.loadings) > 1 else "What is explained"
    parts = {
        "The data": sections.data(findings),
        "Warnings and doubtful samples": joined(),
        shared: sections.sharing(findings),
        "The leading factors": joined(sections.overview(findings), *by_factor),
        "Methods": methods(findings),
    }
    # Drawing the other parts may have given warnings too.
    parts["Warnings and doubtful samples"] = sections.doubts(findings, [x for x, _ in notes])
    links = [tag("a", title, href=f"#part{k}") for k, title in enumerate(parts)]
    return tag(
        "body",
        tag("h1", "Factors of a multi-view study"),
        tag("nav", *(joined(link, " ") for link in links)),
        *(joined(tag("h2", x, id=f"part{k}"), parts[x], "\n") for k, x in enumerate(parts)),
    )


def write_report(findings: Findings, path: str | os.PathLike[str], overwrite: bool) -> None:
    overwrite = check_report_path(path, overwrite)
    with held_warnings() as notes, require("matplotlib.pyplot", "plot").ioff():
        page = f"{_START}{_HEAD}{_body(findings, notes)}</html>\n"
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))
