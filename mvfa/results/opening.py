"""Reading back whatever mvfa has saved."""

import os
from collections.abc import Callable
from typing import Any

from mvfa import io
from mvfa.results import stored_fit
from mvfa.results.covariate_test import CovariateTest
from mvfa.results.fit_result import SIFAResult
from mvfa.results.intervals import Bootstrap
from mvfa.results.rank_selection import RankSelection

_READERS: dict[str, Callable[[io.Archive], Any]] = {
    stored_fit.KIND: lambda stored: SIFAResult(*stored_fit.unpack(stored)),
    "rank_selection": lambda stored: RankSelection(stored.root),
    "covariate_test": lambda stored: CovariateTest(stored.root),
    "bootstrap": Bootstrap,
}


def open_result(path: str | os.PathLike[str]) -> Any:
    """Read a file that ``to_netcdf`` wrote, and close it.

    Returns
    -------
    SIFAResult, RankSelection, CovariateTest or Bootstrap
        Whichever was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is no mvfa archive, or comes from a newer format.
    """
    stored = io.read(path)
    if stored.kind not in _READERS:
        raise ValueError(f"{path} holds a {stored.kind!r}, which needs a newer version of mvfa.")
    try:
        return _READERS[stored.kind](stored)
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is damaged: a field is missing or wrong ({error}).") from error
