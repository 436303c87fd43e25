"""A result as a notebook shows it. Styles are inline, since notebooks may strip a style sheet."""

import re
from html import escape

import pandas as pd

from mvfa.results.display.summary import facts, tables
from mvfa.results.model import Model, Training

_CELL = "padding:1px 6px;border:none;vertical-align:top;"
_NAME = "text-align:left;white-space:nowrap"
_ROW_NAME = "text-align:left;min-width:9em;max-width:24em;overflow-wrap:anywhere"
"""The name of a factor that many views share is folded, so that its numbers stay in sight."""


def _cell(tag: str, value: object, style: str) -> str:
    return f'<{tag} style="{_CELL}{style}">{escape(str(value))}</{tag}>'


def _number(value: object) -> str:
    """A percentage is shaded by its square root, which keeps 2% apart from nothing."""
    found = re.fullmatch(r"([\d.]+)%", str(value))
    opacity = 0.55 * (float(found[1]) / 100) ** 0.5 if found else 0
    style = f"text-align:right;white-space:nowrap;background:rgba(0,140,220,{opacity:.2f})"
    return _cell("td", value, style)


def _table(rows: list[list[str]]) -> str:
    body = "".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)
    style = "border-collapse:collapse;margin:4px 0;font-size:inherit;table-layout:auto"
    return f'<table style="{style}">{body}</table>'


def _section(title: str, table: pd.DataFrame) -> str:
    rows = [[_cell("th", name, "text-align:right") for name in ["", *table.columns]]]
    for name, *cells in table.itertuples():
        rows.append([_cell("th", name, _ROW_NAME), *map(_number, cells)])
    body = f'<div style="max-height:36em;overflow:auto">{_table(rows)}</div>'
    return (
        f'<details open style="max-width:100%"><summary>{escape(title)}</summary>{body}</details>'
    )


def render(model: Model, training: Training) -> str:
    """The classes stop notebooks from reading dollar signs in labels as mathematics."""
    lines = facts(model, training).items()
    head = _table([[_cell("th", k, _NAME), _cell("td", x, "text-align:left")] for k, x in lines])
    sections = "".join(_section(table.title, table.cells) for table in tables(model, training))
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="font-family:sans-serif;font-size:13px">'
        f'<b>mvfa.SIFAResult</b>{head}<div style="display:flex;flex-wrap:wrap;gap:8px 32px">'
        f"{sections}</div></div>"
    )
