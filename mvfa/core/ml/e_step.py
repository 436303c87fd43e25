"""The E-step on `Data`: from each form of view to the posterior of the factors."""

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.ml.data import Data
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import View
from mvfa.core.scoring.posterior import Evidence, Posterior, Projection


def _project(data: Data, view: View, weights: Array) -> Projection:
    """Project on B = (W, m) in one product, and then take the offset m out of the result.

    W'(y - m) = W'y - W'm, and |y - m|^2 = |y|^2 - m'y - m'(y - m).
    """
    intercept = data.rows.ones * view.present  # How many times each row holds the offset.
    products = view.values @ weights  # B'y
    gram = view.grams(weights)  # B'B, whose last column is B'm.
    centred = products - intercept[:, None] * gram[..., -1]  # B'(y - m)
    return Projection(
        scores=centred[:, :-1],
        gram=gram[..., :-1, :-1],
        squares=view.squares - intercept @ (products[:, -1] + centred[:, -1]),
        present=view.present,
        n_entries=view.n_entries(data.rows.count),
    )


def project_all(data: Data, parameters: Parameters) -> list[Projection]:
    return [_project(data, view, parameters.weights(k)) for k, view in enumerate(data.views)]


def gather_evidence(data: Data, layout: Layout, parameters: Parameters) -> Evidence:
    projections = project_all(data, parameters)
    return Evidence.combine(projections, parameters.noise, layout, data.patterns)


def posterior_of(data: Data, layout: Layout, parameters: Parameters) -> Posterior:
    evidence = gather_evidence(data, layout, parameters)
    return Posterior.given(evidence, parameters.means, parameters.covariance)
