"""Tick labels that thin out rather than overlap. Importing this module imports matplotlib."""

from collections.abc import Sequence
from typing import Any

from matplotlib.ticker import Formatter, Locator

FONT_SIZE = 9


class Spaced(Locator):
    """Every k-th position, with k as small as the axis allows at the time of drawing."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        box, (start, stop) = axis.axes.bbox, axis.get_view_interval()
        points = (box.width if axis.axis_name == "x" else box.height) * 72 / axis.figure.dpi
        step = 1 + int(1.1 * FONT_SIZE * abs(stop - start) / max(points, 1))
        return list(range(0, self.count, step))


class Named(Formatter):
    """The name at each position, looked up only when it is shown."""

    def __init__(self, names: Any, as_text: Any) -> None:
        self.names, self.as_text = names, as_text

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.as_text(self.names[round(x)]) if 0 <= round(x) < len(self.names) else ""
