"""The ``factor`` argument of a picture."""

from collections.abc import Iterable, Sequence

import xarray as xr

from mvfa._messages import listing

Factors = str | Sequence[str] | None


def factor_names(array: xr.DataArray, factor: Factors, where: str = "The fit") -> list[str]:
    """The factors of ``array`` meant by a factor's name, a block's, a list of them, or None."""
    names, blocks = array["factor"].values.tolist(), array["block"].values.tolist()
    if not names:
        raise ValueError(f"{where} has no factors to draw; fit again with a rank above 0.")
    if factor is None:
        return names
    chosen = []
    several = isinstance(factor, Iterable) and not isinstance(factor, str)
    for item in factor if several else [factor]:
        own = [name for name, block in zip(names, blocks, strict=True) if block == str(item)]
        if str(item) not in names and not own:
            raise ValueError(
                f"{where} has no factor {listing([item])}; choose from {listing(names, 12)}, or "
                f"from the blocks {listing(dict.fromkeys(blocks))}."
            )
        chosen += [str(item)] if str(item) in names else own
    if not chosen:
        raise ValueError(f"The list of factors is empty; choose from {listing(names, 12)}.")
    return list(dict.fromkeys(chosen))


def one_factor(array: xr.DataArray, factor: Factors, why: str) -> str:
    """The single factor that is meant; ``why`` says that only one can be drawn."""
    names = factor_names(array, factor)
    if len(names) > 1:
        raise ValueError(f"{why}; choose one of {listing(names, 12)}.")
    return names[0]
