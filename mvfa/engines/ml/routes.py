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
_PASS = 0.2
"""The client's fit between two streamed passes."""
_PASS_PER_LINE = 2e-6
"""And its orthogonalising, for each row and column."""

# Counts that are typical of the paper's settings.
_E_STEPS = 120
"""Of all the starts together."""
_STREAM_PASSES = 9
_STREAM_WIDTH = 15
"""The directions in one pass."""

# How many times quicker a route must be to win.
_STREAM_HANDICAP = 2
"""Streaming stops at a tolerance, and the other routes are exact."""
_HOLD_HANDICAP = 4
"""Holding a large view costs memory."""

# Bytes on the client, at its peak.
_HELD_BYTES = 28
"""For an entry: as stored in float32, and three float64 copies while it is centred."""
_WORKING_BYTES = 96
"""For an entry of a Gram matrix or a basis: twelve copies, in sums and decompositions."""
_POOLED_SAMPLE_BYTES = 300
"""For the covariates and the factors of a sample, which pooling does not spare."""
SMALL_ENTRIES = 2**22
"""A view this small is always reduced exactly: holding it takes about 100 MB."""
_LARGE_HELD = 4
"""Times `SMALL_ENTRIES`. Up to this, the memory of a held view is no reason to avoid it."""


@dataclass(frozen=True)
class Cost:
    """What a route would take: the time on one core, and the client's memory in bytes."""

    route: Route
    seconds: float
    memory: float


def _read(sources: tuple[Source, ...], whole: Whole) -> float:
    """The seconds that one pass spends on reading."""
    entries = sum(source.array.size for source in sources)
    chunks = sum(source.array.npartitions for source in sources if source.lazy)
    return plan_tiles(sources, whole).rereads * (entries * _READ + chunks * _CHUNK)


def _exact(source: Source) -> Cost:
    """A view is held if it is tall, and otherwise reduced to its Gram matrix."""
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
    in_tasks = _read((source,), None) + 4 * n * p * _STREAM_WIDTH * _FLOP
    on_client = _PASS + _PASS_PER_LINE * (n + p)
    return Cost("stream", passes * (in_tasks + on_client), _WORKING_BYTES * _STREAM_WIDTH * (n + p))


def _pooled(sources: tuple[Source, ...], n_basis: int, n_units: int) -> Cost | None:
    """None where pooling does not pay."""
    n = sources[0].shape[0]
    width = 1 + n_basis + sum(source.shape[1] for source in sources)
    # Each pool becomes up to ``width`` rows, which must at least halve their number.
    if n < 2 * width * n_units or all(source.array.size <= SMALL_ENTRIES for source in sources):
        return None
    reads = _read(sources, "rows") + sum(_read((source,), None) for source in sources)
    work = (n * width**2 + 14 * n_units * width**3) * _FLOP + _E_STEPS * width**2 * _TOUCH
    return Cost(
        "pool", reads + work, _WORKING_BYTES * n_units * width**2 + _POOLED_SAMPLE_BYTES * n
    )


def _handicapped_seconds(cost: Cost) -> float:
    if cost.route == "stream":
        return _STREAM_HANDICAP * cost.seconds
    if cost.route == "hold" and cost.memory > _HELD_BYTES * _LARGE_HELD * SMALL_ENTRIES:
        return _HOLD_HANDICAP * cost.seconds
    return cost.seconds


def plan_routes(
    sources: Sequence[Source], strategy: Strategy, n_basis: int | None, n_units: int, remedy: str
) -> list[Route]:
    """The route of each view. If even those would not fit in memory, an error gives ``remedy``.

    ``n_basis`` is the width of the covariate basis, or None if samples cannot be pooled.
    ``n_units`` is the number of parts whose samples must not be pooled together.
    """
    budget = available_memory() / 2  # The rest is for the tasks, and for the result.

    def preference(cost: Cost) -> tuple[bool, float]:
        """Lower is better: first whether it fits, and then how long it takes."""
        return cost.memory > budget, _handicapped_seconds(cost)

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
        if pool is not None:
            too_large = memory > budget
            seconds = sum(_handicapped_seconds(cost) for cost in costs)
            if preference(pool) < (too_large, seconds) or (too_large and pool.memory < memory):
                routes = ["pool"] * len(sources)
                memory = pool.memory
    shapes = listing(f"{source.name}: {source.shape[0]} x {source.shape[1]}" for source in sources)
    if "stream" in routes:
        remedy = "Use a machine with more memory, or fewer samples or features."
    check_memory(memory, f"With strategy={strategy!r}, the views {shapes}", remedy)
    return routes
