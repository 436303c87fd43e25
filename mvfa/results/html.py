"""A result as a notebook shows it."""

from html import escape

import pandas as pd

from mvfa.results.model import Model, Training
from mvfa.results.summary import facts, tables

_CELL = "padding:1px 12px 1px 0;border:none;background:none;text-align:"


def _row(cells: list[object], tags: list[str], align: str) -> str:
    sides = ["left", *[align] * (len(cells) - 1)]
    parts = zip(tags, sides, cells, strict=True)
    inner = "".join(f'<{t} style="{_CELL}{side}">{escape(str(x))}</{t}>' for t, side, x in parts)
    return f'<tr style="background:none">{inner}</tr>'


def _table(rows: list[str]) -> str:
    return f'<table style="border-collapse:collapse;margin:4px 0">{"".join(rows)}</table>'


def _section(title: str, table: pd.DataFrame) -> str:
    width = table.shape[1]
    rows = [_row(["", *table.columns], ["th"] * (width + 1), "right")]
    rows += [_row([*cells], ["th", *["td"] * width], "right") for cells in table.itertuples()]
    body = f'<div style="max-height:18em;overflow:auto">{_table(rows)}</div>'
    return f"<details{' open' * (len(table) <= 24)}><summary>{title}</summary>{body}</details>"


def render(model: Model, training: Training) -> str:
    """The classes stop notebooks from reading dollar signs in labels as mathematics."""
    head = _table(
        [_row([name, text], ["th", "td"], "left") for name, text in facts(model, training).items()]
    )
    sections = "".join(_section(title, table) for title, table in tables(model, training).items())
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="font-family:sans-serif;font-size:13px">'
        f'<b>mvfa.SIFAResult</b>{head}<div style="display:flex;flex-wrap:wrap;gap:0 32px">'
        f"{sections}</div></div>"
    )
