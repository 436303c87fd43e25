"""Pieces of HTML. All text is escaped here, so that users' labels stay text."""

import base64
import io
from html import escape
from typing import Any

import pandas as pd

from mvfa._messages import require

DOTS_PER_INCH = 110
"""Sharp on a usual screen, and forty factors' pictures stay within a few megabytes."""
CSS_PIXELS_PER_INCH = 84
MOST_ROWS = 30
"""Of a table. The rest are counted."""


class Markup(str):
    """HTML that is safe as it is."""

    __slots__ = ()


def tag(name: str, *content: object, **attributes: object) -> Markup:
    """An attribute's name may end with an underscore, as ``class_`` must."""
    listed = "".join(f' {key.rstrip("_")}="{escape(str(x))}"' for key, x in attributes.items())
    return Markup(f"<{name}{listed}>{joined(*content)}</{name}>")


def joined(*content: object) -> Markup:
    return Markup("".join(x if isinstance(x, Markup) else escape(str(x)) for x in content))


def table(frame: pd.DataFrame, most: int = MOST_ROWS) -> Markup:
    """Its index is left out. Columns that start with a digit or a sign are set as numbers."""
    shown = frame.head(most)
    kinds = []
    for _, column in shown.items():
        texts = column.astype(str)
        numeric = texts.str.fullmatch(r"[-+<]?\d[-+\d.,e% to]*|").all()
        kinds.append("number" if numeric else "words")

    def row(cell: str, values: Any) -> Markup:
        pairs = zip(values, kinds, strict=True)
        return tag("tr", *(tag(cell, value, class_=kind) for value, kind in pairs))

    rows = [row("th", shown.columns), *(row("td", x) for x in shown.itertuples(index=False))]
    found = tag("div", tag("table", *rows), class_="scrolls")
    if rest := len(frame) - len(shown):
        return joined(found, tag("p", f"And {rest:,} more.", class_="remark"))
    return found


def picture(drawn: Any, description: str) -> Markup:
    """A Figure, or that of an Axes, inside the page. It is closed."""
    figure = getattr(drawn, "figure", drawn)
    stream = io.BytesIO()
    try:
        figure.savefig(stream, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    finally:
        require("matplotlib.pyplot", "plot").close(figure)
    source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    width = round(figure.get_figwidth() * CSS_PIXELS_PER_INCH)
    # On a narrow screen it shrinks only as far as its labels can still be read, and then scrolls.
    style = f"width:100%;max-width:{width}px;min-width:{round(0.62 * width)}px"
    image = Markup(f'<img src="{source}" alt="{escape(description)}" style="{style}">')
    return tag("figure", tag("div", image, class_="scrolls"), tag("figcaption", description))


def p_value(value: float) -> str:
    if value != value:
        return ""
    return f"{value:.2g}" if value >= 1e-3 else f"{value:.0e}" if value > 1e-300 else "<1e-300"


def percent(value: float) -> str:
    return "" if value != value else f"{value:.1%}"
