from benchmarks.report import main
from benchmarks.speed import cells, client, cluster, default_large, large, peers, tables

CASES = {
    "client": client.client,
    "default_tall": default_large.tall,
    "default_both": default_large.both,
    "default_gaps": default_large.gaps,
    "default_routes": default_large.routes,
    "cells": cells.cells,
    "wide": large.wide,
    "tall": large.tall,
    "both": large.both,
    "chunking": large.chunking,
    "large_gaps": large.large_gaps,
    "tall_rounds": default_large.tall_rounds,
    "graph": cluster.graph,
    "workers": cluster.workers,
    "mofa": peers.mofa,
    "gaps": peers.gaps,
    "textbook": peers.textbook,
    "ajive": peers.ajive,
    "tables": tables.tables,
}

if __name__ == "__main__":
    main(CASES, "Benchmarks of speed and memory. The large ones write 8 GB under TMPDIR.", "bench")
