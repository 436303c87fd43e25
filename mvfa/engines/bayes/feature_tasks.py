"""A step over a wide view in one read: each task updates its own features.

The task holds whole columns, and does to them what `update_features` does to a view in memory. It
returns their new loadings, and their part of each sample's sums.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvfa._typing import Array
from mvfa.core.bayes.entries import HeldEntries
from mvfa.core.bayes.loading_step import Step
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.operands import Derivatives
from mvfa.core.bayes.state import Factors, Loadings
from mvfa.core.bayes.view_step import Updated, update_features
from mvfa.core.likelihoods.counts import tally
from mvfa.engines.bayes.streamed_entries import StreamedEntries, standardised
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.passes.job import Job, Partials, Piece, concatenated
from mvfa.engines.passes.tiling import PIECE_ENTRIES, Source, plan_tiles

WIDE_ENOUGH = 512
"""Columns of a piece, beside which the work on the samples' own arrays is small."""
POSTERIOR = "mean", "variance", "slope", "centre", "precision"
"""The ``(factor, feature)`` arrays of `Loadings`. A pass carries them with the features first."""


def _least_columns(source: Source) -> int:
    return max(min(WIDE_ENOUGH, 4 * PIECE_ENTRIES // source.shape[0]), 1)


def has_whole_columns(source: Source) -> bool:
    """Whether tasks can hold whole columns without reading any chunk twice."""
    return plan_tiles((source,), "columns", _least_columns(source)).rereads == 1


def _update_piece(
    piece: Piece,
    *,
    view: View,
    priors: Loadings,
    factors: Factors,
    step: Step,
    dtype: Any,
    root_weight: Array | None,
    used: Array,
    **by_column: Array,
) -> Partials:
    """``view`` and ``priors`` come without their features, which are in ``by_column``."""
    if not used.any():
        return {}
    kept = slice(None) if used.all() else used
    own = {name: array[kept] for name, array in by_column.items()}
    block = piece.blocks[0][:, kept]
    counts = tally(block) if view.likelihood.has_depth else view.margins.tally
    if view.likelihood.standardised:
        block = standardised(block, own["shift"], own["divisor"], dtype)
    view = replace(
        view,
        entries=HeldEntries(block, view.likelihood, dtype, root_weight),
        margins=replace(view.margins, count=own["count"], tally=counts),
        unit=own["unit"],
        rarer_share=own.get("rarer_share"),
    )
    zeros = np.zeros(own["mean"].shape, own["mean"].dtype)
    arrays: dict[str, Any] = {name: own.get(name, zeros).T.copy() for name in POSTERIOR}
    old = replace(
        priors,
        intercept=own["intercept"],
        dispersion=replace(priors.dispersion, parameter=own["parameter"]),
        **arrays,
    )
    return _outputs(update_features(view, old, factors, step), piece.column)


def _outputs(found: Updated, column: int) -> Partials:
    new = found.loadings
    assert found.sums is not None and new.log_bayes_factors is not None
    by_feature = {name: getattr(new, name).T for name in POSTERIOR}
    by_feature |= {"intercept": new.intercept, "parameter": new.dispersion.parameter}
    sums = {
        "information": found.information,
        "divergence": np.array([new.divergence]),
        "constant": np.array([new.dispersion.constant]),
        "log_bayes_factors": new.log_bayes_factors,
        "chances": new.next_weights * len(new.intercept),
        "log_likelihood": found.sums.log_likelihood,
        "sample_slope": found.sums.slope,
        "sample_weight": found.sums.weight,
    }
    return {(name, column): x for name, x in by_feature.items()} | {
        (name,): x for name, x in sums.items()
    }


def update_in_tasks(view: View, old: Loadings, factors: Factors, step: Step) -> Updated:
    """`update_features` for a wide view whose source `has_whole_columns`."""
    entries = view.entries
    assert isinstance(entries, StreamedEntries)
    # A Gaussian step that is not shortened starts from the means alone.
    needed = POSTERIOR if view.uneven or step.damping < 1 else POSTERIOR[:1]
    by_column = {name: getattr(old, name).T for name in needed}
    by_column |= {"intercept": old.intercept, "parameter": old.dispersion.parameter}
    by_column |= {"shift": entries.shift, "divisor": entries.unit, "unit": view.unit}
    by_column["count"] = view.margins.count
    if view.rarer_share is not None:
        by_column["rarer_share"] = view.rarer_share
    by_column = {name: spread_out(entries.used, array) for name, array in by_column.items()}
    kernel = partial(
        _update_piece,
        view=view.without_features(),
        priors=old.of_features(slice(0)),
        factors=factors,
        step=step,
        dtype=entries.dtype,
        root_weight=entries.root_weight,
    )
    source = entries.source
    operands = by_column | {"used": entries.used}
    job = Job((source,), kernel, concatenated, "columns", {}, operands, _least_columns(source))
    (found,) = entries.runner.run([job])

    constant = found["constant"].item()
    new = Loadings(
        **{name: found[name].T for name in POSTERIOR},
        intercept=found["intercept"],
        next_weights=found["chances"] / view.n_features,
        dispersion=replace(old.dispersion, parameter=found["parameter"], constant=constant),
        weights=old.next_weights,
        divergence=found["divergence"].item(),
        log_bayes_factors=found["log_bayes_factors"],
    )
    slope = found["sample_slope"]
    sums = Derivatives(slope, found["sample_weight"], found["log_likelihood"], slope[:, :0])
    return Updated(new, found["information"], sums)
