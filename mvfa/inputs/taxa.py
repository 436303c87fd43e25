"""Tables of taxa that hold several ranks, as MetaPhlAn's do."""

import re

import numpy as np

from mvfa._messages import listing, warn
from mvfa.inputs.formats.names import RANKS
from mvfa.inputs.view import TableView

_MARK = re.compile(r"(?:^|[|;. ])([kdpcofgst])__")


def keep_rank(view: TableView, rank: str | None) -> bool:
    """Keep the taxa of one rank, or else warn of sums. Return whether the view is one of taxa."""
    lineages = [label for label in map(str, view.features) if "__" in label and _MARK.match(label)]
    last = {label: list(_MARK.finditer(label))[-1] for label in lineages}
    letters = {label: mark[1] for label, mark in last.items()}
    held = [name for name, own in RANKS.items() if not set(own).isdisjoint(letters.values())]
    parents = {label[: mark.start()].rstrip(";") for label, mark in last.items()}
    if rank is not None and lineages:
        if rank not in held:
            raise ValueError(f"{view.path} has no taxa={rank!r}; choose from {listing(held)}.")
        view.keep_features(np.array([letters.get(x, "-") in RANKS[rank] for x in view.features]))
        view.report.append(f"Only the taxa of the rank {rank!r} were kept.")
    elif sums := sorted(parents.intersection(lineages)):
        usual = "species" if "species" in held else held[-1]
        warn(
            f"{view.path} has several taxonomic ranks, and features such as {sums[0]!r} are sums "
            f"of others. All were kept; keep one rank, as with taxa={usual!r}."
        )
    return bool(lineages)
