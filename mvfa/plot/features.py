"""Pictures along the features: loadings, and heat maps of the fitted structure."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.plot.style import COLOURS, diverging, grid, label_ticks, text

if TYPE_CHECKING:
    from mvfa.results.fit import SIFAResult

_MOST_LINES = 400


def _axis(loadings: xr.DataArray, dim: Any) -> Array | None:
    """The coordinate of a dimension, if it is a numeric or time axis in order."""
    index = loadings.indexes.get(dim)
    if index is None or index.dtype.kind not in "fiuM":
        return None
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return index.to_numpy() if ordered else None


def draw_loadings(ax: Any, loadings: xr.DataArray, names: Any, n: int) -> None:
    """``names`` gives the labels at flat positions."""
    axes = [_axis(loadings, dim) for dim in loadings.dims]
    if loadings.ndim == 2:
        pairs = zip(axes, loadings.shape, strict=True)
        down, across = (np.arange(size) if axis is None else axis for axis, size in pairs)
        mesh = ax.pcolormesh(across, down, loadings, rasterized=True, **diverging(loadings.values))
        ax.figure.colorbar(mesh, ax=ax, label="loading")
        for side, dim, axis in zip((ax.yaxis, ax.xaxis), loadings.dims, axes, strict=True):
            side.set_label_text(text(dim))
            if axis is None:
                label_ticks(side, list(loadings.get_index(dim)), 12)
    elif loadings.ndim == 1 and axes[0] is not None:
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.plot(axes[0], loadings, color=COLOURS[0])
        ax.set(xlabel=text(loadings.dims[0]), ylabel="loading")
    else:
        values = loadings.values.ravel()
        top = np.argsort(-np.abs(values))[: min(n, np.isfinite(values).sum())]
        top = top[np.argsort(values[top])]
        ax.barh(
            range(len(top)), values[top], color=[COLOURS[3 * (x > 0)] for x in values[top].tolist()]
        )
        label_ticks(ax.yaxis, names(top))
        some = f" (the {len(top)} largest of {len(values):,})" * (len(top) < len(values))
        ax.set(xlabel="loading" + some, ylim=(-0.6, len(top) - 0.4))


def _clustered(scores: Array) -> Array:
    from scipy.cluster import hierarchy

    if len(scores) < 3 or not scores.size:
        return np.arange(len(scores))
    return hierarchy.leaves_list(hierarchy.linkage(scores, "ward"))


def _spaced(size: int) -> slice:
    return slice(None, None, -(-size // _MOST_LINES))


def draw_structure(fit: "SIFAResult") -> Any:
    model = fit._model
    sources = [s for s in ("joint", "partial", "individual") if s in model.sources]
    factors = fit.factors.values[_spaced(fit.factors.shape[0])]
    size = 1 + 2.8 * len(model.views), 0.4 + 2.6 * len(sources)
    figure, axes = grid(len(sources), len(model.views), *size)
    for k, (name, view) in enumerate(model.views.items()):
        own = model.layout.of_view[k]
        loadings = view.loadings[view.used][_spaced(view.used.sum())] @ view.shrinkage
        parts = []
        for source in sources:
            chosen = np.array(model.sources) == source
            scores = factors[_clustered(factors[:, chosen])][:, own] * chosen[own]
            parts.append(scores @ loadings[_clustered(loadings * scores.std(axis=0))].T)
        colours = diverging(*parts, quantile=0.99)
        for ax, source, part in zip(axes[:, k], sources, parts, strict=True):
            image = ax.imshow(part, aspect="auto", interpolation="nearest", **colours)
            ax.set(xticks=[], yticks=[], title=f"{text(name)}: {source}")
            ax.set(ylabel="samples" * (k == 0), xlabel="features" * (source == sources[-1]))
        figure.colorbar(image, ax=axes[:, k], location="bottom", shrink=0.8, aspect=25, pad=0.02)
    return figure
