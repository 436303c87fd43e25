"""The ``ranks`` argument as blocks, and the labels of blocks and factors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mvfa._messages import check_integer, listing, warn
from mvfa.core.blocks import Block, in_order
from mvfa.labels.frames import Frame

RanksArgument = Mapping[Any, int] | Sequence[int]


def block_label(block: Block, view_names: Sequence[str]) -> str:
    if len(block.views) == len(view_names):
        return "joint"
    return "+".join(view_names[k] for k in block.views)


def parse_ranks(ranks: Any, view_names: Sequence[str]) -> tuple[Block, ...]:
    """The joint block, any partly shared ones, and each view's own, rank 0 included.

    A single view has one block, the joint one.
    """
    names, n_views = list(view_names), len(view_names)
    if "joint" in names and n_views > 1:
        raise ValueError("A view cannot be called 'joint', which names a block; rename it.")
    if isinstance(ranks, Mapping):
        given = list(ranks.items())
    else:
        given = list(zip(["joint", *names], _sequence(ranks, names), strict=True))
    blocks: dict[tuple[int, ...], int] = {}
    for key, rank in given:
        views = _views_of(key, names)
        if views in blocks and n_views > 1:
            raise ValueError(f"ranks gives the block {key!r} twice.")
        rank = check_integer(f"The rank of {key!r} in ranks", rank, 0)
        if rank and blocks.get(views):
            warn("A single view has no individual structure: its ranks are added up as 'joint'.")
        blocks[views] = blocks.get(views, 0) + rank
    return with_empty_blocks((Block(*item) for item in blocks.items()), n_views)


def with_empty_blocks(blocks: Iterable[Block], n_views: int) -> tuple[Block, ...]:
    ranks = dict.fromkeys([tuple(range(n_views)), *((k,) for k in range(n_views))], 0)
    ranks |= {block.views: block.rank for block in blocks if block.rank}
    return in_order(Block(*item) for item in ranks.items())


def _sequence(ranks: Any, names: list[str]) -> list[Any]:
    if len(names) == 1 and isinstance(ranks, int | np.integer):
        ranks = [ranks]
    if isinstance(ranks, str) or not isinstance(ranks, Sequence | np.ndarray):
        error = ValueError if isinstance(ranks, str) else TypeError
        raise error(
            f"ranks={ranks!r} is not valid. Give 'auto', a mapping such as "
            f"{dict.fromkeys(['joint', *names], 2)}, or those numbers as a sequence."
        )
    if len(names) == len(ranks) == 1:
        return [*ranks, 0]
    if len(ranks) != len(names) + 1:
        raise ValueError(
            f"ranks has {len(ranks)} numbers but needs {len(names) + 1}: the joint rank, then one "
            f"for each of the numeric views {listing(names, 30)}."
        )
    return list(ranks)


def _views_of(key: Any, names: list[str]) -> tuple[int, ...]:
    if key == "joint":
        return tuple(range(len(names)))
    if isinstance(key, tuple | frozenset):
        members = [str(member) for member in key]
    else:
        members = [str(key)] if str(key) in names else _joined_names(str(key), names) or [key]
    unknown = [member for member in members if member not in names]
    if unknown or not members:
        raise ValueError(
            f"Unknown block {(unknown or [key])[0]!r} in ranks; choose from "
            f"{listing(['joint', *names], 30)}, or a tuple of views."
        )
    if len(set(members)) < len(members):
        raise ValueError(f"The block {key!r} in ranks names a view twice.")
    return tuple(sorted(names.index(member) for member in members))


def _joined_names(label: str, names: list[str]) -> list[str]:
    """The views in a label such as ``muscle+skin``; a name may hold a plus sign itself."""
    if label in names:
        return [label]
    for name in names:
        if label.startswith(f"{name}+") and (rest := _joined_names(label[len(name) + 1 :], names)):
            return [name, *rest]
    return []


def ranks_by_label(blocks: Sequence[Block], view_names: Sequence[str]) -> dict[str, int]:
    ranks = {block_label(block, view_names): block.rank for block in blocks}
    if len(ranks) < len(blocks):
        raise ValueError(
            f"The view names {listing(view_names, 30)} give two blocks the same label; rename "
            "the views that hold a '+'."
        )
    return ranks


def factor_frame(
    blocks: Sequence[Block], view_names: Sequence[str], view: int | None = None
) -> Frame:
    """The labels of all factors, or of those that touch one view."""
    own = [block for block in blocks if view is None or view in block.views]
    pairs = [(block_label(block, view_names), j + 1) for block in own for j in range(block.rank)]
    factors = np.array([f"{label}_{number}" for label, number in pairs], dtype=str)
    labels = np.array([label for label, _ in pairs], dtype=str)
    coords = {"factor": factors, "block": ("factor", labels)}
    return Frame(("factor",), factors.shape, xr.Dataset(coords=coords))
