"""What both estimators do to turn their estimates into a result."""

import copy
from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.engines.jobs.projections import FittedView
from mvfa.engines.jobs.survey import Survey
from mvfa.fitting.study import Study
from mvfa.results.model import ViewModel

NEAR_TIE = 1e-9
"""Loadings that differ by less, in proportion, could change places with the rounding."""


def view_model(
    study: Study, k: int, survey: Survey, loadings: Array, mean: Array, used: Array
) -> ViewModel:
    """From arrays over the columns of a view's matrix to ones over its own features."""
    view = study.views[k]
    original = next(x for name, x in study.ds.data_vars.items() if str(name) == study.names[k])
    return ViewModel(
        features=view.features,
        loadings=view.by_feature(loadings),
        mean=view.by_feature(np.where(survey.count > 0, mean, np.nan)),
        scale=view.by_feature(survey.scale),
        used=view.by_feature(used),
        shrinkage=np.eye(loadings.shape[1]),
        sample_axis=original.dims.index(study.options.sample_dim),
        attrs=copy.deepcopy(original.attrs),
        chunked=view.source.lazy,
    )


def aligned_views(
    study: Study, views: Sequence[ViewModel], offsets: Sequence[Array | None] | None = None
) -> list[FittedView | None]:
    """Each fitted view, with its parameters in the order of the columns of the study's matrix."""
    parts = zip(views, study.views, offsets or [None] * len(views), strict=True)
    return [fitted.aligned_with(view.source, view.order, offset) for fitted, view, offset in parts]


def signs_of(layout: Layout, loadings: Sequence[Array]) -> Array:
    """Make each factor's largest loading positive; among near ties, the first one."""
    by_factor: list[list[Array]] = [[] for _ in range(layout.n_factors)]
    for factors, matrix in zip(layout.of_view, loadings, strict=True):
        for factor, column in zip(factors, matrix.T, strict=True):
            by_factor[factor].append(column)
    signs = np.ones(layout.n_factors)
    for j, columns in enumerate(by_factor):
        values = np.concatenate(columns)
        sizes = np.abs(values)
        first_largest = np.argmax(sizes >= (1 - NEAR_TIE) * sizes.max())
        if values[first_largest] < 0:
            signs[j] = -1.0
    return signs
