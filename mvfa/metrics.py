"""Distances between the subspaces that two sets of loadings span."""

import numpy as np
import scipy.linalg
import xarray as xr
from numpy.typing import ArrayLike

from mvfa._typing import Array

__all__ = ["grassmann_distance", "principal_angles"]


def principal_angles(a: ArrayLike, b: ArrayLike) -> Array:
    """The principal angles between two column spaces, in radians, smallest first.

    Parameters
    ----------
    a, b
        Arrays of shape ``(feature, factor)``, or loadings with a ``factor`` dimension, whose
        features are then matched by label. The numbers of factors may differ. Features that are
        NaN in both are left out.

    Examples
    --------
    >>> np.degrees(principal_angles([[1], [0]], [[1], [1]])).round(6)
    array([45.])
    """
    if isinstance(a, xr.DataArray) and isinstance(b, xr.DataArray):
        a, b = _aligned(a, b)
    first, second = _matrix(a), _matrix(b)
    if len(first) != len(second):
        raise ValueError(f"a has {len(first)} features and b has {len(second)}; they must agree.")
    if not first.size or not second.size:
        return np.empty(0)
    both = np.hstack([first, second])
    keep = ~np.isnan(both).all(axis=1)
    if not np.isfinite(both[keep]).all():
        raise ValueError("a or b has NaN or infinite values where the other has numbers.")
    return np.sort(scipy.linalg.subspace_angles(first[keep], second[keep]))


def grassmann_distance(a: ArrayLike, b: ArrayLike) -> float:
    """The root of the sum of the squared `principal_angles`, as Li & Jung (2017) define it."""
    return float(np.linalg.norm(principal_angles(a, b)))


def _aligned(a: xr.DataArray, b: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    features = [dim for dim in a.dims if dim != "factor"]
    if {*features} != {*b.dims} - {"factor"}:
        raise ValueError(f"a has the dimensions {a.dims} and b has {b.dims}; they must agree.")
    first, second = xr.align(a, b.transpose(*features, ...), join="inner", exclude=["factor"])
    if first.size != a.size or second.size != b.size:
        raise ValueError("a and b have different feature labels; select the common ones first.")
    return first, second


def _matrix(values: ArrayLike) -> Array:
    if isinstance(values, xr.DataArray):
        values = values if "factor" in values.dims else values.expand_dims("factor")
        values = values.transpose(..., "factor")
    array = np.asarray(values, dtype=float)
    if array.ndim == 1:
        return array[:, None]
    return array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
