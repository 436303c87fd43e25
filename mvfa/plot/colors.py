"""Colours that stay apart under colour blindness; the hues are Okabe and Ito's."""

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, GREY = "#56B4E9", "#CC79A7", "#BBBBBB"

SERIES = (BLUE, ORANGE, GREEN, RED, SKY, PINK)
MARKERS = ("o", "s", "^", "D", "v")
SOURCES = {"joint": BLUE, "partial": GREEN, "individual": ORANGE, "noise": GREY}
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
N_STYLES = len(SERIES) * len(MARKERS)


def style(number: int) -> tuple[str, str]:
    """A colour and a marker; the first `N_STYLES` pairs all differ."""
    return SERIES[number % len(SERIES)], MARKERS[number % len(MARKERS)]
