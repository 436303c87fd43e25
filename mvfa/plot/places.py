"""The samples along their coordinates: at their places, and each subject's path over time."""

from typing import Any

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.plot import scatter, style
from mvfa.plot.scatter import SampleVariable
from mvfa.plot.subject import Subject

Paths = str | tuple[str, str] | None
"""The coordinate that names the subjects; or that, and the one that orders their samples."""


def draw_samples(
    ax: Any,
    subject: Subject,
    names: tuple[str, str],
    colour: SampleVariable | None,
    paths: Paths,
    data: xr.Dataset | None,
) -> None:
    """``names`` are those of the two axes, each a factor or a coordinate."""
    across, down = (
        subject.variable(axis, name, data, as_axis=True)
        for axis, name in zip("xy", names, strict=True)
    )
    places = np.column_stack([across.numbers, down.numbers])
    if paths is not None:
        owners, times = _subjects_and_times(subject, names[0], paths, data)
        _draw_paths(ax, places, owners, times, colour)
    scores = xr.DataArray(places, {"factor": list(names)}, ("sample", "factor"))
    scatter.draw_factors(ax, scores, colour)
    for axis, variable in ((ax.xaxis, across), (ax.yaxis, down)):
        variable.mark(axis)
        if variable.levels is not None:
            style.label_ticks(axis, variable.levels, 30)
    if across.dates:
        style.slant(ax)
    if not set(names) & set(subject.names) and across.levels is None and down.levels is None:
        style.to_scale(ax, across.numbers, down.numbers)


def _subjects_and_times(
    subject: Subject, x: str, paths: str | tuple[str, str], data: xr.Dataset | None
) -> tuple[Array, Array]:
    if isinstance(paths, str):
        if x in subject.names:
            raise ValueError(
                f"A path needs an order. Give the time as x, or write paths=({paths!r}, time)."
            )
        paths = paths, x
    owners, times = (subject.variable("paths", name, data, as_axis=True) for name in paths)
    return owners.numbers, times.numbers


def _draw_paths(
    ax: Any, places: Array, owners: Array, times: Array, colour: SampleVariable | None
) -> None:
    """A line from each sample to its subject's next, in the colour of a level that they share."""
    from matplotlib.collections import LineCollection

    known = np.flatnonzero(np.isfinite(places).all(axis=1) & np.isfinite(owners + times))
    order = known[np.lexsort((times[known], owners[known]))]
    same = owners[order[:-1]] == owners[order[1:]]
    starts = order[:-1][same]
    ends = order[1:][same]
    colours = [style.GREY] * len(starts)
    if colour is not None and colour.levels is not None:
        palette = [*style.level_colours(len(colour.levels)), style.GREY]
        alike = colour.numbers[starts] == colour.numbers[ends]
        colours = [
            palette[code] for code in np.where(alike, colour.numbers[starts], -1).astype(int)
        ]
    segments = list(np.stack([places[starts], places[ends]], axis=1))
    ax.add_collection(LineCollection(segments, colors=colours, linewidths=0.7, alpha=0.5, zorder=0))
