"""Heat maps of each view's joint, partly shared and individual structure."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mvfa._messages import check_integer
from mvfa._typing import Array
from mvfa.plot import canvas
from mvfa.plot.choosing import factor_names
from mvfa.plot.loadings import positions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mvfa.result import SIFAResult


def structure(fit: SIFAResult, cluster: bool, max_size: int) -> Figure:
    """Only the entries that are shown are computed, from their own factors and loadings."""
    check_integer("max_size", max_size, 2)
    factors, loadings = fit.factors, fit.loadings
    names = np.array(factor_names(factors, None))
    reach = Counter(name for array in loadings.values() for name in array["factor"].values)
    n_views = np.array([reach[name] for name in names])
    joint = n_views == len(loadings)
    masks = {
        "joint": joint,
        "partial": ~joint & (n_views > 1),
        "individual": ~joint & (n_views == 1),
    }
    parts = {part: mask for part, mask in masks.items() if mask.any()}

    scores = factors.values[_evenly(len(factors), max_size)]
    rows = {part: _order(scores[:, mask], cluster) for part, mask in parts.items()}
    figure = canvas.figure(min(1.0 + 2.9 * len(loadings), 24), 1.2 + 2.4 * len(parts))
    grid = figure.subplots(len(parts), len(loadings), squeeze=False)
    for column, (view, array) in zip(grid.T, loadings.items(), strict=True):
        weights, total = _shown_loadings(array, names, max_size)
        reorder = cluster and (array.ndim > 2 or positions(array, array.dims[0]) is None)
        images = {}
        for part, mask in parts.items():
            if np.isin(names[mask], array["factor"].values).any():
                own = weights[:, mask]
                columns = _order(own * scores[:, mask].std(axis=0), reorder)
                images[part] = scores[rows[part]][:, mask] @ own[columns].T
        scale = canvas.diverging(np.array(list(images.values())), 0.99)
        for ax, part in zip(column, parts, strict=True):
            ax.set(xticks=[], yticks=[])
            ax.set_title(f"{canvas.text(view)}: {part}", size="medium")
            if part in images:
                image = ax.imshow(images[part], aspect="auto", interpolation="nearest", **scale)
            else:
                ax.text(0.5, 0.5, "rank 0", ha="center", va="center", color="grey")
        column[-1].set_xlabel(canvas.some_of(len(weights), total, "features"))
        if images:
            figure.colorbar(image, ax=column, location="bottom", extend="both", pad=0.02)
    for ax in grid[:, 0]:
        ax.set_ylabel(canvas.some_of(len(scores), len(factors), "samples"))
    return figure


def _evenly(count: int, limit: int) -> Array:
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def _shown_loadings(array: xr.DataArray, names: Array, limit: int) -> tuple[Array, int]:
    """Loadings of some observed features on all factors, and how many features were observed."""
    values = array.values.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
    observed = np.flatnonzero(np.isfinite(values[:, :1]).all(axis=1))
    shown = observed[_evenly(len(observed), limit)]
    weights = np.zeros((len(shown), len(names)))
    weights[:, np.isin(names, array["factor"].values)] = values[shown]
    return weights, len(observed)


def _order(points: Array, cluster: bool) -> Array:
    """An order of the rows that puts like beside like."""
    if not cluster or len(points) < 3:
        return np.arange(len(points))
    from scipy.cluster.hierarchy import leaves_list, linkage
    from scipy.spatial.distance import pdist

    return leaves_list(linkage(pdist(points), "ward", optimal_ordering=len(points) <= 500))
