"""The five simulation settings of Li & Jung (2017), at any size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, check_integer
from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.fitting.checks import check_ranks
from mvfa.labels.ranks import factor_frame, parse_ranks, ranks_by_label
from mvfa.results.prediction.reconstruction import fitted_values

# For shared blocks, odd views' own, and even views' own; other ranks interpolate these.
_DEVIATIONS = ((9, 5), (6, 4, 2), (7, 3, 1))
_SINGULAR_VALUES = ((200, 100), (150, 100, 50), (120, 90, 60))
_CURVES = (
    lambda x: np.sin(2 * x),
    lambda x: np.cos(2 * x),
    lambda x: x**2,
    lambda x: x**3 - 2 * x,
    lambda x: np.sin(3 * x),
    lambda x: np.cos(3 * x),
    lambda x: x**3,
    lambda x: np.cos(4 * x),
)


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """What `simulate` drew, labelled as in a `mvfa.SIFAResult`.

    ``signal`` holds the views without noise. ``coefficients`` is None in Setting 4.
    """

    factors: xr.DataArray
    factor_means: xr.DataArray
    loadings: dict[str, xr.DataArray]
    coefficients: xr.DataArray | None
    factor_variance: xr.DataArray
    noise_variance: xr.DataArray
    ranks: dict[str, int]
    signal: xr.Dataset


def simulate(
    setting: int,
    *,
    n_samples: int = 500,
    n_features: Sequence[int] = (200, 200),
    n_covariates: int | None = None,
    ranks: Mapping[Any, int] | Sequence[int] | None = None,
    noise_std: Sequence[float] | None = None,
    noise_df: float | None = None,
    random_state: int = 0,
    parameter_state: int | None = None,
    chunks: Any = None,
    dtype: Any = "float64",
    return_truth: bool = False,
) -> Any:
    """Draw the views ``view1``, ``view2``, ... with their covariates in the coordinate ``x``.

    Parameters
    ----------
    setting
        1: covariates unrelated to the factors. 2: linear effects, general conditions. 3: linear
        effects, orthogonal conditions. 4: as 2, with curves in one covariate. 5: as 3, with one
        covariate.
    n_samples, n_features, n_covariates
        The sizes; ``n_features`` has one number for each view. By default there are 10
        covariates, or 1 in Settings 4 and 5.
    ranks
        As for ``ds.sifa.fit``; by default 2 joint factors and 3 in each view.
    noise_std
        For each view; by default 2, 3, 2, 3, ...
    noise_df
        Draw the noise from Student's t with these degrees of freedom, at the same variance.
    random_state, parameter_state
        The seed of the samples, and that of the loadings and coefficients, by default the same.
    chunks
        Make the views lazy dask arrays, with chunks as for `xarray.Dataset.chunk`.
    dtype
        ``"float64"`` or ``"float32"``.
    return_truth
        Return the pair of the Dataset and its `Truth`.

    Examples
    --------
    >>> ds, truth = simulate(3, n_samples=100, return_truth=True)
    >>> ds["view1"].shape, truth.ranks
    ((100, 200), {'joint': 2, 'view1': 3, 'view2': 3})
    """
    check_choice("setting", check_integer("setting", setting, 1), [1, 2, 3, 4, 5])
    check_choice("dtype", np.dtype(dtype).name, ["float64", "float32"])
    n = check_integer("n_samples", n_samples, 2)
    sizes = [check_integer("n_features", p, 1) for p in n_features]
    q = (1 if setting > 3 else 10) if n_covariates is None else n_covariates
    check_integer("n_covariates", q, 1)
    names = [f"view{k + 1}" for k in range(len(sizes))]
    default = [2] if len(sizes) == 1 else [2] + [3] * len(sizes)
    blocks = parse_ranks(default if ranks is None else ranks, names)
    layout = Layout(blocks, len(sizes))
    check_ranks(layout, names, [(n, p) for p in sizes])
    noise = np.resize([2.0, 3.0], len(sizes)) if noise_std is None else np.array(noise_std, float)
    if noise.shape != (len(sizes),) or not (noise >= 0).all():
        raise ValueError(f"noise_std needs {len(sizes)} numbers, none negative, not {noise_std!r}.")
    if noise_df is not None and not noise_df > 2:
        raise ValueError(f"noise_df must be above 2, for a finite variance, not {noise_df!r}.")

    fixed = np.random.default_rng([random_state if parameter_state is None else parameter_state, 0])
    drawn = np.random.default_rng([random_state, 1])
    loadings = _loadings(setting, layout, sizes, fixed)
    z = fixed.standard_normal((q, layout.n_factors))
    slopes = np.zeros_like(z) if setting == 1 else 3 * z * (np.abs(z) >= 0.3)
    x, means, factors, deviations = _factors(setting, layout, slopes, n, drawn)

    coords: dict[str, Any] = {"sample": np.arange(n), "x_id": [f"x{j + 1}" for j in range(q)]}
    signal, views = xr.Dataset(coords={"sample": coords["sample"]}), {}
    for name, own, matrix, std in zip(names, layout.of_view, loadings, noise, strict=True):
        dims, shape = ("sample", f"{name}_id"), (n, len(matrix))
        weights, cuts = np.pad(matrix, [(0, 0), (0, 1)]), _chunks(chunks, dims, shape, dtype)
        signal[name] = dims, fitted_values(factors[:, own], weights, cuts, np.dtype(dtype))
        errors = _noise(drawn, shape, cuts, noise_df, dtype) * float(std)
        views[name] = dims, signal[name].data + errors
        coords[dims[1]] = signal.coords[dims[1]] = np.arange(shape[1])
    ds = xr.Dataset(views, coords).assign_coords(x=(("sample", "x_id"), x))
    if not return_truth:
        return ds

    def labelled(values: Array, dim: str, labels: Any, view: int | None = None) -> xr.DataArray:
        own = factor_frame(blocks, names, view).labels.coords
        return xr.DataArray(values, {dim: labels, **own}, (dim, "factor"))

    columns = [f"x[{label}]" for label in coords["x_id"]]
    return ds, Truth(
        factors=labelled(factors, "sample", coords["sample"]),
        factor_means=labelled(means, "sample", coords["sample"]),
        loadings={
            name: labelled(loadings[k], f"{name}_id", coords[f"{name}_id"], k)
            for k, name in enumerate(names)
        },
        coefficients=None if setting == 4 else labelled(slopes, "covariate", columns),
        factor_variance=factor_frame(blocks, names).label(deviations**2),
        noise_variance=xr.DataArray(noise**2, {"view": names}, "view"),
        ranks=ranks_by_label(blocks, names),
        signal=signal,
    )


def _loadings(
    setting: int, layout: Layout, sizes: list[int], generator: np.random.Generator
) -> list[Array]:
    full = np.zeros((sum(sizes), layout.n_factors))
    views = np.split(full, np.cumsum(sizes)[:-1])
    for view, own in zip(views, layout.of_view, strict=True):
        draw = generator.standard_normal((len(view), len(own)))
        view[:, own] = np.linalg.qr(draw)[0] * layout.norms[own] if setting in (3, 5) else draw
    if setting in (2, 4):
        views[0] *= 2
    for block in layout.slices if setting not in (3, 5) else ():
        rows = full[:, block].any(axis=1)
        full[rows, block] = np.linalg.qr(full[rows, block])[0]
    full *= np.sign(full[np.abs(full).argmax(axis=0), np.arange(layout.n_factors)])
    return [view[:, own] for view, own in zip(views, layout.of_view, strict=True)]


def _factors(
    setting: int, layout: Layout, slopes: Array, n: int, generator: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """The covariates, f(X), the factors, and the deviations of their random part."""
    deviations = np.empty(layout.n_factors)
    for block, own in zip(layout.blocks, layout.slices, strict=True):
        kind = 0 if len(block.views) > 1 or layout.n_views == 1 else 1 + block.views[0] % 2
        known = (
            np.divide(_SINGULAR_VALUES[kind], np.sqrt(500)) if setting == 1 else _DEVIATIONS[kind]
        )
        deviations[own] = np.interp(
            np.linspace(0, len(known) - 1, block.rank), range(len(known)), known
        )
    shape = n, len(slopes)
    x = generator.uniform(-2, 2, shape) if setting == 4 else generator.standard_normal(shape)
    random = generator.standard_normal((n, layout.n_factors))
    x, random = x - x.mean(axis=0), random - random.mean(axis=0)
    means = x @ slopes
    if setting == 1:
        random = np.linalg.qr(random)[0] * np.sqrt(n)
        x = x - random @ (random.T @ x) / n
    for j in range(layout.n_factors) if setting == 4 else ():
        curve, grid = _CURVES[j % len(_CURVES)], np.linspace(-2, 2, 401)
        values = 8 * curve(x[:, j % x.shape[1]]) / curve(grid).std()
        means[:, j] = values - values.mean()
    return x, means, means + random * deviations, deviations


def _chunks(chunks: Any, dims: tuple[str, str], shape: tuple[int, int], dtype: Any) -> Any:
    if chunks is None:
        return None
    import dask.array as da

    wanted = tuple(chunks.get(dim, -1) for dim in dims) if isinstance(chunks, Mapping) else chunks
    return da.empty(shape, dtype=dtype, chunks=wanted).chunks


def _noise(
    generator: np.random.Generator,
    shape: tuple[int, int],
    chunks: Any,
    df: float | None,
    dtype: Any,
) -> Any:
    """Independent entries of variance 1."""
    source: Any = generator
    options = {}
    if chunks is not None:
        import dask.array as da

        source, options = da.random.default_rng(generator.integers(2**63)), {"chunks": chunks}
    if df is None:
        return source.standard_normal(size=shape, dtype=np.dtype(dtype), **options)
    return (source.standard_t(df, size=shape, **options) * ((df - 2) / df) ** 0.5).astype(dtype)
