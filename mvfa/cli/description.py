"""What the command has read, in words, so that a misreading shows before the fit."""

import textwrap
from collections.abc import Collection, Iterator

import xarray as xr

from mvfa._messages import listing
from mvfa.cli.loading import Loaded

_MOST_COUNTED = 2**25  # Cells on disk whose gaps are counted; more would cost a noticeable pass.


def describe(loaded: Loaded, views: Collection[str] | None, sample_dim: str) -> str:
    terms = [] if loaded.covariates is None else list(loaded.covariates)
    lines = []
    for name, view in loaded.ds.data_vars.items():
        chosen = name in views if views else name not in terms and view.ndim > 1
        if chosen and sample_dim in view.dims and view.dtype.kind in "fiub":
            first, *details = _view(view, sample_dim, loaded.on_disk)
            lines += [f"Read {name}: {first}", *map(_wrapped, details)]
    lines.append(f"Covariates: {listing(terms, 30)}")
    source = loaded.ds if isinstance(loaded.covariates, list) else loaded.covariates
    if gapped := [term for term in terms if term in source and source[term].isnull().any()]:
        lines.append(_wrapped(f"With gaps: {listing(gapped, 30)}; --terms picks columns."))
    if loaded.unused:
        lines.append(_wrapped(f"Not fitted: {listing(loaded.unused, 30)}; --terms picks columns."))
    return "\n".join(lines) + "\n"


def _wrapped(text: str) -> str:
    lines = textwrap.wrap(text, 96, break_long_words=False, break_on_hyphens=False)
    return "  " + "\n    ".join(lines)


def _view(view: xr.DataArray, sample_dim: str, on_disk: bool) -> Iterator[str]:
    dims, n = [dim for dim in view.dims if dim != sample_dim], view.sizes[sample_dim]
    width = view.size // max(n, 1)
    yield f"{n:,} samples x {width:,} features"
    yield f"Samples: {listing(view.get_index(sample_dim), 4)}"
    for dim in dims:
        title = "Features" if len(dims) == 1 else f"Features along {dim}"
        yield f"{title}: {listing(view.get_index(dim), 4)}"
    if on_disk and view.size > _MOST_COUNTED:
        yield "Gaps: not counted, since that would take a pass over the file"
    else:
        gaps = view.isnull().sum(dims).values
        total, absent = int(gaps.sum()), int((gaps == width).sum())
        text = f"{total:,} ({total / view.size:.1%})" if total else "none"
        yield f"Gaps: {text}" + f"; {absent:,} of the samples lack this view" * bool(absent)
    if not on_disk:
        yield f"From {view.attrs['source']}"
