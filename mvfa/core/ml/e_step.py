"""The E-step on `Data`."""

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import masked_grams
from mvfa.core.ml.data import Data
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import DenseView, ProjectedView, View
from mvfa.core.scoring.posterior import Evidence, Posterior, Projection


def project(view: View, loadings: Array, offset: Array, data: Data) -> Projection:
    both = np.column_stack([loadings, offset])
    if isinstance(view, ProjectedView):
        gram = view.grams(both)
    elif isinstance(view, DenseView):
        gram = both.T @ both
    else:
        gram = masked_grams(view.mask, both)
    ones, n_entries = data.rows.ones * view.present, view.n_entries(data.rows.count)
    return Projection.less_offset(
        view.values @ both, gram, view.squares, ones, view.present, n_entries
    )


def project_all(data: Data, parameters: Parameters) -> list[Projection]:
    parts = zip(data.views, parameters.loadings, parameters.offsets, strict=True)
    return [project(view, loadings, offset, data) for view, loadings, offset in parts]


def gather_evidence(data: Data, layout: Layout, parameters: Parameters) -> Evidence:
    return Evidence.combine(
        [*project_all(data, parameters)], parameters.noise, layout, data.patterns
    )


def posterior_of(data: Data, layout: Layout, parameters: Parameters) -> Posterior:
    evidence = gather_evidence(data, layout, parameters)
    return Posterior.given(evidence, parameters.means, parameters.covariance)
