"""What a choice of ranks returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mvfa import io
from mvfa._typing import Array
from mvfa.core.blocks import Block
from mvfa.labels.ranks import ranks_by_label, with_empty_blocks
from mvfa.plot import SelectionPlots

INHERITED = ("estimation", "likelihood", "size_factors", "groups", "max_rank", "robust")
"""The options that come along when a result is given as ``ranks``."""


def inheritance(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those options as arguments. Size factors come along if they were a named coordinate."""
    kinds, sizes = options.get("likelihood", {}), options.get("size_factors", {})
    return {
        "estimation": options.get("estimation", "ml"),
        "likelihood": {view: kind for view, kind in kinds.items() if kind != "gaussian"} or None,
        "size_factors": {view: name for view, name in sizes.items() if name} or None,
        "groups": options.get("groups"),
        "max_rank": options.get("max_rank"),
        "robust": options.get("robust", False),
    }


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """Chosen ranks, and the evidence for them.

    Made by ``ds.sifa.select_ranks``; a fit with ``ranks="auto"`` keeps one as
    ``fit.rank_selection``.
    """

    _table: xr.Dataset

    @property
    def ranks(self) -> dict[str, int]:
        """The chosen rank of each block; ``ds.sifa.fit`` takes it, or the selection itself."""
        chosen = self._table["rank"]
        return dict(zip(chosen["block"].values.tolist(), chosen.values.tolist(), strict=True))

    @property
    def method(self) -> str:
        """``"auto"``, ``"variance"`` or ``"lcv"``."""
        return self._table.attrs["method"]

    @property
    def estimation(self) -> str:
        """``"ml"`` or ``"bayes"``: the estimator that chose. ``ranks=selection`` inherits it."""
        return self._table.attrs.get("estimation", "ml")

    def _made_with(self, options: Mapping[str, Any]) -> "RankSelection":
        kept = {name: options[name] for name in INHERITED}
        return RankSelection(
            self._table.assign_attrs(estimation=options["estimation"], options=kept)
        )

    def _inheritance(self, ds: xr.Dataset) -> dict[str, Any]:
        return inheritance(self._table.attrs.get("options", {}))

    @property
    def reason(self) -> str:
        """Why these ranks were chosen, in words."""
        return self._table.attrs["reason"]

    @property
    def signal_ranks(self) -> dict[str, int]:
        """Each view's rank by its spectrum alone; for ``"variance"`` also the ``"total"``."""
        ranks = self._table["signal_rank"]
        return dict(zip(ranks["view"].values.tolist(), ranks.values.tolist(), strict=True))

    @property
    def spectrum(self) -> xr.Dataset:
        """Over ``(view, component)``, each component's ``share`` of its view's variance.

        Except for ``"variance"``, ``noise_level`` is the share that noise alone could reach.
        """
        return self._table[[name for name in ("share", "noise_level") if name in self._table]].copy(
            deep=True
        )

    @property
    def scores(self) -> xr.DataArray:
        """The score of each candidate that was tried; lower is better.

        For ``"lcv"`` it is the negative log-likelihood of held-out samples, over
        ``(fold, candidate)``. For ``"auto"`` it is ``penalty - log_likelihood``, over
        ``(candidate,)``, with those two as coordinates; the Bayesian estimator's bound needs no
        penalty. ``"variance"`` tries no candidates.
        """
        return self._table["score"].copy(deep=True)

    @property
    def candidates(self) -> xr.DataArray:
        """The ranks of each candidate, over ``(candidate, block)``."""
        return self._table["candidate_rank"].rename(candidate_block="block").copy(deep=True)

    @property
    def plot(self) -> SelectionPlots:
        """Pictures of the evidence: ``plot.scree()`` and ``plot.scores()``."""
        return SelectionPlots(self)

    def to_netcdf(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save to one netCDF-4 file, which `mvfa.open_result` reads."""
        io.write(io.Archive("rank_selection", self._table), path, overwrite=overwrite)

    def __repr__(self) -> str:
        ranks = ", ".join(f"{block}={rank}" for block, rank in self.ranks.items())
        return f"<mvfa.RankSelection ({self.method}): {ranks}>\n{self.reason}"


def record(
    method: str,
    reason: str,
    names: Sequence[str],
    chosen: Sequence[Block],
    signal_ranks: Mapping[str, int],
    spectra: Mapping[str, Sequence[Array]],
    candidates: Sequence[Sequence[Block]] = (),
    scores: xr.DataArray | None = None,
) -> RankSelection:
    """Label the outcome of a method. Each of ``spectra`` has an array for each signal rank."""
    ranks = ranks_by_label(with_empty_blocks(chosen, len(names)), names)
    tried = with_empty_blocks((block for blocks in candidates for block in blocks), len(names))
    sizes = [{block.views: block.rank for block in blocks} for blocks in candidates]
    grid = [[size.get(block.views, 0) for block in tried] for size in sizes]
    length = max(len(values) for values in spectra["share"])
    table = xr.Dataset(
        {
            "rank": ("block", list(ranks.values())),
            "signal_rank": ("view", list(signal_ranks.values())),
            "candidate_rank": (
                ("candidate", "candidate_block"),
                np.array(grid, dtype=np.int64).reshape(len(grid), len(tried)),
            ),
            "score": ("candidate", np.empty(0)) if scores is None else scores,
        },
        coords={
            "block": list(ranks),
            "view": list(signal_ranks),
            "component": np.arange(1, length + 1),
            "candidate": np.array([f"({', '.join(map(str, row))})" for row in grid], dtype=str),
            "candidate_block": list(ranks_by_label(tried, names)),
        },
        attrs={"method": method, "reason": reason},
    )
    for name, rows in spectra.items():
        padded = [np.pad(row, (0, length - len(row)), constant_values=np.nan) for row in rows]
        table[name] = ("view", "component"), np.array(padded)
    return RankSelection(table)
