"""The choice of a route for each view, by estimated time and memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mvfa._messages import listing
from mvfa.engines.ml.stream import stripes
from mvfa.engines.passes.resources import available_memory, check_memory
from mvfa.engines.passes.tiling import Source, Whole, plan_tiles

Strategy = Literal["auto", "compress", "stream"]
Route = Literal["hold", "gram", "pool", "stream"]

# Seconds on one core. Only their ratios matter.
_READ = 3e-9
"""To read an entry and make it float64."""
_CHUNK = 1e-3
"""dask's overhead for a chunk."""
_FLOP = 4e-11
"""In a large matrix product. An m x m eigendecomposition, with its products, counts 14 m^3."""
_TOUCH = 1.5e-9
"""For an entry in an EM step, whose thin products are bound by memory."""
_PASS, _PASS_PER_LINE = 0.2, 2e-6
"""The client's work between streamed passes: the fit, and orthogonalising each row and column."""
_E_STEPS, _STREAM_PASSES, _STREAM_WIDTH = 120, 9, 15
"""Typical of the paper's settings: steps of all starts, passes, and directions in a pass."""

# Bytes on the client, at its peak.
_HELD_BYTES = 28
"""For an entry: as stored in float32, and three float64 copies while it is centred."""
_WORKING_BYTES = 96
"""For an entry of a Gram matrix or a basis: twelve copies, in sums and decompositions."""
SMALL_ENTRIES = 2**22
"""A view this small is always reduced exactly: holding it takes about 100 MB."""


@dataclass(frozen=True)
class Cost:
    route: Route
    seconds: float
    memory: float


def _read(sources: tuple[Source, ...], whole: Whole) -> float:
    entries = sum(source.array.size for source in sources)
    chunks = sum(source.array.npartitions for source in sources if source.lazy)
    return plan_tiles(sources, whole).rereads * (entries * _READ + chunks * _CHUNK)


def _exact(source: Source) -> Cost:
    n, p = source.shape
    if p <= n:
        work = (n * p * p + 4 * p**3) * _FLOP + _E_STEPS * n * p * _TOUCH
        return Cost("hold", _read((source,), None) + work, _HELD_BYTES * n * p + 16 * p * p)
    work = (n * n * p + 14 * n**3) * _FLOP + _E_STEPS * n * n * _TOUCH
    reads = _read((source,), "columns") + _read((source,), None)
    return Cost("gram", reads + work, _WORKING_BYTES * (n * n + p))


def _streamed(source: Source) -> Cost:
    n, p = source.shape
    passes = _STREAM_PASSES * (1 if stripes(source) else 2)
    one = (
        _read((source,), None)
        + 4 * n * p * _STREAM_WIDTH * _FLOP
        + _PASS
        + _PASS_PER_LINE * (n + p)
    )
    return Cost("stream", passes * one, _WORKING_BYTES * _STREAM_WIDTH * (n + p))


def _pooled(sources: tuple[Source, ...], n_basis: int, n_units: int) -> Cost | None:
    n, width = sources[0].shape[0], 1 + n_basis + sum(source.shape[1] for source in sources)
    # Each pool becomes up to ``width`` rows, which must at least halve their number.
    if n < 2 * width * n_units or all(source.array.size <= SMALL_ENTRIES for source in sources):
        return None
    reads = _read(sources, "rows") + sum(_read((source,), None) for source in sources)
    work = (n * width**2 + 14 * n_units * width**3) * _FLOP + _E_STEPS * width**2 * _TOUCH
    # The covariates and the factors of a sample take some 300 bytes.
    return Cost("pool", reads + work, _WORKING_BYTES * n_units * width**2 + 300 * n)


def plan_routes(
    sources: Sequence[Source], strategy: Strategy, n_basis: int | None, n_units: int, remedy: str
) -> list[Route]:
    """``n_basis`` is the width of the covariate basis, or None if samples cannot be pooled."""
    budget = available_memory() / 2  # The rest is for the tasks, and for the result.

    def preference(cost: Cost) -> tuple[bool, float]:
        """Lower is better. Streaming stops at a tolerance, so it must be twice as quick to win;
        holding a large view costs memory, so it must be four times as quick."""
        held = cost.route == "hold" and cost.memory > _HELD_BYTES * 4 * SMALL_ENTRIES
        return cost.memory > budget, cost.seconds * (2 if cost.route == "stream" else 1 + 3 * held)

    costs = []
    for source in sources:
        options = [] if strategy == "stream" else [_exact(source)]
        if strategy == "stream" or (strategy == "auto" and source.array.size > SMALL_ENTRIES):
            options.append(_streamed(source))
        costs.append(min(options, key=preference))
    routes = [cost.route for cost in costs]
    memory = sum(cost.memory for cost in costs)
    if n_basis is not None and strategy != "stream":
        pool = _pooled(tuple(sources), n_basis, n_units)
        apart = memory > budget, sum(preference(cost)[1] for cost in costs)
        if pool is not None and (preference(pool) < apart or (apart[0] and pool.memory < memory)):
            routes, memory = ["pool"] * len(sources), pool.memory
    shapes = listing(f"{source.name}: {source.shape[0]} x {source.shape[1]}" for source in sources)
    if "stream" in routes:
        remedy = "Use a machine with more memory, or fewer samples or features."
    check_memory(memory, f"With strategy={strategy!r}, the views {shapes}", remedy)
    return routes
